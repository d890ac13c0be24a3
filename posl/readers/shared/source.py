"""A file's bytes and text: the one place that finds files, undoes gzip, finds the encoding and limits sizes."""

import gzip
import io
import re
import shutil
import sys
import tempfile
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from posl.readers.shared.recording import ReadOptions
from posl_schemas.encodings import marked_encoding
from posl_schemas.errors import PoslError

# How large a file and its parts may be. docs/limits.md states the same.
LINE_BYTES = 1 << 20
HELD_BYTES = 256 << 20  # Of what has to be in memory at once, such as a workbook or a FHIR file.
COLUMNS = 4_096
WORKBOOK_CELLS = 20_000_000
CHUNK_CELLS = 2_000_000
# JSON may be all on one line, and HL7 may carry a document in a field.
_LONG_LINED = re.compile(rb"[\x80-\xff]*(\s*(#|//)[^\r\n]*[\r\n])*\s*(\[\s*\{|\{|MSH|FHS|BHS)")


def limit_of(size: int) -> str:
    return f"the limit of {size / (1 << 20):g} MiB"


class NoRecording(PoslError):
    """A file of another kind altogether, which a folder may well hold."""


class Waveform(NoRecording):
    """A record that is too fast to be numerics."""


@dataclass
class Source:
    path: Path
    name: str  # As messages call it.
    encoding: str | None = None
    drop_extra_cells: bool = False
    notes: list[str] = field(default_factory=list)  # What had to be assumed.
    _measured: bool = field(default=False, init=False)

    @property
    def stem(self) -> str:
        name = Path(self.name)
        return (name.with_suffix("") if name.suffix.lower() == ".gz" else name).stem

    @contextmanager
    def binary(self) -> Iterator[Any]:
        with self.path.open("rb") as file:
            try:
                yield gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
            except (EOFError, zlib.error, gzip.BadGzipFile) as error:
                raise PoslError(f"{self.name} is a damaged gzip file: {error}") from None

    @contextmanager
    def text(self) -> Iterator[IO[str]]:
        encoding = marked_encoding(self.start()) or self.encoding
        if encoding is None:
            encoding = self.encoding = self._unmarked()
        self._check_lines()
        with self.binary() as file:
            try:
                with io.TextIOWrapper(file, encoding) as text:
                    yield text
            except UnicodeError:
                raise NoRecording(f"{self.name} is not {encoding} text: name its encoding with --encoding") from None

    def start(self, size: int = 1024) -> bytes:
        with self.binary() as file:
            return file.read(size)

    def check_held_whole(self) -> None:
        """For a format that is read in one piece."""
        with self.binary() as file:
            file.seek(HELD_BYTES)
            if file.read(1):
                raise self.too_large()

    def check_width(self, columns: int) -> None:
        if columns > COLUMNS:
            raise NoRecording(f"{self.name} has more columns than the limit of {COLUMNS:,}")

    def too_large(self) -> PoslError:
        return PoslError(f"{self.name} has to be read whole, and expands past {limit_of(HELD_BYTES)}: split it")

    def _check_lines(self) -> None:
        """In constant memory, before anything tries to hold a line."""
        if self._measured:
            return
        long_lined = _LONG_LINED.match(self.start(1 << 16).replace(b"\0", b""))
        limit, line, length = HELD_BYTES if long_lined else LINE_BYTES, 1, 0
        with self.binary() as file:
            while block := file.read(min(limit, 1 << 18)):
                ends = [at for at in (block.find(b"\n"), block.find(b"\r")) if at >= 0]
                length += min(ends, default=len(block))
                if length > limit:
                    raise NoRecording(f"{self.name}, line {line}: it is longer than {limit_of(limit)}")
                if ends:
                    line += block.count(b"\n") or block.count(b"\r")
                    length = len(block) - 1 - max(block.rfind(b"\n"), block.rfind(b"\r"))
        self._measured = True

    def _unmarked(self) -> str:
        start = self.start()
        if b"\0" in start:
            even, odd = start[::2].count(0), start[1::2].count(0)
            if abs(even - odd) < len(start) / 4:
                raise NoRecording(f"{self.name} has NUL bytes: it is damaged, or in a format that posl does not read")
            return "utf-16-be" if even > odd else "utf-16-le"
        self._check_lines()
        with self.binary() as file:
            text, line, accented = io.TextIOWrapper(file, "utf-8", "surrogateescape"), 1, False
            while block := text.read(1 << 20):
                if not block.isascii():
                    accented |= bool(re.search("[\x80-\ud7ff]", block))
                    if stray := re.search("[\udc80-\udcff]", block):
                        return self._code_page(line + block.count("\n", 0, stray.start()), accented)
                line += block.count("\n")
        return "utf-8"

    def _code_page(self, line: int, partly_utf8: bool) -> str:
        if partly_utf8:
            raise PoslError(
                f"{self.name}, line {line}: this is not UTF-8, as other parts are: mend it, or give --encoding"
            )
        self.notes.append(f"line {line} is not UTF-8, so the file was read as Windows-1252; --encoding names another")
        return "cp1252"


def files_in(folder: Path, ignored: Counter[str]) -> list[Path]:
    paths = sorted(path for path in folder.rglob("*") if path.is_file())
    shown = [path for path in paths if not any(part.startswith((".", "~$")) for part in path.relative_to(folder).parts)]
    ignored["hidden files"] += len(paths) - len(shown)
    return shown


@contextmanager
def open_source(path: Path, options: ReadOptions) -> Iterator[Source]:
    """A pipe is copied first, since a file is read more than once."""
    is_stdin = str(path) == "-"
    source = Source(path, "stdin" if is_stdin else str(path), options.encoding, options.drop_extra_cells)
    with ExitStack() as stack:
        if is_stdin or (path.exists() and not path.is_file()):
            source.path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "input"
            with source.path.open("wb") as file, nullcontext(sys.stdin.buffer) if is_stdin else path.open("rb") as pipe:
                shutil.copyfileobj(pipe, file)
        yield source
