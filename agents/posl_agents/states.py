"""The subjects' states as a stage sees them: a mapping that remembers what has changed."""

from typing import Any, Protocol

from posl_agents.store import SUBJECT_PREFIX, TOUCHED, Store

SWEEP_SUBJECTS = 200


class Codec(Protocol):
    def encode_state(self, state: Any, /) -> bytes: ...
    def decode_state(self, data: bytes, /) -> Any: ...


class States:
    """A state reads as absent from the moment that it is idle by `clock`, so results don't depend on the sweep."""

    def __init__(self, store: Store, codec: Codec, idle_seconds: int, clock: int) -> None:
        self.clock = clock
        self._store = store
        self._codec = codec
        self._idle_seconds = idle_seconds
        self._changed: dict[str, tuple[int, Any]] = {}
        self._committing: dict[bytes, bytes | None] = {}

    def get(self, subject_id: str, default: Any = None, /) -> Any:
        touched, state = self._changed.get(subject_id) or self._load(subject_id)
        return default if state is None or touched < self.clock - self._idle_seconds else state

    def __setitem__(self, subject_id: str, state: Any, /) -> None:
        self._changed[subject_id] = (self.clock, state)

    def pop(self, subject_id: str, default: Any = None, /) -> Any:
        state = self.get(subject_id, default)
        self[subject_id] = None
        return state

    def take_changes(self) -> dict[bytes, bytes | None]:
        """What the next commit must write. The one before it must have reached the store."""
        changes: dict[bytes, bytes | None]
        changes = dict.fromkeys(self._store.sweep(self.clock - self._idle_seconds, SWEEP_SUBJECTS))
        for subject_id, (touched, state) in self._changed.items():
            value = None if state is None else TOUCHED.pack(touched) + self._codec.encode_state(state)
            changes[_key(subject_id)] = value
        self._changed, self._committing = {}, changes
        return changes

    def _load(self, subject_id: str) -> tuple[int, Any]:
        key = _key(subject_id)
        value = self._committing[key] if key in self._committing else self._store.get(key)
        if value is None:
            return 0, None
        return TOUCHED.unpack_from(value)[0], self._codec.decode_state(value[TOUCHED.size :])


def _key(subject_id: str) -> bytes:
    return SUBJECT_PREFIX + subject_id.encode()
