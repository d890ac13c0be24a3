"""The refitted learners: their schedule, their numerics, and their state."""

import math

import numpy as np
import pytest
from sklearn import linear_model
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.arima_process import arma_generate_sample

import posl
from posl_models.candidates import CHANGES
from posl_models.learner_stage import LearnerStage
from posl_models.learners.individual import refitted
from posl_models.learners.individual.arima import Arima, forecast_weights
from posl_models.learners.individual.estimator import Estimator
from posl_models.learners.individual.linear import Linear
from posl_models.learners.individual.setar import Setar
from posl_models.learners.individual.standard_ridge import StandardRidge
from streams import series, wandering


class Recording(refitted.Refitted):
    """Notes the changes that it is fitted on, and predicts their sum."""

    def __init__(self, fails_at=None, **common):
        super().__init__(**common)
        self.trained_on, self.fails_at = [], fails_at

    def fit(self, x, change):
        self.trained_on.append(change.tolist())
        if change[-1] == self.fails_at:
            raise ArithmeticError
        return LinearRegression().fit([[0]], [change.sum()])


def count_up(learner, steps, subjects=1):
    """The examples of each subject are numbered from 100 times its slot."""
    states, predictions, failures = np.zeros((subjects, learner.state_size(1))), [], 0
    for step, slot in np.ndindex(steps, subjects):
        try:
            learner.learn(states[slot], np.zeros(1), step + 100.0 * slot)
            predictions.append(learner.predict(states[slot], np.zeros(1)))
        except ArithmeticError:
            predictions, failures = [*predictions, np.nan], failures + 1
    return np.array(predictions), failures


@pytest.mark.parametrize(
    ("options", "spans"),
    [
        ({"every": 3}, [(0, 4), (0, 7), (0, 10), (0, 13)]),
        ({"every": 3, "window": 4}, [(0, 4), (3, 7), (6, 10), (9, 13)]),
        ({"every": 3, "window": 8}, [(0, 4), (0, 7), (2, 10), (5, 13)]),
        ({"every": 5, "window": 2}, [(2, 4), (7, 9), (12, 14)]),
        ({"every": 0}, [(0, 4)]),
        ({"every": 0, "window": 3}, [(1, 4)]),
    ],
)
def test_fits_follow_the_rolling_schemes_whatever_the_cache_holds(options, spans, monkeypatch):
    learner = Recording(first=4, **options)
    predictions, _ = count_up(learner, 15)
    assert learner.trained_on == [list(range(*span)) for span in spans]
    assert np.isnan(predictions[:3]).all()
    assert predictions[-1] == sum(range(*spans[-1]))

    monkeypatch.setattr(refitted, "CACHED_FITS", 1)
    crowded = Recording(first=4, **options)
    np.testing.assert_array_equal(count_up(crowded, 15, subjects=2)[0][::2], predictions)
    assert len(crowded._fits) == 1


def test_a_failed_fit_is_counted_once_and_abstains_until_the_next():
    learner = Recording(first=2, every=3, fails_at=4)
    predictions, failures = count_up(learner, 9)
    np.testing.assert_array_equal(predictions, [math.nan, 1, 1, 1, math.nan, math.nan, math.nan, 28, 28])
    assert (failures, len(learner.trained_on)) == (1, 3)


def test_linear_models_and_estimators_agree_with_scikit_learn():
    random = np.random.default_rng(0)
    x = random.normal(3, 2, (300, 6))
    change = 2 * x[:, 1] - x[:, 4] + random.normal(size=300)
    np.testing.assert_allclose(Linear().fit(x, change).predict(x), LinearRegression().fit(x, change).predict(x))
    true = x[:, [1, 4]]
    screened = Linear(screen=True).fit(x, change).predict(x)
    np.testing.assert_allclose(screened, LinearRegression().fit(true, change).predict(true))
    machine = Estimator("sklearn.svm:SVR", {"C": 3, "tol": 1e-9}).fit(x, change).predict(x)
    expected = make_pipeline(StandardScaler(), SVR(C=3, tol=1e-9)).fit(x, change).predict(x)
    np.testing.assert_allclose(machine, expected, atol=1e-5)


def test_setar_finds_both_regimes():
    random = np.random.default_rng(0)
    level = random.uniform(60, 100, 600)
    change = np.where(level > 80, 0.5 * (70 - level), 0.2 * (95 - level)) + random.normal(0, 0.1, 600)
    fit = Setar(order=1).fit(level[:, None], change)
    assert fit.threshold == pytest.approx(80, abs=1.5)
    np.testing.assert_allclose(fit.predict(np.array([[70.0], [90.0]])), [5, -10], atol=0.5)


