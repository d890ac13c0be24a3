"""Runs a role as a Faust agent: feeds it its inputs, and watches its progress."""

import asyncio
from bisect import bisect_left
from collections.abc import Callable
from operator import attrgetter
from pathlib import Path
from typing import Any, TypeVar, cast

import faust
from aiokafka import ConsumerRecord
from faust.types import TP

from posl_agents.kafka.clients import Clients
from posl_agents.monitoring import metrics
from posl_agents.monitoring.health import Health, Work
from posl_agents.monitoring.logs import describe
from posl_agents.runtime.backlog import Backlog
from posl_agents.runtime.faust_internals import App, CheckpointConsumer, Fetch
from posl_agents.runtime.handover import Handover
from posl_agents.runtime.holdings import Holdings
from posl_agents.runtime.listener import Listener
from posl_agents.runtime.peers import former_member, note_member
from posl_agents.runtime.stopping import Failure, is_set_within
from posl_agents.state.partition import Listens, Partition, Role
from posl_agents.state.store import bytes_in
from posl_schemas.errors import PoslError

COMMIT_SECONDS = 1.0
SESSION_SECONDS = 15.0
_LARGE_FETCH_BYTES = 50_000

_T = TypeVar("_T")
_offset = attrgetter("offset")


class Agent:
    def __init__(
        self,
        role: Role,
        group: str,
        clients: Clients,
        folder: Path,
        health: Health | None = None,
        session_seconds: float = SESSION_SECONDS,
    ) -> None:
        self._role = role
        self._folder = folder
        self._backlog = Backlog(clients, group, role.source.name, role.name)
        self._listener = Listener(clients, group, role.source.name, role.relay) if isinstance(role, Listens) else None
        self._in_thread = asyncio.Lock()
        self._failure = Failure(role.name)
        folder.mkdir(parents=True, exist_ok=True)
        metrics.start_role(role.name)
        metrics.RESTORED.labels(role.changelog.name)
        metrics.STORE_BYTES.labels(role.name).set_function(lambda: bytes_in(folder))
        self._app = App(
            group,
            datadir=folder / "faust",
            web_enabled=False,
            processing_guarantee="at_least_once",
            topic_allow_declare=False,
            topic_disable_leader=True,
            stream_buffer_maxsize=4,  # Fetches, not records.
            stream_recovery_delay=0,
            stream_wait_empty=False,
            **clients.faust_options()
            | {
                "broker_session_timeout": session_seconds,
                "broker_request_timeout": max(90, session_seconds),
                "broker_heartbeat_interval": min(1, session_seconds / 6),
            },
        )
        source = self._app.topic(role.source.name, key_serializer="raw", value_serializer="raw", acks=False)
        self._app.agent(source, name=role.name, concurrency=1)(self._consume)
        self._app.on_partitions_assigned.connect(self._on_assigned)  # type: ignore[arg-type]
        self._app.on_partitions_revoked.connect(self._on_revoked)  # type: ignore[arg-type]
        self._consumer = cast(CheckpointConsumer, self._app.consumer)
        self._holdings = Holdings(role, group, clients, folder, self._consumer, self._failure)
        self._handover = Handover(role, group, clients, folder, self._holdings)
        self._consumer.next_offsets = lambda: {tp: p.checkpoint.next_offset for tp, p in self._partitions.items()}
        self._consumer.linger_ms = role.linger_ms
        self._consumer.former_member = former_member(folder)
        if health:
            health.watch(self._under_way)

    async def run(self, stop: asyncio.Event) -> None:
        """Work until `stop` is set, then commit and leave the group. After an error the process must exit."""
        await self._handover.before_joining(self._consumer.former_member, stop)
        serving = asyncio.create_task(self._serve())
        working = asyncio.create_task(self._commit_until(stop))
        measuring = asyncio.gather(
            self._measure_until(stop),
            self._look_around_until(stop),
            self._listen_until(stop),
            self._holdings.watch_history(stop),
        )
        done, _ = await asyncio.wait([self._failure.future, serving, working], return_when=asyncio.FIRST_COMPLETED)
        for future in done:
            future.result()
        if working not in done:
            raise PoslError(f"the {self._role.name}'s Faust app failed: {describe(self._app.crash_reason)}")
        serving.cancel()
        await self._app.stop()
        await measuring
        await self._handover.close()

    @property
    def _partitions(self) -> dict[TP, Partition]:
        return self._holdings.partitions

    async def _serve(self) -> None:
        await self._app.start()
        await self._app.wait_until_stopped()

    async def _consume(self, stream: faust.StreamT) -> None:
        async for event in stream.events():
            async with self._holdings.processing:
                with self._failure.caught():
                    await self._process(cast(Fetch, event.message))

    async def _process(self, fetch: Fetch) -> None:
        partition = self._partitions.get(fetch.tp)
        if partition is None or not self._holdings.is_assigned or self._failure.has_come:
            return
        checkpoint = partition.checkpoint
        if fetch.start > checkpoint.next_offset:  # An earlier fetch was dropped on its way here.
            self._consumer.rewind()
            return
        records = fetch.records[bisect_left(fetch.records, checkpoint.next_offset, key=_offset) :]
        if not records:
            return
        if records[0].offset > checkpoint.next_offset:
            self._backlog.note_gap(partition.number, range(checkpoint.next_offset, records[0].offset))
        if answered := bisect_left(records, partition.sent_offset, key=_offset):
            await self._call(self._role.replay, partition, records[:answered])
            metrics.REPLAYED.labels(self._role.name).inc(answered)
        if new := records[answered:]:
            await self._holdings.outbox.send_all(await self._call(self._role.process, partition, new))
            metrics.MESSAGES.labels(self._role.name).inc(len(new))
        partition.advance_past(records[-1])

    async def _call(
        self, work: Callable[[Partition, list[ConsumerRecord]], _T], partition: Partition, records: list[ConsumerRecord]
    ) -> _T:
        """A backlog is worked off in a thread, so that one role's kernels run beside the other's Python."""
        if sum(record.serialized_value_size for record in records) < _LARGE_FETCH_BYTES:
            return work(partition, records)
        async with self._in_thread:
            return await asyncio.to_thread(work, partition, records)

    async def _on_assigned(self, app: faust.App, assigned: set[TP], **_: Any) -> None:
        membership = self._consumer.membership
        note_member(self._folder, membership.member)
        await self._handover.on_assigned(assigned, membership)

    async def _on_revoked(self, app: faust.App, revoked: set[TP], **_: Any) -> None:
        await self._handover.on_revoked()

    async def _commit_until(self, stop: asyncio.Event) -> None:
        while not await is_set_within(stop, COMMIT_SECONDS):
            await self._holdings.commit(self._handover.awaited())
        await self._handover.leave()

    async def _look_around_until(self, stop: asyncio.Event) -> None:
        with self._failure.caught():
            while not await is_set_within(stop, COMMIT_SECONDS):
                await self._handover.look_around(stop)

    async def _listen_until(self, stop: asyncio.Event) -> None:
        if not (self._listener and isinstance(self._role, Listens)):
            return
        with self._failure.caught():
            while not await is_set_within(stop, COMMIT_SECONDS):
                async with self._holdings.processing:
                    held = {partition: tp for tp, partition in self._partitions.items()}
                    upstream = {number for partition in held for number in partition.checkpoint.watermarks}
                offsets = await asyncio.to_thread(self._listener.ask, [each.number for each in held], upstream)
                async with self._holdings.processing:
                    if self._holdings.is_assigned and not self._failure.has_come:
                        reached = {p: self._reached(tp, p) for p, tp in held.items() if self._partitions.get(tp) is p}
                        for partition, through in self._listener.follow(reached, offsets):
                            await self._holdings.outbox.send_all(self._role.on_caught_up(partition, through))
            await asyncio.to_thread(self._listener.close)

    async def _measure_until(self, stop: asyncio.Event) -> None:
        with self._failure.caught():
            is_last = False
            while not is_last:
                is_last = await is_set_within(stop, COMMIT_SECONDS)
                await asyncio.to_thread(self._backlog.refresh, [tp.partition for tp in self._partitions])
                metrics.LAG.labels(self._role.name).set(sum(self._lag(*item) for item in self._partitions.items()))
                async with self._in_thread:
                    self._measure()
            await asyncio.to_thread(self._backlog.close)

    def _measure(self) -> None:
        name, subjects = self._role.name, sum(len(p.states) for p in self._partitions.values())
        metrics.SUBJECTS.labels(name).set(subjects)
        metrics.STATE_BYTES.labels(name).set(subjects * self._role.stage.state_bytes)
        self._role.measure(self._partitions.values())

    def _reached(self, tp: TP, partition: Partition) -> int:
        return self._consumer.reached(tp, partition.checkpoint.next_offset)

    def _lag(self, tp: TP, partition: Partition) -> int:
        return max(0, self._backlog.ends.get(tp.partition, partition.sent_offset) - self._reached(tp, partition))

    def _under_way(self) -> dict[str, Work]:
        # In a rebalance, reading waits for a restore, whose progress then counts as its own.
        restored = metrics.restored(self._role.changelog.name)
        work = {
            f"reading of partition {tp.partition}": Work(
                (p.checkpoint.next_offset, restored * self._holdings.is_restoring), delays_readiness=p.is_replaying
            )
            for tp, p in self._partitions.items()
            if self._lag(tp, p)
        }
        if self._holdings.commit_began is not None:
            work["commit"] = Work(self._holdings.commit_began)
        if self._holdings.is_restoring:
            work["restore"] = Work(restored, delays_readiness=True)
        elif not self._holdings.is_assigned:
            work["assignment"] = Work(restored, delays_readiness=True)
        return {f"the {self._role.name}'s {name}": each for name, each in work.items()}
