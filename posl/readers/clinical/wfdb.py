"""WFDB records of numerics, as PhysioNet publishes them, and what their headers say of the files beside them."""

import re
from collections import Counter
from datetime import UTC, date, datetime, time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from posl.readers.shared.recording import ReadOptions, Recording, Ticks
from posl.readers.shared.signals import convert, signal_name
from posl.readers.shared.source import Source, Waveform
from posl_schemas.errors import PoslError
from posl_schemas.records import Baseline

_FASTEST_NUMERICS_HZ = 10
_UNDATED = date(2000, 1, 1)
_NO_UNIT = ("mV", "?", "unknown")  # WFDB says mV where a header says nothing.
_COVARIATE = re.compile(r"\b(age|sex|height|weight|bmi)>?\s*:\s*(>?\s*[\w.]+)(?![\w.]*>?\s*:)", re.IGNORECASE)
_RECORD_LINE = re.compile(
    r"^[^#\s]+ +\d+ +(?P<frames>[\d.]+)(/(?P<ticks>[\d.]+)(\((?P<base>[-\d.]+)\))?)?"
    r"( +\d+ +(?P<time>[\d:.]+)( +(?P<date>\d+/\d+/\d+))?)?",
    re.MULTILINE,
)


def read_wfdb(header: Path, options: ReadOptions) -> Recording:
    """The record's name is the subject."""
    record = _load(header)
    ignored: Counter[str] = Counter()
    columns: dict[str, np.ndarray] = {}
    for label, unit, values in zip(record.sig_name, record.units, record.p_signal.T, strict=True):
        signal = signal_name(label or "", options)
        if signal is None:
            ignored[f"readings of the unknown signal {label!r}"] += int(np.isfinite(values).sum())
            continue
        try:
            values = convert(values, options.units.get(signal, "" if unit in _NO_UNIT else unit or ""), signal)
        except PoslError as error:
            raise PoslError(f"{header}: {error}") from None
        if signal in columns:
            low, high = options.settings.ranges.get(signal, (-np.inf, np.inf))
            usable = (low <= columns[signal]) & (columns[signal] <= high)
            both = np.isfinite(columns[signal]) & np.isfinite(values)
            ignored[f"readings of {label!r}, a second source of {signal}"] += int(both.sum())
            stands_in = ~usable & (low <= values) & (values <= high)
            values = np.where(stands_in | np.isnan(columns[signal]), values, columns[signal])
        columns[signal] = values
    readings = pd.DataFrame({"subject_id": header.stem, "time": _times(record, options), **columns})
    baseline = _baseline(record.comments or [])
    return Recording(readings, {header.stem: baseline} if baseline else {}, +ignored)


def wfdb_header(path: Path) -> Path | None:
    """From the header, the record's name or a signal file, which in MIMIC is not named after its record."""
    if path.suffix.lower() == ".hea":
        return path
    if not path.exists():
        return header if (header := Path(f"{path}.hea")).exists() else None
    if path.suffix.lower() == ".dat":
        return next((header for header in sorted(path.parent.glob("*.hea")) if path in _signal_files(header)), None)
    return None


def without_covered(paths: list[Path]) -> list[Path]:
    """Without the WFDB signal files that a header among them will read."""
    covered = {file for path in paths if path.suffix.lower() == ".hea" for file in _signal_files(path)}
    return [path for path in paths if path not in covered]


def _signal_files(header: Path) -> set[Path]:
    lines = [line.split() for line in header.read_text("latin-1").splitlines()]
    return {header.parent / words[0] for words in [each for each in lines if each and each[0][0] != "#"][1:]}


def _load(header: Path) -> Any:
    try:
        import wfdb
    except ImportError:
        raise PoslError(f"{header} is a WFDB record, which needs an extra: pip install 'posl[wfdb]'") from None
    name = str(header.absolute().with_suffix(""))
    try:
        frequency = wfdb.rdheader(name).fs
        record = wfdb.rdrecord(name) if 0 < frequency <= _FASTEST_NUMERICS_HZ else None
    except FileNotFoundError as error:
        raise PoslError(f"{header}: the record's file {Path(error.filename or name).name} is missing") from None
    except Exception as error:  # The library has no error type of its own for a damaged record.
        raise PoslError(f"{header}: the header is not WFDB, or its signal file is cut short ({error})") from None
    if record is None:
        raise Waveform(
            f"{header}: at {frequency:g} Hz this is no record of numerics. For a waveform, give the numerics that go "
            "with it; on PhysioNet their name ends in n"
        )
    if record.p_signal is None:
        raise PoslError(f"{header}: the record has no signals")
    return record


def _times(record: Any, options: ReadOptions) -> pd.DatetimeIndex:
    start = datetime.combine(record.base_date or _UNDATED, record.base_time or time(), options.timezone or UTC)
    # Headers round the frequency, so a minute would come out a hair short.
    elapsed = np.rint(np.arange(len(record.p_signal)) * 1000 / record.fs).astype("timedelta64[ms]")
    return pd.DatetimeIndex(np.datetime64(start.astimezone(UTC).replace(tzinfo=None), "us") + elapsed, tz="UTC")


def _baseline(comments: list[str]) -> Baseline:
    """
    >>> _baseline(["<age>: >89 <sex>: f", "Weight: ??"])
    {'age': 89.0, 'sex': 'F'}
    """
    baseline: Baseline = {}
    for comment in comments:
        for name, value in _COVARIATE.findall(comment):
            if name.lower() == "sex":
                if value[0].upper() in ("F", "M"):
                    baseline["sex"] = value[0].upper()
            elif number := re.search(r"\d+(\.\d+)?", value):
                baseline[name.lower()] = float(number[0])
    return baseline


def ticks_of(source: Source, options: ReadOptions) -> Ticks | None:
    """The times of MIMIC-IV's `123n.csv.gz` are ticks of a counter, which `123.hea` beside it describes."""
    header = source.path.with_name(f"{source.stem[:-1]}.hea")
    if not source.stem.endswith("n") or not header.is_file():
        return None
    with header.open(encoding="latin-1") as file:
        line = _RECORD_LINE.search(file.read(1 << 16))
    if line is None:
        return None
    try:
        rate = float(line["ticks"] or line["frames"])
        day = datetime.strptime(line["date"] or "1/1/2000", "%d/%m/%Y").replace(tzinfo=options.timezone or UTC)
        seconds = sum(float(part) * 60**at for at, part in enumerate(reversed((line["time"] or "0").split(":"))))
        start = day.replace(hour=int(seconds // 3600), minute=int(seconds // 60 % 60)).timestamp() + seconds % 60
        return Ticks(start - float(line["base"] or 0) / rate, rate)
    except (ValueError, ZeroDivisionError) as error:
        raise PoslError(f"{header} does not give the start and the counter's rate: {error}") from None
