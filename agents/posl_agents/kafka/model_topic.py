"""Pooled models on their compacted topic: the parts under `ID/0`, `ID/1`..., then a pointer under `ID`; and the pin.

All here blocks.
"""

import re
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from functools import cached_property
from typing import Annotated, Literal

import msgspec
from confluent_kafka import Consumer, Message, Producer, TopicPartition

from posl_agents.kafka.clients import Clients, is_end
from posl_agents.kafka.outbox import Outbox, Outgoing
from posl_agents.kafka.topics import Topics
from posl_models.pooled.model import PooledModel
from posl_models.training.scores import Scores
from posl_schemas.errors import PoslError
from posl_schemas.settings import Settings

PART_BYTES = 500_000
MODELS_KEPT = 10
ORPHAN_SECONDS = 600  # Younger parts with no pointer may belong to a publication that is under way.
_SILENCE_SECONDS = 60
_PIN = "pin"
_ID = "[0-9a-f]{16}"


class Pointer(msgspec.Struct, frozen=True):
    """`sequence` orders the models, so that no machine's clock does."""

    version: Literal[1]
    parts: Annotated[int, msgspec.Meta(ge=1, le=10_000)]
    published_at: Annotated[float, msgspec.Meta(ge=0, le=1e11)]
    sequence: int = 0
    scores: Scores | None = None


class _Pin(msgspec.Struct):
    """It repeats the pointer, which a publisher that has not seen the pin yet may be about to delete."""

    id: Annotated[str, msgspec.Meta(pattern=f"^{_ID}$")]
    pointer: Pointer


class Catalogue:
    """What the topic holds, as compaction would leave it. Of the parts, only the offsets and times are kept."""

    def __init__(self) -> None:
        self.parts: dict[str, tuple[int, float]] = {}
        self._pointers: dict[str, Pointer] = {}
        self._pin: _Pin | None = None

    @property
    def pinned(self) -> str | None:
        return self._pin.id if self._pin else None

    @property
    def models(self) -> dict[str, Pointer]:
        """By id, the newest first."""
        pointers = ({self._pin.id: self._pin.pointer} if self._pin else {}) | self._pointers
        latest_written_first = reversed(pointers.items())  # That settles a tie.
        return dict(sorted(latest_written_first, key=lambda item: -item[1].sequence))

    @property
    def preferred(self) -> list[str]:
        """The ids, in the order in which a learner tries them."""
        return sorted(self.models, key=lambda name: name != self.pinned)

    def find(self, prefix: str) -> str:
        matches = [name for name in self.models if prefix and name.startswith(prefix.lower())]
        if not matches:
            raise PoslError(f"no published model has an id that starts with {prefix!r}: `posl models` lists them")
        if len(matches) > 1:
            raise PoslError(f"{prefix!r} could be {' or '.join(matches)}: give more of the id")
        return matches[0]

    def apply(self, message: Message) -> None:
        """A record that is none of ours is passed over."""
        key, value = (message.key() or b"").decode(errors="replace"), message.value()
        with suppress(msgspec.DecodeError, UnicodeDecodeError):
            if key == _PIN:
                self._pin = None
                self._pin = None if value is None else msgspec.json.decode(value, type=_Pin)
            elif re.fullmatch(_ID, key):
                self._pointers.pop(key, None)
                if value is not None:
                    self._pointers[key] = msgspec.json.decode(value, type=Pointer)
            elif re.fullmatch(f"{_ID}/[0-9]+", key):
                self.parts.pop(key, None)
                if value is not None:
                    self.parts[key] = message.offset() or 0, message.timestamp()[1] / 1000


class ModelTopic:
    def __init__(self, clients: Clients, topics: Topics) -> None:
        self._clients, self._topics = clients, topics

    def reader(self, offset: int = 0) -> Consumer:
        reader = self._clients.reader(self._topics.group("models"))
        reader.assign([TopicPartition(self._topics.models.name, 0, offset)])
        return reader

    def catalogue(self) -> Catalogue:
        catalogue = Catalogue()
        with closing(self.reader()) as reader:
            for message in to_the_end(reader):
                catalogue.apply(message)
        return catalogue

    def load(self, catalogue: Catalogue, name: str, settings: Settings) -> PooledModel:
        """Raises unless the model is whole and can serve these settings."""
        keys = [f"{name}/{number}" for number in range(catalogue.models[name].parts)]
        parts: dict[bytes | None, bytes] = {}
        if all(key in catalogue.parts for key in keys):
            wanted = {key.encode() for key in keys}
            with closing(self.reader(min(catalogue.parts[key][0] for key in keys))) as reader:
                for message in to_the_end(reader):
                    if message.key() in wanted and (value := message.value()) is not None:
                        parts[message.key()] = value
                    if len(parts) == len(keys):
                        break
        if len(parts) < len(keys):
            raise PoslError("a part of the model is missing")
        model = PooledModel.decode(b"".join(parts[key.encode()] for key in keys))
        model.check(settings)
        return model

    def publish(self, model: PooledModel, scores: Scores | None = None) -> None:
        """Make `model` the newest. Until the pointer is written, which is last, nobody sees it."""
        parts = self._write_parts(model)
        sequence = 1 + max((pointer.sequence for pointer in self.catalogue().models.values()), default=0)
        self._write([(model.id, msgspec.json.encode(Pointer(1, parts, time.time(), sequence, scores)))])

    def pin(self, catalogue: Catalogue, name: str) -> None:
        self._write([(_PIN, msgspec.json.encode(_Pin(name, catalogue.models[name])))])

    def pin_unpublished(self, model: PooledModel) -> None:
        """It counts as the oldest, and goes with the pin."""
        self._write([(_PIN, msgspec.json.encode(_Pin(model.id, Pointer(1, self._write_parts(model), time.time()))))])

    def unpin(self) -> None:
        self._write([(_PIN, None)])

    def tidy(self, in_use: str | None = None) -> None:
        """Delete the old models' pointers, and parts that have none.

        So a model's parts outlast its pointer by one call, and a pin that crosses this one still finds them.
        """
        catalogue = self.catalogue()
        models = catalogue.models
        old = [name for name in list(models)[MODELS_KEPT:] if name not in (catalogue.pinned, in_use)]
        orphans = [
            key
            for key, (_, written_at) in catalogue.parts.items()
            if key.partition("/")[0] not in models and time.time() - written_at >= ORPHAN_SECONDS
        ]
        if old or orphans:
            self._write((key, None) for key in old + orphans)

    def _write_parts(self, model: PooledModel) -> int:
        encoded = model.encode()
        starts = range(0, len(encoded), PART_BYTES)
        self._write((f"{model.id}/{n}", encoded[start : start + PART_BYTES]) for n, start in enumerate(starts))
        return len(starts)

    @cached_property
    def _producer(self) -> Producer:
        return self._clients.producer(patience_seconds=_SILENCE_SECONDS)

    def _write(self, records: Iterable[tuple[str, bytes | None]]) -> None:
        outbox = Outbox(self._producer)
        for key, value in records:
            outbox.send(Outgoing(self._topics.models.name, key.encode(), value, partition=0))
        outbox.cut().check()


class Unanswered(ConnectionError):
    """No PoslError, which here means a fault of the model."""


def to_the_end(reader: Consumer) -> Iterator[Message]:
    heard = time.monotonic()
    while time.monotonic() - heard < _SILENCE_SECONDS:
        if (message := reader.poll(1)) is not None:
            if is_end(message):
                return
            yield message
            heard = time.monotonic()
    raise Unanswered(f"Kafka has sent nothing of the models topic for {_SILENCE_SECONDS} s")
