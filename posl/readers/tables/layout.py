"""What a first look at a table settles, before it is read: which of its columns count, and under which names."""

from collections.abc import Callable
from dataclasses import replace

import pandas as pd

from posl.readers.shared.recording import ReadOptions
from posl.readers.shared.signals import plain, signal_name
from posl.readers.tables.cells import count_filled, texts
from posl.readers.tables.columns import ROLES, find_roles, joined_columns, numbered, spellings_of
from posl.readers.tables.grids import Grid
from posl.readers.tables.identity import ONE_SUBJECT
from posl.readers.tables.panels import melted
from posl.readers.tables.times import holds_dates

_UNNAMED = ("", "Unnamed: 0", "index")  # What becomes of an index that had no name.


def laid_out(grid: Grid, options: ReadOptions, notes: list[str]) -> tuple[Grid, ReadOptions, list[str]]:
    """The grid and the options to read it with, and the header as it was."""
    grid = _changed(grid, lambda cells: cells.set_axis(numbered(cells.columns), axis=1))
    if (head := next(grid.chunks(), None)) is None:
        return grid, options, []
    if remembered := _remembered(grid, head, options):
        options = replace(options, columns={**remembered, **options.columns})
        flags = " ".join(options.column_flag(*pair) for pair in remembered.items())
        notes += {f"the model was trained with {flags}, which applies here too"} - {*notes}
    has_index = len(head.columns) > 1 and head.columns[0] in _UNNAMED and holds_dates(head.iloc[:, 0])
    if has_index and "time" not in options.columns and not _has_dates(head.iloc[:, 1:], options):
        grid = _changed(grid, lambda cells: cells.set_axis(["time", *cells.columns[1:]], axis=1))
    elif empty := _empty_rivals(grid, head, options):
        grid = _changed(grid, lambda cells: cells.drop(columns=empty, errors="ignore"))
    return *(melted(grid, options) if options.panel else (grid, options)), list(head.columns)


def _changed(grid: Grid, change: Callable[[pd.DataFrame], pd.DataFrame]) -> Grid:
    return replace(grid, chunks=lambda: map(change, grid.chunks()))


def _has_dates(head: pd.DataFrame, options: ReadOptions) -> bool:
    time = find_roles(head.columns, options).get("time")
    return time is not None and (plain(time) == "time" or holds_dates(head[time]))


def _remembered(grid: Grid, head: pd.DataFrame, options: ReadOptions) -> dict[str, str]:
    """Those of the model's columns that this table has, and that no flag overrules."""
    spelt = spellings_of(head.columns)
    roles = find_roles(head.columns, replace(options, columns={**options.remembered, **options.columns}))

    def applies(ours: str, theirs: str) -> bool:
        if ours == "subject_id" and theirs.lower() == ONE_SUBJECT:
            return plain(roles.get("subject_id", "id")) == "id"
        if ours in ROLES:
            return plain(theirs) in spelt or bool(joined_columns(theirs, spelt))
        alone = replace(options, columns={ours: theirs})
        keys = [roles[role] for role in ("name", "code") if role in roles]
        names = (name for cells in grid.chunks() for key in keys for name in texts(cells[key]).unique())
        return any(signal_name(name, alone) == ours for name in (names if keys else head.columns))

    known = {*ROLES, *options.settings.ranges} - options.columns.keys()
    return {ours: theirs for ours, theirs in options.remembered.items() if ours in known and applies(ours, theirs)}


def _empty_rivals(grid: Grid, head: pd.DataFrame, options: ReadOptions) -> list[str]:
    """Columns with no values, which would keep a filled one from being the subject or the time."""
    empty: list[str] = []
    for role in ("subject_id", "time") if len(head) else ():
        while role not in options.columns:
            left = [label for label in head.columns if label not in empty]
            label = find_roles(left, options).get(role)
            if label is None or count_filled(head[label], options):
                break
            has_rival = role in find_roles([each for each in left if each != label], options)
            if not has_rival or any(count_filled(cells[label], options) for cells in grid.chunks() if label in cells):
                break
            empty.append(label)
    return empty
