"""The table of forecasts as a file: CSV, Parquet or JSON Lines, by the file's name."""

import gzip
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TextIO

import msgspec
import numpy as np
import pandas as pd

from posl.output.tables import TIMES, as_shown, to_frame
from posl_schemas.errors import PoslError, warn_of
from posl_schemas.files import atomic_path
from posl_schemas.records import WarningEvent
from posl_schemas.settings import Settings

# A spreadsheet runs a cell that starts so as a formula, unless it is a plain number. An apostrophe keeps it text.
_FORMULA = r"^(?![+-]?\d+(?:\.\d+)?$)(?=\s*[=+\-@]|[\t\r])"
_ROW_GROUP = 100_000

Write = Callable[[pd.DataFrame], None]


class Table:
    """Its columns are those of the first rows, since only they say which quantiles there are."""

    def __init__(self, begin: Callable[[pd.DataFrame], Write]) -> None:
        self.rows, self._begin = 0, begin
        self.columns: list[str] = []

    def write(self, frame: pd.DataFrame) -> None:
        if not self.columns:
            self.columns, self._write = list(frame), self._begin(frame.head(0))
        if new := frame.columns.difference(self.columns).tolist():
            warn_of(f"later forecasts have {', '.join(new)}, for which the file has no column")
        self._write(frame.reindex(columns=self.columns))
        self.rows += len(frame)


@contextmanager
def write_forecasts(path: str | os.PathLike[str], settings: Settings | None = None) -> Iterator[Table]:
    """The file appears only once all is written."""
    name = Path(path).name.lower()
    suffix = Path(name.removesuffix(".gz")).suffix
    if suffix in (".xlsx", ".xls"):
        raise PoslError(f"{path}: forecasts are written as .csv, which spreadsheets open, as .parquet or as .jsonl")
    with atomic_path(Path(path)) as draft, ExitStack() as files:
        if suffix in (".parquet", ".pq"):
            table = Table(lambda empty: files.enter_context(_parquet(draft, empty)))
        else:
            opener: Any = gzip.open if name.endswith(".gz") else open
            file = files.enter_context(opener(draft, "wt", encoding="utf-8", newline=""))
            is_json, separator = suffix in (".jsonl", ".ndjson", ".json"), "\t" if suffix == ".tsv" else ","
            table = Table(lambda empty: _json_lines(file) if is_json else _delimited(file, separator, list(empty)))
        if settings:
            table.write(as_shown(to_frame([]), settings).assign(**{f"q{level}": np.nan for level in settings.levels}))
        yield table
        if not table.columns:
            table.write(to_frame([]))


@contextmanager
def write_events(path: Path | None) -> Iterator[Callable[[list[WarningEvent]], object]]:
    """As JSON lines, just as on their topic. With no path they are dropped."""
    if path is None:
        yield len
        return
    opener: Any = gzip.open if path.name.lower().endswith(".gz") else open
    with atomic_path(path) as draft, opener(draft, "wb") as file:
        yield lambda events: file.write(msgspec.json.Encoder().encode_lines(events))


def _with_iso_times(frame: pd.DataFrame) -> pd.DataFrame:
    if frame["time"].dtype.kind == "i":
        return frame
    times = {name: frame[name].dt.tz_localize(None).to_numpy("datetime64[s]") for name in TIMES}
    return frame.assign(**{name: np.datetime_as_string(each, timezone="UTC") for name, each in times.items()})


def _delimited(file: TextIO, separator: str, columns: list[str]) -> Write:
    def write(frame: pd.DataFrame) -> None:
        text = {name: _as_text(frame[name]) for name in ("subject_id", "selected")}
        _with_iso_times(frame).assign(**text).to_csv(
            file, sep=separator, header=False, index=False, lineterminator="\r\n"
        )

    file.write(separator.join(columns) + "\r\n")
    return write


def _as_text(column: pd.Series) -> np.ndarray:
    codes, distinct = pd.factorize(column.astype(object))
    return pd.Series(distinct, dtype=object).str.replace(_FORMULA, "'", regex=True).to_numpy()[codes]


def _json_lines(file: TextIO) -> Write:
    def write(frame: pd.DataFrame) -> None:
        file.write(msgspec.json.Encoder().encode_lines(_with_iso_times(frame).to_dict("records")).decode())

    return write


@contextmanager
def _parquet(path: Path, empty: pd.DataFrame) -> Iterator[Write]:
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise PoslError("writing Parquet needs pyarrow: pip install pyarrow") from None

    untyped = {name: "string" for name, kind in empty.dtypes.items() if kind.name == "object"}
    schema = pyarrow.Schema.from_pandas(empty.astype(untyped), preserve_index=False)
    waiting: list[pd.DataFrame] = []

    def flush() -> None:
        if waiting:
            writer.write_table(pyarrow.Table.from_pandas(pd.concat(waiting), schema, preserve_index=False))
            waiting.clear()

    def write(frame: pd.DataFrame) -> None:
        waiting.append(frame)
        if sum(map(len, waiting)) >= _ROW_GROUP:
            flush()

    with parquet.ParquetWriter(path, schema) as writer:
        yield write
        flush()
