"""The first stage: from observations to each candidate's prediction."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from posl_models.candidates import QUANTILES, Candidates, Silence
from posl_models.core.compiled import Floats, Ints
from posl_models.core.layout import Layout
from posl_models.core.losses import Loss
from posl_models.core.states import States, gathered
from posl_models.features.approach import Approach
from posl_models.features.clock import Refusal, Step
from posl_models.features.columns import AGE, LEVEL, SCALE
from posl_models.features.covariates import as_text, subject_weights
from posl_models.features.design import RECENT
from posl_models.features.links import Group
from posl_models.features.named_fields import NamedFields
from posl_models.features.quality import QualityCheck
from posl_models.features.signs import Signs
from posl_models.features.subject_codec import SubjectCodec
from posl_models.features.subjects import APPROACHING, EXIT, ROWS_PER_INPUT, STALE, Row, Subjects, SubjectState
from posl_models.features.summary import Summariser
from posl_models.learners.individual.adapted import AdaptedInputs
from posl_models.learners.individual.library import IndividualLibrary
from posl_models.learners.outside import OutsideForecasts
from posl_models.learners.plausible import hold_within
from posl_models.pooled.library import HistoricalLibrary, PooledPredictions
from posl_models.pooled.model import PooledModel
from posl_schemas.records import LOCATION, Baseline, Observation
from posl_schemas.settings import Settings


class _Learned(NamedTuple):
    """A batch's rows as columns, once the states have taken them in."""

    steps: Ints
    times: Ints
    readings: Floats
    outcomes: Floats
    z: Floats
    fresh: list[bool]  # The rows that the individual learners saw: not stale, and no revision.
    individual: Floats


