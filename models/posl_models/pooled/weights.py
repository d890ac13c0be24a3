"""Ensemble weights that are fitted across subjects: for everyone, by group, by time since entry, or alpha(X)."""

import bisect
from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from posl_models.core.arrays import require
from posl_models.core.compiled import Flags, Floats, Ints, kernel
from posl_models.core.losses import Loss, loss_of, quadratic_of
from posl_models.core.risk_matrix import CHANGE, LEVEL, parts_of, risk_shape
from posl_models.ensemble.minimising import CONVEX, METHODS, convex_weights, members_of, minimise_over
from posl_models.features.covariates import MIN_SUBJECTS, as_level
from posl_models.learners.predictors.network import Standardiser
from posl_schemas.records import Baseline
from posl_schemas.settings import EnsembleSettings, Settings

SOFTMAX_PENALTY = 1e-3


class Stratum(Struct):
    """The weights for one period since entry and one group, or, with no group, for anyone in that period.

    With a standardiser, `values` are the coefficients of a softmax of the covariates, over a row of intercepts.
    """

    period: int
    group: tuple[str, ...]
    values: np.ndarray


class PooledWeights(Struct):
    group_by: tuple[str, ...]
    step_breaks: tuple[int, ...]
    members: tuple[bool, ...]
    strata: list[Stratum]
    standardiser: Standardiser | None = None

    def validate(self, n_candidates: int, n_covariates: int) -> None:
        for stratum in self.strata:
            require(stratum.values, float, n_covariates + 1 if self.standardiser else 1, n_candidates)
            if not np.isfinite(stratum.values).all():
                raise ValueError("an ensemble's weights are not finite")
        if self.standardiser:
            self.standardiser.validate(n_covariates)
        if len(self.members) != n_candidates or not any(self.members):
            raise ValueError("an ensemble's members are not among the candidates")

    def predict(self, baselines: Sequence[Baseline], covariates: Floats, steps: Ints) -> Floats:
        """Weights by row and candidate. A group, or then a period, that training lacked gets the wider stratum's."""
        index = {(stratum.period, stratum.group): i for i, stratum in enumerate(self.strata)}
        keys = _keys(self.group_by, self.step_breaks, baselines, steps)
        chosen = np.array([index.get(key, index.get((key[0], ()), index.get((-1, ()), -1))) for key in keys])
        weights = np.zeros((len(steps), len(self.members)))
        for i, stratum in enumerate(self.strata):
            here = chosen == i
            if self.standardiser:
                weights[here] = _softmax(
                    self.standardiser.apply(covariates[here]), stratum.values, np.array(self.members)
                )
            else:
                weights[here] = stratum.values
        return weights


class CrossValidated(Struct):
    """Out-of-fold examples, as `risk_matrix` defines them, and whose they are."""

    examples: Floats
    importance: Floats
    subjects: Ints
    steps: Ints
    baselines: list[Baseline]
    covariates: Floats


def pooled_risk(settings: Settings, data: CrossValidated) -> Floats:
    """One step's worth of risk, for the prior of each subject's weights."""
    members = np.ones(len(settings.candidates), bool)
    return _minimise(settings, data.examples, data.importance, CONVEX, members)[1] / len(data.examples)


def historical_weights(prior: Floats, fitted: Flags) -> Floats:
    """Of the pooled forecast: the convex weights of the historical learners that were fitted. Equal with no prior."""
    allowed, weights = np.zeros(prior.shape[1] + LEVEL, bool), np.zeros(prior.shape[1] + LEVEL)
    allowed[: len(fitted)] = fitted
    convex_weights(parts_of(np.ascontiguousarray(prior)), allowed, weights)
    return weights[: len(fitted)]


def blend_of(changes: Floats, weights: Floats) -> Floats:
    """NaN if no learner has weight. Not a matrix product, whose rounding depends on the batch."""
    terms = [weight * changes[:, k] for k, weight in enumerate(weights.tolist()) if weight > 0]
    return sum(terms[1:], terms[0]) if terms else np.full(len(changes), np.nan)


