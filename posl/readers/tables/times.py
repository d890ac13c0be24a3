"""A column of times, in whichever way it is written."""

import re
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from posl.readers.shared.recording import ReadOptions
from posl.readers.shared.signals import plain, split_unit
from posl.readers.tables.cells import Place, distinct, numbers
from posl.readers.tables.periods import MONTHS, first_day, may_be_days
from posl_schemas.loading import VITAL_SIGNS

UTC_TIME = "datetime64[us, UTC]"
MAX_NUMBER = 2_500_000  # Of a step that is only numbered. As days since 1970, it is still in the calendar.
SECONDS = {"ms": 1e-3, "s": 1, "min": 60, "h": 3600}
_UNIT_WORDS = {
    word: unit
    for unit, words in {
        "ms": "ms msec milliseconds timems timestampms epochms relativetimemilliseconds",
        "s": "s sec secs second seconds times timesec",
        "min": "min mins minute minutes timemin observationoffset",
        "h": "h hour hours",
    }.items()
    for word in words.split()
}
_NUMBER = r"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?"
_COMPACT = r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d([0-5]\d([0-5]\d)?)?)?"
_ELAPSED = r"-?\d+:[0-5]\d(:[0-5]\d)?(\.\d+)?"
_DATE = r"(\d{1,2})[./-](\d{1,2})[./-](\d{4}|\d{2})\b"
_ZONE = r"\d:?\d\d(?:\.\d+)?\s*(?:[Zz]|[-+]\d\d(?::?\d\d)?)$"
_CLOCK = r"(?i)^(\d+)(?=:| ?[ap]m)(?::([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?)? ?(?:([ap])\.?m\.?)?$"
_UNTIL = " [-\u2013] "
_MONTH = f"(?:{'|'.join(MONTHS)})[a-z]*"
_HOLDS_DATE = (
    rf"(?i)\d{{1,4}}[-/.]\d\d?[-/.]\d|[12]\d{{3}}(?:[-/ ]?[QWM]|[-/])\d|\d\d?/[12]\d{{3}}|Q[1-4]\W+\d\d|\d+\W*{_MONTH}|"
    rf"{_MONTH}\W*\d\d|(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:[0-3]\d)?$|\d{{9}}"
)
_EXCEL_DAYS_TO_1970 = 25_569
_GLANCE = 200  # Rows that are enough to tell what a column holds.


