"""The partitions that an agent holds: taking them up, committing them, and letting them go."""

import asyncio
import logging
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from faust.types import TP

from posl_agents.kafka.clients import Clients
from posl_agents.kafka.outbox import Outbox
from posl_agents.monitoring import metrics
from posl_agents.runtime.continuity import Continuity
from posl_agents.runtime.faust_internals import CheckpointConsumer, Membership
from posl_agents.runtime.stopping import Failure
from posl_agents.state.changelog import Changes, Fenced
from posl_agents.state.partition import Partition, Role, foreign_state
from posl_agents.state.snapshots import Due, Schedule

_log = logging.getLogger(__name__)


class Holdings:
    def __init__(
        self, role: Role, group: str, clients: Clients, folder: Path, consumer: CheckpointConsumer, failure: Failure
    ) -> None:
        self.partitions: dict[TP, Partition] = {}
        self.outbox = Outbox(clients.producer())
        self.processing = asyncio.Lock()  # While it is free, states, checkpoints and the outbox agree.
        self.is_assigned = False
        self.is_closing = False  # No more is taken up, since a restore would hold up the stop.
        self.commit_began: float | None = None
        self._role, self._clients, self._folder, self._consumer, self._failure = (
            role,
            clients,
            folder,
            consumer,
            failure,
        )
        self._continuity = Continuity(role, group, clients)
        self._schedule = Schedule()
        self._committing = asyncio.Lock()
        self._restoring: asyncio.Task[None] | None = None
        self._membership: Membership | None = None  # Under which the partitions were assigned.

    @property
    def is_restoring(self) -> bool:
        return self._restoring is not None and not self._restoring.done()

    async def resume(self, assigned: set[TP], membership: Membership) -> None:
        """After a `pause`. What stays goes on at once, and the rest is restored while the group's heartbeat goes on."""
        async with self._committing:
            if self.is_closing or self._failure.has_come:
                return
            with self._failure.caught():
                await self._let_go(keep=assigned if membership.follows(self._membership) else ())
                self._restoring = asyncio.create_task(self._take_up(assigned - self.partitions.keys()))
                self._membership, self.is_assigned = membership, True

    async def pause(self) -> None:
        """Stop processing, and commit what has been sent. A restore ends first, since it fences the partition."""
        async with self._committing:
            if self._restoring:
                await asyncio.wait([self._restoring])
            with self._failure.caught():
                async with self.processing:
                    was_assigned, self.is_assigned = self.is_assigned, False
                if was_assigned:
                    await self._commit()

    async def save(self, leaving: Collection[Partition]) -> None:
        """After a `pause`."""
        async with self._committing:
            with self._failure.caught():
                leaving = [partition for partition in leaving if partition in self.partitions.values()]
                while not self._failure.has_come and (due := Schedule().take(leaving, leaving)).uploads:
                    with self._watched_commit():
                        await self._write({p: p.snapshot() for p in due.snapshots}, due.uploads, self._upload_if_ours)
                    leaving = [partition for partition in leaving if partition not in due.uploads]

    async def close(self) -> None:
        await self.pause()
        await self.save(self.partitions.values())
        async with self._committing:
            with self._failure.caught():
                await self._let_go()

    async def watch_history(self, stop: asyncio.Event) -> None:
        with self._failure.caught():
            await self._continuity.watch(lambda: self.partitions.values(), stop)

    async def commit(self, leaving: Collection[Partition] = ()) -> bool:
        """Make all that has been processed durable, while processing goes on, and say whether that took an upload.

        Partitions that are `leaving` are due for one. `docs/pipeline.md` has the reasons for the steps.
        """
        async with self._committing:
            with self._failure.caught():
                return self.is_assigned and await self._commit(leaving)
        return False

    async def _commit(self, leaving: Collection[Partition] = ()) -> bool:
        async with self.processing:
            if self._failure.has_come:  # The states may be half updated.
                return False
            partitions = self.partitions
            news = {tp: p.place for tp, p in partitions.items() if p.place.offset > p.sent_offset}
            due = self._schedule.take(partitions.values(), leaving) if self.is_assigned else Due([], [])
            taken = {partition: partition.snapshot() for partition in due.snapshots}
            receipts = self.outbox.cut()
        if not (news or taken or due.uploads or receipts.expected):
            return False
        with self._watched_commit():
            # 1. Every output of these inputs has reached Kafka.
            await asyncio.to_thread(receipts.check)
            # 2. The group's offsets say so.
            noted = {tp: (place.offset, self._continuity.note_on(place)) for tp, place in news.items()}
            if news and await self._consumer.acknowledge(noted):
                for tp, place in news.items():
                    partitions[tp].sent_offset = place.offset
            await self._write(taken, due.uploads, self._upload)
        return bool(due.uploads)

    @contextmanager
    def _watched_commit(self) -> Iterator[None]:
        self.commit_began = time.monotonic()
        with metrics.COMMIT_SECONDS.labels(self._role.name).time():
            yield
        self.commit_began = None

    async def _write(
        self, snapshots: Mapping[Partition, Changes], uploads: list[Partition], upload: Callable[[Partition], None]
    ) -> None:
        await asyncio.gather(*(asyncio.to_thread(self._save, *each) for each in snapshots.items()))
        await asyncio.gather(*(asyncio.to_thread(upload, each) for each in uploads))

    def _save(self, partition: Partition, snapshot: Changes) -> None:
        # 3. The changed states and their checkpoint enter RocksDB, all or none.
        partition.store.save(snapshot)
        metrics.SNAPSHOTS.labels(self._role.name).inc()

    def _upload(self, partition: Partition) -> None:
        # 4. All that the changelog lacks enters it in one transaction.
        partition.store.upload(partition.changelog.append)
        metrics.UPLOADS.labels(self._role.name).inc()

    def _upload_if_ours(self, partition: Partition) -> None:
        try:
            self._upload(partition)
        except Fenced:
            self._membership = None  # A rebalance has moved it, and its new owner replays. Nothing may be kept.

    async def _take_up(self, new: set[TP]) -> None:
        started = time.monotonic()

        async def take_up(tp: TP) -> None:
            while not await self._continuity.admits(partition := await asyncio.to_thread(self._restore, tp)):
                if not partition.store.unsent:
                    raise foreign_state(self._role.source)
                await asyncio.to_thread(partition.store.start_over, "Kafka has lost inputs that its snapshots hold")
                await asyncio.to_thread(partition.store.close)
            partition.sent_offset = sent.get(tp.partition, 0)
            self._hold(self.partitions | {tp: partition})

        with self._failure.caught():
            sent = await self._continuity.sent(await self._consumer.acknowledged(new)) if new else {}
            await asyncio.gather(*map(take_up, new))
            numbers, seconds = sorted(tp.partition for tp in self.partitions), time.monotonic() - started
            metrics.RESTORE_SECONDS.labels(self._role.name).set(seconds)
            _log.info("The %s took up partitions %s in %.1f s", self._role.name, numbers, seconds)

    def _restore(self, tp: TP) -> Partition:
        return Partition.restore(self._role, tp.partition, self._clients, self._folder)

    def _hold(self, partitions: dict[TP, Partition]) -> None:
        self.partitions = partitions  # Replaced and never changed, since the probes' threads read it.
        self._consumer.rewind()
        metrics.PARTITIONS.labels(self._role.name).set(len(partitions))

    async def _let_go(self, keep: Collection[TP] = ()) -> None:
        released = [partition for tp, partition in self.partitions.items() if tp not in keep]
        self._hold({tp: partition for tp, partition in self.partitions.items() if tp in keep})
        for partition in released:
            await asyncio.to_thread(partition.store.close)
