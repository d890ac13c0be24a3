"""Subjects that overlap in time share shocks, so time is held out as well as subjects."""

import numpy as np
import pytest

import posl
from posl_models.pooled.model import contents_of
from posl_models.training import fitting, promotion
from posl_models.training.fitting import fit_stays
from posl_models.training.folds import training_folds
from posl_models.training.judging import relative_losses
from posl_models.training.promotion import challenge
from posl_models.training.sample import Sample
from posl_schemas.errors import Caveat
from posl_schemas.settings import FoldSettings
from streams import QUICK, START, series, wandering

# Trees are enough to tell the time from what subjects have in common.
TREES = {
    "preset": "bare",
    "historical": {"trees": {"kind": "boosted_trees", "trees": 40, "rate": 0.2, "min_leaf": 20}},
    "risk": {"prior_steps": 2000},
}
BY_SUBJECTS = {"folds": {"scheme": "subjects"}}


def rows_of(spans):
    """Each row's subject and time."""
    return np.array([(subject, time) for subject, span in enumerate(spans) for time in range(*span)]).T


def stays_of(values, settings, apart=0):
    sample = Sample(settings)
    sample.add(each for k, own in enumerate(values) for each in series(own, f"s{k}", first=k * apart))
    return sample.stays


def walks(subjects, steps, seed, correlation=0.9):
    random = np.random.default_rng(seed)
    shared, own = random.normal(size=steps), random.normal(size=(subjects, steps))
    return 100 + (correlation**0.5 * shared + (1 - correlation) ** 0.5 * own).cumsum(axis=1) / 2


def minute_of(time):
    return (time - START.timestamp()) / 60


@pytest.mark.parametrize("seed", range(20))
def test_no_training_outcome_overlaps_one_that_is_validated(seed):
    random = np.random.default_rng(seed)
    entries = random.integers(0, random.choice([1, 200, 3000]), random.integers(2, 12))
    subjects, times = rows_of([(entry, entry + random.integers(1, 500)) for entry in entries])
    horizon, wait = random.integers(1, 20), random.integers(0, 30)
    folds = list(training_folds(FoldSettings(), subjects, times, horizon, wait))
    for train, valid in folds:
        taught = {time + ahead for time in set(times[train]) for ahead in range(horizon + 1)}
        asked = {time + ahead for time in set(times[valid]) for ahead in range(max(horizon, wait) + 1)}
        assert taught.isdisjoint(asked)
        assert set(subjects[train]).isdisjoint(subjects[valid])
    assert sorted(np.concatenate([valid for _, valid in folds])) == list(range(len(times)))


def test_subjects_that_are_all_present_at_once_cost_no_more_training_rows():
    subjects, times = rows_of([(0, 1000)] * 6)
    sizes = [len(train) for train, _ in training_folds(FoldSettings(), subjects, times, 5)]
    assert len(sizes) == 6
    assert all(0.9 * 2000 < size < 2000 for size in sizes)


@pytest.mark.parametrize(("scheme", "apart"), [("subjects_and_time", 200), ("subjects", 0)])
def test_only_subjects_are_held_out_if_they_never_meet_or_on_request(scheme, apart):
    subjects, times = rows_of([(k * apart, k * apart + 100) for k in range(7)])
    found = [(set(train), set(valid)) for train, valid in training_folds(FoldSettings(scheme), subjects, times, 5)]
    assert found == [({*np.flatnonzero(subjects % 3 != k)}, {*np.flatnonzero(subjects % 3 == k)}) for k in range(3)]


def test_the_forecasts_that_episodes_learn_from_are_held_out_for_as_long_as_an_episode_takes(monkeypatch):
    asked, real = [], fitting.training_folds
    monkeypatch.setattr(fitting, "training_folds", lambda *given: asked.append(given[3:]) or real(*given))
    settings = posl.load_settings(QUICK | {"horizons": [2, 5], "episodes": {"within": 10, "lasts": 3}})
    fit_stays(settings, stays_of(walks(3, 100, 0), settings))
    assert asked == [(2, 12), (5, 0)]


def test_data_too_short_to_hold_out_time_are_validated_by_subjects_with_a_warning():
    settings, released = posl.load_settings(TREES), posl.load_settings(TREES | BY_SUBJECTS)
    stays = stays_of(walks(20, 10, 0), settings)
    with pytest.warns(Caveat, match="too few steps to hold out time"):
        prior = contents_of(fit_stays(settings, stays)).fits[0].prior
    by_subjects = contents_of(fit_stays(released, stays)).fits[0].prior
    assert np.allclose(prior / prior.sum(), by_subjects / by_subjects.sum())


def test_correlated_walks_are_forecast_nearly_as_well_as_is_possible():
    def ratio(changes):
        settings = posl.load_settings(TREES | changes)
        model = fit_stays(settings, stays_of(walks(9, 600, 0), settings))
        unseen = [(stay, 0) for stay in stays_of(walks(8, 500, 1, correlation=0), settings)]
        return np.mean([each.mean() for each in relative_losses(settings, unseen, model).values()])

    assert ratio({}) < 1.04
    assert ratio(BY_SUBJECTS) > 1.1


def test_a_challenger_gains_nothing_from_the_shocks_of_correlated_walks():
    def score(changes):
        settings = posl.load_settings(TREES | changes)
        return challenge(settings, stays_of(walks(10, 600, 2), settings), None).scores.new

    assert score({}) > 0.97
    assert score(BY_SUBJECTS) < 0.9


@pytest.mark.parametrize("has_current", [False, True])
def test_neither_model_was_fitted_on_the_time_that_is_judged(monkeypatch, has_current):
    settings, judged = posl.load_settings(QUICK), []
    stays = stays_of([wandering(600, seed) for seed in range(10)], settings)
    current = fit_stays(settings, [stay.before(stay.times[450]) for stay in stays[:5]]) if has_current else None

    def spy(settings, unseen, model, serves_early):
        judged.append((min(since for _, since in unseen), model, serves_early))
        return relative_losses(settings, unseen, model, serves_early)

    monkeypatch.setattr(promotion, "relative_losses", spy)
    challenge(settings, stays, current)
    (_, rival, _), (since, challenger, serves_early) = judged
    assert rival is current and not serves_early
    assert minute_of(since) == pytest.approx(550 if has_current else 400, abs=1)
    assert since - 60 <= contents_of(challenger).until < since


@pytest.mark.parametrize(("apart", "fits"), [(0, 2), (400, 1)])
def test_a_winner_is_fitted_anew_up_to_the_present_if_time_was_held_out(monkeypatch, apart, fits):
    settings, fitted = posl.load_settings(TREES), []
    stays = stays_of([80 + 8 * np.sin(np.arange(300) / 6 + k) for k in range(5)], settings, apart)
    monkeypatch.setattr(
        promotion, "fit_stays", lambda *given, **how: fitted.append(given[1]) or fit_stays(*given, **how)
    )
    promoted, _ = challenge(settings, stays, None)
    assert (len(fitted), contents_of(promoted).subjects, contents_of(promoted).steps) == (fits, 4, 1200)


def test_new_subjects_are_not_judged_at_times_that_the_current_model_knows():
    settings = posl.load_settings(TREES)
    stays = stays_of(walks(6, 200, 0), settings)
    assert challenge(settings, stays, fit_stays(settings, stays[:3])) == (None, None)


def test_with_too_little_before_the_cut_a_first_model_is_published_unjudged():
    settings = posl.load_settings(TREES)
    promoted, scores = challenge(settings, stays_of(walks(2, 60, 0), settings), None)
    assert promoted and scores is None
