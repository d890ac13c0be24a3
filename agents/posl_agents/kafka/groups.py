"""Describes consumer groups, through aiokafka.

librdkafka may abort the process if a connection fails during any admin request to a group's coordinator (its issue
4605), so posl sends none of those through it.
"""

import asyncio
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from aiokafka.client import AIOKafkaClient, CoordinationType
from aiokafka.coordinator.protocol import ConsumerProtocol
from aiokafka.errors import GroupAuthorizationFailedError, GroupIdNotFound, KafkaError, for_code
from aiokafka.protocol.admin import (
    DescribeGroupsRequest_v0,
    DescribeGroupsRequest_v3,
    DescribeGroupsResponse_v3,
)
from aiokafka.protocol.api import Request

from posl_agents.kafka.clients import Clients

_RETRY_SECONDS = 0.1


class Member(NamedTuple):
    id: str
    name: str
    partitions: list[int]


class Group(NamedTuple):
    members: list[Member]
    operations: set[int] | None = None  # The codes of what ACLs allow this user, if the broker says.


class _WithOperations(DescribeGroupsRequest_v3):
    RESPONSE_TYPE = DescribeGroupsResponse_v3  # aiokafka's own choice drops them.


class _Describe(Request[DescribeGroupsRequest_v0 | _WithOperations]):
    API_KEY = DescribeGroupsRequest_v0.API_KEY

    def __init__(self, group: str) -> None:
        self._group = group

    def build(self, kind: Any) -> Any:
        return kind([self._group], True) if kind is _WithOperations else kind([self._group])


class Groups:
    """It connects when it is first asked, and again after `close`."""

    def __init__(self, clients: Clients) -> None:
        self._clients = clients
        self._client: AIOKafkaClient | None = None

    async def describe(self, group: str) -> Group:
        """One that this user may not see has no members, and allows nothing."""
        if self._client is None:
            servers, login = [*map(str, self._clients.addresses)], self._clients.security.for_aiokafka()
            self._client = AIOKafkaClient(bootstrap_servers=servers, client_id="posl", **login)
            await self._client.bootstrap()
        try:
            coordinator = await self._client.coordinator_lookup(CoordinationType.GROUP, group)
            [(code, _, _, _, _, members, *bits)] = (await self._client.send(coordinator, _Describe(group))).groups
            if code not in (0, GroupIdNotFound.errno):
                raise for_code(code)()
        except GroupAuthorizationFailedError:
            return Group([], set())
        operations = {number for number in range(31) if bits[0] >> number & 1} if bits and bits[0] > 0 else None
        return Group([Member(member, name, _partitions_in(share)) for member, name, _, _, share in members], operations)

    async def close(self) -> None:
        client, self._client = self._client, None
        if client:
            await client.close()


def describe_groups(clients: Clients, names: Collection[str], seconds: float) -> dict[str, Group]:
    """Those that Kafka describes within that time. Blocks."""

    async def ask() -> dict[str, Group]:
        groups, found, loop = Groups(clients), dict[str, Group](), asyncio.get_running_loop()
        deadline = loop.time() + seconds
        for name in names:
            while name not in found and loop.time() < deadline:
                try:
                    found[name] = await asyncio.wait_for(groups.describe(name), seconds / 2)
                except (KafkaError, OSError):
                    await groups.close()
                    await asyncio.sleep(_RETRY_SECONDS)
        await groups.close()
        return found

    with ThreadPoolExecutor(1) as thread:  # The caller's may run a loop already.
        return thread.submit(asyncio.run, ask()).result()


def _partitions_in(assignment: bytes) -> list[int]:
    """During a rebalance there is none."""
    return [tp.partition for tp in ConsumerProtocol.ASSIGNMENT.decode(assignment).partitions()] if assignment else []
