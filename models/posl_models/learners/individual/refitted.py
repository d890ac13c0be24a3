"""Learners that are fitted in a batch, every so many steps, on the examples that the state keeps."""

import functools
import hashlib
import math
import threading
import warnings
from abc import abstractmethod
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from posl_models.core.compiled import Floats
from posl_models.core.registry import flag, names, whole
from posl_models.learners.individual.base import Learner
from posl_schemas.errors import PoslError

SEED = 0
CACHED_FITS = 2048
MAX_STATE_SIZE = 1_000_000
_INPUTS = ("lag_1", "lag_2", "lag_3", "lag_5", "lag_10", "median_5", "median_15", "mean_2", "mean_12", "mean_90")

# The state: examples seen, whether there is a fit, its training rows' fingerprint, and a ring of (x, change).
_COUNT, _FITTED = 0, 1
_FINGERPRINT = slice(2, 6)
_RING = 6
_FITTING = threading.RLock()  # Limits on threads and filters of warnings are the whole process's.


class Refitted(Learner):
    """Fitted after `first` examples, and again after each `every` more, or never again if that is 0.

    It trains on all of the past (a rolling origin) until that exceeds `window` examples, and from then on the
    newest `window` (a rolling window). Fits are only cached: the state has the rows to make the same one again.
    """

    def __init__(
        self, first: int = 60, every: int = 5, window: int = 720, inputs: Sequence[str] = _INPUTS, scaled: bool = True
    ) -> None:
        self.inputs, self.scaled = names("inputs", inputs), flag("scaled", scaled)
        self._first = whole("first", first, 2, 10_000)
        self._every = whole("every", every, 0, 10_000)
        self._window = whole("window", window, 2, 10_000)
        self._capacity = window + every if every else min(window, first)
        self._fits: OrderedDict[bytes, Any] = OrderedDict()

    @abstractmethod
    def fit(self, x: Floats, change: Floats) -> Any:
        """Something with `predict(x)` for a matrix, the same for the same examples. They come oldest first."""

    def state_size(self, n_inputs: int) -> int:
        size = _RING + self._capacity * (n_inputs + 1)
        if size > MAX_STATE_SIZE:
            raise PoslError(f"{self._capacity} examples of {n_inputs} inputs are too many to keep: shorten `window`")
        return size

    def learn(self, state: Floats, x: Floats, change: float) -> None:
        count = int(state[_COUNT])
        if self._every or count < self._first:
            self._ring(state)[count % self._capacity] = (*x, change)
            state[_COUNT] = count + 1
            if self._span(count + 1) != self._span(count):
                self._refit(state)

    def predict(self, state: Floats, x: Floats) -> float:
        if not state[_FITTED]:
            return math.nan
        prediction = float(self._current_fit(state).predict(x[None])[0])
        return prediction if math.isfinite(prediction) else math.nan

    def _span(self, count: int) -> range:
        # A fixed learner's count stops at `first`, so any batch will do for it.
        return training_span(count, self._first, self._every or 1, self._window) or range(0)

    def _ring(self, state: Floats) -> Floats:
        return state[_RING:].reshape(self._capacity, -1)

    def _examples(self, state: Floats, span: range) -> Floats:
        # Not take(mode="wrap"), whose time grows with the index.
        return self._ring(state)[(span.start % self._capacity + np.arange(len(span))) % self._capacity]

    def _refit(self, state: Floats) -> None:
        self._fits.pop(state[_FINGERPRINT].tobytes(), None)
        examples = self._examples(state, self._span(int(state[_COUNT])))
        state[_FINGERPRINT] = np.frombuffer(hashlib.blake2b(examples.tobytes(), digest_size=16).digest(), "<u4")
        state[_FITTED] = False  # If the fit raises, the learner abstains until the next is due.
        self._current_fit(state)
        state[_FITTED] = True

    def _current_fit(self, state: Floats) -> Any:
        key = state[_FINGERPRINT].tobytes()
        if key not in self._fits:
            examples = self._examples(state, self._span(int(state[_COUNT])))
            with _FITTING, _thread_pools(type(self)).limit(limits=1), warnings.catch_warnings(action="ignore"):
                self._fits[key] = self.fit(examples[:, :-1].copy(), examples[:, -1].copy())
            if len(self._fits) > CACHED_FITS:
                self._fits.popitem(last=False)
        self._fits.move_to_end(key)
        return self._fits[key]


@functools.cache
def _thread_pools(kind: type) -> ThreadpoolController:
    """Found once for each kind, which may load libraries of its own: the search takes longer than a small fit."""
    return ThreadpoolController()


def training_span(latest: int, first_window: int, batch: int, window: int | None) -> range | None:
    """The examples, numbered from 0, on which the newest fold trains once `latest` of them have come.

    >>> [training_span(latest, 15, 10, None) for latest in (14, 15, 24, 25)]
    [None, range(0, 15), range(0, 15), range(0, 25)]
    >>> training_span(37, 15, 10, window=15)
    range(20, 35)
    """
    if latest < first_window:
        return None
    origin = latest - (latest - first_window) % batch
    return range(0 if window is None else max(origin - window, 0), origin)
