"""The charts of all subjects together."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from posl.report.style import COLOURS, MUTED
from posl.scoring.probabilities import Bin

FEW_STEPS = 30


def error_ratios(ratios: pd.Series) -> Figure:
    figure = Figure(figsize=(10, 2.3))
    axes = figure.subplots()
    size = 28 if len(ratios) <= 100 else 6
    axes.scatter(np.arange(1, len(ratios) + 1), ratios, s=size, color=COLOURS["forecast"], linewidths=0, zorder=3)
    axes.axhline(1, color=MUTED, linestyle="--", linewidth=1, label="As good as the last value")
    axes.set(xlabel="Subjects, from the lowest ratio to the highest", ylabel="MSE ratio", xlim=(0, len(ratios) + 1))
    if ratios.max() > 10:
        axes.set_yscale("symlog")
        axes.yaxis.set_major_formatter("{x:g}")
    axes.set_ylim(0, max(1, ratios.max()) * 1.15)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(loc="lower right")
    return figure


def calibration(bins: Sequence[Bin], outcome: str) -> Figure:
    figure = Figure(figsize=(4.2, 3.7))
    axes = figure.subplots()
    axes.plot([0, 1], [0, 1], color=MUTED, linestyle="--", linewidth=1, label="Perfect calibration")
    predicted, seen, low, high, steps = np.array([(each.predicted, *each.seen, each.steps) for each in bins]).T
    colour, few = COLOURS["forecast"], steps < FEW_STEPS
    axes.vlines(predicted, low, high, colour, alpha=0.45, linewidth=1.5)
    axes.plot(predicted[~few], seen[~few], "o-", color=colour, clip_on=False, label="Forecast, with 95% interval")
    if few.any():
        name = f"Fewer than {FEW_STEPS} steps"
        axes.plot(predicted[few], seen[few], "o", color=colour, mfc="white", clip_on=False, label=name)
    axes.set(xlabel="Probability forecast", ylabel=outcome, xlim=(0, 1), ylim=(0, 1))
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside upper right", ncols=2, fontsize=8)
    return figure
