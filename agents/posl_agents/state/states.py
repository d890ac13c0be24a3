"""The subjects' states as a stage sees them: a mapping that keeps the busy ones in memory, and notes the changes."""

import logging
from collections import Counter, OrderedDict
from collections.abc import Callable
from typing import Any, Protocol

from posl_agents.monitoring import metrics
from posl_agents.state.store import SUBJECT_PREFIX, TOUCHED, Store
from posl_schemas.errors import NewerFormat, PoslError

_NEVER = -(2**63)  # Marks a subject that was looked up and has no state.

_log = logging.getLogger(__name__)


class Codec(Protocol):
    """It may also have `held(state)`: an input that the state has not used yet, or None."""

    @property
    def state_bytes(self) -> int: ...
    def encode_state(self, state: Any, /) -> bytes: ...
    def decode_state(self, data: bytes, /) -> Any: ...


class StoredStates:
    """A state is absent, and is not counted, from the moment that it is idle by `clock`.

    So results depend neither on the sweep nor on when the commits were.
    """

    def __init__(self, store: Store, codec: Codec, idle_seconds: int, clock: int) -> None:
        self.clock = clock
        self.updates = 0  # Since the last snapshot.
        self._store = store
        self._codec = codec
        self._idle_seconds = idle_seconds
        self._held: Callable[[Any], Any] | None = getattr(codec, "held", None)
        self._changed: dict[str, tuple[int, Any]] = {}
        self._saved: dict[str, tuple[int, Any]] = {}  # Those of the last snapshot, which may not be in the store yet.
        self._by_touch = OrderedDict(sorted(Counter(at for _, at in store.touches() if at <= clock).items()))
        self._count = sum(self._by_touch.values())
        self._lapsing: list[str] = []
        self._lapsed: list[Any] = []

    def __len__(self) -> int:
        while self._by_touch and next(iter(self._by_touch)) < self.clock - self._idle_seconds:
            self._count -= self._by_touch.popitem(last=False)[1]
        return self._count

    def untouched_since(self, moment: float, now: float) -> int:
        """How many states were last assigned before that moment. Those that are idle by `now` do not count."""
        oldest = now - self._idle_seconds
        return sum(count for touched, count in self._by_touch.items() if oldest <= touched < moment)

    @property
    def unsaved(self) -> int:
        return len(self._changed)

    @property
    def unsaved_bytes(self) -> int:
        return self.unsaved * self._codec.state_bytes

    def get(self, subject_id: str, default: Any = None, /) -> Any:
        touched, state = self._changed.get(subject_id) or self._load(subject_id)
        if state is None:
            return default
        if touched < self.clock - self._idle_seconds:
            if self._held and (held := self._held(state)):
                self._lapsed.append(held)
            self[subject_id] = None
            return default
        return state

    def peek(self, subject_id: str) -> Any:
        """For a reader outside the stream of inputs, which must leave no trace."""
        touched, state = self._changed.get(subject_id) or self._saved.get(subject_id) or self._read(subject_id)
        return None if touched < self.clock - self._idle_seconds else state

    def amend(self, subject_id: str) -> Any:
        """For a change that is no sign of life. It will be saved, and the state goes idle as it would have."""
        return self.get(subject_id)

    def quiet_seconds(self) -> dict[str, int]:
        """By subject: how long before `clock` its state was last assigned."""
        touches = {_subject(key): touched for key, touched in self._store.touches()}
        touches |= {subject: touched for subject, (touched, _) in (self._saved | self._changed).items()}
        return {subject: self.clock - at for subject, at in touches.items() if at >= self.clock - self._idle_seconds}

    def __setitem__(self, subject_id: str, state: Any, /) -> None:
        touched, before = self._changed.get(subject_id) or self._load(subject_id)
        if touched != self.clock or before is None or state is None:
            if before is not None:
                self._tally(touched, -1)
            if state is not None:
                self._by_touch.setdefault(self.clock, 0)
                self._tally(self.clock, 1)
        self._changed[subject_id] = (self.clock, state)
        self.updates += 1

    def pop(self, subject_id: str, default: Any = None, /) -> Any:
        state = self.get(subject_id, default)
        self[subject_id] = None
        return state

    def take_lapsed(self) -> list[Any]:
        """The inputs that idle states still held. The sweep spares such a state until this has been called."""
        while self._lapsing:
            self.get(self._lapsing.pop())
        lapsed, self._lapsed = self._lapsed, []
        return lapsed

    def take_changes(self, sweep: int) -> dict[bytes, bytes | None]:
        """What a snapshot must write, with the idle among `sweep` more subjects. The last must be in the store."""
        idle = self._store.sweep(self.clock - self._idle_seconds, sweep)
        changes: dict[bytes, bytes | None] = {key: None for key in idle if not self._spare(key)}
        for subject_id, (touched, state) in self._changed.items():
            if state is not None:
                changes[_key(subject_id)] = TOUCHED.pack(touched) + self._codec.encode_state(state)
            elif touched != _NEVER:
                changes[_key(subject_id)] = None
        self._changed, self._saved, self.updates = {}, self._changed, 0
        len(self)  # Drops the counts of idle states.
        return changes

    def _tally(self, touched: int, change: int) -> None:
        if touched in self._by_touch:  # Else it was idle, and has left the count already.
            self._by_touch[touched] += change
            self._count += change

    def _spare(self, key: bytes) -> bool:
        subject_id = _subject(key)
        if self._held is None or subject_id in self._changed:
            return False
        state = self._decode(self._store.get(key) or b"")
        if state is None or not self._held(state):
            return False
        self._lapsing.append(subject_id)
        return True

    def _load(self, subject_id: str) -> tuple[int, Any]:
        if (entry := self._saved.pop(subject_id, None)) is None:
            entry = self._read(subject_id)
            if entry[1] is None:  # One that is damaged leaves the count.
                self._tally(entry[0], -1)
        self._changed[subject_id] = entry
        return entry

    def _read(self, subject_id: str) -> tuple[int, Any]:
        if (value := self._store.get(_key(subject_id))) is None:
            return _NEVER, None
        return TOUCHED.unpack_from(value.ljust(TOUCHED.size, b"\0"))[0], self._decode(value)

    def _decode(self, value: bytes) -> Any:
        """Stopping at a damaged state would silence every subject of the partition, at each restart."""
        try:
            return self._codec.decode_state(value[TOUCHED.size :])
        except NewerFormat:
            raise
        except PoslError:
            metrics.DAMAGED.labels("state").inc()
            _log.error("A stored state is damaged, so its subject starts afresh")
            return None


def _key(subject_id: str) -> bytes:
    return SUBJECT_PREFIX + subject_id.encode()


def _subject(key: bytes) -> str:
    return key.removeprefix(SUBJECT_PREFIX).decode(errors="replace")
