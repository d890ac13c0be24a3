"""Keeps a rebalance short: partitions that are about to move are uploaded often, and their next owner copies them.

All of this only saves time. What is guessed wrongly, or not seen, is restored after the rebalance.
"""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path

from confluent_kafka import KafkaException
from faust.types import TP

from posl_agents.kafka.clients import Clients
from posl_agents.kafka.streams import committed_offsets
from posl_agents.runtime.faust_internals import Membership
from posl_agents.runtime.holdings import Holdings
from posl_agents.runtime.peers import Peers, announce
from posl_agents.state.changelog import read_changes
from posl_agents.state.partition import Partition, Role, catch_up, open_store, read_checkpoint
from posl_agents.state.store import CHECKPOINT_KEY

_ANSWER_SECONDS = 2
_SAVE_AHEAD_SECONDS = 10
_FRESH_SECONDS = 12  # Copies that catch up so soon are near enough.
_PATIENCE_SECONDS = 10  # With owners that save nothing, as when they are dead or cannot see the newcomer.
_MAX_ROUNDS = 2


class Handover:
    def __init__(self, role: Role, group: str, clients: Clients, folder: Path, holdings: Holdings) -> None:
        self._role, self._group, self._clients, self._folder, self._holdings = role, group, clients, folder, holdings
        self._peers = Peers(clients, group, role.source.partitions)
        self._copying = asyncio.Lock()
        self._announcing: asyncio.Task[None] | None = None

    async def before_joining(self, former_member: str, stop: asyncio.Event) -> None:
        await self._peers.refresh()
        await self._copy(self._peers.likely_share(former_member), stop.is_set)

    async def look_around(self, stop: asyncio.Event) -> None:
        """Note who is starting, and copy the partitions of those who are stopping."""
        holdings = self._holdings
        await self._peers.refresh()
        async with self._copying:
            if holdings.is_assigned and not holdings.is_restoring:
                share = {*self._peers.bequest} - {tp.partition for tp in holdings.partitions}
                await self._copy([*share], lambda: stop.is_set() or not holdings.is_assigned)

    def awaited(self) -> list[Partition]:
        """The partitions that the workers who are starting will take."""
        return self._surplus(len(self._peers.members) + self._peers.newcomers) if self._peers.newcomers else []

    async def on_revoked(self) -> None:
        """Faust revokes all partitions. Only those that will move are uploaded, so that nobody need replay them."""
        await self._holdings.pause()
        if self._holdings.partitions:
            await self._peers.refresh()
            members = len(self._peers.members)  # None are seen if Kafka does not say.
            await self._holdings.save(self._surplus(members) if members else self._holdings.partitions.values())

    async def on_assigned(self, assigned: set[TP], membership: Membership) -> None:
        await self._holdings.pause()
        async with self._copying:  # A copy has the stores open that a restore needs.
            await self._holdings.resume(assigned, membership)

    async def leave(self) -> None:
        self._holdings.is_closing = True
        if len(self._peers.members) > 1:
            is_saved, where = asyncio.Event(), (self._clients, f"{self._group}-stopping", self._role.source.name)
            self._announcing = asyncio.create_task(asyncio.to_thread(announce, *where, is_saved.is_set))
            try:
                await self._save_ahead()
            finally:
                is_saved.set()
        await self._holdings.close()

    async def _save_ahead(self) -> None:
        """Write the states while forecasts still go out, and again for what changed meanwhile."""
        deadline, holdings = time.monotonic() + _SAVE_AHEAD_SECONDS, self._holdings
        for _ in range(2):
            before = {partition: partition.states.count_unsent() for partition in holdings.partitions.values()}
            began = time.monotonic()
            while await holdings.commit([partition for partition in before if partition.saved_at < began]):
                saved = [partition for partition in before if partition.saved_at >= began]
                is_in_vain = 2 * sum(each.states.unsaved for each in saved) > sum(before[each] for each in saved)
                if is_in_vain or time.monotonic() > deadline:  # In a backlog, they change as fast as they are written.
                    return

    async def close(self) -> None:
        await self._peers.close()

    def _surplus(self, members: int) -> list[Partition]:
        by_number = {partition.number: partition for partition in self._holdings.partitions.values()}
        return [by_number[number] for number in self._peers.surplus(by_number, members)]

    async def _copy(self, share: list[int], is_over: Callable[[], bool]) -> None:
        if share:
            await asyncio.to_thread(_copy_ahead, self._role, share, self._group, self._clients, self._folder, is_over)


def _copy_ahead(
    role: Role, share: list[int], group: str, clients: Clients, folder: Path, is_over: Callable[[], bool]
) -> None:
    """Follow the changelogs, without fencing their writers, until the copies are only seconds old. Blocks."""
    with suppress(KafkaException), ExitStack() as stack:
        stores = {n: stack.enter_context(closing(open_store(clients, role.changelog, n, folder))) for n in share}
        pool = stack.enter_context(ThreadPoolExecutor(len(share)))

        def has_read_more(number: int) -> bool:
            store, before = stores[number], stores[number].offset
            catch_up(store, partial(read_changes, clients, role.changelog, number), is_over)
            return store.offset > before

        def holds(number: int, offset: int) -> bool:
            return read_checkpoint(stores[number].get(CHECKPOINT_KEY), role.source).next_offset >= offset

        for _ in range(_MAX_ROUNDS):
            wanted = committed_offsets(clients, group, role.source.name, share, _ANSWER_SECONDS)
            last_read = began = time.monotonic()
            while behind := [number for number in share if not holds(number, wanted[number])]:
                if any([*pool.map(has_read_more, behind)]):
                    last_read = time.monotonic()
                elif is_over() or time.monotonic() > last_read + _PATIENCE_SECONDS:
                    return
                else:
                    time.sleep(0.5)
            if is_over() or time.monotonic() < began + _FRESH_SECONDS:
                return
