"""The table of baseline covariates, a row for each subject."""

from collections import Counter
from typing import Any

import pandas as pd

from posl.readers.shared.recording import LostRows, ReadOptions
from posl.readers.shared.signals import plain
from posl.readers.tables.cells import is_missing, numbers, texts
from posl.readers.tables.columns import PATIENTS, STAYS, find_roles, spellings_of
from posl.readers.tables.grids import Grid
from posl.readers.tables.identity import id_columns, subject_ids
from posl_schemas.errors import PoslError
from posl_schemas.records import Baseline

# Where the recordings have no column of ids to match, a file's name is likelier a patient's than an admission's.
_USUAL_IDS = "subjectid stayid icustayid patientunitstayid caseid recordid patientid subject patient pid mrn id record"


def read_subjects(
    grid: Grid, options: ReadOptions, ignored: Counter[str], notes: list[str], exact: bool, keyed_by: list[str]
) -> tuple[dict[str, Baseline], bool]:
    """Each subject's covariates, and whether the ids are patients' and not stays'.

    With `exact`, the covariates' names and types stay as they are; else names are put in lower case.
    `keyed_by` are the names that the recordings had for their ids.
    """
    chunks = list(grid.chunks())
    cells = pd.concat(chunks) if chunks else pd.DataFrame()
    labels = id_columns(cells.columns, None, options) or _id_column(list(cells.columns), keyed_by, options)
    if not labels:
        raise PoslError(f"{grid.place.name} has no column 'subject_id'. Name it with --column subject_id=NAME")
    cells = cells.loc[:, cells.columns != ""]
    if not cells.columns.is_unique:
        raise PoslError(f"{grid.place.name} has two columns named {cells.columns[cells.columns.duplicated()][0]!r}")
    ids = subject_ids(cells, labels)
    named = (ids != "") & (ids != "/".join(labels)) & ~ids.str.startswith("# ")
    ignored.update({f"{what} of {grid.place.name}": count for what, count in grid.ignored.items()})
    ignored[LostRows(f"rows of {grid.place.name} with no subject")] += int((~named).sum())
    cells, ids = cells[named].drop(columns=labels), ids[named]
    table = pd.DataFrame(
        {
            name if exact else _name(name, options): _covariate(cells[name], name, grid, options, notes, exact)
            for name in cells.columns
        },
        cells.index,
    )
    differing = ids.duplicated().to_numpy() & ~table.assign(**{" id": ids.array}).duplicated().to_numpy()
    if differing.any():
        raise grid.place.error(ids, differing, "is listed twice, with different covariates")
    notes += grid.place.settle_marks()
    baselines = {
        subject: {name: value for name, value in row.items() if not pd.isna(value)}
        for subject, row in zip(ids, table.to_dict("records"), strict=False)
    }
    return baselines, len(labels) == 1 and plain(labels[0]) in PATIENTS.split()


def _id_column(labels: list[str], keyed_by: list[str], options: ReadOptions) -> list[str]:
    """The one that the recordings go by. A stay's id beats `subject_id` only if they go by stays."""
    spelt, keys = spellings_of(labels), [plain(key) for key in keyed_by]
    by_stay = any(key in STAYS.split() for key in keys)
    names = [plain(options.columns.get("subject_id", "")), *keys, *(() if by_stay else _USUAL_IDS.split())]
    label = next((spelt[name] for name in names if name and name in spelt), None)
    return list(filter(None, [label or find_roles(labels, options).get("subject_id")]))


def _name(label: str, options: ReadOptions) -> str:
    """As the settings spell it, if they name it."""
    return label if repr(label) in repr(options.settings) else "_".join(label.lower().split())


def _covariate(cells: pd.Series, name: str, grid: Grid, options: ReadOptions, notes: list[str], exact: bool) -> Any:
    if exact:
        return pd.array(
            [value if isinstance(value, str | bool) or pd.isna(value) else float(value) for value in cells], object
        )
    text = texts(cells)
    text = text.mask(is_missing(text, options))
    given = text.dropna()
    if given.str.lower().isin(["true", "false"]).all():
        return text.str.lower().map({"true": True, "false": False}).array
    text = text.str.replace(r"^> ?89$", "90", regex=True)  # MIMIC and eICU hide an age above 89 in this way.
    numeric = text.str.fullmatch("[-+\u2212]?[\\d.,]*\\d([eE][-+]?\\d+)?", na=False).to_numpy(bool)
    if numeric.sum() < len(given) / 2:
        return text.array
    if (words := text.notna().to_numpy() & ~numeric).any():
        cause = f"is among the numbers of {name!r}, and is kept as text; --missing says that it means none"
        notes.append(str(grid.place.error(text, words, cause)))
    values = text.to_numpy(object, copy=True)
    values[numeric] = numbers(text[numeric], name, grid.place, options)
    return values
