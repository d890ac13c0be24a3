"""Regression with ARIMA errors, whose order is chosen at each fit."""

import contextlib
import itertools
import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_toeplitz
from statsmodels.tsa.arima.estimators.hannan_rissanen import hannan_rissanen
from statsmodels.tsa.arima_process import arma_acovf
from statsmodels.tsa.innovations.arma_innovations import arma_innovations
from statsmodels.tsa.stattools import kpss

from posl_models.core.compiled import Floats
from posl_models.core.registry import names, whole
from posl_models.learners.individual.linear import lasso_screen
from posl_models.learners.individual.refitted import Refitted
from posl_models.learners.predictors.linear import least_squares
from posl_models.learners.predictors.network import Network, Standardiser

MEMORY = 60  # A forecast rests on at most this many of the newest errors.
_KPSS_AT_5_PERCENT = 0.463


class ArimaFit(NamedTuple):
    regression: Network
    order: tuple[int, int, int]
    weights: Floats  # Of the newest errors, oldest first, in the forecast of the error.

    def predict(self, histories: Floats) -> Floats:
        """A history is the newest examples, each (level, regressors, change), and last the row to forecast."""
        changes = []
        for rows in histories[:, -len(self.weights) - 1 :]:
            expected = self.regression.predict(rows[:, 1:-1]) - rows[:, 0]
            changes.append(expected[-1] + np.sum(self.weights * (rows[:, -1] - expected)[:-1]))
        return np.array(changes)


class Arima(Refitted):
    """The target is a regression on the `inputs` of a horizon before that the lasso keeps, plus an ARIMA error.

    The KPSS test decides whether to difference once, and AICc picks the orders, up to `max_ar` and `max_ma`.
    """

    def __init__(
        self,
        max_ar: int = 2,
        max_ma: int = 2,
        first: int = 60,
        every: int = 5,
        window: int = 720,
        inputs: Sequence[str] = ("*.level",),
    ) -> None:
        first, window = whole("first", first, 20, 10_000), whole("window", window, 20, 10_000)
        super().__init__(first, every, window, ["level", *names("inputs", inputs)], scaled=False)
        ar, ma = range(whole("max_ar", max_ar, 0, 5) + 1), range(whole("max_ma", max_ma, 0, 5) + 1)
        self._orders = list(itertools.product(ar, ma))

    def fit(self, x: Floats, change: Floats) -> ArimaFit:
        target, standardiser = x[:, 0] + change, Standardiser.fit(x[:, 1:])
        standard = standardiser.apply(x[:, 1:])
        standard *= lasso_screen(standard, change)
        coefficients, intercept = least_squares(standard, target)
        errors = target - standard @ coefficients - intercept
        differenced = _wanders(errors)
        if differenced:
            coefficients = least_squares(np.diff(standard, axis=0), np.diff(target))[0]
            errors = np.diff(target - standard @ coefficients)
        ar, ma = _choose_arma(errors, self._orders)
        weights = forecast_weights(ar, differenced, ma, self.horizon, min(MEMORY, len(x)))
        return ArimaFit(Network.linear(standardiser, coefficients, intercept), (len(ar), differenced, len(ma)), weights)

    def state_size(self, n_inputs: int) -> int:
        """The newest examples have a place of their own, since they move on even if the fit is fixed."""
        return MEMORY * (n_inputs + 1) + super().state_size(n_inputs)

    def learn(self, state: Floats, x: Floats, change: float) -> None:
        recent, kept = _parts(state, x)
        recent[:-1], recent[-1] = recent[1:], (*x, change)
        super().learn(kept, x, change)

    def predict(self, state: Floats, x: Floats) -> float:
        recent, kept = _parts(state, x)
        return super().predict(kept, np.vstack([recent, np.append(x, 0)]))


def _parts(state: Floats, x: Floats) -> tuple[Floats, Floats]:
    size = MEMORY * (len(x) + 1)
    return state[:size].reshape(MEMORY, -1), state[size:]


def forecast_weights(ar: Floats, differenced: int, ma: Floats, horizon: int, memory: int) -> Floats:
    """The best linear forecast of an ARIMA series from its last `memory` values, as their weights, oldest first."""
    known = memory - differenced
    covariance = arma_acovf(np.r_[1, -ar], np.r_[1, ma], known + horizon)
    leads = range(1, horizon + 1) if differenced else [horizon]
    weights = solve_toeplitz(covariance[:known], sum(covariance[lead : lead + known] for lead in leads))
    if differenced:  # The last value, plus the forecasts of the steps from it.
        weights = np.diff(np.r_[-1, weights, 0])
    return weights[::-1].copy()


def _wanders(errors: Floats) -> int:
    if not errors.std() > 0:
        return 0
    with warnings.catch_warnings(action="ignore"):  # About its p-value, which is not used.
        statistic, *_ = kpss(errors, nlags=int(3 * math.sqrt(len(errors)) / 13))
    return int(statistic > _KPSS_AT_5_PERCENT)


def _choose_arma(series: Floats, orders: list[tuple[int, int]]) -> tuple[Floats, Floats]:
    """Hannan and Rissanen's regressions cost a small part of a search for the greatest likelihood."""
    best, least = (np.empty(0), np.empty(0)), math.inf
    if not series.std() > 0:
        return best
    series = series / series.std()
    for p, q in orders:
        with contextlib.suppress(ValueError, np.linalg.LinAlgError):  # The series may not bear this order.
            estimate = hannan_rissanen(series, p, q, demean=False, unbiased=False)[0]
            ar, ma = estimate.ar_params, estimate.ma_params
            if estimate.is_stationary and (aicc := _aicc(series, ar, ma)) < least:
                best, least = (ar, ma), aicc
    return best


def _aicc(series: Floats, ar: Floats, ma: Floats) -> float:
    innovations, variances = arma_innovations(series, ar, ma)
    count, size = len(series), len(ar) + len(ma) + 1
    deviance = count * np.log(np.mean(innovations**2 / variances)) + np.log(variances).sum()
    return float(deviance + 2 * size * count / (count - size - 1))
