"""Linear models, refitted on one subject."""

from typing import Any

import numpy as np
from sklearn.linear_model import lars_path

from posl_models.core.compiled import Flags, Floats
from posl_models.core.registry import flag, number
from posl_models.learners.individual.refitted import Refitted
from posl_models.learners.predictors.linear import fit_elastic_net, least_squares
from posl_models.learners.predictors.network import Network, Standardiser


class Linear(Refitted):
    """Least squares with an intercept.

    Parameters
    ----------
    screen
        Whether it uses only the inputs that a lasso keeps, at the penalty with the lowest BIC.
    **common
        The options of `Refitted`.
    """

    def __init__(self, screen: bool = False, **common: Any) -> None:
        super().__init__(**common)
        self._screen = flag("screen", screen)

    def fit(self, x: Floats, change: Floats) -> Network:
        standardiser = Standardiser.fit(x)
        standard = standardiser.apply(x)
        if self._screen:
            standard *= lasso_screen(standard, change)
        return Network.linear(standardiser, *least_squares(standard, change))


class ElasticNet(Refitted):
    """scikit-learn's elastic net, on standardised inputs.

    Parameters
    ----------
    penalty
        The strength of the penalty, which is scikit-learn's `alpha`.
    l1_ratio
        The lasso's share of the penalty. The rest is the ridge's.
    **common
        The options of `Refitted`.
    """

    def __init__(self, penalty: float = 0.1, l1_ratio: float = 0.5, **common: Any) -> None:
        super().__init__(**common)
        self._penalty, self._l1_ratio = number("penalty", penalty, 1e-9, 1e9), number("l1_ratio", l1_ratio, 0, 1)

    def fit(self, x: Floats, change: Floats) -> Network:
        return fit_elastic_net(x, change, np.ones(len(x)), self._penalty, self._l1_ratio)


def lasso_screen(standard: Floats, change: Floats) -> Flags:
    """Which standardised inputs have a coefficient where the lasso's path has its least BIC."""
    if not standard.any() or not change.std() > 0:
        return np.zeros(standard.shape[1], bool)
    count, response = len(change), (change - change.mean()) / change.std()
    path = lars_path(standard, response, method="lasso")[2]
    error = np.mean((response[:, None] - standard @ path) ** 2, axis=0)
    size = np.count_nonzero(path, axis=0)
    bic = count * np.log(np.maximum(error, 1e-12)) + np.log(count) * size
    # With nearly as many inputs as examples the error vanishes, and BIC would keep them all.
    return path[:, np.where(size <= count / 2, bic, np.inf).argmin()] != 0
