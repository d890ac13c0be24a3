import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from posl.scoring.intervals import blocks_of_time, mean_over_subjects, ratio_over_subjects

RUNS = 600


def losses(random, subjects, correlation, restless=0.0, unlike=0.0, cohorts=1):
    """Of two equally good methods, by subject and block. Each cohort has its own shocks, and its own part of time."""

    def noise(*shape):
        shared = random.normal(size=(cohorts, *shape))[np.arange(subjects) % cohorts]
        return correlation**0.5 * shared + (1 - correlation) ** 0.5 * random.normal(size=(subjects, *shape))

    outcomes, size = noise(12, 20), np.exp(restless * noise(12))
    present = np.arange(12) % cohorts == np.arange(subjects)[:, None] % cohorts
    for _ in range(2):
        habit = np.exp(unlike * random.normal(size=(subjects, 1)))
        yield ((outcomes + 0.5 * noise(12, 20)) ** 2).sum(axis=2) * size * habit * present


def misses(subjects, **how):
    random = np.random.default_rng(subjects)
    found = [ratio_over_subjects(*losses(random, subjects, **how)) for _ in range(RUNS)]
    return np.mean([not each.low <= 1 <= each.high for each in found])


@pytest.mark.parametrize("subjects", [1, 2, 5, 30])
@pytest.mark.parametrize(
    "how",
    [
        {"correlation": 0},
        {"correlation": 0.9},
        {"correlation": 0.9, "restless": 1.5},
    ],
    ids=str,
)
def test_the_interval_holds_its_level(subjects, how):
    assert misses(subjects, **how) <= stats.binom.ppf(0.99, RUNS, 0.05) / RUNS


@pytest.mark.parametrize("how", [{"correlation": 1}, {"unlike": 0.2}, {"cohorts": 12}], ids=str)
def test_it_holds_for_copies_for_unlike_subjects_and_for_those_who_come_and_go_together(how):
    assert 0.01 < misses(36, **{"correlation": 0.9} | how) <= stats.binom.ppf(0.99, RUNS, 0.05) / RUNS


@pytest.mark.parametrize("subjects", [1, 5, 30])
def test_a_true_gain_is_found(subjects):
    ours, theirs = losses(np.random.default_rng(0), subjects, correlation=0.5)
    assert ratio_over_subjects(0.7 * ours, theirs).high < 1


@pytest.mark.parametrize("subjects", [2, 5, 30])
def test_with_nothing_shared_it_is_the_paired_t_interval(subjects):
    ours, theirs = np.random.default_rng(0).lognormal(size=(2, subjects))
    expected = stats.ttest_rel(np.log(ours), np.log(theirs)).confidence_interval()
    found = ratio_over_subjects(np.outer(ours, np.ones(12)), np.outer(theirs, np.ones(12)))
    assert found == pytest.approx([stats.gmean(ours / theirs), *np.exp(expected)])


def test_a_single_series_gets_the_t_interval_of_its_blocks():
    ours, theirs = 1 + 1e-3 * np.random.default_rng(0).normal(size=(2, 1, 12))
    expected = stats.ttest_rel(np.log(ours[0]), np.log(theirs[0])).confidence_interval()
    assert np.log(ratio_over_subjects(ours, theirs)[1:]) == pytest.approx(expected, rel=0.01)


def test_too_few_times_give_no_interval_and_no_error_gives_no_ratio():
    assert not blocks_of_time(pd.Series(range(29)), horizon=5).any()
    assert np.bincount(blocks_of_time(pd.Series([*range(15), *range(900, 915)] * 2), horizon=5)).tolist() == [30, 30]
    found = ratio_over_subjects(np.array([[1.0], [4], [3]]), np.array([[2.0], [2], [0]]))
    assert found == pytest.approx([1, math.nan, math.nan], nan_ok=True)
    assert ratio_over_subjects(np.zeros((2, 3)), np.ones((2, 3))).value == 0
    assert math.isnan(ratio_over_subjects(np.ones((2, 3)), np.zeros((2, 3))).value)


def test_a_mean_has_students_interval():
    figures = [0.8, 0.9, 0.95]
    expected = stats.ttest_1samp(figures, 0).confidence_interval()
    assert mean_over_subjects(pd.Series([*figures, None])) == pytest.approx([np.mean(figures), *expected])
    assert f"{mean_over_subjects(pd.Series([0.8])):.1f}" == "0.8"
