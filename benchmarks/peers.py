"""Other ways to forecast. Each gets the plausible readings on a grid of steps, and is tuned on `history`."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import environment
from river import linear_model, optim, preprocessing, time_series
from tasks import Task

from posl.scoring.scores import error_ratio
from scoring import scorable

NIXTLA = ("mlforecast==1.1.0", "statsforecast==2.1.1", "lightgbm")


def forecasts_of(task: Task) -> dict[str, dict[str, pd.DataFrame]]:
    """By live file and peer."""
    grids = {name: task.grids(task.read(name)) for name in ("history", *task.lives.values())}
    history = grids.pop("history")
    by_file, rate = _nixtla(task, {"history": history, **grids}), _best_river_rate(task, history)
    for name, grid in grids.items():
        by_file[name]["River SNARIMAX"] = _river(task, grid, rate)
    return {
        name: {peer: _as_table(task, grids[name], column) for peer, column in table.items()}
        for name, table in by_file.items()
    }


def new_snarimax(rate: float = 0.001, season: int = 1) -> time_series.SNARIMAX:
    regressor = preprocessing.StandardScaler() | linear_model.LinearRegression(optim.SGD(rate), intercept_lr=0)
    return time_series.SNARIMAX(p=10, d=1, q=0, m=season, sp=int(season > 1), regressor=regressor)


def _as_table(task: Task, grid: pd.DataFrame, forecast: pd.Series) -> pd.DataFrame:
    return grid[["subject_id", "time"]].assign(forecast=forecast.clip(*task.settings().ranges[task.settings().target]))


def _river(task: Task, grid: pd.DataFrame, rate: float) -> pd.Series:
    horizon, season = task.settings().horizons[0], task.season if task.season <= 24 else 1

    def follow(series: pd.Series) -> np.ndarray:
        model, forecasts = new_snarimax(rate, season), np.full(len(series), np.nan)
        for step, value in enumerate(series.tolist()):
            if not np.isnan(value):
                model.learn_one(value)
                forecasts[step] = model.forecast(horizon)[-1] if step > 15 else np.nan
        # Gradient descent diverges after a spike. A user would then fall back on the last value.
        low, high = series.cummin(), series.cummax()
        return np.where((forecasts < 2 * low - high) | (forecasts > 2 * high - low), series, forecasts)

    return grid.groupby("subject_id")["y"].transform(follow)


def _best_river_rate(task: Task, history: pd.DataFrame) -> float:
    some = history.groupby("subject_id").head(1500).head(8000)

    def score(rate: float) -> float:
        forecast = _as_table(task, some, _river(task, some, rate))["forecast"]
        return error_ratio(scorable(task, some.assign(forecast=forecast))).value

    return min((0.0001, 0.0003, 0.001, 0.003), key=score)


def _nixtla(task: Task, grids: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    lives = list(task.lives.values())
    with tempfile.TemporaryDirectory() as folder:
        for name, grid in grids.items():
            if task.subjects is not None:
                grid = grid.merge(
                    pd.get_dummies(task.subjects.set_index("subject_id"), dtype=float).reset_index(), how="left"
                )
            grid.to_csv(Path(folder, f"{name}.csv"), index=False)
        arguments = [Path(__file__).with_name("nixtla.py"), folder, task.settings().horizons[0], task.season, *lives]
        subprocess.run([environment("nixtla", NIXTLA), *map(str, arguments)], check=True)
        return {name: pd.read_csv(Path(folder, f"{name}.out.csv"), skip_blank_lines=False) for name in lives}
