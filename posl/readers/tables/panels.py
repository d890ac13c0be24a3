"""Tables with a column for each series, or for each date, brought to a row for each reading."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from posl.readers.shared.recording import ReadOptions, ValuesOf
from posl.readers.shared.signals import plain
from posl.readers.tables.cells import count_filled, is_missing, texts
from posl.readers.tables.columns import TIME_PARTS, find_roles, time_columns
from posl.readers.tables.grids import Grid
from posl.readers.tables.identity import id_columns
from posl.readers.tables.times import are_dates
from posl_schemas.errors import PoslError

SERIES = "series of the panel"  # The column that holds what were the columns' names.


def dates_among(labels: list[str]) -> list[str]:
    dates = [label for label, is_date in zip(labels, are_dates(pd.Series(labels, dtype=str)), strict=True) if is_date]
    return dates or [label for label in labels if len(label) == 4 and label.isdecimal() and "18" < label < "21"]


def melted(grid: Grid, options: ReadOptions) -> tuple[Grid, ReadOptions]:
    """The grid with the target in one column, and the options that read it."""
    head = next(grid.chunks(), pd.DataFrame())
    labels, target = [label for label in head.columns if label], options.settings.target
    roles = find_roles(labels, options)
    ids = id_columns(labels, roles.get("subject_id"), options)
    if "time" in roles:
        kept, heading = [*ids, *time_columns(roles)], SERIES
        others = [label for label in labels if label not in kept and plain(label) not in TIME_PARTS]
        spread = [label for label in others if not _is_text(head[label], options)]
        columns = {"subject_id": "+".join([*ids, SERIES])}
    else:
        spread, heading = dates_among(labels), "time"
        kept = [label for label in labels if label not in spread]
        columns = {"time": "time", "subject_id": "+".join(ids or [each for each in kept if head[each].is_unique][:1])}
    if not spread:
        return grid, options
    if not columns["subject_id"]:
        raise PoslError(f"{grid.place.name} has no column that names its rows: give --column subject_id=NAME+NAME")

    def chunks() -> Iterator[pd.DataFrame]:
        unread: Counter[str] = Counter()
        for cells in grid.chunks():
            others = cells.columns.difference([*kept, *spread, ""])
            unread.update({ValuesOf(label): count_filled(cells[label], options) for label in others})
            rows = cells.loc[:, cells.columns != ""].reindex(columns=[*kept, *spread])
            rows = rows.melt(kept, spread, heading, " ", ignore_index=False).rename(columns={" ": target})
            yield rows[~is_missing(texts(rows[target]), options)].sort_index(kind="stable")
        grid.ignored |= unread

    given = {ours: theirs for ours, theirs in options.columns.items() if ours != target}
    return replace(grid, chunks=chunks), replace(options, columns=given | columns)


def _is_text(cells: pd.Series, options: ReadOptions) -> bool:
    text = texts(cells)
    return bool(text[~is_missing(text, options)].str.contains(r"^\D*$|^[^\W\d]|\d[-/:]\d").mean() > 0.5)
