"""States are written now and then. What came since is read again after a crash, and its outputs are not sent again."""

import asyncio
from contextlib import closing

import msgspec
import pytest
from aiokafka import ConsumerRecord
from confluent_kafka import TopicPartition
from prometheus_client import REGISTRY

from agents.kafka_tools import Counting, answers, read, running, send_counts, until
from offline import Seat, messages, passed_on
from posl_agents.runtime.holdings import Holdings
from posl_agents.state.partition import Partition
from posl_schemas.loading import load_settings
from streams import at


def crash_after(clients, topics, folder, numbers):
    """Leaves what a killed worker would: the outputs and the group's offsets, and no snapshot."""

    async def scenario():
        async with running(Counting(topics), clients, topics, folder) as agent:
            await until(lambda: sum(each.sent_offset for each in agent._partitions.values()) == len(expected))

    expected = send_counts(clients, topics, numbers)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Partition, "can_be_saved", False)
        asyncio.run(scenario())
    assert read(clients, topics.learner_changelog) == []
    return expected


def take_over(clients, topics, folder, inputs):
    role = Counting(topics)

    async def scenario():
        async with running(role, clients, topics, folder):
            await until(lambda: role.seen + role.replayed == inputs)

    asyncio.run(scenario())
    return role


def test_after_a_crash_the_states_catch_up_and_nothing_is_sent_twice(clients, topics, tmp_path):
    expected = crash_after(clients, topics, tmp_path / "first", [1, 2, 3]) + send_counts(clients, topics, [4])
    role = take_over(clients, topics, tmp_path / "second", len(expected))
    assert (role.replayed, role.seen) == (30, 10)
    assert answers(clients, topics) == sorted(expected)


def test_offsets_that_an_operator_set_silence_nothing(clients, topics, tmp_path):
    answered, waiting = crash_after(clients, topics, tmp_path, [1]), send_counts(clients, topics, [2])
    with closing(clients.reader(topics.group("learner"))) as operator:
        ends = [TopicPartition(topics.observations.name, number, 1000) for number in (0, 1)]
        operator.commit(offsets=ends, asynchronous=False)
    assert take_over(clients, topics, tmp_path, 20).replayed == 0
    assert answers(clients, topics) == sorted(2 * answered + waiting)


def crash_between_snapshot_and_upload(clients, topics, folder, numbers, done=0):
    async def scenario():
        async with running(Counting(topics), clients, topics, folder) as agent:
            await until(lambda: sum(each.sent_offset for each in agent._partitions.values()) == done + len(expected))

    expected = send_counts(clients, topics, numbers)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Holdings, "_upload", lambda *_: None)
        asyncio.run(scenario())
    return expected


@pytest.mark.parametrize(("folder", "replayed"), [("first", 0), ("second", 20)])
def test_the_same_folder_replays_from_its_snapshot_and_another_from_the_upload(
    clients, topics, tmp_path, folder, replayed
):
    expected = send_counts(clients, topics, [1])
    take_over(clients, topics, tmp_path / "first", 10)
    expected += crash_between_snapshot_and_upload(clients, topics, tmp_path / "first", [2, 3], done=10)
    expected += send_counts(clients, topics, [4])
    assert take_over(clients, topics, tmp_path / folder, replayed + 10).replayed == replayed
    expected += send_counts(clients, topics, [5])
    assert take_over(clients, topics, tmp_path / "third", 10).replayed == 0
    assert answers(clients, topics) == sorted(expected)


def test_a_stop_uploads_the_snapshots_that_a_crash_left(clients, topics, tmp_path):
    async def start_and_stop():
        async with running(Counting(topics), clients, topics, tmp_path / "first") as agent:
            await until(lambda: len(agent._partitions) == 2)

    expected = crash_between_snapshot_and_upload(clients, topics, tmp_path / "first", [1])
    asyncio.run(start_and_stop())
    expected += send_counts(clients, topics, [2])
    assert take_over(clients, topics, tmp_path / "second", 10).replayed == 0
    assert answers(clients, topics) == sorted(expected)


def counted():
    samples = (sample for family in REGISTRY.collect() for sample in family.samples)
    return [sample for sample in samples if sample.name.startswith("posl_") and sample.name.endswith("_total")]


@pytest.mark.parametrize("role", ["learner", "ensembler"])
def test_a_replay_leaves_the_states_that_processing_does_and_counts_nothing(tmp_path, ward, model, role):
    settings = load_settings()
    inputs = [*messages([*ward[:300], ward[0], at(0, "brief", map=80), at(1, "brief", exit=True)]), (b"a", b"{", ())]
    if role == "ensembler":
        inputs = 2 * passed_on(Seat.learner(settings, tmp_path / "upstream", model=model).take(inputs))
    first, second = (getattr(Seat, role)(settings, tmp_path / name) for name in ("first", "second"))
    assert first.take(inputs)

    before = counted()
    records = [ConsumerRecord("", 0, n, 0, 1, *message[:2], None, 0, 0, message[2]) for n, message in enumerate(inputs)]
    second.role.replay(second.partition, records)
    second.partition.checkpoint.next_offset = len(records)
    assert counted() == before
    assert second.commit() == first.commit()


def test_a_lapsed_samples_reject_is_the_same_however_late_it_is_found(tmp_path):
    settings, rejects = load_settings(), []
    for delay in 1, 3:
        seat = Seat.learner(settings, tmp_path / str(delay))
        seat.take(messages([at(0, map=80), at(10**4, map=80)]))
        seat.commit()
        seat.take(messages([at(step, "other", map=80) for step in range(delay)]), 2 * settings.idle_seconds)
        seat.commit()
        outputs = seat.take(messages([at(delay, "other", map=80)]), 2 * settings.idle_seconds)
        rejects += [output for output in outputs if output.topic == "rejects"]
    assert rejects == 2 * rejects[:1] != []


@pytest.fixture
def busy(tmp_path_factory):
    def busy(subjects, steps):
        seat = Seat.learner(load_settings(), tmp_path_factory.mktemp("store") / "db")
        seat.take(messages([at(step, str(subject), map=80) for step in range(steps) for subject in range(subjects)]))
        return seat.partition

    return busy


def test_memory_holds_only_the_subjects_of_the_last_two_periods(busy):
    partition = busy(3, 1)
    for _ in range(2):
        changes = partition.snapshot()
        partition.store.save(changes)
        partition.states["0"] = partition.states.get("0")
    assert {*partition.states._changed, *partition.states._saved} == {"0"}
    assert msgspec.json.decode(changes[b"checkpoint"])["next_offset"] == 3
    assert partition.states.get("2").clock.begun
