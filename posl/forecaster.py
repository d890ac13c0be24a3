"""The in-process driver of the two stages."""

import time
from collections import Counter, OrderedDict
from collections.abc import Iterable, Iterator, Mapping
from itertools import count, islice
from typing import Any

from msgspec.structs import replace

from posl_models.compiled import Floats
from posl_models.ensembler_stage import EnsemblerStage
from posl_models.forecasts import Forecasts
from posl_models.learner_stage import LearnerStage
from posl_models.pooled import PooledModel
from posl_schemas.decoding import to_observation
from posl_schemas.errors import PoslError
from posl_schemas.records import Forecast, Observation
from posl_schemas.settings import KafkaSettings, Settings, load_settings

BATCH_SIZE = 1024


def settings_of(model: PooledModel | None) -> Settings:
    """The settings to use where none are given: those that the model was trained with."""
    if model is None:
        return load_settings()
    for name, table in model.settings.individual.items():
        # A model is data. Were its import paths followed, it could run code.
        if any(":" in str(table.get(key, "")) or "." in str(table.get(key, "")) for key in ("kind", "estimator")):
            raise PoslError(
                f"the model's learner {name!r} imports code, which only your own settings may do: "
                "pass the settings that it was trained with (--config)"
            )
    return replace(model.settings, kafka=KafkaSettings())  # Where it was trained is not where it runs.


class Forecaster:
    """Forecasts any number of subjects as their observations come, exactly as the Kafka pipeline would.

    Assign to `model` to take up another pooled model. `rejects` counts the observations that were not used, by reason.

    >>> forecaster = Forecaster()
    >>> [record] = forecaster.observe({"subject_id": "bed-7", "time": "2021-01-01T11:05:00Z", "values": {"map": 71.5}})
    >>> round(record.horizons[0].forecast, 1)
    71.5
    """

    def __init__(self, model: PooledModel | None = None, settings: Settings | None = None) -> None:
        self.settings = settings or settings_of(model)
        if model:
            model.check(self.settings)
        self.model = model
        self.rejects: Counter[str] = Counter()
        self._learner, self._ensembler = LearnerStage(self.settings), EnsemblerStage(self.settings)
        self._learner_states: dict[str, Any] = {}
        self._ensembler_states: dict[str, Floats] = {}
        self._heard: OrderedDict[str, float] = OrderedDict()
        self._positions = count()

    def observe(self, observation: Observation | Mapping[str, Any]) -> list[Forecast]:
        """Take one observation, and return a record for each step that it closes: as a rule, one."""
        return self.observe_many([observation])

    def observe_many(self, observations: Iterable[Observation | Mapping[str, Any]]) -> list[Forecast]:
        """The same records as `observe` would give one by one, at a fraction of the cost."""
        checked = [to_observation(observation) for observation in observations]
        return [record for batch in self._batches(checked) for record in batch.records()]

    def _batches(self, observations: Iterable[Observation]) -> Iterator[Forecasts]:
        inputs = zip(self._positions, observations, strict=False)
        while batch := list(islice(inputs, BATCH_SIZE)):
            self._forget_idle({observation.subject_id for _, observation in batch})
            candidates, refusals = self._learner.process(self._learner_states, batch, self.model)
            self.rejects.update(refusal.reason for refusal in refusals)
            yield self._ensembler.process(self._ensembler_states, candidates)

    def _forget_idle(self, heard: set[str]) -> None:
        now = time.monotonic()
        for subject in heard:
            self._heard[subject] = now
            self._heard.move_to_end(subject)
        while now - next(iter(self._heard.values())) > self.settings.idle_seconds:
            subject, _ = self._heard.popitem(last=False)
            self._learner_states.pop(subject, None)
            self._ensembler_states.pop(subject, None)
