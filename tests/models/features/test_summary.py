import numpy as np
import pandas as pd
import pytest

import posl
from posl_models.core.batch import rows_of
from posl_models.core.layout import Layout
from posl_models.features.summary.summariser import Summariser
from streams import wandering


def summarise(steps, target, hr=np.nan, **config):
    layout, settings = Layout(), posl.load_settings(config)
    summariser = Summariser(settings, layout)
    readings = np.full((len(steps), len(settings.ranges)), np.nan)
    readings[:, 0], readings[:, list(settings.ranges).index("hr")] = target, hr
    rows = rows_of(len(steps), step=steps, time=settings.step_seconds * np.array(steps))
    z = summariser.run(layout.new()[None], np.zeros(len(steps), np.int64), rows, readings)
    return pd.DataFrame(z, index=steps, columns=summariser.names)


def test_features_match_pandas_on_a_series_with_gaps():
    steps = np.flatnonzero(np.random.default_rng(0).random(600) < 0.8)
    steps = steps[(steps < 200) | (steps > 290)]
    target = pd.Series(wandering(600)[steps], steps)
    z, grid = summarise(steps, target.to_numpy()), target.reindex(range(600))
    references = {
        "lag_1": grid.shift(1),
        "lag_60": grid.shift(60),
        "median_5": grid.rolling(5, min_periods=1).median(),
        "median_60": grid.rolling(60, min_periods=1).median(),
        "min_15": grid.rolling(15, min_periods=1).min(),
        "max_60": grid.rolling(60, min_periods=1).max(),
        "mean_12": grid.ewm(halflife=12).mean(),
    }
    for name, reference in references.items():
        np.testing.assert_allclose(z["level"] + z[name] * z["scale"], reference[steps], err_msg=name)


def test_a_revised_step_is_as_if_it_had_come_whole():
    values = wandering(8)
    revised = summarise([0, 1, 2, 3, 3, 4, 5, 6, 7], np.insert(values, 3, 150), np.insert(values, 3, np.nan))
    np.testing.assert_array_equal(revised.iloc[4:], summarise(list(range(8)), values, values).iloc[3:])


def test_the_scale_is_the_usual_change():
    assert summarise(list(range(500)), np.tile([70.0, 74.0], 250))["scale"].iloc[-1] == pytest.approx(4, rel=0.01)


def test_lags_and_windows_can_be_added():
    steps = np.flatnonzero(np.random.default_rng(0).random(900) < 0.8)
    target = pd.Series(wandering(900)[steps], steps)
    z, grid = summarise(steps, target.to_numpy(), lags=[1, 7, 168], windows=[200]), target.reindex(range(900))
    window = grid.rolling(200, min_periods=1)
    references = {
        "lag_7": grid.shift(7),
        "lag_168": grid.shift(168),
        "median_200": window.median(),
        "max_200": window.max(),
    }
    for name, reference in references.items():
        np.testing.assert_allclose(z["level"] + z[name] * z["scale"], reference[steps], err_msg=name)


@pytest.mark.parametrize("horizon", [1, 6, 24, 30])
def test_seasonal_features_match_pandas(horizon):
    steps = np.flatnonzero(np.random.default_rng(0).random(400) < 0.9)
    target = pd.Series(wandering(400)[steps], steps)
    z = summarise(steps, target.to_numpy(), step_seconds=3600, horizons=[horizon], seasons=["day"])
    grid, back = target.reindex(range(400)), -horizon % 24

    def profile(now, hour, half_life):
        mean = np.nan
        for count, value in enumerate(target[(target.index < now) & (target.index % 24 == hour % 24)], 1):
            mean = value if count == 1 else mean + max(1 / count, 1 - 0.5 ** (1 / half_life)) * (value - mean)
        return mean

    references = {
        "lag": grid.shift(24)[steps],
        f"ahead_lag@{horizon}": grid.shift(back)[steps],
        f"swing_lag@{horizon}": (grid + grid.shift(back) - grid.shift(24))[steps],
        "profile_2": [profile(step, step, 2) for step in steps],
        f"ahead_8@{horizon}": [profile(step, step + horizon, 8) for step in steps],
    }
    for name, reference in references.items():
        np.testing.assert_allclose(z["level"] + z[f"season_day.{name}"] * z["scale"], reference, err_msg=name)
    np.testing.assert_allclose(z["season_day.phase"], steps % 24 / 24)


def test_a_long_season_is_binned_and_a_revision_counts_once():
    values, steps = wandering(3000), list(range(3000))
    z = summarise(steps, values, seasons=["day"])
    assert (z["level"] + z["season_day.lag"] * z["scale"])[1447] == pytest.approx(values[5:10].mean())
    revised = summarise([*steps[:7], *steps[6:]], np.insert(values, 6, 150), seasons=["day"])
    np.testing.assert_allclose(revised.iloc[8:], z.iloc[7:], atol=1e-9)
