"""The partitions that an agent holds: taking them up, committing them, and letting them go."""

import asyncio
import logging
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from faust.types import TP

from posl_agents.kafka.clients import Clients
from posl_agents.kafka.outbox import Outbox
from posl_agents.monitoring import metrics
from posl_agents.runtime.continuity import Continuity
from posl_agents.runtime.faust_internals import CheckpointConsumer, Membership
from posl_agents.runtime.stopping import Failure
from posl_agents.state import snapshots
from posl_agents.state.changelog import Changes, Fenced
from posl_agents.state.partition import Partition, Role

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
                while not self._failure.has_come and (due := snapshots.due(leaving, leaving)):
                    with self._watched_commit():
                        await asyncio.gather(*(asyncio.to_thread(self._save_if_ours, p, p.snapshot()) for p in due))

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
        """Make all that has been processed durable, while processing goes on, and say whether that took a snapshot.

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
            due = snapshots.due(partitions.values(), leaving) if self.is_assigned else []
            taken = [(partition, partition.snapshot()) for partition in due]
            receipts = self.outbox.cut()
        if not (news or taken or receipts.expected):
            return False
        with self._watched_commit():
            # 1. Every output of these inputs has reached Kafka.
            await asyncio.to_thread(receipts.check)
            # 2. The group's offsets say so.
            noted = {tp: (place.offset, self._continuity.note_on(place)) for tp, place in news.items()}
            if news and await self._consumer.acknowledge(noted):
                for tp, place in news.items():
                    partitions[tp].sent_offset = place.offset
            await asyncio.gather(*(asyncio.to_thread(self._save, *snapshot) for snapshot in taken))
        return bool(taken)

    @contextmanager
    def _watched_commit(self) -> Iterator[None]:
        self.commit_began = time.monotonic()
        with metrics.COMMIT_SECONDS.labels(self._role.name).time():
            yield
        self.commit_began = None

    def _save(self, partition: Partition, changes: Changes) -> None:
        # 3. A snapshot's states and checkpoint enter the changelog in one transaction.
        offset = partition.changelog.append(changes)
        # 4. The local copy follows.
        partition.store.write(changes, offset)
        metrics.SNAPSHOTS.labels(self._role.name).inc()

    def _save_if_ours(self, partition: Partition, changes: Changes) -> None:
        try:
            self._save(partition, changes)
        except Fenced:
            self._membership = None  # A rebalance has moved it, and its new owner replays. Nothing may be kept.

    async def _take_up(self, new: set[TP]) -> None:
        started = time.monotonic()

        async def take_up(tp: TP) -> None:
            partition = await asyncio.to_thread(self._restore, tp)
            await self._continuity.admit(partition)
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
