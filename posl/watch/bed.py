"""What is known of one subject, and the state that follows from it.

A `time` is the record's own. An `at` is when Kafka got the record, and gives the ages, since a recording may be old.
"""

import math
from collections import deque
from typing import Literal, NamedTuple

from msgspec.structs import replace

from posl.watch.history import BLIND_STEPS, History, history_steps, step_of
from posl.watch.treatments import TREATMENT_KINDS, Treatments
from posl_models.features.thresholds import Thresholds
from posl_models.features.time.grid import Grid, seconds
from posl_schemas.records import LOCATION, Forecast, Observation
from posl_schemas.settings import Settings

State = Literal["ongoing", "imminent", "dark", "unforecast", "new", "calm"]
Urgency = Literal["ongoing", "imminent"]
Cause = Literal["silent", "unusable", "absent"]

WITH_FORECAST: tuple[State, ...] = ("ongoing", "imminent", "calm")

_NEVER = -math.inf
_LONGEST_LOCATION = 120
_TRANSIT_SECONDS = 10
_READINGS_KEPT = 8


class Rules:
    """What the beds need of the settings, worked out once."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.ranges, self.kinds = settings, settings.ranges, settings.candidate_kinds
        self.measured, self.grid = frozenset(settings.measured), Grid(settings)
        self.treatments = {name: each for name, each in settings.context.items() if each.kind in TREATMENT_KINDS}
        self.history_steps = history_steps(settings)
        # A fast feed's step closes only when the next one begins.
        self.overdue_seconds = settings.seconds_in(2) + settings.lateness_seconds + _TRANSIT_SECONDS
        self.slack_seconds = min(_TRANSIT_SECONDS, settings.step_seconds / 2)
        self.blind_seconds = min(settings.seconds_in(BLIND_STEPS) + self.slack_seconds, settings.dark_seconds)
        self.threshold = settings.threshold  # Until a record says which the workers have.
        self.thresholds = Thresholds(settings)

    def is_own_threshold(self, forecast: Forecast) -> bool:
        return bool(self.settings.threshold_by) and not forecast.threshold_fallback


def states_threshold(forecast: Forecast) -> bool:
    """An older worker's null is not the word that there is none."""
    return forecast.threshold is not None or forecast.settings_id is not None


class Reading(NamedTuple):
    time: float
    at: float
    value: float


