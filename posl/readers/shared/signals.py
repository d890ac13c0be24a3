"""The names and units that signals go by."""

import re
from typing import TypeVar

import numpy as np
import pandas as pd

from posl.readers.shared.recording import ReadOptions
from posl_schemas.errors import PoslError
from posl_schemas.signals import split_lead

Values = TypeVar("Values", float, np.ndarray, pd.Series)

_LONGEST_NAME = 300  # A longer cell is prose, on which the patterns below would be slow.
_SPELLINGS = {
    "map": "abpmean abpm artmean artm artmbp artmap mbp meanbp bpmean systemicmean meanarterialpressure "
    "arterialbloodpressuremean arterialbpmean artbpmean ibpmean pressbldartabpmean pressbldartmean "
    "abpgemiddeld",
    "sbp": "abpsys abps artsys arts artsbp sysabp sysbp bpsys systolic systolicbp systemicsystolic "
    "systolicbloodpressure arterialbloodpressuresystolic artbpsystolic ibpsys "
    "pressbldartabpsys pressbldartsys abpsystolisch",
    "dbp": "abpdias abpdia abpd artdias artdia artd artdbp diasabp diasbp bpdias diastolic diastolicbp "
    "systemicdiastolic diastolicbloodpressure arterialbloodpressurediastolic artbpdiastolic ibpdias "
    "pressbldartabpdia pressbldartdia abpdiastolisch",
    "nbp_mean": "nbpm nibpmean nibpm nibpmbp nimap mbpni cuffmap noninvasivemean noninvasivebloodpressuremean "
    "pressbldnoninvmean nietinvasievebloeddrukgemiddeld",
    "nbp_sys": "nbps nibpsys nibps nibpsbp nisysabp sbpni noninvasivesystolic noninvasivebloodpressuresystolic "
    "pressbldnoninvsys",
    "nbp_dias": "nbpd nbpdia nibpdias nibpdia nibpd nibpdbp nidiasabp dbpni noninvasivediastolic "
    "noninvasivebloodpressurediastolic pressbldnoninvdia",
    "hr": "heartrate ecghr ecgcardbeatrate ecgheartrate hartfrequentie",
    "pulse": "pulserate plethhr plethpulsrate pulsoximpulsrate pulsrate pulsespo2",
    "spo2": "plethspo2 o2sat oxygensaturation o2saturationpulseoxymetry plethsato2 pulsoximsato2",
    "resp": "rr resprate respiration respiratoryrate",
    "cvp": "cvpmean cvpm centralvenouspressure pressbldvencentmean",
    "temp": "temperature bt tempc",
}
_USUAL = {
    spelling: name for name, others in _SPELLINGS.items() for spelling in (name.replace("_", ""), *others.split())
}
CUFF = {"map": "nbp_mean", "sbp": "nbp_sys", "dbp": "nbp_dias"}
_NO_METHOD = (
    "map mbp meanbp bpmean meanarterialpressure sbp sysbp bpsys systolic systolicbp systolicbloodpressure dbp "
    "diasbp bpdias diastolic diastolicbp diastolicbloodpressure"
)
_CUFF_WORDS = re.compile(r"(?i)cuff|non.?inv|oscillo|manual|(?<![a-z])(ni?bp|ni)(?![a-z])")
_PART_OF_PRESSURE = re.compile(r"(?i)(art|abp|n?i?bp|cvp|pap|p)\d? *\((sys|dias?|mean)\)")  # "Mean" is no unit.
_CHANNEL = re.compile(
    r"(?P<channel>(?:p|bp|ip)\d|(?:ibp|inv|invp|invbp|invasive|invasivebp|art|arterial|arterialbp|aline|abp|fem|fap|rad|ao|uap|"
    r"bap|pressbld|pressbldaort|pressbldart|pressbldartabp|pressbldartfemoral)\d?)"
    r"(?:(?P<map>m|mean|map|mbp)|(?P<sbp>s|sys|systolic|sbp)|(?P<dbp>d|dia|dias|diastolic|dbp))\d?"
)

_Units = dict[str, tuple[float, float]]  # Each unit's scale and shift to ours, which comes first.
_MMHG: _Units = {"mmhg": (1, 0), "torr": (1, 0), "cmh2o": (0.735559, 0)}
_MMHG |= {"kpa": (7.500616, 0), "hpa": (0.7500616, 0), "mbar": (0.7500616, 0), "pa": (0.007500616, 0)}
_PER_MINUTE: _Units = {
    **dict.fromkeys(("bpm", "pm", "min", "1min", "min1", "permin", "perminute", "rpm", "brpm", "inspmin"), (1, 0)),
    **{f"{what}{per}": (1, 0) for what in ("b", "beat", "beats", "breath", "breaths") for per in ("min", "minute")},
    **dict.fromkeys(("hz", "s", "1s"), (60, 0)),
}
_DEGREES: _Units = {
    **dict.fromkeys(("c", "cel", "degc", "celsius"), (1, 0)),
    **dict.fromkeys(("f", "degf", "fahrenheit"), (5 / 9, -160 / 9)),
}
_UNITS: dict[str, _Units] = {
    **dict.fromkeys((*CUFF, *CUFF.values(), "cvp"), _MMHG),
    **dict.fromkeys(("hr", "pulse", "resp"), _PER_MINUTE),
    "temp": _DEGREES,
}