class TimeReader:
    """Reads one file's times, chunk by chunk. `whole` gives all its chunks, for what one of them cannot settle."""

    def __init__(self, place: Place, options: ReadOptions, whole: Callable[[], Iterator[pd.Series]]) -> None:
        self.stated = ""  # What a row of units says of the column.
        self.is_numbered = False
        self._place, self._options, self._whole = place, options, whole
        self._order: str | None = options.date_order
        self._periods: bool | None = None
        self._invalid = "is not a valid time; to leave out such rows, give it to --missing"

    def read(self, cells: pd.Series, label: str, is_date: bool = False) -> tuple[pd.Series, np.ndarray]:
        """The times, with no zone, and which of them are local. The others are UTC.

        With `is_date`, other columns hold the time of day, and the unit of time is theirs.
        """
        local = np.ones(len(cells), bool)
        if cells.dtype.kind == "M":
            if cells.dt.tz is None:
                return cells.dt.as_unit("us"), local
            return cells.dt.tz_convert(None).dt.as_unit("us"), ~local
        codes, text = distinct(cells)
        text = _trimmed(text[:-1])
        unit = self._options.time_unit or self.unit_of(label)
        unit = None if is_date and unit != "excel" else unit
        if not unit and (days := self._first_days(cells, text, label)) is not None:
            text = days
        elif text.str.fullmatch(_NUMBER).mean() > 0.5 and (unit or not text.str.fullmatch(_COMPACT).all()):
            return self._from_numbers(cells, unit, label), local & (unit == "excel")
        if text.str.fullmatch(_ELAPSED).mean() > 0.5:
            return self._from_elapsed(cells, codes, text), ~local
        text = self._to_iso(cells, codes, text)
        if (ends_day := text.str.contains("[ T]24:00").to_numpy(bool)).any():
            text = text.str.replace(r"([ T])24:00", r"\g<1>00:00", regex=True)
        times = pd.to_datetime(text, utc=True, format="ISO8601", errors="coerce").dt.tz_convert(None).dt.as_unit("us")
        times += ends_day.astype("timedelta64[D]")
        wrong = (times.isna() | ~text.str.match(r"\d{4}") | (times.dt.year < 1)).to_numpy()
        if wrong.any():
            raise self._place.error(cells, wrong[codes], self._invalid)
        zoned = text.str.contains(_ZONE) & (text.str.len() > len("yyyy-mm-dd"))
        return times.take(codes).set_axis(cells.index), ~zoned.to_numpy()[codes]

    def unit_of(self, label: str) -> str | None:
        words = (self.stated, split_unit(label)[1], label, re.split(r"[\s_]", label)[-1])
        return next((_UNIT_WORDS[plain(word)] for word in words if plain(word) in _UNIT_WORDS), None)

    def _first_days(self, cells: pd.Series, text: pd.Series, label: str) -> pd.Series | None:
        """None unless the cells are years, quarters, months or weeks."""
        if "week" in plain(label):
            text = text.str.replace(r"^([12]\d{3})-?(\d\d)$", r"\1W\2", regex=True)
        if not len(text) or not first_day(text.iloc[0]):
            return None
        if text.iloc[0].isdecimal() and not self._are_periods(label):
            return None
        if may_be_days(text.tolist()):
            raise self._place.error(cells, np.ones(1, bool), "may be a day of no year: write the year in full")
        return text.map(first_day).fillna("").astype(str)

    def _are_periods(self, label: str) -> bool:
        """Whether numbers such as 1999 or 202001 are periods. They are only if all the file's are."""
        settings = self._options.settings
        if self._periods is None:
            is_count = settings.target in VITAL_SIGNS or settings.step_unit == "number" or bool(self._place.ticks)
            pattern = r"(18|19|20)\d\d(0[1-9]|1[0-2])?|\D*"
            self._periods = plain(label) == "year" or (
                not is_count and all(distinct(each)[1].str.fullmatch(pattern).all() for each in self._whole())
            )
        return self._periods

    def _from_numbers(self, cells: pd.Series, unit: str | None, label: str) -> pd.Series:
        values = numbers(cells, "time", self._place, self._options)
        if unit == "excel":
            return self._since_1970(cells, np.round((values - _EXCEL_DAYS_TO_1970) * 86_400, 2))
        if not unit and (ticks := self._place.ticks):
            return self._since_1970(cells, np.round(ticks.start + values / ticks.per_second, 3))
        if unit:
            return self._since_1970(cells, values * SECONDS[unit])
        may_be_serial = "date" in plain(label) and values.min() > _EXCEL_DAYS_TO_1970 / 2
        if (
            self._options.may_be_numbered
            and not may_be_serial
            and (values <= MAX_NUMBER).all()
            and not (values % 1).any()
        ):
            self.is_numbered = True
            return self._since_1970(cells, values * 86_400)
        if (small := values < 1e8).any():
            advice = ": give --time-unit ms, s, min, h or excel"
            if may_be_serial and values.max() < 3 * _EXCEL_DAYS_TO_1970:
                advice = ": give --time-unit excel if it is a spreadsheet's date, or else ms, s, min or h"
            if re.search(r"\d{8}n\.csv", self._place.name):
                advice = ": MIMIC-IV's numerics need the record's .hea file beside them"
            raise self._place.error(cells, small, f"is a time in an unknown unit{advice}")
        per_second = np.select([values < 1e11, values < 1e14, values < 1e17], [1, 1e3, 1e6], 1e9)
        return self._since_1970(cells, values / per_second)

    def _from_elapsed(self, cells: pd.Series, codes: np.ndarray, text: pd.Series) -> pd.Series:
        if (wrong := ~text.str.fullmatch(_ELAPSED).to_numpy(bool)).any():
            raise self._place.error(cells, wrong[codes], self._invalid)
        parts = text.str.lstrip("-").str.split(":", expand=True).reindex(columns=range(3)).astype(float)
        seconds = parts[0] * 3600 + parts[1] * 60 + parts[2].fillna(0)
        in_minutes = (
            text.str.contains(".", regex=False) | (self._options.time_unit == "min") | (plain(self.stated) == "mmss")
        )
        seconds = seconds.mask(parts[2].isna() & in_minutes, seconds / 60)
        seconds = seconds.mask(text.str.startswith("-"), -seconds).to_numpy()[codes]
        back = np.diff(seconds, prepend=seconds[0])
        if not self._options.time_unit and seconds.max() < 86_400 and (midnight := back < -23 * 3600).any():
            cause = "may be a time of day past midnight: add the date, or give --time-unit h if it is elapsed time"
            raise self._place.error(cells, midnight, cause)
        return self._since_1970(cells, seconds)

    def _since_1970(self, cells: pd.Series, seconds: np.ndarray) -> pd.Series:
        if (wrong := ~((seconds > -6e10) & (seconds < 2.5e11))).any():
            raise self._place.error(cells, wrong, "is a time outside the calendar: check --time-unit")
        return pd.Series(np.round(seconds * 1e6).astype("int64").view("datetime64[us]"), cells.index)

    def _to_iso(self, cells: pd.Series, codes: np.ndarray, text: pd.Series) -> pd.Series:
        if text.str.fullmatch(r"\d{4}-\d\d-\d\d[T ][\d:.]+(Z|[-+][\d:]+)?").all():
            return text
        compact = r"^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)"
        text = text.str.replace(compact + r"(\d\d)", r"\1-\2-\3T\4:\5:\6", regex=True)
        text = text.str.replace(compact, r"\1-\2-\3T\4:\5", regex=True)
        text = text.str.replace(r"^(\d{4})(\d\d)(\d\d)(\d\d)$", r"\1-\2-\3T\4:00", regex=True)
        text = text.str.upper().str.replace(r"\s*(UTC|GMT)$", "Z", regex=True)
        text = text.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True).str.replace(
            "[\\s,\u00a0\u202f]+", " ", regex=True
        )
        if text.str.contains("[A-Z]{3}").any():
            for number, month in enumerate(map(str.upper, MONTHS), 1):
                text = text.str.replace(
                    rf"^(\d\d?)[ -]?{month}[A-Z]*\.?[ -]?(\d\d)[ ]", rf"\1 {month} 20\2 ", regex=True
                )
                text = text.str.replace(
                    rf"^(\d\d?)[ -]?{month}[A-Z]*\.?[ -]?(\d{{4}}):?", rf"\2-{number}-\1 ", regex=True
                )
                text = text.str.replace(rf"^{month}[A-Z]*\.? (\d\d?) (\d{{4}})", rf"\2-{number}-\1", regex=True)
        if (dated := text.str.match(_DATE).to_numpy(bool)).any():
            self._order = self._order or self._find_order(text)
            if self._order is None:
                cause = "may have the day or the month first: give --date-order dmy or --date-order mdy"
                raise self._place.error(cells, dated[codes], cause)
            text = text.str.replace("^" + _DATE, r"\3-\2-\1" if self._order == "dmy" else r"\3-\1-\2", regex=True)
            text = text.mask(dated & text.str.match(r"[0-6]\d-"), "20" + text)
            text = text.mask(dated & text.str.match(r"[7-9]\d-"), "19" + text)
        text = (
            text.str.replace(r"^(\d{4})[./](\d\d?)[./]", r"\1-\2-", regex=True)
            .str.replace(" +", " ", regex=True)
            .str.strip()
        )
        if (twelve := text.str.contains("[AP]M$")).any():
            parts = text[twelve].str.extract(r"^(.* )(0?\d|1[0-2])(:[\d:.]+) ?([AP])M$").dropna()
            hours = (parts[1].astype(int) % 12 + 12 * (parts[3] == "P")).astype(str)
            text.loc[parts.index] = parts[0] + hours + parts[2]
        return text

    def _find_order(self, text: pd.Series) -> str | None:
        stated = plain(self.stated)
        if "ddmm" in stated or "mmdd" in stated:
            return "dmy" if "ddmm" in stated else "mdy"
        return _order_of(text) or next(
            filter(None, (_order_of(_trimmed(distinct(each)[1])) for each in self._whole())), None
        )


