"""A rebalance touches only the partitions that move, and a worker that is back does not wait for its former self."""

import asyncio
import shutil
from contextlib import contextmanager
from dataclasses import replace

import pytest
from aiokafka.consumer.group_coordinator import GroupCoordinator
from faust.assignor.client_assignment import CopartitionedAssignment
from faust.assignor.copartitioned_assignor import CopartitionedAssignor

from agents.kafka_tools import Counting, answers, running, send_counts, until
from posl_agents.kafka.clients import Clients
from posl_agents.runtime.agent import Agent
from posl_agents.runtime.faust_internals import Membership
from posl_agents.runtime.handover import Handover
from posl_agents.runtime.holdings import Holdings
from posl_agents.runtime.peers import Peers, announce, former_member, note_member
from posl_agents.state import partition


@pytest.fixture
def restores(monkeypatch):
    """The folder and the number of each partition that is restored, and how many records that took."""
    seen, catch_up, restore = [], partition.Changelog.read, Holdings._restore

    def counted(self, start):
        lots = list(catch_up(self, start))
        self.records = sum(len(changes) for changes, _ in lots)
        yield from lots

    def noted(self, tp):
        restored = restore(self, tp)
        seen.append((self._folder.name, tp.partition, restored.changelog.records))
        return restored

    monkeypatch.setattr(partition.Changelog, "read", counted)
    monkeypatch.setattr(Holdings, "_restore", noted)
    return seen


@contextmanager
def announced(clients, group, topics):
    over = []
    asyncio.get_running_loop().run_in_executor(None, announce, clients, group, topics.observations.name, over.copy)
    try:
        yield
    finally:
        over.append(True)


def test_a_newcomer_has_copied_its_partition_and_the_other_one_stays_open(clients, topics, tmp_path, restores):
    first, second, newcomer = Counting(topics), Counting(topics), replace(clients, member_name="newcomer")

    async def scenario():
        expected = send_counts(clients, topics, [1, 2])
        async with running(first, clients, topics, tmp_path / "first") as owner:
            await until(lambda: sum(each.sent_offset for each in owner._partitions.values()) == 20)
            with announced(newcomer, topics.group("learner-starting"), topics):
                async with running(second, newcomer, topics, tmp_path / "second") as other:
                    await until(lambda: other._partitions and len(owner._partitions) == 1)
                    expected += send_counts(clients, topics, [3])
                    await until(lambda: first.seen + second.seen == 30)
            expected += send_counts(clients, topics, [4])
            await until(lambda: first.seen + second.seen == 40)
        return expected

    assert sorted(asyncio.run(scenario())) == answers(clients, topics)
    assert [each[:2] for each in restores[2:]] == [("second", 0), ("first", 0)]
    assert (restores[2][2], first.replayed, second.replayed) == (0, 0, 0)


def test_the_partitions_of_a_worker_that_is_stopping_are_copied_ahead(clients, topics, tmp_path, restores):
    first, second, leaver = Counting(topics), Counting(topics), replace(clients, member_name="leaver")
    copied, catch_up = [], partition.Store.catch_up

    def noted(store, writes):
        catch_up(store, writes)
        copied.append((store._folder, store.offset))

    async def scenario():
        async with running(first, clients, topics, tmp_path / "first") as survivor:
            await until(lambda: len(survivor._partitions) == 2)
            async with running(second, leaver, topics, tmp_path / "second") as other:
                await until(lambda: other._partitions and len(survivor._partitions) == 1)
                send_counts(clients, topics, range(1, 21))  # Enough for an upload.
                with announced(leaver, topics.group("learner-stopping"), topics):
                    await until(lambda: dict(copied).get(tmp_path / "first" / "0"))
                assert len(survivor._partitions) == 1
            await until(lambda: len(survivor._partitions) == 2)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(partition.Store, "catch_up", noted)
        asyncio.run(scenario())
    assert (restores[-1][:2], first.replayed) == (("first", 0), 0)


def test_a_worker_that_is_back_signs_its_former_self_off(clients, topics, tmp_path, monkeypatch):
    async def stay(coordinator):
        coordinator.reset_generation()

    async def visit():
        stop, role = asyncio.Event(), Counting(topics)
        agent = Agent(role, topics.group("learner"), clients, tmp_path, session_seconds=600)
        task = asyncio.create_task(agent.run(stop))
        async with asyncio.timeout(50):  # Kafka would wait a minute for the former member to join the rebalance.
            await until(lambda: len(agent._partitions) == 2)
        stop.set()
        await task
        return agent._holdings._membership.member

    monkeypatch.setattr(GroupCoordinator, "_maybe_leave_group", stay)
    former, present, admin = asyncio.run(visit()), asyncio.run(visit()), clients.admin()
    [group] = admin.describe_consumer_groups([topics.group("learner")]).values()
    assert [member.member_id for member in group.result().members] == [present] != [former]


def test_partitions_are_kept_only_by_one_who_missed_no_rebalance():
    earlier = [Membership("a", 4), Membership("a", 3), Membership("b", 4), None]
    assert [Membership("a", 5).follows(each) for each in earlier] == [True, False, False, False]


@pytest.mark.parametrize("partitions", [2, 12, 25])
def test_the_surplus_is_what_fausts_assignor_takes(partitions):
    peers, held = Peers(Clients("127.0.0.1:1"), "group", partitions), {}
    for size in range(1, 6):
        before = {name: list(numbers) for name, numbers in held.items()} | {str(size): []}
        given = {name: CopartitionedAssignment(set(numbers), topics={"t"}) for name, numbers in before.items()}
        assignor = CopartitionedAssignor({"t"}, given, partitions, replicas=1)
        held = {name: each.actives for name, each in assignor.get_assignment().items()}
        for name, numbers in before.items():
            assert {*numbers} - held[name] <= {*peers.surplus(numbers, size)}


def test_a_copy_of_a_folder_knows_of_no_former_member(tmp_path):
    (first := tmp_path / "first").mkdir()
    assert former_member(first) == ""
    note_member(first, "posl-1")
    assert [*map(former_member, (first, shutil.copytree(first, tmp_path / "copy")))] == ["posl-1", ""]
    (first / "member").write_bytes(b"\xff\n\n")
    assert former_member(first) == ""


def test_a_worker_that_is_stopping_takes_up_nothing_more(clients, topics, tmp_path, restores, monkeypatch):
    generations = []

    async def until_the_other_has_left(handover):
        if handover._folder.name == "first":
            seen = len(generations)
            await until(lambda: len(generations) > seen)

    async def noted(holdings, assigned, membership, resume=Holdings.resume):
        await resume(holdings, assigned, membership)
        generations.append(membership.generation)

    async def scenario():
        stop = asyncio.Event()
        agents = [Agent(Counting(topics), topics.group("learner"), clients, tmp_path / n) for n in ("first", "second")]
        tasks = [asyncio.create_task(agent.run(stop)) for agent in agents]
        await until(lambda: all(len(each._partitions) == 1 and each._handover._peers.members[1:] for each in agents))
        restores.clear()
        stop.set()
        await asyncio.gather(*tasks)

    monkeypatch.setattr(Handover, "_save_ahead", until_the_other_has_left)
    monkeypatch.setattr(Holdings, "resume", noted)
    asyncio.run(scenario())
    assert restores == []
