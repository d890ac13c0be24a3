"""Every built-in learner passes the checks, broken ones do not, and a user's own can be named in the settings."""

import math
import sys

import numpy as np
import pytest

import posl
from posl_models.core import registry
from posl_models.learners.individual.library import KINDS
from posl_models.learners.individual.smoothing import Smoothing
from streams import series

OPTIONS = {
    "boosted_trees": {"trees": 5},
    "random_forest": {"trees": 2},
    "arima": {"max_ar": 1, "max_ma": 1},
    "sklearn": {"estimator": "sklearn.tree:ExtraTreeRegressor"},
}


@pytest.mark.parametrize(
    "table",
    [
        *({"kind": kind, **OPTIONS.get(kind, {})} for kind in KINDS),
        {"kind": "linear", "screen": True, "first": 5, "every": 7, "window": 12},
        {"kind": "arima", "first": 20, "every": 0, "max_ma": 0},
    ],
    ids=lambda table: table["kind"],
)
def test_the_built_in_kinds_conform(table):
    settings = posl.load_settings({"seasons": ["hour"]})
    assert posl.check_learner(lambda: registry.build("it", table, KINDS, "posl.learners"), settings, steps=68) is None


class Sound(posl.Learner):
    inputs = ("lag_1",)

    def state_size(self, n_inputs):
        return 1

    def learn(self, state, x, change):
        state[0] += 0.1 * (change - state[0])

    def predict(self, state, x):
        return state[0]


def sound_but(**attributes):
    return type("Broken", (Sound,), attributes)


def remembers_in_self(self, state, x):
    self.calls = getattr(self, "calls", 0) + 1
    return self.calls


def remembers_by_address(self, state, x):
    calls = vars(self).setdefault("calls", {})
    calls[state.ctypes.data] = calls.get(state.ctypes.data, 0) + 1
    return calls[state.ctypes.data]


@pytest.mark.parametrize(
    ("learner", "complaint"),
    [
        (sound_but(predict=lambda self, state, x: np.random.default_rng().random()), "not deterministic"),
        (sound_but(predict=remembers_in_self), "one subject affect another"),
        (sound_but(predict=remembers_by_address), "forgets at a restart"),
        (sound_but(learn=lambda self, state, x, change: x.fill(0)), "alters `x`"),
        (sound_but(predict=lambda self, state, x: int(x[0])), "ValueError.* partly unknown inputs"),
        (sound_but(predict=lambda self, state, x: math.inf if x[0] > 1e9 else 0), "inf on huge inputs"),
        (sound_but(predict=lambda self, state, x: 1 / (float(x[0]) - 1)), "ZeroDivision.* constant inputs"),
        (sound_but(predict=lambda self, state, x: None), "predicted None"),
        (sound_but(predict=lambda self, state, x: math.nan), "abstained at all"),
        (type("Other", (Smoothing,), {"predict": lambda *_: 0.0}), "`_run` that disagrees"),
        (
            type("Other", (Smoothing,), {"_run": lambda self, batch, seat: batch.states.fill(1)}),
            "outside its own state",
        ),
        (sound_but(state_size=lambda self, n_inputs: 1.5), "`state_size`"),
        (sound_but(inputs=["lag_7"]), "no feature 'lag_7'"),
        (sound_but(inputs="lag_1"), "list of features"),
        (dict, "subclass of posl.Learner"),
    ],
)
def test_broken_learners_are_caught(learner, complaint):
    with pytest.raises(posl.PoslError, match=complaint):
        posl.check_learner(learner)


OWN_LEARNER = """
import posl

class Drift(posl.Learner):
    scaled = False

    def __init__(self, rate=0.1):
        self.rate = rate

    def state_size(self, n_inputs):
        return 1

    def learn(self, state, x, change):
        state[0] += self.rate * (change - state[0])

    def predict(self, state, x):
        return state[0]
"""


@pytest.mark.parametrize("kind", ["own_learners:Drift", "drift"], ids=["import path", "entry point"])
def test_a_learner_of_ones_own_forecasts(kind, tmp_path, monkeypatch):
    (tmp_path / "own_learners.py").write_text(OWN_LEARNER)
    (installed := tmp_path / "own_learners-1.0.dist-info").mkdir()
    (installed / "METADATA").write_text("Metadata-Version: 2.1\nName: own-learners\nVersion: 1.0\n")
    (installed / "entry_points.txt").write_text("[posl.learners]\ndrift = own_learners:Drift\n")
    monkeypatch.syspath_prepend(tmp_path)
    library = {"last_value": False, "mine": {"kind": kind, "rate": 1}}
    table = posl.forecast(series(np.arange(60.0, 100)), settings=posl.load_settings({"individual": library}, "bare"))
    assert table["forecast"].iloc[-1] == pytest.approx(table["last_value"].iloc[-1] + 5)
    posl.check_learner(sys.modules.pop("own_learners").Drift(rate=0.5))
