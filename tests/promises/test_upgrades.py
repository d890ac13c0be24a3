"""What earlier releases stored must open, and a change of settings keeps all the state that it can."""

import math
import zlib

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

import posl
from offline import TOPICS, Seat, forecasts_of, passed_on, rejected
from posl_agents.kafka.model_topic import Pointer
from posl_agents.roles.learner import LearnerRole
from posl_agents.state.partition import Partition, read_checkpoint
from posl_agents.state.store import CHECKPOINT_KEY, SUBJECT_PREFIX, TOUCHED
from posl_models.candidates import Candidates
from posl_models.core.layout import _shape, _views
from posl_models.core.packing import unpack
from posl_schemas.errors import NewerFormat, PoslError
from stored import FIXTURES, SECONDS, Stored

V1 = Stored()
SETTINGS = V1.settings


@pytest.fixture(params=sorted(folder.name for folder in FIXTURES.glob("v*")))
def stored(request):
    return Stored(request.param)


def leaves(tree, path=()):
    if not isinstance(tree, dict | list):
        return {path: tree}
    branches = tree.items() if isinstance(tree, dict) else enumerate(tree)
    return {where: leaf for key, branch in branches for where, leaf in leaves(branch, (*path, key)).items()}


def carry_on(stored, settings, folder):
    outputs = Seat.learner(settings, folder / "l", stored.learner, stored.model).take(stored.observations, SECONDS)
    assert rejected(outputs) == [("gone", "late")]
    return decoded(Seat.ensembler(settings, folder / "e", stored.ensembler).take(passed_on(outputs)))


def decoded(outputs):
    return [msgspec.json.decode(value) for value in forecasts_of(outputs)]


def assert_holds(forecasts, expected):
    """A later release may add fields."""
    found, wanted = leaves(forecasts), leaves(expected)
    assert len(forecasts) == len(expected) > 0
    for where, leaf in wanted.items():
        assert found[where] == (pytest.approx(leaf, abs=1e-6) if isinstance(leaf, float) else leaf), where


def own_predictions(forecasts, learner, horizon):
    return [
        each["candidates"][learner]["prediction"]
        for forecast in forecasts
        for each in forecast["horizons"]
        if each["horizon"] == horizon
    ]


def test_stored_states_and_model_carry_on_to_the_stored_forecasts(stored, tmp_path):
    assert_holds(carry_on(stored, stored.settings, tmp_path), stored.forecasts)
    assert msgspec.json.decode(stored.read("pointer.json"), type=Pointer).parts == 1


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("v*/forecaster.state")), ids=lambda path: path.parent.name)
def test_a_saved_forecaster_carries_on_to_the_stored_forecasts(path):
    stored = Stored(path.parent.name)
    records = posl.Forecaster.load(path).observe_many(msgspec.json.decode(value) for _, value, _ in stored.observations)
    assert_holds(msgspec.json.decode(msgspec.json.encode(records)), stored.forecasts)


def test_stored_candidates_give_the_stored_forecasts(stored, tmp_path):
    ensembler = Seat.ensembler(stored.settings, tmp_path / "e", stored.ensembler)
    assert_holds(decoded(ensembler.take(stored.candidates)), stored.forecasts)


def blocks_in(version, description, numbers):
    if version < 3:
        return _views(np.frombuffer(numbers), msgspec.msgpack.decode(description))
    blocks = msgspec.msgpack.decode(zlib.decompress(description))
    return _views(unpack(numbers, sum(math.prod(_shape(axes)) for axes in blocks.values())), blocks)


def test_no_stored_number_is_dropped(stored, tmp_path):
    for seat in (
        Seat.learner(stored.settings, tmp_path / "l", stored.learner),
        Seat.ensembler(stored.settings, tmp_path / "e", stored.ensembler),
    ):
        assert seat.partition.checkpoint.next_offset > 0
        assert len(seat.partition.states) == len(seat.changelog) - 1
        for key in seat.changelog.keys() - {CHECKPOINT_KEY}:
            state = seat.partition.states.get(key.removeprefix(SUBJECT_PREFIX).decode())
            stored_state = msgspec.msgpack.decode(seat.changelog[key][TOUCHED.size + 1 :])
            if isinstance(stored_state[-1], bytes) and stored_state[-1]:
                version = seat.changelog[key][TOUCHED.size]
                # What waited in several delays now waits in one, and the interval's copy lay behind its own numbers.
                for name, (_, block) in blocks_in(version, *stored_state[-2:]).items():
                    kept = block[:5] if version < 3 and name.startswith("interval") else block
                    assert np.isin(kept[~np.isnan(kept)], getattr(state, "numbers", state)).all(), name


