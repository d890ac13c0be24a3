"""Records the samples that the timekeeper admits, and closes and revises their steps."""

from collections import Counter

from posl_models.features import gaps, landmarks
from posl_models.features.clock import Clock, Refusal, Step
from posl_models.features.context import Context
from posl_models.features.grid import Grid
from posl_models.features.samples import MAX_SAMPLES, Samples
from posl_models.features.sources import STEPS, TWO_SOURCES, SourceCheck
from posl_schemas.records import Observation, Reason
from posl_schemas.settings import Settings


class Recorder:
    """What happens is left in `steps`, `refused` and `counts`, for the caller.

    `counts` has the observations that were no loss though they gave no forecast: `resent`, and `backfilled`.
    """

    def __init__(self, settings: Settings) -> None:
        self.steps: list[Step] = []
        self.refused: list[Refusal] = []
        self.counts: Counter[str] = Counter()
        self.samples = Samples(settings)
        self._context = Context(settings) if settings.context else None
        self._grid, self._sources = Grid(settings), SourceCheck(settings)
        self._target, self._step_seconds = settings.target, settings.step_seconds

    def current_step(self, clock: Clock) -> tuple[int, float]:
        """Its start, and its target by the samples so far."""
        readings = self.samples.median(clock.samples) if clock.samples else self.samples.blank
        return self._start_of(clock, clock.step), self.samples.targets([(clock.latest, readings)])[0]

    def _record(self, clock: Clock, observation: Observation, time: float) -> None:
        """One for an earlier step counts for the current one."""
        number = self._step_of(clock, time)
        if number > clock.step:
            self._begin(clock, number, observation)
        if time > clock.latest:
            clock.latest = time
        if clock.behind:
            clock.behind = []
        if observation.baseline:
            clock.baseline = clock.baseline | observation.baseline
        if not observation.values:
            return
        if self._context:
            self._take_context(clock, observation, time)
        readings = self.samples.pack(observation)
        if clock.samples and self._repeats(clock, observation, time, readings):
            return
        self.samples.keep(clock, time, readings)
        gaps.remember(clock, time, readings)
        if self._target in observation.values:
            clock.target_samples, clock.with_target = clock.target_samples + 1, readings
            clock.out_of_range = self.samples.out_of_range(observation) or clock.out_of_range
            if not clock.fast and not clock.closed:
                self._close(clock)
            if clock.target_samples == 1 and clock.step % clock.landmark_stride == 0:
                landmarks.mark(clock, time, readings)

    def _begin(self, clock: Clock, number: int, observation: Observation) -> None:
        if clock.target_samples > 1 or clock.groups:
            self._sources.follow(clock, self.samples.targets(clock.samples))
            if clock.split_steps >= STEPS:  # Nobody knows whose the other signals are either.
                clock.samples = [(clock.latest, self.samples.blank)]
                self._refuse("conflict", TWO_SOURCES, observation)
        self._close(clock)
        if (first := clock.step + bool(clock.target_samples)) < number:
            gaps.note_gap(clock, first, number)
        clock.fast = clock.target_samples > 1
        clock.step, clock.closed, clock.samples, clock.out_of_range = number, False, [], None
        clock.target_samples, clock.sample_stride, clock.arrivals, clock.published = 0, 1, 0, 0

    def _backfill(self, clock: Clock, observation: Observation, time: float, readings: bytes) -> bool:
        """Take a sample for an earlier step, if that passed without the target."""
        number = self._step_of(clock, time)
        if clock.filling is None or clock.filling[0] != number:
            if self._target not in observation.values or not clock.begun or not gaps.fill_gap(clock, number):
                return False
            clock.filling = number, []
        if len(samples := clock.filling[1]) < MAX_SAMPLES:
            samples.append(readings)
        gaps.remember(clock, time, readings)
        self.counts["backfilled"] += 1
        median, context = (
            self.samples.median([(time, each) for each in samples]),
            self._context.unknown if self._context else b"",
        )
        self.steps.append(Step(number, self._start_of(clock, number), median, clock.baseline, False, True, context))
        return True

    def _take_context(self, clock: Clock, observation: Observation, time: float) -> None:
        if self._context and (refusals := self._context.take(clock, observation, time)):
            self._refuse(*refusals[0], observation)

    def _repeats(self, clock: Clock, observation: Observation, time: float, readings: bytes) -> bool:
        """An exact repeat is used once. Another value for the same signal and time is refused."""
        for seen_at, seen in clock.samples:
            if seen_at == time:
                if seen == readings:
                    self.counts["resent"] += 1
                    return True
                if self.samples.conflict(seen, readings):
                    self._refuse("conflict", "another value has come for the same signal and time", observation)
                    return True
        return False

    def _close(self, clock: Clock) -> None:
        """Publish the current step, or revise it if samples have come since."""
        if clock.arrivals > clock.published:
            time = self._start_of(clock, clock.step)
            readings = self.samples.median(clock.samples)
            context = b""
            if self._context:
                context = self._context.unknown if clock.closed else self._context.describe(clock)
            first, revision = not clock.begun, clock.closed
            self.steps.append(
                Step(clock.step, time, readings, clock.baseline, first, revision, context, clock.out_of_range)
            )
            clock.closed, clock.begun, clock.published = True, True, clock.arrivals

    def _start_of(self, clock: Clock, step: int) -> int:
        return self._grid.to_utc(clock.origin + step * self._step_seconds)

    def _step_of(self, clock: Clock, time: float) -> int:
        return (self._grid.from_utc(time) - clock.origin) // self._step_seconds

    def _refuse(self, reason: Reason, detail: str, observation: Observation) -> None:
        self.refused.append(Refusal(reason, detail, observation))
