"""The local copy of a changelog partition, in RocksDB. It can always be thrown away and rebuilt."""

import logging
import shutil
import struct
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path
from typing import Any, cast

import msgspec
from rocksdict import (
    BlockBasedOptions,
    BottommostLevelCompaction,
    Cache,
    CompactOptions,
    DBCompressionType,
    Options,
    Rdict,
    WriteBatch,
    WriteOptions,
)

from posl_agents.kafka.topics import TOMBSTONE_SECONDS
from posl_agents.state.changelog import Changes
from posl_schemas.errors import PoslError

CHECKPOINT_KEY = b"checkpoint"
SUBJECT_PREFIX = b"subject/"
ERASED_KEY = b"erased"  # Its deletion in the changelog tells each copy to rid its files of all that has been deleted.
MAX_SWEPT = 5000  # The learner reads each of them, while forecasts wait.
TOUCHED = struct.Struct("<q")  # Leads each subject's value: the partition's clock when the state last changed.

# These two stay out of the changelog. The second is an index, so that a sweep need not read whole states.
_SOURCE_KEY = b"source"
_TOUCHED_PREFIX = b"touched/"
# So does this. RocksDB opens a folder whose manifest is cut short, with earlier writes missing and later ones there.
# The first write leaves a link for good, and each replaces that of the one before, so a lost write shows in the links.
_LINK_PREFIX = b"link/"

_LOT_BYTES = 1 << 20
_BLOBS_COLLECTED = 0.25  # RocksDB's default: a compaction rewrites the oldest quarter of the files of states.
_IDLE_BUFFER_BYTES = 4 << 20

_log = logging.getLogger(__name__)


class _Source(msgspec.Struct):
    topic_id: str
    offset: int
    written_at: float
    lot: int = 0  # How many lots of a later write have followed the offset.


