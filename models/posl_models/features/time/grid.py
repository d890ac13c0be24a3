"""Where steps begin, by the clocks of the settings' time zone.

Steps of several whole hours, or of days, follow the wall clock, so a day may have 23 or 25 hours. Shorter steps keep
their length. Grid time is the seconds in which every step is equally long: wall-clock seconds, or else UTC's.
"""

import functools
import math
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from posl_models.core.compiled import Ints
from posl_schemas.settings import Settings

MAX_STEP = 2**52  # The kernels keep steps in doubles.
# 0001-01-02 to 9000-01-01: inside these, a step's start and its horizons are all dates that Python can hold.
EARLIEST, LATEST = -62_135_510_400, 221_845_392_000
_HOUR, _DAY = 3600, 86_400
_QUARTER = 900  # Zones change their offsets on the quarter hour.
_EPOCH = datetime.fromtimestamp(0, UTC)


def seconds(time: datetime) -> float:
    return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()


class Grid:
    """All arithmetic between times and steps. A stay numbers its steps from an `origin`, which only the grid reads.

    >>> from posl_schemas.loading import load_settings
    >>> grid = Grid(load_settings({"step_seconds": 86_400, "timezone": "Europe/London"}))
    >>> midnight = int(datetime(2021, 3, 28, tzinfo=UTC).timestamp())
    >>> (int(grid.ahead(np.array([midnight]), np.array([1]))[0, 0]) - midnight) / 3600
    23.0
    """

    def __init__(self, settings: Settings) -> None:
        self._zone = ZoneInfo(settings.timezone) if settings.timezone else None
        self._step = settings.step_seconds
        self._stretches = self._zone is not None and self._step > _HOUR and self._step % _HOUR == 0

    def from_utc(self, time: float) -> int:
        whole = math.floor(time)
        return whole + self._offset(whole) if self._stretches else whole

    def to_utc(self, grid_time: int) -> int:
        if not self._stretches:
            return grid_time
        return int((_EPOCH + timedelta(seconds=_within_calendar(grid_time))).replace(tzinfo=self._zone).timestamp())

    def origin(self, time: float) -> int:
        """In grid time. Steps begin on the whole minute or hour; a step of a week begins on the day of entry."""
        whole = math.floor(time)
        return self.from_utc(whole) - (whole + self._offset(whole)) % math.gcd(self._step, _DAY)

    def step_of(self, origin: int, time: float) -> int:
        return ((self.from_utc(time) if self._stretches else math.floor(time)) - origin) // self._step

    def start_of(self, origin: int, step: int) -> int:
        start = origin + step * self._step
        return self.to_utc(start) if self._stretches else start

    def has(self, origin: int, step: int) -> bool:
        return 0 <= step <= MAX_STEP and EARLIEST <= origin + step * self._step <= LATEST

    def move(self, origin: int, step: int, time: float) -> tuple[int, int]:
        """The origin that puts `time` in `step`, and by how many seconds the steps move with that."""
        moved = self.origin(time) - step * self._step
        return moved, moved - origin

    def length(self, steps: int) -> int:
        """In seconds, were no step stretched."""
        return steps * self._step

    def around(self, time: float) -> tuple[int, int]:
        """About when its step begins and ends, whatever the origin: a week is taken to begin on that day."""
        start = math.floor(time) - self.from_utc(time) + self.origin(time)
        return start, start + self._step

    def ahead(self, times: Ints, steps: Ints) -> Ints:
        """By time and by each of `steps`: when the step begins that lies so far after the one that begins then."""
        later = (self.wall(times) if self._stretches else times)[:, None] + steps * self._step
        return np.vectorize(self.to_utc, "l")(later) if self._stretches else later

    def wall(self, starts: Ints) -> Ints:
        """What the zone's clocks show when steps begin, as seconds since they showed 1970."""
        if self._zone is None:
            return starts
        shown = np.array([start + self._offset(start) for start in starts.tolist()], np.int64)
        # Where the clocks skip midnight, a day begins at one o'clock.
        return shown - shown % math.gcd(self._step, _DAY) if self._stretches else shown

    def _offset(self, time: int) -> int:
        return _offset(self._zone, time // _QUARTER) if self._zone else 0


@functools.lru_cache(4096)
def _offset(zone: ZoneInfo, quarter: int) -> int:
    moment = (_EPOCH + timedelta(seconds=_within_calendar(quarter * _QUARTER))).astimezone(zone)
    return int((moment.utcoffset() or timedelta()).total_seconds())


def _within_calendar(time: int) -> int:
    return min(max(time, EARLIEST), LATEST)
