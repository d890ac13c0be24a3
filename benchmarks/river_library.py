"""The default library, as one would write it with River: one object for each subject, one dictionary for each step.

The historical learners are the pooled model's in size, and are only asked, never updated. River has no boosted
regression trees of this kind, so LightGBM scores them a row at a time. Where River's nearest part is cheaper than
ours (gradient steps for exact ridge fits, exponential weights for the simplex optimum), River gets that gain.
"""

from collections import deque
from itertools import pairwise

import lightgbm
import numpy as np
from river import linear_model, optim, stats, utils

from posl_models.features.summary import measurements, running, target

HORIZON = 5
RIDGE_INPUTS = ["lag_1", "lag_2", "median_5", "median_15", "median_60", "mean_2", "mean_12", "mean_90", "mean_1000"]


def ew_mean(half_life: float) -> stats.EWMean:
    return stats.EWMean(1 - 0.5 ** (1 / half_life))


class Summary:
    def __init__(self) -> None:
        self.history: deque[float] = deque(maxlen=target.HISTORY)
        self.scale = ew_mean(running.SCALE_HALF_LIFE)
        self.of_values = {
            **{f"mean_{half_life:g}": ew_mean(half_life) for half_life in target.MEAN_HALF_LIVES},
            **{f"median_{width}": stats.RollingQuantile(0.5, width) for width in target.WINDOWS},
            **{f"min_{width}": stats.RollingMin(width) for width in (15, 60)},
            **{f"max_{width}": stats.RollingMax(width) for width in (15, 60)},
            **{f"spread_{width}": stats.RollingIQR(width) for width in (15, 60)},
        }
        self.of_changes = {f"volatility_{life:g}": ew_mean(life) for life in (*target.VOLATILITY_HALF_LIVES, 2, 5, 7)}
        self.of_signals: dict[str, list[stats.EWMean]] = {}
        self.previous: dict[str, float] = {}

    def update(self, values: dict[str, float]) -> dict[str, float]:
        last = values["map"]
        change = abs(last - self.history[0]) if self.history else 1.0
        self.history.appendleft(last)
        self.scale.update(change)
        scale = max(self.scale.get(), 0.2)
        z = {"level": last, "scale": scale, "relative_scale": scale / last, "age": 0, "step": 0, "stuck": 0}
        z |= {f"lag_{lag}": (self.history[min(lag, len(self.history) - 1)] - last) / scale for lag in target.LAGS}
        for name, statistic in self.of_values.items():
            statistic.update(last)
            z[name] = ((statistic.get() or last) - last) / scale
        for name, statistic in self.of_changes.items():
            statistic.update(change)
            z[name] = statistic.get() / scale
        width = values["sbp"] - values["dbp"]
        others = values | {"width": width, "position": (last - values["dbp"]) / (width or 1)}
        for name, value in others.items():
            if name != "map":
                if name not in self.of_signals:
                    self.of_signals[name] = [ew_mean(half_life) for half_life in measurements.HALF_LIVES]
                z[f"{name}.level"], z[f"{name}.lag_1"] = value, self.previous.get(name, value) - value
                for index, mean in enumerate(self.of_signals[name]):
                    mean.update(value)
                    z[f"{name}.mean_{index}"] = mean.get() - value
        self.previous = others
        return z


class Historical:
    """Fitted on a few rows only: what is measured is the cost of asking."""

    def __init__(self, rows: list[dict[str, float]]) -> None:
        x, change = (
            np.array([list(z.values()) for z in rows[:-HORIZON]]),
            np.array([-z["lag_5"] for z in rows[HORIZON:]]),
        )
        self.linear = linear_model.LinearRegression(optim.SGD(1e-7))
        self.linear.learn_one(rows[0], 1.0)
        self.trees = [
            lightgbm.train({"max_depth": depth, "num_threads": 1, "verbose": -1}, lightgbm.Dataset(x, change), trees)
            for trees, depth in ((200, 6), (100, 5), (100, 5))
        ]
        # Plain NumPy, which is far quicker than River's own network with its DataFrame for each row.
        random, shapes = np.random.default_rng(0), [(x.shape[1], 96, 48, 1), (43, 64, 64, 32, 1)]
        self.networks = [[random.normal(0, 0.01, pair) for pair in pairwise(sizes)] for sizes in shapes]

    def predict(self, z: dict[str, float]) -> list[float]:
        row = np.array([list(z.values())])
        predicted = [self.linear.predict_one(z)]
        for layers in self.networks:
            signal = row[:, : len(layers[0])]
            for layer in layers[:-1]:
                signal = np.maximum(signal @ layer, 0)
            predicted.append((signal @ layers[-1]).item())
        return [*predicted, *(trees.predict(row, num_threads=1)[0] for trees in self.trees)]


class Subject:
    def __init__(self, historical: Historical) -> None:
        self.historical, self.summary = historical, Summary()
        self.ridges = [linear_model.LinearRegression(optim.SGD(rate), l2=0.01) for rate in (1e-3, 1e-4)]
        self.error = utils.Rolling(stats.Mean, window_size=200)
        self.weights = np.full(8, 1 / 8)
        self.waiting: deque[tuple[dict[str, float], float, float, np.ndarray]] = deque()

    def step(self, values: dict[str, float]) -> tuple[float, float, float]:
        z = self.summary.update(values)
        if len(self.waiting) == HORIZON:
            x, level, scale, predicted = self.waiting.popleft()
            change = min(max((z["level"] - level) / scale, -8), 8)
            for ridge in self.ridges:
                ridge.learn_one(x, change)
            self.error.update(abs(self.weights @ predicted - change))
            self.weights *= np.exp(-0.01 * np.minimum((predicted - change) ** 2, 64))
            self.weights /= self.weights.sum()
        x = {name: min(max(z[name], -8), 8) for name in RIDGE_INPUTS}
        *historical, lower, upper = self.historical.predict(z)
        predicted = np.array([*historical, 0, z["mean_5"], *(ridge.predict_one(x) for ridge in self.ridges)])
        self.waiting.append((x, z["level"], z["scale"], predicted))
        changes = (self.weights @ predicted, lower - self.error.get(), upper + self.error.get())
        return tuple(z["level"] + z["scale"] * change for change in changes)
