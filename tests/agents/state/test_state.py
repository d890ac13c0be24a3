import random
import shutil
import time

import msgspec
import pytest

from agents.kafka_tools import Counting
from posl_agents.kafka.topics import TOMBSTONE_SECONDS, Topic
from posl_agents.state.changelog import Changelog, Fenced
from posl_agents.state.partition import Checkpoint, Partition, read_checkpoint
from posl_agents.state.states import StoredStates
from posl_agents.state.store import MAX_SWEPT, Store
from posl_schemas.errors import PoslError

SWEEP_SUBJECTS = 200


class Digits:
    state_bytes = 8
    encode_state = staticmethod(b"%d".__mod__)
    decode_state = int


def commit(partition, local=True):
    changes = partition.snapshot()
    if local:
        partition.store.save(changes)
        partition.store.upload(partition.changelog.append)
    else:
        partition.changelog.append(changes)


@pytest.mark.parametrize("harm", ["none", "wiped", "corrupt"])
def test_a_restore_finds_all_that_reached_the_changelog(clients, topics, tmp_path, harm):
    partition = Partition.restore(Counting(topics), 0, clients, tmp_path)
    partition.states["stays"] = partition.states["leaves"] = 1
    commit(partition)
    partition.states["stays"] = 2
    partition.states.pop("leaves")
    partition.checkpoint.next_offset = 7
    commit(partition, local=False)
    partition.store.close()
    if harm == "wiped":
        shutil.rmtree(tmp_path / "0")
    if harm == "corrupt":
        next((tmp_path / "0").glob("MANIFEST-*")).write_bytes(b"rubbish" * 100)

    restored = Partition.restore(Counting(topics), 0, clients, tmp_path)
    assert (restored.states.get("stays"), restored.states.get("leaves")) == (2, None)
    assert restored.checkpoint.next_offset == 7


@pytest.mark.parametrize(("since", "found"), [("nothing", (2, 1)), ("own upload", (2, 1)), ("another's", (3, None))])
def test_snapshots_stand_only_while_the_changelog_has_not_gone_on(clients, topics, tmp_path, caplog, since, found):
    def restore(folder):
        return Partition.restore(Counting(topics), 0, clients, tmp_path / folder)

    def crash_after_appending(changes):
        first.changelog.append(changes)
        raise KeyboardInterrupt

    first = restore("first")
    first.states["a"] = first.states["leaves"] = 1
    commit(first)
    first.states["a"], first.states["b"], first.checkpoint.next_offset = 2, 1, 7
    first.states.pop("leaves")
    first.store.save(first.snapshot())
    if since == "own upload":
        with pytest.raises(KeyboardInterrupt):
            first.store.upload(crash_after_appending)
    first.store.close()
    if since == "another's":
        other = restore("other")
        other.states["a"], other.checkpoint.next_offset = 3, 7
        other.states.pop("leaves")
        commit(other)

    back = restore("first")
    assert ("Rebuilding" in caplog.text) == (since != "nothing")
    commit(back)
    for partition in back, restore("empty"):
        assert tuple(map(partition.states.get, ("a", "b", "leaves"))) == (*found, None)
        assert partition.checkpoint.next_offset == 7


def test_a_former_owner_cannot_write_and_its_open_transaction_is_void(clients, topics):
    former = Changelog(clients, topics.learner_changelog, 0)
    former.append({b"key": b"committed"})
    interrupted = Changelog(clients, topics.learner_changelog, 0)
    interrupted._producer.begin_transaction()
    interrupted._produce(b"key", b"unfinished")
    interrupted._producer.flush()
    owner = Changelog(clients, topics.learner_changelog, 0)
    with pytest.raises(Fenced):
        former.append({b"key": b"stale"})
    assert [changes for changes, _ in owner.read(0)] == [{b"key": b"committed"}]


def test_a_state_of_several_megabytes_is_taken(clients, topics):
    changelog = Changelog(clients, topics.learner_changelog, 0)
    state = random.Random(0).randbytes(4_000_000)
    changelog.append({b"key": state})
    assert [changes for changes, _ in changelog.read(0)] == [{b"key": state}]


@pytest.mark.parametrize(
    ("topic_id", "age", "kept"), [("same", 0, True), ("other", 0, False), ("same", TOMBSTONE_SECONDS, False)]
)
def test_a_folder_is_trusted_only_if_recent_and_of_the_same_topic(tmp_path, monkeypatch, topic_id, age, kept):
    store = Store(tmp_path / "db", "same")
    store.write({b"key": b"value"}, 5)
    store.close()
    later = time.time() + age
    monkeypatch.setattr(time, "time", lambda: later)
    store = Store(tmp_path / "db", topic_id)
    assert (store.offset, store.get(b"key")) == ((5, b"value") if kept else (0, None))


def test_idle_subjects_vanish_at_once_and_are_swept_bit_by_bit(tmp_path):
    store = Store(tmp_path / "db", "topic")
    states = StoredStates(store, Digits, idle_seconds=100, clock=1000)
    for number in range(2 * SWEEP_SUBJECTS + 10):
        states[str(number)] = number
    store.write(states.take_changes(SWEEP_SUBJECTS), 1)
    states.clock = 1100
    assert states.get("7") == 7
    states["7"] = 8
    states.clock = 1101
    assert (states.get("7"), states.get("8")) == (8, None)

    deleted = []
    for offset in (2, 3, 4, 5):
        changes = states.take_changes(SWEEP_SUBJECTS)
        store.write(changes, offset)
        deleted.append(list(changes.values()).count(None))
    assert (sum(deleted), max(deleted)) == (2 * SWEEP_SUBJECTS + 9, SWEEP_SUBJECTS)
    assert states.get("7") == 8


def test_reading_leaves_nothing_to_save_and_only_a_write_gives_up_an_idle_states_input(tmp_path):
    class Holding(Digits):
        held = str

    store = Store(tmp_path / "db", "topic")
    states = StoredStates(store, Holding, idle_seconds=100, clock=0)
    states["idle"], states.clock = 1, 50
    states["live"] = 2
    store.write(states.take_changes(0), 1)
    states = StoredStates(store, Holding, idle_seconds=100, clock=101)
    assert (*map(states.get, ("idle", "live", "unknown")), len(states)) == (None, 2, None, 1)
    assert (states.take_lapsed(), states.updates, states.take_changes(0)) == ([], 0, {})
    states["idle"] = 3
    assert (states.take_lapsed(), len(states)) == (["1"], 2)


def test_one_sweep_takes_a_bounded_number(tmp_path):
    store = Store(tmp_path / "db", "topic")
    store.write({b"subject/%d" % number: bytes(8) for number in range(MAX_SWEPT + 1)}, 1)
    assert [len(store.sweep(1, 10 * MAX_SWEPT)) for _ in range(2)] == [MAX_SWEPT, 1]


def test_a_state_on_its_way_to_the_store_is_still_seen(tmp_path):
    states = StoredStates(Store(tmp_path / "db", "topic"), Digits, idle_seconds=100, clock=0)
    states["a"] = 1
    states.take_changes(SWEEP_SUBJECTS)
    assert states.get("a") == 1


@pytest.mark.parametrize(
    ("checkpoint", "complaint"), [(Checkpoint("id", version=99), "upgrade"), (Checkpoint("former"), "made anew")]
)
def test_an_unfit_checkpoint_is_refused(checkpoint, complaint):
    with pytest.raises(PoslError, match=complaint):
        read_checkpoint(msgspec.json.encode(checkpoint), Topic("inputs", "id", 1))
