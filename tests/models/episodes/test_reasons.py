"""The reasons that records give must be true of the readings, and add up to what the regression said."""

import math

import numpy as np
import pytest

import posl
from posl.output.reasons import in_words
from posl_models.episodes.reasons import REASONS, largest, named, parts_of_risk
from posl_models.features.signs import TERMS
from streams import series, wandering

CALM = [85.0, 86.0, 84.0] * 20


def warn(values, model=None):
    events = []
    settings = None if model else posl.load_settings(None, "bare")
    return posl.Forecaster(model, settings, on_warning=events.append).observe_many(series(values)), events


def test_the_parts_add_up_to_the_log_odds_over_a_calm_subjects():
    margins = dict.fromkeys(["level", "forecast", "room", "median_5", "mean_5", "mean_30", "mean_240", "extreme"], 10)
    ratios = {"reach": 2, "persistence_15": 1.6, "volatility_15": 1.1, "volatility_3": 1.1, "spread_60": 1.1}
    calm = np.array([math.asinh(margins.get(term, 0)) + math.log(ratios.get(term, 1)) for term in TERMS])
    for weights, terms in np.random.default_rng(0).normal(0, 2, (200, 2, len(TERMS))):
        calm[-1] = terms[-1] = 1
        parts = parts_of_risk(weights, terms, 0.3)
        assert parts.sum() == pytest.approx(weights @ (terms - calm) + 0.3)
        ranked = [REASONS[k] for k in np.argsort(-parts) if k and parts[k] >= 0.2]
        assert list(named(largest(parts))) == ranked[:3]


def test_every_reason_has_its_sentence():
    assert all(in_words(reason, "MAP").endswith(".") for reason in REASONS[1:])


def test_a_fall_an_episode_and_a_lost_signal():
    forecasts, events = warn([*CALM, *range(83, 60, -2), *[60, 61] * 3, 16, 16])
    raised = [each for each in events if each.event == "raised"]
    assert [(each.kind, each.why and each.why[0]) for each in raised] == [
        ("imminent", "steady"),
        ("ongoing", "episode"),
        ("no_signal", None),
    ]
    assert all(each.why == forecasts[each.step].why for each in raised)
    assert {each.why for each in [*forecasts[10:60], *(each for each in events if each.reason)]} == {None}


def test_a_warning_that_outlives_its_cause_says_what_holds_it():
    forecasts, _ = warn([*CALM, *range(83, 68, -2), 90, *[math.nan] * 6])
    assert [each.why for each in forecasts[-7:]] == [("held",)] * 2 + [("unseen",)] * 5


@pytest.mark.parametrize("model", [None, "starter"])
def test_each_reason_is_true_of_the_readings(model):
    values = wandering(900, seed=3) - 10
    forecasts, seen = warn(values, model)[0], set()
    low = values < 65
    ends = np.convolve(low, np.ones(5), "full")[: len(low)] == 5
    for step, each in enumerate(forecasts):
        truths = {
            "episode": ends[max(0, step - 9) : step + 1].any(),
            "risk": each.p_episode >= 0.25,
            "held": each.p_episode < 0.25,
            "beyond": low[step],
            "close": not low[step],
            "was_beyond": low[: step + 1].any(),
            "had_episode": ends[: step + 1].any(),
            "forecast": model,
        }
        assert all(truths.get(reason, True) for reason in each.why or ()), (step, each.why)
        assert bool(each.why) == bool(each.warning or each.p_episode >= 0.125)
        seen.update(each.why or ())
    assert {"episode", "risk", "held", "beyond", "close", "was_beyond"} <= seen
