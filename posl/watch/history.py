"""A subject's recent steps, packed so that thousands of beds fit in memory."""

import math
import struct
from collections import deque
from collections.abc import Mapping
from itertools import islice
from typing import NamedTuple

from posl.output.reasons import reasons_of
from posl_models.features.time.grid import seconds
from posl_schemas.records import Forecast, WarningKind
from posl_schemas.settings import PATH_CANDIDATES, Settings

BLIND_STEPS = 2  # After so many with no usable target, nothing is said of how a subject will do.

_MIN_STEPS = 120
_SPELLS_KEPT = 12
_WEIGHED_KINDS = ("historical", "adapted", "individual", "outside")


class Step(NamedTuple):
    """The reading, the first horizon's forecast, and the weight of each kind of candidate. NaN stands for none."""

    time: float
    value: float
    target_time: float = math.nan
    forecast: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    p_episode: float = math.nan
    historical: float = math.nan
    adapted: float = math.nan
    individual: float = math.nan
    outside: float = math.nan
    unknown: float = math.nan
    threshold: float = math.nan


_PACKED = struct.Struct(f"{len(Step._fields)}d")


def history_steps(settings: Settings) -> int:
    """Enough for forecasts to meet their outcomes."""
    return max(_MIN_STEPS, 2 * settings.main_horizon)


def step_of(forecast: Forecast, kinds: Mapping[str, str], horizon: int) -> Step:
    is_fresh = forecast.target_age == 0 and forecast.last_value is not None
    time, value = seconds(forecast.time), forecast.last_value if is_fresh else None
    if not forecast.horizons or (forecast.target_age or 0) >= BLIND_STEPS:
        return Step(time, _or_nan(value), threshold=_or_nan(forecast.threshold))
    ahead = next((each for each in forecast.horizons if each.horizon == horizon), forecast.horizons[0])
    weights = dict.fromkeys((*_WEIGHED_KINDS, "unknown"), 0.0)
    for name, candidate in ahead.candidates.items():
        kind = "historical" if name in PATH_CANDIDATES else kinds.get(name, "unknown")
        weights[kind if kind in weights else "unknown"] += candidate.weight
    said = seconds(ahead.target_time), ahead.forecast, ahead.lower, ahead.upper, _or_nan(forecast.p_episode)
    return Step(time, _or_nan(value), *said, **weights, threshold=_or_nan(forecast.threshold))


def _or_nan(number: float | None) -> float:
    return math.nan if number is None else number


class Spell(NamedTuple):
    """A warning, with what was said when it was raised. `until` is the first step without it."""

    kind: WarningKind
    time: float
    value: float | None
    threshold: float | None
    reasons: tuple[str, ...]
    reading: float | None
    until: float | None = None


class History:
    def __init__(self, length: int) -> None:
        self._packed: deque[bytes] = deque(maxlen=length)
        self.spells: list[Spell] = []

    def append(self, step: Step) -> None:
        self._packed.append(_PACKED.pack(*step))

    def note_warning(self, forecast: Forecast) -> None:
        time = seconds(forecast.time)
        if self.spells and (last := self.spells[-1]).until is None:
            if last.kind == forecast.warning and (not forecast.cause or last.reasons == (forecast.cause,)):
                return
            self.spells[-1] = last._replace(until=time)
        if forecast.warning:
            said = forecast.last_value, forecast.threshold, reasons_of(forecast), forecast.reading
            self.spells = [*self.spells, Spell(forecast.warning, time, *said)][-_SPELLS_KEPT:]

    def clear(self) -> None:
        self._packed.clear()
        self.spells = []

    def steps(self, latest: int | None = None) -> list[Step]:
        """All of them, or the `latest` so many, the oldest first."""
        return [Step._make(_PACKED.unpack(packed)) for packed in islice(reversed(self._packed), latest)][::-1]
