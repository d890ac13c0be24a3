"""Linear regression and the elastic net, for learners of both kinds."""

import numpy as np
from sklearn.linear_model import ElasticNet

from posl_models.core.compiled import Floats
from posl_models.learners.predictors.network import Network, Standardiser


def least_squares(standard: Floats, change: Floats, weight: Floats | None = None) -> tuple[Floats, float]:
    """The coefficients of standardised inputs, and the intercept."""
    design = np.column_stack([standard, np.ones(len(standard))])
    weighted = design if weight is None else design * weight[:, None]
    solution = np.linalg.lstsq(weighted.T @ design, weighted.T @ change, rcond=1e-10)[0]
    return solution[:-1], float(solution[-1])


def fit_elastic_net(x: Floats, change: Floats, weight: Floats, penalty: float, l1_ratio: float) -> Network:
    standardiser = Standardiser.fit(x)
    model = ElasticNet(penalty, l1_ratio=l1_ratio, precompute=True, copy_X=False)
    model.fit(standardiser.apply(x), change, sample_weight=weight)
    return Network.linear(standardiser, model.coef_, model.intercept_)
