"""What a worker can see of the others in its group."""

import asyncio
import logging
import math
from collections.abc import Collection

from posl_agents.kafka.clients import Clients
from posl_agents.kafka.groups import Groups, Member
from posl_agents.runtime.faust_internals import taken_from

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

    def likely_share(self, former_member: str) -> list[int]:
        """Of a new member. One that is back after a crash has its own copies."""
        if any(member.id == former_member for member in self.members):
            return []
        return [number for member in self.members for number in self.surplus(member.partitions, len(self.members) + 1)]
