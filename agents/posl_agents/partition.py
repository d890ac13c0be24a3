"""All that a role knows about one of its partitions, and the contract between a role and the agent that runs it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import msgspec
from aiokafka import ConsumerRecord

from posl_agents.changelog import Changelog, Changes
from posl_agents.clients import Clients
from posl_agents.outbox import Outgoing
from posl_agents.states import Codec, States
from posl_agents.store import CHECKPOINT_KEY, Store
from posl_agents.topics import Topic
from posl_schemas.errors import PoslError

CHECKPOINT_VERSION = 1


class Checkpoint(msgspec.Struct):
    """How far the states have come. It is written in the same transaction as they are.

    `watermarks` holds, for each partition upstream, the last thing taken from it: an offset for records that a
    learner passed on, a position for candidates. `clock` is in the broker's seconds.
    """

    source_id: str
    next_offset: int = 0
    clock: int = 0
    watermarks: dict[int, int] = {}
    version: int = CHECKPOINT_VERSION


class _Versioned(msgspec.Struct):
    version: int


class Role(Protocol):
    name: str
    source: Topic
    changelog: Topic
    idle_seconds: int

    @property
    def stage(self) -> Codec: ...

    def process(self, partition: "Partition", records: Sequence[ConsumerRecord]) -> list[Outgoing]:
        """Update the partition's states and watermarks, and return the records to send. No I/O."""


@dataclass
class Partition:
    number: int
    changelog: Changelog
    store: Store
    states: States
    checkpoint: Checkpoint
    committed_offset: int

    @classmethod
    def restore(cls, role: Role, number: int, clients: Clients, folder: Path) -> "Partition":
        """Fence the former owner, then catch up with all that it committed. Blocks."""
        changelog = Changelog(clients, role.changelog, number)
        store = Store(folder / str(number), role.changelog.id)
        for changes, offset in changelog.read(store.offset):
            store.write(changes, offset)
        checkpoint = read_checkpoint(store.get(CHECKPOINT_KEY), role.source)
        states = States(store, role.stage, role.idle_seconds, checkpoint.clock)
        return cls(number, changelog, store, states, checkpoint, checkpoint.next_offset)

    @property
    def has_news(self) -> bool:
        return self.checkpoint.next_offset > self.committed_offset

    def snapshot(self) -> Changes:
        self.checkpoint.clock = self.states.clock
        self.committed_offset = self.checkpoint.next_offset
        return {**self.states.take_changes(), CHECKPOINT_KEY: msgspec.json.encode(self.checkpoint)}


def read_checkpoint(stored: bytes | None, source: Topic) -> Checkpoint:
    if stored is None:
        return Checkpoint(source.id)
    version = msgspec.json.decode(stored, type=_Versioned).version
    if version > CHECKPOINT_VERSION:
        raise PoslError(f"the state has format {version}, and this posl reads up to {CHECKPOINT_VERSION}: upgrade it")
    checkpoint = msgspec.json.decode(stored, type=Checkpoint)
    if checkpoint.source_id != source.id:
        raise PoslError(
            f"{source.name} was deleted and made anew, so the offsets in the state mean nothing: "
            "delete the pipeline's other topics too, or use another `kafka.topic_prefix`"
        )
    return checkpoint
