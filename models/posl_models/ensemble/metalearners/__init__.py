"""The meta-learners that update their weights after each outcome, as a user's own do.

`discrete`, `nnls` and `convex` minimise a risk matrix instead, and are in `ensemble/minimising.py`.
"""

# By import path, so that naming one loads none.
KINDS = {
    "exponential_weights": "posl_models.ensemble.metalearners.exponential_weights:ExponentialWeights",
    "fixed_share": "posl_models.ensemble.metalearners.fixed_share:FixedShare",
    "boa": "posl_models.ensemble.metalearners.boa:Boa",
    "mlpol": "posl_models.ensemble.metalearners.mlpol:MlPol",
}
