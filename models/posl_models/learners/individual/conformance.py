"""The checks that an individual learner must pass for its forecasts to survive batching and restarts."""

import copy
import numbers
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from posl_models.core.batch import CELL, Batch, rows_of
from posl_models.core.compiled import Floats
from posl_models.features.design import Design
from posl_models.features.summary.summariser import feature_names
from posl_models.learners.individual.base import CompiledLearner, Learner, Seat
from posl_schemas.errors import PoslError
from posl_schemas.loading import load_settings
from posl_schemas.settings import Settings


class _Stream(NamedTuple):
    """At step `i`, a learner learns `earlier[i] -> change[i]` and predicts from `now[i]`."""

    name: str
    earlier: Floats
    change: Floats
    now: Floats


def check_learner(learner: Learner | Callable[[], Learner], settings: Settings | None = None, steps: int = 80) -> None:
    """Raise a `PoslError` that says what is wrong, if the learner is unfit for the pipeline.

    Parameters
    ----------
    learner
        One that has not been used, or its class, or a function that makes one.
    settings
        They say which features there are. By default they are those of the default preset.
    steps
        It must make a prediction within so many steps.

    Examples
    --------
    >>> from posl_models.learners.individual.ridge import Ridge
    >>> check_learner(Ridge(half_life=60))
    """
    trial = _Trial(learner, settings or load_settings())
    ordinary, other = (_ordinary(trial.n_inputs, trial.horizon, steps, seed) for seed in (0, 1))
    expected = trial.alone(ordinary)
    if np.isnan(expected).all():
        raise trial.fault(f"abstained at all of {steps} steps. If it needs more examples, raise `steps`")
    if not _same(trial.alone(ordinary), expected):
        raise trial.fault("is not deterministic: two runs on the same examples differ. Seed whatever is random")
    if not _same(trial.interleaved(ordinary, other), expected):
        raise trial.fault("lets one subject affect another. Keep all that it knows in `state`, and none in `self`")
    if not _same(trial.restarted(ordinary), expected):
        raise trial.fault("forgets at a restart. Keep all that it knows in `state`, and none in `self`")
    for stream in ordinary, *_awkward(ordinary):
        alone, fresh = trial.alone(stream), trial.new()
        if isinstance(fresh, CompiledLearner) and not _same(alone, trial.batched(fresh, stream, other)):
            raise trial.fault(f"has a `_run` that disagrees with `learn` and `predict` on {stream.name} inputs")


class _Trial:
    def __init__(self, learner: Learner | Callable[[], Learner], settings: Settings) -> None:
        self._source, self.horizon = learner, settings.horizons[0]
        first = self.new()
        self._name = type(first).__name__
        if isinstance(first.inputs, str):
            raise self.fault("must have a list of features as its `inputs`, not one string")
        self.n_inputs = len(Design(feature_names(settings), first.inputs, first.scaled, self.horizon).names)
        self._size = first.state_size(self.n_inputs)
        if not isinstance(self._size, numbers.Integral) or self._size < 0:
            raise self.fault(f"must have a whole number as its `state_size`, not {self._size!r}")

    def fault(self, what: str) -> PoslError:
        return PoslError(f"the learner {self._name} {what}")

    def alone(self, stream: _Stream) -> Floats:
        learner, state = self.new(), np.zeros(self._size)
        return np.array([self._step(learner, state, stream, i) for i in range(len(stream.now))])

    def interleaved(self, stream: _Stream, other: _Stream) -> Floats:
        learner, states, predictions = self.new(), np.zeros((2, self._size)), []
        for i in range(len(stream.now)):
            self._step(learner, states[1], other, i)
            predictions.append(self._step(learner, states[0], stream, i))
        return np.array(predictions)

    def restarted(self, stream: _Stream) -> Floats:
        """Each step has a new learner and a copy of the state."""
        state, predictions = np.zeros(self._size), []
        for i in range(len(stream.now)):
            state = state.copy()
            predictions.append(self._step(self.new(), state, stream, i))
        return np.array(predictions)

    def batched(self, learner: CompiledLearner, stream: _Stream, other: _Stream) -> Floats:
        """As the pipeline runs it: two subjects' rows in one batch, and the state amid other learners'."""
        earlier, change, now = (np.concatenate(pair) for pair in zip(other[1:], stream[1:], strict=True))
        (count, width), slots = now.shape, np.repeat([0, 1], len(stream.now))
        cells, states = np.zeros(count, CELL), np.zeros((2, self._size + 2))
        cells["row"] = cells["now"] = np.arange(count)
        cells["slot"], cells["then"], cells["outcome"] = slots, count + np.arange(count), change
        then = np.column_stack([np.zeros((count, 2)), np.ones(count), earlier])  # From the level 0, in the unit 1.
        batch = Batch(states, slots, rows_of(count), now, cells, np.vstack([then, then]))
        seat = Seat(np.array([[1, self._size + 1]]), np.arange(width)[None], np.zeros(width, bool), False, 1, 0, -1)
        learner._run(batch, seat)
        if states[:, [0, -1]].any():
            raise self.fault("writes outside its own state")
        return batch.table[count // 2 : count, seat.prediction]

    def new(self) -> Learner:
        source = self._source
        learner = source() if callable(source) and not isinstance(source, Learner) else copy.deepcopy(source)
        if not isinstance(learner, Learner):
            raise PoslError(f"a learner must be a subclass of posl.Learner, which {type(learner).__name__} is not")
        learner.horizon = self.horizon
        return learner

    def _step(self, learner: Learner, state: Floats, stream: _Stream, i: int) -> float:
        earlier, now = stream.earlier[i].copy(), stream.now[i].copy()
        try:
            if not np.isnan(stream.change[i]):
                learner.learn(state, earlier, float(stream.change[i]))
            prediction = learner.predict(state, now)
        except Exception as error:
            raise self.fault(f"raised {error!r} at step {i} of {stream.name} inputs") from error
        if not (_same(earlier, stream.earlier[i]) and _same(now, stream.now[i])):
            raise self.fault("alters `x`. Work on a copy")
        if not isinstance(prediction, numbers.Real) or np.isinf(float(prediction)):
            raise self.fault(f"predicted {prediction!r} on {stream.name} inputs: give a finite number, or NaN")
        return float(prediction)


def _ordinary(n_inputs: int, horizon: int, steps: int, seed: int) -> _Stream:
    random = np.random.default_rng(seed)
    x = random.normal(size=(steps + horizon, n_inputs))
    change = x[:steps, :2].sum(axis=1) + random.normal(size=steps)
    change[0] = np.nan  # The first forecast comes before any example.
    return _Stream("ordinary", x[:steps], change, x[horizon:])


def _awkward(stream: _Stream) -> Iterator[_Stream]:
    _, earlier, change, now = stream
    yield _Stream("partly unknown", np.where(earlier > 0.5, np.nan, earlier), change, np.where(now > 0.5, np.nan, now))
    yield _Stream("unknown", earlier * np.nan, change, now * np.nan)
    yield _Stream("constant", np.ones_like(earlier), change * 0, np.ones_like(now))
    yield _Stream("huge", earlier * 1e29, change * 1e29, now * 1e29)


def _same(one: Floats, other: Floats) -> bool:
    return np.array_equal(one, other, equal_nan=True)
