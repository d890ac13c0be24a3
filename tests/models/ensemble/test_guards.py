"""Each of the default's guards prevents a harm that is done without it."""

import functools

import numpy as np

import posl
from posl_models.pooled.model import contents_of
from streams import QUICK, at, run, series, wandering

VENDOR = QUICK | {"signals": {"vendor": {"kind": "prediction"}}}


@functools.cache
def model():
    return posl.train([each for n in range(8) for each in series(wandering(400, 100 + n), str(n))], settings=QUICK)


def forecasts(observations, config, **risk):
    return np.array([each.horizons[0].forecast for each in run(observations, config | {"risk": risk}, model())])


def misled_by(blunder, steps=400, **risk):
    """How far the forecast follows an outside one that has been right for long, and then blunders once."""
    values = wandering(steps + 5)
    said = values[5:].copy()
    said[-1] += blunder
    observations = [at(m, map=values.item(m), **{"vendor+5": each}) for m, each in enumerate(said.tolist())]
    return abs(forecasts(observations, VENDOR, **risk)[-1] - values[-1])


def test_a_candidate_that_strays_far_from_all_the_others_abstains():
    assert misled_by(50, restraint=0, anchor=0) < 5 < 25 < misled_by(50, restraint=0, anchor=0, wild=0)


def test_restraint_keeps_the_weights_from_a_candidate_that_goes_further_than_it_was_tested():
    others = {"wild": 0, "anchor": 0}
    assert misled_by(50, **others) < 0.5 * misled_by(50, restraint=0, **others)


def test_the_anchor_keeps_the_selector_from_a_rival_that_goes_further_than_it_was_tested():
    others = {"wild": 0, "restraint": 0, "prior_steps": 1e6}  # So that only a rival takes to the outside forecast.
    assert misled_by(50, **others) < 0.5 * misled_by(50, anchor=0, **others)


def test_caution_stands_for_both_and_discounts_a_surge():
    calm = wandering(200)
    surge = series(np.r_[calm, 80 + 30 * np.sin(np.arange(40.0)), calm])
    assert (forecasts(surge, QUICK, caution=0) == forecasts(surge, QUICK, restraint=0, anchor=0)).all()
    assert (forecasts(surge, QUICK, caution=2) != forecasts(surge, QUICK)).any()


def test_a_short_history_of_subjects_that_move_together_gives_a_weak_prior():
    def strength(histories):
        trained = posl.train([each for n, x in enumerate(histories) for each in series(x, str(n))], settings=QUICK)
        return contents_of(trained).fits[0].prior[-2, -1]

    apart, together = ([wandering(400, n * step) for n in range(8)] for step in (1, 0))
    assert strength(together) < 0.25 * strength(apart)
