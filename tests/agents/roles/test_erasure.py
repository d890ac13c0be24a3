"""An erasure in each place that holds a subject, with no broker."""

import json
import random

import msgspec
import pytest
from aiokafka import ConsumerRecord

import posl
from agents.kafka_tools import wait_for
from agents.open_folders import files_in
from posl.watch.ward import Ward
from posl_agents.kafka.erasures import ERASE_HEADER, erasure_of
from posl_agents.kafka.topics import Topic, Topics
from posl_agents.roles.ensembler import EnsemblerRole
from posl_agents.roles.learner import LearnerRole
from posl_agents.state.partition import Checkpoint, Partition
from posl_agents.state.snapshots import Schedule
from posl_agents.state.states import StoredStates
from posl_agents.state.store import ERASED_KEY, Store
from posl_models.training.sample import Sample
from streams import at, series
from watch.records import forecast, step

TOPICS = Topics("t", *(Topic(name, name, 1) for name in ("in", "candidates", "out", "rejects", "m", "l", "e", "warn")))
PLAIN, LINKED = (posl.load_settings(changes, "bare") for changes in ({}, {"link_by": "room"}))
GONE = "erased-subject"
[ERASURE] = erasure_of(GONE, TOPICS.observations)


class Running:
    def __init__(self, role, folder):
        self.role, store = role, Store(folder / "db", "id")
        states = StoredStates(store, role.stage, role.idle_seconds, 0)
        self.partition = Partition(0, None, store, states, Checkpoint("id"), 0)

    def take(self, messages, seconds=0, how="process"):
        first = self.partition.checkpoint.next_offset
        records = [
            ConsumerRecord("", 0, offset, 1000 * seconds, 1, each.key, each.value, None, 0, 0, each.headers or ())
            for offset, each in enumerate(messages, first)
        ]
        outputs = getattr(self.role, how)(self.partition, records)
        self.partition.advance_past(records[-1])
        return outputs

    def save(self):
        """All that the store then holds."""
        store = self.partition.store
        store.save(self.partition.snapshot())
        return {key: store.get(key) for key, _ in store.touches()}


@pytest.fixture
def learner(tmp_path_factory):
    return lambda settings=PLAIN: Running(LearnerRole(settings, TOPICS, lambda: None), tmp_path_factory.mktemp("l"))


@pytest.fixture
def ensembler(tmp_path_factory):
    return lambda: Running(EnsemblerRole(PLAIN, TOPICS), tmp_path_factory.mktemp("e"))


def sent(observations, key=None):
    return [ERASURE._replace(key=key, value=msgspec.json.encode(each), headers=None) for each in observations]


def holds_subject(stored):
    return any(GONE.encode() in key + value for key, value in stored.items())


def test_the_warning_ends_and_no_repeat_reaches_a_later_stay(learner, ensembler):
    low, other = series([50.0] * 9, GONE), series([80.0] * 20, "other")
    held, back = at(10**6, GONE, map=77.7), series([80.0] * 3, GONE)  # The later stay even has the same times.
    candidates = learner().take([*sent([*low, *other[:9], held]), ERASURE, *sent([*back, *other[9:]])])
    assert {each.topic for each in candidates} == {"candidates"}  # No reject quotes what was held.
    outputs = (once := ensembler()).take(candidates)
    last = [json.loads(each.value) for each in outputs if each.topic == "warn"][-1]
    assert (last["subject_id"], last["event"], last["reason"]) == (GONE, "cleared", "ended")
    expected = posl.Forecaster(None, PLAIN).observe_many([*back, *other])
    assert {each.value for each in outputs} >= set(map(msgspec.json.encode, expected))
    assert (twice := ensembler()).take(candidates * 2) == outputs
    assert twice.save() == once.save()


@pytest.mark.parametrize("how", ["process", "replay"])
def test_both_states_go_and_an_upload_is_due_at_once(learner, ensembler, how):
    inputs = [*sent([*series([80.0] * 2, GONE), *series([80.0] * 2, "other")]), ERASURE]
    for running, messages in (learner(), inputs), (ensembler(), learner().take(inputs)):
        running.take(messages[:-1], how=how)
        assert not Schedule().take([running.partition]).uploads
        running.take(messages[-1:], how=how)
        assert Schedule().take([running.partition]) == ([running.partition], [running.partition])
        assert list(running.save()) == [b"subject/other"]
        assert Schedule().take([running.partition]) == ([], [running.partition])  # As after a crash between the two.


