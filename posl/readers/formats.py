"""The formats of recordings: how each is recognised, and what reads it. Their libraries are imported only if needed."""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

from posl.readers.columns import ROLES, find_roles
from posl.readers.grids import Grid, is_binary, open_grid
from posl.readers.identity import ONE_SUBJECT, id_columns
from posl.readers.paths import wfdb_header
from posl.readers.recording import ReadOptions, Recording
from posl.readers.source import Source
from posl.readers.table import TableReader
from posl.readers.ticks import ticks_of
from posl.readers.vital import is_vital, vital_grid
from posl_schemas.errors import PoslError


class Format(NamedTuple):
    recognises: Callable[[Source], object]
    read: Callable[[Source, ReadOptions], Iterable[Recording]]


def read_source(source: Source, options: ReadOptions) -> Iterable[Recording]:
    """A file's recording, in parts."""
    return next(each for each in FORMATS.values() if each.recognises(source)).read(source, options)


def grid_of(source: Source, role: str, options: ReadOptions) -> Grid:
    """The table whose header has a column in that role."""

    def is_header(labels: list[str]) -> bool:
        if sum(map(bool, labels)) < 2:
            return False
        return role in find_roles(labels, options) or (role == "subject_id" and bool(id_columns(labels, None, options)))

    def choose_sheet(heads: dict[str, list[str]]) -> list[str]:
        if role == "time":
            return [options.sheet] if options.sheet else list(heads)
        timeless = [title for title, labels in heads.items() if "time" not in find_roles(labels, options)] or list(
            heads
        )
        return [options.sheet] if options.sheet in timeless else timeless

    return open_grid(source, is_header, choose_sheet)


def _read_wfdb(source: Source, options: ReadOptions) -> Iterable[Recording]:
    from posl.readers.wfdb import read_wfdb

    return [read_wfdb(wfdb_header(source.path) or source.path, options)]


def _is_fhir(source: Source) -> bool:
    start = _first_text(source)
    return _without_comments(start).startswith(("{", "[")) and '"resourceType"' in start


def _read_fhir(source: Source, options: ReadOptions) -> Iterable[Recording]:
    from posl.readers.fhir import read_fhir

    source.check_held_whole()
    return [read_fhir(_without_comments(_text(source), keep_lines=True), source.name, options)]


def _read_hl7(source: Source, options: ReadOptions) -> Iterable[Recording]:
    from posl.readers.hl7 import read_hl7

    source.check_held_whole()
    return [read_hl7(_text(source), source.name, options, among_others=True)]


def _read_table(source: Source, options: ReadOptions) -> Iterable[Recording]:
    grid = grid_of(source, "time", options)
    grid.place.ticks = ticks_of(source, options)
    return TableReader(grid, source.stem, options, source.notes)


def _read_vital(source: Source, options: ReadOptions) -> Iterable[Recording]:
    # Its times are seconds since 1970, whatever the flags say of the tables beside it.
    columns = {ours: theirs for ours, theirs in options.columns.items() if ours not in ROLES}
    options = replace(options, time_unit=None, columns=columns | {"subject_id": ONE_SUBJECT})
    return TableReader(vital_grid(source), source.stem, options, source.notes)


# The first that recognises a file reads it.
FORMATS = {
    "WFDB": Format(lambda source: wfdb_header(source.path), _read_wfdb),
    "Vital Recorder": Format(is_vital, _read_vital),
    "FHIR": Format(_is_fhir, _read_fhir),
    "HL7 v2": Format(lambda source: re.match(r"(MSH|FHS|BHS)[^\w\s]{4}", _first_text(source)), _read_hl7),
    "table": Format(lambda source: True, _read_table),
}


def _first_text(source: Source) -> str:
    if not source.path.exists():
        raise PoslError(f"there is no file {source.name}")
    return "" if is_binary(source) else _text(source, 1 << 16).lstrip()


def _text(source: Source, size: int = -1) -> str:
    with source.text() as file:
        return file.read(size)


def _without_comments(text: str, keep_lines: bool = False) -> str:
    """Without the comment lines that it starts with, or with empty lines in their place."""
    return re.sub(r"\A(?:\s*(?:#|//).*\n)+\s*", lambda top: "\n" * top[0].count("\n") * keep_lines, text)
