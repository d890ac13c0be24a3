"""The built-in historical learners, by import path, so that naming one loads none."""

KINDS = {
    "elastic_net": "posl_models.historical.elastic_net:ElasticNet",
    "boosted_trees": "posl_models.historical.boosted_trees:BoostedTrees",
    "neural_network": "posl_models.historical.neural_network:NeuralNetwork",
    "random_forest": "posl_models.historical.random_forest:RandomForest",
    "linear": "posl_models.historical.linear:Linear",
    "bayesian_linear": "posl_models.historical.linear:BayesianLinear",
    "bart": "posl_models.historical.bart:Bart",
}