class Bed:
    def __init__(self, subject: str, rules: Rules) -> None:
        self.subject, self._rules = subject, rules
        self.location: str | None = None
        self.forecast: Forecast | None = None
        self.history = History(rules.history_steps)
        self.heard_at = self.forecast_at = _NEVER
        self._has_left, self._left_time, self._left_at = False, _NEVER, _NEVER
        self._standing: tuple[Urgency | None, float] = None, _NEVER  # The warning when last seen, and its `at`.
        self._observations_cut_at = self._forecasts_cut_at = _NEVER
        self._begin_stay(_NEVER)

    def _begin_stay(self, at: float) -> None:
        self._has_left, self._entered_at = False, at
        self.treatments = Treatments()
        self.measurements: dict[str, Reading] = {}
        self._targets: deque[Reading] = deque(maxlen=_READINGS_KEPT)  # The last of each recent step.
        self._names_target = False
        self._latest = self._missed = Reading(_NEVER, _NEVER, math.nan)  # Of any measurement; of an unusable target.
        self._implausible: Reading | None = None
        self._ordered: Reading | None = None  # The threshold of its own that was last sent. NaN if it is unusable.

    @property
    def is_present(self) -> bool:
        return self.heard_at > _NEVER and not self._has_left

    @property
    def rules(self) -> Rules:
        return self._rules

    @property
    def unit(self) -> str:
        return (self.location or "").partition("/")[0]

    @property
    def reading(self) -> Reading | None:
        """The usable reading of the target that came last."""
        return self._targets[-1] if self._targets else None

    @property
    def implausible(self) -> Reading | None:
        """A reading of the target out of its range, with no usable one since."""
        forecast = self.forecast
        if self._implausible or not forecast or forecast.reading is None or self.forecast_at < self._entered_at:
            return self._implausible
        named = Reading(seconds(forecast.time), self.forecast_at, forecast.reading)  # The workers' range may differ.
        return None if self.reading and self._step(self.reading) > self._step(named) else named

    @property
    def _new_threshold(self) -> float | None:
        """One that no forecast has taken up yet, as while the workers are down."""
        ordered, forecast = self._ordered, self.forecast
        return ordered.value if ordered and not (forecast and seconds(forecast.time) > ordered.time) else None

    @property
    def lacks_own_threshold(self) -> bool:
        if (new := self._new_threshold) is not None:
            return math.isnan(new)
        return bool(self.forecast.threshold_fallback if self.forecast else self._rules.settings.threshold_by)

    @property
    def threshold(self) -> float | None:
        if (new := self._new_threshold) is not None:
            return self._rules.threshold if math.isnan(new) else new
        return self.forecast.threshold if self.forecast and states_threshold(self.forecast) else self._rules.threshold

    def entered_after(self, at: float) -> bool:
        return self._entered_at > at

    def is_beyond(self, value: float) -> bool:
        if (threshold := self.threshold) is None:
            return False
        return value < threshold if self._rules.settings.episodes.direction == "below" else value > threshold

    def age(self, time: float, at: float, now: float) -> float:
        """Records that came in one burst differ in age by their own times."""
        return max(now - at, self._latest.time - time)

    def _step(self, reading: Reading) -> float:
        return self._rules.grid.step_of(0, reading.time) if reading.time > _NEVER else _NEVER

    def start_over(self) -> None:
        """What Kafka got after the last news is then believed, even if its own time lies further back."""
        self._observations_cut_at, self._forecasts_cut_at = self._latest.at, self.forecast_at

    def note_observation(self, observation: Observation, at: float) -> None:
        if at < self._observations_cut_at:
            return
        time = seconds(observation.time)
        if self.heard_at == _NEVER or (self._has_left and time > self._left_time):
            self._begin_stay(at)
        self.heard_at = at
        if isinstance(location := observation.baseline.get(LOCATION), str):
            self.location = location[:_LONGEST_LOCATION]
        if self._rules.settings.threshold_by in observation.baseline and time >= self._latest.time:
            own = self._rules.thresholds.own(observation.baseline)
            self._ordered = Reading(time, at, math.nan if own is None else own)
        self._note_values(observation, time, at)
        if observation.exit and not self._is_from_an_earlier_stay(time):
            self._has_left, self._left_at = True, at
            self._left_time = max(time, self.reading.time) if self.reading else time

    def _is_from_an_earlier_stay(self, time: float) -> bool:
        return time <= self._left_time and self.reading is not None and self.reading.time > self._left_time

    def _note_values(self, observation: Observation, time: float, at: float) -> None:
        rules, target = self._rules, self._rules.settings.target
        if not rules.measured.isdisjoint(observation.values):
            self._names_target = target in observation.values
            if self._is_news(heard := Reading(time, at, math.nan), self._latest):
                self._latest = heard
        for name, value in observation.values.items():
            if name not in rules.ranges:
                continue
            low, high = rules.ranges[name]
            if value is None or not (isinstance(value, str) or low <= value <= high):
                if name == target:  # A monitor sends zero or less for a line that is off.
                    self._note_unusable(Reading(time, at, math.nan if value is None or value <= 0 < low else value))
                continue
            if name in rules.treatments:
                self.treatments.note(time, name, value, rules.treatments[name])
            elif name in rules.measured and not isinstance(value, str):
                self._note_measurement(name, Reading(time, at, value))

    def _is_news(self, reading: Reading, before: Reading | None) -> bool:
        """A repeat or a backlog is none. What lies further back is a clock that was set right."""
        if before is None or before.at <= self._observations_cut_at < reading.at:
            return True
        settings = self._rules.settings
        return not 0 <= before.time - reading.time <= settings.seconds_in(settings.jump_steps)

    def _note_unusable(self, reading: Reading) -> None:
        if not (self._is_news(reading, self.reading) and self._is_news(reading, self._missed)):
            return
        self._missed, before = reading, self._implausible
        # A flush of the line does not undo a collapse.
        hides_worse = before and self.is_beyond(before.value) and not self.is_beyond(reading.value)
        if not math.isnan(reading.value) and not hides_worse:
            self._implausible = reading

    def _note_measurement(self, name: str, reading: Reading) -> None:
        settings = self._rules.settings
        if not self._is_news(reading, self.measurements.get(name)):
            return
        self.measurements[name] = reading
        if name == settings.target:
            if reading.time == self._missed.time or self._is_news(reading, self._missed):
                self._missed, self._implausible = Reading(_NEVER, _NEVER, math.nan), None
            while self._targets and self._step(self._targets[-1]) >= self._step(reading):
                self._targets.pop()
            self._targets.append(reading)

    def note_forecast(self, forecast: Forecast, at: float) -> None:
        if at < self._forecasts_cut_at:
            return
        if before := self.forecast:
            is_later, is_further = seconds(forecast.time) > seconds(before.time), forecast.step > before.step
            if not (is_later or is_further or self.forecast_at <= self._forecasts_cut_at < at):
                return  # Delivery is at least once.
            if not (is_later and is_further):  # Another stay, a clock that was set back, or a restored Kafka.
                self.history.clear()
        self.history.append(step_of(forecast, self._rules.kinds, self._rules.settings.main_horizon))
        self.history.note_warning(forecast)
        # The candidates are most of the record, and the history has what is shown of them.
        self.forecast = replace(forecast, horizons=[replace(each, candidates={}) for each in forecast.horizons])
        self.forecast_at = at
        if forecast.warning in ("ongoing", "imminent"):
            self._standing = forecast.warning, at
        elif forecast.target_age == 0:
            self._standing = None, at
        if forecast.location:
            self.location = forecast.location[:_LONGEST_LOCATION]
        if self._has_left and self.reading and self._left_at < self.reading.at <= at:
            self._has_left = False  # The pipeline has taken readings that came after the exit.

    def state(self, now: float) -> State:
        reading = self.reading
        if self._is_blind(now):
            return "dark"
        if reading is None:
            return "new"
        forecast = self.forecast if self.forecast_at >= self._entered_at - _TRANSIT_SECONDS else None
        if forecast is None:
            return "unforecast" if now - self._entered_at > self._rules.overdue_seconds else "new"
        if not forecast.horizons or forecast.warning == "no_signal" or (forecast.target_age or 0) >= BLIND_STEPS:
            return "dark" if seconds(forecast.time) >= reading.time else "unforecast"
        if self._is_overdue(forecast, now):
            return "unforecast"
        return "ongoing" if self.stays_beyond(now) else forecast.warning or "calm"

    def urgency(self, state: State) -> Urgency | None:
        """The warning that a bed counts under. To lose sight of it does not end that."""
        if state in WITH_FORECAST:
            return state if state in ("ongoing", "imminent") else None
        if any(each and self.is_beyond(each.value) for each in (self.reading, self.implausible)):
            return "ongoing"
        warning, at = self._standing
        return warning if at >= self._entered_at - _TRANSIT_SECONDS else None

    def _is_blind(self, now: float) -> bool:
        """Whether two steps have had no usable target, by our clock or by the records' times."""
        rules, settings = self._rules, self._rules.settings
        if (reading := self.reading) is None:
            return self._implausible is not None or now - self._entered_at > rules.blind_seconds
        return (
            now - reading.at > rules.blind_seconds
            or self._step(self._missed) - self._step(reading) >= BLIND_STEPS
            or self._latest.time - reading.time >= settings.seconds_in(BLIND_STEPS) + settings.lateness_seconds
        )

    def stays_beyond(self, now: float) -> bool:
        """Whether the target is beyond the threshold, and for two steps has not been seen on the safe side."""
        if not (reading := self.reading) or not self.is_beyond(reading.value):
            return False
        if now - reading.at > self._rules.settings.seconds_in(1) + self._rules.slack_seconds:
            return True
        present = max(self._step(reading), self._step(self._missed))
        if len(self._targets) == 1:
            return present > self._step(reading)
        before = self._targets[-2]
        return self.is_beyond(before.value) or present - self._step(before) >= BLIND_STEPS

    def _is_overdue(self, forecast: Forecast, now: float) -> bool:
        """Whether forecasts have stopped, or come only for readings of some time ago."""
        patience = self._rules.overdue_seconds
        answered_until = self._rules.grid.after(seconds(forecast.time), 1)
        return now - self.forecast_at > patience or any(
            each.time >= answered_until and now - each.at > patience for each in self._targets
        )

    def cause_of_darkness(self, now: float) -> Cause:
        if now - self.heard_at > self._rules.blind_seconds:
            return "silent"
        if self.reading and self.heard_at == self.reading.at and self._latest.time <= self.reading.time:
            return "silent"
        return "unusable" if self._names_target else "absent"