class LearnerStage:
    """`(state, observations, pooled model) -> (state, candidates)`, with no I/O, no clock and no effect of batching."""

    def __init__(
        self, settings: Settings, on_model_failure: Callable[[PooledModel, Exception], None] | None = None
    ) -> None:
        """With `on_model_failure`, a pooled model that raises is reported to it, and its learners abstain."""
        self._on_model_failure = on_model_failure
        self._settings = settings
        self._names, self._pooled_ensembles = settings.candidates, settings.pooled_ensembles
        self._range = settings.ranges[settings.target]
        self._degree = Loss.of(settings.risk).degree
        self._layout = Layout()
        self._subjects, self._codec = Subjects(settings, self._layout), SubjectCodec(settings, self._layout)
        self._summariser = Summariser(settings, self._layout)
        self._individual = IndividualLibrary(
            settings.individual, settings.horizons, self._summariser.names, self._layout
        )
        self._outside, self._adapted = OutsideForecasts(settings, self._summariser.names), AdaptedInputs(settings)
        self._historical = HistoricalLibrary(settings, None)
        self._quality, self._recent = QualityCheck(settings), self._summariser.names.index(RECENT)
        self._signs, self._approach = (
            Signs(settings, self._summariser.names),
            Approach(settings, self._summariser.names),
        )
        self.counts = self._subjects.counts  # Of resent and backfilled observations, since the caller cleared it.
        self.named_fields = NamedFields(settings)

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
    ) -> tuple[Candidates, list[tuple[int, Refusal]]]:
        """Each input, and each refusal, comes with its position in the stream. Positions must rise."""
        rows, refusals = self._subjects.close_steps(states, inputs)
        return self._predict(rows, self._learn(rows), model), refusals

    def process_stay(self, steps: Sequence[Step], model: PooledModel | None) -> Candidates:
        """For steps that have been closed before, from a blank state."""
        numbers = self._layout.new()
        rows = [Row("", position, 0, numbers, step) for position, step in enumerate(steps)]
        return self._predict(rows, self._learn(rows), model)

    def absorb(self, states: States[Any], inputs: Sequence[tuple[int, Observation]]) -> None:
        """Leave the states as `process` would, for less: to replay inputs whose outputs have been sent."""
        self._learn(self._subjects.close_steps(states, inputs)[0])

    def silence_of(self, subject: str, state: SubjectState | Group | None, position: int) -> Silence | None:
        """What is last known of a subject that no input before `position` brought news of, if its stay goes on."""
        if not isinstance(state, SubjectState) or not len(state.numbers):
            return None
        clock, place = state.clock, state.clock.baseline.get(LOCATION)
        time, reading = self._subjects.current_step(clock)
        return Silence(
            subject=subject,
            before=position * ROWS_PER_INPUT,
            step=clock.step,
            time=time,
            last_value=self._summariser.last_value(state.numbers) if math.isnan(reading) else reading,
            reading=clock.out_of_range,
            location=None if place is None else as_text(place),
        )

    def encode_state(self, state: SubjectState | Group) -> bytes:
        return self._codec.encode(state)

    def decode_state(self, data: bytes) -> SubjectState | Group:
        return self._codec.decode(data)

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

    def _weights(self, baselines: Sequence[Baseline], z: Floats) -> Floats:
        weights, risk = subject_weights(self._settings, baselines), self._settings.risk
        if risk.caution and risk.standardize:
            # The scale lags behind a surge, whose few losses would outweigh all others.
            weights /= np.fmax(z[:, self._recent], 1.0) ** self._degree
        return weights

    def _learn(self, rows: list[Row]) -> _Learned:
        steps = np.array([row.step.number for row in rows], np.int64)
        times = np.array([row.step.time for row in rows], np.int64)
        packed = bytearray().join([row.step.readings + row.step.context for row in rows])
        readings = np.frombuffer(packed).reshape(-1, self._subjects.n_readings)
        outcomes = readings[:, 0].copy()
        with gathered(self._layout, [row.numbers for row in rows], steps) as batch:
            z = self._summariser.run(batch, readings, times)
            oldest, ages = self._settings.stale_steps, z[:, AGE].tolist()
            fresh = [age <= oldest and not row.step.revision for row, age in zip(rows, ages, strict=True)]
            if all(fresh):
                individual = self._individual.run(batch, z, outcomes)
            else:
                some = np.array(fresh)
                individual = np.full((len(rows), len(self._settings.horizons), len(self._settings.individual)), np.nan)
                individual[some] = self._individual.run(batch.where(some), z[some], outcomes[some])
        return _Learned(steps, times, readings, outcomes, z, fresh, individual)

    def _predict(self, rows: list[Row], learned: _Learned, model: PooledModel | None) -> Candidates:
        steps, times, readings, outcomes, z, fresh, individual = learned
        baselines = [row.step.baseline for row in rows]
        self.named_fields.note(baselines)
        pooled = self._pooled(model, z, baselines, steps)
        model = self._historical.model
        adapted = np.full((*individual.shape[:2], len(self._settings.adapted)), np.nan)
        changes = np.concatenate([pooled.changes, individual, self._outside.changes(z), adapted], axis=2)
        level = z[:, LEVEL].copy()
        hold_within(self._range, changes, level)
        hold_within(self._range, pooled.blend, level)
        flags = [
            row.flags if is_fresh or row.flags == EXIT else row.flags | STALE
            for row, is_fresh in zip(rows, fresh, strict=True)
        ]
        nearest, bad_side = self._signs.nearest, [*QUANTILES].index(self._signs.quantile)
        candidates = Candidates(
            model_id=model.id if model else None,
            names=self._names,
            horizons=self._settings.horizons,
            pooled_ensembles=self._pooled_ensembles,
            prior=self._historical.prior,
            subjects=[row.subject for row in rows],
            positions=np.array([row.position for row in rows], np.int64),
            steps=steps,
            times=times,
            flags=np.array(flags, np.int64) | APPROACHING * self._approach.of(z),
            quality=self._quality.run(z, readings),
            outcomes=outcomes,
            level=level,
            scale=z[:, SCALE].copy(),
            age=z[:, AGE],
            weight=self._weights(baselines, z),
            changes=changes,
            quantiles=pooled.quantiles,
            pooled_weights=pooled.weights,
            blend=pooled.blend,
            input_names=self._adapted.names,
            inputs=self._adapted.select(z, changes[..., : pooled.changes.shape[2]], pooled.blend),
            signs=self._signs.of(z, pooled.blend[:, nearest], pooled.quantiles[:, nearest, bad_side]),
            episode_weights=self._historical.episode_weights,
            locations={
                row.position: as_text(place)
                for row, baseline in zip(rows, baselines, strict=True)
                if (place := baseline.get(LOCATION)) is not None and not row.step.revision
            },
            out_of_range={
                row.position: row.step.out_of_range for row in rows if row.step.out_of_range and not row.step.revision
            },
        )
        new = [not row.step.revision for row in rows]
        return candidates if all(new) else candidates.take(np.array(new))
