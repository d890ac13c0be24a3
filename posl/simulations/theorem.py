"""Theorem 1 at work: the discrete selector against the oracle, one step ahead on an autoregression."""

import numpy as np
import pandas as pd

from posl import api
from posl.simulations import library
from posl.simulations.processes import AR
from posl.simulations.scenarios import LEVEL, UPDATE_EVERY

TIMES = (50, 100, 200, 400, 800, 1600)
_FIRST = 20
_LINEAR = {"kind": "linear", "scaled": False, "first": _FIRST, "every": UPDATE_EVERY, "window": TIMES[-1]}
SETTINGS = library.settings(
    {"time_weights": "flat"},
    horizons=[1],
    individual={f"lags_{n}": {**_LINEAR, "inputs": library.INPUTS[:n]} for n in range(1, library.LAGS + 1)},
    ensembles={"convex": False, "selector": {"method": "discrete"}},
)


def selector_and_oracle(repeat: int) -> pd.DataFrame:
    """Mean squared distances from the true conditional mean, over the steps from the first fit up to each time.

    `selector` is that of the candidate chosen at that time, `oracle` the least of any candidate, and `issued` that of
    the forecasts as they were made.
    """
    series = LEVEL + AR.draw(np.random.default_rng([0, repeat]), 1, TIMES[-1] + 1)
    truth = LEVEL + (library.lagged(series)[0] - LEVEL) @ AR.ar
    frame = api.forecast(library.recording(series), settings=SETTINGS, candidates=True)
    distances = (frame.filter(like="prediction.").to_numpy() - truth[:, None]) ** 2
    issued = (frame["forecast"].to_numpy() - truth) ** 2
    chosen = frame.filter(like="weight.").to_numpy().argmax(axis=1)
    rows = []
    for time in TIMES:
        risks = distances[_FIRST:time].mean(axis=0)
        rows.append((repeat, time, risks[chosen[time]], risks.min(), issued[_FIRST:time].mean()))
    return pd.DataFrame(rows, columns=["repeat", "time", "selector", "oracle", "issued"])
