"""A random forest, over subjects."""

from collections.abc import Sequence

import numpy as np

from posl_models.core.compiled import Floats, Ints
from posl_models.learners.historical.base import HistoricalLearner
from posl_models.learners.predictors.forest import Forest, from_forest
from posl_models.learners.predictors.trees import Trees


class RandomForest(HistoricalLearner):
    """The mean of trees that are each fitted on a sample of the examples.

    Parameters
    ----------
    trees
        How many trees are averaged.
    depth
        The most splits from a tree's root to a leaf.
    min_leaf
        The fewest examples in a leaf.
    feature_share
        The share of the inputs that is open to each split.
    max_examples
        The most examples that one tree sees.
    inputs, scaled
        As for `Learner`.
    """

    thread_safe = True

    def __init__(
        self,
        trees: int = 50,
        depth: int = 12,
        min_leaf: int = 20,
        feature_share: float = 0.33,
        max_examples: int = 10_000,
        inputs: Sequence[str] = ("*",),
        scaled: bool = True,
    ) -> None:
        self.inputs, self.scaled = inputs, scaled
        self.forest = Forest(trees, depth, min_leaf, feature_share, max_examples)

    def fit(self, x: Floats, change: Floats, weight: Floats, seed: int) -> Trees:
        return from_forest(self.forest.grow(x, change, weight, seed))


def by_importance(x: Floats, change: Floats, weight: Floats, seed: int) -> Ints:
    """The columns of `x`, from the one whose splits take most from a forest's squared error to the least."""
    importance = RandomForest(trees=30).forest.grow(x, change, weight, seed).feature_importances_
    return np.argsort(-importance, kind="stable")
