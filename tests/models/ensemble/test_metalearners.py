"""Each meta-learner against its paper's recursion, written out plainly, and a user's own beside them."""

from pkgutil import resolve_name

import numpy as np
import pytest
from scipy.special import logsumexp

import posl
from posl_models.core.batch import rows_of
from posl_models.core.delay import Delay
from posl_models.core.layout import Layout
from posl_models.ensemble.metalearners import KINDS
from posl_models.ensemble.mixture import Mixture
from posl_schemas.settings import META_LEARNERS, RiskSettings
from streams import run, series, wandering, whatever_the_settings, without_rivals

K = 4


def adahedge():
    summed, gap = np.zeros(K), 0.0

    def mix(rate):
        if rate == np.inf:
            leaders = summed == summed.min()
            return leaders / leaders.sum(), summed.min()
        return np.exp(-rate * summed - logsumexp(-rate * summed)), -logsumexp(-rate * summed, b=1 / K) / rate

    while True:
        rate = np.log(K) / gap if gap else np.inf
        weights, before = mix(rate)
        predictions, _, outcome = yield weights
        losses = (predictions - outcome) ** 2
        summed += losses
        gap += max(0, weights @ losses - (mix(rate)[1] - before))


def fixed_share():
    weights, past = np.full(K, 1 / K), []
    while True:
        predictions, forecast, outcome = yield weights
        past.append((forecast - outcome) ** 2)
        mean = np.average(past, weights=0.5 ** (np.arange(len(past))[::-1] / 200))
        updated = weights * np.exp(-np.clip(((predictions - outcome) ** 2 - past[-1]) / mean, -1.5, 1.5))
        weights = 0.99 * updated / updated.sum() + 0.01 / K


def boa():
    weights, corrected, excesses = np.full(K, 1 / K), np.zeros(K), []
    while True:
        predictions, forecast, outcome = yield weights
        excesses.append(excess := 2 * (forecast - outcome) * (predictions - forecast))
        with np.errstate(divide="ignore"):
            rates = np.minimum(0.5 / np.abs(excesses).max(), np.sqrt(np.log(K) / np.square(excesses).sum(axis=0)))
        corrected += excess * (1 + rates * excess)
        weights = rates * np.exp(-rates * corrected)


def mlpol():
    weights, regrets = np.full(K, 1 / K), []
    while True:
        predictions, forecast, outcome = yield weights
        regrets.append(2 * (forecast - outcome) * (forecast - predictions))
        weights = np.maximum(np.sum(regrets, axis=0), 0) / (np.square(regrets).max() + np.square(regrets).sum(axis=0))


def experts(seed, steps=300, asleep=0.0):
    random = np.random.default_rng(seed)
    target = 70 + random.normal(0, 3, steps + 1)
    predictions = target[1:, None] + random.normal([0, 0.5, -0.5, 1], [1, 1.2, 1.5, 3], (steps, K))
    predictions[:, 1:][random.random((steps, K - 1)) < asleep] = np.nan
    return predictions, target


def weights_by(kind, predictions, target):
    delay, level = Delay(layout := Layout(), [1]), target[:-1]
    changes, weights = delay.waiting(["changes"], "abcd"), delay.columns(K)
    start = dict.fromkeys("abcd", 1.0)
    mixture = Mixture("it", {"kind": kind}, start, RiskSettings(), layout, delay, changes.start, weights.start)
    rows = rows_of(len(level), step=np.arange(len(level)), outcome=level)
    batch = delay.open(layout.new()[None], np.zeros(len(level), np.int64), rows, predictions)
    batch.table[: len(level), slice(*changes)] = predictions - level[:, None]
    mixture.run(batch, None)
    return batch.table[: len(level), slice(*weights)]


