"""The first columns of the ensembler's table, which hold what is published, and how that turned out."""

import math

import numpy as np

from posl_models.core.batch import Batch
from posl_models.core.compiled import Floats, kernel

# The first four wait for their outcome. `SELECTED` is an index into the ensembles followed by the candidates, or -1.
# `FLOOR` is the least that the cell may say, and is not published itself.
# The candidates' weights begin at `WEIGHTS`, and their predictions follow those.
WAITING = ("forecast", "last", "lower", "upper")
FORECAST, LAST, LOWER, UPPER, P_BELOW, SELECTED, FLOOR, WEIGHTS = range(8)
# The sums in a tally.
SCORED, COVERED, SQUARED, SQUARED_LAST, ABSOLUTE, ABSOLUTE_LAST = range(6)


def published_width(n_candidates: int) -> int:
    return WEIGHTS + 2 * n_candidates


@kernel
def tally(batch: Batch, n_horizons: int) -> Floats:
    """By horizon: the sums over the earlier forecasts whose outcomes these rows bring."""
    sums = np.zeros((n_horizons, ABSOLUTE_LAST + 1))
    for cell in batch.cells:
        then, own = batch.table[cell.then], sums[cell.h]
        error, last_error = abs(cell.outcome - then[FORECAST]), abs(cell.outcome - then[LAST])
        if math.isfinite(error + last_error):
            own[SCORED] += 1
            own[COVERED] += then[LOWER] <= cell.outcome <= then[UPPER]
            own[SQUARED] += error**2
            own[SQUARED_LAST] += last_error**2
            own[ABSOLUTE] += error
            own[ABSOLUTE_LAST] += last_error
    return sums
