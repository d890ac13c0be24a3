"""Writing a file whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from posl_schemas.errors import PoslError


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """A draft to write to, which takes the place of `path` only if the block succeeds."""
    if path.is_dir():
        raise PoslError(f"{path} is a folder: name a file to write")
    if path.exists() and not path.is_file():  # A pipe or a device is written to, never replaced.
        yield path
        return
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{secrets.token_hex(4)}.{path.name}")  # Threads and containers share process ids.
    try:
        draft.touch()
        yield draft
        with draft.open("rb+") as file:  # Or a power cut could leave the new name on an empty file.
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
