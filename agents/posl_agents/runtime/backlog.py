"""What waits in a role's partitions, and what was deleted before it was read.

It asks the broker by a client of its own, since a fetch that is stuck would not know what it is missing.
"""

import logging
from collections import defaultdict, deque
from collections.abc import Iterable
from contextlib import suppress

from confluent_kafka import OFFSET_BEGINNING, OFFSET_END, Consumer, KafkaException, TopicPartition

from posl_agents.kafka.clients import Clients
from posl_agents.monitoring import metrics

ANSWER_SECONDS = 2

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
            self.ends |= offsets_of(self._reader, self._topic, partitions, OFFSET_END)
            # The answer may be too old for the gaps that are noted meanwhile.
            known = {number: len(gaps) for number, gaps in list(self._gaps.items()) if gaps}
            for number, first in offsets_of(self._reader, self._topic, known, OFFSET_BEGINNING).items():
                for gap in (self._gaps[number].popleft() for _ in range(known[number])):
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


def offsets_of(reader: Consumer, topic: str, partitions: Iterable[int], which: int) -> dict[int, int]:
    """It leaves out the partitions that the broker does not answer for."""
    asked, found = [TopicPartition(topic, number, which) for number in partitions], {}
    with suppress(KafkaException):
        answers = reader.offsets_for_times(asked, ANSWER_SECONDS) if asked else []
        found = {answer.partition: answer.offset for answer in answers if answer.error is None and answer.offset >= 0}
    if len(found) < len(asked):  # A client that reads nothing would go on asking a lost leader for many minutes.
        reader.list_topics(topic, ANSWER_SECONDS)
    return found
