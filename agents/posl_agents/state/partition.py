"""All that a role knows about one of its partitions, and the contract between a role and the agent that runs it."""

import math
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from typing import Annotated, Protocol, runtime_checkable

import msgspec
from aiokafka import ConsumerRecord

from posl_agents.kafka.clients import Clients
from posl_agents.kafka.logs import Place
from posl_agents.kafka.outbox import Outgoing
from posl_agents.kafka.topics import AFRESH, NO_ID, Topic, may_be_same
from posl_agents.state.changelog import Changelog, Changes, Lots, record_before
from posl_agents.state.states import Codec, StoredStates
from posl_agents.state.store import CHECKPOINT_KEY, Store
from posl_schemas.errors import NewerFormat, PoslError
from posl_schemas.settings import Settings
from posl_schemas.wording import in_plain_words

CHECKPOINT_VERSION = 1
SWEEP_SUBJECTS_PER_SECOND = 200
MAX_STATE_BYTES = 6_000_000  # With the clock and a held sample, it still fits a record of the changelog.

FixedSettings = dict[str, str | int | None]
_Whole = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]


class Checkpoint(msgspec.Struct):
    """How far the states have come. It is written in the same transaction as they are.

    `watermarks` holds, for each partition upstream, the last thing taken from it: an offset for records that a
    learner passed on, a position for candidates. Partition `n` of a feed has the number `~n` there. `clock` is in the
    broker's seconds. The states' meaning rests on the `fixed_settings`.
    """

    source_id: str
    next_offset: _Whole = 0
    clock: _Whole = 0
    watermarks: dict[int, int] = {}
    version: int = CHECKPOINT_VERSION
    fixed_settings: FixedSettings = msgspec.field(default_factory=dict, name="terms")
    last_input_at: int | None = None  # Its timestamp, by which the topic's history is recognised.


class _Versioned(msgspec.Struct):
    version: int


class Role(Protocol):
    name: str
    source: Topic
    changelog: Topic
    idle_seconds: int
    linger_ms: int  # How long inputs may wait for more, since a stage charges for each call.
    fixed_settings: FixedSettings

    @property
    def stage(self) -> Codec: ...

    def process(self, partition: "Partition", records: Sequence[ConsumerRecord]) -> list[Outgoing]:
        """Update the partition's states and watermarks, and return the records to send. No I/O."""

    def replay(self, partition: "Partition", records: Sequence[ConsumerRecord]) -> None:
        """Update them just as `process` would, for inputs whose outputs Kafka has already."""

    def measure(self, partitions: Collection["Partition"]) -> None:
        """Set the role's own gauges. It is called about once a second, whether or not inputs come."""


@runtime_checkable
class Listens(Protocol):
    """A role that has something to say when inputs stay away."""

    relay: tuple[str, str] | None  # The group that copies its inputs from a feed, and that topic.

    def on_caught_up(self, partition: "Partition", through: float) -> list[Outgoing]:
        """All that was sent to the partition before `through`, by its `listened_seconds`, has been processed."""


@dataclass(eq=False)
class Partition:
    """The last snapshot holds the inputs before `saved_offset`. Kafka has the outputs of those before `sent_offset`."""

    number: int
    changelog: Changelog
    store: Store
    states: StoredStates
    checkpoint: Checkpoint
    saved_offset: int
    sent_offset: int = 0
    saved_at: float = field(default_factory=time.monotonic)
    listened_seconds: float = 0.0  # Since it was taken up. Time in which no broker answered does not count.
    anchor: Place | None = None  # The earliest place that the next check of the topic's history is to look at.

    @classmethod
    def restore(cls, role: Role, number: int, clients: Clients, folder: Path) -> "Partition":
        """Fence the former owner, then catch up with all that it committed. Blocks."""
        if number >= role.source.partitions:
            raise PoslError(f"{role.source.name} has gained partitions, which state cannot follow: {AFRESH}")
        changelog = Changelog(clients, role.changelog, number)
        store = open_store(clients, role.changelog, number, folder)
        catch_up(store, changelog.read)
        checkpoint = read_checkpoint(store.get(CHECKPOINT_KEY), role.source, role.fixed_settings)
        states = StoredStates(store, role.stage, role.idle_seconds, checkpoint.clock)
        return cls(number, changelog, store, states, checkpoint, checkpoint.next_offset)

    @property
    def place(self) -> Place:
        return Place(self.checkpoint.next_offset, self.checkpoint.last_input_at)

    def anchor_here(self) -> None:
        self.anchor = None if self.place.stamp is None else self.place

    def advance_past(self, record: ConsumerRecord) -> None:
        # A record with no value may only stand in for a batch that is too large to read.
        self.checkpoint.last_input_at = None if record.value is None else record.timestamp
        self.checkpoint.next_offset = record.offset + 1
        self.anchor = self.anchor or self.place

    @property
    def is_replaying(self) -> bool:
        return self.checkpoint.next_offset < self.sent_offset

    @property
    def can_be_saved(self) -> bool:
        # A snapshot's sweep may find inputs to reject, and a replay would not send them.
        return self.checkpoint.next_offset > self.saved_offset and not self.is_replaying

    def snapshot(self) -> Changes:
        now = time.monotonic()
        sweep = math.ceil(now - self.saved_at) * SWEEP_SUBJECTS_PER_SECOND
        self.checkpoint.clock = self.states.clock
        self.saved_offset, self.saved_at = self.checkpoint.next_offset, now
        return {**self.states.take_changes(sweep), CHECKPOINT_KEY: msgspec.json.encode(self.checkpoint)}


