"""Holds the selector near the first ensemble when the others part from it further than they have been scored on.

A rival that led while the forecasts lay close together has not earned the right to a far one, as at the top of a surge.
With d the present distance from the first ensemble, and D the fading sum of the squared distances whose outcomes have
come, the forecast goes D / (D + c d^2) of the way. That is how far ridge regression would go, were d an example too.
"""

import math

from posl_models.core.batch import Batch, lines_of, state_of
from posl_models.core.compiled import Ints, kernel
from posl_models.core.delay import Delay
from posl_models.core.layout import Block, Layout

MEMORY = 0.5 ** (1 / 500)


class Anchor:
    """`pull` is c at a horizon of one step. The columns `options` hold changes, and `shares` weights."""

    def __init__(self, pull: float, layout: Layout, delay: Delay, options: Block, shares: int) -> None:
        keys = delay.keys("anchor")
        self._rule = layout.blocks(keys, 1), pull, delay.waiting(keys, ["square"]).start, *options, shares

    def run(self, batch: Batch) -> None:
        """Move some of each cell's shares to the first option."""
        _hold(batch, *self._rule)


@kernel
def _hold(batch: Batch, sums: Ints, pull: float, square: int, first: int, stop: int, first_share: int) -> None:
    for cell in batch.cells:
        (now, then), scored = lines_of(batch, cell), state_of(batch, cell, sums)
        options, shares, distance = now[first:stop], now[first_share:], 0.0
        if not math.isnan(then[square]):
            scored[0] = MEMORY * scored[0] + then[square]
        for k in range(len(options)):
            if shares[k] > 0:
                distance += shares[k] * (options[k] - options[0])
        now[square] = distance**2
        if now[square] > 0:
            trust = scored[0] / (scored[0] + pull * cell.horizon * now[square])
            for k in range(len(options)):
                shares[k] *= trust
            shares[0] += 1 - trust
