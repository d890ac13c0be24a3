"""Where no gain can be had, `evaluate` must claim one no more often than a 95% interval allows: in 1 run of 40."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import posl
from posl.scoring.scores import error_ratio
from streams import QUICK

RUNS, STEPS, HORIZON = 12, 240, 2


def recording(kind, subjects, seed):
    random, shared = np.random.default_rng([seed, subjects]), 0.9 * (kind == "correlated walks")
    shocks = shared**0.5 * random.normal(size=STEPS) + (1 - shared) ** 0.5 * random.normal(size=(subjects, STEPS))
    times = pd.date_range("2024-01-01", periods=STEPS, freq="min")
    values = pd.DataFrame(shocks if kind == "noise" else shocks.cumsum(axis=1), columns=times).stack()
    return values.rename_axis(["subject_id", "time"]).rename("y").reset_index()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["noise", "walks", "correlated walks"])
def test_no_gain_is_claimed_where_there_is_none(kind):
    claims, false_differences = 0, 0
    for seed in range(RUNS):
        data = recording(kind, (1, 2, 5)[seed % 3], seed)
        found = posl.evaluate(data, settings=QUICK, target="y", horizon=HORIZON)
        [verdict] = [line for line in repr(found).splitlines() if line.startswith("Beside")]
        claims += "lowered" in verdict and "chance" not in verdict
        # posl is a little worse than the best forecast, which makes that easy. Its mirror image in the best forecast
        # is exactly as good as it is, so any difference from that is false.
        cases = found.forecasts
        best = 0 if kind == "noise" else cases.last_value
        ratio = error_ratio(cases.assign(mirrored=2 * best - cases.forecast), "forecast", "mirrored")
        false_differences += not ratio.low <= 1 <= ratio.high
    assert claims <= stats.binom.ppf(0.95, RUNS, 0.025)
    assert false_differences <= stats.binom.ppf(0.99, RUNS, 0.05)
