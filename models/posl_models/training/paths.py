"""Fits the pooled path network: the simulated one, trained further on these subjects."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from posl_models.core.compiled import Floats, Ints, Singles
from posl_models.features.summary.columns import seen_at
from posl_models.features.summary.measurements import other_measurements
from posl_models.learners.predictors.adam import Perceptron
from posl_models.learners.predictors.network import Standardiser
from posl_models.paths.distribution import LEVELS
from posl_models.paths.learners import input_columns
from posl_models.paths.network import PathNetwork, simulated_network
from posl_models.paths.view import FURTHEST, examples_of, memory_for, periods_of
from posl_models.training.dataset import Dataset
from posl_schemas.settings import Settings

MOST_ORIGINS, HORIZONS_EACH = 30_000, 6
UPDATES, RATE = 1200, 1.5e-3
_BATCH, _EPOCHS = 256, 8
_HELD_OUT = 0.15
_LEAST_EXAMPLES = 200
_USUAL_SHARE = 0.7


class Examples(NamedTuple):
    x: Singles
    outcomes: Singles
    weights: Singles

    def where(self, chosen: np.ndarray) -> "Examples":
        return Examples(*(each[chosen] for each in self))


def fit_path(settings: Settings, data: Dataset, weights: Floats) -> PathNetwork | None:
    """`weights` go by row, and are zero for those that are no origin. With too few examples, there is none."""
    random, horizons = np.random.default_rng(settings.trainer.seed), np.array(settings.path_horizons)
    # Later origins are drawn more often, since they are more like what is to come.
    chances = (weights > 0) * (np.argsort(np.argsort(data.times)) + len(weights) / 4)
    count = min(MOST_ORIGINS, int(np.count_nonzero(chances)) * math.ceil(len(horizons) / HORIZONS_EACH))
    if not count:
        return None
    rows = np.sort(random.choice(len(chances), count, p=chances / chances.sum())).repeat(HORIZONS_EACH)
    h = random.integers(len(horizons), size=len(rows))
    later, is_read = data.later(horizons[h], rows)
    rows, h, later = rows[is_read], h[is_read], later[is_read]
    if len(rows) < _LEAST_EXAMPLES:
        return None
    views, frames = _views(settings, data, rows, horizons[h])
    inputs = _inputs(settings, data.features)
    features = data.z[rows[:, None], input_columns(inputs, data.features, settings.path_horizons)[h]]
    standardiser = Standardiser.fit(features)
    x = np.hstack([views, standardiser.apply(features).astype(np.float32)])
    examples = Examples(x, squeezed(data.target[later], frames), weights[rows].astype(np.float32))
    first, *others = simulated_network().layers
    start = [np.insert(first, [-1] * len(inputs), 0, axis=0), *others]

    def fitted(some: Examples, share: float = _USUAL_SHARE) -> PathNetwork:
        layers = descend(start, some, UPDATES, RATE, random)
        return PathNetwork(layers, inputs, standardiser, int(horizons.max()), share)

    cut = np.quantile(data.times[later], 1 - _HELD_OUT)
    early, late = data.times[later] <= cut, data.times[rows] >= cut
    late = late if late.sum() >= _LEAST_EXAMPLES else ~early  # Their outcomes, at least, were not trained on.
    if min(early.sum(), late.sum()) < _LEAST_EXAMPLES:
        return fitted(examples, 0.5)
    rivals = (
        simulated_network().predict(views[late]),
        fitted(examples.where(early)).predict(views[late], features[late]),
    )
    return fitted(examples, _best_share(*rivals, examples.where(late)))


def squeezed(outcomes: Floats, frames: Floats) -> Singles:
    """As a network predicts them. A quantile of the asinh is the asinh of the quantile."""
    return np.arcsinh((outcomes - frames[:, 0]) / frames[:, 1]).clip(-FURTHEST, FURTHEST).astype(np.float32)


def descend(
    start: Sequence[Floats], examples: Examples, updates: int, rate: float, random: np.random.Generator
) -> list[Floats]:
    """The layers after so many steps of Adam down the pinball loss, at a falling rate."""
    model = Perceptron.like(start, LEVELS)
    for epoch in range(_EPOCHS):
        drawn = (random.integers(len(examples.x), size=_BATCH) for _ in range(updates // _EPOCHS))
        model.descend((examples.where(some) for some in drawn), rate * (1 - epoch / _EPOCHS) ** 1.5)
    return [layer.astype(float) for layer in model.layers]


def _best_share(simulated: Singles, pooled: Singles, held_out: Examples) -> float:
    """One stretch of time is little evidence, and the final network sees that too, so it only moves the usual share."""

    def loss(share: float) -> float:
        errors = held_out.outcomes[:, None] - simulated - share * (pooled - simulated)
        return float(held_out.weights @ np.maximum(LEVELS * errors, (LEVELS - 1) * errors).sum(axis=1))

    return (2 * float(min(np.linspace(0, 1, 11), key=loss)) + _USUAL_SHARE) / 3


def _inputs(settings: Settings, features: Sequence[str]) -> list[str]:
    """The other signals' features, but for their levels, by which a network would tell subjects apart."""
    measured = tuple(f"{name}." for name in other_measurements(settings))
    context = tuple(f"{name}." for name in settings.context if name not in settings.outside)
    seen = seen_at(settings.horizons[0], features)
    return [
        name for name in seen if name.startswith(context) or (name.startswith(measured) and not name.endswith(".level"))
    ]


def _views(settings: Settings, data: Dataset, rows: Ints, horizons: Ints) -> tuple[Singles, Floats]:
    periods = periods_of(settings)
    memory, parts = memory_for(periods, max(settings.path_horizons)), []
    for some in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(data.slots[rows])) + 1):
        stay = slice(*np.searchsorted(data.slots, data.slots[rows[some[0]]] + np.arange(2)))
        at = np.r_[0, np.diff(data.steps[stay]).clip(max=memory).cumsum()]  # Nothing is remembered across a longer gap.
        values = np.full(at[-1] + 1, np.nan)
        values[at] = data.target[stay]
        parts.append(examples_of(values, periods, memory, at[rows[some] - stay.start], horizons[some]))
    views, frames = zip(*parts, strict=True)
    return np.concatenate(views), np.concatenate(frames)
