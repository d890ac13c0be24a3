"""Where no gain can be had, `evaluate` must claim one no more often than a 95% interval allows: in 1 run of 40."""

import re
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import posl
from posl.evaluation import evaluate
from posl.evaluation.methods import PARTS, score_methods
from posl.scoring.scores import error_ratio
from streams import QUICK

RUNS, STEPS, HORIZON = 12, 240, 2


def recording(kind, subjects, seed):
    random, shared = np.random.default_rng([seed, subjects]), 0.9 * (kind == "correlated walks")
    shocks = shared**0.5 * random.normal(size=STEPS) + (1 - shared) ** 0.5 * random.normal(size=(subjects, STEPS))
    times = pd.date_range("2024-01-01", periods=STEPS, freq="min")
    values = pd.DataFrame(shocks if kind == "noise" else shocks.cumsum(axis=1), columns=times).stack()
    return values.rename_axis(["subject_id", "time"]).rename("y").reset_index()


def false_claims(kind, seeds, monkeypatch):
    seen, counts = [], Counter()
    monkeypatch.setattr(evaluate, "score_methods", lambda cases, how: seen.append(cases) or score_methods(cases, how))
    for seed in seeds:
        found = posl.evaluate(recording(kind, (1, 2, 5)[seed % 3], seed), settings=QUICK, target="y", horizon=HORIZON)
        counts.update(re.findall(r"(?m)^(Beside|Personalising).* lowered the squared error by [\d.]+%\.$", repr(found)))
        cases = seen.pop()
        best = 0 if kind == "noise" else cases.last_value
        # A part can truly improve on a poor pooled model. The distances from the best forecast tell whether it did.
        for part in found.personalising.itertuples():
            distances = cases[list(PARTS[part.part])].sub(best, axis=0).pow(2).mean()
            counts[part.part] += bool(part.ratio_high < 1 and distances.iloc[0] >= distances.iloc[1])
        # The hardest case: posl's mirror image in the best forecast is exactly as good as posl.
        cases = cases.assign(mirrored=2 * best - cases.forecast)
        counts["mirror image"] += error_ratio(cases, "forecast", "mirrored").high < 1
    return counts


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["noise", "walks", "correlated walks"])
def test_no_gain_is_claimed_where_there_is_none(kind, monkeypatch):
    counts = false_claims(kind, range(RUNS), monkeypatch)
    assert counts.keys() >= PARTS.keys()
    assert max(counts.values()) <= stats.binom.ppf(0.99, RUNS, 0.025), counts  # High, since there are many counts.
