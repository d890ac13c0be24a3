"""Fits historical learners on rows of one table, as many at a time as there are cores."""

import copy
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple

import joblib
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from posl_models.core.compiled import Floats, Ints
from posl_models.features.design import Design
from posl_models.features.summary.columns import SCALE
from posl_models.features.summary.measurements import other_measurements
from posl_models.learners.historical.base import HistoricalLearner
from posl_models.learners.historical.screening import Screen
from posl_models.pooled.model import Fitted
from posl_schemas.errors import PoslError
from posl_schemas.settings import Settings

# Told how many fits are done, of how many.
Progress = Callable[[int, int], None]


class Table(NamedTuple):
    x: Floats  # Z, and then the baseline covariates.
    columns: Sequence[str]
    n_features: int
    slots: Ints  # Each row's stay.
    subject_weights: Floats


@contextmanager
def every_core() -> Iterator[Executor]:
    """Each fit keeps to one thread, so their number changes no model. `OMP_NUM_THREADS` limits it."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    pool = ThreadPoolExecutor(int(limit) if limit.isdecimal() and int(limit) else joblib.cpu_count())
    # Filters are shared by all threads, so no learner can set its own.
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)


class Fitter:
    """For one horizon, whose `change` is known for the rows that it is given."""

    def __init__(self, settings: Settings, table: Table, horizon: int, change: Floats, pool: Executor) -> None:
        self._settings, self._table, self._horizon, self._change, self._pool = settings, table, horizon, change, pool
        self._screened: tuple[Ints, Screen] | None = None

    def start(self, name: str, learner: HistoricalLearner, rows: Ints, balanced: bool = True) -> Future[Fitted]:
        inputs = self._inputs(name, learner, rows)
        if vars(type(learner)).get("thread_safe"):  # A subclass must say so itself.
            return self._pool.submit(self._fit, name, copy.copy(learner), inputs, rows, balanced)
        done: Future[Fitted] = Future()
        done.set_result(self._fit(name, learner, inputs, rows, balanced))
        return done

    def predict(self, fitted: Fitted, rows: Ints) -> Floats:
        design = Design(self._table.columns, fitted.inputs, fitted.scaled, self._horizon, fitted.size_free)
        x = self._table.x[rows]
        return fitted.predictor.predict(design.select(x)) * design.unit(x)

    def _inputs(self, name: str, learner: HistoricalLearner, rows: Ints) -> list[str]:
        design = Design(self._table.columns, learner.inputs, learner.scaled, self._horizon)
        design.report_unmatched(name, self._settings.historical.get(name, {}), "baseline.*")
        # Data that are too short to show a yearly season give the model that they would give without one.
        yearly = [(each, at) for each, at in zip(design.names, design.columns, strict=True) if "season_year." in each]
        unknown = {each for each, at in yearly if np.isnan(self._table.x[rows, at]).all()}
        inputs = [each for each in design.names if each not in unknown] or design.names
        if self._settings.trainer.size_free and learner.scaled:
            sizes = {"level", "scale", "step", *(f"{signal}.level" for signal in other_measurements(self._settings))}
            inputs = [each for each in inputs if each not in sizes] or inputs
        return self._screen(rows).passing(inputs, learner.screen) if learner.screen else inputs

    def _fit(self, name: str, learner: HistoricalLearner, inputs: list[str], rows: Ints, balanced: bool) -> Fitted:
        table, size_free = self._table, self._settings.trainer.size_free and learner.scaled
        design, x = Design(table.columns, inputs, learner.scaled, self._horizon, size_free), table.x[rows]
        x, unit = design.select(x), design.unit(x)
        weight = self._weights(rows, unit if learner.scaled and balanced else None)
        learner.input_names, learner.subjects = design.names, len(np.unique(table.slots[rows]))
        try:
            predictor = learner.fit(x, self._change[rows] / unit, weight, self._settings.trainer.seed)
            predictor.validate(len(design.names))
        except Exception as error:
            raise PoslError(f"the historical learner {name!r} could not be fitted: {error}") from error
        return Fitted(design.names, learner.scaled, predictor, size_free)

    def _screen(self, rows: Ints) -> Screen:
        """One forest serves all the learners that are fitted on these rows."""
        if self._screened is None or self._screened[0] is not rows:
            features, z = self._table.columns[: self._table.n_features], self._table.x[rows, : self._table.n_features]
            unit, seed = z[:, SCALE], self._settings.trainer.seed
            self._screened = rows, Screen(features, z, self._change[rows] / unit, self._weights(rows, unit), seed)
        return self._screened[1]

    def _weights(self, rows: Ints, unit: Floats | None) -> Floats:
        weight = self._table.subject_weights[rows]
        if unit is not None:
            weight = weight * _balance(self._table.slots[rows], self._change[rows], unit)
        return weight / weight.mean()


def _balance(slots: Ints, change: Floats, unit: Floats) -> Floats:
    """Weights under which each stay's error counts against the last value's, and a long stay counts for less a step."""
    counts = np.maximum(np.bincount(slots), 1)
    naive = np.bincount(slots, change**2 + unit**2 / 4) / counts
    return unit**2 / (naive * np.sqrt(counts))[slots]
