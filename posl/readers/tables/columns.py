"""Which columns of a table hold the subject, the time and, in long form, the signal's name, value and unit."""

from collections import Counter
from collections.abc import Iterable

from posl.readers.shared.recording import ReadOptions
from posl.readers.shared.signals import plain, signal_name, split_unit, unnumbered

STAYS = (
    "stayid icustayid patientunitstayid caseid visitdetailid hospitalizationid hadmid admissionid encounterid "
    "visitoccurrenceid visitid episodeid patienthealthsystemstayid patenccsnid csn encounter encounterno "
    "encounternumber visitnumber admissionnumber"
)
PATIENTS = "subjectid patientid subject patient pid mrn personid uniquepid"
BEDS = "bedid bed"
# The likeliest first: a stay's id comes before its patient's.
_ROLES = {
    "subject_id": f"{STAYS} subjectid recordid patientid subject patient pid mrn id record {BEDS} uniqueid personid",
    "time": "time timestamp datetime dateandtime timeanddate charttime observationtime recordedat observationoffset "
    "elapsedtime elapsed offset minute minutes min second seconds sec hour hours timemin times timesec timems "
    "timestampms timeutc timestamputc epoch epochms unixtime date recordeddttm measurementdatetime ds",
    "date": "date",
    "name": "vitalcategory parameter signal variable name label measurement metric track item vitalname physioid",
    "code": "itemid code loinc loinccode variableid parameterid measurementconceptid conceptid",
    "value": "valuenum value reading result vitalvalue valueasnumber numericvalue",
    "unit": "unit units valueuom uom unitsourcevalue",
    "exit": "exit",
    "baseline": "baseline",
}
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
    if roles.get("date") == roles.get("time"):
        roles.pop("date", None)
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
