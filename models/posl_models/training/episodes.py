"""Fits the pooled weights of the probability of an episode."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from posl_models.core.batch import Batch
from posl_models.core.compiled import Floats
from posl_models.core.layout import Layout
from posl_models.episodes.tracker import Tracker, track_all, wait_of
from posl_models.features.signs import PHASES, default_weights, no_weights
from posl_models.training.dataset import Dataset
from posl_schemas.settings import Settings

_PENALTY = 10.0  # Draws the weights to the default ones, which is where they stay if episodes are rare.


def fit_episodes(settings: Settings, data: Dataset, signs: Floats, chosen: np.ndarray) -> Floats:
    """By phase and term, from the `chosen` rows."""
    if settings.threshold is None:
        return no_weights()
    tracker = Tracker.of(settings, layout := Layout())
    terms, phases, onsets = track_all(
        tracker, Batch(np.zeros((len(data.stays), layout.size)), data.slots, data.rows, signs)
    )
    later, is_known = data.later(wait_of(tracker))
    began, weights = onsets[later] > data.steps, default_weights()
    for phase in PHASES:
        some = chosen & is_known & (phases == phase)
        weights[phase] = logistic_regression(terms[some], began[some], weights[phase], _PENALTY)
    return weights


def logistic_regression(x: Floats, happened: np.ndarray, centre: Floats, penalty: float) -> Floats:
    """With a ridge penalty on the distance from `centre`."""

    def loss(weights: Floats) -> tuple[float, Floats]:
        logits, away = x @ weights, weights - centre
        value = np.logaddexp(0, logits).sum() - logits @ happened + penalty * away @ away / 2
        return value, x.T @ (expit(logits) - happened) + penalty * away

    def curvature(weights: Floats) -> Floats:
        probabilities = expit(x @ weights)
        return np.asarray((x.T * (probabilities * (1 - probabilities))) @ x + penalty * np.eye(len(centre)))

    return np.asarray(minimize(loss, centre, jac=True, hess=curvature, method="trust-exact", options={"gtol": 1e-3}).x)
