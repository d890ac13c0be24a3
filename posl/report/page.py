"""Choosing what the page shows, and filling it in."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from importlib.resources import files
from itertools import groupby
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup
from msgspec.structs import replace

from posl.engine.driver import Driver
from posl.report import candidates, summary_charts
from posl.report.style import COLOURS, picture
from posl.report.subject_chart import subject_chart
from posl.scoring import scores
from posl.scoring.clinical import score_clinical
from posl.scoring.intervals import Estimate
from posl.scoring.steps import replay, scored
from posl.scoring.strata import noting_baselines
from posl_schemas.errors import PoslError
from posl_schemas.records import Baseline, Observation
from posl_schemas.settings import Settings

DRAWN_SUBJECTS = 10
LISTED_SUBJECTS = 200
_NO_FIGURE = "\N{EN DASH}"


class Report:
    """It replays the observations. The page details one `horizon`."""

    def __init__(self, driver: Driver, observations: Iterable[Observation], horizon: int | None = None) -> None:
        settings = driver.settings
        self._horizon = settings.main_horizon if horizon is None else horizon
        if self._horizon not in settings.horizons:
            raise PoslError(f"the horizon {horizon} is not among the settings' horizons, {list(settings.horizons)}")
        shown = tuple(each for each in settings.horizons if each in (*settings.ensemble_horizons, self._horizon))
        if shown != settings.horizons:  # A whole path would fill the memory.
            driver = Driver(driver.model, settings := replace(settings, horizons=shown))
        self._settings = settings
        baselines: dict[str, Baseline] = {}
        self._steps = replay(driver, noting_baselines(observations, baselines))
        self._clinical, self._rejects = score_clinical(self._steps, settings, baselines), driver.rejects

    def to_dict(self) -> dict[str, Any]:
        """What `posl report --json` prints."""
        return {"target": self._settings.target, "step_seconds": self._settings.step_seconds} | self._clinical.to_dict()

    def page(self, sources: Sequence[str], draw: Sequence[str] = ()) -> str:
        """`draw` names the subjects to draw."""
        settings, horizon, episodes = self._settings, self._horizon, self._clinical.episodes
        horizons = {ahead: self._figures(ahead) for ahead in settings.horizons}
        steps = self._steps[self._steps["horizon"] == horizon]

        subjects = horizons[horizon]["subjects"]
        ratios = subjects["mse_ratio"].dropna()
        without_ratio = pd.Index(steps["subject_id"].unique()).difference(ratios.index)
        subjects = subjects.reindex([*ratios.index, *without_ratio]).fillna({"steps": 0})
        if unknown := [subject for subject in draw if subject not in subjects.index]:
            raise PoslError(f"the subject {unknown[0]!r} can't be drawn: the recordings give no forecast for it")
        drawn = list(dict.fromkeys(draw)) or [*_spread(ratios.index, DRAWN_SUBJECTS), *without_ratio][:DRAWN_SUBJECTS]
        listed = subjects.index.isin([*_spread(subjects.index, LISTED_SUBJECTS), *drawn])

        return _template().render(
            settings=settings,
            sources=sources,
            model_id=steps["model_id"].iloc[0],
            rejects=self._rejects,
            colours=COLOURS,
            horizon=horizon,
            horizons=horizons,
            episodes=episodes,
            subjects=subjects,
            listed=subjects[listed],
            chosen=bool(draw),
            drawn={subject: _subject(steps[steps["subject_id"] == subject], settings) for subject in drawn},
            ratio_chart=picture(summary_charts.error_ratios, ratios) if len(ratios) > 1 else None,
            calibration_chart=partial(picture, summary_charts.calibration),
        )

    def _figures(self, horizon: int) -> dict[str, Any]:
        cases = scored(self._steps[self._steps["horizon"] == horizon])
        overall, *strata = self._clinical.strata[horizon]
        return {
            "overall": overall,
            "strata": {key: list(some) for key, some in groupby(strata, lambda each: (each.by, each.field))},
            "subjects": scores.by_subject(scores.totals(cases)),
            "mae_ratio": scores.error_ratio(cases, power=1),
            "candidates": candidates.by_candidate(cases, self._settings),
            "onsets": self._clinical.p_below[horizon],
        }


def _subject(steps: pd.DataFrame, settings: Settings) -> dict[str, Any]:
    best = candidates.best_candidates(scored(steps), settings)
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


def _number(value: float | Estimate, style: str) -> str:
    if isinstance(value, Estimate):
        bounds = Markup(" <small>({} to {})</small>").format(_number(value.low, style), _number(value.high, style))
        return _number(value.value, style) + (bounds if value.low < value.high else "")
    return format(value, style) if math.isfinite(value) else _NO_FIGURE


def _in_unit(value: float | Estimate) -> str:
    size = value.value if isinstance(value, Estimate) else value
    return _number(value, ",.0f" if 99.5 <= size < 1e9 else "#.3g")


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
        "error": _in_unit,
        "brier": lambda value: _number(value, ".4f"),
        "level": lambda value: _number(value, ".6g"),
        "tenths": lambda value: _number(value, ",.1f"),
        "lead": lambda seconds: _duration(round(seconds)) if math.isfinite(seconds) else _NO_FIGURE,
        "duration": _duration,
        "counted": _counted,
    }
    return environment.from_string(files("posl.report").joinpath("page.html.jinja").read_text(encoding="utf-8"))
