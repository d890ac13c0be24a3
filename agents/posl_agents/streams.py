"""The two ends of the pipeline: observations in, forecasts out."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from operator import attrgetter

import msgspec
from confluent_kafka import OFFSET_BEGINNING, OFFSET_END, Message, TopicPartition

from posl_agents.clients import Clients, is_end
from posl_agents.outbox import Outbox, Outgoing
from posl_agents.topics import Topics
from posl_schemas.errors import PoslError
from posl_schemas.records import Forecast, Observation

_PATIENCE_SECONDS = 30
_CHECK_EVERY = 10_000

_decoder = msgspec.json.Decoder(Forecast)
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


def read_forecasts(
    clients: Clients, topics: Topics, from_start: bool, until_idle: float | None = None
) -> Iterator[list[Forecast]]:
    """Forecasts as they come, repeats included, in lots. A lot is empty when there has been none for a moment."""
    topic = topics.forecasts
    behind = set(range(topic.partitions))
    patience = math.inf if until_idle is None else until_idle
    with closing(clients.reader(topics.group("consume"))) as reader:
        start = OFFSET_BEGINNING if from_start else OFFSET_END
        reader.assign([TopicPartition(topic.name, number, start) for number in behind])
        heard_at = time.monotonic()
        while (silence := time.monotonic() - heard_at) < patience or behind:
            if silence > patience + _PATIENCE_SECONDS:
                raise PoslError(f"Kafka stopped answering before the end of {topic.name}")
            forecasts = []
            for message in reader.consume(2000, timeout=0.1):
                if is_end(message):
                    behind.discard(message.partition() or 0)
                else:
                    behind.add(message.partition() or 0)
                    forecasts.append(_decode(message))
            yield forecasts
            if forecasts:
                heard_at = time.monotonic()


def _decode(message: Message) -> Forecast:
    try:
        return _decoder.decode(message.value() or b"")
    except msgspec.DecodeError as error:
        where = f"offset {message.offset()} of partition {message.partition()} of {message.topic()}"
        raise PoslError(f"the record at {where} is no forecast: {error}") from None
