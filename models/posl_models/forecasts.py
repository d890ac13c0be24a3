"""A batch of forecasts, as records for the topic or as columns for a table."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import islice, repeat
from typing import Any, NamedTuple

import numpy as np

from posl_models.candidates import Candidates
from posl_models.core.compiled import Floats, Ints
from posl_models.episodes.alarm import KINDS, Change, Standing
from posl_models.features.grid import Grid
from posl_models.features.quality import QUALITIES
from posl_models.features.subjects import EXIT, STALE
from posl_schemas.records import CandidateForecast, Forecast, HorizonForecast, WarningEvent
from posl_schemas.settings import Settings

NO_SELECTION = "fallback"
_EPOCH = datetime.fromtimestamp(0, UTC)


class Warnings(NamedTuple):
    rows: Candidates  # Exits too. The changes count among these.
    p_episode: Floats  # By asked row, and so are the phases.
    phases: Ints
    standing: list[Standing]  # By published row.
    changes: list[tuple[int, Change]]


@dataclass(frozen=True)
class Forecasts:
    """`published` are the steps that get a record, and `asked` those of them that get a forecast.

    The arrays go by asked row and horizon.
    """

    settings: Settings
    published: Candidates
    asked: Candidates
    forecast: Floats
    uncertainty: Floats
    weights: Floats
    selected: Ints
    tallies: list[Floats]  # By horizon: how earlier forecasts turned out at these steps.
    warnings: Warnings
    settings_id: str | None = None

    @property
    def predictions(self) -> Floats:
        return self.asked.changes + self.asked.level[:, None, None]

    def records(self) -> list[Forecast]:
        return list(self.each_record())

    def each_record(self) -> Iterator[Forecast]:
        """For a caller that drops each before it takes the next, whose memory then stays in the processor's cache."""
        batch, answers = self.published, self._answers()
        target, model_id, n_horizons = self.settings.target, batch.model_id, len(batch.horizons)
        columns = (batch.times, batch.steps, batch.flags, batch.level, batch.age, batch.quality, batch.positions)
        p_episode = iter(_or_none(self.warnings.p_episode.tolist()))
        return (
            Forecast(
                subject_id=subject,
                time=_moment(seconds),
                step=step,
                target=target,
                status="no_target" if flags & STALE else "ok",
                last_value=None if math.isnan(level) else level,
                target_age=None if math.isnan(age) else int(age),
                quality=None if flags & STALE else QUALITIES[quality],
                model_id=model_id,
                horizons=[] if flags & STALE else [*islice(answers, n_horizons)],
                p_episode=None if flags & STALE else next(p_episode),
                warning=KINDS[warning.kind],
                location=batch.locations.get(position),
                threshold=self.settings.threshold,
                settings_id=self.settings_id,
                cause=warning.cause,
                reading=warning.reading,
            )
            for subject, warning, seconds, step, flags, level, age, quality, position in zip(
                batch.subjects, self.warnings.standing, *map(np.ndarray.tolist, columns), strict=True
            )
        )

    def events(self) -> list[WarningEvent]:
        """The warnings that were raised or cleared, in order."""
        if not self.warnings.changes:
            return []
        batch = self.warnings.rows
        p_episode = np.full(len(batch), np.nan)
        p_episode[batch.flags & (STALE | EXIT) == 0] = self.warnings.p_episode
        events: list[WarningEvent] = []
        for row, change in self.warnings.changes:
            probability, level = _or_none([p_episode.item(row), batch.level.item(row)])
            location = batch.locations.get(batch.positions.item(row))
            # The row that ends a stay knows nothing of it.
            said = (None, None, None) if change.reason == "ended" else (probability, level, location)
            events += events_of(self.settings, self.settings_id, change, batch.subjects[row], *said)
        return events

    def _answers(self) -> Iterator[HorizonForecast]:
        """By asked row and then by horizon. Mapping over whole columns costs half of what a loop over rows does."""
        batch, options = self.asked, self._options()
        lower, upper, p_below = self.uncertainty.reshape(-1, 3).T.tolist()
        predictions = self.predictions.ravel()
        said = _or_none(predictions.tolist()) if np.isnan(predictions).any() else predictions.data
        candidates = map(CandidateForecast, said, self.weights.ravel().data)
        return map(
            HorizonForecast,
            batch.horizons * len(batch),
            map(_moment, self._due().tolist()),
            self.forecast.ravel().tolist(),
            lower,
            upper,
            _or_none(p_below),
            [options[selected] for selected in self.selected.ravel().tolist()],
            map(dict, map(zip, repeat(batch.names), repeat(candidates))),  # Each takes as many as there are names.
        )

    def columns(self, candidates: bool = False) -> dict[str, Any]:
        """A row for each forecast and horizon. With `candidates`, each one's prediction and weight too."""
        batch, horizons = self.asked, self.settings.horizons

        def each_horizon(values: Any) -> np.ndarray:
            return np.repeat(values, len(horizons))

        lower, upper, p_below = self.uncertainty.reshape(-1, 3).T
        columns = {
            "subject_id": each_horizon(np.array(batch.subjects, object)),
            "time": each_horizon(batch.times.astype("datetime64[s]")),
            "horizon": np.tile(horizons, len(batch)),
            "forecast": self.forecast.ravel(),
            "lower": lower,
            "upper": upper,
            "p_below": p_below,
            "last_value": each_horizon(batch.level),
            "target_age": each_horizon(batch.age.astype(np.int64)),
            "quality": each_horizon(np.array(QUALITIES, object)[batch.quality]),
            "selected": np.array(self._options(), object)[self.selected.ravel()],
            "model_id": np.full(self.forecast.size, batch.model_id, object),
        }
        if candidates:
            for prefix, values in ("prediction", self.predictions), ("weight", self.weights):
                columns |= {f"{prefix}.{name}": values[..., k].ravel() for k, name in enumerate(batch.names)}
        later = {"target_time": self._due().astype("datetime64[s]"), "p_episode": each_horizon(self.warnings.p_episode)}
        return columns | later

    def _due(self) -> Ints:
        """The times that are foretold, by asked row and then by horizon."""
        grid, batch = Grid(self.settings), self.asked
        return np.array([grid.ahead(batch.times, horizon) for horizon in batch.horizons]).T.ravel()

    def _options(self) -> list[str]:
        return [*self.settings.ensembles, *self.asked.names, NO_SELECTION]


def events_of(
    settings: Settings,
    settings_id: str | None,
    change: Change,
    subject: str,
    p_episode: float | None,
    last_value: float | None,
    location: str | None,
) -> Iterator[WarningEvent]:
    if kind := KINDS[change.warning.kind]:
        yield WarningEvent(
            subject_id=subject,
            time=_moment(change.time),
            step=change.step,
            target=settings.target,
            event="cleared" if change.reason else "raised",
            kind=kind,
            reason=change.reason,
            p_episode=p_episode,
            last_value=last_value,
            location=location,
            threshold=settings.threshold,
            settings_id=settings_id,
            cause=change.warning.cause,
            reading=change.warning.reading,
        )


@functools.lru_cache(256)  # The rows of a batch share a few times.
def _moment(seconds: int) -> datetime:
    return _EPOCH + timedelta(seconds=seconds)


def _or_none(values: list[float]) -> list[float | None]:
    if not math.isnan(sum(values)):  # The quickest way to see that there is none.
        return list(values)
    return [None if math.isnan(value) else value for value in values]
