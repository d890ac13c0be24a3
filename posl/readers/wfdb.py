"""WFDB records of numerics, as PhysioNet publishes them."""

import re
from collections import Counter
from datetime import UTC, date, datetime, time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from posl.readers.recording import ReadOptions, Recording
from posl.readers.signals import convert, signal_name
from posl.readers.source import Waveform
from posl_schemas.errors import PoslError
from posl_schemas.records import Baseline

_FASTEST_NUMERICS_HZ = 10
_UNDATED = date(2000, 1, 1)
_NO_UNIT = ("mV", "?", "unknown")  # WFDB says mV where a header says nothing.
_COVARIATE = re.compile(r"\b(age|sex|height|weight|bmi)>?\s*:\s*(>?\s*[\w.]+)(?![\w.]*>?\s*:)", re.IGNORECASE)


def read_wfdb(path: Path, options: ReadOptions) -> Recording:
    """`path` is the header, the signal file, or the record's name. That name is the subject."""
    header = _find_header(path)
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


def _find_header(path: Path) -> Path:
    if path.suffix == ".hea":
        return path
    for header in (path.with_name(f"{path.name}.hea"), path.with_suffix(".hea")):
        if header.is_file():
            return header
    for header in sorted(path.parent.glob("*.hea")):  # MIMIC's signal files are not named after their records.
        if re.search(rf"^{re.escape(path.name)}\s", header.read_text("latin-1"), re.MULTILINE):
            return header
    raise PoslError(f"{path}: no WFDB header (.hea) in its folder names this file")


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
