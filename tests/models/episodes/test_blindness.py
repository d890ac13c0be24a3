"""What is said when the target is out of range, missing, far beyond the threshold, or steadily on its way there."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.stats import linregress

import posl
from posl.output.tables import records_to_frame
from posl_models.core.batch import APPROACHING, rows_of
from posl_models.features.approach import Approach
from posl_models.features.summary.columns import AGE, LEVEL, SCALE
from posl_models.features.summary.summariser import feature_names
from streams import at, series, wandering, ward_model

CALM = [85.0, 86.0, 84.0] * 20


def warn(observations, config=None, model=None):
    events = []
    settings = None if model else posl.load_settings(config, "bare")
    return posl.Forecaster(model, settings, on_warning=events.append).observe_many(observations), events


def told(events):
    return [(each.step, each.event, each.kind, each.cause, each.reading) for each in events]


@pytest.mark.parametrize(
    ("reading", "config"), [(16.0, None), (240.0, {"threshold": 120, "episodes": {"direction": "above"}})]
)
def test_a_reading_out_of_range_is_named_at_its_second_step_and_until_a_usable_one(reading, config):
    forecasts, events = warn(series([*CALM, reading, reading, *[0] * 12, 84]), config)
    assert told(events) == [
        (61, "raised", "no_signal", "out_of_range", reading),
        (74, "cleared", "no_signal", "out_of_range", reading),
    ]
    assert {(each.warning, each.reading, each.p_episode) for each in forecasts[61:-1]} == {("no_signal", reading, None)}
    assert (forecasts[-1].warning, forecasts[-1].cause, forecasts[-1].reading) == (None, None, None)


def test_a_fast_feed_that_collapses_is_named_too():
    values = [*np.repeat(CALM[:5], 6), *[16.0] * 13]
    _, events = warn([at(sample / 6, map=float(value)) for sample, value in enumerate(values)])
    assert told(events) == [(6, "raised", "no_signal", "out_of_range", 16)]


def test_a_flush_is_named_only_if_it_lasts_and_never_hides_a_collapse():
    forecasts, events = warn(series([*CALM, *[280] * 5, 16, 280]))
    assert told(events) == [
        (64, "raised", "no_signal", "out_of_range", 280),
        (65, "cleared", "no_signal", "out_of_range", 280),
        (65, "raised", "no_signal", "out_of_range", 16),
    ]
    assert (forecasts[61].p_episode, forecasts[-1].reading) == (None, 16)


@pytest.mark.parametrize("nothing", [0, -1, math.nan])
def test_a_missing_target_withholds_a_low_risk_after_two_steps(nothing):
    forecasts, events = warn(series([*CALM, *[nothing] * 11]))
    risks = [(each.p_episode, each.horizons[0].p_below) for each in forecasts[60:70]]
    assert max(risks[0]) < 0.05
    assert set(risks[1:]) == {(None, None)}
    assert told(events) == [(70, "raised", "no_signal", "missing", None)]


def test_for_peaks_it_is_a_high_p_below_that_is_withheld():
    forecasts, _ = warn(series([*CALM, 0, 0]), {"threshold": 120, "episodes": {"direction": "above"}})
    assert forecasts[-2].horizons[0].p_below > 0.95
    assert forecasts[-1].horizons[0].p_below is None


def test_a_reading_during_an_outage_is_named_and_no_two_events_share_an_identity():
    _, events = warn([*series([*CALM, *[0] * 12, 12]), at(73, exit=True)])
    assert [each[1:] for each in told(events)] == [
        ("raised", "no_signal", "missing", None),
        ("cleared", "no_signal", "missing", None),
        ("raised", "no_signal", "out_of_range", 12),
        ("cleared", "no_signal", "out_of_range", 12),
    ]
    assert len({(each.time, each.step, each.event, each.kind) for each in events}) == 4


def test_nobody_recovers_unseen():
    _, events = warn(series([*CALM, *[55.0] * 6, 70, 71, *[0] * 10]))
    assert [each.event for each in events] == ["raised"]


@pytest.mark.parametrize("seed", range(3))
def test_a_value_beyond_the_threshold_with_a_high_risk_has_a_warning(seed):
    values = wandering(600, seed) - 12
    forecasts, _ = warn(series(values), model="starter")
    beyond = [each for each in forecasts if each.last_value < 65 and each.p_episode >= 0.25]
    assert beyond
    assert all(each.warning for each in beyond)


def test_a_third_of_an_episode_raises_a_warning_whatever_the_risk():
    forecasts, _ = warn(series([*CALM, 41, 41]), {"episodes": {"raise_at": 0.9999}})
    assert [each.warning for each in forecasts[-2:]] == [None, "ongoing"]


@pytest.mark.parametrize("model", [lambda: None, lambda: "starter", ward_model], ids=["none", "starter", "trained"])
def test_a_steady_fall_is_imminent_two_steps_before_it_crosses(model):
    random, observations, crossings = np.random.default_rng(0), [], {}
    for slope in 0.25, 0.5, 1, 2, 3:
        values = np.r_[np.full(90, 86.0), np.arange(86, 60, -slope)]
        values += random.normal(0, 0.3, len(values))
        observations += series(values, f"{slope}")
        crossings[f"{slope}"] = np.argmax(values < 65)
    forecasts, _ = warn(observations, model=model())
    said = {(each.subject_id, each.step): each.warning for each in forecasts}
    assert {said[subject, step - 2] for subject, step in crossings.items()} == {"imminent"}
    assert {said[subject, 92] for subject in crossings} == {None}


def test_the_approach_is_that_of_scipys_line():
    settings, random = posl.load_settings(None, "bare"), np.random.default_rng(1)
    names, lags = feature_names(settings), np.array([0, 1, 2, 3, 4, 5, 6, 8, 10, 15, 20, 30])
    past = random.uniform(65, 72, (400, 1)) + random.uniform(0, 2, (400, 1)) * lags + random.normal(0, 1, (400, 12))
    z = np.zeros((len(past), len(names)))
    z[:, LEVEL], z[:, SCALE], z[:, AGE] = past[:, 0], 2, 0
    z[:, [names.index(f"lag_{lag}") for lag in lags[1:]]] = (past[:, 1:] - past[:, :1]) / 2

    def crosses(values, window):
        x, y = lags[lags <= window], values[lags <= window]
        line = linregress(x, y)
        noise = math.sqrt(((y - line.intercept - line.slope * x) ** 2).sum() / (len(x) - 2))
        soon = max(line.intercept, values[0]) - 3 * line.slope - noise
        return line.slope > 9 * line.stderr and soon < 65 <= values[0] <= values.min() + noise

    expected = [any(crosses(values, window) for window in (3, 6, 15, 30)) for values in past]
    rows = rows_of(len(z), level=z[:, LEVEL], scale=z[:, SCALE], age=z[:, AGE], threshold=65)
    Approach(settings, names).flag(rows, z)
    assert (rows["flags"] == APPROACHING).tolist() == expected
    assert 50 < sum(expected) < 350


def test_a_table_of_forecasts_shows_the_collapse_too():
    observations = series([*[85.0] * 30, *[16.0] * 4])
    table = posl.forecast(observations)
    assert table[["warning", "cause", "reading"]].tail(3).to_numpy().tolist() == [["no_signal", "out_of_range", 16]] * 3
    pd.testing.assert_frame_equal(records_to_frame(posl.Forecaster().observe_many(observations)), table)
