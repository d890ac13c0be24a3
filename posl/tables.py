"""Forecasts as a table, and that table as a file."""

import gzip
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd

from posl_schemas.files import atomic_path
from posl_schemas.records import Forecast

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
}


def to_frame(batches: Sequence[dict[str, Any]]) -> pd.DataFrame:
    """Join batches of columns, whose times are UTC."""
    columns = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]} if batches else {}
    frame = pd.DataFrame(columns or {name: np.empty(0) for name in COLUMNS}).astype(COLUMNS)
    return frame.assign(time=frame["time"].dt.tz_localize("UTC"))


def records_to_frame(records: Iterable[Forecast]) -> pd.DataFrame:
    rows = [
        (
            *(record.subject_id, record.time.replace(tzinfo=None), ahead.horizon),
            *(ahead.forecast, ahead.lower, ahead.upper, ahead.p_below),
            *(record.last_value, record.target_age, record.quality, ahead.selected, record.model_id),
        )
        for record in records
        for ahead in record.horizons
    ]
    return to_frame([dict(zip(COLUMNS, np.array(rows, object).reshape(-1, len(COLUMNS)).T, strict=True))])


class CsvWriter:
    def __init__(self, file: TextIO) -> None:
        self.rows = 0
        self._file = file
        file.write(",".join(COLUMNS) + "\n")

    def write(self, frame: pd.DataFrame) -> None:
        times = np.datetime_as_string(frame["time"].dt.tz_localize(None).to_numpy("datetime64[s]"), timezone="UTC")
        frame.assign(time=times).to_csv(self._file, header=False, index=False, lineterminator="\n")
        self.rows += len(frame)


@contextmanager
def write_forecasts(path: str | os.PathLike[str]) -> Iterator[CsvWriter]:
    """A writer of frames. The file appears only once all is written."""
    opener: Any = gzip.open if str(path).lower().endswith(".gz") else open
    with atomic_path(Path(path)) as draft, opener(draft, "wt", encoding="utf-8", newline="") as file:
        yield CsvWriter(file)
