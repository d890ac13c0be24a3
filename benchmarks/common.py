"""What the benchmarks share: the recordings, and tables of figures."""

import functools
import os
import statistics
import subprocess
import sys
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pandas as pd

import posl

START = datetime(2024, 1, 1, tzinfo=UTC)

# The changes that leave one ensemble to speak alone.
NO_RIVALS = {"without_history": False, "short_memory": False}
PLAIN_RISK = {"selector": "discrete", "caution": 0}

Row = list[str]


def data_folder() -> Path:
    folder = Path(os.environ.get("POSL_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        print(f"Skipped: there are no recordings at {folder}. Set POSL_TEST_DATA.")
        sys.exit(0)
    return folder


def environment(name: str, packages: Sequence[str]) -> Path:
    """The Python of an environment of its own, for peers whose requirements clash with ours."""
    folder = Path(__file__).parents[1] / "build" / "bench" / name
    if not (installed := folder / " ".join(packages)).exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run(
            [folder / "bin" / "pip", "install", "--quiet", "--disable-pip-version-check", *packages], check=True
        )
        installed.touch()
    return folder / "bin" / "python"


def default_model() -> Path:
    """The default preset's model, trained on `history` once. Delete the file after a change to the learners."""
    path = Path(__file__).parents[1] / "build" / "bench" / "default.model"
    if not path.exists() or posl.PooledModel.load(path).settings != posl.load_settings():
        posl.train(pd.read_csv(data_folder() / "mimic2" / "history.csv.gz")).save(path)
    return path


@functools.cache
def real_minutes() -> list[dict[str, float | None]]:
    """The readings of `history`, patient after patient, of the minutes that have a plausible MAP."""
    history = pd.read_csv(data_folder() / "mimic2" / "history.csv.gz")
    return history.loc[history["map"].between(20, 200), list(posl.load_settings().ranges)].fillna(0).to_dict("records")


def tiled(subjects: int, steps: int, first_step: int = 0) -> Iterator[posl.Observation]:
    """One observation a minute for each subject, in time order. Each reads the real minutes from its own place on."""
    minutes, names = real_minutes(), [f"bed-{number}" for number in range(subjects)]
    for step in range(first_step, first_step + steps):
        time = START + timedelta(minutes=step)
        for number, name in enumerate(names):
            yield posl.Observation(name, time, minutes[(7919 * number + step) % len(minutes)])


def print_table(header: list[str], rows: list[list[str]]) -> None:
    for cells in header, ["---"] * len(header), *rows:
        print("| " + " | ".join(cells) + " |")
    print(flush=True)


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def figure(what: str, measured: str) -> Row:
    return [what, measured]


def paired(what: str, values: Iterable[float], spec: str) -> Row:
    """The median of a figure from each round, and their range."""
    rounds = sorted(values)
    return figure(what, f"{statistics.median(rounds):{spec}} ({rounds[0]:{spec}} to {rounds[-1]:{spec}})")


def print_figures(title: str, rows: Iterable[Row]) -> None:
    print_table([title, "Measured"], list(rows))
