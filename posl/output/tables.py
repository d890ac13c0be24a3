"""Forecasts as a table."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from posl_schemas.records import Forecast
from posl_schemas.settings import Settings

COLUMNS = {
    "subject_id": "str",
    "time": "datetime64[s]",
    "horizon": "int64",
    "forecast": "float64",
    "lower": "float64",
    "upper": "float64",
    "p_below": "float64",
    "last_value": "float64",
    "target_age": "int64",
    "quality": "str",
    "selected": "str",
    "model_id": "object",
    "target_time": "datetime64[s]",
    "p_episode": "float64",
    "warning": "object",
    "cause": "object",
    "reading": "float64",
    "threshold": "float64",
}
TIMES = ("time", "target_time")


def to_frame(batches: Sequence[dict[str, Any]]) -> pd.DataFrame:
    """Join batches of columns, whose times are UTC."""
    columns = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]} if batches else {}
    frame = pd.DataFrame(columns or {name: np.empty(0) for name in COLUMNS}).astype(COLUMNS)
    return frame.assign(**{name: frame[name].dt.tz_localize("UTC") for name in TIMES})


def as_shown(frame: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """Steps that are only numbered get their numbers back."""
    if settings.step_unit != "number":
        return frame
    days = {name: frame[name].dt.tz_localize(None).to_numpy("datetime64[s]").astype("datetime64[D]") for name in TIMES}
    return frame.assign(**{name: each.astype(np.int64) for name, each in days.items()})


def records_to_frame(records: Iterable[Forecast]) -> pd.DataFrame:
    records = list(records)
    levels = list({level: None for record in records for ahead in record.horizons for level in ahead.quantiles or ()})
    names = [*COLUMNS, *(f"q{level}" for level in levels)]
    rows = [
        (
            *(record.subject_id, record.time.replace(tzinfo=None), ahead.horizon),
            *(ahead.forecast, ahead.lower, ahead.upper, ahead.p_below),
            *(record.last_value, record.target_age, record.quality, ahead.selected, record.model_id),
            *(ahead.target_time.replace(tzinfo=None), record.p_episode, record.warning, record.cause, record.reading),
            record.threshold,
            *map((ahead.quantiles or {}).get, levels),
        )
        for record in records
        for ahead in record.horizons
    ]
    frame = to_frame([dict(zip(names, np.array(rows, object).reshape(-1, len(names)).T, strict=True))])
    return frame.astype(dict.fromkeys(names[len(COLUMNS) :], "float64"))
