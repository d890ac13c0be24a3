"""The self-exciting threshold autoregression."""

from typing import NamedTuple

import numpy as np

from posl_models.core.compiled import Floats
from posl_models.core.registry import whole
from posl_models.learners.individual.refitted import Refitted
from posl_models.learners.predictors.linear import least_squares
from posl_models.learners.predictors.network import Network, Standardiser

_THRESHOLD_QUANTILES = np.linspace(0.15, 0.85, 15)


class Setar(Refitted):
    """Two autoregressions on the last `order` values. The value `delay` steps ago, against a threshold, picks one.

    Each is fitted straight to the horizon. The threshold is the one with the least squared error.
    """

    def __init__(self, order: int = 3, delay: int = 0, first: int = 60, every: int = 5, window: int = 720) -> None:
        lags = [f"lag_{lag}" for lag in range(1, whole("order", order, 1, 7))]
        super().__init__(first, every, window, ["level", *lags], scaled=False)
        self._delay = whole("delay", delay, 0, order - 1)

    def fit(self, x: Floats, change: Floats) -> "Regimes":
        standardiser = Standardiser.fit(x)
        standard, switch = standardiser.apply(x), _value_before(x, self._delay)

        def regime(rows: np.ndarray) -> tuple[Network, float]:
            coefficients, intercept = least_squares(standard[rows], change[rows])
            error = np.sum((change[rows] - standard[rows] @ coefficients - intercept) ** 2)
            return Network.linear(standardiser, coefficients, intercept), error

        single, least = regime(np.ones(len(x), bool))
        best = Regimes(self._delay, np.inf, single, single)
        for threshold in np.unique(np.quantile(switch, _THRESHOLD_QUANTILES)):
            above = switch > threshold
            if min(above.sum(), (~above).sum()) >= 3 * (x.shape[1] + 1):
                (low, low_error), (high, high_error) = regime(~above), regime(above)
                if low_error + high_error < least:
                    best, least = Regimes(self._delay, threshold, low, high), low_error + high_error
        return best


class Regimes(NamedTuple):
    delay: int
    threshold: float
    low: Network
    high: Network

    def predict(self, x: Floats) -> Floats:
        return np.where(_value_before(x, self.delay) > self.threshold, self.high.predict(x), self.low.predict(x))


def _value_before(x: Floats, delay: int) -> Floats:
    """A lag is a distance from the level, and an unknown one counts as none."""
    return x[:, 0] + np.nan_to_num(x[:, delay]) if delay else x[:, 0]
