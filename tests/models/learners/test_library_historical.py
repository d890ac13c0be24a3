"""The paper's historical learners, against the libraries that fit them."""

import numpy as np
import pytest
from sklearn.linear_model import BayesianRidge, LinearRegression
from sklearn.preprocessing import StandardScaler

import posl
from posl.simulations.ward import simulate_ward
from posl_models.learners.historical import bart, random_forest
from posl_models.learners.historical.linear import BayesianLinear, Linear
from posl_models.learners.historical.screening import Screen
from posl_models.pooled.model import contents_of


@pytest.fixture
def examples():
    """Rounded inputs put thresholds right on other values, where precision decides."""
    random = np.random.default_rng(0)
    x = random.normal(size=(600, 4)).round(1)
    return x, 3 * x[:, 2] + (x[:, 0] > 0) + random.normal(0, 0.3, 600), random.uniform(0.5, 1.5, 600)


def test_linear_models_agree_with_scikit_learn(examples):
    x, change, weight = examples
    x = np.column_stack([x, x[:, 0], np.ones(len(x))])
    standard = StandardScaler().fit_transform(x)
    for ours, theirs in (Linear(), LinearRegression()), (BayesianLinear(), BayesianRidge()):
        expected = theirs.fit(standard, change, sample_weight=weight).predict(standard)
        np.testing.assert_allclose(ours.fit(x, change, weight, 0).predict(x), expected, atol=1e-8)


def test_a_forest_predicts_as_scikit_learn_does(examples):
    x, change, weight = examples
    unseen = np.random.default_rng(1).normal(size=(2000, 4)).round(2)
    x[change > 2, 1] = unseen[::3, 1] = unseen[::5, 2] = np.nan
    learner = random_forest.RandomForest(trees=10, min_leaf=2, max_examples=300)
    expected = learner.forest.grow(x, change, weight, 0).predict(unseen)
    np.testing.assert_allclose(learner.fit(x, change, weight, 0).predict(unseen), expected, atol=1e-12)


def test_bart_predicts_as_stochtree_does(examples):
    pytest.importorskip("stochtree")
    x, change, _ = examples
    learner, unseen = bart.Bart(trees=30, draws=4), np.random.default_rng(1).normal(size=(200, 4))
    trees = learner.fit(x, change, np.ones(len(x)), 0)
    expected = learner.sample(x, change, 0).predict(unseen, type="mean", terms="y_hat")
    np.testing.assert_allclose(trees.predict(unseen), expected, atol=1e-9)
    assert trees.predict(np.full((1, 4), np.nan)) == trees.predict(x.mean(axis=0, keepdims=True))
    assert np.mean((trees.predict(x) - change) ** 2) < 0.1 * change.var()


@pytest.mark.parametrize("learner", [bart.Bart(trees=30, draws=4), random_forest.RandomForest(trees=10), Linear()])
def test_light_examples_count_for_little(learner, examples):
    if learner.lacks:
        pytest.skip(f"needs {learner.lacks}")
    x, change, _ = examples
    light = np.arange(len(x)) % 2 == 0
    predictor = learner.fit(x, change + 20 * light, np.where(light, 0.002, 1.998), 0)
    assert abs(np.mean(predictor.predict(x) - change)) < 0.5


def test_screening_keeps_what_matters_and_the_baseline(examples):
    screen = Screen(["a", "b", "c", "d"], *examples, seed=0)
    assert screen.passing(["a", "b", "c", "d", "baseline.age"], 2) == ["a", "c", "baseline.age"]
    assert screen.passing(["a", "b", "d"], 1) == ["a"]


def test_the_paper_preset_trains_without_bart_and_screens_once_a_training_set(monkeypatch):
    rankings, rank = [], random_forest.by_importance
    monkeypatch.setattr(random_forest, "by_importance", lambda *examples: rankings.append(1) or rank(*examples))
    monkeypatch.setattr(bart, "find_spec", lambda name: None)
    small = {name: {"trees": 3} for name in ("boosted_shallow", "boosted_deep", "forest_fine", "forest_coarse")}
    settings = posl.load_settings({"historical": small}, "paper")
    with pytest.warns(UserWarning, match=r"'bart' is left out, and will abstain.*posl\[bart\]"):
        model = posl.train(simulate_ward(6, 120, seed=1), settings=settings)
    fitted = contents_of(model).fits[0].learners
    assert set(settings.historical) - set(fitted) == {"bart"}
    assert {sum(not name.startswith("baseline.") for name in each.inputs) for each in fitted.values()} == {40}
    assert len(rankings) == 2 * settings.folds.subject_folds + 1  # Overlapping subjects' folds are cut in two.
    assert np.isfinite(posl.forecast(simulate_ward(1, 40, seed=2), model)["forecast"]).all()


def test_a_screen_is_a_count():
    settings = posl.load_settings({"historical": {"it": {"kind": "linear", "screen": True}}}, "bare")
    with pytest.raises(posl.PoslError, match="must be a number of features"):
        posl.train(simulate_ward(1, 10, seed=1), settings=settings)
