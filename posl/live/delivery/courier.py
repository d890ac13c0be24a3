"""Reads the warnings topic as a member of a group, and hands its events to one receiver, one at a time.

All that it remembers is in the group's commits: for each partition, the offset of the first event that is still owed,
and as its metadata the offset up to which events may have been sent. No event is sent before that says so.
"""

import logging
import math
import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from datetime import UTC

import msgspec
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, Message, TopicPartition

from posl.live.delivery.ledger import Backoff, Entry, Ledger
from posl.live.delivery.notice import Receiver, Refused, Undelivered
from posl_agents.kafka.access import NoBroker
from posl_agents.kafka.clients import Clients
from posl_agents.kafka.topics import Lookout, Topics
from posl_agents.monitoring import metrics
from posl_agents.monitoring.health import Health, Work
from posl_schemas.errors import PoslError
from posl_schemas.records import WarningEvent

_MEMBER = {
    "enable.auto.commit": False,
    "enable.partition.eof": True,
    "auto.offset.reset": "earliest",
    "fetch.wait.max.ms": 100,
    "session.timeout.ms": 10_000,
    "heartbeat.interval.ms": 1000,
}
_DENIALS = (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.GROUP_AUTHORIZATION_FAILED)
_ANSWER_SECONDS = 10
_LOOK_SECONDS = 10
_QUIET_SECONDS = 60

_decoder = msgspec.json.Decoder(WarningEvent)
_log = logging.getLogger(__name__)


@dataclass
class _Partition:
    ledger: Ledger
    settled: int
    tried: int
    end: int  # Until so much has been read, a start may have an end that is not known yet.
    position: int = 0

    def progress(self) -> tuple[int, int]:
        owed = min((entry.offset for entry in self.ledger.waiting()), default=self.position)
        return max(owed, self.settled), max(self.position, self.tried)