def _trimmed(text: pd.Series) -> pd.Series:
    """Without the quotes and brackets of rdsamp or the end of an interval, and with the date before the time."""
    text = text.str.strip("'\"[] ")
    if re.search(_UNTIL, "".join(text.tolist())):
        text = text.str.replace(rf"(:\d\d(?: ?[AaPp][Mm])?) *{_UNTIL} *\d.*:.*", r"\1", regex=True)
    return text.str.replace(r"^(\d\d?:[\d:.]+) +(\d+[./-]\d+[./-]\d+)$", r"\2 \1", regex=True)


def are_dates(cells: pd.Series) -> np.ndarray:
    """Which cells look like dates, with or without a time of day."""
    codes, text = distinct(cells)
    return _trimmed(text).str.match(_HOLDS_DATE).to_numpy(bool)[codes]


def holds_dates(cells: pd.Series) -> bool:
    return bool(len(cells) and are_dates(cells[:_GLANCE]).mean() > 0.5)


def holds_clocks(cells: pd.Series) -> bool:
    return bool(len(cells) and np.isfinite(seconds_of_day(cells[:_GLANCE])).mean() > 0.5)


def seconds_of_day(cells: pd.Series) -> np.ndarray:
    """Of times such as 13:30 or 1 PM. NaN for what is none."""
    codes, text = distinct(cells)
    parts = _trimmed(text.str.normalize("NFKC")).str.extract(_CLOCK)
    hours, minutes, seconds = (parts[at].str.replace(",", ".").astype(float) for at in range(3))
    hours = hours.mask(parts[3].notna(), hours % 12 + 12 * parts[3].isin(["p", "P"]))
    return (hours * 3600 + minutes.fillna(0) * 60 + seconds.fillna(0)).to_numpy()[codes]