def plain(label: str) -> str:
    """A label without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", label.casefold())


def split_unit(label: str) -> tuple[str, str]:
    """
    >>> split_unit("ABP Mean (mm[Hg])")
    ('ABP Mean', 'mm[Hg]')
    """
    if len(label) > _LONGEST_NAME or _PART_OF_PRESSURE.fullmatch(label.strip()):
        return label.strip(), ""
    if qualified := re.fullmatch(r"(.+\))\s*\[([^][]*)\]", label.strip()):  # As in "Pulse (SpO2) [bpm]".
        return qualified[1], qualified[2]
    found = re.fullmatch(r"(.+?)\s*[(\[](.*)[)\]]|(.+?)[\s_,]+(mmhg|kpa|bpm)", label.strip(), re.IGNORECASE)
    if not found or "cuff" in label.lower() or re.search(r"(?i)[(\[]\s*(non.?invasive|ni?bp|ni)\b", label):
        return label.strip(), ""
    return (found[1], found[2]) if found[1] else (found[3], found[4])


def unnumbered(label: str) -> str:
    """Without the number that tells columns of one name apart."""
    return re.sub(r"(?<=\S)#\d+$", "", label)


def bare_name(label: str) -> str:
    """
    >>> bare_name("Intellivue/NOM_RESP_RATE (rpm)")
    'resprate'
    """
    return plain(re.sub(r"^(NOM|MDC)_", "", split_unit(unnumbered(label))[0].rpartition("/")[2], flags=re.IGNORECASE))


def names_cuff(text: str) -> bool:
    return bool(_CUFF_WORDS.search(text))


def may_be_cuff(label: str) -> bool:
    """Whether this is a blood pressure whose name does not say how it was taken."""
    return bare_name(label) in _NO_METHOD.split()


def pressure_channel(label: str) -> tuple[str, str]:
    """The invasive channel that a label names, and the signal that it is if that is an artery.

    >>> pressure_channel("P1 Sys"), pressure_channel("PAPm")
    (('p1', 'sbp'), ('', ''))
    """
    found = _CHANNEL.fullmatch(bare_name(label))
    if found is None or names_cuff(label):
        return "", ""
    device = plain(split_unit(label)[0].rpartition("/")[0])
    return device + found["channel"], next(signal for signal in CUFF if found[signal])


def _usual_name(label: str, bare: str) -> str | None:
    usual = _USUAL.get(plain(bare)) or _USUAL.get(bare_name(label))
    if names_cuff(bare):  # As in "NIBP/MAP" or "MAP (cuff)".
        usual = usual or CUFF.get(_USUAL.get(plain(_CUFF_WORDS.sub("", re.sub(r"(?i)asive|mmhg", "", bare))), ""))
        return CUFF.get(usual or "", usual)
    return usual


def signal_name(label: str, options: ReadOptions) -> str | None:
    """Our name for what a file calls `label`, whether or not the settings use that signal.

    A signal that the user has mapped comes from that source alone, so cuff and arterial pressures never mix.
    """
    bare = split_unit(unnumbered(label))[0]
    if "+" in bare[:_LONGEST_NAME] and (ahead := re.fullmatch(r"(.+?)\s*\+\s*([0-9]+)", bare)):
        key = f"{signal_name(ahead[1], options)}+{int(ahead[2])}"
        if (known := split_lead(key, options.settings.context))[0] != key:
            return key if known[1] else known[0]
    usual = _usual_name(label, bare)
    spellings = {plain(label), plain(unnumbered(label)), plain(bare)} - {""}
    for name, given in options.columns.items():
        if plain(given) in spellings or (given != name and (given == usual or bare.endswith(f"/{given}"))):
            return name
    name_in_settings = next((name for name in options.settings.ranges if plain(name) in spellings), None)
    found = name_in_settings or usual
    return None if found in options.columns else found


def is_wanted(key: str, options: ReadOptions) -> bool:
    """The target's cuff pressure is read too, to explain a file that has no other."""
    return (signal := options.signal_in(key)) in options.settings.ranges or signal == CUFF.get(options.settings.target)


def convert(values: Values, unit: str, signal: str) -> Values:
    """Values in our unit: mmHg, per minute or °C. Other signals, and those with no stated unit, stay as they are.

    >>> round(convert(10.0, "kPa", "map"), 1)
    75.0
    """
    known = _UNITS.get(signal)
    if known is None or plain(unit) in ("", "na", "nu", "none"):
        return values
    if plain(unit) not in known:
        ours = next(iter(known))
        raise PoslError(f"{unit!r} is no known unit of {signal}; if it is {ours}, say so with --unit {signal}={ours}")
    scale, shift = known[plain(unit)]
    return values if (scale, shift) == (1, 0) else values * scale + shift
