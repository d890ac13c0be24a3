"""The in-process driver of the two stages."""

import time
from collections import Counter, OrderedDict
from collections.abc import Iterable, Iterator
from itertools import count, islice
from typing import Any

from msgspec import Struct

from posl_models.core.batch import BATCH_SIZE
from posl_models.core.compiled import Floats
from posl_models.ensembler_stage import EnsemblerStage
from posl_models.forecasts import Forecasts
from posl_models.learner_stage import LearnerStage, Wanted
from posl_models.pooled.model import PooledModel
from posl_schemas.records import Forecast, Observation, WarningEvent
from posl_schemas.settings import Settings


class Owed(Struct):
    """What the states have moved past, but an error kept from the caller."""

    forecasts: list[Forecast] = []
    events: list[WarningEvent] = []


class Driver:
    """Keeps the states in memory. `rejects` counts the observations that were not used, by reason."""

    def __init__(self, model: PooledModel | None, settings: Settings) -> None:
        if model:
            model.check(settings)
        self.model, self.settings = model, settings
        self.rejects: Counter[str] = Counter()
        self.owed = Owed()
        self.wanted: Wanted | None = None  # For tables: the other rows are left out of them.
        self.learner, self.ensembler = LearnerStage(self.settings), EnsemblerStage(self.settings)
        self.learner_states = _States()
        self.ensembler_states: dict[str, Floats] = {}
        self._positions = count()

    def batches(self, observations: Iterable[Observation]) -> Iterator[Forecasts]:
        inputs = zip(self._positions, observations, strict=False)
        while batch := list(islice(inputs, min(BATCH_SIZE, self.learner.batch_size))):
            now = time.monotonic()
            self.forget(now - self.settings.idle_seconds)
            candidates, refusals = self.learner.process(self.learner_states, batch, self.model, self.wanted)
            for _, refusal in refusals:
                self.rejects[refusal.reason] += 1
            self.learner_states.note(now)
            yield self.ensembler.process(self.ensembler_states, candidates)

    def forget(self, before: float) -> None:
        """Drop the subjects that have not been heard from since then, by the monotonic clock."""
        for key, state in self.learner_states.pop_idle(before):
            self.ensembler_states.pop(key, None)
            if self.learner.held(state):
                self.rejects["wild_clock"] += 1


class _States(dict[str, Any]):
    """The states of subjects and of groups, and when each was last assigned."""

    def __init__(self) -> None:
        self._assigned: set[str] = set()
        self._heard: OrderedDict[str, float] = OrderedDict()

    def __setitem__(self, key: str, state: Any) -> None:
        if key not in self._assigned or self[key] is not state:
            self._assigned.add(key)
            super().__setitem__(key, state)

    def note(self, now: float) -> None:
        for key in self._assigned:
            self._heard[key] = now
            self._heard.move_to_end(key)
        self._assigned.clear()

    def pop_idle(self, before: float) -> Iterator[tuple[str, Any]]:
        while self._heard and next(iter(self._heard.values())) < before:
            key, _ = self._heard.popitem(last=False)
            yield key, self.pop(key)
