"""The subjects' states as a stage sees them: a mapping that keeps the busy ones in memory, and notes the changes."""

import logging
from collections import OrderedDict
from collections.abc import Callable
from itertools import takewhile
from operator import itemgetter
from typing import Any, Protocol

from posl_agents.monitoring import metrics
from posl_agents.state.store import CHECKPOINT_KEY, ERASED_KEY, SUBJECT_PREFIX, TOUCHED, Store
from posl_schemas.errors import NewerFormat, PoslError

_log = logging.getLogger(__name__)


class Codec(Protocol):
    """It may also have `held(state)`: an input that the state has not used yet, or None."""

    @property
    def state_bytes(self) -> int: ...
    def encode_state(self, state: Any, /) -> bytes: ...
    def decode_state(self, data: bytes, /) -> Any: ...


class StoredStates:
    """A state is absent, and is not counted, from the moment that it is idle by `clock`.

    So results depend neither on the sweep nor on when the commits were. Reading changes nothing: a state that was got
    is saved only if it is assigned again.
    """

    def __init__(self, store: Store, codec: Codec, idle_seconds: int, clock: int) -> None:
        self.updates, self._has_erased = 0, False  # Since the last snapshot.
        self._store, self._codec, self._idle_seconds = store, codec, idle_seconds
        self._held: Callable[[Any], Any] | None = getattr(codec, "held", None)
        self._changed: dict[str, tuple[int, Any]] = {}
        self._saved: dict[str, tuple[int, Any]] = {}  # Those of the last snapshot, which may not be in the store yet.
        # When each state that is not idle was last assigned, the oldest first.
        touches = sorted(store.touches(), key=itemgetter(1))
        self._touched = OrderedDict((_subject(key), min(touched, clock)) for key, touched in touches)
        self._lapsing: list[str] = []
        self._lapsed: list[Any] = []
        self.clock = clock

    @property
    def clock(self) -> int:
        return self._clock

    @clock.setter
    def clock(self, now: int) -> None:
        self._clock = now
        while self._touched and next(iter(self._touched.values())) < now - self._idle_seconds:
            self._touched.popitem(last=False)

    def __len__(self) -> int:
        return len(self._touched)

    def __contains__(self, subject_id: object, /) -> bool:
        return subject_id in self._touched

    def get(self, subject_id: str, default: Any = None, /) -> Any:
        state = self._find(subject_id) if subject_id in self._touched else None
        return default if state is None else state

    def untouched_since(self, moment: float, now: float) -> int:
        """How many states were last assigned before that moment. Those that are idle by `now` do not count."""
        return sum(at >= now - self._idle_seconds for at in takewhile(lambda at: at < moment, self._touched.values()))

    def quiet_seconds(self) -> dict[str, int]:
        """By subject: how long before `clock` its state was last assigned."""
        return {subject_id: self._clock - touched for subject_id, touched in self._touched.items()}

    @property
    def unsaved(self) -> int:
        return len(self._changed)

    @property
    def bytes_each(self) -> int:
        return self._codec.state_bytes

    @property
    def has_erased(self) -> bool:
        """Whether the changelog has yet to learn of an erasure."""
        return self._has_erased or ERASED_KEY in self._store.unsent

    def count_unsent(self) -> int:
        """How many states have changed since the last upload."""
        return len(self._store.unsent.union(map(_key, self._changed)) - {CHECKPOINT_KEY, ERASED_KEY})

    def __setitem__(self, subject_id: str, state: Any, /) -> None:
        if self._touched.pop(subject_id, None) is None and (held := self._held_by(subject_id)):
            self._lapsed.append(held)  # This takes the place of an idle state.
        if state is not None:
            self._touched[subject_id] = self._clock
        self._changed[subject_id] = (self._clock, state)
        self.updates += 1

    def pop(self, subject_id: str, default: Any = None, /) -> Any:
        state = self.get(subject_id, default)
        self[subject_id] = None
        return state

    def amend(self, subject_id: str) -> Any:
        """Get a state for a change that is no sign of life. It will be saved, and goes idle as it would have."""
        if (state := self.get(subject_id)) is not None:
            self._changed[subject_id] = (self._touched[subject_id], state)
        return state

    def erase(self, subject_id: str) -> None:
        """Drop a state with the input that it held, even if it is idle. An upload is then due."""
        self._touched.pop(subject_id, None)
        self._changed[subject_id], self._has_erased = (self._clock, None), True

    def starting_with(self, prefix: str) -> set[str]:
        """The names of such states, with the idle ones that have not been swept yet."""
        stored = (_subject(key) for key, _ in self._store.touches())
        return {name for name in (*stored, *self._saved, *self._changed) if name.startswith(prefix)}

    def take_lapsed(self) -> list[Any]:
        """The inputs that idle states still held. The sweep spares such a state until this has been called."""
        while self._lapsing:
            if (subject_id := self._lapsing.pop()) not in self._touched:
                self[subject_id] = None
        lapsed, self._lapsed = self._lapsed, []
        return lapsed

    def take_changes(self, sweep: int) -> dict[bytes, bytes | None]:
        """What a snapshot must write, with the idle among `sweep` more subjects. The last must be in the store."""
        changes: dict[bytes, bytes | None] = {ERASED_KEY: None} if self._has_erased else {}
        for key in self._store.sweep(self._clock - self._idle_seconds, sweep):
            if (subject_id := _subject(key)) not in self._changed and self._held_by(subject_id):
                self._lapsing.append(subject_id)
            else:
                changes[key] = None
        for subject_id, (at, state) in self._changed.items():
            changes[_key(subject_id)] = None if state is None else TOUCHED.pack(at) + self._codec.encode_state(state)
        self._changed, self._saved, self.updates, self._has_erased = {}, self._changed, 0, False
        return changes

    def _held_by(self, subject_id: str) -> Any:
        return self._held(state) if self._held and (state := self._find(subject_id)) is not None else None

    def _find(self, subject_id: str) -> Any:
        """Its state, even if that is idle. Stopping at a damaged one would silence the partition at each restart."""
        if entry := self._changed.get(subject_id) or self._saved.get(subject_id):
            return entry[1]
        if (value := self._store.get(_key(subject_id))) is None:
            return None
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
