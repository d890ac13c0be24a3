"""The first stage: from observations to each candidate's prediction."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from itertools import groupby
from typing import Any

import numpy as np

from posl_models.candidates import CHANGES, POOLED, POOLED_LOWER, QUANTILES, Candidates, Silence
from posl_models.core.batch import (
    BATCH_SIZE,
    EXIT,
    REVISION,
    ROW,
    SEEN,
    STALE,
    UNWANTED,
    Batch,
    Gathered,
    Records,
    pack_row,
)
from posl_models.core.compiled import Floats, kernel
from posl_models.core.delay import Delay, by_row
from posl_models.core.layout import Layout
from posl_models.core.storage import States
from posl_models.ensemble.blending import degree_of
from posl_models.features.approach import Approach
from posl_models.features.covariates import NamedFields, as_text, subject_weights
from posl_models.features.design import VOLATILITY
from posl_models.features.links import Group
from posl_models.features.quality import QualityCheck
from posl_models.features.signs import Signs
from posl_models.features.subjects import ROWS_PER_INPUT, Closed, SubjectCodec, Subjects, SubjectState
from posl_models.features.summary.summariser import Summariser
from posl_models.features.thresholds import Thresholds
from posl_models.features.time.clock import Refusal, Step
from posl_models.learners.holidays import HolidayRest
from posl_models.learners.individual.adapted import AdaptedInputs
from posl_models.learners.individual.library import IndividualLibrary
from posl_models.learners.outside import OutsideForecasts
from posl_models.paths.learners import PathLearners, Views
from posl_models.pooled.library import HistoricalLibrary
from posl_models.pooled.model import PooledModel
from posl_schemas.records import LOCATION, Baseline, Observation
from posl_schemas.settings import Settings

Wanted = Callable[[str, int], bool]  # Whether the forecast of that subject at that time will be used.


class LearnerStage:
    """`(state, observations, pooled model) -> (state, candidates)`, with no I/O, no clock and no effect of batching."""

    def __init__(
        self, settings: Settings, on_model_failure: Callable[[PooledModel, Exception], None] | None = None
    ) -> None:
        """With `on_model_failure`, a pooled model that raises is reported to it, and its learners abstain."""
        self._settings, self._on_model_failure = settings, on_model_failure
        self._layout = layout = Layout()
        self._subjects, self._codec = Subjects(settings, layout), SubjectCodec(settings, layout)
        self._summariser, self._delay = Summariser(settings, layout), Delay(layout, settings.ensemble_horizons)
        features, self._adapted = self._summariser.names, AdaptedInputs(settings)
        self._sent = self._delay.columns(len(self._adapted.labels.columns)).stop
        first = CHANGES + len(settings.historical)
        self._individual = IndividualLibrary(
            settings.individual, features, layout, self._delay, first, prudent=settings.prudent
        )
        self._outside, self._first_outside = OutsideForecasts(settings, features), first + len(settings.individual)
        self._historical = HistoricalLibrary(settings, None)
        self._no_rows: Candidates | None = None  # Made once for each model.
        self._holidays = HolidayRest(settings, features)
        self._paths = PathLearners(settings, features, layout) if settings.has_path else None
        self._quality, self._approach = QualityCheck(settings), Approach(settings, features)
        self._signs, self._thresholds = Signs(settings, features), Thresholds(settings)
        self._bad_side = POOLED_LOWER + [*QUANTILES].index(self._signs.quantile)
        self._surge = features.index(VOLATILITY), degree_of(settings) * settings.risk.guards[2]
        self.batch_size = min(BATCH_SIZE, 16 * BATCH_SIZE // len(settings.horizons))  # In inputs. A path takes memory.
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
        self,
        states: States[Any],
        inputs: Sequence[tuple[int, Observation]],
        model: PooledModel | None,
        wanted: Wanted | None = None,
    ) -> tuple[Candidates, list[tuple[int, Refusal]]]:
        """Each input, and each refusal, comes with its position in the stream. Positions must rise."""
        closed, refusals = self._subjects.close_steps(states, inputs)
        return self._forecast(closed, model, wanted), refusals

    def process_stay(self, steps: Sequence[Step], model: PooledModel | None, since: float) -> Iterator[Candidates]:
        """For steps that have been closed before, from a blank state. The model serves from that time on."""
        numbers = self._layout.new()
        for (is_served, _), run in groupby(
            enumerate(steps), lambda at: (at[1].time >= since, at[0] // self.batch_size)
        ):
            closed = [Closed("", position, 0, numbers, step) for position, step in run]
            yield self._forecast(closed, model if is_served else None)

    def absorb(self, states: States[Any], inputs: Sequence[tuple[int, Observation]]) -> None:
        """Leave the states as `process` would, for less: to replay inputs whose outputs have been sent."""
        closed, _ = self._subjects.close_steps(states, inputs)
        for each in closed:
            each.flags |= UNWANTED | SEEN
        self._learn(closed)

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
            reading=clock.open.out_of_range,
            location=None if place is None else as_text(place),
            threshold=self._thresholds.own(clock.baseline),
        )

    def encode_state(self, state: SubjectState | Group) -> bytes:
        return self._codec.encode(state)

    def decode_state(self, data: bytes) -> SubjectState | Group:
        return self._codec.decode(data)

    def _forecast(self, closed: list[Closed], model: PooledModel | None, wanted: Wanted | None = None) -> Candidates:
        if model is not self._historical.model:
            self._take_up(model)
        if not closed:  # As for most samples of a fast feed. The kernels charge for each call, even with no rows.
            if self._no_rows is None:
                self._no_rows = self._predict([], *self._learn([]))
            return copy(self._no_rows)
        for each in closed if wanted or self._paths else ():
            each.flags |= UNWANTED * bool(wanted and not wanted(each.subject, each.step.time))
            each.flags |= SEEN * self._historical.has_seen(each.subject, each.step.time)
        return self._predict(closed, *self._learn(closed))

    def _learn(self, closed: list[Closed]) -> tuple[Batch, Views | None]:
        """Update each subject's summary and individual learners, and have those predict."""
        rows = _rows(closed, self._thresholds.default)
        packed = bytearray().join([each.step.readings + each.step.context for each in closed])
        readings = np.frombuffer(packed).reshape(-1, self._subjects.n_readings)
        held = Gathered([each.numbers for each in closed], self._layout.size)
        z = self._summariser.run(held.states, held.slots, rows, readings)
        _weigh(rows, z, self._settings.stale_steps, *self._surge)
        self._quality.label(rows, z, readings)
        batch = self._delay.open(held.states, held.slots, rows, z)
        self._individual.run(batch)
        self._delay.close(batch)
        views = self._paths.look(batch) if self._paths else None
        held.write_back()
        return batch, views

    def _predict(self, closed: list[Closed], batch: Batch, views: Views | None) -> Candidates:
        """Add all that needs no state."""
        rows, z, labels = batch.rows, batch.z, self._adapted.labels
        baselines, predictions = [each.step.baseline for each in closed], by_row(batch, len(labels.horizons))
        self.named_fields.note(baselines)
        if self._settings.risk.subject_weight:
            rows["weight"] *= subject_weights(self._settings, baselines)
        self._ask(batch, baselines)
        self._outside.fill(z, predictions, self._first_outside)
        self._thresholds.fill(rows, baselines)
        self._approach.flag(rows, z)
        inputs, nearest = self._adapted.select(z, batch.table), self._signs.nearest
        self._holidays.withhold(z, predictions)
        self._signs.fill(inputs, rows, z, predictions[:, nearest, POOLED], predictions[:, nearest, self._bad_side])
        candidates = Candidates(
            labels=labels,
            model_id=self._historical.model.id if self._historical.model else None,
            prior=self._historical.prior,
            episode_weights=self._historical.episode_weights,
            subjects=[each.subject for each in closed],
            locations=[None if (place := each.get(LOCATION)) is None else as_text(place) for each in baselines],
            rows=rows,
            predictions=predictions[..., : self._sent],
            inputs=inputs,
        )
        if self._paths and views:
            path = self._historical.path
            candidates.paths, candidates.path_share = self._paths.predict(z, views, path), path.share if path else 0.0
        is_new = [not each.flags & REVISION for each in closed]
        return candidates if all(is_new) else candidates.take(np.array(is_new))

    def _use(self, model: PooledModel | None) -> None:
        self._historical = HistoricalLibrary(self._settings, model)
        self._no_rows = None

    def _take_up(self, model: PooledModel | None) -> None:
        try:
            self._use(model)
        except Exception as error:
            self._give_up(model, error)

    def _give_up(self, model: PooledModel | None, error: Exception) -> None:
        if model is None or self._on_model_failure is None:
            raise error
        self._on_model_failure(model, error)
        self._use(None)

    def _ask(self, batch: Batch, baselines: Sequence[Baseline]) -> None:
        try:
            self._historical.run(batch.rows, batch.z, baselines, batch.table)
        except Exception as error:
            self._give_up(self._historical.model, error)
            batch.table[:, : CHANGES + len(self._settings.historical)] = np.nan
            batch.table[:, CHANGES + len(self._settings.candidates) : self._sent] = np.nan


def _rows(closed: list[Closed], threshold: float) -> Records:
    """The summary fills in the rest."""
    packed, nan = bytearray(), math.nan
    for each in closed:
        step, wild = each.step, each.step.out_of_range or 0
        packed += pack_row(each.position, step.number, step.time, each.flags, 0, nan, nan, nan, nan, 1, wild, threshold)
    return np.frombuffer(packed, ROW)


@kernel
def _weigh(rows: Records, z: Floats, stale_steps: int, volatility: int, degree: int) -> None:
    """A row whose target is too old gets no forecast. A surge, which the scale lags behind, must not rule the risk."""
    for i, row in enumerate(rows):
        row.flags |= 0 if row.age <= stale_steps or row.flags & EXIT else STALE
        row.weight /= np.fmax(z[i, volatility], 1.0) ** degree