def fit_weights(settings: Settings, ensemble: EnsembleSettings, data: CrossValidated) -> PooledWeights:
    members = members_of(settings, ensemble)
    standardiser = Standardiser.fit(data.covariates, margin=0) if ensemble.method == "softmax" else None
    rows_of: dict[tuple[int, tuple[str, ...]], list[int]] = {(-1, ()): list(range(len(data.steps)))}
    for row, (period, group) in enumerate(_keys(ensemble.group_by, ensemble.step_breaks, data.baselines, data.steps)):
        if ensemble.step_breaks:
            rows_of.setdefault((period, ()), []).append(row)
        if group:
            rows_of.setdefault((period, group), []).append(row)
    strata = []
    for (period, group), rows in sorted(rows_of.items()):
        if group and len(np.unique(data.subjects[rows])) < MIN_SUBJECTS:
            continue
        examples, importance = data.examples[rows], data.importance[rows]
        if standardiser:
            values = _fit_softmax(settings, examples, importance, standardiser.apply(data.covariates[rows]), members)
        else:
            values = _minimise(settings, examples, importance, METHODS.index(ensemble.method), members)[0][None]
        strata.append(Stratum(period, group, values))
    return PooledWeights(ensemble.group_by, ensemble.step_breaks, tuple(members.tolist()), strata, standardiser)


def _keys(
    group_by: Sequence[str], step_breaks: Sequence[int], baselines: Sequence[Baseline], steps: Ints
) -> list[tuple[int, tuple[str, ...]]]:
    return [
        (bisect.bisect_right(step_breaks, step), tuple(as_level(baseline.get(field)) for field in group_by))
        for baseline, step in zip(baselines, steps.tolist(), strict=True)
    ]


def _minimise(
    settings: Settings, examples: Floats, importance: Floats, method: int, members: Flags
) -> tuple[Floats, Floats]:
    weights, no_prior = np.zeros(len(members)), np.zeros(risk_shape(len(members)))
    risk = minimise_over(examples, importance, no_prior, Loss.of(settings.risk), method, members, weights)
    return weights, risk


def _softmax(x: Floats, coefficients: Floats, members: Flags) -> Floats:
    logits = np.tile(coefficients[-1], (len(x), 1))
    for j in range(x.shape[1]):  # Not a matrix product, whose rounding depends on the batch.
        logits += x[:, j, None] * coefficients[j]
    logits[:, ~members] = -np.inf
    odds = np.exp(logits - logits.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)


def _fit_softmax(settings: Settings, examples: Floats, importance: Floats, x: Floats, members: Flags) -> Floats:
    """Minimise the risk, as a share of the last value's, plus a ridge on the covariates' coefficients."""
    from scipy.optimize import minimize

    changes, level, outcomes = examples[:, :LEVEL], examples[:, LEVEL], examples[:, LEVEL] + examples[:, CHANGE]
    loss, shape = Loss.of(settings.risk), (x.shape[1] + 1, len(members))
    importance = importance / (importance @ _losses_and_slopes(loss, level, outcomes)[0] + 1e-300)

    def objective(flat: Floats) -> tuple[float, Floats]:
        coefficients = flat.reshape(shape)
        weights = _softmax(x, coefficients, members)
        blend = (weights * changes).sum(axis=1)
        losses, slopes = _losses_and_slopes(loss, level + blend, outcomes)
        by_logit = (importance * slopes)[:, None] * weights * (changes - blend[:, None])
        gradient = np.vstack([x.T @ by_logit + 2 * SOFTMAX_PENALTY * coefficients[:-1], by_logit.sum(axis=0)])
        return importance @ losses + SOFTMAX_PENALTY * (coefficients[:-1] ** 2).sum(), gradient.ravel()

    options = {"maxiter": 200, "gtol": 1e-7}
    return minimize(objective, np.zeros(shape).ravel(), jac=True, method="L-BFGS-B", options=options).x.reshape(shape)


@kernel
def _losses_and_slopes(loss: Loss, predictions: Floats, outcomes: Floats) -> tuple[Floats, Floats]:
    losses, slopes = np.empty(len(outcomes)), np.empty(len(outcomes))
    for i in range(len(outcomes)):
        losses[i] = loss_of(loss, predictions[i], outcomes[i])
        factor, shift = quadratic_of(loss, predictions[i], outcomes[i], 1e-12)
        slopes[i] = 2 * factor * (predictions[i] - outcomes[i] - shift)
    return losses, slopes
