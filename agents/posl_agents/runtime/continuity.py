"""Checks that Kafka still holds the history that a role has read and written.

Topic ids cannot show that. Some brokers have none, and a cluster that is restored from a copy keeps them.
"""

import asyncio
import logging
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress

from confluent_kafka import Consumer, KafkaException
from faust.types import TP

from posl_agents.kafka.clients import Clients
from posl_agents.kafka.logs import Logs, Place
from posl_agents.kafka.topics import NO_ID, Topic, may_be_same
from posl_agents.runtime.stopping import is_set_within
from posl_agents.state.partition import Partition, Role
from posl_schemas.errors import PoslError

CHECK_SECONDS = 3.0

_log = logging.getLogger(__name__)


class Continuity:
    def __init__(self, role: Role, group: str, clients: Clients) -> None:
        self._role, self._group, self._clients = role, group, clients
        self._reader: Consumer | None = None
        self._asking = asyncio.Lock()

    def note_on(self, place: Place) -> str:
        """What is committed with a group's offset, to show which input it follows."""
        return f"{self._role.source.id} {self._role.changelog.id}" + f" {place.stamp}" * (place.stamp is not None)

    async def sent(self, committed: Mapping[TP, tuple[int, str]]) -> dict[int, int]:
        """The group's offsets that prove what was sent. Those of an operator, or of another history, do not."""
        places = {tp.partition: place for tp, each in committed.items() if (place := self._place(*each))}
        lacking = await self._lacking(self._role.source, places)
        return {number: place.offset for number, place in places.items() if number not in lacking}

    async def admits(self, partition: Partition) -> bool:
        """Whether the inputs that a restored partition has seen are those of the topic."""
        partition.anchor_here()
        return not await self._lacking(self._role.source, {partition.number: partition.place})

    async def watch(self, held: Callable[[], Collection[Partition]], stop: asyncio.Event) -> None:
        """Raise once the history changes under the partitions that are held."""
        source, changelog = self._role.source, self._role.changelog
        while not await is_set_within(stop, CHECK_SECONDS):
            partitions = list(held())
            reached = {each.number: each.place for each in partitions}
            # Reading may have gone on in the new history, so earlier places are checked too.
            earlier = {each.number: each.anchor for each in partitions if each.anchor and each.anchor != each.place}
            written = {each.number: Place(each.store.offset) for each in partitions}
            for each in partitions:
                each.anchor_here()
            for topic, places in (source, reached), (source, earlier), (changelog, written):
                if await self._lacking(topic, places, stop.is_set):
                    raise PoslError(
                        f"{topic.name} no longer holds what the {self._role.name} has seen there: "
                        "it was made anew or restored from a copy while the worker ran"
                    )
        async with self._asking:
            await asyncio.to_thread(self._close)

    def _place(self, offset: int, note: str) -> Place | None:
        with suppress(ValueError):
            source, changelog, *stamp = note.split(" ")
            is_ours = may_be_same(source, self._role.source.id) and may_be_same(changelog, self._role.changelog.id)
            if is_ours and (stamp or NO_ID not in (source, self._role.source.id)):
                return Place(offset, int(stamp[0]) if stamp else None)
        return None

    async def _lacking(
        self, topic: Topic, places: Mapping[int, Place], is_over: Callable[[], bool] = lambda: False
    ) -> set[int]:
        """It waits for an answer."""
        places = {number: place for number, place in places.items() if place.offset > 0}
        while places and not is_over():
            async with self._asking:
                self._reader = self._reader or self._clients.peeker(self._group, "read_uncommitted")
                try:
                    return await asyncio.to_thread(Logs(self._reader).lacking, topic, places)
                except (PoslError, KafkaException) as error:
                    _log.debug("The history of %s is not known yet: %s", topic.name, error)
                    await asyncio.to_thread(self._close)  # It would take a restored cluster's metadata for stale.
            await asyncio.sleep(0.5)
        return set()

    def _close(self) -> None:
        reader, self._reader = self._reader, None
        if reader:
            reader.close()
