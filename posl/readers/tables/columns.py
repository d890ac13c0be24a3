"""Which columns of a table hold the subject, the time and, in long form, the signal's name, value and unit."""

from collections import Counter
from collections.abc import Iterable, Sequence

from posl.readers.shared.recording import ReadOptions
from posl.readers.shared.signals import plain, signal_name, split_unit, unnumbered

STAYS = (
    "stayid icustayid patientunitstayid caseid visitdetailid hospitalizationid hadmid admissionid encounterid "
    "visitoccurrenceid visitid episodeid patienthealthsystemstayid patenccsnid csn encounter encounterno "
    "encounternumber visitnumber admissionnumber opid"
)
PATIENTS = "subjectid patientid subject patient pid mrn personid uniquepid"
BEDS = "bedid bed"
# The likeliest first: a stay's id comes before its patient's.
_ROLES = {
    "subject_id": f"{STAYS} subjectid recordid patientid subject patient pid mrn id record {BEDS} uniqueid personid",
    "time": "relativetimemilliseconds time timestamp datetime dateandtime timeanddate charttime observationtime "
    "recordedat observationoffset elapsedtime elapsed offset minute minutes min second seconds sec hour hours timemin "
    "times timesec timems timestampms timeutc timestamputc epoch epochms unixtime date recordeddttm "
    "measurementdatetime ds measuredat measurementdate",
    "date": "date measurementdate ds",
    "name": "vitalcategory parameter signal variable field name label measurement metric track item vitalname "
    "physioid itemname",
    "code": "itemid code loinc loinccode variableid parameterid measurementconceptid conceptid",
    "value": "valuenum value reading result vitalvalue valueasnumber numericvalue",
    "unit": "unit units valueuom uom unitsourcevalue",
    "exit": "exit",
    "baseline": "baseline",
}
TIME_PARTS = {
    "year": "year",
    "quarter": "quarter qtr",
    "month": "month",
    "week": "week",
    "day": "day dayofmonth",
    "hour": "hour hours hourending hourofday",
    "minute": "minute minutes min",
    "second": "second seconds sec",
}
_CLOCKS = ("starttime", "timeofday", "measurementtime")  # They are the time only beside a date.
# Columns that say where a reading was taken, and how. CLIF files a cuff's pressure under `map`, and tells it only here.
BODY_SITES = ("bodysite", "bodysitecode", "bodysitename", "meassite", "meassitename", "measurementsite", "bpsite")
METHODS = ("vitalname", "meassitename", "method", "measurementsourcevalue")
ROLES = tuple(_ROLES)
ROLE_NAMES = frozenset(name for role, usual in _ROLES.items() if role != "subject_id" for name in usual.split())


def find_roles(labels: Iterable[str], options: ReadOptions) -> dict[str, str]:
    """From each role that the table fills to its column."""
    labels = list(labels)
    spelt = spellings_of(labels)
    taken = {plain(given) for given in options.columns.values()} | {plain(name) for name in options.settings.ranges}
    roles = {}
    for role, usual in _ROLES.items():
        given = [plain(options.columns[role])] if role in options.columns else []
        names = [*given, *(name for name in usual.split() if name not in taken)]
        if found := next((spelt[name] for name in names if name in spelt), None):
            roles[role] = found
    times = _time_roles(roles, {name: label for name, label in spelt.items() if name not in taken}, spelt, options)
    roles = {role: label for role, label in roles.items() if role not in ("time", "date")} | times
    if "name" in options.columns and "code" not in options.columns:
        roles.pop("code", None)
    if "name" not in roles and {"code", "value"} <= roles.keys():  # A wide table may have a `code` too.
        others = (label for label in labels if label not in roles.values())
        if options.columns.get(target := options.settings.target) not in labels and not any(
            signal_name(label, options) == target for label in others
        ):
            roles["name"] = roles.pop("code")
    if not {"name", "value"} <= roles.keys():
        roles = {role: label for role, label in roles.items() if role not in ("name", "code", "value", "unit")}
    return roles


def _time_roles(
    roles: dict[str, str], free: dict[str, str], spelt: dict[str, str], options: ReadOptions
) -> dict[str, str]:
    """`time` is the chief column. All that may hold a part of the time are `time 0`, `time 1` and so on."""
    given, time, date = options.columns.get("time", ""), roles.get("time"), roles.get("date")
    parts = {part: next(filter(None, map(free.get, names.split())), None) for part, names in TIME_PARTS.items()}
    within_day = [parts["hour"], parts["minute"], parts["second"]]
    within_year = parts["month"] or parts["week"] or parts["quarter"]
    calendar = [date] if date else [parts["year"], within_year, parts["day"]]
    labels: Sequence[str | None]
    if joined := joined_columns(given, spelt):
        time, labels = joined[0], joined
    elif plain(given) in spelt or not any(calendar) or time not in (None, date, *within_day):
        labels = [*calendar, time] if time != date else [time]
    elif date or parts["day"]:
        clock = next(filter(None, map(free.get, _CLOCKS)), None)
        labels = [*calendar, *([clock] if clock else within_day)]
    else:
        time, labels = (None, calendar) if parts["year"] and within_year else (time, [*calendar, time])
    found = [*dict.fromkeys(filter(None, labels))] or [*filter(None, [free.get("period")])]
    return {"time": time or found[0], **{f"time {at}": label for at, label in enumerate(found)}} if found else {}


def time_columns(roles: dict[str, str]) -> list[str]:
    """The columns that may hold a part of the time, the largest part first."""
    return [label for role, label in roles.items() if role.startswith("time ")]


def joined_columns(given: str, spelt: dict[str, str]) -> list[str]:
    """The columns that a flag joins, as in `ward+bed`. Empty if one is absent."""
    names = [plain(part) for part in given.split("+")]
    is_joined = len(names) > 1 and given not in spelt.values() and all(name in spelt for name in names)
    return [spelt[name] for name in names] if is_joined else []


def spellings_of(labels: Iterable[str]) -> dict[str, str]:
    """From each plain way to name a column to its label."""
    return {
        plain(each): label for label in labels for each in (split_unit(unnumbered(label))[0], unnumbered(label), label)
    }


def numbered(labels: Iterable[str]) -> list[str]:
    """Labels that tell columns of one name apart, so that a flag can choose.

    >>> numbered(["RR", "HR", "RR"])
    ['RR#1', 'HR', 'RR#2']
    """
    labels = list(labels)
    counts, seen = Counter(labels), Counter[str]()
    for at, label in enumerate(labels):
        if label and counts[label] > 1:
            seen[label] += 1
            labels[at] = f"{label}#{seen[label]}"
    return labels
