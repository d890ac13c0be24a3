"""The two ends of the pipeline: observations in, forecasts out."""

import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, suppress
from operator import attrgetter

import msgspec
from confluent_kafka import OFFSET_BEGINNING, OFFSET_END, Consumer, KafkaException, Message, TopicPartition

from posl_agents.kafka.access import failure
from posl_agents.kafka.clients import Clients, is_end
from posl_agents.kafka.outbox import Outbox, Outgoing
from posl_agents.kafka.topics import NoBroker, Topic, Topics, partition_of
from posl_schemas.errors import PoslError
from posl_schemas.records import Forecast, Observation
from posl_schemas.wording import in_plain_words

_PATIENCE_SECONDS = 30
_ANSWER_SECONDS = 10
_CHECK_EVERY = 10_000
_RECOUNT_SECONDS = 3

_decoder = msgspec.json.Decoder(Forecast)
_log = logging.getLogger(__name__)
_subject = attrgetter("subject_id")


def send_observations(
    clients: Clients,
    topics: Topics,
    observations: Iterable[Observation],
    key_of: Callable[[Observation], str] = _subject,
) -> int:
    """Returns their number, once the broker has them all."""
    outbox = Outbox(clients.producer(_PATIENCE_SECONDS))
    count, checked_at = 0, time.monotonic()
    try:
        for count, observation in enumerate(observations, 1):
            key = key_of(observation).encode()
            outbox.send(Outgoing(topics.observations.name, key, msgspec.json.encode(observation)))
            if count % _CHECK_EVERY == 0 or time.monotonic() > checked_at + 1:
                outbox.cut().check()
                checked_at = time.monotonic()
    finally:
        outbox.cut().check()
    return count


def paced(observations: Iterable[Observation], speed: float) -> Iterator[Observation]:
    """At `speed` times the pace of their own times."""
    first, started = None, 0.0
    for observation in observations:
        if first is None:
            first, started = observation.time, time.monotonic()
        due = started + (observation.time - first).total_seconds() / speed
        while (wait := due - time.monotonic()) > 0:
            time.sleep(min(wait, 60))
        yield observation


def read_forecasts(
    clients: Clients, topics: Topics, since: float | None, until_idle: float | None = None, subject: str | None = None
) -> Iterator[list[Forecast]]:
    """Forecasts published since a Unix time, or from now on, in lots and with their repeats.

    A lot is empty when there has been none for a moment.
    """
    topic, key = topics.forecasts, None if subject is None else subject.encode(errors="replace")
    behind = set(range(topic.partitions)) if key is None else {partition_of(key, topic.partitions)}
    patience = math.inf if until_idle is None else until_idle
    with closing(clients.reader(topics.group("consume"))) as reader:
        starts = offsets_at(reader, topic.name, behind, math.inf if since is None else since)
        reader.assign([TopicPartition(topic.name, *start) for start in starts.items()])
        heard_at = answered_at = counted_at = time.monotonic()
        count = topic.partitions
        while time.monotonic() - heard_at < patience or behind:
            if time.monotonic() - answered_at > patience + _PATIENCE_SECONDS:
                raise PoslError(f"Kafka stopped answering before the end of {topic.name}")
            if time.monotonic() > counted_at + _RECOUNT_SECONDS:
                count, counted_at = _take_added(reader, topic.name, count), time.monotonic()
            forecasts = []
            for message in reader.consume(2000, timeout=0.1):
                answered_at = time.monotonic()
                if is_end(message):
                    behind.discard(message.partition() or 0)
                elif key is None or message.key() == key:
                    behind.add(message.partition() or 0)
                    if forecast := decode_forecast(message):
                        forecasts.append(forecast)
            yield forecasts
            if forecasts:
                heard_at = time.monotonic()


def published_forecasts(clients: Clients, topics: Topics, since: float) -> Iterator[tuple[Forecast, float]]:
    """From a Unix time until now, with their repeats, and each with the time at which Kafka got it."""
    topic, group = topics.forecasts, topics.group("consume")
    with closing(clients.reader(group)) as reader:
        starts = offsets_at(reader, topic.name, range(topic.partitions), since)
    for message in read_to_the_ends(clients, group, topic, starts):
        if forecast := decode_forecast(message):
            yield forecast, message.timestamp()[1] / 1000


