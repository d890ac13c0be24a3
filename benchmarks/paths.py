"""Whole paths: seven tasks of GIFT-Eval beside the published scores, quantiles of MAP beside LightGBM's, and the cost.

With --earlier, the tasks are scored on the windows before their test, which is how the defaults are chosen.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
import tomllib
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import lightgbm
import numpy as np
import pandas as pd
from common import data_folder, print_table
from sklearn.metrics import mean_pinball_loss
from tasks import Task

import posl
from posl.engine.driver import Driver
from posl.readers.inputs import take_inputs

DECILES = [level / 10 for level in range(1, 10)]
ANCHOR, ICU_HORIZONS = "chronos-2", [5, 15, 30]


def gift_task(folder: Path, earlier: bool) -> dict[str, str | tuple[float, float]]:
    """By method, the MASE and the quantile loss over those of the anchor."""
    warnings.simplefilter("ignore")
    task, rows = tomllib.loads((folder / "task.toml").read_text()), pd.read_csv(folder / "series.csv.gz")
    times, span = np.sort(rows["ds"].unique()), task["windows"] * task["horizon"]
    times = times[: len(times) - span * earlier]
    origins, began = times[-span - 1 : -1 : task["horizon"]], time.process_time()
    asked = {"target": "y", "step": task["step"], "horizon": f"1..{task['horizon']}", "quantiles": DECILES}
    model = posl.train(rows[rows["ds"] <= origins[0]], **asked)
    forecasts = posl.forecast(rows[rows["ds"] <= origins[-1]], model, origins=origins)
    cost = f"{time.process_time() - began:.0f} s, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB"
    alone = posl.forecast(rows[rows["ds"] <= origins[-1]], origins=origins, **asked)
    anchor, scores = task["published"][ANCHOR], dict(task["published"])
    with tempfile.TemporaryDirectory() as scratch:
        rows[rows["ds"] <= times[-1]].to_csv(
            Path(scratch, "series.csv.gz"), index=False, compression={"method": "gzip", "compresslevel": 1}
        )
        Path(scratch, "task.toml").write_bytes((folder / "task.toml").read_bytes())
        for name, table in ("posl", forecasts), ("posl with no pooled model", alone):
            table.to_csv(out := Path(scratch, "forecasts.csv"), index=False)
            scorer = [sys.executable, data_folder().parent / "score_paths.py", scratch, out]
            scores[name] = json.loads(subprocess.check_output(scorer))
    ratios = {name: (own["mase"] / anchor["mase"], own["wql"] / anchor["wql"]) for name, own in scores.items()}
    return {name: ratios[name] for name in sorted(ratios, key=lambda name: "posl" not in name)} | {"cost": cost}


def gift_table(names: list[str], earlier: bool) -> None:
    folders = sorted(each for each in (data_folder() / "paths").iterdir() if each.name in names or not names)
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:  # A process each, for its peak memory.
        results = list(pool.map(partial(gift_task, earlier=earlier), folders))
    rows = []
    for method in (each for each in results[0] if each not in (ANCHOR, "cost")):
        ratios = np.array([each[method] for each in results])
        rows.append(
            [method, *(f"{mase:.2f}, {wql:.2f}" for mase, wql in [np.exp(np.log(ratios).mean(axis=0)), *ratios])]
        )
    rows.append(["posl's CPU time and memory", "", *(str(each["cost"]) for each in results)])
    print_table(["MASE and quantile loss over Chronos-2's", "Geometric mean", *(each.name for each in folders)], rows)


def icu_table() -> None:
    """LightGBM has a model for each horizon and decile, on lags and rolling figures of all the signals."""
    task = Task.named("icu")
    model = posl.train(task.read("history"), horizon=ICU_HORIZONS, quantiles=DECILES)
    ours = posl.forecast(task.read("live"), model)
    (history, x), (live, live_x) = (_lagged(task.grids(task.read(name))) for name in ("history", "live"))
    ratios = []
    for horizon in ICU_HORIZONS:
        change, outcome = (grid.groupby("subject_id")["y"].shift(-horizon) - grid["y"] for grid in (history, live))
        known, scored = change.notna(), outcome.notna()
        said = live.loc[scored, ["subject_id", "time"]].merge(ours[ours["horizon"] == horizon], how="left")
        examples, losses = lightgbm.Dataset(x[known], change[known], params={"verbose": -1}), np.zeros(2)
        for level in DECILES:
            options = {"objective": "quantile", "alpha": level, "min_data_in_leaf": 100, "verbose": -1}
            theirs = lightgbm.train(options, examples, 100).predict(live_x[scored])
            for who, quantile in enumerate([said[f"q{level}"] - said["last_value"], theirs]):
                losses[who] += mean_pinball_loss(outcome[scored], quantile, alpha=level)
        ratios.append(f"{losses[0] / losses[1]:.3f}")
    print_table(
        ["MAP on `live`", *(f"{each} minutes" for each in ICU_HORIZONS)], [["Quantile loss over LightGBM's", *ratios]]
    )


def _lagged(grid: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    by_subject, signals = grid.groupby("subject_id"), grid.columns.difference(["subject_id", "time"])
    columns = {name: grid[name] for name in signals}
    columns |= {f"lag {lag}": by_subject["y"].shift(lag) - grid["y"] for lag in (1, 2, 3, 5, 10, 15, 30, 60)}
    for width in 5, 15, 60, 240:
        columns[f"median {width}"] = by_subject["y"].rolling(width, 1).median().droplevel(0) - grid["y"]
        columns[f"spread {width}"] = by_subject["y"].rolling(width, 1).std().droplevel(0)
    columns |= {f"{name} off": grid[name] - by_subject[name].rolling(15, 1).mean().droplevel(0) for name in signals}
    return grid, pd.DataFrame(columns)


def cost_table() -> None:
    task, figures = Task.named("load"), []
    history, live = task.read("history"), task.read("live").head(1500)

    def cpu(work: Callable[[], object]) -> float:
        began = time.process_time()
        work()
        return time.process_time() - began

    for changes in {"horizons": [24]}, {"horizons": "1..48", "quantiles": DECILES}:
        models: list[posl.PooledModel] = []
        training = cpu(lambda: models.append(posl.train(history, settings=task.settings(**changes))))  # noqa: B023
        observations, driver = (
            list(take_inputs(live, None, models[0], None, {}).observations),
            Driver(models[0], models[0].settings),
        )
        single = posl.Forecaster(models[0])
        single.observe_many(observations[:900]), list(driver.batches(observations[:900]))
        one = cpu(partial(list, map(single.observe, observations[900:])))
        many = cpu(partial(list, (batch.columns() for batch in driver.batches(observations[900:]))))
        figures.append([training, one, many, driver.learner.state_bytes + driver.ensembler.state_bytes])
    ratios = [f"{path / alone:.1f} times" for alone, path in zip(*figures, strict=True)]
    header = ["Horizons 1 to 48 over one", "Training", "`observe`", "An observation in a batch", "A subject's state"]
    print_table(header, [["`load`", *ratios[:3], f"{figures[1][3] / 1000:.0f} KB"]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help="icu, cost, or a task's name (default: all)")
    parser.add_argument("--earlier", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if (names := sorted({*args.parts} - {"icu", "cost"})) or not args.parts:
        gift_table(names, args.earlier)
    for name, table in ("icu", icu_table), ("cost", cost_table):
        if name in args.parts or not (args.parts or args.earlier):
            table()


if __name__ == "__main__":
    main()
