"""The limits of docs/limits.md, in process and in the roles."""

import random
import subprocess
import sys
import time

import msgspec
import numpy as np
import pytest
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from aiokafka.record.memory_records import MemoryRecords
from msgspec.structs import replace
from prometheus_client import REGISTRY

import posl
from offline import Seat, messages, passed_on, rejected
from posl.cli.consume import _without_repeats, _write
from posl_agents.runtime.batches import OVERSIZED_HEADER, bounded
from posl_models.features.design import Design
from posl_models.learners.individual.linear import Linear
from posl_models.learners.predictors.network import MAX_WIDTH, Network, Standardiser
from posl_models.learners.predictors.trees import Split, Trees
from posl_schemas.errors import PoslError
from stored import Stored
from streams import at, run, series, wandering

BARE = posl.load_settings(preset="bare")

UNDER_A_CAP = """
import json, resource, sys
from posl_agents.runtime.batches import bounded
from posl_schemas.decoding import BadRecord, decode_observations

size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + (64 << 20),) * 2)
head = b'{"subject_id": "a", "time": "2021-01-01T00:00:00Z"'
for value in (
    b" " * 1_000_000 + head + b"}",
    b"[" * 900_000,
    head + b', "values": ' + b'{"a":' * 150_000,
    head + b', "values": ' + json.dumps({str(i): 1 for i in range(513)}).encode() + b"}",
    head + b', "baseline": ' + json.dumps({str(i): 1 for i in range(129)}).encode() + b"}",
    head.replace(b'"a"', b'"%b"' % (b"a" * 257)) + b"}",
    b"[" + b",".join([head + b"}"] * 10_001) + b"]",
):
    try:
        decode_observations(value)
    except BadRecord as bad:
        print(bad.reason)
print(b"posl-oversized" in bounded(sys.stdin.buffer.read()))
"""


def batch(codec, megabytes, first=0):
    builder = DefaultRecordBatchBuilder(2, codec, False, -1, -1, -1, 2**31 - 1)
    for number in range(megabytes):
        builder.append(number, 1000, None, bytes(1 << 20), [])
    return first.to_bytes(8) + bytes(builder.build())[8:]


def unpacked(data):
    batches = MemoryRecords(data)
    return [record for each in iter(batches.next_batch, None) for record in each]


def damaged(kind):
    return REGISTRY.get_sample_value("posl_damaged_total", {"kind": kind})


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is set by way of /proc")
def test_refusals_need_little_memory():
    done = subprocess.run([sys.executable, "-c", UNDER_A_CAP], input=batch(4, 200), capture_output=True)
    assert done.stdout.decode().split() == ["too_large", "invalid", "invalid", *["too_large"] * 4, "True"], done.stderr


@pytest.mark.parametrize("codec", [1, 3, 4], ids=["gzip", "lz4", "zstd"])
def test_a_batch_that_expands_too_far_becomes_a_mark_at_its_last_offset(codec):
    good, mark = unpacked(bounded(batch(codec, 1) + batch(codec, 33, first=1) + batch(codec, 1, first=34)))
    assert (len(good.value), mark.offset, list(mark.headers)) == (1 << 20, 33, [(OVERSIZED_HEADER, b"1")])


def test_a_fetch_of_many_batches_is_cut_short():
    assert len(unpacked(bounded(b"".join(batch(4, 10, first) for first in range(0, 80, 10))))) == 40


def test_a_subject_past_the_limit_is_refused_until_a_place_is_free(monkeypatch):
    forecaster = posl.Forecaster(settings=replace(BARE, max_subjects=2))
    records = forecaster.observe_many([at(minute, name, map=80) for minute in (0, 1) for name in "abc"])
    assert ([record.subject_id for record in records], forecaster.rejects) == (list("abab"), {"too_many_subjects": 2})
    later = time.monotonic() + 2 * BARE.idle_seconds
    monkeypatch.setattr(time, "monotonic", lambda: later)
    assert len(forecaster.observe(at(2, "c", map=80))) == 1


def test_groups_count_towards_the_limit():
    forecaster = posl.Forecaster(settings=replace(BARE, max_subjects=5, link_by="ward"))
    assert len(forecaster.observe_many([at(i, baseline={"ward": i}, map=80) for i in range(20)])) == 20
    assert len(forecaster._driver.learner_states) == 5


@pytest.mark.parametrize("seed", range(3))
def test_the_same_subjects_are_refused_however_commits_and_restarts_fall(tmp_path, seed):
    settings, rng = replace(BARE, max_subjects=4, idle_steps=5), random.Random(seed)
    seat, heard, refusals = Seat.learner(settings, tmp_path / "first"), {}, 0
    for minute in range(150):
        name = rng.choice("abcdefghij")
        heard = {other: then for other, then in heard.items() if then >= minute - 6}
        fits = name in heard or len(heard) < 4
        heard |= {name: minute} if fits else {}
        reasons = rejected(seat.take(messages([at(minute / 10, name, map=80)]), 60 * minute))
        assert reasons == ([] if fits else [(name, "too_many_subjects")])
        refusals += not fits
        if rng.random() < 0.3:
            seat.commit()
        if rng.random() < 0.05:
            seat = Seat.learner(settings, tmp_path / str(minute), seat.commit())
    assert refusals > 5


@pytest.mark.parametrize("comes_back", [True, False])
def test_a_held_sample_is_rejected_when_its_subject_goes_idle(tmp_path, comes_back):
    seat = Seat.learner(BARE, tmp_path / "db")
    outputs = seat.take(messages([at(0, map=80), at(500, map=80)]))
    for minute in range(4):
        seat.commit()
        outputs += seat.take(messages([at(minute, "a" if comes_back else "b", map=80)]), 2 * BARE.idle_seconds)
    assert (rejected(outputs), b"subject/a" in seat.commit()) == ([("a", "wild_clock")], comes_back)


