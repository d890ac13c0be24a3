"""A batch of forecasts, as records for the topic or as columns for a table."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from posl_models.candidates import QUALITIES, STALE, Candidates
from posl_models.compiled import Floats, Ints
from posl_schemas.records import CandidateForecast, Forecast, HorizonForecast
from posl_schemas.settings import Settings

NO_SELECTION = "fallback"
_EPOCH = datetime.fromtimestamp(0, UTC)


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

    @property
    def predictions(self) -> Floats:
        return self.asked.changes + self.asked.level[:, None, None]

    def records(self) -> list[Forecast]:
        settings, batch, options = self.settings, self.published, self._options()
        names = settings.candidates
        ahead = [(horizon, timedelta(seconds=horizon * settings.step_seconds)) for horizon in settings.horizons]
        parts = (self.forecast, self.uncertainty, self.selected, self.predictions, self.weights)
        answers = zip(*(part.tolist() for part in parts), strict=True)
        rows = (batch.times, batch.steps, batch.flags, batch.level, batch.age, batch.quality)
        records = []
        for subject, seconds, step, flags, level, age, quality in zip(
            batch.subjects, *(column.tolist() for column in rows), strict=True
        ):
            time = _EPOCH + timedelta(seconds=seconds)
            horizons = [] if flags & STALE else [
                HorizonForecast(
                    horizon, time + lead, forecast, lower, upper, _or_none(p_below), options[selected],
                    dict(zip(names, map(CandidateForecast, map(_or_none, predictions), weights), strict=True)),
                )
                for (horizon, lead), forecast, (lower, upper, p_below), selected, predictions, weights
                in zip(ahead, *next(answers), strict=True)
            ]  # fmt: skip
            record = Forecast(
                subject_id=subject,
                time=time,
                step=step,
                target=settings.target,
                status="ok" if horizons else "no_target",
                last_value=_or_none(level),
                target_age=None if math.isnan(age) else int(age),
                quality=QUALITIES[quality] if horizons else None,
                model_id=batch.model_id,
                horizons=horizons,
            )
            records.append(record)
        return records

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
        return columns

    def _options(self) -> list[str]:
        return [*self.settings.ensembles, *self.settings.candidates, NO_SELECTION]


def _or_none(value: float) -> float | None:
    return None if math.isnan(value) else value
