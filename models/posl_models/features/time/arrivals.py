"""Puts a subject's observations in order where they come a little out of it. Only their own times decide.

A signal that is sent apart from the target may be the first word of a step while the last step's target is still on its
way. So it waits for a target, or until the step is `grace` old. With `lateness_seconds`, everything waits that long.
"""

from msgspec.structs import replace

from posl_models.features.time.clock import Clock
from posl_models.features.time.grid import Grid, seconds
from posl_models.features.time.samples import Readings, Sample
from posl_schemas.records import Observation
from posl_schemas.settings import Settings

GRACE_SECONDS = 30
MAX_WAITING = 512


class Arrivals:
    def __init__(self, settings: Settings) -> None:
        self._grid, self._readings, self._known = Grid(settings), Readings(settings), settings.ranges
        self.lateness, self._jump_seconds = settings.lateness_seconds, self._grid.length(settings.jump_steps)
        self.grace = max(min(GRACE_SECONDS, self._grid.length(1) / 2), self.lateness)

    def due(self, clock: Clock, sample: Sample) -> list[Sample]:
        """What is to be taken in now, in order. The rest is left in `clock.waiting`."""
        observation, time = sample.observation, sample.time
        waiting = [self._readings.sample(each, seconds(each.time)) for each in clock.waiting]
        now = max([each.time for each in waiting] + [clock.latest] * (not clock.exited), default=time)
        if observation.exit or time - now > self._jump_seconds:
            clock.waiting = []
            return [*waiting, sample]
        is_past = time <= clock.latest if clock.exited else self._grid.step_of(clock.origin, time) < clock.step
        if not observation.values or is_past:
            return [sample]
        clock.baseline = clock.baseline | observation.baseline
        in_order = sorted([*waiting, sample], key=self._order)
        ready = (place for place, each in enumerate(in_order, 1) if not self._must_wait(clock, each, max(now, time)))
        count = max(0, len(in_order) - MAX_WAITING, *ready)
        clock.waiting = [self._slim(observation) if each is sample else each.observation for each in in_order[count:]]
        return in_order[:count]

    def _order(self, sample: Sample) -> tuple[float, bool]:
        """The target closes its step, so it comes after whatever else has the same time, or with no lateness, step."""
        if sample.has_target and not self.lateness:
            return self._grid.around(sample.time)[1] - 1e-3, True
        return sample.time, sample.has_target

    def _must_wait(self, clock: Clock, sample: Sample, newest: float) -> bool:
        if newest - sample.time < self.lateness:
            return True
        if sample.has_target or (clock.with_target and self._readings.differences(sample.readings, clock.with_target)):
            return False  # It is the target, or a signal that comes with it.
        began = self._grid.around(sample.time)[0]
        return newest - began < self.grace and (clock.exited or began > clock.latest)

    def _slim(self, observation: Observation) -> Observation:
        """What waits is stored, so it keeps only what will be used. An unknown signal still marks its step."""
        values = {
            key: value
            for key, value in observation.values.items()
            if key.partition("+")[0] in self._known or key in self._known
        }
        slim = {
            key: value[:256] if isinstance(value, str) else value for key, value in values.items() if len(key) <= 300
        }
        return replace(observation, values=slim or {"": None}, baseline={})