@pytest.mark.parametrize("seconds", [0, 2 * LINKED.idle_seconds], ids=["live", "idle"])
def test_every_group_that_it_was_in_forgets_it(learner, seconds):
    running, sample = learner(LINKED), Sample(LINKED)
    for minute, room in enumerate("xxyy"):
        members = [at(minute, name, baseline={"room": room}, map=80) for name in (GONE, "other")]
        running.take(sent(members, room.encode()))
        sample.add(members)
    assert sum(GONE.encode() in value for value in running.save().values()) == 2
    running.take([ERASURE], seconds)
    stored = running.save()
    assert not holds_subject(stored)
    assert seconds or sum(b"other" in value for value in stored.values()) == 2
    sample.erase(GONE)
    assert [list(group.members) for group in sample._groups.values()] == [["other"]] * 2
    assert ([stay.subject for stay in sample.stays], sample.size) == (["other"], 4)


def test_a_header_that_names_no_possible_subject_erases_nothing(learner):
    running = learner(LINKED)
    running.take(sent([at(0, baseline={"room": "x"}, map=80)], b"x"))
    before = running.save()
    running.take([ERASURE._replace(value=b"{", headers=[(ERASE_HEADER, b"\0" * 257 + b"x")])])
    assert running.save() == before


@pytest.mark.parametrize("others", [0, 5])
def test_rocksdb_s_files_are_rid_of_it(tmp_path, others):
    store, noise = Store(tmp_path / "db", "id"), random.Random(0)
    states = [noise.randbytes(size) for size in (200, *[4000] * 8)]
    kept = {b"subject/%d" % number: noise.randbytes(4000) for number in range(others)}

    def on_disk():
        files = b"".join(files_in(tmp_path / "db").values())
        return sum(state[100:132] in files for state in states)

    for offset, state in enumerate(states, 1):
        store.write({b"subject/gone": state} | dict(list(kept.items())[offset - 1 : offset]), offset)
        store._db.flush()
    store.write({b"subject/gone": None}, 20)
    assert on_disk()
    store.write({ERASED_KEY: None}, 21)
    wait_for(lambda: not on_disk())
    store.close()
    store = Store(tmp_path / "db", "id")
    assert (store.offset, {key: store.get(key) for key in kept}) == (21, kept)


def test_the_page_drops_it_in_whatever_order_the_partitions_are_read():
    ward = Ward(PLAIN)
    for name in GONE, "other":
        step(ward, name, 0, at=100)
    ward.erase(GONE, 110)
    step(ward, GONE, 1, at=105)
    ward.note_forecast(forecast(GONE, 2, 50), 111)
    assert list(ward.beds) == ["other"]
    step(ward, GONE, 3, at=120)
    ward.erase(GONE, 110.01)
    assert len(ward.beds[GONE].history.steps()) == 1


@pytest.mark.parametrize("is_restarted", [False, True])
def test_an_erasure_in_a_snapshot_purges_the_files_once_uploaded(tmp_path, is_restarted):
    store, noise = Store(tmp_path / "db", "id"), random.Random(0)
    state, name, uploaded = noise.randbytes(4000), noise.randbytes(20).hex().encode(), {}
    store.save({b"subject/" + name: state, b"subject/other": noise.randbytes(4000), b"checkpoint": b"1"})
    store._db.flush()
    store.save({b"subject/" + name: None, ERASED_KEY: None, b"checkpoint": b"2"})
    if is_restarted:
        store.close()
        store = Store(tmp_path / "db", "id")
    store.upload(lambda changes: uploaded.update(changes) or 5)
    assert (uploaded[b"subject/" + name], uploaded[ERASED_KEY], list(uploaded)[-1]) == (None, None, b"checkpoint")

    def files_with(text):
        return {file.partition("-")[0] for file, content in files_in(tmp_path / "db").items() if text in content}

    wait_for(lambda: not files_with(state[100:132]))
    # The manifest lists the first and last key of former files, until the next start.
    wait_for(lambda: files_with(name) <= {"MANIFEST"})
    store.close()
    Store(tmp_path / "db", "id").close()
    assert not files_with(name)