@pytest.mark.parametrize("asleep", [0, 0.3])
@pytest.mark.parametrize(
    ("kind", "reference"), list(zip(META_LEARNERS, [adahedge, fixed_share, boa, mlpol], strict=True))
)
def test_the_weights_are_the_papers(kind, reference, asleep):
    predictions, target = experts(0, asleep=asleep)
    recursion, expected = reference(), []
    proposed = next(recursion)
    for row, outcome in zip(predictions, target[1:], strict=True):
        awake = ~np.isnan(row)
        weights = proposed * awake if (proposed * awake).any() else 1.0 * awake
        expected.append(weights := weights / weights.sum())
        forecast = weights[awake] @ row[awake]
        proposed = recursion.send((np.where(awake, row, forecast), forecast, outcome))
    np.testing.assert_allclose(weights_by(kind, predictions, target), expected, atol=1e-7)


@pytest.mark.parametrize("kind", META_LEARNERS)
def test_it_does_about_as_well_as_the_best_candidate_in_any_unit(kind):
    predictions, target = experts(1, 2000)
    weights = weights_by(kind, predictions, target)
    errors = np.column_stack([(weights * predictions).sum(axis=1), predictions]) - target[1:, None]
    assert np.mean(errors[:, 0] ** 2) < 1.05 * np.mean(errors[:, 1:] ** 2, axis=0).min()
    np.testing.assert_allclose(weights_by(kind, 1e6 * predictions, 1e6 * target), weights, atol=1e-6)


def test_fixed_share_follows_a_change_of_leader():
    predictions, target = experts(2, 2000)
    predictions[1000:] = predictions[1000:, ::-1]
    weights = weights_by("fixed_share", predictions, target)
    assert weights[500:1000, 0].mean() > 0.5 < weights[1100:, 3].mean()


class Plain(posl.MetaLearner):
    """A built-in one through its public methods, as a user's own would be run."""

    def __init__(self, like):

        self.inner = resolve_name(KINDS[like])()

    def state_size(self, n_candidates):
        self.inner.start, self.inner.horizon = self.start, self.horizon
        return self.inner.state_size(n_candidates)

    def learn(self, state, round):
        self.inner.learn(state, round)

    def weigh(self, state):
        return self.inner.weigh(state)


class Broken(Plain):
    def weigh(self, state):
        raise ZeroDivisionError


@pytest.mark.parametrize("kind", META_LEARNERS)
def test_a_users_own_runs_as_the_compiled_ones_do(kind):
    observations = series(wandering(100))
    ours = run(observations, {"ensembles": {"convex": {"method": kind}}})
    theirs = run(observations, {"ensembles": {"convex": {"method": f"{__name__}:Plain", "options": {"like": kind}}}})
    assert whatever_the_settings(theirs) == whatever_the_settings(ours)
    assert len({round(each.weight, 6) for each in ours[-1].horizons[0].candidates.values()}) > 2


def test_one_that_fails_falls_back_on_its_start():
    broken = {"method": f"{__name__}:Broken", "options": {"like": "boa"}}
    [*_, last] = run(series(wandering(20)), without_rivals({"ensembles": {"convex": broken}}))
    assert {each.weight for each in last.horizons[0].candidates.values()} == {0, 0.25}


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ({"ensembles": {"it": {"method": "boaa"}}}, "Did you mean 'boa'"),
        ({"risk": {"selector": "convex"}}, "no method 'convex'"),
        ({"ensembles": {"it": {"method": "boa", "scope": "everyone"}}}, "learns on one subject"),
        ({"ensembles": {"it": {"method": "boa", "prior_steps": 5}}}, "`prior_steps`"),
        ({"ensembles": {"it": {"method": "fixed_share", "options": {"shar": 0.1}}}}, "Did you mean 'share'"),
        ({"ensembles": {"it": {"method": "builtins:object"}}}, "subclass of posl.MetaLearner"),
    ],
)
def test_a_wrong_method_is_refused(config, cause):
    with pytest.raises(posl.PoslError, match=cause):
        run([], config)


def test_a_models_own_settings_import_no_meta_learner():
    ensembles = {"convex": {"method": f"{__name__}:Plain", "options": {"like": "boa"}}}
    model = posl.train(series(wandering(99)), settings=posl.load_settings({"ensembles": ensembles}, "bare"))
    with pytest.raises(posl.PoslError, match="imports code"):
        posl.Forecaster(model)
