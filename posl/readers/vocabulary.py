"""The standard codes of signals and of their units."""

import re
from typing import NamedTuple

# ISO/IEEE 11073-10101 (MDC) and LOINC, in order of preference.
SIGNAL_CODES = {
    "map": ("150039", "150035", "76214-6", "8478-0"),
    "sbp": ("150037", "150033", "76215-3", "8480-6"),
    "dbp": ("150038", "150034", "76213-8", "8462-4"),
    "hr": ("147842", "8867-4"),
    "spo2": ("150456", "59408-5", "2708-6"),
    "resp": ("151562", "151578", "151594", "9279-1"),
    "pulse": ("149530", "149538"),
    "cvp": ("150087",),
    "nbp_mean": ("150023", "150303", "76536-2"),
    "nbp_sys": ("150021", "150301", "76534-7"),
    "nbp_dias": ("150022", "150302", "76535-4"),
}
GENERIC_PRESSURES = ("8478-0", "8480-6", "8462-4")  # They say neither where nor how.
MDC_UNITS = {
    "266016": "mmHg",
    "265987": "kPa",
    "262688": "%",
    **dict.fromkeys(("264672", "264864", "264896", "264928"), "bpm"),
}
# A measurement's status, as PCD-01 passes it on in OBX-8 and as FHIR's device guides do in `interpretation`.
NOT_OF_A_PATIENT = {"TEST", "DEMO", "TEST-DATA", "DEMO-DATA"}
DOUBTFUL = {"INV", "QUES", "NAV", "CAL", "INVALID", "QUESTIONABLE", "NOT-AVAILABLE", "CALIBRATION-ONGOING"}

_USUAL = {code: (signal, rank) for signal, codes in SIGNAL_CODES.items() for rank, code in enumerate(codes)}
_SYSTEMS = {
    *("", "mdc", "mdil", "urn:iso:std:iso:11073:10101", "urn:oid:2.16.840.1.113883.6.24"),
    *("ln", "loinc", "http://loinc.org", "urn:oid:2.16.840.1.113883.6.1"),
    *("sct", "snm", "snomed", "snomed-ct", "http://snomed.info/sct", "urn:oid:2.16.840.1.113883.6.96"),
}


class Coding(NamedTuple):
    system: str
    code: str
    text: str = ""

    @property
    def words(self) -> str:
        return re.sub(r"[\W_]+", " ", f"{self.code} {self.text}").strip()

    @property
    def is_standard(self) -> bool:
        return self.system.lower() in _SYSTEMS

    @property
    def standard(self) -> str:
        """Philips' MDIL writes an MDC code as its partition and its term, in hexadecimal.

        >>> Coding("MDIL", "0002-4a17").standard
        '150039'
        """
        if self.system.lower() in ("mdil", "") and re.fullmatch("[0-9a-fA-F]{4}-[0-9a-fA-F]{4}", self.code):
            return str(int(self.code.replace("-", ""), 16))
        return self.code

    @property
    def usual(self) -> tuple[str, int] | None:
        """Our name for the signal, and the code's rank among that signal's."""
        return _USUAL.get(self.standard) if self.is_standard else None
