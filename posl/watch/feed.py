"""Fills a ward from Kafka, and knows whether it is up to date. It commits nothing and writes nothing."""

import logging
import math
import threading
import time
import zlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from typing import NamedTuple, Self

from confluent_kafka import OFFSET_END, Consumer, KafkaError, KafkaException, Message, TopicPartition

from posl.watch.ward import Link, Ward
from posl_agents.kafka.clients import Clients, is_end
from posl_agents.kafka.erasures import erased_by
from posl_agents.kafka.streams import decode_forecast, offsets_at
from posl_agents.kafka.topics import Topics
from posl_schemas.decoding import BadRecord, decode_observations
from posl_schemas.errors import PoslError

Place = tuple[str, int]
Offsets = dict[Place, int]

_PROBE_EVERY_SECONDS = 0.5
_CHECK_EVERY_SECONDS = 2
_LOST_SECONDS = 3
_BEHIND_SECONDS = 5
_STUCK_SECONDS = 10
_FORGET_EVERY_SECONDS = 10
_WORST_FIRST = ("lost", "waiting", "loading", "behind", "live")

_log = logging.getLogger(__name__)


class _Mark(NamedTuple):
    """A record that was read. Neither a topic's id nor its offsets need show that it was restored or made anew."""

    offset: int
    timestamp: int
    checksum: int

    @classmethod
    def of(cls, message: Message) -> Self:
        return cls(message.offset() or 0, message.timestamp()[1], zlib.crc32(message.value() or b""))


