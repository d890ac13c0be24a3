"""Which columns of a table hold the subject, the time and, in long form, the signal's name, value and unit."""

from collections.abc import Iterable

from posl.readers.recording import ReadOptions
from posl.readers.signals import plain, split_unit

# The likeliest first: a stay's id comes before its patient's.
_ROLES = {
    "subject_id": "subjectid patientunitstayid caseid recordid patientid subject patient pid mrn id record bedid bed",
    "time": "time timestamp datetime dateandtime timeanddate charttime observationtime recordedat observationoffset "
    "elapsedtime elapsed offset minute minutes min second seconds sec hour hours timemin times timesec timems "
    "timestampms timeutc timestamputc epoch epochms unixtime date",
    "date": "date",
    "name": "parameter signal variable name label measurement metric track item",
    "value": "valuenum value reading result",
    "unit": "unit units valueuom uom",
    "exit": "exit",
    "baseline": "baseline",
}
_STAYS = ["stayid", "icustayid"]
ROLES = tuple(_ROLES)


def find_roles(labels: Iterable[str], options: ReadOptions) -> dict[str, str]:
    """From each role that the table fills to its column."""
    labels = list(labels)
    spelt = {plain(spelling): label for label in labels for spelling in (split_unit(label)[0], label)}
    taken = {plain(given) for given in options.columns.values()} | {plain(name) for name in options.settings.ranges}
    roles = {}
    for role, usual in _ROLES.items():
        names = usual.split()
        if role == "subject_id":
            names[1:1] = _STAYS
        given = [plain(options.columns[role])] if role in options.columns else []
        names = [*given, *(name for name in names if name not in taken)]
        if found := next((spelt[name] for name in names if name in spelt), None):
            roles[role] = found
    if roles.get("date") == roles.get("time"):
        roles.pop("date", None)
    if not {"name", "value"} <= roles.keys():
        roles = {role: label for role, label in roles.items() if role not in ("name", "value", "unit")}
    return roles