def _order_of(text: pd.Series) -> str | None:
    parts = text.str.slice(0, 11).drop_duplicates().str.extract("^" + _DATE).dropna().astype(int)
    return "dmy" if (parts[0] > 12).any() else "mdy" if (parts[1] > 12).any() else None


def to_utc(times: pd.Series, local: np.ndarray, place: Place, options: ReadOptions) -> pd.Series:
    """Missing where a local time falls in the hour that comes twice; `settle_repeated_hour` takes those."""
    as_utc = times.dt.tz_localize("UTC")
    if options.timezone is None or not local.any():
        return as_utc
    skipped = local & times.dt.tz_localize(options.timezone, ambiguous=local, nonexistent="NaT").isna().to_numpy()
    if skipped.any():
        raise place.error(times, skipped, f"is skipped by the clocks of {options.timezone}: check --timezone")
    zoned = times.dt.tz_localize(options.timezone, ambiguous="NaT", nonexistent="NaT")
    return zoned.dt.tz_convert("UTC").where(local, as_utc)


def settle_repeated_hour(
    times: pd.Series, series: list[pd.Series], newest_first: bool, place: Place, options: ReadOptions
) -> pd.Series:
    """Tell the hour's two passes apart by where a series' times step back. `series` are the keys of one."""
    first = np.ones(len(times), bool)
    for rows in times.groupby([*(key.to_numpy() for key in series), times.dt.date.to_numpy()]).indices.values():
        steps = np.diff(times.to_numpy()[rows].astype("int64"))
        turns = np.flatnonzero(steps >= 0 if newest_first else steps <= 0)
        if len(turns) == 1:
            first[rows] = (np.arange(len(rows)) <= turns[0]) != newest_first
        elif options.repeated_hour:
            first[rows] = options.repeated_hour == "first"
        else:
            cause = f"comes twice in {options.timezone}, and the rows' order does not tell which it is"
            raise place.error(times.iloc[rows], np.ones(1, bool), cause + ": give --repeated-hour first or second")
    return times.dt.tz_localize(options.timezone, ambiguous=first).dt.tz_convert("UTC")
