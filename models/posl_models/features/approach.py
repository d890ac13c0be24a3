"""Notices a steady approach to the threshold, of which a regression on restless subjects makes too little."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from posl_models.core.batch import APPROACHING, Records
from posl_models.core.compiled import Floats, Ints, kernel
from posl_models.features.signs import side
from posl_models.features.summary.target import LAGS
from posl_schemas.settings import Settings

_WINDOWS = (3, 6, 15, 30)  # The longest lag of each line, for quick approaches and slow ones.
_LEAST_READINGS = 4
_STEADY = 9.0  # A slope of so many standard errors.
_NOTICE_STEPS = 3


class _Course(NamedTuple):
    side: float
    notice: int
    lags: Ints
    columns: Ints


class Approach:
    def __init__(self, settings: Settings, features: Sequence[str]) -> None:
        lags = [lag for lag in LAGS if lag <= _WINDOWS[-1]]
        self._course = _Course(
            side(settings),
            min(_NOTICE_STEPS, settings.episodes.within),
            np.array(lags),
            np.array([features.index(f"lag_{lag}") for lag in lags]),
        )

    def flag(self, rows: Records, z: Floats) -> None:
        """Mark the rows whose readings lie on a line that is about to cross, and have just reached a new extreme."""
        _flag(rows, z, self._course)


@kernel
def _flag(rows: Records, z: Floats, course: _Course) -> None:
    for i, row in enumerate(rows):
        margin = course.side * (row.level - row.threshold) / row.scale
        if row.age == 0 and margin >= 0:
            for window in _WINDOWS:
                row.flags |= APPROACHING * _is_about_to_cross(z[i], course, margin, window)


@kernel
def _is_about_to_cross(z: Floats, course: _Course, margin: float, window: int) -> bool:
    """By least squares. The last reading is the origin, and the safe side is up."""
    n, x, y, xx, xy, yy, lowest = 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for j, lag in enumerate(course.lags):
        above = course.side * z[course.columns[j]]
        if not math.isnan(above):
            lowest = min(lowest, above)
            if lag <= window:
                n, x, y, xx, xy, yy = n + 1, x + lag, y + above, xx + lag * lag, xy + lag * above, yy + above * above
    if n < _LEAST_READINGS:
        return False
    spread = xx - x * x / n
    fall = (xy - x * y / n) / spread
    noise = math.sqrt(max(yy - y * y / n - fall * fall * spread, 0.0) / (n - 2))
    now = max((y - fall * x) / n, 0.0)  # The line or the reading, whichever is the safer.
    # The way back from a spike is steady too, but ends where the subject has just been.
    is_new = -lowest <= noise
    return is_new and fall * math.sqrt(spread) > _STEADY * noise and margin + now - fall * course.notice < noise
