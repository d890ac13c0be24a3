"""What a historical learner is, and the built-in ones by import path, so that naming one loads none."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from posl_models.core.compiled import Floats
from posl_models.learners.predictors.network import Network
from posl_models.learners.predictors.trees import Trees

Predictor = Network | Trees


class HistoricalLearner(ABC):
    """Fits the change of the target on the features that `inputs` names, as `Learner` does, but over subjects."""

    inputs: Sequence[str] = ("*",)
    scaled: bool = True
    screen: int = 0  # How many time-varying inputs it keeps, or 0 for all. The trainer sets and applies this.
    lacks: str = ""  # What must be installed before it can be fitted. Until then the trainer leaves it out.
    thread_safe: bool = False  # Whether shallow copies of it may be fitted at the same time.
    input_names: Sequence[str] = ()  # These two describe the examples. The trainer sets them before each fit.
    subjects: int = 1

    @abstractmethod
    def fit(self, x: Floats, change: Floats, weight: Floats, seed: int) -> Predictor:
        """`x` has NaN where a feature is unknown. The result is data only: trees, or a network of one layer or more."""


KINDS = {
    "elastic_net": "posl_models.learners.historical.elastic_net:ElasticNet",
    "boosted_trees": "posl_models.learners.historical.boosted_trees:BoostedTrees",
    "neural_network": "posl_models.learners.historical.neural_network:NeuralNetwork",
    "random_forest": "posl_models.learners.historical.random_forest:RandomForest",
    "linear": "posl_models.learners.historical.linear:Linear",
    "bayesian_linear": "posl_models.learners.historical.linear:BayesianLinear",
    "bart": "posl_models.learners.historical.bart:Bart",
}