class Courier:
    def __init__(
        self, clients: Clients, topics: Topics, name: str, receiver: Receiver, stale_seconds: float, health: Health
    ) -> None:
        if topics.warnings is None:
            raise PoslError(f"there is no topic {topics.prefix}.warnings: run `posl models create-topics`")
        self._topic, self._prefix, self._name = topics.warnings.name, topics.prefix, name
        self._receiver, self._stale_seconds, self._health = receiver, stale_seconds, health
        self._group = topics.group(f"deliver-{name}")
        self._consumer = clients.member(self._group, _MEMBER)
        self._lookout = Lookout(clients, topics)
        self._partitions: dict[int, _Partition] = {}
        self._is_member = False
        self._backoff, self._rounds, self._look_at = Backoff(), 0, 0.0
        self._logged_at: dict[str, float] = {}
        self._oldest, self._unseen_since = math.inf, time.time()
        health.watch(lambda: {"delivery": Work(self._rounds)})
        metrics.start_delivery(name, lambda: max(0, time.time() - min(self._oldest, self._unseen_since)))

    def run(self, is_stopping: Callable[[], bool]) -> None:
        with closing(self._consumer) as consumer:
            consumer.subscribe([self._topic], on_assign=self._take_up, on_revoke=self._let_go, on_lost=self._forget)
            self._health.started, is_busy = True, False
            while not is_stopping():
                self._rounds += 1
                self._look_out()
                self._read(0 if is_busy else 0.1)
                ready = [each for each in self._partitions.values() if each.position >= each.end]
                for partition in ready:
                    partition.ledger.prune(time.time())
                self._commit()
                self._measure()
                is_busy = self._send_one(ready)

    def _take_up(self, consumer: Consumer, assigned: list[TopicPartition]) -> None:
        while len(self._partitions) < len(assigned):
            try:
                commits = consumer.committed(assigned, _ANSWER_SECONDS)
                self._partitions = {each.partition: self._resume(each) for each in commits}
            except KafkaException as error:
                self._complain(f"Cannot look up what has been delivered: {error.args[0].str()}")
                time.sleep(1)
        consumer.assign([TopicPartition(self._topic, each.partition, OFFSET_BEGINNING) for each in assigned])
        self._is_member, self._look_at = True, 0
        _log.info("Delivering from %d partitions of %s", len(assigned), self._topic)

    def _resume(self, commit: TopicPartition) -> _Partition:
        if commit.error:
            raise KafkaException(commit.error)
        first, end = self._consumer.get_watermark_offsets(commit, _ANSWER_SECONDS)
        settled, mark = commit.offset, commit.metadata or ""
        tried = int(mark) if mark.isdecimal() else settled
        if settled < 0:
            settled = tried = 0
        elif tried > end:  # The topic was restored or cut short, so the offsets are those of other events.
            settled, tried = 0, end
        elif settled < first:
            _log.error("Kafka deleted %d events of partition %d undelivered", first - settled, commit.partition)
            self._count("lost", first - settled)
        ledger = Ledger(self._prefix, self._stale_seconds, self._count, settled, tried)
        return _Partition(ledger, settled, tried, end, first)

    def _let_go(self, *_: object) -> None:
        self._commit()
        self._forget()

    def _forget(self, *_: object) -> None:
        self._partitions, self._is_member = {}, False

    def _look_out(self) -> None:
        """While Kafka is out of sight, events may be waiting there since it was last seen."""
        if time.monotonic() < self._look_at:
            return
        try:
            self._health.topic_faults = [fault for fault in self._lookout.faults() if self._topic in fault]
            self._health.broker_answers = True
        except NoBroker as error:
            self._health.broker_answers = False
            self._complain(f"No broker answers: {error}")
        if self._is_member and self._health.broker_answers and not self._health.topic_faults:
            self._unseen_since = time.time() + 2 * _LOOK_SECONDS
        self._look_at = time.monotonic() + _LOOK_SECONDS

    def _read(self, seconds: float) -> None:
        for message in self._consumer.consume(5000, seconds):
            partition, offset = self._partitions.get(message.partition() or 0), message.offset() or 0
            if (error := message.error()) and error.code() != KafkaError._PARTITION_EOF:
                if error.fatal() or error.code() in _DENIALS:
                    raise PoslError(f"cannot read {self._topic} in the group {self._group}: {error.str()}")
                self._complain(f"Cannot read {self._topic}: {error.str()}")
            elif partition and error:
                partition.position = partition.end = offset
            elif partition:
                partition.position = offset + 1
                self._enter(partition, message, offset)
        for number, partition in self._partitions.items():
            _, end = self._consumer.get_watermark_offsets(TopicPartition(self._topic, number), cached=True)
            partition.end = max(partition.end, end)

    def _enter(self, partition: _Partition, message: Message, offset: int) -> None:
        try:
            event = _decoder.decode(message.value() or b"")
        except (msgspec.DecodeError, UnicodeDecodeError):
            if offset >= partition.tried:
                _log.error("The record at offset %d of partition %s is no warning", offset, message.partition())
                self._count("lost")
            return
        event.time = event.time.replace(tzinfo=event.time.tzinfo or UTC)
        now = time.time()
        partition.ledger.add(event, offset, min(message.timestamp()[1] / 1000, now), now)

    def _commit(self) -> None:
        progress = {number: partition.progress() for number, partition in self._partitions.items()}
        news = [
            TopicPartition(self._topic, number, settled, str(tried))
            for number, (settled, tried) in progress.items()
            if (settled, tried) != (self._partitions[number].settled, self._partitions[number].tried)
        ]
        if not news or not self._health.broker_answers:
            return
        with suppress(KafkaException):  # The next round tries again, and meanwhile the new events are seen to wait.
            for each in self._consumer.commit(offsets=news, asynchronous=False):
                if not each.error and (partition := self._partitions.get(each.partition)):
                    partition.settled, partition.tried = progress[each.partition]

    def _measure(self) -> None:
        times = [entry.published_at for each in self._partitions.values() for entry in each.ledger.waiting()]
        self._oldest = min(times, default=math.inf)
        metrics.UNDELIVERED.labels(self._name).set(len(times))

    def _send_one(self, ready: list[_Partition]) -> bool:
        """Returns whether there was any to send."""
        if (now := time.time()) < self._backoff.until:
            return False
        due = [(each.ledger, entry) for each in ready for entry in each.ledger.due(now) if entry.offset < each.tried]
        if due:
            # What has been refused goes last, so that a receiver that refuses slowly does not delay the rest.
            self._send(*min(due, key=lambda pair: (pair[1].refused_for(now) > 0, pair[1].backoff.until)))
        return bool(due)

    def _send(self, ledger: Ledger, entry: Entry) -> None:
        try:
            self._receiver(entry.notice)
        except Undelivered as failure:
            ledger.note_failure(entry, failure, time.time())
            if isinstance(failure, Refused):
                self._complain(f"The receiver refuses an event: {failure}", f" (id {entry.notice.id})")
            else:
                self._complain(f"The receiver fails: {failure}")
                self._backoff.extend(time.time(), failure.retry_seconds)
        else:
            ledger.note_delivery(entry)
            self._backoff = Backoff()

    def _complain(self, complaint: str, detail: str = "") -> None:
        if time.monotonic() > self._logged_at.get(complaint, -math.inf) + _QUIET_SECONDS:
            self._logged_at[complaint] = time.monotonic()
            _log.warning("%s%s", complaint, detail)

    def _count(self, outcome: metrics.Delivery, number: int = 1) -> None:
        metrics.DELIVERIES.labels(self._name, outcome).inc(number)
