"""Event time: turns one subject's samples into steps, and refuses those that come too late or make no sense."""

from typing import Literal

from posl_models.features.time.arrivals import Arrivals
from posl_models.features.time.clock import Clock
from posl_models.features.time.grid import EARLIEST, LATEST, seconds
from posl_models.features.time.past import Gaps, Trail
from posl_models.features.time.recorder import Recorder
from posl_models.features.time.samples import OpenStep, Sample, Sources
from posl_schemas.errors import PoslError
from posl_schemas.records import Baseline, Observation
from posl_schemas.settings import Settings

MAX_BASELINE_FIELDS, MAX_BASELINE_TEXT = 128, 1024
UNCONFIRMED = "its time is far ahead, and no sample came after it"
_EXITED = "the subject has exited since"

_InStay = Literal["on time", "far ahead", "for a gap", "reset", "covariates", "late", "exit", "earlier exit"]
_AfterExit = Literal["new stay", "after the exit", "second exit"]


class Timekeeper(Recorder):
    """Applies the rules of `docs/time.md`: it judges what a sample is for the subject's stay, and does that."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._arrivals, self._measured = Arrivals(settings), frozenset(settings.measured)
        self._jump_steps, self._jump_seconds = settings.jump_steps, self._grid.length(settings.jump_steps)
        self._idle_seconds = settings.idle_seconds
        self._latest = LATEST - self._grid.length(max(settings.path_horizons))
        if self._latest < LATEST // 2:
            raise PoslError("the longest horizon reaches past the calendar: lower it, or `step_seconds`")

    def take(self, clock: Clock | None, observation: Observation) -> Clock | None:
        """Take in one observation, and return the subject's clock, which is made if there is none."""
        time = seconds(observation.time)
        if not EARLIEST <= time <= self._latest:
            self._refuse("wild_clock", "its time is outside the calendar", observation)
            return clock
        if observation.baseline and (excess := _baseline_excess(clock, observation.baseline)):
            self._refuse("too_large", excess, observation)
            return clock
        clock, sample = clock or Clock(), self._readings.sample(observation, time)
        if self._context and not observation.exit and self._context.is_all_of(observation):
            self._take_context_alone(clock, sample)
        elif sample.has_target and not (clock.waiting or self._arrivals.lateness):
            self._take_in_order(clock, sample)
        else:
            for due in self._arrivals.due(clock, sample):
                self._take_in_order(clock, due)
        return clock

    def _take_in_order(self, clock: Clock, sample: Sample) -> None:
        if clock.held is not None:
            self._settle(clock, self._readings.sample(clock.held, seconds(clock.held.time)), sample)
        observation, trail = sample.observation, clock.trail
        ahead, is_reset = self._grid.step_of(clock.origin, sample.time) - clock.step, False
        if observation.exit:
            trail.behind = []  # In a replay this record may be a landmark, which the run would seem to have missed.
        elif ahead < -self._jump_steps and sample.has_target:
            is_reset = trail.follow_behind(sample, self._jump_seconds)
        match _after_exit(clock, sample, is_reset) if clock.exited else self._in_stay(clock, sample, ahead, is_reset):
            case "on time":
                self._record(clock, sample, ahead)
            case "far ahead":
                clock.held, trail.behind = observation, []
            case "for a gap":
                self._backfill(clock, sample)
            case "reset":
                self._follow_reset(clock, sample)
            case "covariates":  # They do not age: a registry may well send them after the monitor has begun.
                clock.baseline = observation.baseline | clock.baseline
            case "late":
                if self._context and not trail.is_former(sample.time):
                    self._context.take(clock, sample)  # Only its measurements are late.
                self._refuse_late(clock, sample, f"its step is {-ahead:,} before the subject's current one")
            case "exit":
                self._take_last_readings(clock, sample, ahead)
                self._end_stay(clock, sample.time)
            case "earlier exit":
                self._refuse("late", "the subject has been seen since this exit", observation)
            case "new stay":
                self._begin_stay(clock, sample)
            case "after the exit":
                self._refuse_late(clock, sample, _EXITED)
            case "second exit" if observation.values:
                self._refuse("late", _EXITED, observation)
            case "second exit" if sample.time > clock.latest:  # What waited for a stay has none to wait for.
                clock.tracks, clock.baseline = {}, {}

    def _in_stay(self, clock: Clock, sample: Sample, ahead: int, is_reset: bool) -> _InStay:
        """What a sample is that lies so many steps ahead of the current one."""
        observation, trail = sample.observation, clock.trail
        if observation.exit:  # Any but that of an earlier stay may be dated back.
            return "earlier exit" if trail.former and sample.time < trail.entry else "exit"
        if ahead >= 0:
            return "on time" if ahead <= self._jump_steps else "far ahead"
        if not observation.values:
            return "covariates" if observation.baseline else "late"
        if not trail.is_resend(sample) and not trail.is_former(sample.time):
            if clock.gaps.has_place(clock.step + ahead, may_open=sample.has_target and clock.begun):
                return "for a gap"
            is_near = self._grid.start_of(clock.origin, clock.step) - sample.time <= self._arrivals.grace
            if is_near and (clock.open.fast or not sample.has_target):
                return "on time"
        return "reset" if is_reset else "late"

    def _settle(self, clock: Clock, held: Sample, sample: Sample) -> None:
        """After a jump ahead, the next sample shows whether it was a gap or a wrong time."""
        if sample.observation == held.observation or self._grid.step_of(clock.origin, sample.time) < clock.step:
            return
        clock.held = None
        if held.time - sample.time > min(self._jump_seconds, sample.time - clock.latest):
            self._refuse("wild_clock", "its time is far ahead of the samples before and after it", held.observation)
        elif held.time - clock.latest > self._idle_seconds:
            self._close(clock)
            self._begin_stay(clock, held)
        else:
            self._record(clock, held, self._grid.step_of(clock.origin, held.time) - clock.step)

    def _begin_stay(self, clock: Clock, sample: Sample) -> None:
        """It takes over what came for it ahead of time, and what tells the records of the stays before."""
        time = sample.time
        clock.trail = Trail(time, clock.trail.spans(clock.latest) if clock.latest > EARLIEST else [])
        clock.tracks = {name: track.unused_from(time - self._idle_seconds) for name, track in clock.tracks.items()}
        clock.baseline = clock.baseline if clock.exited else {}
        clock.origin, clock.latest, clock.step = self._grid.origin(time), time, 0
        clock.open, clock.gaps, clock.sources = OpenStep(), Gaps(), Sources()
        clock.begun, clock.exited, clock.held, clock.with_target = False, False, None, b""
        self._record(clock, sample, ahead=0)
        if sample.observation.exit:
            self._end_stay(clock, time)

    def _end_stay(self, clock: Clock, time: float) -> None:
        self._close(clock)
        # An exit with a wild time must not bar the subject's return.
        clock.latest = max(clock.latest, min(time, clock.latest + self._jump_seconds))
        clock.exited, clock.baseline, clock.tracks = True, {}, {}
        clock.open.samples, clock.gaps, clock.with_target = [], Gaps(), b""
        clock.trail.shrink()

    def _follow_reset(self, clock: Clock, sample: Sample) -> None:
        """The stay goes on, with the sample in its next step."""
        self._close(clock)
        clock.origin, shift = self._grid.move(clock.origin, clock.step + 1, sample.time)
        for track in clock.tracks.values():
            track.shift(shift)
        clock.trail = Trail(sample.time, clock.trail.spans(clock.latest), clock.trail.checksums)
        clock.latest = sample.time
        self._record(clock, sample, ahead=1)
        clock.gaps = Gaps()

    def _take_last_readings(self, clock: Clock, sample: Sample, ahead: int) -> None:
        if not (observation := sample.observation).values:
            return
        if sample.time - clock.latest > self._idle_seconds:
            self._refuse("wild_clock", "the stay has ended, but these readings are far ahead of it", observation)
        elif ahead < 0:
            self._refuse_late(clock, sample, "the stay has ended, but these readings are late")
        else:
            self._record(clock, sample, ahead)

    def _take_context_alone(self, clock: Clock, sample: Sample) -> None:
        if clock.is_of_an_earlier_stay(sample.time):
            self._refuse("late", _EXITED, sample.observation)
        else:
            clock.baseline = clock.baseline | sample.observation.baseline
            self._take_context(clock, sample)

    def _refuse_late(self, clock: Clock, sample: Sample, why: str) -> None:
        """Unless it was sent again, or is all context: then nothing is lost."""
        if clock.trail.is_resend(sample):
            self.counts["resent"] += 1
        elif not (values := sample.observation.values) or not self._measured.isdisjoint(values):
            self._refuse("late", why, sample.observation)


def _after_exit(clock: Clock, sample: Sample, is_reset: bool) -> _AfterExit:
    """What a sample is for a subject that is in no stay."""
    is_later, observation = sample.time > clock.latest, sample.observation
    if clock.latest == EARLIEST or is_reset or (is_later and (observation.values or not observation.exit)):
        return "new stay"
    return "second exit" if observation.exit else "after the exit"


def _baseline_excess(clock: Clock | None, baseline: Baseline) -> str | None:
    """Covariates add up over a stay, so the limit on one record does not bound them."""
    known = clock.baseline if clock else {}
    if baseline.items() <= known.items():
        return None
    waiting = clock.held.baseline if clock and clock.held else {}
    if len(known | waiting | baseline) > MAX_BASELINE_FIELDS:
        return f"the subject would have more than {MAX_BASELINE_FIELDS} baseline fields"
    if any(isinstance(text, str) and len(text) > MAX_BASELINE_TEXT for text in (*baseline, *baseline.values())):
        return f"a baseline field's name or value has more than {MAX_BASELINE_TEXT:,} characters"
    return None
