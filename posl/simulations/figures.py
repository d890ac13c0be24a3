"""The paper's two figures: weights over time, and errors over time. Bands are one standard error either way."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from posl.simulations.comparison import METHODS
from posl.simulations.scenarios import BREAK, TITLES, floor
from posl_schemas.files import atomic_path

_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00")


def save_figures(repeats: pd.DataFrame, folder: Path) -> None:
    for name, panel, label in ("weights", _weights, "Weight on history"), ("mse", _errors, "Mean squared error"):
        with atomic_path(folder / f"{name}.png") as draft:
            _figure(repeats, panel, label).savefig(draft, dpi=90)


def _figure(repeats: pd.DataFrame, panel: Callable[[Axes, int, pd.DataFrame], None], label: str) -> Figure:
    by_scenario = repeats.groupby("scenario")
    side = 1 if len(by_scenario) == 1 else 2
    figure = Figure(figsize=(3 + 3 * side, 2 + 2 * side), layout="constrained")
    for position, (scenario, results) in enumerate(by_scenario, 1):
        axes = figure.add_subplot(side, side, position)
        panel(axes, scenario, results)
        axes.set_title(f"{scenario}. {TITLES[scenario]}", loc="left", fontsize="medium")
        axes.spines[["top", "right"]].set_visible(False)
        if scenario == 3:
            axes.axvline(BREAK, color="grey", linestyle=":")
    figure.supxlabel("Step of the update", fontsize="medium")
    figure.supylabel(label, fontsize="medium")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    return figure


def _weights(axes: Axes, scenario: int, results: pd.DataFrame) -> None:
    for (method, label), colour in zip(METHODS.items(), _COLOURS, strict=True):
        if method in ("posl", "default"):
            _curve(axes, results[results["method"] == method].set_index("time")["historical_weight"], label, colour)
    axes.set_ylim(0, 1)


def _errors(axes: Axes, scenario: int, results: pd.DataFrame) -> None:
    for (method, label), colour in zip(METHODS.items(), _COLOURS, strict=True):
        _curve(axes, results[results["method"] == method].set_index("time")["mse"], label, colour)
    times = results["time"].unique()
    if np.isfinite(floors := [floor(scenario, time) for time in times]).all():
        axes.plot(times, floors, "k--", linewidth=1, drawstyle="steps-post", label="Least possible")
    axes.set_ylim(bottom=0)


def _curve(axes: Axes, values: pd.Series, label: str, colour: str) -> None:
    by_time = values.groupby("time")
    mean, error = by_time.mean(), by_time.sem().fillna(0)
    axes.plot(mean.index, mean, color=colour, label=label)
    axes.fill_between(mean.index, mean - error, mean + error, color=colour, alpha=0.2, linewidth=0)
