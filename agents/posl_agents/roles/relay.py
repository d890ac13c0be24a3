"""The relay: copies another pipeline's observations to this one's own topic, whatever their numbers of partitions.

It runs beside the learner, and only reads the feed.
"""

import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress

import msgspec
from aiokafka import ConsumerRecord

from posl_agents.kafka.erasures import ERASE_HEADER, erased_by, homes_of
from posl_agents.kafka.outbox import Outgoing
from posl_agents.kafka.topics import Feed, Topics, partition_of
from posl_agents.monitoring import metrics
from posl_agents.roles.learner import COPY_HEADER, MAX_KEY_BYTES, ORIGIN_HEADER, decode_record, is_repeat, reject_of
from posl_agents.state.partition import FixedSettings, Partition
from posl_schemas.decoding import MAX_RECORD_BYTES, BadRecord
from posl_schemas.settings import Settings


class _NoStates:
    state_bytes = 0

    def encode_state(self, state: bytes) -> bytes:
        return state

    def decode_state(self, data: bytes) -> bytes:
        return data


class RelayRole:
    """`erasures` are those that wait in the feed, by partition. What they erase is not copied in the first place."""

    name = "relay"
    linger_ms = 5
    idle_seconds = 0
    stage = _NoStates()

    def __init__(
        self, settings: Settings, topics: Topics, feed: Feed, erasures: Mapping[int, Mapping[str, int]]
    ) -> None:
        self.source, self.changelog = feed
        self.fixed_settings: FixedSettings = {}
        self._settings, self._categories, self._erasures = settings, settings.categories, erasures
        self._copies, self._rejects = topics.observations, topics.rejects.name

    def process(self, partition: Partition, records: Sequence[ConsumerRecord]) -> list[Outgoing]:
        outputs: list[Outgoing] = []
        for record in self._originals(partition, records):
            try:
                outputs += self._copies_of(partition.number, record)
            except BadRecord as bad:
                reject = reject_of(bad, partition.number, record)
                reject.detail += f" (the partition and offset are those of {self.source.name})"
                metrics.REJECTS.labels(reject.reason).inc()
                key = reject.subject_id.encode() if reject.subject_id else None
                outputs.append(Outgoing(self._rejects, key, msgspec.json.encode(reject)))
        return outputs

    def replay(self, partition: Partition, records: Sequence[ConsumerRecord]) -> None:
        self._originals(partition, records)

    def measure(self, partitions: Collection[Partition]) -> None:
        pass

    def _originals(self, partition: Partition, records: Sequence[ConsumerRecord]) -> list[ConsumerRecord]:
        """What the feed's own learner has passed on is there twice, and the feed may itself be a copy."""
        return [
            record
            for record in records
            if ORIGIN_HEADER not in dict(record.headers) and not is_repeat(partition, record, self.source)
        ]

    def _copies_of(self, number: int, record: ConsumerRecord) -> Iterator[Outgoing]:
        """A copy keeps its timestamp, so that it has the same age, and expires when the original does."""
        key, value, headers = record.key, record.value, [(COPY_HEADER, b"%d:%d" % (number, record.offset))]
        if not key or len(key) > MAX_KEY_BYTES or len(value or b"") > MAX_RECORD_BYTES:
            key, _ = decode_record(self._settings, record, self._categories)
        homes = [partition_of(key, self._copies.partitions)]
        if subject := erased_by(record.headers):
            homes = list(homes_of(self._settings, subject, self._copies))
            headers.append((ERASE_HEADER, subject.encode()))
        elif self._will_be_erased(number, record):
            return
        stamp = max(0, min(record.timestamp, int(1000 * time.time())))  # Kafka refuses one that is far ahead.
        yield from (Outgoing(self._copies.name, key, value, home, headers, stamp) for home in homes)

    def _will_be_erased(self, number: int, record: ConsumerRecord) -> bool:
        if not (erasures := self._erasures.get(number)):
            return False
        subject = (record.key or b"").decode(errors="replace")
        if self._settings.link_by or not subject:
            with suppress(BadRecord):
                subject = decode_record(self._settings, record, self._categories)[1][0].subject_id
        return record.offset < erasures.get(subject, 0)
