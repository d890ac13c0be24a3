"""Pooled models on their compacted topic: the parts under `ID/0`, `ID/1`..., then a pointer under `ID`."""

import logging
import math
import time
from contextlib import closing
from typing import Annotated, Literal

import msgspec
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

from posl_agents import metrics
from posl_agents.clients import Clients, is_end
from posl_agents.outbox import Outbox, Outgoing
from posl_agents.topics import Topics
from posl_models.pooled import PooledModel
from posl_schemas.errors import PoslError
from posl_schemas.settings import Settings

PART_BYTES = 500_000
MODELS_KEPT = 10

_log = logging.getLogger(__name__)


class _Pointer(msgspec.Struct):
    version: Literal[1]
    parts: Annotated[int, msgspec.Meta(ge=1, le=10_000)]
    published_at: float


def publish_model(clients: Clients, topics: Topics, model: PooledModel) -> None:
    """Publish `model`, and delete all but the newest few. Blocks."""
    outbox = Outbox(clients.producer())

    def send(key: bytes, value: bytes | None) -> None:
        outbox.send(Outgoing(topics.models.name, key, value, partition=0))

    name, encoded = model.id.encode(), model.encode()
    starts = range(0, len(encoded), PART_BYTES)
    for number, start in enumerate(starts):
        send(b"%b/%d" % (name, number), encoded[start : start + PART_BYTES])
    outbox.cut().check()
    send(name, msgspec.json.encode(_Pointer(1, len(starts), time.time())))
    outbox.cut().check()

    records: dict[bytes, bytes] = {}
    with closing(_open_reader(clients, topics)) as reader:
        _read_to_end(reader, records)
    newest_first = list(dict.fromkeys(map(_model_of, reversed(records))))
    for key in reversed(records):  # A pointer goes before its parts do.
        if _model_of(key) in newest_first[MODELS_KEPT:]:
            send(key, None)
    outbox.cut().check()


class CurrentModel:
    """The pooled model in use: the one given, made at the Unix time `made_at`, until `follow` finds a newer one."""

    def __init__(self, settings: Settings, model: PooledModel | None = None, made_at: float = -math.inf) -> None:
        self.model = model
        self._settings = settings
        self._made_at = self._not_before = min(made_at, time.time())
        self._records: dict[bytes, bytes] = {}

    def age(self) -> float:
        return math.nan if self.model is None else time.time() - self._made_at

    def follow(self, clients: Clients, topics: Topics) -> None:
        """Read the topic to its end. Blocks."""
        self._reader = _open_reader(clients, topics)
        _read_to_end(self._reader, self._records)
        self._take_newest()

    def refresh(self, timeout: float) -> None:
        """After `follow`, wait up to `timeout` seconds for a record. Blocks."""
        message = self._reader.poll(timeout)
        if message is not None and not is_end(message):
            _apply(message.key(), message.value(), self._records)
            self._take_newest()

    def close(self) -> None:
        self._reader.close()

    def _take_newest(self) -> None:
        names = [key for key in self._records if key == _model_of(key)]
        for name in reversed(names):
            try:
                self._take(name)
                break
            except (PoslError, msgspec.DecodeError) as error:
                metrics.MODELS_REFUSED.inc()
                _log.warning("The published model %r is not used: %s", name.decode(errors="replace"), error)
        self._records = {key: value for key, value in self._records.items() if _model_of(key) not in names}

    def _take(self, name: bytes) -> None:
        pointer = msgspec.json.decode(self._records[name], type=_Pointer)
        if pointer.published_at < self._not_before:
            return
        try:
            encoded = b"".join(self._records[b"%b/%d" % (name, number)] for number in range(pointer.parts))
        except KeyError:
            raise PoslError("a part of it is missing") from None
        model = PooledModel.decode(encoded)
        model.check(self._settings)
        self.model, self._made_at = model, pointer.published_at
        _log.info("The pooled model %s is in use", model.id)


def _model_of(key: bytes) -> bytes:
    return key.partition(b"/")[0]


def _open_reader(clients: Clients, topics: Topics) -> Consumer:
    reader = clients.reader(topics.group("models"))
    reader.assign([TopicPartition(topics.models.name, 0, OFFSET_BEGINNING)])
    return reader


def _read_to_end(reader: Consumer, records: dict[bytes, bytes]) -> None:
    while True:
        if (message := reader.poll(1)) is not None:
            if is_end(message):
                return
            _apply(message.key(), message.value(), records)


def _apply(key: bytes | None, value: bytes | None, records: dict[bytes, bytes]) -> None:
    """Keep `records` as compaction would leave the topic, in the same order."""
    records.pop(key or b"", None)
    if key and value is not None:
        records[key] = value
