"""One subject's chart: the forecasts, the weights under them, and a close view."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from posl.report.style import COLOURS, MUTED, label
from posl.scoring.episodes import mark_episodes
from posl.scoring.steps import thresholds_of
from posl_schemas.settings import Settings

DETAIL_STEPS = 120
WEIGHT_BINS = 360
_UNITS = (("Days", 86400), ("Hours", 3600), ("Minutes", 60), ("Seconds", 1))


def subject_chart(steps: pd.DataFrame, best: Mapping[str, str], settings: Settings) -> Figure:
    """`steps` are one subject's at one horizon, and `best` names the best candidate of each kind."""
    horizon = int(steps["horizon"].iloc[0])
    steps = steps.set_axis(positions(steps, horizon))
    if settings.threshold is not None:
        steps["in_episode"] = mark_episodes(steps, settings)["in_episode"].reindex(steps.index, fill_value=False)
    end = steps.index[-1] + horizon + 1
    unit, seconds = next((pair for pair in _UNITS if end * settings.step_seconds >= 4 * pair[1]), _UNITS[-1])
    scale = settings.step_seconds / seconds
    long = steps.index[-1] > 1.5 * DETAIL_STEPS
    names = [name for name in settings.candidates if steps[f"prediction.{name}"].notna().any()]

    heights = [2.2, 0.7, 0.17 * max(len(names), 2), *([2.3] if long else [])]
    figure = Figure(figsize=(10, sum(heights) + 0.5 * len(heights) + 0.3))
    whole, kinds, candidates, *close = figure.subplots(len(heights), height_ratios=heights)
    _forecasts(whole, steps, {} if long else best, settings, scale, thin=long)
    whole.set_title("Forecasts and observations")
    edges, weights = _binned_weights(steps, names)
    _weight_by_kind(kinds, edges * scale, weights, settings)
    _weight_by_candidate(candidates, edges * scale, weights, settings)
    entries = steps.index[steps["stay"].diff() > 0]
    for axes in whole, kinds, candidates:
        axes.set_xlim(-scale, end * scale)
        axes.vlines((entries - 1) * scale, 0, 1, MUTED, "dashdot", transform=axes.get_xaxis_transform(), linewidth=1)
    candidates.set_xlabel(f"{unit} since entry" + (", stays laid end to end" if len(entries) else ""))

    if long:
        first, last = _detail_window(steps)
        whole.axvspan(first * scale, last * scale, color="#dfe4ea", linewidth=0, zorder=0)
        _forecasts(close[0], steps.loc[first - horizon : last], best, settings, scale, thin=False)
        close[0].set(
            title="A close view of the grey stretch",
            xlabel=candidates.get_xlabel(),
            xlim=(first * scale, last * scale),
        )
    handles, labels = (close[0] if long else whole).get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=4)
    return figure


def positions(steps: pd.DataFrame, horizon: int) -> pd.Index:
    """Steps since entry, with each stay placed just after the last forecast of the one before falls due."""
    stays = steps.groupby("stay")["step"]
    since_first = steps["step"] - stays.transform("min").where(steps["stay"] > 0, 0)
    starts = (since_first.groupby(steps["stay"]).max() + horizon + 2).cumsum().shift(fill_value=0)
    return pd.Index(since_first + steps["stay"].map(starts))


def with_gaps(steps: pd.DataFrame) -> pd.DataFrame:
    """An empty row after each run of steps, so that no line crosses a gap."""
    return steps.reindex(steps.index.union(steps.index + 1))


def runs(places: pd.Index) -> list[tuple[int, int]]:
    """Where each unbroken run begins, and its length.

    >>> runs(pd.Index([2, 3, 4, 9]))
    [(2, 3), (9, 1)]
    """
    firsts, lasts = places.difference(places + 1), places.difference(places - 1)
    return list(zip(firsts.tolist(), (lasts - firsts + 1).tolist(), strict=True))


def _detail_window(steps: pd.DataFrame) -> tuple[int, int]:
    """The latest of the stretches with the most readings. Errors play no part in the choice."""
    read = steps.index[steps["observed"].notna()] if steps["observed"].notna().any() else steps.index
    counts = np.arange(len(read)) - read.searchsorted(read - DETAIL_STEPS, side="right")
    last = max(int(read[counts == counts.max()][-1]), DETAIL_STEPS - 1)
    return last - DETAIL_STEPS + 1, last


