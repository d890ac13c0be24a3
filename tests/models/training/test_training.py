import threading

import numpy as np
import pytest
from sklearn.neural_network import MLPRegressor

import posl
from posl.simulations.ward import simulate_ward
from posl_models.learners.historical.elastic_net import ElasticNet
from posl_models.learners.predictors.adam import Perceptron
from posl_models.training import fitting
from posl_models.training.dataset import Dataset
from posl_models.training.sample import Sample
from streams import QUICK, at, run, series, wandering, ward_model


def test_a_model_is_the_same_whatever_the_interleaving_and_after_a_round_trip(tmp_path):
    ward = simulate_ward(10, 500, seed=100)
    posl.train(sorted(ward, key=lambda observation: observation.subject_id)).save(tmp_path / "model")
    loaded = posl.PooledModel.load(tmp_path / "model")
    assert loaded.id == ward_model().id
    assert run(ward[:300], model=loaded) == run(ward[:300], model=ward_model())


def test_a_label_is_the_value_one_horizon_later_in_time():
    sample = Sample(posl.load_settings())
    sample.add([*(at(m, map=70 + m) for m in (0, 1, 5, 7, 10)), at(15, "b", map=50), at(20, "b", map=40)])
    np.testing.assert_array_equal(
        Dataset(sample.settings, sample.stays).changes(5), [5, np.nan, 5, np.nan, np.nan, -10, np.nan]
    )


def test_baseline_covariates_reach_the_historical_learners():
    """Only the covariates tell, at the first step, which way a subject will go."""
    random, observations = np.random.default_rng(0), []
    for subject in range(120):
        unit, dose = random.choice(["up", "down"]), random.random()
        slope = (1 if unit == "up" else -1) + dose
        observations += [
            at(m, str(subject), baseline={"unit": str(unit), "dose": dose}, map=80 + slope * m) for m in (0, 5)
        ]
    model = posl.train(observations)

    def first(**baseline):
        return run([at(0, baseline=baseline, map=80)], model=model)[0].horizons[0].candidates["elastic_net"].prediction

    assert first(unit="up", dose=0.9) == pytest.approx(89.5, abs=0.5)
    assert first(unit="down", dose=0.1) == pytest.approx(75.5, abs=0.5)
    assert 75 < first(unit="new", dose="unknown") < 90


def test_the_sample_stays_bounded_and_keeps_taking_new_subjects():
    sample = Sample(posl.load_settings({"trainer": {"max_steps": 3000, "max_subjects": 20}}))
    for wave in range(12):
        subjects = [f"{wave}-{bed}" for bed in range(40)]
        sample.add(at(100 * wave + m, subject, map=80) for m in range(99) for subject in subjects)
        sample.add(at(100 * wave + 99, subject, exit=True) for subject in subjects)
        assert sample.size == sum(len(stay.steps) for stay in sample.stays) <= 3000
    assert any(stay.subject.startswith("11-") for stay in sample.stays)


def test_too_little_data_is_a_clear_error():
    with pytest.raises(posl.PoslError, match="too little to train on: 15 step"):
        posl.train(series(wandering(20)))


def test_a_model_for_another_step_is_refused():
    with pytest.raises(posl.PoslError, match="trained with step_seconds = 60"):
        posl.Forecaster(ward_model(), posl.load_settings({"step_seconds": 300}))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[:-10], "cut short"),
        (lambda data: b"subject_id,time" + data, "not a pooled model"),
        (lambda data: data[:8] + b"\x09" + data[9:], "format 9.*upgrade"),
    ],
)
def test_a_damaged_model_is_refused(damage, message):
    with pytest.raises(posl.PoslError, match=message):
        posl.PooledModel.decode(damage(ward_model().encode()))


def test_linked_subjects_share_a_fold(monkeypatch):
    folds, real = [], fitting.training_folds
    monkeypatch.setattr(fitting, "training_folds", lambda *arguments: folds.extend(real(*arguments)) or folds)
    stream = [
        at(m, f"{room}{bed}", baseline={"room": room}, map=70.0 + m % 7)
        for m in range(45)
        for room in "abc"
        for bed in "123"
    ]
    posl.train(stream, settings=posl.load_settings(QUICK | {"link_by": "room"}))
    assert [set(valid // 120) for _, valid in folds] == [{0}, {0}, {1}, {1}, {2}, {2}]


def test_the_number_of_threads_changes_no_model(monkeypatch):
    ward, ids = simulate_ward(4, 150), set()
    for threads in "1", "5":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        ids.add(posl.train(ward).id)
    assert len(ids) == 1


def test_a_learner_that_is_not_thread_safe_is_fitted_in_the_callers_thread(monkeypatch):
    threads, fit = [], ElasticNet.fit
    monkeypatch.setattr(ElasticNet, "fit", lambda *args: threads.append(threading.current_thread()) or fit(*args))
    monkeypatch.setattr(ElasticNet, "thread_safe", False)
    posl.train(simulate_ward(3, 100))
    assert threads == [threading.current_thread()] * 7


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("hidden", [(), (12,), (16, 8, 4)])
def test_the_network_descends_as_scikit_learns_does(hidden):
    random = np.random.default_rng(0)
    x, weight = random.standard_normal((300, 7), np.float32), random.random(300, np.float32)
    y = abs(x[:, 0]) - x[:, 1] * x[:, 2]
    options = {"alpha": 0.5, "batch_size": 64, "max_iter": 5, "learning_rate_init": 0.01, "shuffle": False}
    reference = MLPRegressor(hidden_layer_sizes=hidden, random_state=3, **options).fit(x, y, sample_weight=weight)
    ours = Perceptron([7, *hidden, 1], 0.5, np.random.RandomState(3))
    ours.descend([(x[at : at + 64], y[at : at + 64], weight[at : at + 64]) for at in range(0, 300, 64)] * 5, 0.01)
    for layer, *expected in zip(ours.layers, reference.coefs_, reference.intercepts_, strict=True):
        np.testing.assert_allclose(layer, np.vstack(expected), atol=1e-5)
