"""The numeric tracks of a Vital Recorder file, as a wide table."""

import re
import struct
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from posl.readers.shared.source import HELD_BYTES, Source, limit_of
from posl.readers.tables.cells import Place
from posl.readers.tables.columns import numbered
from posl.readers.tables.grids import Grid, chunk_rows
from posl_schemas.errors import PoslError

_TRACK, _RECORD, _DEVICE = 0, 1, 9  # Kinds of packet.
_NUMERIC = 2
_VALUE_FORMATS = dict(enumerate("fdbBhHiI", 1))


class _Track(NamedTuple):
    label: str
    format: str  # Empty unless it is numeric.
    gain: float
    offset: float


def is_vital(source: Source) -> bool:
    """By its signature and a version number, since a table's header may start with these letters too."""
    return bool(re.fullmatch(rb"(?s)VITA.\0\0\0", source.start(8)))


def vital_grid(source: Source) -> Grid:
    ignored: Counter[str] = Counter()
    tracks = _tracks(source, ignored)
    numeric = {number: track for number, track in tracks.items() if track.format}
    source.check_width(len(numeric))
    labels = numbered(track.label for track in numeric.values())
    columns = {number: at for at, number in enumerate(numeric)}

    def frame(readings: list[tuple[float, int, float]], first: int) -> pd.DataFrame:
        times, tracks, values = zip(*readings, strict=True)
        cells = np.full((len(readings), len(labels)), np.nan)
        cells[np.arange(len(readings)), tracks] = values
        rows = pd.DataFrame(cells, pd.RangeIndex(first, first + len(readings)), labels)
        return pd.concat([pd.Series(times, rows.index, name="time (s)"), rows], axis=1)

    def chunks() -> Iterator[pd.DataFrame]:
        readings, first, size = [], 1, chunk_rows(len(labels))
        for kind, body in _packets(source):
            if kind == _RECORD:
                try:
                    info, time, number = struct.unpack_from("<HdH", body)
                    if track := numeric.get(number):
                        (value,) = struct.unpack_from(f"<{track.format}", body, 2 + info)
                        readings.append((time, columns[number], value * track.gain + track.offset))
                except struct.error:
                    raise PoslError(f"{source.name} is a damaged Vital Recorder file: a record is too short") from None
            if len(readings) == size:
                yield frame(readings, first)
                readings, first = [], first + size
        if readings:
            yield frame(readings, first)

    return Grid(Place(source.name, "record"), chunks, ignored)


def _tracks(source: Source, ignored: Counter[str]) -> dict[int, _Track]:
    """A track may be declared anywhere in the file."""
    devices: dict[int, str] = {}
    tracks: dict[int, _Track] = {}
    records: Counter[int] = Counter()
    try:
        for kind, body in _packets(source, source.notes):
            if kind == _RECORD:
                records[struct.unpack_from("<H", body, 10)[0]] += 1
            elif kind == _DEVICE:
                model, at = _text(body, 4)
                devices[struct.unpack_from("<I", body)[0]] = _text(body, at)[0] or model
            elif kind == _TRACK:
                tracks[struct.unpack_from("<H", body)[0]] = _track(body, devices)
    except struct.error:
        raise PoslError(f"{source.name} is a damaged Vital Recorder file: a packet is too short") from None
    ignored["records of waveforms and text"] = sum(
        count for number, count in records.items() if number in tracks and not tracks[number].format
    )
    ignored["records of undeclared tracks"] = sum(count for number, count in records.items() if number not in tracks)
    return tracks


def _track(body: bytes, devices: dict[int, str]) -> _Track:
    kind, code = struct.unpack_from("<BB", body, 2)
    name, at = _text(body, 4)
    unit, at = _text(body, at)
    # The rest is optional: how to show it and its rate, then the gain and offset, a type, and the device.
    gain, offset, device = struct.unpack("<16xddxI", body[at : at + 37].ljust(37, b"\0"))
    value_format = _VALUE_FORMATS.get(code, "") if kind == _NUMERIC else ""
    if value_format in "fd" or not gain:
        gain, offset = 1.0, 0.0
    label = f"{devices[device]}/{name}" if device in devices else name
    return _Track(f"{label} ({unit})" if unit else label, value_format, gain, offset)


def _text(body: bytes, at: int) -> tuple[str, int]:
    end = at + 4 + int.from_bytes(body[at : at + 4], "little")
    return body[at + 4 : end].decode("utf-8", "replace"), end


def _packets(source: Source, notes: list[str] | None = None) -> Iterator[tuple[int, bytes]]:
    with source.binary() as file:
        try:
            file.read(int.from_bytes(file.read(10)[8:], "little"))
            while head := file.read(5):
                if (size := int.from_bytes(head[1:], "little")) > HELD_BYTES:
                    raise PoslError(f"{source.name} has a packet over {limit_of(HELD_BYTES)}")
                if len(head) < 5 or len(body := file.read(size)) < size:
                    raise EOFError
                yield head[0], body
        except EOFError:  # A recorder that loses power leaves its file unfinished.
            if notes is not None:
                notes.append("the file is cut short, and was read up to its last whole packet")
