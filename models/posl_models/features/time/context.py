"""A subject's context: its signals that are not measurements, such as treatments and plans.

They never move the subject's clock. So a lab result that is stamped an hour back is not late, and a value for a later
time makes nothing else late.
"""

import math
import struct
from functools import partial

from posl_models.features.covariates import as_level
from posl_models.features.time.clock import Clock
from posl_models.features.time.grid import Grid
from posl_models.features.time.samples import Sample
from posl_models.features.time.tracks import KINDS, AnyTrack, Category, Entry, Now
from posl_schemas.records import Observation, Reason
from posl_schemas.settings import Settings
from posl_schemas.signals import KNOWN_AHEAD, split_lead

_CAUSES = {
    "late": "a newer value of {} is known",
    "conflict": "another value of {} has come for the same time",
    "too_large": "too many values of {} wait for their time",
}


def context_features(settings: Settings) -> list[str]:
    kinds = ((name, KINDS[signal.kind]) for name, signal in settings.context.items())
    return [f"{name}.{feature}" for name, kind in kinds for feature in kind.features(settings.path_horizons)]


class Context:
    def __init__(self, settings: Settings) -> None:
        self._signals, self._ranges, self._horizons = settings.context, settings.ranges, settings.path_horizons
        self._measured, self._grid = settings.measured, Grid(settings)
        self._doubles = struct.Struct(f"<{len(context_features(settings))}d")
        self.unknown = self._doubles.pack(*[math.nan] * (self._doubles.size // 8))

    def is_all_of(self, observation: Observation) -> bool:
        """Whether it names some of the context, and has a value for no measurement."""
        values = observation.values
        return all(values.get(name) is None for name in self._measured) and any(
            self._name_and_lead(key)[0] in self._signals for key in values
        )

    def take(self, clock: Clock, sample: Sample) -> list[tuple[Reason, str]]:
        """Put its values in their tracks, and say why of those that are not taken."""
        refusals: list[tuple[Reason, str]] = []
        for key, value in sample.observation.values.items():
            name, lead = self._name_and_lead(key)
            if name not in self._signals or (number := self._number(name, value)) is None:
                continue
            time = due = sample.time
            if lead:
                due = self._grid.after(time, lead)
            elif self._signals[name].kind in KNOWN_AHEAD:  # Stamped with the time that it is for, and known by now.
                time = min(time, clock.latest if clock.exited else self._grid.start_of(clock.origin, clock.step + 1))
            if reason := self._track(clock, name).take(Entry(time, number, due)):
                refusals.append((reason, _CAUSES[reason].format(repr(name))))
        return refusals

    def describe(self, clock: Clock) -> bytes:
        """The `context_features` of the step that is closing, packed as doubles."""
        for gone in clock.tracks.keys() - self._signals.keys():
            del clock.tracks[gone]
        features, step_of = [], partial(self._grid.step_of, clock.origin)
        for name, signal in self._signals.items():
            features += self._track(clock, name).describe(Now(clock.step, step_of, self._horizons, signal.expiry_steps))
        return self._doubles.pack(*features)

    def _name_and_lead(self, key: str) -> tuple[str, int]:
        return (key, 0) if key in self._ranges else split_lead(key, self._signals)

    def _number(self, name: str, value: float | str | None) -> float | None:
        if value is None or value == "" or (not isinstance(value, str) and math.isnan(value)):
            return None
        if self._signals[name].kind == "category":
            return Category.code(as_level(value))
        low, high = self._ranges[name]
        return float(value) if not isinstance(value, str) and low <= value <= high else None

    def _track(self, clock: Clock, name: str) -> AnyTrack:
        kind = KINDS[self._signals[name].kind]
        if type(clock.tracks.get(name)) is not kind:
            clock.tracks[name] = kind()
        return clock.tracks[name]
