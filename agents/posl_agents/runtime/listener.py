"""Finds out up to when a role has processed all that was sent, so that a backlog is never taken for a silence."""

import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

from confluent_kafka import OFFSET_END, KafkaException, TopicPartition

from posl_agents.kafka.clients import Clients
from posl_agents.runtime.backlog import ANSWER_SECONDS, offsets_of
from posl_agents.state.partition import Partition

_MOST_SECONDS_UNASKED = 5.0  # In a longer pause the broker may have been away, and nobody could send.


class Offsets(NamedTuple):
    """By partition, at one moment. The group's were asked for first."""

    committed: dict[int, int]
    ends: dict[int, int]


@dataclass
class _Round:
    """It waits for the partitions that pass records on to this one, and then for this one's own end."""

    began: float
    upstream: dict[int, int]
    end: int | None = None


class Listener:
    """It goes by offsets and by the time that has elapsed, so no machine's date has to be right.

    `relay` is the group that copies a feed, and that topic. Upstream, the feed's partition `n` has the number `~n`.
    """

    def __init__(self, clients: Clients, group: str, topic: str, relay: tuple[str, str] | None = None) -> None:
        self._relay = Listener(clients, *relay) if relay else None
        self._reader = clients.reader(group, "read_uncommitted")  # What is behind an open transaction waits too.
        self._topic = topic
        self._rounds: WeakKeyDictionary[Partition, _Round] = WeakKeyDictionary()
        self._followed_at = time.monotonic()

    def ask(self, own: Collection[int], upstream: Collection[int]) -> Offsets:
        """Blocks. It leaves out what the broker does not say."""
        copied = [~number for number in upstream if number < 0]
        # Without a relay, nothing more is to come from the feed that there once was.
        feed = self._relay.ask((), copied) if self._relay else Offsets({}, dict.fromkeys(copied, 0))
        here = self._ask(own, [number for number in upstream if number >= 0])
        return Offsets(*(ours | {~n: at for n, at in its.items()} for ours, its in zip(here, feed, strict=True)))

    def _ask(self, own: Collection[int], upstream: Collection[int]) -> Offsets:
        self._reader.poll(0)  # Or its log would pile up.
        with suppress(KafkaException):
            asked = [TopicPartition(self._topic, number) for number in upstream]
            committed = self._reader.committed(asked, ANSWER_SECONDS) if asked else []
            ends = offsets_of(self._reader, self._topic, {*own, *upstream}, OFFSET_END)
            return Offsets({each.partition: each.offset for each in committed}, ends)
        return Offsets({}, {})

    def follow(self, reached: Mapping[Partition, int], offsets: Offsets) -> Iterator[tuple[Partition, float]]:
        """The partitions that have caught up, each with the moment of its `listened_seconds` that it has reached."""
        now = time.monotonic()
        elapsed, self._followed_at = min(now - self._followed_at, _MOST_SECONDS_UNASKED), now
        for partition, offset in reached.items():
            upstream = partition.checkpoint.watermarks
            if partition.number not in offsets.ends or not offsets.ends.keys() >= upstream.keys():
                continue
            if (round_ := self._rounds.get(partition)) is None:
                ends = {number: offsets.ends[number] for number in upstream}
                round_ = self._rounds[partition] = _Round(partition.listened_seconds, ends)
            partition.listened_seconds += elapsed
            # The group's offset stays one short of a transaction's marker. A single input cannot fill a silence.
            if round_.end is None and all(
                offsets.committed.get(n, -1) + 1 >= end for n, end in round_.upstream.items()
            ):
                round_.end = offsets.ends[partition.number]
            if round_.end is not None and offset >= round_.end and not partition.is_replaying:
                del self._rounds[partition]
                yield partition, round_.began

    def close(self) -> None:
        self._reader.close()
        if self._relay:
            self._relay.close()
