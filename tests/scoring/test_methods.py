import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.holtwinters import SimpleExpSmoothing

from posl.scoring import baselines
from posl.scoring.scores import best_in_hindsight, error_ratio


def noisy_walk(count, seed=0):
    random = np.random.default_rng(seed)
    return 0.3 * random.normal(size=count).cumsum() + random.normal(size=count)


def smoothed(values, horizon=1):
    steps = {"subject_id": "a", "horizon": horizon, "stay": 0, "step": range(len(values)), "observed": values}
    return baselines.exponential_smoothing(pd.DataFrame(steps))


def test_smoothing_at_one_rate_is_that_of_statsmodels(monkeypatch):
    monkeypatch.setattr(baselines, "SMOOTHING_RATES", [0.3])
    values = noisy_walk(200)
    fit = SimpleExpSmoothing(values, initialization_method="heuristic").fit(0.3, optimized=False)
    assert smoothed(values)[100:] == pytest.approx(fit.level[100:])


@pytest.mark.parametrize("values", [noisy_walk(2000), noisy_walk(2000).cumsum(), np.diff(noisy_walk(2001))])
def test_its_rate_is_nearly_as_good_as_the_one_that_statsmodels_fits_in_hindsight(values):
    theirs = SimpleExpSmoothing(values, initialization_method="estimated").fit().resid[1:]
    assert np.mean((smoothed(values)[:-1] - values[1:]) ** 2) == pytest.approx(np.mean(theirs**2), rel=0.02)


def test_it_does_not_look_ahead_or_forecast_from_a_gap():
    values = noisy_walk(300)
    values[::7] = np.nan
    whole = smoothed(values, horizon=5)
    assert (np.isnan(whole) == np.isnan(values)).all()
    for end in range(10, 300, 13):
        np.testing.assert_array_equal(smoothed(values[:end], horizon=5), whole[:end])


def test_the_best_candidate_is_each_subjects_own_and_none_wins_by_abstaining():
    hard = np.tile([1.0, 1, 10, 10], 2)
    cases = pd.DataFrame({"subject_id": [*"aaaabbbb"], "time": range(8), "horizon": 1, "outcome": 0, "forecast": hard})
    cases = cases.assign(
        first=hard * np.repeat([0.5, 2], 4),
        second=hard * np.repeat([2, 0.5], 4),
        choosy=np.where(hard == 1, 1, np.nan),
        lucky=[0, *[np.nan] * 7],
    )
    assert best_in_hindsight(cases, ["lucky", "choosy", "first", "second"]).tolist() == list(hard / 2)
    assert error_ratio(cases, "choosy", "forecast").value == error_ratio(cases, "forecast", "choosy").value == 1
