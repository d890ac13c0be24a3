"""Intervals at far horizons, against the oracle that knows the process, and forecasts within their bounds."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import posl

NORMAL_95 = 1.645


def forecasts(values, horizon=3, **changes):
    """Each column by subject and step."""
    subjects, steps = values.shape
    times = pd.date_range("2024", periods=steps, freq="min", tz="UTC")
    frame = pd.DataFrame(
        {"subject_id": np.arange(subjects).repeat(steps), "time": np.tile(times, subjects), "y": values.ravel()}
    )
    table = posl.forecast(frame, settings={"target": "y", "step_seconds": 60, "horizons": [horizon], **changes})
    table = table.assign(subject_id=table["subject_id"].astype(int)).sort_values(["subject_id", "time"])
    return {name: table[name].to_numpy().reshape(values.shape) for name in ("forecast", "lower", "upper", "p_below")}


def interval_score(lower, upper, outcome):
    return upper - lower + 20 * np.maximum(lower - outcome, outcome - upper).clip(0)


@pytest.mark.parametrize("horizon", [24, 60])
@pytest.mark.parametrize(("memory", "first"), [(1.0, 2), (0.7, 100), (0.0, 100)], ids=["walk", "AR", "noise"])
def test_far_intervals_are_nearly_as_good_as_the_oracle(memory, first, horizon):
    values = lfilter([1], [1, -memory], np.random.default_rng(1).normal(size=(16, 600)))
    said = forecasts(200 + values, horizon)
    lower, upper = (said[end][:, first:-horizon] - 200 for end in ("lower", "upper"))
    outcome, mean = values[:, first + horizon :], memory**horizon * values[:, first:-horizon]
    reach = NORMAL_95 * np.sqrt(np.sum(memory ** (2 * np.arange(horizon))))
    oracle = interval_score(mean - reach, mean + reach, outcome)
    assert interval_score(lower, upper, outcome).mean() < 1.25 * oracle.mean()
    assert 0.85 < np.mean((lower <= outcome) & (outcome <= upper)) < 0.96


def test_upper_ends_do_not_stay_wound_up_after_early_growth():
    daily = np.random.default_rng(0).poisson(1000 * np.exp(-(((np.arange(300) - 60) / 15) ** 2)) + 5, (4, 300))
    totals = daily.cumsum(axis=1).astype(float)
    ours, plain = (forecasts(totals, 30, prudent=each)["upper"][:, -1] - totals[:, -1] for each in (True, False))
    assert (ours < totals[:, -1]).all()
    assert (ours < plain / 3).all()


@pytest.mark.parametrize("risk", [{}, {"loss": "pinball", "quantile": 0.1, "window": 30}], ids=["mean", "quantile"])
def test_nothing_is_negative_until_a_reading_is(risk):
    values = np.random.default_rng(0).exponential(size=(2, 120))
    values[1, 60] = -0.1
    said = forecasts(values, risk=risk, threshold=0)
    for name in "forecast", "lower":
        assert said[name][0].min() >= 0
        assert said[name][1, :60].min() >= 0
    assert said["lower"][1, 60:].min() < 0
    assert (said["p_below"][0] == 0).all()
    assert (said["p_below"][1, 60:] > 0).all()


def test_without_the_setting_an_interval_may_be_negative():
    assert forecasts(np.random.default_rng(0).exponential(size=(1, 120)), prudent=False)["lower"].min() < 0


@pytest.mark.parametrize(("threshold", "chance"), [(0.5, 0), (1, 0), (3.5, 1)])
def test_a_threshold_outside_the_range_is_certain(threshold, chance):
    values = np.random.default_rng(0).uniform(1, 3, (1, 60))
    assert (forecasts(values, signals={"y": [1, 3]}, threshold=threshold)["p_below"] == chance).all()


def test_mostly_zero_counts_have_a_lower_end_of_zero():
    counts = np.random.default_rng(0).poisson([[0.05], [0.3], [0.5], [50]], (4, 600)).astype(float)
    lower = forecasts(counts)["lower"][:, 30:]
    assert (lower[:3] == 0).mean() > 0.995
    assert (lower[3] > 0).all()