def _forecasts(
    axes: Axes, steps: pd.DataFrame, best: Mapping[str, str], settings: Settings, scale: float, *, thin: bool
) -> None:
    horizon, width = steps["horizon"].iloc[0], 0.6 if thin else 1.5
    marked, steps = steps, with_gaps(steps)
    made, due = steps.index.to_numpy() * scale, (steps.index.to_numpy() + horizon) * scale

    def line(x: np.ndarray, column: str, role: str, name: str, linewidth: float, linestyle: str = "-") -> None:
        y = steps[column]
        alone = (y.notna() & y.shift().isna() & y.shift(-1).isna()).to_numpy()
        axes.plot(x, y, color=COLOURS[role], linewidth=linewidth, linestyle=linestyle, label=name)
        axes.plot(x[alone], y[alone], ".", color=COLOURS[role], markersize=4 * width)

    line(made, "observed", "observed", "Observed", width * 0.8)
    line(due, "forecast", "forecast", "Forecast", width * 1.2)
    for kind, name in best.items():
        dashes = ":" if kind == "historical" else "--"
        line(due, f"prediction.{name}", kind, f"Best {kind}: {label(name)}", 1.5, dashes)
    band = f"{settings.coverage * 100:g}% interval"
    axes.fill_between(due, steps["lower"], steps["upper"], color=COLOURS["forecast"], alpha=0.17, lw=0, label=band)
    if settings.threshold is not None:
        limits = axes.get_ylim()  # A distant threshold must not flatten the series.
        own = thresholds_of(marked, settings.threshold)
        if own.nunique() > 1:
            axes.step(own.index * scale, own, where="post", color=MUTED, linewidth=0.6, label="Threshold")
        elif len(own):
            axes.axhline(own.iloc[0], color=MUTED, linewidth=0.6, label=f"Threshold, {own.iloc[0]:g}")
        axes.set_ylim(limits[0] - 0.12 * (limits[1] - limits[0]), limits[1])  # With room for the marks.
        _marks(axes, marked, scale)
    axes.set_ylabel(label(settings.target))


def _marks(axes: Axes, steps: pd.DataFrame, scale: float) -> None:
    """Two rows of bars under the series. Their edges keep one step visible in a stay of days."""
    for column, role, name, row in ("warned", "warning", "Warning", 0.065), ("in_episode", "episode", "Episode", 0.01):
        spans = [((first - 0.5) * scale, length * scale) for first, length in runs(steps.index[steps[column]])]
        look: dict[str, Any] = {"color": COLOURS[role], "transform": axes.get_xaxis_transform()}
        axes.broken_barh(spans, (row, 0.04), linewidth=0.4, label=name, **look)
        if role == "episode":
            axes.broken_barh(spans, (0, 1), linewidth=0, alpha=0.12, zorder=0.5, **look)


def _binned_weights(steps: pd.DataFrame, names: list[str]) -> tuple[np.ndarray, pd.DataFrame]:
    """The edges of even bins of steps, and each candidate's mean weight in them: NaN in a gap."""
    size = steps.index[-1] // WEIGHT_BINS + 1
    count = steps.index[-1] // size + 1
    weights = steps[[f"weight.{name}" for name in names]].set_axis(names, axis=1)
    return np.arange(count + 1) * size - 0.5, weights.groupby(steps.index // size).mean().reindex(range(count))


def _weight_by_kind(axes: Axes, edges: np.ndarray, weights: pd.DataFrame, settings: Settings) -> None:
    x, total, kinds = edges.repeat(2)[1:-1], np.zeros(2 * len(weights)), settings.candidate_kinds
    for kind in "historical", "adapted", "individual", "outside":
        if names := [name for name in weights if kinds[name] == kind]:
            below, total = total, total + weights[names].sum(axis=1, min_count=1).to_numpy().repeat(2)
            axes.fill_between(x, below, total, color=COLOURS[kind], linewidth=0, label=kind.capitalize())
    axes.set(title="Weight by kind of learner", ylim=(0, max(1, np.nan_to_num(total).max())))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, borderpad=0, borderaxespad=0.3).set_in_layout(False)


def _weight_by_candidate(axes: Axes, edges: np.ndarray, weights: pd.DataFrame, settings: Settings) -> None:
    axes.set_title("Weight by candidate, from white (none) to full colour (all)")
    axes.set_yticks(range(weights.shape[1]), [label(name) for name in weights], fontsize=8)
    if weights.empty:
        return
    colours = np.array([to_rgb(COLOURS[settings.candidate_kinds[name]]) for name in weights])
    strength = weights.fillna(0).clip(0, 1).to_numpy().T[..., None]
    extent = (edges[0], edges[-1], len(colours) - 0.5, -0.5)
    axes.imshow(1 - strength * (1 - colours[:, None]), aspect="auto", interpolation="nearest", extent=extent)