def open_store(clients: Clients, changelog: Topic, number: int, folder: Path) -> Store:
    """The local copy, emptied unless the changelog has the record that it took last. Blocks."""
    store = Store(folder / str(number), changelog.id)
    if store.offset:
        key, value = record_before(clients, changelog, number, store.offset)
        if value is None or store.last_uploaded(key) != value:
            store.start_over("the changelog does not hold its last write")
    return store


def catch_up(store: Store, read: Callable[[int], Lots], is_over: Callable[[], bool] = lambda: False) -> None:
    """Snapshots that were not uploaded stand only if nothing has been written to the changelog since. Blocks."""
    if store.unsent:
        with closing(read(store.offset)) as lots:
            if not any(lots):
                return
        store.start_over("the changelog has gone on without its last snapshots")
    with closing(read(store.offset)) as lots:
        store.catch_up(takewhile(lambda _: not is_over(), lots))


def foreign_state(source: Topic) -> PoslError:
    return PoslError(
        f"{source.name} was made anew or has lost records, so the offsets in the state mean nothing: "
        "delete the pipeline's other topics too, or use another `kafka.topic_prefix`"
    )


def fixed_settings_of(settings: Settings, state_bytes: int) -> FixedSettings:
    """The settings that a role's states cannot follow a change of, if those states can be stored at all."""
    if state_bytes > (most := min(MAX_STATE_BYTES, settings.kafka.max_record_bytes * 3 // 4)):
        raise PoslError(
            f"with these settings a subject's state has {state_bytes:,} bytes, and Kafka is given at most "
            f"{most:,}: use fewer learners or horizons, or shorter windows"
            + (", or raise `kafka.max_record_bytes`" if most < MAX_STATE_BYTES else "")
        )
    return settings.fixed


def read_checkpoint(stored: bytes | None, source: Topic, fixed_settings: FixedSettings | None = None) -> Checkpoint:
    fixed_settings = {**(fixed_settings or {}), "partitions": source.partitions}
    if stored is None:
        return Checkpoint(source.id, fixed_settings=fixed_settings)
    try:
        if (version := msgspec.json.decode(stored, type=_Versioned).version) > CHECKPOINT_VERSION:
            raise NewerFormat("the checkpoint", version, CHECKPOINT_VERSION)
        checkpoint = msgspec.json.decode(stored, type=Checkpoint)
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        # Without it, nobody knows which inputs the states hold.
        raise PoslError(f"the checkpoint for {source.name} is damaged ({in_plain_words(error)}): {AFRESH}") from None
    if not may_be_same(checkpoint.source_id, source.id):
        raise foreign_state(source)
    if source.id != NO_ID:
        checkpoint.source_id = source.id
    for name, now in fixed_settings.items():
        if (before := checkpoint.fixed_settings.setdefault(name, now)) != now:
            back = "" if name == "partitions" else "set it back, or "
            raise PoslError(
                f"the state was built with {name} = {before!r} and cannot follow a change to {now!r}: {back}{AFRESH}"
            )
    return checkpoint
