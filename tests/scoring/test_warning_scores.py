import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import brier_score_loss, roc_auc_score

from posl.scoring.jackknife import jackknife, quotient
from posl.scoring.plain import plain
from posl.scoring.probabilities import score_probabilities
from posl.scoring.warnings import score_episodes
from posl_schemas.loading import load_settings

SETTINGS = load_settings(None, "bare")
SAFE, LOW, GAP = [80.0], [60.0], [np.nan]


def stay(values, warned=(), subject="a", p_episode=0.0):
    step = np.arange(len(values))
    columns = {"step": step, "observed": values, "warned": np.isin(step, warned), "p_episode": p_episode}
    return pd.DataFrame({"subject_id": subject, "stay": 0} | columns)


def test_a_warning_that_never_clears_looks_bad():
    day = (SAFE * 700 + LOW * 20) * 2
    always = score_episodes(stay(day, range(1440)), SETTINGS)
    timely = score_episodes(stay(day, [*range(692, 700), *range(1412, 1420)]), SETTINGS).published.warnings
    assert (timely.caught.value, timely.true.value, timely.false_a_day.value, timely.lead_seconds) == (1, 1, 0, 480)
    assert timely.time_under_warning.value == pytest.approx(16 / 1391)
    endless = always.published.warnings
    assert (endless.false_a_day.value, endless.time_under_warning.value) == (92, 1)
    assert endless.true.value == pytest.approx(2 / 94)
    assert plain(endless) == plain(always.always_on)


def test_a_warning_that_flickers_counts_once_and_one_that_came_too_early_is_false():
    scores = score_episodes(stay(SAFE * 100 + LOW * 20, [20, 22, 34, 84]), SETTINGS).published.warnings
    assert (scores.count, scores.true.value, scores.caught.value) == (2, 0, 0)


def test_one_rule_scores_the_published_warnings_the_thresholds_and_the_current_value():
    values = 70 + np.cumsum(np.random.default_rng(3).normal(size=3000)) % 20 - 10
    is_on = values <= 67
    scores = score_episodes(stay(values, np.flatnonzero(is_on), p_episode=0.26 * is_on), SETTINGS)
    (marked,) = [each for each in scores.by_threshold if each.threshold == SETTINGS.episodes.raise_at]
    assert plain(marked.warnings) == plain(scores.published.warnings)
    assert 0 < marked.current_value.false_a_day.value <= marked.warnings.false_a_day.value
    limited = score_episodes(stay(values, np.flatnonzero(values <= marked.limit)), SETTINGS)
    assert plain(limited.published.warnings) == plain(marked.current_value)

    above = load_settings({"threshold": 135, "episodes": {"direction": "above"}}, "bare")
    mirrored = score_episodes(stay(200 - values, np.flatnonzero(is_on)), above).published
    assert plain(mirrored.warnings) == plain(marked.warnings)
    assert mirrored.limit == pytest.approx(200 - marked.limit)


def test_every_episode_is_scored_or_has_a_reason():
    begins_low = LOW * 6 + SAFE * 40
    twice = LOW * 6 + SAFE * 3 + LOW * 6 + SAFE * 40
    amid_gaps = GAP * 20 + SAFE + LOW * 5 + GAP * 30
    scores = score_episodes(stay(begins_low + twice + amid_gaps + LOW * 4 + SAFE * 40), SETTINGS)
    assert (scores.recorded, scores.scored) == (4, 1)
    assert plain(scores.unscored) == {"soon_after_another": 1, "no_safe_reading_before": 1, "too_few_readings": 1}


def test_false_warnings_are_scored_with_no_episode_and_unknown_with_no_step_at_risk():
    calm = score_episodes(stay(SAFE * 1440, [5, 500], p_episode=0.1), SETTINGS)
    assert calm.published.warnings.false_a_day.value == 2
    assert calm.p_episode.brier.value == pytest.approx(0.01)
    assert plain(calm)["p_episode"]["auroc"] is None
    low = plain(score_episodes(stay(LOW * 50), SETTINGS))
    assert (low["recorded"], low["p_episode"], low["published"]["warnings"]["false_a_day"]) == (1, None, None)


def test_probabilities_are_scored_as_scikit_learn_does_on_the_steps_that_have_one():
    random = np.random.default_rng(0)
    subject = random.integers(6, size=900)
    said = (random.uniform(size=900) * (subject + 1) / 6).round(1)
    every = pd.DataFrame({"subject": subject, "said": said, "near": random.normal(said).round()})
    every["happened"] = (random.uniform(size=900) < said) & (subject > 0)
    every.loc[::7, "said"] = np.nan
    scores = score_probabilities(every["subject"], every["happened"], every["said"], every["near"])

    def auroc(some, column="said"):
        return roc_auc_score(some["happened"], some[column])

    cases = every.dropna()
    assert scores.brier.value == pytest.approx(brier_score_loss(cases["happened"], cases["said"]))
    assert scores.auroc_current_value.value == pytest.approx(auroc(cases, "near"))
    left_out = np.array([auroc(cases[cases["subject"] != k]) for k in range(6)])
    assert scores.auroc == pytest.approx(jackknife(auroc(cases), left_out, "share", 5))
    within = np.mean([auroc(cases[cases["subject"] == k]) for k in range(1, 6)])
    assert (scores.auroc_within.value, scores.subjects_within) == (pytest.approx(within), 5)
    top = cases[cases["said"] >= 0.9]
    last = scores.calibration[-1]
    assert (last.predicted, last.seen.value, last.steps) == pytest.approx((*top[["said", "happened"]].mean(), len(top)))


@pytest.mark.parametrize("subjects", [3, 10, 40])
def test_intervals_cover_the_truth_though_subjects_differ(subjects):
    random, shares, rates = np.random.default_rng(subjects), [], []
    for _ in range(500):
        count, days = random.integers(5, 60, subjects), random.uniform(1, 3, subjects)
        shares.append(quotient(random.binomial(count, random.beta(3, 7, subjects)), count, "share"))
        rates.append(quotient(random.poisson(days * random.gamma(2, 4, subjects)), days, "rate"))
    for figures, truth in (shares, 0.3), (rates, 8):
        assert 0.91 < np.mean([each.low < truth < each.high for each in figures]) < 0.98


def test_one_subject_gives_no_interval():
    assert np.isnan(quotient(np.array([3, 0]), np.array([9, 0]), "share")[1:]).all()
