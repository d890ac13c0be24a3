"""Bayesian additive regression trees, sampled by stochtree."""

import warnings
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np

from posl_models.core.compiled import Floats, Ints
from posl_models.core.registry import whole
from posl_models.learners.historical.base import HistoricalLearner
from posl_models.learners.predictors.network import Standardiser
from posl_models.learners.predictors.trees import Split, Trees

_THINNING = 5


class Bart(HistoricalLearner):
    """The posterior mean of a sum of trees.

    Parameters
    ----------
    trees
        The trees in each sum.
    draws
        How many sums are drawn from the posterior and averaged.
    burn_in
        The draws that are thrown away first.
    max_examples
        The most examples that it is given. They are drawn by weight.
    inputs, scaled
        As for `Learner`.
    """

    def __init__(
        self,
        trees: int = 50,
        draws: int = 20,
        burn_in: int = 50,
        max_examples: int = 10_000,
        inputs: Sequence[str] = ("*",),
        scaled: bool = True,
    ) -> None:
        self.inputs, self.scaled = inputs, scaled
        self._trees, self._draws = whole("trees", trees, 1, 1000), whole("draws", draws, 1, 1000)
        self._burn_in = whole("burn_in", burn_in, 0, 100_000)
        self._max_examples = whole("max_examples", max_examples, 10, 10**9)
        if find_spec("stochtree") is None:
            self.lacks = "stochtree, which `pip install 'posl[bart]'` brings"

    def fit(self, x: Floats, change: Floats, weight: Floats, seed: int) -> Trees:
        # Weights enter through the draw: with stochtree's own `observation_weights`, light examples ruled the fit.
        rows = _draw(weight, min(len(x), self._max_examples))
        x, change = x[rows], change[rows]
        if np.ptp(change) == 0:  # The sampler divides by the spread.
            return Trees.of([float(change[0])])
        centre = Standardiser.fit(x).centre
        return from_stochtree(self.sample(np.where(np.isnan(x), centre, x), change, seed), centre)

    def sample(self, x: Floats, change: Floats, seed: int) -> Any:
        from stochtree import BARTModel

        model = BARTModel()
        with warnings.catch_warnings(action="ignore"):
            model.sample(
                x,
                change,
                num_burnin=self._burn_in,
                num_mcmc=self._draws,
                general_params={"random_seed": seed % 2**31, "keep_every": _THINNING, "num_threads": 1},
                mean_forest_params={"num_trees": self._trees},
            )
        return model


def _draw(weight: Floats, count: int) -> Ints:
    """Rows at even strides through the summed weights."""
    total = np.cumsum(weight)
    return np.searchsorted(total, (np.arange(count) + 0.5) * total[-1] / count)


def from_stochtree(model: Any, centre: Floats) -> Trees:
    """An unknown input goes where its `centre` would."""
    forests = model.forest_container_mean
    draws = forests.num_samples()

    def branch(draw: int, tree: int, node: int) -> Split | float:
        at = draw, tree, node
        if forests.is_leaf_node(*at):
            return float(forests.node_leaf_values(*at)[0] * model.y_std / draws)
        feature, threshold = forests.node_split_index(*at), forests.node_split_threshold(*at)
        left, right = (branch(draw, tree, child(*at)) for child in (forests.left_child_node, forests.right_child_node))
        return Split(feature, threshold, bool(centre[feature] <= threshold), left, right)

    trees = [branch(draw, tree, 0) for draw in range(draws) for tree in range(forests.num_trees)]
    return Trees.of([float(model.y_bar), *trees])
