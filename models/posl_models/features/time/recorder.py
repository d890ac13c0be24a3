"""What can be done with a sample once the timekeeper has judged it, and the closing and revising of steps."""

from collections import Counter

from posl_models.features.time.clock import Clock, Refusal, Step
from posl_models.features.time.context import Context
from posl_models.features.time.grid import Grid
from posl_models.features.time.samples import OpenStep, Readings, Sample
from posl_schemas.records import Observation, Reason
from posl_schemas.settings import Settings

_TWO_SOURCES = "two sources seem to send under this id: its readings lie in two groups far apart, step after step"


class Recorder:
    """What happens is left in `steps`, `refused` and `counts`, for the caller.

    `counts` has the observations that were no loss though they gave no forecast: `resent`, and `backfilled`.
    """

    def __init__(self, settings: Settings) -> None:
        self.steps: list[Step] = []
        self.refused: list[Refusal] = []
        self.counts: Counter[str] = Counter()
        self._grid, self._readings = Grid(settings), Readings(settings)
        self._context = Context(settings) if settings.context else None
        self._no_context = self._context.unknown if self._context else b""

    def current_step(self, clock: Clock) -> tuple[int, float]:
        """Its start, and its target by the samples so far."""
        median = self._readings.median(clock.open.samples)
        return self._grid.start_of(clock.origin, clock.step), self._readings.target(median)

    def _record(self, clock: Clock, sample: Sample, ahead: int) -> None:
        """It lies so many steps ahead of the current one. One for an earlier step counts for the current one."""
        observation, trail = sample.observation, clock.trail
        if ahead > 0:
            self._begin(clock, clock.step + ahead, observation)
        if is_newest := sample.time > clock.latest:
            clock.latest = sample.time
        trail.behind = []
        if observation.baseline:
            clock.baseline = clock.baseline | observation.baseline
        if self._context:
            self._take_context(clock, sample)
        step = clock.open
        if not observation.values or (not is_newest and self._repeats(step, sample)):
            return
        step.keep(sample)
        trail.remember(sample)
        if sample.has_target:
            clock.with_target = sample.readings
            if not step.fast and not step.published:
                self._close(clock)
            if step.target_samples == 1 and clock.step % trail.landmark_stride == 0:
                trail.mark(sample)

    def _begin(self, clock: Clock, number: int, observation: Observation) -> None:
        last = clock.open
        is_fast = last.target_samples > 1
        if (is_fast or clock.sources.groups) and clock.sources.follow(self._readings.groups(last.samples)):
            last.samples = []  # Nobody knows whose the other signals are either.
            self._refuse("conflict", _TWO_SOURCES, observation)
        self._close(clock)
        if (first := clock.step + (last.target_samples > 0)) < number:
            clock.gaps.add(first, number)
        clock.step, clock.open = number, OpenStep(is_fast)

    def _close(self, clock: Clock) -> None:
        """Publish the current step, or revise it if samples have come since."""
        step = clock.open
        if step.arrivals > step.published:
            time, readings = self._grid.start_of(clock.origin, clock.step), self._readings.median(step.samples)
            first, revision = not clock.begun, step.published > 0
            context = self._context.describe(clock) if self._context and not revision else self._no_context
            self.steps.append(
                Step(clock.step, time, readings, clock.baseline, first, revision, context, step.out_of_range)
            )
            clock.begun, step.published = True, step.arrivals

    def _backfill(self, clock: Clock, sample: Sample) -> None:
        number = self._grid.step_of(clock.origin, sample.time)
        median = self._readings.median([(sample.time, each) for each in clock.gaps.fill(number, sample.readings)])
        time = self._grid.start_of(clock.origin, number)
        self.steps.append(Step(number, time, median, clock.baseline, False, True, self._no_context))
        self.counts["backfilled"] += 1
        clock.trail.remember(sample)
        clock.trail.behind = []
        self._take_context(clock, sample)

    def _take_context(self, clock: Clock, sample: Sample) -> None:
        if self._context and (refusals := self._context.take(clock, sample)):
            self._refuse(*refusals[0], sample.observation)

    def _repeats(self, step: OpenStep, sample: Sample) -> bool:
        """An exact repeat is used once. Another value for the same signal and time is refused."""
        for seen in (readings for time, readings in step.samples if time == sample.time):
            if seen == sample.readings:
                self.counts["resent"] += 1
                return True
            if any(self._readings.differences(seen, sample.readings)):
                self._refuse("conflict", "another value has come for the same signal and time", sample.observation)
                return True
        return False

    def _refuse(self, reason: Reason, detail: str, observation: Observation) -> None:
        self.refused.append(Refusal(reason, detail, observation))
