"""Reads the folder of a RocksDB that is open, and whose threads may delete a file at any moment."""

from contextlib import suppress


def files_in(folder):
    """Each file's bytes, by name. A file that vanishes has moved to a new one, so the folder is then listed again."""
    while True:
        with suppress(FileNotFoundError):
            return {path.name: path.read_bytes() for path in folder.iterdir()}


def copy_as_a_kill_would(folder, copy):
    copy.mkdir()
    for name, content in files_in(folder).items():
        (copy / name).write_bytes(content)
