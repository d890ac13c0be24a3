"""Finds the files that a path stands for, and the reader that each needs."""

import re
import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from posl.readers.columns import find_roles
from posl.readers.grids import Grid, open_grid
from posl.readers.recording import ReadOptions, Recording
from posl.readers.source import Source
from posl.readers.table import TableReader
from posl_schemas.errors import PoslError

_BINARY = (b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def files_in(folder: Path, ignored: Counter[str]) -> list[Path]:
    paths = sorted(path for path in folder.rglob("*") if path.is_file())
    shown = [path for path in paths if not any(part.startswith((".", "~$")) for part in path.relative_to(folder).parts)]
    ignored["hidden files"] += len(paths) - len(shown)
    return without_covered(shown)


def without_covered(paths: list[Path]) -> list[Path]:
    """Without the WFDB signal files that a header among them will read."""
    covered = {file for path in paths if path.suffix.lower() == ".hea" for file in _signal_files(path)}
    return [path for path in paths if path not in covered]


def _signal_files(header: Path) -> set[Path]:
    lines = [line.split() for line in header.read_text("latin-1").splitlines()]
    return {header.parent / words[0] for words in [each for each in lines if each and each[0][0] != "#"][1:]}


@contextmanager
def open_source(path: Path, options: ReadOptions) -> Iterator[Source]:
    """A pipe is copied first, since a file is read more than once."""
    if str(path) != "-" and (path.is_file() or not path.exists()):
        yield Source(path, str(path), options.encoding)
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "input"
        with copy.open("wb") as file:
            if str(path) == "-":
                shutil.copyfileobj(sys.stdin.buffer, file)
            else:
                with path.open("rb") as pipe:
                    shutil.copyfileobj(pipe, file)
        yield Source(copy, "stdin" if str(path) == "-" else str(path), options.encoding)


def grid_of(source: Source, role: str, options: ReadOptions) -> Grid:
    """The table whose header has a column in that role."""

    def is_header(labels: list[str]) -> bool:
        return sum(map(bool, labels)) > 1 and role in find_roles(labels, options)

    return open_grid(source, is_header, options.sheet if role == "time" else None)


def read_source(source: Source, options: ReadOptions) -> Iterator[Recording]:
    """A file's recording, in parts. The clinical formats' libraries are imported only when needed."""
    if header := _wfdb_header(source.path):
        from posl.readers.wfdb import read_wfdb

        yield read_wfdb(header, options)
        return
    if not source.path.exists():
        raise PoslError(f"there is no file {source.name}")
    start = "" if source.start().startswith(_BINARY) else _text(source, 1 << 16).lstrip()
    if _without_comments(start).startswith(("{", "[")) and '"resourceType"' in start:
        from posl.readers.fhir import read_fhir

        yield read_fhir(_without_comments(_text(source), keep_lines=True), source.name, options)
    elif re.match(r"(MSH|FHS|BHS)[^\w\s]{4}", start):
        from posl.readers.hl7 import read_hl7

        yield read_hl7(_text(source), source.name, options)
    else:
        yield from TableReader(grid_of(source, "time", options), source.stem, options, source.notes)


def _text(source: Source, size: int = -1) -> str:
    with source.text() as file:
        return file.read(size)


def _without_comments(text: str, keep_lines: bool = False) -> str:
    """Without the comment lines that it starts with, or with empty lines in their place."""
    return re.sub(r"\A(?:\s*(?:#|//).*\n)+\s*", lambda top: "\n" * top[0].count("\n") * keep_lines, text)


def _wfdb_header(path: Path) -> Path | None:
    if path.suffix.lower() == ".hea":
        return path
    if not path.exists():
        return header if (header := Path(f"{path}.hea")).exists() else None
    if path.suffix.lower() == ".dat":
        return next((header for header in sorted(path.parent.glob("*.hea")) if path in _signal_files(header)), None)
    return None
