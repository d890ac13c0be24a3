"""The local copy of a changelog partition, and the snapshots since, in RocksDB. It can always be thrown away."""

import logging
import shutil
import struct
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path
from typing import Any, cast

import msgspec
from msgspec.structs import replace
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
_FIRST_LINK = _LINK_PREFIX + b"0"
# And this, which marks each key that the changelog lacks. The checkpoint's mark holds the changelog's checkpoint.
_UNSENT_PREFIX = b"ahead/"

_LOT_BYTES = 1 << 20
_BLOBS_COLLECTED = 0.25  # RocksDB's default: a compaction rewrites the oldest quarter of the files of states.
_IDLE_BUFFER_BYTES = 4 << 20

_log = logging.getLogger(__name__)


class _Source(msgspec.Struct):
    topic_id: str
    offset: int
    written_at: float  # When the offset was reached.
    lot: int = 0  # How many lots of an unfinished write have followed.
    snapshots: int = 0  # How many have been begun since the offset.

    @property
    def link(self) -> bytes:
        """Releases that know of no `snapshots` find a link that they do not expect, and so rebuild the folder."""
        counts = (b"+%d" % self.lot if self.lot else b"") + (b"~%d" % self.snapshots if self.snapshots else b"")
        return b"%b%d%b" % (_LINK_PREFIX, self.offset, counts)


class _Unsent(Mapping[bytes, bytes | None]):
    """Reads each value when it is asked for, since all of them may not fit in memory. The checkpoint comes last."""

    def __init__(self, store: "Store") -> None:
        self._store = store

    def __getitem__(self, key: bytes) -> bytes | None:
        return self._store.get(key)

    def __iter__(self) -> Iterator[bytes]:
        return iter(sorted(self._store.unsent, key=CHECKPOINT_KEY.__eq__))

    def __len__(self) -> int:
        return len(self._store.unsent)


class Store:
    """Holds the changelog up to `offset`, but for the `unsent` keys, which snapshots have changed since.

    The caller sees to it that no other process uses the folder, and that one thread writes at a time.
    """

    def __init__(self, folder: Path, topic_id: str) -> None:
        self.unsent: set[bytes] = set()
        self._source, self._buffered = _Source(topic_id, 0, time.time()), 0
        self._is_unflushed = False
        self._folder = folder
        self._damage_mark, self._purge_mark = folder / "DAMAGED", folder / "PURGE"
        self._sweep_from = _TOUCHED_PREFIX
        if flaw := self._reopen():
            self._create(flaw)

    @property
    def offset(self) -> int:
        return self._source.offset

    @property
    def matched_at(self) -> float:
        """When it last took from the changelog, or was uploaded to it."""
        return self._source.written_at

    def start_over(self, flaw: str) -> None:
        self.close()
        self.unsent, self._source = set(), _Source(self._source.topic_id, 0, time.time())
        self._create(flaw)

    def get(self, key: bytes) -> bytes | None:
        try:
            return self._db.get(key)
        except Exception as error:  # rocksdict raises no narrower kind.
            raise self._damaged(error) from None

    def last_uploaded(self, key: bytes) -> bytes | None:
        """The changelog's value. Of the unsent keys, it is known only for the checkpoint."""
        return self.get(_UNSENT_PREFIX + key if key in self.unsent else key)

    def save(self, snapshot: Changes) -> None:
        """Apply changes that the changelog does not have."""
        new = snapshot.keys() - self.unsent
        marks = {_UNSENT_PREFIX + key: (self.get(key) or b"") if key == CHECKPOINT_KEY else b"" for key in new}
        ahead = replace(self._source, snapshots=self._source.snapshots + 1)
        self._write_in_lots({**snapshot, **marks}, ahead, ahead)
        self.unsent |= new
        self._tidy()

    def upload(self, append: Callable[[Changes], int]) -> None:
        """`append` writes what is unsent to the changelog, and returns the offset that follows."""
        offset = append(_Unsent(self))
        sent, self.unsent = self.unsent, set()
        self.write(dict.fromkeys(_UNSENT_PREFIX + key for key in sent), offset)

    def write(self, changes: Changes, offset: int) -> None:
        """Apply the changes that lead up to the changelog's `offset`."""
        self.catch_up([(changes, offset)])

    def catch_up(self, writes: Iterable[tuple[Changes, int]]) -> None:
        for changes, offset in writes:
            self._write_in_lots(changes, self._source, _Source(self._source.topic_id, offset, time.time()))
        self._tidy()

    def _tidy(self) -> None:
        if self._purge_mark.exists() and not self.unsent:  # Until the upload, a mark names the erased subject.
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

    def _write_in_lots(self, changes: Changes, during: _Source, after: _Source) -> None:
        """RocksDB holds up the other threads during each lot.

        Lots are not logged, so a crash takes all of them unless RocksDB has flushed in between. What is then left of a
        write from the changelog is written again, and what is left of a snapshot spoils the folder.
        """
        if ERASED_KEY in changes:
            self._purge_mark.touch()  # It outlasts a crash.
        batch, is_large = WriteBatch(raw_mode=True), False
        for key, value in changes.items():
            if batch.size_in_bytes() >= _LOT_BYTES:
                self._apply(batch, replace(during, lot=self._source.lot + 1), logged=False)
                batch, is_large = WriteBatch(raw_mode=True), True
            _enter(batch, key, value)
            if key.startswith(SUBJECT_PREFIX):
                touched = None if value is None else value[: TOUCHED.size].ljust(TOUCHED.size, b"\0")
                _enter(batch, _TOUCHED_PREFIX + key, touched)
        self._apply(batch, after, logged=not is_large)

    def _apply(self, batch: WriteBatch, source: _Source, logged: bool) -> None:
        """What is not logged lasts only once it is flushed, and that must come before the next logged write."""
        _enter(batch, self._source.link, b"" if self._source.link == _FIRST_LINK else None)
        batch.put(source.link, b"")
        batch.put(_SOURCE_KEY, msgspec.json.encode(source))
        options: Any = WriteOptions()
        options.disable_wal = not logged
        self._buffered += batch.size_in_bytes()
        with self._guarded():
            if logged and self._is_unflushed:
                self._db.flush()
            self._db.write(batch, options)
        self._source, self._is_unflushed = source, not logged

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
            links, marks = set(self._keys(_LINK_PREFIX)), list(self._keys(_UNSENT_PREFIX))
        except Exception as error:
            flaw = str(error)
        else:
            if source.topic_id != self._source.topic_id:
                flaw = "it belongs to another cluster, or to an earlier topic of the same name"
            elif links != {_FIRST_LINK, source.link} or (source.snapshots and source.lot):
                flaw = "some of its writes are missing"
            elif time.time() - source.written_at > TOMBSTONE_SECONDS / 2:
                flaw = "it is so old that compaction may have dropped deletions that it has not seen"
            else:
                self._source, self.unsent = source, {mark.removeprefix(_UNSENT_PREFIX) for mark in marks}
                return None
        with suppress(Exception):  # It is about to be deleted.
            self._db.close()
        return flaw

    def _keys(self, prefix: bytes) -> Iterator[bytes]:
        return takewhile(lambda key: key.startswith(prefix), cast(Iterator[bytes], self._db.keys(from_key=prefix)))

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


def _open(folder: Path) -> Rdict:
    options = Options(raw_mode=True)
    options.create_if_missing(True)
    options.set_compression_type(DBCompressionType.lz4())
    options.set_write_buffer_size(256 << 20)  # For a whole snapshot. It is flushed long before, as a rule.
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
