"""A time that is spread over columns: a date and its hour, or a year, a month and a day."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from posl.readers.shared.recording import ReadOptions
from posl.readers.shared.signals import plain
from posl.readers.tables.cells import Place, lenient_numbers, numbers, texts
from posl.readers.tables.columns import TIME_PARTS, time_columns
from posl.readers.tables.times import SECONDS, TimeReader, holds_clocks, holds_dates, seconds_of_day

_DAY = 86_400
_IN_ORDER = ("year", "month", "day", "hour", "minute", "second")
_LENGTHS = {"day": _DAY, "hour": 3600, "minute": 60, "second": 1}
_COUNTED = (*_LENGTHS, "clock")
_PERIODS_OF_A_DAY = (24, 48, 96, 144, 288)


class JoinedTimes:
    """The first rows settle what each column is, so that all of a file is read in one way."""

    def __init__(self, place: Place, options: ReadOptions, chunks: Callable[[], Iterator[pd.DataFrame]]) -> None:
        self._place, self._options, self._chunks = place, options, chunks
        self.reader = TimeReader(place, options, lambda: map(self._start, chunks()))
        self._parts: dict[str, str] = {}  # From each column to the part of the time that it holds, the largest first.
        self._lengths: dict[str, float] = {}  # In seconds, of what a column counts. 0 stands for hhmm.

    @property
    def labels(self) -> list[str]:
        return list(self._parts)

    def read(self, cells: pd.DataFrame, roles: dict[str, str], ids: list[str]) -> tuple[pd.Series, np.ndarray]:
        """The times, with no zone, and which of them are local. The others are UTC."""
        if not self._parts.keys() & set(cells.columns):
            self._parts = self._plan(cells, roles, ids)
        (first, kind), *others = self._parts.items()
        if not others:
            return self.reader.read(cells[first], first)
        if kind in _LENGTHS:
            times = pd.Series(0, cells.index).astype("datetime64[us]")
            return times + self._counted(cells), np.zeros(len(cells), bool)
        times, local = self.reader.read(self._start(cells), first, is_date=True)
        joined = times + self._counted(cells)
        for label in (label for label, part in others if part == "day" and kind != "date"):
            days = times + pd.to_timedelta(self._seconds(cells[label], label), "s")
            wrong = (
                days.dt.month != times.dt.month if "month" in self._parts.values() else days.dt.year != times.dt.year
            )
            if wrong.any():
                raise self._place.error(cells[label], wrong, "is a day that the calendar does not have")
        return joined, local

    def _plan(self, cells: pd.DataFrame, roles: dict[str, str], ids: list[str]) -> dict[str, str]:
        labels, alone = time_columns(roles), {roles["time"]: "date"}
        given = self._options.columns.get("time", "")
        is_said = "+" in given and "+" not in roles["time"]
        if len(labels) == 1 or (given and not is_said and not holds_clocks(cells[roles["time"]])):
            return alone
        dated = [label for label in labels if holds_dates(cells[label]) or _is_odd_date(label, cells[label])]
        labels = [each for each in labels if plain(each) != "day" or each in dated or _are_whole(cells[each])]
        labels = labels[labels.index(dated[-1]) :] if dated and not is_said else labels
        parts = self._parts = _parts_of(cells, labels, labels[0] in dated)
        first, last = labels[0], labels[-1]
        if is_said or first == last:
            return parts
        if first == roles["time"] and first not in dated and [*parts.values()][:2] == ["month", "day"]:
            raise self._place.error(cells[labels[1]], np.ones(1, bool), "is a day of no year: add a column for that")
        if first not in dated and (parts[first] not in ("year", "day") or not _are_whole(cells[first])):
            return alone
        if not {"date", "day"} & {*parts.values()}:  # With no day, nothing that is shorter has a place.
            return parts if parts[last] in ("month", "quarter", "week") else alone
        if parts[first] == "date" and _has_time_of_day(cells[first]):
            return {max(first, last, key=lambda label: cells[label].nunique()): "date"}
        if plain(last).endswith("s") and not cells.duplicated([*ids, *labels[:-1]]).any():  # Such as hours worked.
            return {label: parts[label] for label in labels[:-1]}
        return {last: "date"} if len(labels) == 2 and self._is_elapsed(cells, first, last, ids) else parts

    def _is_elapsed(self, cells: pd.DataFrame, date: str, count: str, ids: list[str]) -> bool:
        """Whether the count goes on past midnight, so that the date adds nothing to it."""
        if holds_clocks(cells[count]) or not self._length(cells[count], count):
            return False
        spans = []
        for chunk in self._chunks():
            seconds = lenient_numbers(texts(chunk[count])) * self._lengths[count]
            rows, seconds = chunk[np.isfinite(seconds)], seconds[np.isfinite(seconds)]
            if not len(rows):
                continue
            if self._parts[date] == "day":
                days = lenient_numbers(texts(rows[date])) * _DAY
            else:
                days = self.reader.read(rows[date], date, is_date=True)[0].to_numpy().view("int64") / 1e6
            keys = [texts(rows[label]).to_numpy() for label in ids] or [np.zeros(len(rows))]
            groups = pd.DataFrame({"day": days, "start": days - seconds}).groupby(keys)
            spans += [groups.min(), groups.max()]
        groups = pd.concat(spans).groupby(level=list(range(max(len(ids), 1))))
        spread = (groups.max() - groups.min()).max()
        return bool(spread["day"] > 0 and spread["start"] < _DAY)

    def _start(self, cells: pd.DataFrame) -> pd.Series:
        """The date or the period that the other columns count from."""
        by_part = {part: label for label, part in reversed(self._parts.items())}
        if "year" not in by_part or len(by_part) == 1:
            return cells[self.labels[0]]
        for part, letter in ("week", "W"), ("month", ""), ("quarter", "Q"):
            if part in by_part:
                within = _whole_texts(cells[by_part[part]]).str.replace(r"(?i)^[QWM] ?(?=\d)", "", regex=True)
                return _whole_texts(cells[by_part["year"]]) + "-" + letter + within
        return _whole_texts(cells[by_part["year"]]) + "-01"

    def _counted(self, cells: pd.DataFrame) -> np.ndarray:
        counts = (self._seconds(cells[label], label) for label, part in self._parts.items() if part in _COUNTED)
        return np.round(sum(counts, np.zeros(len(cells))) * 1e6).astype("timedelta64[us]")

    def _seconds(self, cells: pd.Series, label: str) -> np.ndarray:
        if label not in self._lengths and holds_clocks(cells):
            seconds = seconds_of_day(cells)
        else:
            values, length = numbers(cells, "time", self._place, self._options), self._length(cells, label)
            is_day_of_period = self._parts[label] == "day" and label != self.labels[0]
            seconds = (values - is_day_of_period) * length if length else values // 100 * 3600 + values % 100 * 60
        if (wrong := ~(abs(seconds) < 1e10)).any():
            raise self._place.error(cells, wrong, "is not a valid part of a time")
        return seconds

    def _length(self, cells: pd.Series, label: str) -> float:
        if label in self._lengths:
            return self._lengths[label]
        values, part, said = lenient_numbers(texts(cells)), self._parts[label], self._options.time_unit
        unit = (said if label == self.labels[-1] and part != "day" else None) or self.reader.unit_of(label)
        length = SECONDS.get(unit or "") or _LENGTHS.get(part) or (_DAY if unit == "excel" else None)
        fits_hhmm = 100 <= values.max() <= 2400 and not said
        if fits_hhmm and (not (values % 100).any() if length == 3600 else not length and (values % 100 < 60).all()):
            length = 0
        elif not length:
            periods = len(kinds := np.unique(values))
            if periods not in _PERIODS_OF_A_DAY or np.ptp(kinds) != periods - 1:
                cause = "is a time of day in an unknown unit: give --time-unit h, min or s"
                raise self._place.error(cells, np.ones(1, bool), cause)
            length = _DAY / periods
        return self._lengths.setdefault(label, length)


def _parts_of(cells: pd.DataFrame, labels: list[str], starts_with_date: bool) -> dict[str, str]:
    """A column is what its name says, or else the part that comes next."""
    parts = {}
    for at, label in enumerate(labels):
        named = next((part for part, names in TIME_PARTS.items() if plain(label) in names.split()), None)
        if not at and starts_with_date:
            is_month = len(labels) > 1 and plain(labels[1]) == "day"
            parts[label] = "month" if is_month else "date"
        elif not at:
            is_year = _whole_texts(cells[label]).str.fullmatch(r"[12]\d{3}").all()
            parts[label] = named or ("year" if is_year else "day" if _are_whole(cells[label]) else "date")
        else:
            before = parts[labels[at - 1]]
            is_last_of_day = before in ("date", "day") and at == len(labels) - 1
            following = _IN_ORDER[min(_IN_ORDER.index(before if before in _IN_ORDER else "day") + 1, 5)]
            parts[label] = named or ("clock" if is_last_of_day or holds_clocks(cells[label]) else following)
    return parts


def _whole_texts(cells: pd.Series) -> pd.Series:
    return texts(cells).str.replace(r"[.,]0+$", "", regex=True)


def _is_odd_date(label: str, cells: pd.Series) -> bool:
    """Such as a spreadsheet's serial number. Better to fail on it than to count the hours from 1970."""
    return plain(label) == "date" and bool(texts(cells).str.contains(r"\d{5}|\d\D+\d{4}").mean() > 0.5)


def _are_whole(cells: pd.Series) -> bool:
    return bool(_whole_texts(cells).str.fullmatch(r"\d+").mean() > 0.5)


def _has_time_of_day(cells: pd.Series) -> bool:
    return bool(texts(cells).str.contains(r"(?i)(?:\d[ T]+(?!00?:00|12:00[:0]* ?am)\d\d?:\d\d)|^\d{9}").any())
