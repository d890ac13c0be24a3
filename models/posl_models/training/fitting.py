"""Fitting the pooled model."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor, Future
from typing import Any

import numpy as np
from msgspec.structs import replace

from posl_models.candidates import QUANTILES, held
from posl_models.core import registry
from posl_models.core.compiled import Floats, Ints, kernel
from posl_models.core.layout import Layout
from posl_models.core.risk_matrix import CHANGE, risk_shape
from posl_models.ensemble.blending import degree_of
from posl_models.episodes.tracker import Tracker, wait_of
from posl_models.features.covariates import NamedFields, encode_covariates, find_covariates, subject_weights
from posl_models.features.signs import Signs
from posl_models.features.summary.columns import LEVEL, SCALE
from posl_models.learners.historical.base import KINDS, HistoricalLearner
from posl_models.paths.network import PathNetwork
from posl_models.pooled.model import Contents, Fitted, HorizonFit, PooledModel, subject_hash
from posl_models.pooled.weights import CrossValidated, blend_of, fit_weights, historical_weights, pooled_risk
from posl_models.training.dataset import Dataset
from posl_models.training.drift import usual_worst
from posl_models.training.episodes import fit_episodes
from posl_models.training.fitter import Fitter, Progress, Table, every_core
from posl_models.training.folds import ROLLING_SCHEMES, Fold, independent_outcomes, training_folds
from posl_models.training.paths import fit_path
from posl_models.training.sample import Sample, Stay, circles_of
from posl_schemas.errors import PoslError, warn_of
from posl_schemas.settings import FoldSettings, Settings

MIN_EXAMPLES = 50
LEAST_AT_A_KNOT = 15_000
SIDE_EXAMPLES = 70_000  # Enough for the fits that only inform weights and intervals.
QUANTILE_TREES = {"kind": "boosted_trees", "trees": 100, "depth": 5, "rate": 0.1}

_Fits = dict[str, Future[Fitted]]


class TooFewExamples(PoslError):
    pass


def fit_pooled(sample: Sample, progress: Progress | None = None) -> PooledModel:
    return fit_stays(sample.settings, sample.stays, progress)


def fit_stays(
    settings: Settings, stays: Sequence[Stay], progress: Progress | None = None, since: float = -math.inf
) -> PooledModel:
    """Only steps from the time `since` on are examples. The same arguments give the same model, to the byte."""
    if not stays:
        raise PoslError("there are no observations to train on")
    named = NamedFields(settings)
    named.note([baseline for stay in stays for _, baseline in stay.baselines])
    named.report()
    with every_core() as pool:
        training = _Training(settings, stays, progress, since)
        fits = [training.fit(h, pool) for h in range(len(settings.ensemble_horizons))]
        episodes, path = training.fit_episodes(), training.fit_path()
    hashes = np.array(sorted(subject_hash(stay.subject) for stay in stays), np.int64)
    until = max(stay.times[-1] for stay in stays)
    counts = len(stays), len(training.x)
    model = PooledModel(Contents(settings, training.covariates, fits, *counts, hashes, until, episodes, path=path))
    PooledModel.decode(model.encode())  # One that would not load must never be saved over one that does.
    return model


class _Training:
    def __init__(self, settings: Settings, stays: Sequence[Stay], progress: Progress | None, since: float) -> None:
        self._settings, self._progress, self._done = settings, progress, 0
        learners = {name: _build(name, table) for name, table in settings.historical.items()}
        self._learners = {name: learner for name, learner in learners.items() if not learner.lacks}
        levels = QUANTILES.items() if settings.trainer.quantiles else ()
        self._quantiles = {name: _build(name, QUANTILE_TREES | {"quantile": level}) for name, level in levels}
        self._data = data = Dataset(settings, stays)
        self._changes = [
            np.where(data.times >= since, data.changes(horizon), np.nan) for horizon in settings.ensemble_horizons
        ]
        for horizon, change in zip(settings.ensemble_horizons, self._changes, strict=True):
            if (count := np.isfinite(change).sum()) < MIN_EXAMPLES:
                raise TooFewExamples(
                    f"too little to train on: {count} step(s) have a plausible {settings.target!r} both then and "
                    f"{horizon} step(s) of {settings.step} later, and {MIN_EXAMPLES} are needed"
                )
        pooled = [settings.ensembles[name] for name in settings.pooled_ensembles]
        self._validates = settings.uses_prior or bool(pooled)
        # Refitted learners are slow, so they run only if something uses their predictions.
        self._online = data.online_changes(settings.uses_prior or any(each.over != "historical" for each in pooled))

        self.covariates = find_covariates([stay.baselines[-1][1] for stay in stays], settings.covariates)
        self._columns = [*data.features, *(covariate.name for covariate in self.covariates)]
        self.x = np.hstack([data.z, encode_covariates(self.covariates, data.baselines)])
        data.z = self.x[:, : len(data.features)]  # One copy is enough.
        self._subject_weights = subject_weights(settings, data.baselines)
        data.drop_signals()
        self._table = Table(self.x, self._columns, len(data.features), data.slots, self._subject_weights)
        self._since, self._signs = since, Signs(settings, data.features)
        self._out_of_fold = np.full((2, len(self.x)), np.nan)  # The pooled forecast and quantile that are signs.

    def fit(self, h: int, pool: Executor) -> HorizonFit:
        settings, data, change = self._settings, self._data, self._changes[h]
        horizon = settings.ensemble_horizons[h]
        rows = np.flatnonzero(np.isfinite(change) & (self._subject_weights > 0))
        if settings.knots:  # They share the examples, as the path network serves them too.
            rows = self._some(rows, max(len(rows) // (2 * len(settings.knots)), LEAST_AT_A_KNOT))
        size = len(settings.candidates)
        fit = HorizonFit(learners={}, quantiles={}, ensembles={}, prior=np.zeros(risk_shape(size)))
        subjects = np.unique([stay.subject for stay in data.stays], return_inverse=True)[1][data.slots]
        gives_signs = h == self._signs.nearest and settings.threshold is not None
        wait = wait_of(Tracker.of(settings, Layout())) if gives_signs else 0
        splits = self._splits(settings.folds, rows, horizon, wait) if self._validates else []
        self._total = ((len(splits) + 1) * len(self._learners) + len(self._quantiles)) * len(settings.ensemble_horizons)
        self._total += len(splits) * (settings.threshold is not None and bool(self._quantiles))
        # All are started before any is waited for, so that no core stands idle.
        fitter = self._fitter = Fitter(settings, self._table, horizon, change, pool)
        in_folds = [self._start_learners(train) for train, _ in splits]
        on_all = self._start_learners(rows)
        bad_side = [
            self._start_quantile(self._signs.quantile, train) for train, _ in splits if gives_signs and self._quantiles
        ]
        quantiles = {name: self._start_quantile(name, rows) for name in self._quantiles}
        if splits:
            held_out = [valid for _, valid in splits]
            validated, pooled = self._cross_validate(h, in_folds, held_out, subjects)
            valid = np.concatenate(held_out)
            stays = data.slots[valid]
            if gives_signs:
                self._out_of_fold[0, valid] = pooled
            for trees, some in zip(bad_side, held_out, strict=False):
                self._out_of_fold[1, some] = fitter.predict(self._finish(trees), some)
            fit.usual_worst = usual_worst(pooled, validated.examples[:, CHANGE], stays, validated.steps, horizon)
            if settings.uses_prior:
                fit.prior = pooled_risk(settings, validated) * self._share_of_prior(validated, valid, horizon)
            for name in settings.pooled_ensembles:
                if settings.ensembles[name].over != "historical" or settings.historical:
                    fit.ensembles[name] = fit_weights(settings, settings.ensembles[name], validated)
        fit.learners = {name: self._finish(each) for name, each in on_all.items()}
        fit.quantiles = {name: self._finish(each) for name, each in quantiles.items()}
        return fit

    def fit_episodes(self) -> Floats:
        """After the horizons, whose out-of-fold forecasts it uses."""
        chosen = (self._data.times >= self._since) & (self._subject_weights > 0)
        signs = np.empty((len(chosen), len(self._signs.names)))
        self._signs.fill(signs, self._data.rows, self._data.z, *self._out_of_fold)
        return fit_episodes(self._settings, self._data, signs, chosen)

    def fit_path(self) -> PathNetwork | None:
        weights = (self._data.times >= self._since) * self._subject_weights
        return fit_path(self._settings, self._data, weights) if self._settings.has_path else None

    def _share_of_prior(self, validated: CrossValidated, rows: Ints, horizon: int) -> float:
        """A prior counts for no more steps than the history has independent outcomes."""
        if self._settings.folds.scheme != "subjects_and_time":
            return 1.0
        shocks = validated.examples[:, CHANGE] * np.sqrt(validated.importance)
        count = independent_outcomes(shocks, self._data.numbers[rows], horizon)
        return min(1.0, count / max(self._settings.risk.prior_steps, 1))

    def _splits(self, folds: FoldSettings, rows: Ints, horizon: int, wait: int) -> list[Fold]:
        """The folds that have enough to train on, with no more training rows than they need."""
        settings, data = self._settings, self._data
        # Stays of one subject share a fold, and so do linked subjects, who see each other's readings.
        circles = np.unique(circles_of(settings, data.stays), return_inverse=True)[1][data.slots[rows]]
        every = training_folds(folds, circles, data.numbers[rows], horizon, wait)
        splits = [(rows[train], rows[valid]) for train, valid in every if len(train) >= MIN_EXAMPLES / 5 and len(valid)]
        if not splits and folds.scheme in ROLLING_SCHEMES:
            raise PoslError(f"no {folds.scheme} fold has enough to train on: raise `folds.first_window`")
        most = SIDE_EXAMPLES
        if folds.scheme == "subjects_and_time" and circles.min() < circles.max():
            if not splits:
                warn_of(
                    "the data span too few steps to hold out time, so the weights are validated on other subjects "
                    "at the same times, which flatters the historical learners if subjects move together"
                )
                return self._splits(replace(folds, scheme="subjects"), rows, horizon, wait)
            # Folds that were cut in two share the examples of one, so that they take no longer.
            most = min(most, most * max(folds.subject_folds, 2) // len(splits))
        return [(self._some(train, most), valid) for train, valid in splits]

    def _start_learners(self, rows: Ints) -> _Fits:
        return {name: self._fitter.start(name, learner, rows) for name, learner in self._learners.items()}

    def _start_quantile(self, name: str, rows: Ints) -> Future[Fitted]:
        return self._fitter.start(name, self._quantiles[name], self._some(rows), balanced=False)

    def _cross_validate(
        self, h: int, in_folds: list[_Fits], held_out: list[Ints], subjects: Ints
    ) -> tuple[CrossValidated, Floats]:
        """The candidates' out-of-fold examples, and the pooled forecast of each."""
        settings, change, parts = self._settings, self._changes[h], []
        for fits, valid in zip(in_folds, held_out, strict=True):
            predicted = {name: self._fitter.predict(self._finish(fit), valid) for name, fit in fits.items()}
            historical = [predicted.get(name, np.full(len(valid), np.nan)) for name in settings.historical]
            adapted = np.zeros((len(valid), len(settings.adapted)))
            parts.append(np.column_stack([*historical, self._online[valid, h], adapted]))
        rows = np.concatenate(held_out)
        level, changes = self.x[rows, LEVEL], np.concatenate(parts)
        changes = _all_held(changes, level, *settings.ranges[settings.target])
        validated = CrossValidated(
            examples=np.column_stack([np.nan_to_num(changes), level, change[rows]]),
            importance=self._importance(rows, change[rows]),
            subjects=subjects[rows],
            steps=self._data.steps[rows],
            baselines=[self._data.baselines[row] for row in rows],
            covariates=self.x[rows, len(self._data.features) :],
        )
        # The adapted learners start from the blend of the historical ones, so their columns come last.
        fitted = np.array([name in self._learners for name in settings.historical], bool)
        pooled = blend_of(changes, historical_weights(pooled_risk(settings, validated), fitted))
        if settings.adapted:
            adapted = self._data.adapted_changes(h, rows, changes[:, : len(fitted)], pooled)
            adapted = _all_held(adapted, level, *settings.ranges[settings.target])
            validated.examples[:, changes.shape[1] - adapted.shape[1] : changes.shape[1]] = np.nan_to_num(adapted)
        return validated, pooled

    def _importance(self, rows: Ints, change: Floats) -> Floats:
        """When losses are standardised, no stay may rule them either. The total stays what it was."""
        scale, weight = self.x[rows, SCALE], self._subject_weights[rows]
        plain = weight / scale ** (degree := degree_of(self._settings))
        if not self._settings.risk.standardize:
            return plain
        naive, slots = abs(change) ** degree + (scale / 2) ** degree, self._data.slots[rows]
        counts = np.maximum(np.bincount(slots), 1)
        even = weight / (np.bincount(slots, naive) / np.sqrt(counts))[slots]
        return even * (plain @ naive) / (even @ naive)

    def _some(self, rows: Ints, most: int = SIDE_EXAMPLES) -> Ints:
        random = np.random.default_rng(self._settings.trainer.seed)
        return np.sort(random.choice(rows, most, replace=False)) if len(rows) > most else rows

    def _finish(self, fit: Future[Fitted]) -> Fitted:
        fitted = fit.result()
        self._done += 1
        if self._progress:
            self._progress(self._done, self._total)
        return fitted


@kernel
def _all_held(changes: Floats, level: Floats, low: float, high: float) -> Floats:
    for i, k in np.ndindex(changes.shape):
        changes[i, k] = held(changes[i, k], level[i], low, high)
    return changes


def _build(name: str, table: dict[str, Any]) -> HistoricalLearner:
    options = dict(table)
    screen = options.pop("screen", 0)
    if type(screen) is not int or screen < 0:
        raise PoslError(f"`screen` of the learner {name!r} must be a number of features, not {screen!r}")
    learner = registry.build(name, options, KINDS, "posl.learners")
    if not isinstance(learner, HistoricalLearner):
        raise PoslError(f"{name!r} is listed under [historical], but is no historical learner")
    if learner.lacks:
        warn_of(f"the learner {name!r} is left out, and will abstain: it needs {learner.lacks}")
    learner.screen = screen
    return learner
