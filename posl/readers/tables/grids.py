"""CSV, xlsx, Parquet and JSON Lines as chunks of cells under their header."""

import csv
import importlib
import io
import json
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, takewhile
from typing import IO, Any

import pandas as pd

from posl.readers.shared.source import (
    CHUNK_CELLS,
    COLUMNS,
    HELD_BYTES,
    LINE_BYTES,
    WORKBOOK_CELLS,
    NoRecording,
    Source,
    limit_of,
)
from posl.readers.tables.cells import Place
from posl_schemas.errors import PoslError

CHUNK_ROWS = 50_000
_HEAD_ROWS = 100
_PARQUET, _XLSX, _OLD_OFFICE = b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # How such files begin.
_EXTRA = "cells past the header"
_NUMBER = re.compile(r"-?\d+([.,]\d+)?")
_LONG_LINE = 100_000  # The csv module takes no longer cell.

IsHeader = Callable[[list[str]], bool]
ChooseSheet = Callable[[dict[str, list[str]]], list[str]]  # From the sheets that have a header to those that fit.


@dataclass
class Grid:
    place: Place
    chunks: Callable[[], Iterator[pd.DataFrame]]  # Each call starts anew. The index is the line's or row's number.
    ignored: Counter[str] = field(default_factory=Counter)


def open_grid(source: Source, is_header: IsHeader, sheet: ChooseSheet) -> Grid:
    start = source.start()
    if start.startswith(_PARQUET):
        return Grid(Place(source.name), lambda: _parquet(source))
    if start.startswith(_OLD_OFFICE):
        raise NoRecording(f"{source.name} is an old or encrypted Office file: save it as xlsx or CSV")
    return _open_workbook(source, is_header, sheet) if start.startswith(_XLSX) else _open_text(source, is_header)


