"""What a worker can see of the others in its group, and what it lets them and its own successor know."""

import asyncio
import logging
import math
import socket
import time
from collections.abc import Callable, Collection
from contextlib import closing, suppress
from pathlib import Path

from confluent_kafka import KafkaException

from posl_agents.kafka.clients import Clients
from posl_agents.kafka.groups import Groups, Member
from posl_agents.runtime.faust_internals import taken_from

# An announcement is a courtesy, so a refusal under ACLs is not logged.
_HERALD = {"enable.auto.commit": False, "session.timeout.ms": 10_000, "heartbeat.interval.ms": 1000, "log_level": 0}
_ANSWER_SECONDS = 2
_ENDINGS = ("", "-starting", "-stopping")

_log = logging.getLogger(__name__)


class Peers:
    def __init__(self, clients: Clients, group: str, partitions: int) -> None:
        # As of the last `refresh`. One that is joining is a member already. With no answer, there is nobody.
        self.members: list[Member] = []
        self.newcomers = 0
        self.bequest: list[int] = []  # The partitions of the members that are stopping.
        self._groups, self._group, self._partitions = Groups(clients), group, partitions
        self._asking = asyncio.Lock()

    async def refresh(self) -> None:
        groups: list[list[Member]] = [[], [], []]
        async with self._asking:
            try:
                async with asyncio.timeout(_ANSWER_SECONDS):
                    groups = [(await self._groups.describe(self._group + ending)).members for ending in _ENDINGS]
            except Exception as error:  # Whatever the cause, the roles' own clients report it.
                _log.debug("The group could not be described: %r", error)
                await self.close()
        names, starting, stopping = ({member.name for member in members} for members in groups)
        self.members, self.newcomers = groups[0], len(starting - names)
        self.bequest = [number for member in self.members if member.name in stopping for number in member.partitions]

    async def close(self) -> None:
        await self._groups.close()

    def surplus(self, held: Collection[int], members: int) -> list[int]:
        """What Faust's assignor will take from one who holds these partitions, in a group of that size."""
        return taken_from(held, math.ceil(self._partitions / max(members, 1)))

    def likely_share(self, former: str) -> list[int]:
        """Of a new member. One that is back after a crash has its own copies."""
        if any(member.id == former for member in self.members):
            return []
        return [number for member in self.members for number in self.surplus(member.partitions, len(self.members) + 1)]


def announce(clients: Clients, group: str, topic: str, is_over: Callable[[], bool]) -> None:
    """Show that a worker is starting or stopping: stay in a group that reads nothing, until that is over. Blocks."""
    with suppress(KafkaException), closing(clients.member(group, _HERALD)) as member:
        member.subscribe([topic], on_assign=lambda consumer, _: consumer.assign([]))
        while not is_over():
            if member.poll(0.1):  # Only an error can come.
                time.sleep(0.1)


def note_member(folder: Path, member: str) -> None:
    with suppress(OSError):  # It only shortens the next start.
        (folder / "member").write_text(f"{_place(folder)}\n{member}")


def former_member(folder: Path) -> str:
    """The id that the folder's last worker had in its group. Who has the folder's lock knows that it is dead.

    Empty if there was none, or if the folder is a copy, whose original may well be in use.
    """
    with suppress(OSError, ValueError):
        place, member = (folder / "member").read_text().split("\n")
        if place == _place(folder):
            return member[:1000]
    return ""


def _place(folder: Path) -> str:
    return f"{socket.gethostname()} {folder.stat().st_ino}"