def read_to_the_ends(clients: Clients, group: str, topic: Topic, starts: Mapping[int, int]) -> Iterator[Message]:
    """Up to where the partitions end now. A negative start, as of a group that has no offset, is the beginning."""
    with closing(clients.reader(group)) as reader:
        ends, heard_at = offsets_at(reader, topic.name, starts, math.inf), time.monotonic()
        reader.assign([TopicPartition(topic.name, n, OFFSET_BEGINNING if at < 0 else at) for n, at in starts.items()])
        while ends:
            if time.monotonic() > heard_at + _PATIENCE_SECONDS:
                raise NoBroker(f"Kafka stopped answering before the end of {topic.name}")
            for message in reader.consume(2000, timeout=0.05):
                number = message.partition() or 0
                if is_end(message) or (message.offset() or 0) >= ends.get(number, 0):
                    ends.pop(number, None)
                else:
                    yield message
                    heard_at = time.monotonic()


def read_subject(clients: Clients, group: str, topic: Topic, subject: str, since: float) -> Iterator[bytes]:
    """The values that the topic has for a subject, from a Unix time up to its present end."""
    key = subject.encode(errors="replace")
    with closing(clients.reader(group)) as reader:
        starts = offsets_at(reader, topic.name, [partition_of(key, topic.partitions)], since)
    try:
        for message in read_to_the_ends(clients, group, topic, starts):
            if message.key() == key:
                yield message.value() or b""
    except KafkaException as error:
        raise PoslError(f"cannot read {topic.name}: {error.args[0].str()}") from None


def _take_added(reader: Consumer, topic: str, count: int) -> int:
    """Read also the partitions that the topic has gained since it had `count`. Returns how many it has."""
    with suppress(KafkaException):
        if added := range(count, len(reader.list_topics(topic, 1).topics[topic].partitions)):
            reader.incremental_assign([TopicPartition(topic, number, OFFSET_BEGINNING) for number in added])
            return added.stop
    return count


def offsets_at(reader: Consumer, topic: str, partitions: Iterable[int], moment: float) -> dict[int, int]:
    """By partition, the first offset from a Unix time on, or else the end."""

    def ask(numbers: Iterable[int], when: int) -> dict[int, int]:
        asked = [TopicPartition(topic, number, when) for number in numbers]
        try:
            answers = reader.offsets_for_times(asked, _ANSWER_SECONDS) if asked else []
        except KafkaException as error:
            raise failure(f"Kafka does not give the offsets of {topic}", error.args[0]) from None
        if failed := next((answer for answer in answers if answer.error), None):
            raise PoslError(f"Kafka does not give the offsets of partition {failed.partition} of {topic}")
        return {answer.partition: answer.offset for answer in answers}

    if moment <= 0:
        return ask(partitions, OFFSET_BEGINNING)
    ends = ask(partitions, OFFSET_END)  # First, so that a record that comes in between is not passed over.
    if moment == math.inf:
        return ends
    found = ask(ends, max(0, int(1000 * moment)))  # Long steps look back to before 1970.
    return ends | {number: offset for number, offset in found.items() if offset >= 0}


def committed_offsets(
    clients: Clients, group: str, topic: str, partitions: Iterable[int], seconds: float = _ANSWER_SECONDS
) -> dict[int, int]:
    """By partition, the group's offset, which is negative if it has none."""
    with closing(clients.reader(group)) as reader:
        asked = [TopicPartition(topic, number) for number in partitions]
        return {each.partition: each.offset for each in reader.committed(asked, seconds)}


def decode_forecast(message: Message) -> Forecast | None:
    """Somebody else's record must not keep the forecasts around it from being read."""
    try:
        return _decoder.decode(message.value() or b"")
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        where = f"offset {message.offset()} of partition {message.partition()} of {message.topic()}"
        _log.warning("The record at %s is no forecast, and is passed over: %s", where, in_plain_words(error))
        return None
