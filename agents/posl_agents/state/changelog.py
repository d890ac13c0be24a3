"""One partition of a changelog topic, with one writer at a time."""

import threading
from collections.abc import Callable, Generator, Mapping
from contextlib import closing, suppress

from confluent_kafka import OFFSET_BEGINNING, KafkaError, KafkaException, Message, TopicPartition

from posl_agents.kafka.clients import Clients, is_end
from posl_agents.kafka.logs import Logs
from posl_agents.kafka.topics import Topic
from posl_agents.monitoring import metrics
from posl_schemas.errors import PoslError

Changes = Mapping[bytes, bytes | None]
Lots = Generator[tuple[Changes, int], None, None]

_ATTEMPT_SECONDS = 10
_READERS = threading.BoundedSemaphore(6)  # Each holds a dozen file descriptors.
_FORGOTTEN = (KafkaError.INVALID_PRODUCER_ID_MAPPING, KafkaError.UNKNOWN_PRODUCER_ID)


class Fenced(PoslError):
    """Another worker has taken the partition over."""


class Changelog:
    """Opening it fences the former writer, whose unfinished transaction is aborted. Every method blocks."""

    def __init__(self, clients: Clients, topic: Topic, partition: int) -> None:
        self.topic = topic
        self._clients = clients
        self._partition = partition
        self._end = 0
        self._open()

    def _open(self) -> None:
        self._producer = self._clients.transactional_producer(f"{self.topic.name}-{self._partition}")
        _persist(self._producer.init_transactions)
        # Looked up now, so that the first commit need not wait for it.
        with suppress(KafkaException):
            self._producer.list_topics(self.topic.name, timeout=_ATTEMPT_SECONDS)

    def read(self, start: int) -> Lots:
        """The committed changes from the offset `start` on, in lots, each with the offset that follows it."""
        self._end = start
        for changes, end in read_changes(self._clients, self.topic, self._partition, start):
            self._end = end
            yield changes, end

    def append(self, changes: Changes) -> int:
        """Write all of `changes` or none. Returns the offset that follows them."""
        try:
            self._write_even_if_forgotten(changes)
        except KafkaException as error:
            where = f"partition {self._partition} of {self.topic.name}"
            if "fenced" in str(error).lower():
                raise Fenced(f"another worker has taken over {where}; nothing was overwritten") from None
            raise PoslError(f"cannot write to {where}: {error.args[0].str()}") from None
        return self._end

    def _write_even_if_forgotten(self, changes: Changes) -> None:
        """Kafka forgets a writer that was quiet for `transactional.id.expiration.ms`, and its fence with it."""
        own_end = self._end
        try:
            self._write(changes)
        except KafkaException as error:
            if not _is_forgotten(error):
                raise
            self._open()
            if list(self.read(own_end)):
                raise KafkaException(KafkaError(KafkaError._FENCED, "fenced")) from None
            self._write(changes)

    def _write(self, changes: Changes) -> None:
        self._producer.begin_transaction()
        for key, value in changes.items():
            self._produce(key, value)
        _persist(self._producer.commit_transaction)

    def _produce(self, key: bytes, value: bytes | None) -> None:
        while True:
            try:
                return self._producer.produce(self.topic.name, value, key, self._partition, on_delivery=self._note)
            except BufferError:
                self._producer.poll(0.05)

    def _note(self, error: KafkaError | None, message: Message) -> None:
        if error is None:  # A failed delivery fails the transaction.
            self._end = max(self._end, (message.offset() or 0) + 1)


def read_changes(clients: Clients, topic: Topic, partition: int, start: int) -> Lots:
    """As `Changelog.read`, for one who is not the writer."""
    with _READERS, closing(clients.reader(topic.name)) as reader:
        reader.assign([TopicPartition(topic.name, partition, start or OFFSET_BEGINNING)])
        at_end = False
        while not at_end:
            changes = {}
            for message in reader.consume(500, timeout=0.05):
                if is_end(message):
                    at_end = True
                else:
                    changes[message.key() or b""] = message.value()
                    start = (message.offset() or 0) + 1
            if changes:
                metrics.RESTORED.labels(topic.name).inc(len(changes))
                yield changes, start


def record_before(clients: Clients, topic: Topic, partition: int, offset: int) -> tuple[bytes, bytes | None]:
    """The key and value just before `offset`. There is no value if no such record is committed, or Kafka is silent."""
    with _READERS, closing(clients.peeker(topic.name)) as reader, suppress(PoslError, KafkaException):
        if (record := Logs(reader).before(topic, {partition: offset}).get(partition)) is not None:
            return record.key() or b"", record.value()
    return b"", None


def _is_forgotten(error: KafkaException) -> bool:
    """librdkafka may wrap the broker's code in one of its own, and keep only the text."""
    return error.args[0].code() in _FORGOTTEN or any(KafkaError(code).str() in str(error) for code in _FORGOTTEN)


def _persist(call: Callable[[float], None]) -> None:
    while True:
        try:
            return call(_ATTEMPT_SECONDS)
        except KafkaException as error:
            if not error.args[0].retriable():
                raise