class Store:
    """Holds the changelog up to `offset`. The caller sees to it that no other process uses the folder."""

    def __init__(self, folder: Path, topic_id: str) -> None:
        self.offset = self._lot = self._buffered = 0
        self._is_unflushed = False
        self._folder = folder
        self._damage_mark, self._purge_mark = folder / "DAMAGED", folder / "PURGE"
        self._topic_id = topic_id
        self._sweep_from = _TOUCHED_PREFIX
        if flaw := self._reopen():
            self._create(flaw)

    def start_over(self, flaw: str) -> None:
        self.close()
        self.offset = self._lot = 0
        self._create(flaw)

    def get(self, key: bytes) -> bytes | None:
        try:
            return self._db.get(key)
        except Exception as error:  # rocksdict raises no narrower kind.
            raise self._damaged(error) from None

    def write(self, changes: Changes, offset: int) -> None:
        """Apply the changes that lead up to the changelog's `offset`."""
        self.catch_up([(changes, offset)])

    def catch_up(self, writes: Iterable[tuple[Changes, int]]) -> None:
        for changes, offset in writes:
            if ERASED_KEY in changes:
                self._purge_mark.touch()  # It outlasts a crash.
            self._write_in_lots(changes, offset)
        if self._purge_mark.exists():
            self._purge()
        if self._buffered >= _IDLE_BUFFER_BYTES:  # Dozens of stores would each keep a full buffer.
            self._buffered = 0
            with self._guarded():
                self._db.flush(wait=False)

    def _purge(self) -> None:
        """Write every file anew. Left to itself, RocksDB keeps deleted values for no set time."""
        share, options = "blob_garbage_collection_age_cutoff", CompactOptions()
        options.set_bottommost_level_compaction(BottommostLevelCompaction.force())
        with self._guarded():
            self._db.flush()
            self._db.set_options({share: "1"})
            self._db.compact_range(None, None, options)
            self._db.set_options({share: str(_BLOBS_COLLECTED)})
        self._purge_mark.unlink()

    def _write_in_lots(self, changes: Changes, offset: int) -> None:
        """RocksDB holds up the other threads during each. Only the last moves the offset, so a crash repeats all."""
        batch, is_large = WriteBatch(raw_mode=True), False
        for key, value in changes.items():
            if batch.size_in_bytes() >= _LOT_BYTES:
                self._apply(batch, self.offset, self._lot + 1, logged=False)
                batch, is_large = WriteBatch(raw_mode=True), True
            _enter(batch, key, value)
            if key.startswith(SUBJECT_PREFIX):
                touched = None if value is None else value[: TOUCHED.size].ljust(TOUCHED.size, b"\0")
                _enter(batch, _TOUCHED_PREFIX + key, touched)
        self._apply(batch, offset, 0, logged=not is_large)

    def _apply(self, batch: WriteBatch, offset: int, lot: int, logged: bool) -> None:
        """What is not logged lasts only once it is flushed, and that must come before the next logged write."""
        if self.offset or self._lot:
            batch.delete(_link(self.offset, self._lot))
        else:
            batch.put(_link(0), b"")
        batch.put(_link(offset, lot), b"")
        batch.put(_SOURCE_KEY, msgspec.json.encode(_Source(self._topic_id, offset, time.time(), lot)))
        options: Any = WriteOptions()
        options.disable_wal = not logged
        self._buffered += batch.size_in_bytes()
        with self._guarded():
            if logged and self._is_unflushed:
                self._db.flush()
            self._db.write(batch, options)
        self.offset, self._lot, self._is_unflushed = offset, lot, not logged

    def sweep(self, touched_before: int, limit: int) -> list[bytes]:
        """The keys of the idle among at most `limit` more subjects. Successive calls go round all of them."""
        cursor = self._db.iter()
        cursor.seek(self._sweep_from)
        idle: list[bytes] = []
        for _ in range(limit):
            if not cursor.valid() or len(idle) == MAX_SWEPT:
                break
            if TOUCHED.unpack(cursor.value())[0] < touched_before:
                idle.append(cursor.key().removeprefix(_TOUCHED_PREFIX))
            cursor.next()
        self._sweep_from = cursor.key() if cursor.valid() else _TOUCHED_PREFIX  # The index sorts after all else.
        return idle

    def touches(self) -> Iterator[tuple[bytes, int]]:
        """Each state's key, and when it last changed."""
        cursor = self._db.iter()
        cursor.seek(_TOUCHED_PREFIX)
        while cursor.valid():
            yield cursor.key().removeprefix(_TOUCHED_PREFIX), TOUCHED.unpack(cursor.value())[0]
            cursor.next()

    def close(self) -> None:
        with self._guarded():
            self._db.close()

    def _create(self, flaw: str) -> None:
        if self._folder.exists():
            _log.warning("Rebuilding %s from the changelog: %s", self._folder, flaw)
            shutil.rmtree(self._folder)
        self._folder.mkdir(parents=True)
        try:
            self._db = _open(self._folder)
        except Exception as error:
            raise PoslError(f"cannot keep the state in {self._folder}: {error}") from None

    def _reopen(self) -> str | None:
        """Take up the existing database, or say why not."""
        if not self._folder.exists() or self._damage_mark.exists():
            return "it was found damaged"
        try:
            self._db = _open(self._folder)
        except Exception as error:
            return str(error)
        try:
            stored = self._db.get(_SOURCE_KEY)
            if stored is None and not any(True for _ in self._db.keys()):  # noqa: SIM118
                return None
            source = msgspec.json.decode(stored or b"", type=_Source)
            keys = cast(Iterator[bytes], self._db.keys(from_key=_LINK_PREFIX))
            links = set(takewhile(lambda key: key.startswith(_LINK_PREFIX), keys))
        except Exception as error:
            flaw = str(error)
        else:
            if source.topic_id != self._topic_id:
                flaw = "it belongs to another cluster, or to an earlier topic of the same name"
            elif links != {_link(0), _link(source.offset, source.lot)}:
                flaw = "some of its writes are missing"
            elif time.time() - source.written_at > TOMBSTONE_SECONDS / 2:
                flaw = "it is so old that compaction may have dropped deletions that it has not seen"
            else:
                self.offset, self._lot = source.offset, source.lot
                return None
        with suppress(Exception):  # It is about to be deleted.
            self._db.close()
        return flaw

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise self._damaged(error) from None

    def _damaged(self, error: Exception) -> PoslError:
        with suppress(OSError):  # The disk may be full.
            self._damage_mark.touch()
        return PoslError(f"the state in {self._folder} failed ({error}); the next start rebuilds it")


def bytes_in(folder: Path) -> int:
    total = 0
    with suppress(OSError):  # A store is being rebuilt.
        for path in folder.glob("*/*"):
            with suppress(FileNotFoundError):  # RocksDB has just compacted it.
                total += path.stat().st_size
    return total


def _enter(batch: WriteBatch, key: bytes, value: bytes | None) -> None:
    if value is None:
        batch.delete(key)
    else:
        batch.put(key, value)


def _link(offset: int, lot: int = 0) -> bytes:
    return b"%b%d" % (_LINK_PREFIX, offset) + (b"+%d" % lot if lot else b"")


def _open(folder: Path) -> Rdict:
    options = Options(raw_mode=True)
    options.create_if_missing(True)
    options.set_compression_type(DBCompressionType.lz4())
    options.set_write_buffer_size(128 << 20)  # For a whole snapshot. It is flushed long before, as a rule.
    options.set_arena_block_size(1 << 20)
    # A worker opens dozens of these, and keeps the busy subjects in memory itself.
    table = BlockBasedOptions()
    table.set_block_cache(Cache(1 << 20))
    options.set_block_based_table_factory(table)
    # Kept apart from the keys, states are not copied by each compaction, and a sweep does not read past them.
    options.set_enable_blob_files(True)
    options.set_min_blob_size(1024)
    options.set_blob_compression_type(DBCompressionType.lz4())
    options.set_enable_blob_gc(True)
    options.set_max_open_files(32)
    options.set_keep_log_file_num(2)
    return Rdict(str(folder), options)
