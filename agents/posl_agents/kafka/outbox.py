"""Sends records at once, and later proves that all those sent up to some moment have arrived."""

import asyncio
from collections.abc import Iterable
from typing import Any, NamedTuple

from confluent_kafka import KafkaError, Message, Producer

from posl_schemas.errors import PoslError

BY_KEY = -1


class Outgoing(NamedTuple):
    topic: str
    key: bytes | None
    value: bytes | None
    partition: int = BY_KEY
    headers: Any = None
    timestamp: int = 0  # In milliseconds, or 0 for now.


class Receipts:
    """The broker's answers to a run of records."""

    def __init__(self, producer: Producer) -> None:
        self.expected = 0
        self._producer = producer
        self._answers: list[str | None] = []  # Appending is safe from whichever thread polls.

    def note(self, error: KafkaError | None, message: Message) -> None:
        self._answers.append(None if error is None else f"{message.topic()}: {error.str()}")

    def check(self) -> None:
        """Block until every record has its answer, and raise if one was not delivered."""
        while len(self._answers) < self.expected:
            self._producer.poll(0.01)
        if failure := next(filter(None, self._answers), None):
            raise PoslError(f"Kafka did not take a record for {failure}")


class Outbox:
    def __init__(self, producer: Producer) -> None:
        self._producer = producer
        self._receipts = Receipts(producer)

    def send(self, record: Outgoing) -> None:
        """Queue a record. Blocks while the queue is full."""
        while not self._offer(record):
            self._producer.poll(0.05)

    async def send_all(self, records: Iterable[Outgoing]) -> None:
        for record in records:
            if not self._offer(record):
                await asyncio.to_thread(self.send, record)

    def cut(self) -> Receipts:
        """The receipts of all that was sent since the last cut. Unlike a flush, they don't wait for later records."""
        receipts, self._receipts = self._receipts, Receipts(self._producer)
        return receipts

    def _offer(self, record: Outgoing) -> bool:
        topic, key, value, partition, headers, stamp = record
        try:
            self._producer.produce(
                topic, value, key, partition, on_delivery=self._receipts.note, headers=headers, timestamp=stamp
            )
        except BufferError:
            return False
        self._receipts.expected += 1
        return True