@pytest.mark.parametrize("differenced", [0, 1])
def test_arima_forecasts_are_those_of_the_kalman_filter(differenced):
    values = np.random.default_rng(0).normal(size=30).cumsum()
    expected = ARIMA(values, order=(2, differenced, 1), trend="n").filter([0.5, -0.2, 0.7, 1]).forecast(5)[-1]
    weights = forecast_weights(np.array([0.5, -0.2]), differenced, np.array([0.7]), 5, 30)
    assert weights @ values == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("differenced", [0, 1])
def test_arima_finds_the_order_and_the_regressor_and_nears_the_noise(differenced):
    random = np.random.default_rng(3)
    errors = arma_generate_sample([1, -0.3, 0.5], [1], 1001, distrvs=random.standard_normal)
    drivers = random.normal(size=(1001, 2))
    target = 80 + (errors.cumsum() if differenced else errors) + 3 * np.roll(drivers[:, 0], 1)
    x, change = np.column_stack([target, drivers])[:-1], np.diff(target)
    learner = Arima(max_ma=0, first=600, every=0)
    fit = learner.fit(x, change)
    assert fit.order == (2, differenced, 0)
    assert fit.regression.layers[0][:2, 0] == pytest.approx([3, 0], abs=0.15)

    state, residuals = np.zeros(learner.state_size(3)), []
    for row, outcome in zip(x, change, strict=True):
        residuals.append(outcome - learner.predict(state, row))
        learner.learn(state, row, outcome)
    assert np.mean(np.square(residuals[600:])) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("table", "complaint"),
    [
        ({"kind": "linear", "window": 10**9}, "`window` must be"),
        ({"kind": "linear", "window": 10_000, "every": 10_000, "inputs": ["*"]}, "too many to keep"),
        ({"kind": "linear", "every": 2.5}, "`every` must be"),
        ({"kind": "linear", "inputs": "lag_1"}, "`inputs` must be"),
        ({"kind": "linear", "screen": 10}, "`screen` must be"),
        ({"kind": "boosted_trees", "trees": 10**6}, "`trees` must be"),
        ({"kind": "boosted_trees", "rate": math.nan}, "`rate` must be"),
        ({"kind": "boosted_trees", "objective": "l1"}, "objective"),
        ({"kind": "random_forest", "depth": 500}, "`depth` must be"),
        ({"kind": "setar", "delay": 3}, "`delay` must be"),
        ({"kind": "arima", "max_ar": 99}, "`max_ar` must be"),
        ({"kind": "sklearn", "estimator": "sklearn"}, "must be an import path"),
        ({"kind": "sklearn", "estimator": "sklearn.svm:Nothing"}, "cannot be loaded"),
        ({"kind": "sklearn", "estimator": "sklearn.svm:SVC"}, "no scikit-learn regressor"),
    ],
)
def test_unfit_options_are_named(table, complaint):
    with pytest.raises(posl.PoslError, match=complaint):
        LearnerStage(posl.load_settings({"individual": {"it": table}}, "bare"))


def test_the_papers_library_is_the_same_after_restarts():
    short = {name: {"first": 20, "window": 25} for name in posl.load_settings(preset="paper").individual}
    del short["last_value"]
    settings = posl.load_settings({"individual": short}, "paper")
    values = wandering(50)
    values[33] = np.nan
    inputs = list(enumerate(series(values)))
    stage = LearnerStage(settings)
    expected = stage.process({}, inputs, None)[0].predictions
    assert np.isfinite(expected[-1, 0, CHANGES:][len(settings.historical) : len(settings.candidates)]).all()
    assert not stage.failures

    stored, parts = {}, []
    for start in range(0, len(inputs), 7):
        stage = LearnerStage(settings)
        states = {subject: stage.decode_state(data) for subject, data in stored.items()}
        parts.append(stage.process(states, inputs[start : start + 7], None)[0].predictions)
        stored = {subject: stage.encode_state(state) for subject, state in states.items()}
    np.testing.assert_array_equal(np.concatenate(parts), expected)


def test_the_standard_ridge_solves_its_weighted_problem_whatever_the_units():
    random = np.random.default_rng(0)
    x = random.normal(size=(80, 3))
    change = x @ [1, -2, 0] + random.standard_t(2, 80)
    predictions = []
    for units in [1, 1, 1], [1e-4, 1, 1e6]:
        learner = StandardRidge(half_life=30, penalty=5, outlier=1e9, inputs=list("abc"))
        state = np.zeros(learner.state_size(3))
        for row, outcome in zip(x[:-1] * units, change, strict=False):
            learner.learn(state, row, outcome)
        predictions.append(learner.predict(state, x[-1] * units))
    weight = 0.5 ** (np.arange(79)[::-1] / 30)
    spread = np.sqrt((weight @ x[:-1] ** 2 + x[-1] ** 2) / weight.sum())
    reference = linear_model.Ridge(5, fit_intercept=False).fit(x[:-1] / spread, change[:-1], weight)
    assert predictions == pytest.approx([reference.predict(x[-1:] / spread)[0]] * 2)
