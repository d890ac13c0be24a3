"""What was said at one step waits here for the step at which its outcome comes."""

from collections.abc import Sequence

import numpy as np

from posl_models.compiled import Floats, Ints, kernel
from posl_models.layout import Layout, Rows


class Delay:
    """Every learner and every risk gets its examples through one of these, so no loss is ever in sample."""

    def __init__(self, layout: Layout, name: str, horizon: int, columns: Sequence[str]) -> None:
        self._horizon = horizon
        self._block = layout.block(f"{name} waiting", horizon, ["#", *columns])

    def exchange(self, rows: Rows, values: Floats) -> Floats:
        """Keep each row's values, and return those kept exactly `horizon` steps before, or NaN."""
        earlier = np.full(values.shape, np.nan)
        _exchange(*rows, *self._block, self._horizon, np.ascontiguousarray(values), earlier)
        return earlier


@kernel
def _exchange(
    states: Floats, slots: Ints, steps: Ints, start: int, stop: int, horizon: int, values: Floats, earlier: Floats
) -> None:
    width = values.shape[1]
    for i in range(len(slots)):
        at = start + steps[i] % horizon * (width + 1)
        entry = states[slots[i], at : at + width + 1]
        due = entry[0] == steps[i] > 0
        entry[0] = steps[i] + horizon
        for j in range(width):
            if due:
                earlier[i, j] = entry[j + 1]
            entry[j + 1] = values[i, j]
