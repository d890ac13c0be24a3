"""What the benchmarks share: the recordings, and intervals over patients."""

import os
import sys
from pathlib import Path

import numpy as np

RESAMPLES = 2000


def data_folder() -> Path:
    folder = Path(os.environ.get("POSL_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        print(f"Skipped: there are no recordings at {folder}. Set POSL_TEST_DATA.")
        sys.exit(0)
    return folder


def resamples(patients: int) -> np.ndarray:
    """Bootstrap draws of patients. The same for every method, so that differences are paired."""
    return np.random.default_rng(0).integers(patients, size=(RESAMPLES, patients))


def with_interval(value: float, draws: np.ndarray, spec: str = ".3f") -> str:
    low, high = np.percentile(draws, [2.5, 97.5])
    return f"{value:{spec}} ({low:{spec}} to {high:{spec}})"


def print_table(header: list[str], rows: list[list[str]]) -> None:
    for cells in header, ["---"] * len(header), *rows:
        print("| " + " | ".join(cells) + " |")
    print(flush=True)
