"""Every use of the private parts of Faust and of its aiokafka consumer, which only `PINNED` versions may load.

Faust keeps the group membership, the rebalances and the agent's stream. Where to read is decided here:

- It clears its queues at each rebalance, even after it has begun to fetch again (faust-streaming issue 596). So
  each clearing is followed by a seek to the first input that has not been processed.
- Its ledger of acknowledgements stalls when reading starts past the group's offset, as it does after a crash.
  So the ledger is off, and the agent commits the group's offsets itself.
- It charges by the message. So all that one fetch brought from a partition travels as one message.
- It reads aborted transactions too, unless it writes in transactions itself. So the isolation level is set here.
- It lets a group wait for a killed worker's session to end, even if that worker is back. So it is signed off here.
- It gives up if its first connection fails. So that is tried again here.
- It expands a fetch without bound. So aiokafka's fetcher, of which a worker has no other use, is given one here.

`tests/agents/runtime/test_faust_internals.py` shows why each is needed.
"""

# ruff: noqa: E402  The versions are checked before anything private is imported.

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Mapping
from importlib.metadata import version
from typing import Any, NamedTuple, TypeVar, cast

from posl_schemas.errors import PoslError

PINNED = {"faust-streaming": "0.15.3", "aiokafka": "0.14.0", "mode-streaming": "0.7.1"}
if _others := [f"{name}=={wanted}" for name, wanted in PINNED.items() if version(name) != wanted]:
    raise PoslError(f"a worker needs other versions of its Kafka libraries: pip install {' '.join(_others)}")

import faust
from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition
from aiokafka.client import CoordinationType
from aiokafka.consumer import fetcher
from aiokafka.errors import IllegalStateError, KafkaConnectionError, KafkaError
from aiokafka.protocol.group import LeaveGroupRequest
from aiokafka.record.memory_records import MemoryRecords
from faust.app import base
from faust.assignor.client_assignment import CopartitionedAssignment
from faust.transport.drivers.aiokafka import AIOKafkaConsumerThread, Consumer
from faust.types import TP, ConsumerMessage

from posl_agents.runtime.batches import bounded

_FULL_FETCH_BYTES = 100_000
_MAX_LINGER_MS = 200
# Under Faust's 1.5 s, a poll of the quiet partitions holds up the busy ones on the same broker.
_LONG_POLL_MS = 200
_ANSWER_SECONDS = 5
_CONNECT_SECONDS = 30

_T = TypeVar("_T")
_log = logging.getLogger(__name__)


class Membership(NamedTuple):
    member: str
    generation: int

    def follows(self, earlier: "Membership | None") -> bool:
        """Whether it took part in every rebalance since, so that nobody else has had the partitions that it kept."""
        return earlier == (self.member, self.generation - 1)


def taken_from(held: Collection[int], most: int) -> list[int]:
    """Which of these partitions Faust's assignor takes from a member that may keep only so many."""
    share = CopartitionedAssignment(set(held))
    share.unassign_extras(most, replicas=0)
    return [number for number in held if number not in share.actives]


class Fetch(ConsumerMessage):
    """All the records of a partition from the offset `start` up to the last of them."""

    def __init__(self, tp: TP, start: int, records: list[ConsumerRecord], generation: int) -> None:
        super().__init__(tp.topic, tp.partition, start, 0.0, 0, None, None, b"", None, tp=tp, generation_id=generation)
        self.start = start
        self.records = records


class _Thread(AIOKafkaConsumerThread):
    def _create_worker_consumer(self, transport: Any) -> AIOKafkaConsumer:
        consumer = super()._create_worker_consumer(transport)
        consumer._isolation_level = "read_committed"
        return consumer

    async def on_start(self) -> None:
        while not await self._connects():
            await asyncio.sleep(1)
        if former := cast(CheckpointConsumer, self.consumer).former_member:
            try:
                await asyncio.wait_for(self._sign_off(former), _ANSWER_SECONDS)
            except (KafkaError, TimeoutError) as error:
                _log.debug("The former member is left to time out: %r", error)

    async def _connects(self) -> bool:
        try:
            await asyncio.wait_for(super().on_start(), _CONNECT_SECONDS)
        except (KafkaError, OSError) as error:
            if isinstance(error, KafkaError) and not (error.retriable or isinstance(error, KafkaConnectionError)):
                raise
            _log.warning("Waiting, because the connection to Kafka failed: %r", error)
            await self._ensure_consumer().stop()
            return False
        return True

    async def _sign_off(self, member: str) -> None:
        client, group = self._ensure_consumer()._client, self.app.conf.id
        coordinator = await client.coordinator_lookup(CoordinationType.GROUP, group)
        await client.send(coordinator, LeaveGroupRequest(group, member))