def chunk_rows(columns: int) -> int:
    return min(CHUNK_ROWS, CHUNK_CELLS // max(columns, 1))


def is_binary(source: Source) -> bool:
    return source.start().startswith((_PARQUET, _XLSX, _OLD_OFFICE))


def _open_text(source: Source, is_header: IsHeader) -> Grid:
    with source.text() as file:
        lines = [line for _ in range(_HEAD_ROWS) if (line := file.readline(LINE_BYTES + 1))]
    if not "".join(lines).strip():
        raise NoRecording(f"{source.name} is empty")
    above = list(takewhile(lambda line: line.isspace() or line.lstrip().startswith(("#", "//")), lines))
    if re.match(r"\s*(\[\s*)?\{", "".join(lines[len(above) :])):
        comments = Counter({"comment lines": sum(not line.isspace() for line in above)})
        return Grid(Place(source.name, "line"), lambda: _json(source, len(above)), comments)
    return _delimited(source, lines, is_header)


def frame_grid(frame: pd.DataFrame, name: str) -> Grid:
    cells = frame.set_axis(_labels(frame.columns), axis=1).set_axis(pd.RangeIndex(1, len(frame) + 1))
    for at in (at for at, kind in enumerate(cells.dtypes) if isinstance(kind, pd.PeriodDtype)):
        cells.isetitem(at, cells.iloc[:, at].dt.to_timestamp().array)
    return Grid(Place(name), lambda: iter([cells]))


def _labels(row: Sequence[Any]) -> list[str]:
    return ["" if cell is None else str(cell).lstrip("\ufeff# ").strip().strip("'\"").strip() for cell in row]


def _above(rows: Sequence[Sequence[Any]]) -> Counter[str]:
    return Counter({"lines above the header": sum(any(_labels(row)) for row in rows)})


def _delimited(source: Source, lines: list[str], is_header: IsHeader) -> Grid:
    source.check_width(max(line.count(mark) * (len(line) > _LONG_LINE) for line in lines for mark in ",;\t|"))
    splits = {
        mark: [next(csv.reader([line[:_LONG_LINE]], delimiter=mark, skipinitialspace=True), []) for line in lines]
        for mark in ",;\t|"
    }
    source.check_width(max(len(row) for rows in splits.values() for row in rows))
    heads = [(at, mark) for at in range(len(lines)) for mark in splits if is_header(_labels(splits[mark][at]))]
    # Rows of data may hold a word such as "min" too, but they have numbers, and they are many.
    numeric = [(at, mark) for at, mark in heads if any(map(_NUMBER.fullmatch, splits[mark][at]))]
    if len({lines[at] for at, _ in numeric}) > 1:
        heads = [head for head in heads if head not in numeric]
    # A title may hold a word such as "date" too, but it is narrower than the header. An index may have no name.
    at, mark = max(
        heads or [(at, mark) for at in range(len(lines)) for mark in splits],
        key=lambda head: sum(map(bool, splits[head[1]][head[0]][0 if heads else 1 :])),
    )
    labels = _labels(splits[mark][at])
    width = max(map(len, splits[mark][at:])) + 1
    if source.drop_extra_cells:
        with source.text() as file:
            width = max(line.count(mark) for line in file) + 2
        source.check_width(width - 1)
    logged = _logged_width(splits[mark][at:])
    place, ignored = Place(source.name, "line", None if mark == ";" else "."), _above(splits[mark][:at])
    advice = f"quote cells that hold a {mark!r}, or give --drop-extra-cells if the last cells have no name"

    def chunks() -> Iterator[pd.DataFrame]:
        dropped = 0
        with source.text() as file:
            for _ in range(at):
                file.readline()
            metered = _Metered(file, source.name)
            try:
                for chunk in pd.read_csv(
                    metered,
                    sep=mark,
                    names=range(width),
                    dtype=object,
                    na_filter=False,
                    skip_blank_lines=False,
                    skipinitialspace=True,
                    chunksize=chunk_rows(width),
                    low_memory=False,
                ):
                    chunk.index += at + 1
                    metered.held = 0
                    for extra in range(len(labels), width):
                        filled = ~chunk[extra].isin(["", " "])
                        if filled.any() and extra >= logged and not source.drop_extra_cells:
                            cause = f"lies past the header's {len(labels)} columns: {advice}"
                            raise place.error(chunk[extra], filled, cause)
                        dropped += int(filled.sum())
                    yield chunk.loc[at + 2 :].iloc[:, : len(labels)].set_axis(labels, axis=1)
            except pd.errors.ParserError as error:
                cause = re.sub(r"(?<=line )\d+", lambda line: str(int(line[0]) + at), str(error).strip())
                cause += f": {advice}" * ("Expected" in cause)
                raise PoslError(f"{source.name} cannot be read as CSV: {cause}") from None
        if dropped and not source.drop_extra_cells and not ignored[_EXTRA]:
            source.notes.append("every row has more cells than the header names, and the last ones were left out")
        ignored[_EXTRA] = dropped

    return Grid(place, chunks, ignored)


def _logged_width(rows: list[list[str]]) -> int:
    """How many cells a logger writes, if it ends each with the delimiter and its header is of another make. Else 0.

    A stray delimiter in a cell would make rows of uneven length.
    """
    header, *body = (row for row in rows if row) if any(rows) else [[""]]
    even = len(body) > 1 and all(len(row) == len(body[0]) and not row[-1].strip() for row in body)
    return len(body[0]) - 1 if even and header[-1].strip() else 0


class _Metered(io.TextIOBase):
    """Stops the parser from taking in a whole file as one cell."""

    def __init__(self, file: IO[str], name: str) -> None:
        self._file, self._name, self.held = file, name, 0

    def read(self, size: int | None = -1) -> str:
        text = self._file.read(size or -1)
        self.held += len(text)
        if self.held > HELD_BYTES:
            raise PoslError(f"{self._name} has a block of rows over {limit_of(HELD_BYTES)}: a quote may be left open")
        return text


def _library(module: str, extra: str, source: Source) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise PoslError(f"reading {source.name} needs a further library: pip install 'posl[{extra}]'") from None


def _parquet(source: Source) -> Iterator[pd.DataFrame]:
    arrow, parquet = _library("pyarrow", "parquet", source), _library("pyarrow.parquet", "parquet", source)
    with source.binary() as file:
        try:
            row = 1
            table = parquet.ParquetFile(file)
            source.check_width(table.metadata.num_columns)
            for batch in table.iter_batches(chunk_rows(table.metadata.num_columns)):
                chunk = batch.to_pandas(ignore_metadata=True, integer_object_nulls=True)
                yield chunk.set_axis(pd.RangeIndex(row, row + len(chunk))).set_axis(_labels(chunk.columns), axis=1)
                row += len(chunk)
        except (arrow.ArrowException, OSError) as error:
            raise PoslError(f"{source.name} cannot be read as Parquet: {error}") from None


def _open_workbook(source: Source, is_header: IsHeader, choose: ChooseSheet) -> Grid:
    openpyxl = _library("openpyxl", "xlsx", source)
    with source.binary() as file:
        try:
            source.check_held_whole()
            if sum(part.file_size for part in zipfile.ZipFile(file).infolist()) > HELD_BYTES:
                raise source.too_large()
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {}
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some programs state them wrongly, and rows would be lost.
                sheets[sheet.title] = _sheet_rows(sheet, source)
        except (zipfile.BadZipFile, KeyError, ValueError, SyntaxError, OSError) as error:
            raise NoRecording(f"{source.name} cannot be read as xlsx: {error}") from None
    heads = {
        title: [at for at, row in enumerate(rows[:_HEAD_ROWS]) if len(row) <= COLUMNS and is_header(_labels(row))]
        for title, rows in sheets.items()
    }
    fitting = choose({title: _labels(sheets[title][ats[0]]) for title, ats in heads.items() if ats}) or list(sheets)[:1]
    if len(fitting) != 1 or fitting[0] not in sheets:
        raise PoslError(f"{source.name} has the sheets {', '.join(map(repr, sheets))}: choose one with --sheet")
    rows = sheets[fitting[0]]
    if not rows:
        raise NoRecording(f"{source.name} is empty")
    source.check_width(width := max(map(len, rows)))
    rows = [row + [None] * (width - len(row)) for row in rows]
    at = max(heads[fitting[0]] or [0], key=lambda at: sum(map(bool, _labels(rows[at]))))
    cells = pd.DataFrame(rows[at:], index=range(at + 1, len(rows) + 1), dtype=object)
    cells = cells.iloc[1:].set_axis(_labels(cells.iloc[0]), axis=1)
    ignored = _above(rows[:at]) + Counter({"other sheets": len(sheets) - 1})
    return Grid(Place(source.name), lambda: iter([cells]), ignored)


def _sheet_rows(sheet: Any, source: Source) -> list[list[Any]]:
    rows, width = [], 1
    for cells in sheet.iter_rows():
        row = [_shown(cell) for cell in cells]
        while row and row[-1] is None:  # Cells that are only formatted may reach the sheet's edge.
            row.pop()
        rows.append(row)
        width = max(width, len(row))
        if len(rows) * width > WORKBOOK_CELLS:
            raise PoslError(f"{source.name} has a sheet over the limit of {WORKBOOK_CELLS:,} cells: save it as CSV")
    return rows


def _shown(cell: Any) -> Any:
    """A cell's value, with the leading zeros that its format shows."""
    if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value


def _json(source: Source, skip: int) -> Iterator[pd.DataFrame]:
    with source.text() as file:
        lines = ((number, line) for number, line in enumerate(file, 1) if number > skip and not line.isspace())
        first = next(lines)
        if not first[1].rstrip().endswith(("}", "]")) or _opens_array(first[1]):
            source.check_held_whole()
            first = (first[0], first[1] + file.read())  # One document, laid out over many lines.
        records = (each for number, line in chain([first], lines) for each in _records(line, number, source))
        while chunk := _next_records(records, source):
            numbers, rows = zip(*chunk, strict=True)
            cells = pd.DataFrame(list(rows), index=list(numbers), dtype=object)
            yield cells.set_axis(_labels(cells.columns), axis=1)


def _next_records(records: Iterator[tuple[int, dict[str, Any]]], source: Source) -> list[tuple[int, dict[str, Any]]]:
    chunk, names = [], set[str]()
    for record in records:
        chunk.append(record)
        names.update(record[1])
        if len(chunk) >= chunk_rows(len(names)):
            break
    source.check_width(len(names))
    return chunk


def _opens_array(line: str) -> bool:
    return line.lstrip().startswith("[") and not line.rstrip().endswith("]")


def _records(text: str, line: int, source: Source) -> Iterator[tuple[int, dict[str, Any]]]:
    try:
        decoded = json.loads(text)  # Unlike msgspec, this takes the NaN that Python's own writer leaves.
    except (ValueError, RecursionError) as error:
        line += getattr(error, "lineno", 1) - 1 if "\n" in text.rstrip() else 0
        raise PoslError(f"{source.name}, line {line}: this is not JSON: {getattr(error, 'msg', error)}") from None
    for record in decoded if isinstance(decoded, list) else [decoded]:
        if not isinstance(record, dict):
            raise PoslError(f"{source.name}, line {line}: a record must be a JSON object")
        if isinstance(record.get("values"), dict):
            record = record.pop("values") | record
        nested = (name for name, value in record.items() if isinstance(value, dict | list) and name != "baseline")
        yield line, record | {name: str(record[name]) for name in nested}