class Feed:
    """One thread reads. Another keeps asking where the partitions end, as a quiet topic looks just like a lost one.

    After any trouble both get new clients, since the old ones may not believe a broker that has gone back in time.
    """

    def __init__(self, clients: Clients, topics: Topics, ward: Ward) -> None:
        self._clients, self._topics, self._ward = clients, topics, ward
        self._categories = ward.rules.settings.categories
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._positions: Offsets = {}
        self._marks: dict[Place, _Mark] = {}  # The last records read.
        self._older_marks: dict[Place, _Mark] = {}  # From before the last check: later ones may be of a new log.
        self._lacks_topics, self._trouble = False, ""
        self._answered_at = time.monotonic()
        self._complete_at = -math.inf  # All that Kafka had at this moment has been read.

    def __enter__(self) -> Self:
        self._answered_at = time.monotonic()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()

    def link(self) -> Link:
        now = time.monotonic()
        if self._lacks_topics:
            return "waiting"
        if now - self._answered_at > _LOST_SECONDS or self._stop.is_set():
            return "lost"
        if self._complete_at == -math.inf:
            return "loading"
        return "behind" if now - self._complete_at > _BEHIND_SECONDS else "live"

    @property
    def has_failed(self) -> bool:
        return self._stop.is_set()

    def _reader(self) -> Consumer:
        return self._clients.reader(self._topics.group("watch"))

    def _run(self) -> None:
        try:
            while not self._stop.is_set():
                try:
                    self._follow()
                except (KafkaException, PoslError) as error:
                    if str(error) != self._trouble and not self._stop.is_set():
                        _log.warning("Connecting to Kafka anew, because of this: %s", error)
                    self._trouble = str(error)
                    self._complete_at = min(self._complete_at, time.monotonic() - _BEHIND_SECONDS)
                    self._stop.wait(_PROBE_EVERY_SECONDS)
        finally:
            self._stop.set()

    def _follow(self) -> None:
        with closing(self._reader()) as prober, closing(self._reader()) as reader, ThreadPoolExecutor(1) as pool:
            self._find_positions(prober)
            is_over = threading.Event()
            reading = pool.submit(self._read, reader, is_over)
            reading.add_done_callback(lambda _: is_over.set())
            try:
                self._probe(prober, is_over)
            finally:
                is_over.set()
                reading.result()

    def _find_positions(self, prober: Consumer) -> None:
        places, settings, now = self._places(prober), self._ward.rules.settings, time.time()
        if not all(
            each.keys() <= places and self._still_has(prober, each) for each in (self._older_marks, self._marks)
        ):
            _log.warning("Kafka no longer has what was read: it was restored, or its topics made anew. Reading again")
            self._ward.start_over()
            self._marks, self._older_marks = {}, {}
        # Observations are read further back, for the beds that have long been dark and the treatments that still stand.
        history_seconds = min(settings.seconds_in(self._ward.rules.history_steps), settings.idle_seconds)
        spans = {self._topics.observations.name: settings.idle_seconds, self._topics.forecasts.name: history_seconds}
        self._positions = {place: mark.offset + 1 for place, mark in self._marks.items()}
        for topic, span in spans.items():
            unread = [number for name, number in places - self._marks.keys() if name == topic]
            starts = offsets_at(prober, topic, unread, now - span)
            self._positions |= {(topic, number): offset for number, offset in starts.items()}

    def _places(self, prober: Consumer) -> set[Place]:
        places: set[Place] = set()
        for name in self._topics.observations.name, self._topics.forecasts.name:
            found = prober.list_topics(name, _LOST_SECONDS).topics[name]
            if found.error:
                self._lacks_topics = found.error.code() == KafkaError.UNKNOWN_TOPIC_OR_PART
                raise PoslError(f"{name}: {found.error.str()}")
            places |= {(name, number) for number in found.partitions}
        self._lacks_topics = False
        return places

    def _still_has(self, prober: Consumer, marks: dict[Place, _Mark]) -> bool:
        """A record that has merely expired leaves a later one, or a later end, in its stead."""
        unseen, deadline = dict(marks), time.monotonic() + _STUCK_SECONDS
        prober.assign([TopicPartition(*place, mark.offset) for place, mark in marks.items()])
        try:
            while unseen:
                if time.monotonic() > deadline or self._stop.is_set():
                    raise PoslError("Kafka does not give its records")
                if (message := prober.poll(0.1)) is None:
                    continue
                has_ended, mark = is_end(message), unseen.pop(_place(message), None)
                self._answered_at = time.monotonic()
                if mark is None:
                    continue
                if (message.offset() or 0) <= mark.offset and (has_ended or _Mark.of(message) != mark):
                    return False
                prober.incremental_unassign([TopicPartition(*_place(message))])
            return True
        finally:
            prober.unassign()

    def _read(self, reader: Consumer, is_over: threading.Event) -> None:
        reader.assign([TopicPartition(*place, offset) for place, offset in self._positions.items()])
        forgot_at = time.monotonic()
        while not is_over.is_set():
            for message in reader.consume(500, timeout=0.1):
                self._take(message)
            if time.monotonic() > forgot_at + _FORGET_EVERY_SECONDS:
                self._ward.forget_idle(time.time())
                forgot_at = time.monotonic()

    def _take(self, message: Message) -> None:
        place, offset = _place(message), message.offset() or 0
        try:
            if is_end(message):
                self._positions[place] = offset
                return
        except KafkaException as error:
            if error.args[0].fatal():
                raise
            _log.warning("Kafka reports: %s", error.args[0].str())
            return
        at = min(message.timestamp()[1] / 1000, time.time())
        if subject := erased_by(message.headers()):
            self._ward.erase(subject, at)
        elif message.topic() == self._topics.observations.name:
            with suppress(BadRecord):  # The rejects tell of those.
                self._ward.note_observations(decode_observations(message.value(), self._categories), at)
        elif forecast := decode_forecast(message):
            self._ward.note_forecast(forecast, at)
        self._positions[place] = offset + 1
        self._marks[place] = mark = _Mark.of(message)
        self._older_marks.setdefault(place, mark)

    def _probe(self, prober: Consumer, is_over: threading.Event) -> None:
        goal: Offsets = {}
        goal_at, before = -math.inf, dict(self._positions)
        checked_at = moved_at = time.monotonic()
        while not is_over.is_set():
            positions, ends = dict(self._positions), self._ends(prober)
            self._answered_at = now = time.monotonic()
            if now > checked_at + _CHECK_EVERY_SECONDS or any(ends[place] < positions[place] for place in ends):
                self._check(prober)
                checked_at = time.monotonic()
            unread = [place for place, end in goal.items() if positions[place] < end]
            if not unread or any(positions[place] != before[place] for place in unread):
                moved_at, before = now, positions
            elif now > moved_at + _STUCK_SECONDS:
                raise PoslError("Kafka has records that it does not give")
            if not unread:
                self._complete_at, goal, goal_at = max(self._complete_at, goal_at), ends, now
            if self._trouble:
                _log.warning("Kafka answers again")
                self._trouble = ""
            if self._stop.wait(_PROBE_EVERY_SECONDS):
                return

    def _check(self, prober: Consumer) -> None:
        marks = dict(self._marks)
        if self._places(prober) != self._positions.keys() or not self._still_has(prober, dict(self._older_marks)):
            raise PoslError("the topics have changed")
        self._older_marks.update(marks)

    def _ends(self, prober: Consumer) -> Offsets:
        prober.poll(0)  # Its errors and log lines would pile up.
        asked = [TopicPartition(*place, OFFSET_END) for place in list(self._positions)]
        answers = prober.offsets_for_times(asked, _LOST_SECONDS)
        if failed := next((answer for answer in answers if answer.error), None):
            raise PoslError(f"Kafka does not give the end of partition {failed.partition} of {failed.topic}")
        return {(answer.topic, answer.partition): answer.offset for answer in answers}


def worst_link(feeds: Sequence[Feed]) -> Link:
    return min((feed.link() for feed in feeds), key=_WORST_FIRST.index)


def _place(message: Message) -> Place:
    return message.topic() or "", message.partition() or 0
