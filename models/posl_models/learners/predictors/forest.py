"""Random forests, grown by scikit-learn and kept as our own arrays."""

from typing import Any

import numpy as np
from sklearn.ensemble import RandomForestRegressor

from posl_models.core.compiled import Floats
from posl_models.core.registry import number, whole
from posl_models.learners.predictors.trees import Split, Trees


class Forest:
    """`feature_share` of the inputs are open to each split. Each tree grows on at most `max_examples` draws."""

    def __init__(self, trees: int, depth: int, min_leaf: int, feature_share: float, max_examples: int) -> None:
        self._max_examples = whole("max_examples", max_examples, 10, 10**9)
        self._parameters = {
            "n_estimators": whole("trees", trees, 1, 1000),
            "max_depth": whole("depth", depth, 1, 64),
            "min_samples_leaf": whole("min_leaf", min_leaf, 1, 10**6),
            "max_features": number("feature_share", feature_share, 0.001, 1),
        }

    def grow(self, x: Floats, change: Floats, weight: Floats, seed: int) -> RandomForestRegressor:
        draws = min(self._max_examples, len(x))
        forest = RandomForestRegressor(**self._parameters, max_samples=draws, random_state=seed % 2**32)
        largest = np.finfo(np.float32).max / len(x)
        return forest.fit(np.clip(x, -largest, largest), change, sample_weight=weight)


def from_forest(forest: RandomForestRegressor) -> Trees:
    return Trees.of(_convert(member.tree_, 1 / len(forest.estimators_)) for member in forest.estimators_)


def _convert(tree: Any, share: float) -> Split | float:
    left, right, feature = tree.children_left.tolist(), tree.children_right.tolist(), tree.feature.tolist()
    threshold, missing_left = _in_double_precision(tree.threshold).tolist(), tree.missing_go_to_left.tolist()
    value = (share * tree.value[:, 0, 0]).tolist()

    def branch(n: int) -> Split | float:
        if left[n] < 0:
            return value[n]
        return Split(feature[n], threshold[n], bool(missing_left[n]), branch(left[n]), branch(right[n]))

    return branch(0)


def _in_double_precision(threshold: Floats) -> Floats:
    """scikit-learn rounds an input to single precision before it compares. These split unrounded inputs alike."""
    below = threshold.astype(np.float32)
    below = np.where(below > threshold, np.nextafter(below, np.float32(-np.inf)), below)
    return (below.astype(float) + np.nextafter(below, np.float32(np.inf))) / 2