class CheckpointConsumer(Consumer):
    """Reads the partitions that `next_offsets` names, from the offsets that it gives."""

    next_offsets: Callable[[], Mapping[TP, int]]
    linger_ms = 0
    former_member = ""  # It is known to be dead, so the group need not wait for its session to end.
    _cursors: dict[TP, int] | None = None

    @property
    def membership(self) -> Membership:
        return Membership(self._aiokafka._coordinator.member_id, self.app.consumer_generation_id)

    def rewind(self) -> None:
        """Void what is being fetched, and go on from `next_offsets`."""
        self._cursors = None

    def resume_flow(self) -> None:
        self.rewind()  # Faust has just cleared the queues.
        super().resume_flow()

    async def getmany(self, timeout: float) -> AsyncIterator[tuple[TP, Fetch]]:
        if not self.flow_active:
            await self.wait(self.can_resume_flow.wait())
        # Seeking and fetching in one task is what keeps them from racing.
        cursors = await self._seek_to_next_offsets() if self._cursors is None else self._cursors
        fetched: Any = await self._getmany(set(cursors), timeout=0.2) if cursors else {}
        for (topic, partition), records in fetched.items():
            if cursors is not self._cursors or not self.flow_active:
                return
            tp = TP(topic, partition)
            start, cursors[tp] = cursors[tp], records[-1].offset + 1
            self._read_offset.pop(tp, None)  # Else Faust drops what is read again, and records each jump as a gap.
            yield tp, Fetch(tp, start, records, self.app.consumer_generation_id)
        if cursors:
            self._pace(sum(map(len, fetched.values())))
        else:
            await asyncio.sleep(0.1)

    async def perform_seek(self) -> None:
        """Reading starts at the checkpoint, not at the group's offsets."""

    async def verify_all_partitions_active(self) -> None:
        """Faust's watchdog judges progress by the ledger."""

    async def acknowledge(self, offsets: Mapping[TP, tuple[int, str]]) -> bool:
        """Try to commit the group's offsets, each with a note. A failure can cost only repeated outputs."""
        marked = {TopicPartition(*tp): noted for tp, noted in offsets.items()}

        async def commit() -> bool:
            try:
                await asyncio.wait_for(self._aiokafka.commit(marked), _ANSWER_SECONDS)
            except (KafkaError, TimeoutError) as error:
                _log.debug("The group's offsets were not committed: %r", error)
                return False
            return True

        return await self._call(commit)

    async def acknowledged(self, partitions: Collection[TP]) -> dict[TP, tuple[int, str]]:
        """The group's offsets and their notes, or none if the broker does not answer."""

        async def fetch() -> dict[TP, tuple[int, str]]:
            asking = self._aiokafka._coordinator.fetch_committed_offsets([TopicPartition(*tp) for tp in partitions])
            try:
                found = await asyncio.wait_for(asking, _ANSWER_SECONDS)
            except (KafkaError, TimeoutError) as error:
                _log.warning("The group's offsets could not be read, so some outputs may come again: %r", error)
                return {}
            return {TP(*tp): (offset, note or "") for tp, (offset, note) in found.items()}

        return await self._call(fetch)

    def reached(self, tp: TP, next_offset: int) -> int:
        """`next_offset`, or further if only transaction markers and aborted records have followed it."""
        if (self._cursors or {}).get(tp) != next_offset:
            return next_offset
        try:
            state = self._aiokafka._subscription.subscription.assignment.state_value(TopicPartition(*tp))
            return max(next_offset, state.position)
        except (AssertionError, AttributeError, TypeError):  # It has no position, or is on its way to another worker.
            return next_offset

    def _new_consumer_thread(self) -> _Thread:
        return _Thread(self, loop=self.loop, beacon=self.beacon)

    def _pace(self, last_records: int) -> None:
        """While records keep coming, the broker holds each fetch until it is full or has lingered.

        It lingers a millisecond for each record of the last, so past 1,000 a second some delay is traded for CPU.
        """
        linger_ms = min(max(self.linger_ms, last_records), _MAX_LINGER_MS)
        theirs = self._aiokafka._fetcher  # Faust passes on neither setting.
        pace = (linger_ms, _FULL_FETCH_BYTES) if last_records else (_LONG_POLL_MS, 1)
        theirs._fetch_max_wait_ms, theirs._fetch_min_bytes = pace

    async def _seek_to_next_offsets(self) -> dict[TP, int]:
        cursors = self._cursors = dict(self.next_offsets())

        async def seek() -> bool:
            self._pace(0)
            try:
                for tp, offset in cursors.items():
                    self._aiokafka.seek(TopicPartition(*tp), offset)
            except IllegalStateError:  # A rebalance came between.
                return False
            return True

        if await self._call(seek):
            return cursors
        self.rewind()
        return {}

    @property
    def _aiokafka(self) -> Any:
        thread: Any = self._thread
        return thread._ensure_consumer()

    async def _call(self, function: Callable[[], Awaitable[_T]]) -> _T:
        return cast(_T, await self._thread.call_thread(function))


class App(faust.App):
    """A Faust app that only consumes."""

    class BootStrategy(base.BootStrategy):
        enable_kafka_producer = False
        enable_web = False

    def _new_consumer(self) -> CheckpointConsumer:
        fetcher.MemoryRecords = lambda data: MemoryRecords(bounded(data))
        return CheckpointConsumer(
            self.transport,
            callback=self.topics.on_message,
            on_partitions_revoked=self._on_partitions_revoked,
            on_partitions_assigned=self._on_partitions_assigned,
            beacon=self.beacon,
            loop=self.loop,
        )
