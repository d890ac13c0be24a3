"""The ensembler role: the candidates' predictions in, forecasts and warnings out. It depends on its topic alone."""

import logging
import time
from collections.abc import Collection, Iterable, Iterator, Sequence

import msgspec
from aiokafka import ConsumerRecord

from posl_agents.kafka.erasures import erased_by
from posl_agents.kafka.outbox import Outgoing
from posl_agents.kafka.topics import Topics
from posl_agents.monitoring import metrics
from posl_agents.monitoring.accuracy import Accuracy
from posl_agents.roles.darkness import Darkness
from posl_agents.roles.learner import ARRIVAL_HEADER, CLOCK_HEADER, CLOCK_TICK_SECONDS, POSITION_HEADER
from posl_agents.roles.manifest import MANIFEST_HEADER, rejects_of
from posl_agents.state.partition import Partition, fixed_settings_of
from posl_models.candidates import Candidates, Silence
from posl_models.ensembler_stage import EnsemblerStage
from posl_models.forecasts import Forecasts
from posl_schemas.errors import NewerFormat, PoslError
from posl_schemas.records import WarningEvent
from posl_schemas.settings import Settings

_log = logging.getLogger(__name__)


class EnsemblerRole:
    name = "ensembler"
    linger_ms = 5  # Its inputs are batches already, so waiting saves only fetches.

    def __init__(self, settings: Settings, topics: Topics) -> None:
        self.source = topics.candidates
        self.changelog = topics.ensembler_changelog
        self.idle_seconds = settings.idle_seconds + CLOCK_TICK_SECONDS
        self.stage = EnsemblerStage(settings)
        self.fixed_settings = fixed_settings_of(settings, self.stage.state_bytes)
        self._forecasts, self._warnings = topics.forecasts.name, topics.warnings
        self._rejects = topics.rejects.name if topics.ensembler_may_reject else None
        if not self._warnings:
            _log.warning(
                "Warnings are in the forecasts only, since this user may not create or write to the topic %s.warnings. "
                "Grant that, as docs/security.md says, and restart",
                topics.prefix,
            )
        self._accuracy, self._darkness = Accuracy(settings), Darkness(settings)

    def process(self, partition: Partition, records: Sequence[ConsumerRecord]) -> list[Outgoing]:
        outputs: list[Outgoing] = []
        for record, forecasts in self._blend(partition, records, outputs):
            outputs += [
                Outgoing(self._forecasts, forecast.subject_id.encode(), msgspec.json.encode(forecast))
                for forecast in forecasts.each_record()
            ]
            metrics.FORECASTS.inc(n_records := int(forecasts.outlooks["has_record"].sum()))
            outputs += self._announce(forecasts.events())
            self._accuracy.count(forecasts)
            if arrival_ms := _number(record, ARRIVAL_HEADER):
                metrics.LATENCY.observe(max(0, time.time() - arrival_ms / 1000), n_records)
        for learner, count in self.stage.take_failures().items():
            metrics.LEARNER_FAILURES.labels(learner).inc(count)
        return outputs

    def replay(self, partition: Partition, records: Sequence[ConsumerRecord]) -> None:
        for _ in self._blend(partition, records, None):
            pass
        self.stage.take_failures()

    def measure(self, partitions: Collection[Partition]) -> None:
        self._darkness.measure(partitions)

    def _announce(self, events: Iterable[WarningEvent]) -> Iterator[Outgoing]:
        for event in events:
            metrics.WARNINGS.labels(event.kind).inc(event.event == "raised")
            if self._warnings:
                yield Outgoing(self._warnings.name, event.subject_id.encode(), msgspec.json.encode(event))

    def _fall_silent(self, partition: Partition, silences: Iterable[Silence]) -> list[WarningEvent]:
        """A former learner's word may come after later rows, and is then out of date."""
        events, watermark = [], partition.checkpoint.watermarks.get(partition.number, -1)
        for silence in silences:
            if silence.before > watermark and (state := partition.states.amend(silence.subject)) is not None:
                events += self.stage.fall_silent(state, silence)
        return events

    def _erase(self, partition: Partition, subject: str, position: int | None) -> list[WarningEvent]:
        watermarks = partition.checkpoint.watermarks
        if position is None or position <= watermarks.get(partition.number, -1):
            return []
        watermarks[partition.number], state = position, partition.states.get(subject)
        partition.states.erase(subject)
        return [] if state is None else self.stage.end_warning(subject, state)

    def _pass_over(self, partition: Partition, record: ConsumerRecord) -> list[Outgoing]:
        number, manifest = partition.number, dict(record.headers).get(MANIFEST_HEADER)
        lost = list(rejects_of(manifest, number, partition.checkpoint.watermarks.get(number, -1)))
        metrics.DAMAGED.labels("candidates").inc()
        told = f"which is told in {self._rejects}" if self._rejects else "and this user may not write to the rejects"
        _log.error(
            "The record at offset %d of partition %d of %s is damaged, and is passed over. %d step(s) lose their "
            "forecasts, %s",
            record.offset,
            number,
            self.source.name,
            len(lost),
            told,
        )
        if not self._rejects:
            return []
        metrics.REJECTS.labels("invalid").inc(len(lost))
        return [Outgoing(self._rejects, (each.subject_id or "").encode(), msgspec.json.encode(each)) for each in lost]

    def _blend(
        self, partition: Partition, records: Sequence[ConsumerRecord], outputs: list[Outgoing] | None
    ) -> Iterator[tuple[ConsumerRecord, Forecasts]]:
        watermarks = partition.checkpoint.watermarks
        for record in records:
            if subject := erased_by(record.headers):
                events = self._erase(partition, subject, _number(record, POSITION_HEADER))
                if outputs is not None:
                    outputs += self._announce(events)
                continue
            try:
                candidates, clock = Candidates.decode(record.value or b""), _clock(record)
            except NewerFormat:
                raise
            except PoslError:  # It will never be readable, and every subject of the partition waits behind it.
                if outputs is not None:
                    outputs += self._pass_over(partition, record)
                continue
            if (events := self._fall_silent(partition, candidates.silences)) and outputs is not None:
                outputs += self._announce(events)
            # A learner that recovers sends rows again, perhaps from a newer model. The first ones stand.
            is_new = candidates.rows["position"] > watermarks.get(partition.number, -1)
            if not is_new.any():
                continue
            watermarks[partition.number] = int(candidates.rows["position"][-1])
            partition.states.clock = max(partition.states.clock, clock)
            self._darkness.note(partition, candidates)
            yield record, self.stage.process(partition.states, candidates if is_new.all() else candidates.take(is_new))


def _clock(record: ConsumerRecord) -> int:
    if (clock := _number(record, CLOCK_HEADER)) is None:
        raise PoslError("a record of candidates has no clock")
    return clock


def _number(record: ConsumerRecord, header: str) -> int | None:
    digits = dict(record.headers).get(header) or b""
    return int(digits) if digits.isdigit() and len(digits) <= 18 else None
