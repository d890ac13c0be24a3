"""The standard codes of signals and units, and those that say where and how a pressure was measured."""

import re
from collections.abc import Iterable, Sequence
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
OTHER_SITE = "pressures of another site than a systemic artery"
# LOINC and SNOMED CT, for the pressures and for the body sites.
_OTHER_SITES = {
    "pulmonary artery": "76284-9 8440-0 8385-7 8414-5 250767002 250768007 250769004 250770003 81040000",
    "wedge": "75994-4 8587-8 118433006",
    "left ventricle": "8430-1 8375-8 8404-6 276769008 276780008 87878005",
    "right ventricle": "8432-7 8377-4 8406-1 276756009 276772001 276773006 53085002",
    "left atrium": "60988-3 60989-1 75933-2 8399-8 276760007 82471001",
    "right atrium": "60996-6 60998-2 60997-4 8400-4 276755008 276775004 73829009",
    "central veins": "60985-9 60987-5 60986-7 8591-0 71420008 48345005 64131007",
    "cranium": "60956-0 61017-0 250844005",
    "airway": "76530-5 698821009",
}
_OTHER_CODES = {code for codes in _OTHER_SITES.values() for code in codes.split()}
# MDC: pulmonary and wedge; from the atria through the veins to the ventricles; the cranium; the airway.
_OTHER_MDC = ((150044, 150055), (150060, 150107), (153604, 153627), (151792, 151819), (151975, 151975))
_OTHER_CODES |= {str(code) for first, last in _OTHER_MDC for code in range(first, last + 1)}
_OTHER_WORDS = re.compile(
    r"(?i)\b(pulm|venous|veins?\b|vena\b|wedge|airway|bladder)|ventri[ck]|\b(intra)?atri(al|um)|intra.?(cran|abdom)|"
    r"cerebral perf|\b[msd]?(pap|cvp|icp|cpp|rap|lap|rvp|lvp|pawp|pcwp|paop)[msd]?\b|"
    r"\b(pa|rv|lv) (mean|sys|systolic|dia|dias|diastolic|pressure)\b|\b(ven cent|bld (atr|vent))\b"
)
# Only in a field for the site, since PA is also "pression artérielle". RA and LA are the arms in HL7's table 0163.
_OTHER_LETTERS = ("PA", "RV", "LV")
# SNOMED CT's methods of measuring blood pressure without a line, and the panels of MDC.
_CUFF_CODES = {"371911009", "17146006", "37931006", "13385008", "31813000", "113011001", "765172009"}
_CUFF_CODES |= {"150020", "150300"}
_CUFF_WORDS = re.compile(r"(?i)cuff|non.?inv|\bni?bp\b|oscillometr|auscultat")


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


class Circumstances(NamedTuple):
    """What is said of a reading beside its own codes."""

    sites: Sequence[Coding] = ()
    methods: Sequence[Coding] = ()
    panels: Sequence[Coding] = ()

    def is_elsewhere(self, codings: list[Coding]) -> bool:
        return names_other_site(self._around(codings)) or names_other_site(self.sites, are_sites=True)

    def is_by_cuff(self, codings: list[Coding]) -> bool:
        return any(
            each.standard in _CUFF_CODES
            or _CUFF_WORDS.search(each.words)
            or (each.usual is not None and each.usual[0].startswith("nbp_"))
            for each in (*self._around(codings), *self.sites)
        )

    def _around(self, codings: list[Coding]) -> list[Coding]:
        """A panel may hold several kinds of pressure, so it speaks only for those whose own code does not."""
        is_specific = any(each.usual and each.standard not in GENERIC_PRESSURES for each in codings)
        return [*codings, *self.methods, *(() if is_specific else self.panels)]


def names_other_site(codings: Iterable[Coding], are_sites: bool = False) -> bool:
    """Whether any of them is of a place that is no systemic artery.

    >>> names_other_site([Coding("LN", "8478-0"), Coding("99X", "7", "MDC_PRESS_BLD_ART_PULM_MEAN")])
    True
    """
    return any(
        (each.is_standard and each.standard in _OTHER_CODES)
        or _OTHER_WORDS.search(each.words)
        or (are_sites and each.words.upper().partition(" ")[0] in _OTHER_LETTERS)
        for each in codings
    )
