"""The first stage: from observations to each candidate's prediction."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import msgspec
import numpy as np

from posl_models.candidates import EXIT, FIRST, STALE, Candidates
from posl_models.clock import Clock, Refused, Step, Timekeeper
from posl_models.compiled import Flags, Floats, Ints
from posl_models.covariates import as_number
from posl_models.historical.library import HistoricalLibrary, PooledPredictions
from posl_models.individual.library import IndividualLibrary
from posl_models.layout import Layout
from posl_models.links import Group, group_of, link
from posl_models.pooled import PooledModel
from posl_models.quality import QualityCheck
from posl_models.states import States, gathered, pack_state, unpack_state
from posl_models.summary import AGE, LEVEL, SCALE, Summariser
from posl_schemas.errors import PoslError
from posl_schemas.records import Baseline, Observation, Reason
from posl_schemas.settings import Settings

_ROWS_PER_INPUT = 8  # More than an observation can close: a step, a held sample's, its own, and an exit.
_NOTHING = np.empty(0)
_MAX_ID = 256
_GROUP_KEY = "\0" * (_MAX_ID + 1)  # Longer than any subject's id, so that a group's key is never a subject's.


@dataclass(slots=True)
class SubjectState:
    clock: Clock
    numbers: Floats  # Empty after the exit, when only the clock is kept, to refuse old records.


class Refusal(NamedTuple):
    position: int
    reason: Reason
    detail: str
    observation: Observation


class _Row(NamedTuple):
    subject: str
    position: int
    numbers: Floats
    step: Step


class _Learned(NamedTuple):
    """A batch's rows as columns, once the states have taken them in."""

    subjects: Sequence[str]
    positions: Sequence[int]
    times: Sequence[int]
    baselines: Sequence[Baseline]
    steps: Ints
    flags: Ints
    revision: Flags
    readings: Floats
    z: Floats
    individual: Floats


class _Stored(msgspec.Struct, array_like=True, tag="subject"):
    signals: list[str]
    clock: Clock
    layout: bytes
    numbers: bytes


_decoder = msgspec.msgpack.Decoder(_Stored | Group)


