"""Choosing what the page shows, and filling it in."""

import math
from collections.abc import Iterable, Sequence
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from posl.engine.driver import Driver
from posl.report import scores, summary_charts
from posl.report.episodes import score_episodes
from posl.report.style import COLOURS, picture
from posl.report.subject_chart import subject_chart
from posl.scoring.steps import replay, scored
from posl_schemas.errors import PoslError
from posl_schemas.records import Observation
from posl_schemas.settings import Settings

DRAWN_SUBJECTS = 10
LISTED_SUBJECTS = 200
_NO_FIGURE = "\N{EN DASH}"


def render(
    driver: Driver,
    observations: Iterable[Observation],
    sources: Sequence[str],
    horizon: int | None = None,
    draw: Sequence[str] = (),
) -> str:
    """Replay the observations and return the page. It details one `horizon`, and draws the subjects in `draw`."""
    settings = driver.settings
    horizon = settings.horizons[0] if horizon is None else horizon
    if horizon not in settings.horizons:
        raise PoslError(f"the horizon {horizon} is not among the settings' horizons, {list(settings.horizons)}")
    every = replay(driver, observations)
    horizons = {ahead: _figures(scored(every[every["horizon"] == ahead]), settings) for ahead in settings.horizons}
    steps = every[every["horizon"] == horizon]

    subjects = horizons[horizon]["subjects"]
    ratios = subjects["mse_ratio"].dropna()
    without_ratio = pd.Index(steps["subject_id"].unique()).difference(ratios.index)
    subjects = subjects.reindex([*ratios.index, *without_ratio]).fillna({"steps": 0})
    if unknown := [subject for subject in draw if subject not in subjects.index]:
        raise PoslError(f"the subject {unknown[0]!r} can't be drawn: the recordings give no forecast for it")
    drawn = list(dict.fromkeys(draw)) or [*_spread(ratios.index, DRAWN_SUBJECTS), *without_ratio][:DRAWN_SUBJECTS]
    listed = subjects.index.isin([*_spread(subjects.index, LISTED_SUBJECTS), *drawn])
    onsets = horizons[horizon]["onsets"]

    return _template().render(
        settings=settings,
        sources=sources,
        model_id=steps["model_id"].iloc[0],
        rejects=driver.rejects,
        colours=COLOURS,
        horizon=horizon,
        horizons=horizons,
        episodes=score_episodes(steps, settings),
        subjects=subjects,
        listed=subjects[listed],
        chosen=bool(draw),
        drawn={subject: _subject(steps[steps["subject_id"] == subject], settings) for subject in drawn},
        ratio_chart=picture(summary_charts.error_ratios, ratios) if len(ratios) > 1 else None,
        calibration_chart=picture(summary_charts.calibration, onsets.calibration) if onsets else None,
    )


def _figures(cases: pd.DataFrame, settings: Settings) -> dict[str, Any]:
    subjects = scores.by_subject(cases)
    return {
        "subjects": subjects,
        "overall": scores.overall(subjects),
        "mse": scores.squared_error(cases, "forecast").mean(),
        "mse_last": scores.squared_error(cases, "last_value").mean(),
        "candidates": scores.by_candidate(cases, settings),
        "onsets": scores.onsets(cases, settings.threshold),
    }


def _subject(steps: pd.DataFrame, settings: Settings) -> dict[str, Any]:
    best = scores.best_candidates(scored(steps), settings)
    return {
        "first": steps["time"].min(),
        "last": steps["time"].max(),
        "stays": steps["stay"].nunique(),
        "best": best,
        "chart": picture(subject_chart, steps, {kind: name for kind, (name, _) in best.items()}, settings),
    }


def _spread(ranked: pd.Index, count: int) -> pd.Index:
    """At most `count`, evenly from the first to the last."""
    return ranked[np.linspace(0, len(ranked) - 1, min(count, len(ranked))).round().astype(int)]


def _number(value: float, style: str) -> str:
    return format(value, style) if math.isfinite(value) else _NO_FIGURE


def _duration(seconds: int) -> str:
    units = ("day", 86400), ("hour", 3600), ("minute", 60), ("second", 1)
    return next(_counted(seconds // size, unit) for unit, size in units if seconds % size == 0)


def _counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        "ratio": lambda value: _number(value, ".3f"),
        "share": lambda value: _number(value, ".1%"),
        "whole": lambda value: _number(value, ",.0f"),
        "error": lambda value: _number(value, ",.0f" if 999 < value < 1e9 else "#.4g"),
        "tenths": lambda value: _number(value, ",.1f"),
        "lead": lambda seconds: _duration(round(seconds)) if math.isfinite(seconds) else _NO_FIGURE,
        "duration": _duration,
        "counted": _counted,
    }
    return environment.from_string(files("posl.report").joinpath("page.html.jinja").read_text(encoding="utf-8"))
