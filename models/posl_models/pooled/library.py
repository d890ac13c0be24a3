"""Scores a pooled model for today's settings, which may have other learners, horizons or signals than it had."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from posl_models.candidates import CHANGES, POOLED, POOLED_LOWER, QUANTILES, held
from posl_models.core.batch import Records
from posl_models.core.compiled import Floats, kernel
from posl_models.core.labels import relabel, relabel_prior
from posl_models.core.risk_matrix import equal_weights_prior, risk_shape
from posl_models.features.covariates import encode_covariates
from posl_models.features.design import Design
from posl_models.features.signs import no_weights
from posl_models.features.summary.summariser import feature_names
from posl_models.pooled.model import PooledModel, contents_of, subject_hash
from posl_models.pooled.weights import historical_weights
from posl_schemas.records import Baseline
from posl_schemas.settings import Settings


class HistoricalLibrary:
    """With no model, or for what the model lacks, the historical learners abstain."""

    def __init__(self, settings: Settings, model: PooledModel | None) -> None:
        self.model, self._settings = model, settings
        self._pooled_ensembles, size = settings.pooled_ensembles, len(settings.candidates)
        self._range = settings.ranges[settings.target]
        self.prior = np.zeros((len(settings.ensemble_horizons), *risk_shape(size)))
        self._blend = np.zeros((len(settings.ensemble_horizons), len(settings.historical)))
        self.episode_weights, self.path = no_weights(), contents_of(model).path if model else None
        if model is None:
            self.prior += equal_weights_prior(size, settings.risk.standardize)
            return
        model.check(settings)
        trained, contents = model.settings, contents_of(model)
        if _episode_of(trained) == _episode_of(settings):
            self.episode_weights = contents.episodes
        self._until, self._stays = contents.until or -math.inf, frozenset(contents.stays.tolist())
        self._features = (feature_names(settings), feature_names(trained))
        self._has_same_features = self._features[0] == self._features[1]
        self._names = (trained.candidates, settings.candidates)
        self._covariates = contents.covariates
        columns = [*self._features[1], *(covariate.name for covariate in self._covariates)]
        fits = dict(zip(trained.ensemble_horizons, contents.fits, strict=True))
        self._fits = [(h, fits[horizon]) for h, horizon in enumerate(settings.ensemble_horizons) if horizon in fits]

        # Learners with the same inputs share a design. Those are whole names, so its horizon does not matter.
        design_of = functools.cache(functools.partial(Design, columns, horizon=0))

        self._scorers = [
            (h, column, design_of(tuple(each.inputs), each.scaled, size_free=each.size_free), each.predictor)
            for h, fit in self._fits
            for fitted, names, first in (
                (fit.learners, settings.historical, CHANGES),
                (fit.quantiles, QUANTILES, POOLED_LOWER),
            )
            for column, name in enumerate(names, first)
            if (each := fitted.get(name))
        ]
        if (trained.risk.loss, trained.risk.standardize) == (settings.risk.loss, settings.risk.standardize):
            priors = np.array([fit.prior for fit in contents.fits])
            self.prior = relabel_prior(priors, (trained.ensemble_horizons, settings.ensemble_horizons), self._names)
        for h, fit in self._fits:
            fitted = np.array([name in fit.learners for name in settings.historical], bool)
            self._blend[h] = historical_weights(self.prior[h], fitted)

    def has_seen(self, subject: str, time: int) -> bool:
        """Whether the path network was trained on what followed, so that its loss there would flatter it."""
        return self.path is not None and time < self._until and subject_hash(subject) in self._stays

    def run(self, rows: Records, z: Floats, baselines: Sequence[Baseline], table: Floats) -> None:
        """Fill in the model's columns of `Candidates.predictions`. `table` has a line for each row and horizon."""
        if self.model is None or not len(z):
            return
        covariates = encode_covariates(self._covariates, baselines)
        x = z if self._has_same_features else relabel(z, np.nan, None, self._features)
        if self._covariates:
            x = np.concatenate([x, covariates], axis=1)
        inputs: dict[Design, tuple[Floats, Floats]] = {}
        n_horizons, size = len(self._blend), len(self._names[1])
        lines = len(z) * n_horizons
        for h, column, design, predictor in self._scorers:
            selected, unit = inputs.get(design) or inputs.setdefault(design, (design.select(x), design.unit(x)))
            np.multiply(predictor.predict(selected), unit, table[h:lines:n_horizons, column])
        _pool(rows, table, self._blend, *self._range)
        for e, name in enumerate(self._pooled_ensembles, 1):
            for h, fit in self._fits:
                if name in fit.ensembles:
                    weights = relabel(
                        fit.ensembles[name].predict(baselines, covariates, rows["step"]), 0, None, self._names
                    )
                    table[h:lines:n_horizons, CHANGES + e * size : CHANGES + (e + 1) * size] = weights


@kernel
def _pool(rows: Records, table: Floats, weights: Floats, low: float, high: float) -> None:
    """The pooled forecast blends the historical learners. With none that has weight, there is none."""
    for i, row in enumerate(rows):
        for h in range(len(weights)):
            line, blend = table[i * len(weights) + h], 0.0 if weights[h].any() else np.nan
            for k, weight in enumerate(weights[h]):
                blend += weight * line[CHANGES + k] if weight > 0 else 0.0
                line[CHANGES + k] = held(line[CHANGES + k], row.level, low, high)
            line[POOLED] = held(blend, row.level, low, high)


def _episode_of(settings: Settings) -> tuple[object, ...]:
    return settings.threshold, settings.episodes.direction, settings.episodes.lasts, settings.episodes.within
