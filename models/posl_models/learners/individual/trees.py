"""Boosted trees and random forests, refitted on one subject."""

from typing import Any

import numpy as np

from posl_models.core.compiled import Floats
from posl_models.core.registry import number, whole
from posl_models.learners.individual.refitted import SEED, Refitted
from posl_models.learners.predictors.boosting import from_lightgbm
from posl_models.learners.predictors.forest import Forest, from_forest
from posl_models.learners.predictors.trees import Trees
from posl_schemas.platforms import openmp_explained

with openmp_explained():
    import lightgbm


class BoostedTrees(Refitted):
    """Gradient-boosted trees, fitted by LightGBM.

    Parameters
    ----------
    trees
        The rounds of boosting.
    depth
        The most splits from a tree's root to a leaf.
    rate
        The factor by which each tree is shrunk.
    min_leaf
        The fewest examples in a leaf.
    **common
        The options of `Refitted`.
    """

    def __init__(self, trees: int = 30, depth: int = 3, rate: float = 0.1, min_leaf: int = 10, **common: Any) -> None:
        super().__init__(**common)
        self._trees = whole("trees", trees, 1, 1000)
        self._parameters = {
            "max_depth": whole("depth", depth, 1, 16),
            "num_leaves": min(2**depth, 255),
            "learning_rate": number("rate", rate, 1e-6, 1),
            "min_data_in_leaf": whole("min_leaf", min_leaf, 1, 10_000),
            "max_bin": 63,
            "seed": SEED,
            "num_threads": 1,
            "force_col_wise": True,
            "verbose": -1,
        }

    def fit(self, x: Floats, change: Floats) -> Trees:
        data = lightgbm.Dataset(x, change)
        return from_lightgbm(lightgbm.train(self._parameters, data, self._trees, keep_training_booster=True))


class RandomForest(Refitted):
    """scikit-learn's random forest.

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
    **common
        The options of `Refitted`.
    """

    def __init__(
        self, trees: int = 20, depth: int = 8, min_leaf: int = 5, feature_share: float = 0.33, **common: Any
    ) -> None:
        super().__init__(**common)
        self._forest = Forest(trees, depth, min_leaf, feature_share, max_examples=10_000)

    def fit(self, x: Floats, change: Floats) -> Trees:
        return from_forest(self._forest.grow(x, change, np.ones(len(x)), SEED))
