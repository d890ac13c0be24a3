"""Running the repeats, and writing what came of them."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

from posl.simulations import tables
from posl.simulations.comparison import compare
from posl.simulations.figures import save_figures
from posl.simulations.scenarios import TITLES
from posl.simulations.theorem import selector_and_oracle
from posl_schemas.files import atomic_path


def run_study(folder: Path, scenario: int | None, repeats: int, advance: Callable[[], None]) -> str:
    """One scenario, or all four and Theorem 1. The tables are written after each repeat, so a stop loses little."""
    folder.mkdir(parents=True, exist_ok=True)
    results: list[pd.DataFrame] = []
    selections: list[pd.DataFrame] = []
    with threadpool_limits(1):
        for repeat in range(repeats):
            results += compare([scenario] if scenario else list(TITLES), repeat)
            if not scenario:
                selections.append(selector_and_oracle(repeat))
            summary = _write_tables(folder, pd.concat(results), pd.concat(selections) if selections else None)
            advance()
    save_figures(pd.concat(results), folder)
    return summary


def _write_tables(folder: Path, repeats: pd.DataFrame, theorem: pd.DataFrame | None) -> str:
    frames = {
        "results.csv": tables.over_repeats(repeats, "mean"),
        "standard_errors.csv": tables.over_repeats(repeats, "sem"),
        "repeats.csv": repeats[["repeat", *tables.KEYS, *tables.MEASURES]],
        "theorem.csv": theorem,
    }
    texts = {
        name: frame.to_csv(index=False, float_format="%.6g") for name, frame in frames.items() if frame is not None
    }
    texts["summary.md"] = tables.summary(repeats, theorem)
    for name, text in texts.items():
        with atomic_path(folder / name) as draft:
            draft.write_bytes(text.encode())
    return texts["summary.md"]