def without(table, name):
    return {key: value for key, value in table.items() if key != name}


@pytest.mark.parametrize(
    "change",
    [
        {"individual": {"new": {"kind": "last_value"}, **SETTINGS.individual}},
        {"individual": without(SETTINGS.individual, "smoothing")},
        {"historical": without(SETTINGS.historical, "trees")},
        {"horizons": (2, 1, 5)},
        {"horizons": (5,)},
        {"signals": {"temperature": (30, 45), **SETTINGS.signals}},
        {"signals": without(SETTINGS.signals, "spo2")},
    ],
    ids=["+individual", "-individual", "-historical", "+horizon", "-horizon", "+signal", "-signal"],
)
def test_a_change_keeps_the_rest_of_the_state(change, tmp_path):
    settings = replace(SETTINGS, **change)
    forecasts = carry_on(V1, settings, tmp_path)
    for learner in "ridge", "refitted", "network":
        assert own_predictions(forecasts, learner, 5) == pytest.approx(own_predictions(V1.forecasts, learner, 5))

    def risk(settings, folder):
        seat = Seat.ensembler(settings, tmp_path / folder, V1.ensembler)
        axes = seat.role.stage._layout._axes
        blocks = _views(seat.partition.states.get(V1.forecasts[0]["subject_id"]), axes)
        [name] = [name for name in blocks if name.startswith("risk @5") and name.endswith("sums")]
        k = axes[name][0].index("ridge")
        return [blocks[name][1][k, k], *blocks["interval @5"][1]]

    assert risk(settings, "changed") == risk(SETTINGS, "same")
    assert risk(settings, "again")[0] > 0


def test_a_learner_with_other_options_starts_anew_alone(tmp_path):
    individual = SETTINGS.individual | {"refitted": SETTINGS.individual["refitted"] | {"every": 9}}
    forecasts = carry_on(V1, replace(SETTINGS, individual=individual), tmp_path)
    assert any(own_predictions(V1.forecasts, "refitted", 5))
    assert not any(own_predictions(forecasts, "refitted", 5))
    assert own_predictions(forecasts, "ridge", 5) == pytest.approx(own_predictions(V1.forecasts, "ridge", 5))


@pytest.mark.parametrize("change", [{"step_seconds": 30}, {"target": "resp"}, {"link_by": None}])
@pytest.mark.parametrize("role", ["learner", "ensembler"])
def test_a_change_that_state_cannot_follow_is_refused_with_the_way_forward(role, change, tmp_path):
    with pytest.raises(PoslError, match=f"built with {next(iter(change))} .* set it back, or start afresh"):
        getattr(Seat, role)(replace(SETTINGS, **change), tmp_path / "db", getattr(V1, role))


def test_more_partitions_are_refused_at_start_and_under_way(tmp_path):
    grown = type(TOPICS.observations)("in", "in", 2)
    with pytest.raises(PoslError, match=r"partitions = 1 .* start afresh"):
        read_checkpoint(V1.learner[CHECKPOINT_KEY], grown)
    with pytest.raises(PoslError, match=r"gained partitions.* start afresh"):
        Partition.restore(LearnerRole(SETTINGS, TOPICS, lambda: None), 1, None, tmp_path)


def test_a_newer_format_stops_the_worker_and_is_not_taken_for_damage(tmp_path):
    newer = {key: value if key == CHECKPOINT_KEY else value[:8] + b"\x63" for key, value in V1.learner.items()}
    _, value, headers = V1.candidates[0]
    candidates = replace(Candidates.decode(value), version=99).encode()
    for attempt in (
        lambda: Seat.learner(SETTINGS, tmp_path / "l", newer).take(V1.observations, SECONDS),
        lambda: Seat.ensembler(SETTINGS, tmp_path / "e").take([(None, candidates, headers)]),
        lambda: read_checkpoint(b'{"version": 99}', TOPICS.observations),
        lambda: posl.PooledModel.decode(V1.model.encode()[:8] + b"\x63" + V1.model.encode()[9:]),
    ):
        with pytest.raises(NewerFormat, match=r"format 99.*upgrade posl"):
            attempt()
