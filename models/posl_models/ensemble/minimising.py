"""Sums examples into a risk matrix, and finds the weights that minimise it, under any loss."""

import math

import numpy as np

from posl_models.core.compiled import Flags, Floats, kernel
from posl_models.core.losses import LOG, SQUARED, Loss, loss_of, quadratic_of
from posl_models.core.risk_matrix import CHANGE, LEVEL, Risk, parts_of, products_with
from posl_models.core.solvers import nonnegative_minimum, simplex_minimum
from posl_schemas.settings import EnsembleSettings, Settings

METHODS = ("discrete", "nnls", "convex")
DISCRETE, NNLS, CONVEX = range(len(METHODS))
_MAX_ROUNDS = 200


def members_of(settings: Settings, ensemble: EnsembleSettings) -> Flags:
    return np.array([ensemble.over in ("all", kind) for kind in settings.candidate_kinds.values()])


@kernel
def stand_in(example: Floats, weights: Floats) -> None:
    """An abstainer counts as having predicted what the others did together, so that it neither gains nor loses."""
    total = blend = 0.0
    for k in range(len(weights)):
        if not math.isnan(example[k]):
            total += weights[k] + 1e-9
            blend += (weights[k] + 1e-9) * example[k]
    for k in range(len(weights)):
        if math.isnan(example[k]):
            example[k] = blend / total if total > 0 else 0.0


@kernel
def add_example(risk: Risk, example: Floats, weight: float, loss: Loss) -> None:
    _add_products(risk, example, weight)
    _add_losses(risk, example, weight, loss)


@kernel
def _add_products(risk: Risk, example: Floats, weight: float) -> None:
    for j in range(len(example)):
        for k in range(len(example)):
            risk.products[j, k] += weight * (example[j] * example[k])


@kernel
def _add_losses(risk: Risk, example: Floats, weight: float, loss: Loss) -> None:
    level, outcome = example[LEVEL], example[LEVEL] + example[CHANGE]
    naive = loss_of(loss, level, outcome)
    for k in range(len(risk.losses)):
        risk.losses[k] += weight * (loss_of(loss, level + example[k], outcome) - naive)


@kernel
def minimise(risk: Risk, method: int, allowed: Flags, weights: Floats) -> None:
    """Set `weights` to the best by squared error, or, for the selector, by the loss."""
    if method == DISCRETE:
        discrete_weights(risk, allowed, weights)
    elif method == NNLS:
        nnls_weights(risk, allowed, weights)
    else:
        convex_weights(risk, allowed, weights)


@kernel
def minimise_over(
    examples: Floats,
    importance: Floats,
    prior: Floats,
    loss: Loss,
    method: int,
    allowed: Flags,
    weights: Floats,
) -> Floats:
    """Set `weights` to the best on these examples, under any loss, and return the risk at that optimum."""
    size = len(weights)
    matrix, working, before = prior.copy(), np.empty(examples.shape[1]), np.empty(size)
    risk, tiny = parts_of(matrix), 1e-300
    for i in range(len(examples)):
        _add_losses(risk, examples[i], importance[i], loss)
        tiny += 1e-4 * abs(examples[i, CHANGE]) / len(examples)
    for attempt in range(_MAX_ROUNDS):
        for j in range(len(working)):
            for k in range(len(working)):
                risk.products[j, k] = prior[j, k]
        for i in range(len(examples)):
            level, prediction = examples[i, LEVEL], 0.0
            for k in range(size):
                prediction += weights[k] * (level + examples[i, k])
            # With no weights to start from, the first round is plain least squares.
            first = attempt == 0 and weights.sum() == 0
            factor, shift = quadratic_of(
                Loss(SQUARED, 0.0) if first else loss, prediction, level + examples[i, CHANGE], max(tiny, 1e-12)
            )
            for k in range(len(working)):
                working[k] = examples[i, k]
            working[CHANGE] += shift
            _add_products(risk, working, importance[i] * factor)
        for k in range(size):
            before[k] = weights[k]
        minimise(risk, method, allowed, weights)
        moved = 0.0
        for k in range(size):
            if loss.kind == LOG and method != DISCRETE and attempt > 0:
                # Its quadratics do not bound the log loss from above, so whole steps can swing to and fro.
                weights[k] += (before[k] - weights[k]) * (1 - 2 / (2 + math.sqrt(attempt)))
            moved += abs(weights[k] - before[k])
        if loss.kind == SQUARED or method == DISCRETE or moved < 1e-5:
            break
    return matrix


@kernel
def convex_weights(risk: Risk, allowed: Flags, weights: Floats) -> None:
    """The convex ensemble: none negative, and summing to one, so that the blend's error is the blend of the errors."""
    errors, _ = products_with(risk, CHANGE, -1.0)
    simplex_minimum(errors, allowed, weights)


@kernel
def discrete_weights(risk: Risk, allowed: Flags, weights: Floats) -> None:
    """The discrete super learner: all goes to the candidate with the least risk. Ties go to the first."""
    best = -1
    for k in range(len(weights)):
        if allowed[k] and (best < 0 or risk.losses[k] < risk.losses[best]):
            best = k
    for k in range(len(weights)):
        weights[k] = k == best


@kernel
def nnls_weights(risk: Risk, allowed: Flags, weights: Floats) -> None:
    """Non-negative least squares of the outcome on the predictions. They need not sum to one."""
    predictions, is_empty = products_with(risk, LEVEL, 1.0)
    if is_empty:
        simplex_minimum(predictions, allowed, weights)
        return
    sums, with_outcome = risk.products, np.empty(len(weights))
    for k in range(len(weights)):
        with_outcome[k] = sums[k, CHANGE] + sums[k, LEVEL] + sums[LEVEL, CHANGE] + sums[LEVEL, LEVEL]
    nonnegative_minimum(predictions, with_outcome, allowed, weights)
