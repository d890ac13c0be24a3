"""`p_episode` says no more than comes true."""

import numpy as np
import pandas as pd
import pytest

import posl
from posl.simulations.starter.patients import stream_patients
from streams import series


def risks(observations, model=None, calibrate=True):
    return posl.forecast(observations, model, settings={"episodes": {"calibrate": calibrate}})


def begins_soon(values):
    """By step: whether five values in a row under 65 begin within the next 15."""
    starts = (pd.Series(values) < 65)[::-1].rolling(5).sum().eq(5)
    return starts.rolling(15).max().shift(1)[::-1].to_numpy()


@pytest.mark.parametrize("model", [None, "starter"])
@pytest.mark.parametrize(("mean", "spread"), [(75, 5), (72, 4), (70, 5)])
def test_noise_that_has_no_episode_gets_next_to_no_risk(model, mean, spread):
    noise = series(np.random.default_rng(mean).normal(mean, spread, 800))
    ours, plain = (risks(noise, model, calibrate)["p_episode"][100:].mean() for calibrate in (True, False))
    assert ours < 0.012 and plain > 0.02


def test_noise_that_does_have_episodes_gets_their_rate():
    values = np.random.default_rng(0).normal(65.5, 4, 6000)
    said, came = risks(series(values))["p_episode"].to_numpy(), begins_soon(values)
    at_risk = values >= 65
    assert np.nanmean(came[at_risk]) > 0.1
    assert said[at_risk].mean() == pytest.approx(np.nanmean(came[at_risk]), rel=0.3)


@pytest.mark.parametrize("model", [None, "starter"])
def test_a_noisy_subject_that_sinks_is_not_excused(model):
    values = np.r_[np.full(300, 80.0), np.linspace(80, 60, 40)] + np.random.default_rng(1).normal(0, 3, 340)
    assert risks(series(values), model)["p_episode"][320:330].max() > 0.25


def test_the_highest_risks_come_nearer_to_the_truth():
    patients, gaps = list(stream_patients(24, seed=7)), {}
    for calibrate in True, False:
        said = risks(patients, None, calibrate)
        by_subject = said.groupby("subject_id")["last_value"]
        said["came"] = by_subject.transform(lambda values: begins_soon(values.to_numpy()))
        is_at_risk = by_subject.transform(lambda values: values.rolling(10).min() >= 65).astype(bool)
        highest = said[is_at_risk].dropna(subset="came").nlargest(300, "p_episode")
        gaps[calibrate] = abs(highest["p_episode"].mean() - highest["came"].mean())
    assert gaps[True] < 0.6 * gaps[False]
