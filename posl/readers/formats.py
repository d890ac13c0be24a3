"""The formats of recordings: how each is recognised, and what reads it."""

import re
from collections.abc import Iterable
from dataclasses import replace

from posl.readers.clinical.fhir import read_fhir
from posl.readers.clinical.hl7 import read_hl7
from posl.readers.clinical.wfdb import read_wfdb, ticks_of, wfdb_header
from posl.readers.foreign import refuse_foreign, refuse_foreign_text
from posl.readers.shared.recording import ReadOptions, Recording
from posl.readers.shared.source import Source
from posl.readers.tables.columns import ROLES, find_roles
from posl.readers.tables.grids import Grid, is_binary, open_grid
from posl.readers.tables.identity import ONE_SUBJECT, id_columns
from posl.readers.tables.reader import TableReader
from posl.readers.tables.vital import is_vital, vital_grid
from posl_schemas.errors import PoslError

_COMMENTS = re.compile(r"\A(?:\s*(?:#|//).*\n)+\s*")


def read_source(source: Source, options: ReadOptions) -> Iterable[Recording]:
    """A file's recording, in parts. What is of no other format is taken for a table."""
    if header := wfdb_header(source.path):
        return [read_wfdb(header, options)]
    if not source.path.exists():
        raise PoslError(f"there is no file {source.name}")
    if is_vital(source):
        # Its times are seconds since 1970, whatever the flags say of the tables beside it.
        columns = {ours: theirs for ours, theirs in options.columns.items() if ours not in ROLES}
        options = replace(options, time_unit=None, columns=columns | {"subject_id": ONE_SUBJECT})
        return TableReader(vital_grid(source), source.stem, options, source.notes)
    refuse_foreign(source)
    start = "" if is_binary(source) else _text(source, 1 << 16).lstrip()
    refuse_foreign_text(start, source.name)
    if _COMMENTS.sub("", start).startswith(("{", "[")) and '"resourceType"' in start:
        text = _COMMENTS.sub(lambda top: "\n" * top[0].count("\n"), _text(source))  # The lines keep their numbers.
        return [read_fhir(text, source.name, options)]
    if re.match(r"(MSH|FHS|BHS)[^\w\s]{4}", start):
        return [read_hl7(_text(source), source.name, options, among_others=True)]
    grid = grid_of(source, "time", replace(options, columns={**options.remembered, **options.columns}))
    grid.place.ticks = ticks_of(source, options)
    return TableReader(grid, source.stem, options, source.notes)


def grid_of(source: Source, role: str, options: ReadOptions) -> Grid:
    """The table whose header has a column in that role."""

    def is_header(labels: list[str]) -> bool:
        if sum(map(bool, labels)) < 2:
            return False
        return role in find_roles(labels, options) or (role == "subject_id" and bool(id_columns(labels, None, options)))

    def choose_sheet(heads: dict[str, list[str]]) -> list[str]:
        if role == "time":
            return [options.sheet] if options.sheet else list(heads)
        timeless = [title for title, head in heads.items() if "time" not in find_roles(head, options)] or list(heads)
        return [options.sheet] if options.sheet in timeless else timeless

    return open_grid(source, is_header, choose_sheet)


def _text(source: Source, size: int = -1) -> str:
    if size < 0:
        source.check_held_whole()
    with source.text() as file:
        return file.read(size)
