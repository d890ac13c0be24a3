"""Linear models: ordinary least squares, and Bayesian."""

from collections.abc import Sequence

from sklearn.linear_model import BayesianRidge

from posl_models.core.compiled import Floats
from posl_models.learners.historical.base import HistoricalLearner
from posl_models.learners.predictors.linear import least_squares
from posl_models.learners.predictors.network import Network, Standardiser


class Linear(HistoricalLearner):
    """Weighted least squares with an intercept. Inputs that repeat each other share a coefficient.

    Parameters
    ----------
    inputs, scaled
        As for `Learner`.
    """

    thread_safe = True

    def __init__(self, inputs: Sequence[str] = ("*",), scaled: bool = True) -> None:
        self.inputs, self.scaled = inputs, scaled

    def fit(self, x: Floats, change: Floats, weight: Floats, seed: int) -> Network:
        standardiser = Standardiser.fit(x)
        return Network.linear(standardiser, *least_squares(standardiser.apply(x), change, weight))


class BayesianLinear(Linear):
    """The posterior mean under a normal prior, whose width and the noise's are those with the most evidence."""

    thread_safe = True

    def fit(self, x: Floats, change: Floats, weight: Floats, seed: int) -> Network:
        standardiser = Standardiser.fit(x)
        model = BayesianRidge(copy_X=False).fit(standardiser.apply(x), change, sample_weight=weight)
        return Network.linear(standardiser, model.coef_, model.intercept_)
