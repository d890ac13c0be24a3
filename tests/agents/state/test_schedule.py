"""When snapshots and uploads are due."""

import time

import pytest

from agents.kafka_tools import Counting
from offline import TOPICS, Seat
from posl_agents.state import snapshots
from posl_agents.state.snapshots import MAX_AGE_SECONDS, UPDATES_PER_UPLOAD, Schedule


@pytest.fixture
def busy(tmp_path_factory):
    def busy(subjects, steps):
        partition = Seat(Counting(TOPICS), tmp_path_factory.mktemp("store") / "db").partition
        for _ in range(steps):
            update(partition, subjects)
        return partition

    return busy


def update(partition, subjects):
    for subject in range(subjects):
        partition.states[str(subject)] = 1
    partition.checkpoint.next_offset += subjects


def write(due):
    """Returns how many states were uploaded."""
    uploaded = []
    for partition in due.snapshots:
        partition.store.save(partition.snapshot())
    for partition in due.uploads:
        partition.store.upload(lambda changes: uploaded.append(len(changes) - 1) or 1)
    return sum(uploaded)


@pytest.mark.parametrize("sizes", [[10], [10] * 6, [30, 10, 3, 1]])
def test_uploads_cost_each_update_its_share_and_go_round(busy, monkeypatch, sizes):
    monkeypatch.setattr(snapshots, "MAX_REPLAY", 2 * sum(sizes))
    schedule, partitions = Schedule(), {busy(0, 0): size for size in sizes}
    uploaded, last = 0, dict.fromkeys(partitions, 0)
    for step in range(1, 5 * UPDATES_PER_UPLOAD + 1):
        for partition, size in partitions.items():
            update(partition, size)
        while any(due := schedule.take(partitions)):
            uploaded += write(due)
            last |= dict.fromkeys(due.uploads, step)
        assert 0 <= step * sum(sizes) / UPDATES_PER_UPLOAD - uploaded < max(sizes)
        assert step - min(last.values()) <= UPDATES_PER_UPLOAD
        assert sum(each.states.updates for each in partitions) < snapshots.MAX_REPLAY


@pytest.mark.parametrize("sign", [1, -1], ids=["later", "clock set back"])
def test_an_upload_does_not_wait_for_credit_if_the_partition_is_old_or_leaving(busy, monkeypatch, sign):
    changed, saved, untouched = partitions = [busy(3, 1), busy(3, 1), busy(0, 0)]
    saved.store.save(saved.snapshot())
    assert Schedule().take(partitions) == ([], [])
    assert Schedule().take(partitions, leaving=[saved, untouched]) == ([], [saved])
    then = time.time() + sign * (MAX_AGE_SECONDS + 60)
    monkeypatch.setattr(time, "time", lambda: then)
    assert Schedule().take(partitions) == ([changed], [changed, saved])


def test_large_writes_take_turns(busy, monkeypatch):
    oldest, older, large = busy(2, 1), busy(2, 1), busy(5, 1)
    monkeypatch.setattr(snapshots, "BYTES_PER_COMMIT", 2 * Counting.state_bytes)
    monkeypatch.setattr(snapshots, "MAX_UNSAVED_BYTES", 5 * Counting.state_bytes)
    assert Schedule().take([older, oldest], leaving=[older, oldest]) == ([oldest], [oldest])
    assert Schedule().take([large, older]) == ([large], [])


def test_the_busiest_partition_gets_a_snapshot_once_a_crash_would_replay_too_much(busy, monkeypatch):
    quiet, busiest, replaying = busy(2, 2), busy(3, 2), busy(1, 1)
    replaying.sent_offset = 2
    monkeypatch.setattr(snapshots, "MAX_REPLAY", 10)
    assert Schedule().take([quiet, busiest]) == ([busiest], [])
    assert Schedule().take([busiest]) == Schedule().take([quiet, busiest, replaying]) == ([], [])


def test_no_snapshot_is_taken_in_a_replay(busy):
    partition = busy(1, 20)
    partition.sent_offset = 21
    assert Schedule().take([partition], leaving=[partition]) == ([], [])
