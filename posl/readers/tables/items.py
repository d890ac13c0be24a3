"""The signals that the codes in a table stand for."""

import re

from posl.readers.shared.recording import ReadOptions
from posl.readers.shared.signals import CUFF, plain, signal_name
from posl.readers.shared.vocabulary import Circumstances, Coding, names_other_site

# The `itemid` of MIMIC-III and MIMIC-IV.
_MIMIC = {
    "map": "220052 225312 52 6702",
    "sbp": "220050 225309 51 6701",
    "dbp": "220051 225310 8368 8555",
    "nbp_mean": "220181 456 443",
    "nbp_sys": "220179 455 442",
    "nbp_dias": "220180 8441 8440",
    "hr": "220045 211",
    "spo2": "220277 646",
    "resp": "220210 618",
    "temp": "223762 223761 676 678",
}
# The `measurement_concept_id` of OMOP.
_OMOP = {
    "map": "21490852",
    "sbp": "21490853",
    "dbp": "21490851",
    "nbp_mean": "21492241",
    "hr": "3027018",
    "spo2": "40762499",
    "resp": "3024171",
    "temp": "3020891",
}
_ITEMS = {item: signal for table in (_MIMIC, _OMOP) for signal, items in table.items() for item in items.split()}
FAHRENHEIT_ITEMS = ("223761", "678")
_LOINC_OR_MDC = r"\d{4,6}-\d|1\d{5}"


def labelled_signal(
    label: str, options: ReadOptions, code: str = "", in_mimic: bool = False, around: Circumstances | None = None
) -> str | None:
    """The signal of a column, or of a long table's name and code. Any word of another site overrules a pressure's."""
    signal = _signal_by_itself(label, options, code, in_mimic)
    if signal not in (*CUFF, *CUFF.values()):
        return signal
    around, codings = around or Circumstances(), [Coding("", each) for each in (label, code) if each]
    said = {*map(plain, options.columns.values()), *map(plain, options.settings.codes)}
    chosen = [each for each in codings if plain(each.code) in said]
    if around.is_elsewhere(codings) and not names_other_site(chosen):
        return None
    if signal in CUFF and signal not in options.columns and not chosen and around.is_by_cuff(codings):
        return signal_name(CUFF[signal], options)
    return signal


def _signal_by_itself(label: str, options: ReadOptions, code: str, in_mimic: bool) -> str | None:
    """A flag comes first, and then `[codes]`."""
    code = code or label
    for signal, given in options.columns.items():
        if code != label and plain(given) == plain(code):
            return signal
    named = signal_name(label, options)
    if named in options.columns:
        return named
    codes = options.settings.codes
    if (key := next((key for key in (code, label, f"|{code}") if key in codes), None)) is not None:
        return codes[key] if codes[key] and codes[key] not in options.columns else None
    # Other databases use the short ids too, for other things.
    if code in _ITEMS and (in_mimic or len(code) >= 6):
        return signal_name(_ITEMS[code], options)
    usual = Coding("", code).usual if re.fullmatch(_LOINC_OR_MDC, code) else None
    coded = signal_name(usual[0], options) if usual else None
    return coded if coded in options.settings.ranges else named
