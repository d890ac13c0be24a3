"""Gradient-boosted trees, fitted by LightGBM."""

from collections.abc import Sequence
from typing import Any

from posl_models.core.compiled import Floats
from posl_models.core.registry import whole
from posl_models.learners.historical.base import HistoricalLearner
from posl_models.learners.predictors.boosting import from_lightgbm
from posl_models.learners.predictors.trees import Trees
from posl_schemas.platforms import openmp_explained

with openmp_explained():
    import lightgbm


class BoostedTrees(HistoricalLearner):
    """A sum of trees, each fitted to what those before it left.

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
    feature_share
        The share of the inputs that is open to each tree.
    penalty
        Shrinks the leaves.
    quantile
        If given, the trees predict this quantile in place of the mean.
    inputs, scaled
        As for `Learner`.
    """

    thread_safe = True

    def __init__(
        self,
        trees: int = 200,
        depth: int = 6,
        rate: float = 0.05,
        min_leaf: int = 200,
        feature_share: float = 0.4,
        penalty: float = 0.0,
        quantile: float | None = None,
        inputs: Sequence[str] = ("*",),
        scaled: bool = True,
    ) -> None:
        self.inputs, self.scaled = inputs, scaled
        self._trees, self._min_leaf = whole("trees", trees, 1, 10_000), min_leaf
        self._parameters: dict[str, Any] = {
            "max_depth": whole("depth", depth, 1, 64),
            "num_leaves": min(2**depth, 255),
            "learning_rate": rate,
            "feature_fraction": feature_share,
            "lambda_l2": penalty,
            **({} if quantile is None else {"objective": "quantile", "alpha": quantile}),
        }

    def fit(self, x: Floats, change: Floats, weight: Floats, seed: int) -> Trees:
        parameters = self._parameters | {
            "min_data_in_leaf": max(5, min(self._min_leaf, len(x) // 50)),
            "max_bin": 63,
            "bin_construct_sample_cnt": 30_000,  # Enough to place so few bins. Sorting more would take half the time.
            "seed": seed,
            # One thread gives the same model on every machine.
            "num_threads": 1,
            "force_col_wise": True,
            "verbose": -1,
        }  # fmt: skip
        return from_lightgbm(lightgbm.train(parameters, lightgbm.Dataset(x, change, weight=weight), self._trees))
