"""From tables of readings to observations in time order."""

import math
import zlib
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from posl_schemas.errors import PoslError
from posl_schemas.records import Baseline, Observation
from posl_schemas.settings import Settings

_CHUNK = 10_000


def read_csv(path: Path) -> pd.DataFrame:
    try:
        return pd.read_csv(path, converters={"subject_id": str}, index_col=False)
    except (ValueError, EOFError, zlib.error) as error:
        raise PoslError(f"{path} cannot be read as CSV: {error}") from None


def tidy(frame: pd.DataFrame, settings: Settings, source: str = "the table") -> pd.DataFrame:
    """Just the columns that the settings use, each of its proper type."""
    for needed in ("subject_id", "time", settings.target):
        if needed not in frame.columns:
            raise PoslError(f"{source} has no column {needed!r}; it has {', '.join(map(repr, frame.columns))}")
    subjects = frame["subject_id"].astype(str)
    columns = {
        "subject_id": subjects.where(frame["subject_id"].notna() & (subjects != "")),
        "time": pd.to_datetime(frame["time"], utc=True, format="ISO8601", errors="coerce"),
        **{name: pd.to_numeric(frame[name], errors="coerce") for name in settings.ranges if name in frame.columns},
    }
    for name, column in columns.items():
        unread = column.isna() & (frame[name].notna() | (name in ("subject_id", "time")))
        if unread.any():
            row = int(unread.to_numpy().argmax())
            raise PoslError(f"{source}, row {row + 1}: {frame[name].iloc[row]!r} is not a valid {name}")
    return pd.DataFrame(columns)


def from_frame(frame: pd.DataFrame, subjects: pd.DataFrame | None, settings: Settings) -> Iterator[Observation]:
    frame = tidy(frame, settings).sort_values("time", kind="stable")
    baselines = _baselines(subjects) if subjects is not None else {}
    signals = list(frame.columns[2:])
    for start in range(0, len(frame), _CHUNK):
        chunk = frame.iloc[start : start + _CHUNK]
        readings = chunk[signals].to_numpy(float, na_value=math.nan).tolist()
        times = chunk["time"].dt.to_pydatetime()
        for subject, time, row in zip(chunk["subject_id"].tolist(), times, readings, strict=True):
            values: dict[str, float | None] = {
                name: value for name, value in zip(signals, row, strict=True) if math.isfinite(value)
            }
            yield Observation(subject, time, values, baselines.pop(subject, {}))


def _baselines(subjects: pd.DataFrame) -> dict[str, Baseline]:
    if "subject_id" not in subjects.columns:
        raise PoslError("the table of subjects has no column 'subject_id'")
    return {
        str(row.pop("subject_id")): {
            str(name): value if isinstance(value, str | bool) else float(value)
            for name, value in row.items()
            if not pd.isna(value)
        }
        for row in subjects.to_dict("records")
    }
