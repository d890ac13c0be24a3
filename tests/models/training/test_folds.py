import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, cross_val_score

import posl
from posl import PoslError, RollingOrigin, RollingWindow
from posl_models.learners.individual.refitted import training_span
from posl_models.pooled.model import contents_of
from posl_models.training.folds import training_folds
from posl_schemas.settings import FoldSettings

# The paper's figures: first window 15, validation size 10, batch 10, gap 5.
FIGURES = {
    RollingOrigin: [((0, 15), (20, 30)), ((0, 25), (30, 40)), ((0, 35), (40, 50))],
    RollingWindow: [((0, 15), (20, 30)), ((10, 25), (30, 40)), ((20, 35), (40, 50))],
}


def listed(folds):
    return [(train.tolist(), valid.tolist()) for train, valid in folds]


def steps(span, offset=0):
    return [offset + step for step in range(*span)]


def stays(*spans):
    return np.array([(subject, time) for subject, span in enumerate(spans) for time in range(*span)])


@pytest.mark.parametrize("scheme", FIGURES)
def test_the_papers_figures(scheme):
    expected = [(steps(train), steps(valid)) for train, valid in FIGURES[scheme]]
    assert listed(scheme(15, 10, 10, gap=5).split(np.zeros(55))) == expected


@pytest.mark.parametrize("scheme", FIGURES)
def test_the_papers_v_fold_figures(scheme):
    folds = scheme(15, 10, 10, gap=5, subject_folds=2).split(np.zeros(80), groups=["a"] * 40 + ["b"] * 40)
    assert listed(folds) == [
        (steps(train, 40 - held), steps(valid, held)) for train, valid in FIGURES[scheme][:2] for held in (0, 40)
    ]


@pytest.mark.parametrize("scheme", FIGURES)
@pytest.mark.parametrize("clock", ["chronological", "since_entry"])
@pytest.mark.parametrize("horizon", [0, 1, 7, 30])
def test_no_training_label_lies_after_the_origin(scheme, clock, horizon):
    random = np.random.default_rng(horizon)
    for _ in range(15):
        first, size, batch, gap, folds = random.integers([1, 1, 1, 0, 1], [20, 12, 12, 5, 4]).tolist()
        entries = random.integers(100, 130, 4)
        groups = random.permutation(stays(*zip(entries, entries + random.integers(70, 99, 4), strict=True)))
        subjects = groups[:, 0]
        times = groups[:, 1] - (entries[subjects] if clock == "since_entry" else entries.min())
        expected = []
        for origin in range(first, times.max() + 2 - gap - size, batch):
            oldest = origin - first if scheme is RollingWindow else 0
            labelled = (oldest <= times + horizon) & (times + horizon < origin)
            for fold in range(folds):
                held = subjects % folds == fold
                train = np.flatnonzero(labelled & (~held | (folds == 1)))
                valid = np.flatnonzero(held & np.isin(times - origin - gap, range(size)))
                expected += [(train, valid)] * bool(len(train) and len(valid))
        splitter = scheme(first, size, batch, gap=gap, horizon=horizon, subject_folds=folds, clock=clock)
        found = list(splitter.split(groups, groups=groups))
        assert listed(found) == listed(expected)
        assert all(times[train].max() + horizon < times[valid].min() - gap for train, valid in found)


@pytest.mark.parametrize(("scheme", "window"), [(RollingOrigin, None), (RollingWindow, 15)])
def test_the_training_span_is_the_newest_folds(scheme, window):
    assert training_span(14, 15, 10, window) is None
    for latest in range(15, 60):
        train, _ = listed(scheme(15, 1, 10).split(range(latest + 1)))[-1]
        assert list(training_span(latest, 15, 10, window)) == train


def test_max_folds_are_spread_over_the_origins_that_have_rows():
    groups = stays((0, 30), (10**12, 10**12 + 40))
    folds = RollingOrigin(10, 10, 10, max_folds=3).split(groups, groups=groups)
    assert [valid[0] for _, valid in folds] == [20, 40, 60]


@pytest.mark.parametrize("routing", [False, True])
def test_scikit_learn_takes_the_splitters(routing):
    groups = pd.DataFrame(stays((0, 50), (5, 60))).replace({0: {0: "ann", 1: "bo"}})
    x = np.random.default_rng(0).normal(size=(len(groups), 2))
    y, cv = x @ [1, 2], RollingWindow(15, 10, 10, subject_folds=2)
    with sklearn.config_context(enable_metadata_routing=routing):
        given = {"params": {"groups": groups}} if routing else {"groups": groups}
        scores = cross_val_score(Ridge(1e-6), x, y, cv=cv, **given)
        search = GridSearchCV(Ridge(), {"alpha": [100, 0.01]}, cv=cv).fit(x, y, groups=groups)
    assert scores == pytest.approx([1] * 8)
    assert (search.best_params_, search.n_splits_) == ({"alpha": 0.01}, 8)


def test_the_module_does_not_load_scikit_learn():
    code = "import sys, posl; list(posl.RollingOrigin(1, 1, 1).split([1, 2])); print('sklearn' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


@pytest.mark.parametrize(
    ("options", "groups", "message"),
    [
        ({"gap": -1}, None, "`gap` must be"),
        ({"horizon": 1.5}, None, "`horizon` must be"),
        ({"clock": "wall"}, None, "`clock` must be"),
        ({"gap": 9}, None, "yields no fold"),
        ({"subject_folds": 2}, None, "need as many subjects"),
        ({}, [1, 2], "each of 4 rows"),
        ({}, [(1, 0.5)] * 4, "whole numbers"),
        ({}, [("a", pd.Timestamp(0))] * 4, "whole numbers"),
    ],
)
def test_bad_input_is_named(options, groups, message):
    with pytest.raises(PoslError, match=message):
        RollingOrigin(1, 1, 1, **options).get_n_splits(range(4), groups=groups)


@pytest.mark.parametrize(("name", "scheme"), [("rolling_origin", RollingOrigin), ("rolling_window", RollingWindow)])
def test_the_trainers_folds_follow_the_settings(name, scheme):
    groups = stays((0, 90), (40, 120), (7, 99))
    options = {"gap": 2, "subject_folds": 2, "max_folds": 3, "clock": "since_entry"}
    folds = FoldSettings(name, first_window=20, validation_size=5, batch=8, **options)
    found = listed(training_folds(folds, *groups.T, 4))
    assert len(found) == 5  # Three origins by two folds, but the second subject leaves before the last origin.
    assert found == listed(scheme(20, 5, 8, horizon=4, **options).split(groups, groups=groups))


def test_training_with_a_rolling_scheme():
    times = pd.to_datetime(np.arange(200), unit="m")
    data = pd.DataFrame({"subject_id": "a", "time": times, "map": np.random.default_rng(0).normal(80, 3, 200)})

    def prior(**folds):
        changes = {"folds": {"scheme": "rolling_window", **folds}, "historical": {"net": {"kind": "elastic_net"}}}
        return contents_of(posl.train(data, settings=posl.load_settings(changes, "bare"))).fits[0].prior

    assert not np.allclose(prior(), prior(max_folds=1))
    with pytest.raises(PoslError, match="yields no fold on data that span 195"):
        prior(first_window=500)
    with pytest.raises(PoslError, match="enough to train on"):
        prior(first_window=6)
