"""Asks the workers to erase a subject, and waits for the proof that they have."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, suppress
from datetime import UTC, datetime

import msgspec
from confluent_kafka import OFFSET_BEGINNING, KafkaError, KafkaException, Message

from posl_agents.kafka.clients import Clients
from posl_agents.kafka.erasures import MAX_ID_CHARACTERS, erased_by, erasure_of, homes_of
from posl_agents.kafka.outbox import Outgoing, Receipts
from posl_agents.kafka.streams import committed_offsets, offsets_at, read_to_the_ends
from posl_agents.kafka.topics import Topic, Topics, partition_of
from posl_agents.state.store import SUBJECT_PREFIX
from posl_models.features.time.grid import Grid, seconds
from posl_schemas.decoding import BadRecord, decode_observations
from posl_schemas.errors import PoslError
from posl_schemas.records import WarningEvent
from posl_schemas.settings import Settings

_PATIENCE_SECONDS = 30


class Eraser:
    """All here blocks."""

    def __init__(self, settings: Settings, clients: Clients, topics: Topics, subject: str) -> None:
        if not 0 < len(subject) <= MAX_ID_CHARACTERS or subject.encode(errors="replace").decode() != subject:
            raise PoslError(f"a subject's id is text of 1 to {MAX_ID_CHARACTERS} characters")
        self._settings, self._clients, self._topics, self._subject = settings, clients, topics, subject
        self._producer, self._group = clients.producer(_PATIENCE_SECONDS), topics.group("erase")
        self._homes = list(homes_of(settings, subject, topics.observations))
        self._deadline = math.inf
        self._warnings_before = (
            self._ends(topics.warnings, range(topics.warnings.partitions)) if topics.warnings else {}
        )

    def erase(self, timeout: float) -> None:
        topics, self._deadline = self._topics, time.monotonic() + timeout
        changelogs = {"learner": topics.learner_changelog, "ensembler": topics.ensembler_changelog}
        starts = {role: self._ends(topic, self._homes) for role, topic in changelogs.items()}
        if topics.feed:
            self._ask("relay", topics.feed.topic)
        # Twice, since a record from the wrong partition may be passed on to the right one behind the first.
        self._ask("learner", topics.observations)
        self._ask("learner", topics.observations)
        self._await_offsets("ensembler", topics.candidates, self._ends(topics.candidates, self._homes))
        for role, changelog in changelogs.items():
            self._await_deletion(role, changelog, starts[role])

    def was_observed(self) -> bool:
        for message in self._read(self._topics.observations, dict.fromkeys(self._homes, OFFSET_BEGINNING)):
            if not erased_by(message.headers()) and (self._settings.link_by or self._is_keyed(message, or_bare=True)):
                with suppress(BadRecord):
                    if decode_observations(message.value(), self._settings.categories)[0].subject_id == self._subject:
                        return True
        return False

    def end_forgotten_warning(self) -> str | None:
        """The ensembler cannot end the warning of a subject whose state had gone as idle. Returns what to tell."""
        if (topic := self._topics.warnings) is None:
            return None
        key, last, is_new = self._subject.encode(), None, False
        try:
            for message in self._read(topic, {partition_of(key, topic.partitions): OFFSET_BEGINNING}):
                if self._is_keyed(message):
                    with suppress(msgspec.DecodeError, UnicodeDecodeError):
                        last = msgspec.json.decode(message.value() or b"", type=WarningEvent)
                        is_new = (message.offset() or 0) >= self._warnings_before[message.partition() or 0]
            if last and last.event == "raised" and not is_new:  # Or it is that of a new stay.
                self._send([Outgoing(topic.name, key, msgspec.json.encode(self._end_of(last)))])
        except (KafkaException, PoslError) as error:
            return f"Note: if its state had already gone as idle, its last warning still stands ({error})."
        return None

    def _end_of(self, raised: WarningEvent) -> WarningEvent:
        """A step later, or it could be taken for a repeat of the event that made way for `raised`."""
        start = Grid(self._settings).after(seconds(raised.time), 1)
        later = {"step": raised.step + 1, "time": datetime.fromtimestamp(start, UTC)}
        unknown = dict.fromkeys(("p_episode", "last_value", "location", "reading"))
        return msgspec.structs.replace(raised, event="cleared", reason="ended", **later, **unknown)

    def _ask(self, role: str, topic: Topic) -> None:
        self._await_offsets(role, topic, self._send(erasure_of(self._subject, topic)))

    def _await_offsets(self, role: str, topic: Topic, ends: Mapping[int, int]) -> None:
        def is_done() -> bool:
            done = committed_offsets(self._clients, self._topics.group(role), topic.name, ends)
            return all(max(done[number], 0) >= end for number, end in ends.items())

        self._await(is_done, f"the {role} has not come to it. See `posl status`")

    def _await_deletion(self, role: str, changelog: Topic, starts: Mapping[int, int]) -> None:
        key, waiting = SUBJECT_PREFIX + self._subject.encode(), dict(starts)

        def is_done() -> bool:
            for message in self._read(changelog, dict(waiting)):
                if (number := message.partition() or 0) in waiting:
                    waiting[number] = (message.offset() or 0) + 1
                    if message.key() == key and message.value() is None:
                        del waiting[number]
            return not waiting

        self._await(is_done, f"the {role} has not deleted the state. It must have these settings and this release")

    def _await(self, is_done: Callable[[], bool], doubt: str) -> None:
        while True:
            with suppress(KafkaException):
                if is_done():
                    return
            if time.monotonic() > self._deadline:
                raise PoslError(f"the erasure is in Kafka but is not confirmed, so run this again later: {doubt}")
            time.sleep(0.2)

    def _is_keyed(self, message: Message, or_bare: bool = False) -> bool:
        return message.key() == self._subject.encode() or (or_bare and not message.key())

    def _send(self, records: Iterable[Outgoing]) -> dict[int, int]:
        """By partition, the offset that follows them. A topic's end would not do, as it may be a transaction's mark."""
        ends: dict[int, int] = {}
        receipts = Receipts(self._producer)

        def note(error: KafkaError | None, message: Message) -> None:
            ends[message.partition() or 0] = (message.offset() or 0) + 1
            receipts.note(error, message)

        for topic, key, value, partition, headers, _ in records:
            self._producer.produce(topic, value, key, partition, on_delivery=note, headers=headers)
            receipts.expected += 1
        receipts.check()
        return ends

    def _ends(self, topic: Topic, partitions: Iterable[int]) -> dict[int, int]:
        with closing(self._clients.reader(self._group)) as reader:
            return offsets_at(reader, topic.name, partitions, math.inf)

    def _read(self, topic: Topic, starts: Mapping[int, int]) -> Iterator[Message]:
        return read_to_the_ends(self._clients, self._group, topic, starts)
