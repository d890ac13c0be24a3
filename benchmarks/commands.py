"""Whole commands: their start, training, evaluating, and how they grow with the input."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import joblib
import lightgbm
import numpy as np
import pandas as pd
from common import (
    Row,
    data_folder,
    default_model,
    environment,
    figure,
    note,
    paired,
    print_figures,
    real_minutes,
    tiled,
)
from peers import NIXTLA

import posl
from posl.readers.inputs import take_inputs
from posl_models.training.dataset import Dataset
from posl_models.training.sample import Sample

ROUNDS = 3
HERE = Path(__file__).parent
# Linux hands a parent's peak memory down to its child, so a small process in between does the measuring.
MEASURE = """
import os, subprocess, sys
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
_, status, used = os.wait4(child.pid, 0)
print(used.ru_utime + used.ru_stime, used.ru_maxrss)
sys.exit(status != 0)
"""


class Used(NamedTuple):
    wall: float
    cpu: float
    megabytes: float


def measure(*command: object, **variables: object) -> Used:
    began, env = time.perf_counter(), os.environ | {name: str(value) for name, value in variables.items()}
    cpu, peak = map(
        float, subprocess.check_output([sys.executable, "-S", "-c", MEASURE, *map(str, command)], env=env).split()
    )
    return Used(time.perf_counter() - began, cpu, peak / (2**20 if sys.platform == "darwin" else 2**10))


def run_posl(*words: object, **variables: object) -> Used:
    return measure(sys.executable, "-P", "-m", "posl", *words, **variables)


def forecast(folder: Path, subjects: int, steps: int, **variables: object) -> Used:
    if not (path := folder / f"{subjects}x{steps}.csv").exists():
        with path.open("w") as file:
            file.write(",".join(["subject_id", "time", *real_minutes()[0]]) + "\n")
            for each in tiled(subjects, steps):
                file.write(",".join([each.subject_id, each.time.isoformat(), *map(str, each.values.values())]) + "\n")
    return run_posl("forecast", path, "--model", default_model(), "--out", folder / "out.csv", **variables)


def starting(folder: Path) -> Iterator[Row]:
    first = (forecast(folder, 2, 100, NUMBA_CACHE_DIR=folder / f"cache-{turn}").wall for turn in range(ROUNDS))
    yield paired("`posl forecast` of 200 rows when it has to compile, in seconds", first, ".1f")
    forecast(folder, 2, 100)
    yield paired("The same once it has compiled", (forecast(folder, 2, 100).wall for _ in range(ROUNDS)), ".1f")
    yield paired("`posl --help`", (run_posl("--help").wall for _ in range(ROUNDS)), ".2f")


def training(folder: Path) -> Iterator[Row]:
    history = data_folder() / "mimic2" / "history.csv.gz"

    def train(recording: Path) -> Used:
        return run_posl("train", recording, "--out", folder / "trained.model")

    sample = Sample(posl.load_settings())
    sample.add(take_inputs(history, None, None, None, {}).observations)
    data = Dataset(sample.settings, sample.stays)
    known = np.isfinite(change := data.changes(sample.settings.horizons[0]))

    def one_fit() -> float:
        began, options = time.perf_counter(), {"num_threads": joblib.cpu_count(), "verbose": -1}
        lightgbm.train(options, lightgbm.Dataset(data.z[known], change[known]), 300)
        return time.perf_counter() - began

    forecast(folder, 2, 100)
    train(folder / "2x100.csv")  # So that it does not compile while it is timed.
    rounds = [(train(history), one_fit()) for _ in range(ROUNDS)]
    yield paired("`posl train` on `history`, in seconds", (ours.wall for ours, _ in rounds), ".0f")
    yield paired("The cores that it keeps busy", (ours.cpu / ours.wall for ours, _ in rounds), ".1f")
    yield paired("Its time over that of one LightGBM fit", (ours.wall / fit for ours, fit in rounds), ".1f")


def evaluating(folder: Path) -> Iterator[Row]:
    """On the first six weeks, since mlforecast takes its time for each origin."""
    panel, python = folder / "load.csv", environment("nixtla", NIXTLA)
    table = pd.read_csv(data_folder() / "panels" / "load" / "live.csv.gz", parse_dates=["time"])
    table[table["time"] < table["time"].min() + pd.Timedelta(weeks=6)].to_csv(panel, index=False)
    words = "evaluate", panel, "--target", "load", "--horizon", "24h"
    subprocess.run([sys.executable, "-m", "posl", *words], capture_output=True, check=True)  # It compiles.
    theirs = python, HERE / "nixtla_backtest.py", panel, "load", 24
    rounds = [(run_posl(*words).wall, measure(*theirs).wall) for _ in range(ROUNDS)]
    yield paired("`posl evaluate` on six weeks of the panel `load`, in seconds", (ours for ours, _ in rounds), ".0f")
    what = "Its time over that of mlforecast's cross-validation at the same origins"
    yield paired(what, (ours / theirs for ours, theirs in rounds), ".2f")


def growing(folder: Path) -> Iterator[Row]:
    """The smaller input is run before and after each larger one, so that a drift of the machine's speed cancels."""
    start = min(forecast(folder, 2, 100).cpu for _ in range(ROUNDS))
    before, shapes = forecast(folder, 200, 400), {"rows": (200, 4000), "subjects": (2000, 400)}
    growth: dict[str, list[float]] = {what: [] for what in shapes}
    peaks = {}
    for _ in range(ROUNDS):
        for what, shape in shapes.items():
            large, after = forecast(folder, *shape), forecast(folder, 200, 400)
            growth[what].append((large.cpu - start) / ((before.cpu + after.cpu) / 2 - start))
            before, peaks[what] = after, large.megabytes
    for what, times in growth.items():
        yield paired(
            f"`posl forecast` on ten times the {what}: its CPU, less start-up, over that on 80,000 rows", times, ".1f"
        )
    measured = "{:.0f} MB, then {rows:.0f} and {subjects:.0f}".format(before.megabytes, **peaks)
    yield figure("Its peak memory in those three", measured)


PARTS = {part.__name__: part for part in (starting, training, evaluating, growing)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name in parser.parse_args().only:
            for row in PARTS[name](Path(folder)):
                note(" | ".join(row))
                rows.append(row)
    print_figures("Commands", rows)


if __name__ == "__main__":
    main()
