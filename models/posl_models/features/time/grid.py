"""Where steps begin, by the clocks and the calendar of the settings' time zone.

Steps of several whole hours, or longer, follow the wall clock, so a day may have 23 or 25 hours. Shorter steps keep
their length. Grid time is the seconds in which every step is equally long: UTC's, or the wall clock's, or the wall
clock's with the weekends cut out, or with every month as long as the mean one.
"""

import functools
import math
from collections.abc import Callable
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from posl_models.core.compiled import Ints
from posl_schemas.settings import Settings
from posl_schemas.spans import DAY, MONTH, WEEK, StepUnit

MAX_STEP = 2**52  # The kernels keep steps in doubles.
# 0001-01-02 to 9000-01-01: inside these, a step's start and its horizons are all dates that Python can hold.
EARLIEST, LATEST = -62_135_510_400, 221_845_392_000
_HOUR = 3600
_QUARTER = 900  # Zones change their offsets on the quarter hour.
_MONDAY = 4 * DAY  # The first one of 1970.
_EPOCH = datetime.fromtimestamp(0, UTC)


def seconds(time: datetime) -> float:
    return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()


def date_of(wall: int) -> date:
    return _EPOCH.date() + timedelta(_within_calendar(wall) // DAY)


class Grid:
    """All arithmetic between times and steps. A stay numbers its steps from an `origin`, which only the grid reads.

    A step of months is named by its first day, or by its last if the stay began on a month's last day.

    >>> from posl_schemas.loading import load_settings
    >>> grid = Grid(load_settings({"step_seconds": 86_400, "timezone": "Europe/London"}))
    >>> midnight = int(datetime(2021, 3, 28, tzinfo=UTC).timestamp())
    >>> (int(grid.ahead(np.array([midnight]), np.array([1]))[0, 0]) - midnight) / 3600
    23.0
    """

    def __init__(self, settings: Settings) -> None:
        self._step, self._unit = settings.step_seconds, settings.step_unit
        self._zone = ZoneInfo(settings.timezone) if settings.timezone and self._unit != "number" else None
        self._seasons, self.length = settings.season_seconds, settings.seconds_in
        self._to_grid, self._to_wall = _CALENDARS.get(self._unit, (int, int))
        follows_wall = self._zone is not None and self._step > _HOUR and self._step % _HOUR == 0
        self._stretches = follows_wall or self._unit in _CALENDARS
        self._round = DAY if self._unit else math.gcd(self._step, DAY)  # By the wall clock, steps begin on these.

    def from_utc(self, time: float) -> int:
        whole = math.floor(time)
        return self._to_grid(whole + self._offset(whole)) if self._stretches else whole

    def to_utc(self, grid_time: int) -> int:
        if not self._stretches:
            return grid_time
        wall = _EPOCH + timedelta(seconds=_within_calendar(self._to_wall(grid_time)))
        return int(wall.replace(tzinfo=self._zone or UTC).timestamp())

    def origin(self, time: float) -> int:
        """In grid time. Steps begin on the whole minute or hour; weeks and years, on the day or month of entry."""
        whole = math.floor(time)
        wall = whole + self._offset(whole)
        return self._to_grid(wall - wall % self._round) if self._stretches else whole - wall % self._round

    def step_of(self, origin: int, time: float) -> int:
        if self._unit == "month" and origin % MONTH:  # The origin is the end of step 0.
            return -((origin - self.from_utc(time)) // self._step)
        return ((self.from_utc(time) if self._stretches else math.floor(time)) - origin) // self._step

    def start_of(self, origin: int, step: int) -> int:
        start = origin + step * self._step
        return self.to_utc(start) if self._stretches else start

    def after(self, time: float, steps: int) -> int:
        """A time in the step that lies so far after the one that holds `time`."""
        return self.start_of(self.from_utc(time), steps)

    def has(self, origin: int, step: int) -> bool:
        return 0 <= step <= MAX_STEP and EARLIEST <= origin + step * self._step <= LATEST

    def move(self, origin: int, step: int, time: float) -> tuple[int, int]:
        """The origin that puts `time` in `step`, and by how many seconds the steps move with that."""
        moved = self.origin(time) - step * self._step
        return moved, self._to_wall(moved + step * self._step) - self._to_wall(origin + step * self._step)

    def around(self, time: float) -> tuple[int, int]:
        """About when its step begins and ends, whatever the origin: a week is taken to begin on that day."""
        whole = math.floor(time)
        start = whole - (whole + self._offset(whole)) % self._round
        return start, start + self._step

    def evenly(self, starts: Ints) -> Ints:
        """The grid times of steps that begin then."""
        if not self._stretches:
            return starts
        distinct, places = np.unique(starts, return_inverse=True)
        return np.array([*map(self.origin, distinct.tolist())], np.int64)[places].reshape(starts.shape)

    def numbers(self, starts: Ints) -> Ints:
        """Counts the steps that begin then, from the same one for every subject."""
        return self.evenly(starts) // self._step

    def ahead(self, times: Ints, steps: Ints) -> Ints:
        """By time and by each of `steps`: when the step begins that lies so far after the one that begins then."""
        later = self.evenly(times)[:, None] + steps * self._step
        if not self._stretches:
            return later
        distinct, places = np.unique(later, return_inverse=True)
        return np.array([*map(self.to_utc, distinct.tolist())], np.int64)[places].reshape(later.shape)

    def wall(self, starts: Ints) -> Ints:
        """What the zone's clocks show when steps begin, as seconds since they showed 1970."""
        if self._zone is None:
            return starts
        shown = np.array([start + self._offset(start) for start in starts.ravel().tolist()], np.int64)
        # Where the clocks skip midnight, a day begins at one o'clock.
        return (shown - shown % self._round if self._stretches else shown).reshape(starts.shape)

    def season_time(self, season: str, starts: Ints) -> Ints:
        """When steps begin, on a clock by which a cycle begins at each multiple of the season's `season_seconds`.

        A week begins on Monday. Unless the steps are months, a year is 52 weeks, whose last day takes those left over.
        """
        if self._unit == "month":
            return self.evenly(starts) // MONTH * MONTH
        if season == "year":
            wall = self.wall(starts).astype("datetime64[s]")
            year, length = wall.astype("datetime64[Y]"), self._seasons[season]
            within: Ints = np.minimum((wall - year).astype(np.int64), length - 1)
            return year.astype(np.int64) * length + within
        return (self.evenly(starts) if self._unit else self.wall(starts)) - _MONDAY

    def days_of(self, start: int) -> tuple[int, int]:
        """The first day of the step that begins then and the day after its last, in wall-clock days since 1970."""
        first = self.origin(start)
        if self._unit == "month":
            first -= self._step - 1 if first % MONTH else 0
            return self._to_wall(first) // DAY, self._to_wall(first + self._step) // DAY
        day = (start + self._offset(start)) // DAY
        return day, max(day + 1, self._to_wall(first + self._step - DAY) // DAY + 1 if self._step > DAY else day)

    def _offset(self, time: int) -> int:
        return _offset(self._zone, time // _QUARTER) if self._zone else 0


def _without_weekends(wall: int) -> int:
    """A weekend counts as Friday again."""
    weeks, within = divmod(wall - _MONDAY, WEEK)
    return _MONDAY + weeks * 5 * DAY + min(within // DAY, 4) * DAY + within % DAY


def _with_weekends(grid_time: int) -> int:
    weeks, within = divmod(grid_time - _MONDAY, 5 * DAY)
    return _MONDAY + weeks * WEEK + within


def _in_even_months(wall: int) -> int:
    """A month's last day counts as its last second, and any other as its first."""
    day = date_of(wall)
    return (12 * (day.year - 1970) + day.month - 1) * MONTH + (MONTH - 1) * ((day + timedelta(1)).day == 1)


def _in_real_months(grid_time: int) -> int:
    month, is_last_day = grid_time // MONTH, grid_time % MONTH > 0
    return int(np.datetime64(month + is_last_day, "M").astype("datetime64[s]").astype(np.int64)) - DAY * is_last_day


_CALENDARS: dict[StepUnit | None, tuple[Callable[[int], int], Callable[[int], int]]] = {
    "business_day": (_without_weekends, _with_weekends),
    "month": (_in_even_months, _in_real_months),
}


@functools.lru_cache(4096)
def _offset(zone: ZoneInfo, quarter: int) -> int:
    moment = (_EPOCH + timedelta(seconds=_within_calendar(quarter * _QUARTER))).astimezone(zone)
    return int((moment.utcoffset() or timedelta()).total_seconds())


def _within_calendar(time: int) -> int:
    return min(max(time, EARLIEST), LATEST)
