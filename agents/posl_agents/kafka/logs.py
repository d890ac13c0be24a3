"""Looks into partitions at given offsets. All here blocks."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from confluent_kafka import Consumer, Message, TopicPartition

from posl_agents.kafka.clients import is_end
from posl_agents.kafka.streams import offsets_at
from posl_agents.kafka.topics import Topic
from posl_schemas.errors import PoslError

_ANSWER_SECONDS = 10


class Place(NamedTuple):
    """How far a partition was read or written: to `offset`, which follows a record with the timestamp `stamp`."""

    offset: int
    stamp: int | None = None


class Logs:
    """The topics as one reader sees them."""

    def __init__(self, reader: Consumer) -> None:
        self._reader = reader

    def offsets(self, topic: Topic, moment: float) -> dict[int, int]:
        return offsets_at(self._reader, topic.name, range(topic.partitions), moment)

    def latest(self, topic: Topic, count: int) -> Iterator[Message]:
        firsts, ends = self.offsets(topic, 0), self.offsets(topic, math.inf)
        return self.read(topic, {n: max(firsts[n], end - count) for n, end in ends.items() if end > firsts[n]}, count)

    def read(self, topic: Topic, starts: Mapping[int, int], count: int) -> Iterator[Message]:
        """Up to `count` records of each partition in `starts`."""
        wanted = dict.fromkeys(starts, count)
        self._reader.assign([TopicPartition(topic.name, *start) for start in starts.items()])
        while any(wanted.values()):
            if (message := self._reader.poll(_ANSWER_SECONDS)) is None:
                raise PoslError(f"Kafka sent nothing of {topic.name} for {_ANSWER_SECONDS} s")
            number = message.partition() or 0
            if is_end(message):
                wanted[number] = 0
            elif wanted[number]:
                wanted[number] -= 1
                yield message
            if not wanted[number]:
                self._reader.incremental_unassign([TopicPartition(topic.name, number)])

    def before(self, topic: Topic, offsets: Mapping[int, int]) -> dict[int, Message]:
        """By partition, the record just before the offset, if there is one."""
        found = {each.partition() or 0: each for each in self.read(topic, {n: o - 1 for n, o in offsets.items()}, 1)}
        return {number: each for number, each in found.items() if each.offset() == offsets[number] - 1}

    def lacking(self, topic: Topic, places: Mapping[int, Place]) -> set[int]:
        """The partitions that end before their place, or have another record there. One that has expired passes."""
        ends = offsets_at(self._reader, topic.name, places, math.inf)
        short = {number for number, place in places.items() if place.offset > ends[number]}
        stamped = {n: place.offset for n, place in places.items() if place.stamp is not None and n not in short}
        firsts = offsets_at(self._reader, topic.name, stamped, 0)
        records = self.before(topic, {number: offset for number, offset in stamped.items() if offset > firsts[number]})
        return short | {number for number, record in records.items() if record.timestamp()[1] != places[number].stamp}