class LearnerStage:
    """`(state, observations, pooled model) -> (state, candidates)`, with no I/O, no clock and no effect of batching."""

    def __init__(
        self, settings: Settings, on_model_failure: Callable[[PooledModel, Exception], None] | None = None
    ) -> None:
        """With `on_model_failure`, a pooled model that raises is reported to it, and its learners abstain."""
        self._on_model_failure = on_model_failure
        self._settings = settings
        self._signals = list(settings.ranges)
        self._layout = Layout()
        self._timekeeper = Timekeeper(settings)
        self._summariser = Summariser(settings, self._layout)
        self._individual = IndividualLibrary(settings, self._summariser.names, self._layout)
        self._historical = HistoricalLibrary(settings, None)
        self._quality = QualityCheck(settings)
        self._no_readings = np.full(len(self._signals) + bool(settings.link_by), np.nan).tobytes()

    @property
    def failures(self) -> Counter[str]:
        """Failed fits by learner, since the caller last cleared this."""
        return self._individual.failures

    @property
    def state_bytes(self) -> int:
        return 8 * self._layout.size + len(self._layout.description)

    @staticmethod
    def held(state: SubjectState | Group) -> Observation | None:
        """The sample that waits for the next one. Whoever drops the state must report it as unused."""
        return state.clock.held if isinstance(state, SubjectState) else None

    def process(
        self, states: States[Any], inputs: Sequence[tuple[int, Observation]], model: PooledModel | None
    ) -> tuple[Candidates, list[Refusal]]:
        """Each input comes with its position in the stream. Positions must rise."""
        rows, refusals = self._close_steps(states, inputs)
        return self._predict(self._learn(rows), model), refusals

    def absorb(self, states: States[Any], inputs: Sequence[tuple[int, Observation]]) -> None:
        """Leave the states as `process` would, for less: to replay inputs whose outputs have been sent."""
        self._learn(self._close_steps(states, inputs)[0])

    def encode_state(self, state: SubjectState | Group) -> bytes:
        if isinstance(state, Group):
            return pack_state(state)
        layout = self._layout.description if len(state.numbers) else b""
        return pack_state(_Stored(self._signals, state.clock, layout, state.numbers.tobytes()))

    def decode_state(self, data: bytes) -> SubjectState | Group:
        stored = unpack_state(data, _decoder)
        if isinstance(stored, Group):
            if not all(abs(value) <= 1e30 for readings in stored.members.values() for _, value in readings):
                raise PoslError("a stored state is damaged: a linked subject's reading is out of range")
            return stored
        if not stored.clock.is_sound(len(stored.signals), self._settings.step_seconds):
            raise PoslError("a stored state is damaged: its clock makes no sense")
        if stored.signals != self._signals:
            self._timekeeper.repack(stored.clock, stored.signals)
        numbers = self._layout.restore(stored.layout, stored.numbers) if stored.layout else _NOTHING
        return SubjectState(stored.clock, numbers)

    def _close_steps(
        self, states: States[Any], inputs: Sequence[tuple[int, Observation]]
    ) -> tuple[list[_Row], list[Refusal]]:
        rows: list[_Row] = []
        refusals: list[Refusal] = []
        for position, observation in inputs:
            self._take(states, position, observation, rows)
            if self._timekeeper.refused:
                refusals += [Refusal(position, *refused) for refused in self._timekeeper.refused]
                self._timekeeper.refused.clear()
        return rows, refusals

    def _take(self, states: States[Any], position: int, observation: Observation, rows: list[_Row]) -> None:
        subject = observation.subject_id
        state = states.get(subject)
        if type(state) is not SubjectState:
            state = None
            if refused := self._bar(states, observation):
                self._timekeeper.refused.append(refused)
                return
        clock = self._timekeeper.take(state.clock if state else None, observation)
        if clock is None:
            return
        state = state or SubjectState(clock, _NOTHING)
        state.clock = clock
        position *= _ROWS_PER_INPUT
        for step in self._timekeeper.steps:
            if step.first or state.numbers is _NOTHING:
                state.numbers = self._layout.new()
            if self._settings.link_by:
                step = self._link(states, subject, step)
            rows.append(_Row(subject, position, state.numbers, step))
            position += 1
        self._timekeeper.steps.clear()
        if clock.exited and state.numbers is not _NOTHING:
            state.numbers = _NOTHING
            rows.append(_Row(subject, position, _NOTHING, Step(0, 0, self._no_readings, {}, False, False)))
        states[subject] = state

    def _bar(self, states: States[Any], newcomer: Observation) -> Refused | None:
        if len(newcomer.subject_id) > _MAX_ID:  # Tables have not been through the decoder.
            return Refused("too_large", f"the subject's id has more than {_MAX_ID} characters", newcomer)
        if len(states) >= (limit := self._settings.max_subjects):
            return Refused("too_many_subjects", f"there are {limit:,} already: raise `max_subjects`", newcomer)
        return None

    def _link(self, states: States[Any], subject: str, step: Step) -> Step:
        group = None
        if (name := group_of(self._settings, step.baseline)) is not None:
            group = states.get(_GROUP_KEY + name)
            if not isinstance(group, Group):
                group = Group() if len(states) < self._settings.max_subjects else None
            if group is not None:
                states[_GROUP_KEY + name] = group
        return link(self._settings, group, subject, step)

    def _pooled(
        self, model: PooledModel | None, z: Floats, baselines: Sequence[Baseline], steps: Ints
    ) -> PooledPredictions:
        try:
            if model is not self._historical.model:
                self._historical = HistoricalLibrary(self._settings, model)
            return self._historical.run(z, baselines, steps)
        except Exception as error:
            if model is None or self._on_model_failure is None:
                raise
            self._on_model_failure(model, error)
            return self._pooled(None, z, baselines, steps)

    def _learn(self, rows: list[_Row]) -> _Learned:
        settings = self._settings
        subjects, positions, vectors, closed = zip(*rows, strict=True) if rows else [()] * 4
        numbers, times, packed, baselines, first, revises = zip(*closed, strict=True) if rows else [()] * 6
        steps, readings = (
            np.array(numbers, np.int64),
            np.frombuffer(b"".join(packed)).reshape(-1, len(self._no_readings) // 8),
        )
        exits, revision = np.array([vector is _NOTHING for vector in vectors], bool), np.array(revises, bool)

        z = np.full((len(rows), len(self._summariser.names)), np.nan)
        individual = np.full((len(rows), len(settings.horizons), len(settings.individual)), np.nan)
        with gathered(self._layout, [vector for vector in vectors if vector is not _NOTHING], steps[~exits]) as batch:
            z[~exits] = self._summariser.run(batch, readings[~exits])
            fresh = (z[:, AGE] <= settings.stale_steps) & ~revision
            individual[fresh] = self._individual.run(batch.where(fresh[~exits]), z[fresh], readings[fresh, 0])
        flags = np.where(exits, EXIT, FIRST * np.array(first, np.int64) + STALE * ~fresh)
        return _Learned(subjects, positions, times, baselines, steps, flags, revision, readings, z, individual)

    def _predict(self, learned: _Learned, model: PooledModel | None) -> Candidates:
        settings = self._settings
        subjects, positions, times, baselines, steps, flags, revision, readings, z, individual = learned
        pooled = self._pooled(model, z, baselines, steps)
        model = self._historical.model
        candidates = Candidates(
            model_id=model.id if model else None,
            names=settings.candidates,
            horizons=settings.horizons,
            pooled_ensembles=settings.pooled_ensembles,
            prior=self._historical.prior,
            subjects=list(subjects),
            positions=np.array(positions, np.int64),
            steps=steps,
            times=np.array(times, np.int64),
            flags=flags,
            quality=self._quality.run(z, readings),
            outcomes=readings[:, 0],
            level=z[:, LEVEL],
            scale=z[:, SCALE],
            age=z[:, AGE],
            weight=subject_weights(settings, baselines),
            changes=plausible(settings, np.concatenate([pooled.changes, individual], axis=2), z[:, LEVEL]),
            guides=pooled.guides,
            pooled_weights=pooled.weights,
        )
        return candidates.take(~revision) if revision.any() else candidates


def plausible(settings: Settings, changes: Floats, level: Floats) -> Floats:
    """Hold predictions within the target's range. One that is not finite is an abstention."""
    low, high = settings.ranges[settings.target]
    level = level.reshape(-1, *[1] * (changes.ndim - 1))
    return np.where(np.isfinite(changes), np.clip(changes, low - level, high - level), np.nan)


def subject_weights(settings: Settings, baselines: Sequence[Baseline]) -> Floats:
    """The subject's part of c(i, t): the baseline field that the settings name, and 1 without it."""
    if settings.risk.subject_weight is None:
        return np.ones(len(baselines))
    weights = np.array([as_number(baseline.get(settings.risk.subject_weight)) for baseline in baselines])
    return np.where(weights >= 0, weights, 1.0)
