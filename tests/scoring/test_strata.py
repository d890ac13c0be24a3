from datetime import datetime

import numpy as np
import pandas as pd
import pytest

from posl.scoring.strata import noting_baselines, score_strata
from posl_schemas.loading import load_settings
from posl_schemas.records import Observation

SETTINGS = load_settings(None, "bare")


def cases_of(subjects, steps):
    random, count = np.random.default_rng(0), subjects * steps
    step, last = np.tile(np.arange(steps), subjects), random.uniform(55, 110, count)
    outcome = last + random.normal(size=count) * np.where(last < 65, 6, 2)
    columns = {"subject_id": np.repeat(np.arange(subjects), steps).astype(str), "time": step, "step": step}
    cases = pd.DataFrame(columns | {"horizon": 1, "last_value": last, "outcome": outcome})
    return cases.assign(forecast=(last + outcome) / 2, lower=last - 3, upper=last + 3)


def groups(values):
    baselines = {str(k): {} if value is None else {"x": value} for k, value in enumerate(values)}
    strata = score_strata(cases_of(len(values), 3), SETTINGS, baselines)
    return {each.group: each.subjects for each in strata if each.field == "x"}


def test_each_grouping_splits_all_steps_and_shows_where_the_interval_fails():
    cases = cases_of(6, 400)
    strata = score_strata(cases, SETTINGS, {})
    assert pd.DataFrame(strata).groupby("by")["steps"].sum().tolist() == [2400] * 3
    by_time = {each.group: each.steps for each in strata if each.by == "time_since_entry"}
    assert by_time == {"under 1 hour": 360, "1 hour to under 6 hours": 1800, "6 hours to under 1 day": 240}
    low, some = strata[1], cases[cases["last_value"] < 65]
    own = (some["outcome"] - some["last_value"]).abs().groupby(some["subject_id"])
    assert low.group == "under 65"
    assert (low.mae.value, low.mse_ratio.value) == pytest.approx((own.mean().mean() / 2, 0.25))
    assert low.coverage.value == pytest.approx(own.agg(lambda errors: (errors <= 3).mean()).mean())
    assert low.coverage_pooled.value == pytest.approx(some["outcome"].between(some["lower"], some["upper"]).mean())
    assert low.coverage.high < strata[0].coverage.low


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([20, 30, 40, 50, 60, 70, None], {"under 40": 2, "40 to under 60": 2, "60 or more": 2, "(not given)": 1}),
        ([10, 2.0, "2", 10], {"2": 2, "10": 2}),
        ([True, False, True], {"false": 1, "true": 2}),
        (["(not given)", "f", "f", None], {"(not given)": 2, "f": 2}),
        (["Ann", "Bo", "Cy"], {}),
        (["same", "same"], {}),
    ],
)
def test_a_baseline_field_makes_groups_that_suit_its_values(values, expected):
    assert list(groups(values).items()) == list(expected.items())


def test_rare_categories_are_put_together():
    found = groups([*"abcdefghijkl" * 2, *"xyz"])
    assert (len(found), found["(other)"]) == (13, 3)


def test_a_subject_keeps_the_first_value_that_it_gave():
    given, baselines = [{"age": None, "bed": "1"}, {"age": 60, "bed": "2"}], {}
    observations = [Observation("a", datetime(2024, 1, 1), baseline=each) for each in given]
    assert list(noting_baselines(observations, baselines)) == observations
    assert baselines == {"a": {"age": 60, "bed": "1"}}
