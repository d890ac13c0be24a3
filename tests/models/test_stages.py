"""The promises of the two stages: no look ahead, no effect of batching or of storing, no effect across subjects."""

import math

import numpy as np
import pytest

import posl
from posl.engine.driver import Driver
from posl.simulations.ward import simulate_ward
from posl_models.candidates import Candidates, Silence
from posl_models.ensembler_stage import EnsemblerStage
from posl_models.learner_stage import LearnerStage
from streams import at, run, series, wandering, ward_model


@pytest.fixture(scope="module")
def ward():
    return simulate_ward(4, 240, seed=1)


@pytest.fixture(scope="module")
def whole(ward):
    return run(ward, model=ward_model())


def test_cutting_the_input_at_any_time_leaves_earlier_forecasts_unchanged(ward, whole):
    for cut in sorted({observation.time for observation in ward}):
        before = [observation for observation in ward if observation.time <= cut]
        assert run(before, model=ward_model()) == [record for record in whole if record.time <= cut]


@pytest.mark.parametrize("size", [1, 7, 100])
def test_batching_and_storing_change_nothing(ward, whole, size):
    settings = posl.load_settings()
    learner, ensembler = LearnerStage(settings), EnsemblerStage(settings)
    first, second, records = {}, {}, []
    for start in range(0, len(ward), size):
        candidates, _ = learner.process(first, list(enumerate(ward))[start : start + size], ward_model())
        records += ensembler.process(second, Candidates.decode(candidates.encode())).records()
        first = {key: learner.decode_state(learner.encode_state(state)) for key, state in first.items()}
        second = {key: ensembler.decode_state(ensembler.encode_state(state)) for key, state in second.items()}
    assert records == whole


def test_a_batch_with_no_rows_is_the_callers_own_and_names_the_model_in_use():
    learner = LearnerStage(posl.load_settings())
    for model in None, ward_model(), ward_model(), None:
        empty, _ = learner.process({}, [], model)
        some, _ = learner.process({}, [(0, at(0, map=70))], model)
        assert empty.encode() == some.take(slice(0)).encode()
        empty.silences = [Silence("a", 0, 0, 0, None, None, None)]


def test_a_day_old_state_is_small():
    driver = Driver(ward_model(), posl.load_settings())
    list(driver.batches(series(wandering(1440).round(1))))
    learned, ensembled = driver.learner_states["a"], driver.ensembler_states["a"]
    assert len(driver.learner.encode_state(learned)) + len(driver.ensembler.encode_state(ensembled)) < 11_000


def test_absorbing_leaves_the_states_that_processing_does(ward):
    late, revised = at(0, map=60), at(1, hr=70)
    inputs = list(enumerate([*ward[:-50], at(1, map=70), revised, late]))
    absorbing, processing = LearnerStage(posl.load_settings()), LearnerStage(posl.load_settings())
    absorbed, processed = {}, {}
    absorbing.absorb(absorbed, inputs)
    assert processing.process(processed, inputs, ward_model())[1][-1][1].observation == late
    assert {key: absorbing.encode_state(state) for key, state in absorbed.items()} == {
        key: processing.encode_state(state) for key, state in processed.items()
    }
    assert absorbing.process(absorbed, [], None)[1] == []


def test_subjects_do_not_affect_each_other(ward, whole):
    one = ward[0].subject_id
    alone = run([observation for observation in ward if observation.subject_id == one], model=ward_model())
    assert alone == [record for record in whole if record.subject_id == one]


def test_the_forecast_is_the_weighted_sum_of_the_candidates(whole):
    for ahead in (ahead for record in whole for ahead in record.horizons):
        candidates = ahead.candidates.values()
        assert math.fsum(c.weight for c in candidates) == pytest.approx(1)
        assert math.fsum(c.weight * c.prediction for c in candidates) == pytest.approx(ahead.forecast)


def test_without_a_model_the_historical_learners_abstain_until_one_comes():
    forecaster, observations = posl.Forecaster(), series(wandering(400))
    alone = forecaster.observe_many(observations[:200])[-1]
    forecaster.model = ward_model()
    joined = forecaster.observe_many(observations[200:])[-1]
    assert (alone.model_id, joined.model_id) == (None, ward_model().id)
    historical = [*forecaster.settings.historical, *forecaster.settings.adapted]
    assert {(c.prediction, c.weight) for c in map(alone.horizons[0].candidates.get, historical)} == {(None, 0)}
    assert sum(joined.horizons[0].candidates[name].weight for name in historical) > 0.1


def test_a_subject_is_forecast_from_its_first_valid_value():
    records = run([at(0, map=0, hr=70), at(1, map=500), at(2, map=75)])
    assert [(record.status, len(record.horizons)) for record in records] == [("no_target", 0), ("ok", 1)]
    assert records[1].horizons[0].forecast == pytest.approx(75)


def test_the_state_goes_with_the_exit_or_after_idling(monkeypatch):
    forecaster = posl.Forecaster()
    forecaster.observe_many([*series(wandering(50)), at(50, exit=True), at(50, "b", map=80)])
    assert list(forecaster._driver.ensembler_states) == ["b"]
    assert len(forecaster._driver.learner.encode_state(forecaster._driver.learner_states["a"])) < 300
    monkeypatch.setattr("time.monotonic", lambda: 1e12)
    forecaster.observe(at(51, "c", map=80))
    assert list(forecaster._driver.learner_states) == list(forecaster._driver.ensembler_states) == ["c"]


def test_another_target_step_and_unit():
    settings = posl.load_settings({"target": "load", "step_seconds": 3600, "horizons": [1]})
    load = 1e6 * (wandering(600) - 80)
    records = posl.Forecaster(settings=settings).observe_many([at(60 * i, load=value) for i, value in enumerate(load)])
    forecasts = np.array([record.horizons[0].forecast for record in records])
    assert np.mean((forecasts[:-1] - load[1:]) ** 2) < 0.8 * np.mean(np.diff(load) ** 2)
    assert records[-1].horizons[0].p_below is None
