"""The elastic net, over subjects."""

from collections.abc import Sequence

from posl_models.core.compiled import Floats
from posl_models.learners.historical.base import HistoricalLearner
from posl_models.learners.predictors.linear import fit_elastic_net
from posl_models.learners.predictors.network import Network


class ElasticNet(HistoricalLearner):
    """A linear model of standardised inputs.

    Parameters
    ----------
    penalty
        The strength of the penalty, which is scikit-learn's `alpha`.
    l1_ratio
        The lasso's share of the penalty. The rest is the ridge's.
    inputs, scaled
        As for `Learner`.
    """

    thread_safe = True

    def __init__(
        self, penalty: float = 0.01, l1_ratio: float = 0.5, inputs: Sequence[str] = ("*",), scaled: bool = True
    ) -> None:
        self.inputs, self.scaled = inputs, scaled
        self._penalty, self._l1_ratio = penalty, l1_ratio

    def fit(self, x: Floats, change: Floats, weight: Floats, seed: int) -> Network:
        return fit_elastic_net(x, change, weight, self._penalty, self._l1_ratio)