def test_a_backtest_counts_a_sample_that_is_still_held():
    with pytest.warns(UserWarning, match="'wild_clock': 1"):
        posl.forecast([at(0, map=80), at(500, map=80)])


@pytest.mark.parametrize("function", [posl.forecast, posl.train])
def test_lists_of_observations_are_checked(function):
    with pytest.raises(PoslError, match="not an observation"):
        function([at(0, map="high")])


def test_consume_keeps_a_time_that_comes_again_after_a_reset(tmp_path):
    observations = [*series(wandering(100)), *series(wandering(30, seed=1), first=40)]
    records = run(observations)
    assert len({record.time for record in records}) < len(records)
    with pytest.warns(UserWarning, match="late"):
        assert _write(_without_repeats([records[:110], records[90:]]), tmp_path / "out.csv") == len(
            posl.forecast(observations)
        )


@pytest.mark.parametrize("cut", [0, 3, 40])
def test_a_damaged_state_costs_only_its_own_subjects_past(tmp_path, cut):
    seat, before = Seat.learner(BARE, tmp_path / "before"), damaged("state")
    seat.take(messages([at(0, "a", map=80), at(0, "b", map=80)]))
    changelog = seat.commit()
    full = replace(BARE, max_subjects=2)
    seat = Seat.learner(full, tmp_path / "after", changelog | {b"subject/a": changelog[b"subject/a"][:cut]})
    candidates = passed_on(seat.take(messages([at(1, "a", map=80), at(1, "b", map=80)])))
    steps = [msgspec.json.decode(each.value)["step"] for each in Seat.ensembler(BARE, tmp_path / "e").take(candidates)]
    assert (steps, damaged("state") - before, len(seat.partition.states)) == ([0, 1], 1, 2)


def test_each_step_of_damaged_candidates_is_rejected_and_the_rest_go_on(tmp_path):
    learner, ensembler = Seat.learner(BARE, tmp_path / "l"), Seat.ensembler(BARE, tmp_path / "e")
    lots = [passed_on(learner.take(messages([at(n, "a", map=80), at(n, "b", map=70)]))) for n in range(3)]
    cut, before = [[(None, value[:-9], headers)] for [(_, value, headers)] in lots], damaged("candidates")
    repeat, foreign = cut[0], [(None, None, [("posl-rows", b"\xc1")]), (None, lots[1][0][1], ())]
    outputs = ensembler.take(lots[0] + repeat + foreign + cut[1] + lots[2])
    rejects = [msgspec.json.decode(each.value) for each in outputs if each.topic == "rejects"]
    assert [(each["subject_id"], each["reason"], each["offset"]) for each in rejects] == [
        ("a", "invalid", 2),
        ("b", "invalid", 3),
    ]
    assert rejects[0]["record"] == '{"subject_id":"a","time":"2021-01-01T00:01:00Z"}'
    assert (len(outputs), damaged("candidates") - before) == (6, 4)


def test_an_exit_in_damaged_candidates_is_rejected_as_an_exit(tmp_path):
    last = at(0, "a", map=80, exit=True)
    [(_, value, headers)] = passed_on(Seat.learner(BARE, tmp_path / "l").take(messages([last])))
    outputs = Seat.ensembler(BARE, tmp_path / "e").take([(None, value[:-9], headers)])
    assert [msgspec.json.decode(each.value)["record"] for each in outputs] == [
        '{"subject_id":"a","time":"2021-01-01T00:00:00Z"}',
        '{"subject_id":"a","exit":true}',
    ]


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"individual": {"x": {"kind": "os:abort"}}}, "imports code"),
        ({"individual": {"x": {"kind": "a_plug_in"}}}, "imports code"),
        ({"individual": {"x": {"kind": "sklearn", "estimator": "os:abort"}}}, "imports code"),
        ({"historical": {"x": {"kind": "os:abort"}}}, "imports code"),
        ({"individual": {f"x{i}": {"kind": "last_value"} for i in range(65)}}, "more than 64"),
        ({"individual": {"x": {"kind": "ridge", "inputs": ["*"]}}, "horizons": tuple(range(1409, 1441))}, "bytes"),
        ({"step_seconds": 10**15}, "calendar"),
    ],
)
def test_a_models_own_settings_can_neither_import_nor_demand_much(change, complaint):
    model = Stored().model
    model.settings = replace(model.settings, **change)
    with pytest.raises(PoslError, match=complaint):
        posl.Forecaster(model)


def test_a_predictor_cannot_cost_more_than_its_size_suggests():
    trees = Trees.of([Split(0, 1.5, False, 10.0, 20.0)])
    trees.depth[:] = 200
    wide = Network(Standardiser.fit(np.eye(1)), [np.zeros((2, MAX_WIDTH + 1)), np.zeros((MAX_WIDTH + 2, 1))])
    for predictor in trees, wide:
        with pytest.raises(ValueError, match=r"not all there|wider"):
            predictor.validate(1)


def test_a_category_named_like_a_pattern_is_one_column():
    assert Design(["baseline.grade=A*", "baseline.grade=AB"], ["baseline.grade=A*"], True, 5).names == [
        "baseline.grade=A*"
    ]


def test_a_refitted_learner_finds_its_examples_however_many_it_has_seen():
    learner = Linear(first=2, every=1, window=3)
    state = np.arange(float(learner.state_size(1)))
    assert (learner._examples(state, range(2**60 + 3, 2**60 + 6)) == learner._ring(state)[[3, 0, 1]]).all()
