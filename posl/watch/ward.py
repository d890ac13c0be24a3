"""All the beds, in order of risk."""

import re
import threading
from collections.abc import Iterable
from functools import lru_cache
from typing import Literal, NamedTuple, get_args

from posl.watch.bed import WITH_FORECAST, Bed, Rules, State, Urgency, states_threshold
from posl_schemas.errors import PoslError
from posl_schemas.records import Forecast, Observation
from posl_schemas.settings import Settings

# How the ward stands to its source.
Link = Literal["loading", "live", "behind", "lost", "waiting"]

MAX_BEDS = 20_000
STATES: tuple[State, ...] = get_args(State)

_TIDY_SECONDS = 5
_RISK_BANDS = 20  # Beds of about the same risk keep their places.


class Ranked(NamedTuple):
    state: State
    bed: Bed
    urgency: Urgency | None
    others: tuple["Ranked", ...] = ()  # The same subject under the other targets, which are no worse.


class Ward:
    """One thread may write while another reads, if the reader holds `lock` while it looks into a bed."""

    def __init__(self, settings: Settings, max_beds: int = MAX_BEDS) -> None:
        self.rules, self.max_beds = Rules(settings), max_beds
        self.lock = threading.Lock()
        self.beds: dict[str, Bed] = {}
        self.other_target: str | None = None
        self._erased_at: dict[str, float] = {}
        self._refused_at = self._tidied_at = 0.0
        self.pipelines = [self]

    def add_pipeline(self, settings: Settings) -> "Ward":
        """The same beds under another target. That ward is filled by its own feed, and is shown through this one."""
        for known in (each.rules.settings for each in self.pipelines):
            if settings.target == known.target or settings.kafka.topic_prefix == known.kafka.topic_prefix:
                raise PoslError("each pipeline on the page needs a `target` and a `kafka.topic_prefix` of its own")
        ward = Ward(settings, self.max_beds)
        ward.lock = self.lock
        self.pipelines.append(ward)
        return ward

    def note_observations(self, observations: Iterable[Observation], at: float) -> None:
        with self.lock:
            for observation in observations:
                if bed := self._bed(observation.subject_id, at):
                    bed.note_observation(observation, at)

    def note_forecast(self, forecast: Forecast, at: float) -> None:
        with self.lock:
            self.other_target = None if forecast.target == self.rules.settings.target else forecast.target[:80]
            if forecast.subject_id in self._erased_at and forecast.subject_id not in self.beds:
                return  # It was under way. Only an observation begins a new stay.
            if self.other_target is None and (bed := self._bed(forecast.subject_id, at)):
                bed.note_forecast(forecast, at)
                if states_threshold(forecast) and not self.rules.is_own_threshold(forecast):
                    self.rules.threshold = forecast.threshold

    def erase(self, subject: str, at: float) -> None:
        """Partitions are read in any order, so what came before may follow, and a later stay may be here already."""
        with self.lock:
            self._erased_at[subject] = max(at, self._erased_at.get(subject, at))
            if subject in self.beds and not self.beds[subject].entered_after(at):
                del self.beds[subject]

    def start_over(self) -> None:
        """Kafka no longer has what was read, and is read anew. The beds stay, so that none is lost from sight."""
        with self.lock:
            for bed in self.beds.values():
                bed.start_over()

    def _bed(self, subject: str, at: float) -> Bed | None:
        if subject in self._erased_at and at <= self._erased_at[subject]:
            return None
        if subject not in self.beds:
            if at > self._tidied_at + _TIDY_SECONDS and len(self.beds) >= self.max_beds:
                self._tidied_at = at
                self.beds = {name: bed for name, bed in self.beds.items() if bed.is_present}
            if len(self.beds) >= self.max_beds:
                self._refused_at = max(self._refused_at, at)
                return None
            self.beds[subject] = Bed(subject, self.rules)
        return self.beds[subject]

    def forget_idle(self, now: float) -> None:
        """As the pipeline does. Until then one who has left is kept, so that a repeat does not bring them back."""
        since = now - self.rules.settings.idle_seconds
        with self.lock:
            self.beds = {name: bed for name, bed in self.beds.items() if max(bed.heard_at, bed.forecast_at) >= since}
            self._erased_at = {name: at for name, at in self._erased_at.items() if at >= since}

    def is_overfull(self, now: float) -> bool:
        return now - self._refused_at < self.rules.settings.dark_seconds

    def ranked(self, now: float) -> list[Ranked]:
        with self.lock:
            subjects = {subject for ward in self.pipelines for subject in ward.beds}
            return sorted(filter(None, (self.at_its_worst(subject, now) for subject in subjects)), key=_place)

    def at_its_worst(self, subject: str, now: float) -> Ranked | None:
        """Of targets that are equally urgent, the first leads. The caller holds the lock."""
        beds = [bed for ward in self.pipelines if (bed := ward.beds.get(subject)) and bed.is_present]
        targets = [Ranked(state := bed.state(now), bed, bed.urgency(state)) for bed in beds]
        if len(targets) < 2:
            return targets[0] if targets else None
        worst, *others = sorted(targets, key=_gravity)
        return worst._replace(others=tuple(others))


def _gravity(ranked: Ranked) -> tuple[int, bool]:
    return STATES.index(ranked.urgency or ranked.state), ranked.state in WITH_FORECAST


def _risk(ranked: Ranked) -> float:
    forecast = ranked.bed.forecast
    return (forecast.p_episode or 0) if ranked.state in WITH_FORECAST and forecast else 0


def _place(ranked: Ranked) -> tuple[int, bool, int, str, str]:
    bed, risk = ranked.bed, max(map(_risk, (ranked, *ranked.others)))
    band = int(min(max(risk, 0), 1) * _RISK_BANDS)
    name = in_natural_order(bed.location or bed.subject)
    return *_gravity(ranked), -band, name, bed.subject


@lru_cache(maxsize=MAX_BEDS)
def in_natural_order(name: str) -> str:
    """
    >>> sorted(["ICU/10", "ICU/9"], key=in_natural_order)
    ['ICU/9', 'ICU/10']
    """
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(6), name.casefold())
