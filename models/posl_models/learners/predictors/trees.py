"""A sum of decision trees, as flat arrays."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from posl_models.core.arrays import require
from posl_models.core.compiled import Floats, kernel

MAX_DEPTH = 256
_LANES = 32


class Split(NamedTuple):
    """Values up to the threshold go left. A branch is another split, or a leaf's value."""

    feature: int
    threshold: float
    missing_left: bool
    left: "Split | float"
    right: "Split | float"


# For the kernel, a node's numbers lie together, so that a step down a tree reads memory once.
_NODE = np.dtype([("column", "u4"), ("child", "u4"), ("threshold", "f8")], align=True)


class Trees(Struct, tag="trees", dict=True):
    """Node `n` leads to `child[n] + (x[column[n]] > threshold[n])`, and a leaf leads to itself.

    So a walk is `depth` steps without a branch. Each feature has two columns: NaN is -inf in the even one and
    +inf in the odd one, and a split reads the one that sends NaN its way.

    >>> Trees.of([Split(0, 1.5, False, 10.0, 20.0), 1.0]).predict(np.array([[1.0], [2.0], [np.nan]]))
    array([11., 21., 21.])
    """

    root: np.ndarray
    depth: np.ndarray
    column: np.ndarray
    threshold: np.ndarray
    child: np.ndarray
    value: np.ndarray

    @classmethod
    def of(cls, trees: Iterable[Split | float]) -> "Trees":
        roots, depths = [], []
        nodes: list[tuple[int, float, int, float]] = []
        for tree in trees:
            roots.append(len(nodes))
            queue = [(tree, 0)]
            for node, depth in queue:
                if isinstance(node, Split):
                    column = 2 * node.feature + (not node.missing_left)
                    nodes.append((column, min(node.threshold, np.finfo(float).max), roots[-1] + len(queue), 0.0))
                    queue += [(node.left, depth + 1), (node.right, depth + 1)]
                else:
                    nodes.append((0, np.inf, len(nodes), node))
            depths.append(queue[-1][1])
        column_, threshold, child, value = np.array(nodes).T.copy()
        return cls(
            np.array(roots, "i4"), np.array(depths, "i4"), column_.astype("i4"), threshold, child.astype("i4"), value
        )

    def validate(self, n_inputs: int) -> None:
        nodes = self.value.size
        require(self.root, np.int32, None)
        require(self.depth, np.int32, len(self.root))
        for array, dtype in (
            (self.column, np.int32),
            (self.child, np.int32),
            (self.threshold, float),
            (self.value, float),
        ):
            require(array, dtype, nodes)
        furthest = self.child.astype(np.int64) + (self.threshold != np.inf)
        bounded = [(self.root, nodes), (self.child, nodes), (furthest, nodes), (self.column, 2 * n_inputs)]
        if any(((array < 0) | (array >= limit)).any() for array, limit in [*bounded, (self.depth, MAX_DEPTH)]):
            raise ValueError("a tree points outside the model")
        # So a prediction takes no more steps than the file has nodes.
        if len(self.root) + self.depth.sum(dtype=np.int64) > nodes or not np.isfinite(self.value).all():
            raise ValueError("the trees' leaves are not all there")

    def predict(self, x: Floats) -> Floats:
        return _walk(np.ascontiguousarray(x), *self._packed)

    @cached_property
    def _packed(self) -> tuple[np.ndarray, np.ndarray, Floats]:
        nodes = np.empty(len(self.value), _NODE)
        nodes["column"], nodes["child"], nodes["threshold"] = self.column, self.child, self.threshold
        return np.column_stack([self.root, self.depth]), nodes, self.value


@kernel
def _walk(x: Floats, trees: np.ndarray, nodes: np.ndarray, values: Floats) -> Floats:
    """Walk many rows, or with few rows many trees, side by side, so that the processor overlaps their memory reads.

    Unsigned indices spare the test for a negative one.
    """
    columns, total = np.empty((min(_LANES, len(x)), 2 * x.shape[1])), np.zeros(len(x))
    node, row = np.empty(_LANES, np.uint32), np.empty(_LANES, np.uint32)
    for first in range(0, len(x), _LANES):
        count = min(_LANES, len(x) - first)
        for i in range(count):
            for j in range(x.shape[1]):
                feature = x[first + i, j]
                columns[i, 2 * j] = -np.inf if np.isnan(feature) else feature
                columns[i, 2 * j + 1] = np.inf if np.isnan(feature) else feature
        for lane in range(_LANES):
            row[lane] = lane % count
        for first_tree in range(0, len(trees), _LANES // count):
            lanes, depth = 0, 0
            for tree in range(first_tree, min(first_tree + _LANES // count, len(trees))):
                for i in range(count):
                    node[lanes + i] = trees[tree, 0]
                lanes, depth = lanes + count, max(depth, trees[tree, 1])
            for _ in range(depth):
                for lane in range(lanes):
                    at = nodes[node[lane]]
                    node[lane] = at.child + (columns[row[lane], at.column] > at.threshold)
            for lane in range(lanes):
                total[first + row[lane]] += values[node[lane]]
    return total
