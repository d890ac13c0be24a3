"""The ensembler role: the candidates' predictions in, forecasts out. It depends on nothing but its topic."""

from collections.abc import Sequence

import msgspec
from aiokafka import ConsumerRecord

from posl_agents import metrics
from posl_agents.learner import CLOCK_HEADER, CLOCK_TICK_SECONDS
from posl_agents.outbox import Outgoing
from posl_agents.partition import Partition
from posl_agents.topics import Topics
from posl_models.candidates import Candidates
from posl_models.ensembler_stage import EnsemblerStage
from posl_schemas.settings import Settings


class Ensembler:
    name = "ensembler"

    def __init__(self, settings: Settings, topics: Topics) -> None:
        self.source = topics.candidates
        self.changelog = topics.ensembler_changelog
        self.idle_seconds = settings.idle_seconds + CLOCK_TICK_SECONDS
        self.stage = EnsemblerStage(settings)
        self._forecasts = topics.forecasts.name

    def process(self, partition: Partition, records: Sequence[ConsumerRecord]) -> list[Outgoing]:
        outputs = []
        watermarks = partition.checkpoint.watermarks
        for record in records:
            candidates = Candidates.decode(record.value or b"")
            # A learner that recovers sends rows again, perhaps from a newer model. The first ones stand.
            is_new = candidates.positions > watermarks.get(partition.number, -1)
            if not is_new.any():
                continue
            watermarks[partition.number] = int(candidates.positions[-1])
            partition.states.clock = max(partition.states.clock, int(dict(record.headers)[CLOCK_HEADER]))
            forecasts = self.stage.process(partition.states, candidates if is_new.all() else candidates.take(is_new))
            outputs += [
                Outgoing(self._forecasts, forecast.subject_id.encode(), msgspec.json.encode(forecast))
                for forecast in forecasts.records()
            ]
        metrics.FORECASTS.inc(len(outputs))
        return outputs
