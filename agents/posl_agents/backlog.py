"""What waits in a role's partitions, and what was deleted before it was read.

It asks the broker by a client of its own, since a fetch that is stuck would not know what it is missing.
"""

import logging
from collections import defaultdict, deque
from collections.abc import Iterable
from contextlib import suppress

from confluent_kafka import KafkaException, TopicPartition

from posl_agents import metrics
from posl_agents.clients import Clients

_ANSWER_SECONDS = 2

_log = logging.getLogger(__name__)


class Backlog:
    def __init__(self, clients: Clients, group: str, topic: str, role: str) -> None:
        self.ends: dict[int, int] = {}
        self._reader = clients.reader(group)
        self._topic = topic
        self._deleted = metrics.INPUTS_DELETED.labels(role)
        self._gaps: defaultdict[int, deque[range]] = defaultdict(deque)

    def note_gap(self, partition: int, offsets: range) -> None:
        """Reading passed over these. Either they were deleted, or they hold no committed record."""
        self._gaps[partition].append(offsets)

    def refresh(self, partitions: Iterable[int]) -> None:
        """Blocks. Without an answer, what was known stays."""
        self._reader.poll(0)  # Or its log would pile up.
        with suppress(KafkaException):
            for number in {*partitions, *(number for number, gaps in list(self._gaps.items()) if gaps)}:
                gaps = self._gaps[number]
                known = len(gaps)  # The answer may be too old for those that are noted meanwhile.
                where = TopicPartition(self._topic, number)
                first, self.ends[number] = self._reader.get_watermark_offsets(where, _ANSWER_SECONDS)
                for gap in (gaps.popleft() for _ in range(known)):
                    self._report(number, range(gap.start, min(gap.stop, first)))

    def close(self) -> None:
        self._reader.close()

    def _report(self, partition: int, deleted: range) -> None:
        if deleted:
            self._deleted.inc(len(deleted))
            _log.error(
                "Offsets %d to %d of partition %d of %s were deleted before they were read: raise its retention",
                *(deleted[0], deleted[-1], partition, self._topic),
            )
