"""The meta-learners against general solvers, and the online risk against sums written out in full."""

import numpy as np
import pytest
from scipy import optimize

import posl
from posl_models.core.losses import Loss
from posl_models.core.risk_matrix import risk_shape
from posl_models.core.solvers import simplex_minimum
from posl_models.ensemble.minimising import CONVEX, NNLS, minimise_over
from posl_schemas.settings import RiskSettings
from streams import run, series, wandering, without_rivals

LOSSES = {
    "squared": lambda p, y: (y - p) ** 2,
    "absolute": lambda p, y: abs(y - p),
    "huber": lambda p, y: np.where(abs(y - p) <= 1.5, (y - p) ** 2, 3 * abs(y - p) - 2.25),
    "pinball": lambda p, y: np.where(y > p, 0.8 * (y - p), 0.2 * (p - y)),
    "log": lambda p, y: -np.log(np.where(y == 1, p, 1 - p)),
}


def on_simplex(objective, size):
    sums_to_one = {"type": "eq", "fun": lambda w: w.sum() - 1}
    start, options = np.full(size, 1 / size), {"ftol": 1e-14, "maxiter": 1000}
    return optimize.minimize(objective, start, bounds=[(0, 1)] * size, constraints=sums_to_one, options=options)


@pytest.mark.parametrize("seed", range(40))
def test_the_convex_weights_are_the_optimum_on_the_simplex(seed):
    random = np.random.default_rng(seed)
    size = random.integers(2, 14)
    errors = random.normal(size=(random.integers(3, 60), size)) @ random.normal(1, 1, (size, size))
    gram = errors.T @ errors / errors.size + 1e-9 * np.eye(size)
    allowed = random.random(size) < 0.8
    allowed[0] = True
    weights = random.dirichlet(np.ones(size)) * (seed % 2)
    simplex_minimum(gram, allowed, weights)
    reference = on_simplex(lambda w: w @ gram[np.ix_(allowed, allowed)] @ w, allowed.sum())
    assert weights.min() >= 0 and weights.sum() == pytest.approx(1) and not weights[~allowed].any()
    assert weights @ gram @ weights <= reference.fun + 1e-8


def fitted(predictions, level, outcomes, importance, loss, method):
    size = predictions.shape[1]
    examples = np.column_stack([predictions - level[:, None], level, outcomes - level])
    weights, rule = np.zeros(size), Loss.of(RiskSettings(loss=loss, huber_delta=1.5, quantile=0.8))
    minimise_over(examples, importance, np.zeros(risk_shape(size)), rule, method, np.ones(size, bool), weights)
    return weights


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("seed", range(3))
def test_convex_weights_minimise_each_loss(loss, seed):
    random = np.random.default_rng(seed)
    truth, importance = random.normal(size=200), random.random(200)
    predictions = truth[:, None] + random.normal([0, 0.5, -0.5, 2], [1, 0.7, 1.2, 3], (200, 4))
    outcomes, level = truth + random.standard_t(3, 200), np.roll(truth, 1)
    if loss == "log":
        predictions, outcomes, level = 1 / (1 + np.exp(-predictions)), (outcomes > 0) * 1.0, (level > 0) * 1.0

    def risk(w):
        return importance @ LOSSES[loss](predictions @ w, outcomes) / 200

    assert risk(fitted(predictions, level, outcomes, importance, loss, CONVEX)) <= on_simplex(risk, 4).fun * 1.0005


def test_nnls_matches_scipy():
    random = np.random.default_rng(0)
    outcomes = random.normal(75, 8, 300)
    predictions = outcomes[:, None] * [0.8, 1.1, 0.2, 1] + random.normal(0, [2, 4, 9, 30], (300, 4))
    weights = fitted(predictions, np.roll(outcomes, 1), outcomes, np.ones(300), "squared", NNLS)
    np.testing.assert_allclose(weights, optimize.nnls(predictions, outcomes)[0], atol=1e-5)


TIME_WEIGHTS = {
    "flat": lambda lag: 1.0,
    "exponential": lambda lag: 0.98**lag,
    "paper": lambda lag: 1.0 if lag <= 30 else 0.999**lag if lag < 180 else 0.0,
}


@pytest.mark.parametrize("time_weights", TIME_WEIGHTS)
@pytest.mark.parametrize("method", ["discrete", "convex"])
def test_published_weights_minimise_the_risk_of_what_was_published_before(time_weights, method):
    values = wandering(320)
    values[[50, 51, 200]] = np.nan
    config = {
        "historical": dict.fromkeys(posl.load_settings().historical, False),
        "ensembles": {"convex": {"method": method}},
        "risk": {"time_weights": time_weights, "decay": 0.98, "standardize": False, "prior_steps": 0},
    }
    said = [record.horizons[0].candidates.values() for record in run(series(values), without_rivals(config))]
    predictions = np.array([[candidate.prediction for candidate in each] for each in said])
    for now in (40, 205, 319):
        scored = [m for m in range(5, now + 1) if np.isfinite(values[m] + values[m - 5])]
        errors = np.array(
            [(predictions[m - 5] - values[m]) * TIME_WEIGHTS[time_weights](now - m) ** 0.5 for m in scored]
        )
        gram, weights = errors.T @ errors / len(errors), np.array([candidate.weight for candidate in said[now]])
        best = gram.diagonal().min() if method == "discrete" else on_simplex(lambda w, g=gram: w @ g @ w, len(gram)).fun
        assert weights @ gram @ weights == pytest.approx(best, rel=1e-6)
