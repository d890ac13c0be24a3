"""The likely cause when a table does not read as it should, and the flag that mends it."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from posl.readers.shared.recording import ReadOptions
from posl.readers.shared.signals import plain, signal_name
from posl.readers.shared.source import NoRecording
from posl.readers.tables.cells import count_filled, lenient_numbers, texts
from posl.readers.tables.columns import PATIENTS, STAYS, TIME_PARTS
from posl.readers.tables.identity import ONE_SUBJECT, is_time_of_day, names_id, splits
from posl.readers.tables.panels import dates_among
from posl.readers.tables.times import holds_clocks, holds_dates

_TIMES, _CELLS, _COLUMNS = 500, 200_000, 12  # How much of a table is kept, and how many columns are tried in pairs.
_ELAPSED_UNTIL = pd.Timestamp("1971-01-01")


class Excerpt:
    """A table's readings of the target at its first times, from all over the file, beside the cells they came from."""

    def __init__(self, name: str, options: ReadOptions) -> None:
        self.name, self._options = name, options
        self.rows = 0
        self.other_id = ""  # A column that names the rows which the subject's column does not.
        self._cells, self._read = pd.DataFrame(), pd.DataFrame(columns=["subject_id", "time", "value"])
        self._ids: list[str] = []
        self._times: list[str] = []

    def note_nameless(self, cells: pd.DataFrame, nameless: pd.Series, ids: list[str]) -> None:
        rows, usual = cells[nameless.to_numpy()], [*STAYS.split(), *PATIENTS.split()]
        rivals = [label for label in rows.columns if len(rows) and plain(label) in usual and label not in ids]
        full = (label for label in rivals if count_filled(rows[label], self._options) == len(rows))
        self.other_id = self.other_id or min(full, key=lambda label: usual.index(plain(label)), default="")

    def add(self, cells: pd.DataFrame, read: pd.DataFrame, ids: list[str], times: list[str], used: list[str]) -> None:
        self._ids, self._times = ids, times
        first = (self._read if len(self._read) else read)["time"].unique()[:_TIMES]
        kept = np.flatnonzero(read["time"].isin(first))[: max(0, _CELLS - self._cells.size) // cells.shape[1]]
        if len(kept):
            read = read.iloc[kept][["subject_id", "time", self._options.settings.target]].set_axis(
                self._read.columns, axis=1
            )
            cells = cells.iloc[kept].drop(columns=["", *used], errors="ignore")
            self._read = pd.concat([self._read, read] if len(self._read) else [read], ignore_index=True)
            self._cells = pd.concat([self._cells, cells], ignore_index=True)

    @property
    def has_target(self) -> bool:
        return bool(len(self._read))

    @property
    def has_ids(self) -> bool:
        return bool(self._ids)

    @property
    def collisions(self) -> int:
        return int(self._read.drop_duplicates().duplicated(["subject_id", "time"]).sum())

    def on_collisions(self) -> str:
        """Which columns tell apart the rows of one subject and time."""
        if self._is_in_1970 and np.ptp(self._read["time"].to_numpy()) < np.timedelta64(1, "s"):
            return "All fall within one second of 1970, as numbers do that were made into dates: give the numbers"
        labels = self._separating(["subject_id", "time"])
        if not labels:
            return "No column tells them apart: add them up or average them first"
        return f"They differ in {' and '.join(map(repr, labels))}: give {self._flags_for(labels, self._ids)}"

    def on_single_readings(self) -> tuple[str, bool]:
        """What else the subject may be, and whether the rows show that it is."""
        cause = f"{'+'.join(self._ids)!r} may only number the rows: give"
        if labels := self._separating(["time"]):
            return f"{cause} {self._flags_for(labels, [])}", True
        named = [self._flag("subject_id", [label]) for label in self._repeating() if names_id(label)][:1]
        return f"{cause} {' or '.join([*named, self._flag('subject_id', [ONE_SUBJECT])])} for one series", False

    def on_lost_dates(self) -> str | None:
        """If the times count from 1970, though the table has dates that they do not follow."""
        for label in self._cells.columns if self._is_in_1970 else ():
            if not holds_dates(cells := self._cells[label]) or texts(cells).str.match(r"\d{9}|19(69|70)").any():
                continue
            if label in self._times:
                is_date = self._options.time_unit and texts(cells).str.fullmatch(r"\d{8}").all()
                return f"{label!r} holds dates, and no count: leave out --time-unit" if is_date else None
            days = texts(cells).str.replace(r"[ T]\d\d?:.*", "", regex=True).groupby(self._read["subject_id"]).nunique()
            times = self._read["time"].groupby(self._read["subject_id"])
            if (days > (times.max() - times.min()).dt.days + 2).any():
                return f"{label!r} has the dates: give {self._time_flag([label])}"
        return None

    @property
    def _is_in_1970(self) -> bool:
        return bool(len(self._read) and self._read["time"].between(pd.Timestamp(0), _ELAPSED_UNTIL).all())

    def _repeating(self) -> Iterator[str]:
        """The columns that are not in use and whose values recur, the likeliest ids first."""
        kinds = {
            label: self._cells[label].nunique() for label in self._cells if label not in (*self._ids, *self._times)
        }
        labels = (label for label, count in kinds.items() if 2 <= count <= len(self._cells) / 2)
        yield from sorted(labels, key=lambda label: (not names_id(label), kinds[label]))

    def _separating(self, keys: list[str]) -> list[str]:
        moments, labels = self._read.groupby(keys).ngroup(), list(self._repeating())
        times = [label for label in self._cells if holds_dates(self._cells[label]) or holds_clocks(self._cells[label])]
        labels += [label for label in times if label not in (*labels, *self._times)]
        # A measurement may tell rows apart by chance, so those that look like keys are tried first, even in pairs.
        keylike = [label for label in labels if _may_be_key(label, self._cells[label])][:_COLUMNS]
        for each in (*combinations(keylike, 1), *combinations(keylike, 2), *combinations(labels, 1)):
            if splits(moments, self._cells[list(each)].astype(str).groupby(list(each), dropna=False).ngroup()):
                return list(each)
        return []

    def _flags_for(self, labels: list[str], ids: list[str]) -> str:
        """Those that put these columns to use, with `ids` as the subject's or the start of it."""
        flags = []
        dates = [label for label in labels if holds_dates(self._cells[label]) or plain(label) in TIME_PARTS]
        clocks = [label for label in labels if is_time_of_day(label, texts(self._cells[label]))]
        if signals := [label for label in labels if _names_target(self._cells[label], self._options)]:
            flags.append(self._flag("name", signals[:1]))
        if dates or clocks:
            flags.append(self._time_flag([*dates, *clocks]))
        ids = [*ids, *(label for label in labels if label not in (*dates, *clocks, *signals))]
        if ids != self._ids:
            flags.append(self._flag("subject_id", ids or [ONE_SUBJECT]))
        return " ".join(flags)

    def _time_flag(self, labels: list[str]) -> str:
        whole = [label for label in labels if holds_dates(cells := self._cells[label]) and _has_clock(cells)]
        dates = [label for label in labels if holds_dates(self._cells[label]) or plain(label) == "year"]
        return self._flag("time", whole[:1] or list(dict.fromkeys([*dates, *self._times, *labels])))

    def _flag(self, role: str, labels: list[str]) -> str:
        return self._options.column_flag(role, "+".join(labels))


def no_column(role: str, cells: pd.DataFrame, name: str, options: ReadOptions) -> NoRecording:
    has, advice = ", ".join(repr(label[:40]) for label in cells.columns[:30]), f"Name it with --column {role}=NAME"
    labels = [label for label in cells.columns if label and role == "time"]
    if len(dates_among(labels)) > 1:
        advice += ", or give --panel if it has a column for each date"
    elif dates := [label for label in labels if holds_dates(cells[label])]:
        clocks = [label for label in labels if not _has_clock(cells[dates[0]]) and holds_clocks(cells[label])]
        advice += f", probably {options.column_flag(role, '+'.join([dates[0], *clocks[:1]]))}"
    return NoRecording(f"{name} has no column {options.columns.get(role, role)!r}; it has {has}. {advice}")


def other_layout(cells: pd.DataFrame, roles: dict[str, str], options: ReadOptions) -> str:
    """The end of a sentence on a wide table that lacks the target."""
    head = cells[:1000]
    labels = [label for label in head.columns if label and label not in roles.values()]
    numeric = [label for label in labels if np.isfinite(lenient_numbers(texts(head[label]))).any()]
    for label in (label for label in labels if numeric and _names_target(head[label], options)):
        value = min(numeric, key=lambda each: ("val" not in plain(each), -head[each].nunique()))
        flags = f"{options.column_flag('name', label)} {options.column_flag('value', value)}"
        return f". But {label!r} names a signal in each row, so give {flags}"
    return ". If each column is a subject's series, give --panel" * (len(numeric) > 1)


def _names_target(cells: pd.Series, options: ReadOptions) -> bool:
    alone = ReadOptions(options.settings)
    return any(signal_name(name, alone) == options.settings.target for name in texts(cells).unique()[:100])


def _has_clock(cells: pd.Series) -> bool:
    return bool(texts(cells).str.contains(r"(?<![-+:\d])(?!00:00)\d\d?:\d\d").any())


def _may_be_key(label: str, cells: pd.Series) -> bool:
    """Words, an id, or whole numbers with none left out between them."""
    values = np.unique(lenient_numbers(texts(cells)))
    return names_id(label) or bool(np.isnan(values).all() or (np.diff(values) == 1).all())
