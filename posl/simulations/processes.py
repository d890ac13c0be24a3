"""The simulations' processes: ARMA, and Gaussian mixture autoregressions after the idea of the R package gratis."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter
from scipy.special import entr

from posl_models.core.compiled import Flags, Floats

BURN_IN = 200
ENTROPY, TREND = 0.7, 0.05
_ORDER, _DRAWS = 3, 3000


class Arma(NamedTuple):
    """A Gaussian process about zero, with unit noise."""

    ar: tuple[float, ...] = ()
    ma: tuple[float, ...] = ()

    def draw(self, random: np.random.Generator, count: int, length: int) -> Floats:
        return self._filter(random.standard_normal((count, BURN_IN + length)))[:, BURN_IN:]

    def floor(self, horizon: int) -> float:
        """The least possible MSE: the variance of the noise that is yet to come.

        >>> round(AR.floor(10), 2), round(MA.floor(10), 2)
        (5.41, 1.64)
        """
        return float(np.sum(self._filter(np.eye(horizon)[0]) ** 2))

    def _filter(self, noise: Floats) -> Floats:
        return lfilter([1, *self.ma], [1, *np.negative(self.ar)], noise)


AR = Arma(ar=(0.6, 0.4, 0.1, -0.1, -0.05))
MA = Arma(ma=(-0.5, -0.3, -0.1, 0.2, 0.5))


def draw_mixtures(random: np.random.Generator, stabilities: Floats, length: int) -> Floats:
    """A series for each stability: those of many random models nearest to the entropy and trend, scaled to it."""
    series = _random_series(random, length)
    distance = np.hypot(entropy(series) - ENTROPY, trend(series) - TREND)
    nearest = series[random.permutation(np.argsort(distance)[: len(stabilities)])]
    return nearest * np.sqrt(stabilities / stability(nearest))[:, None]


def entropy(series: Floats) -> Floats:
    """Of the smoothed periodogram: near 1 for white noise."""
    power = uniform_filter1d(np.abs(np.fft.rfft(series)[:, 1:]) ** 2, 5)
    return entr(power / power.sum(axis=1, keepdims=True)).sum(axis=1) / np.log(power.shape[1])


def trend(series: Floats) -> Floats:
    """The share of the variance that a moving average over a tenth of the series explains."""
    remainder = series - uniform_filter1d(series, series.shape[1] // 10 | 1)
    return np.maximum(1 - remainder.var(axis=1) / series.var(axis=1), 0)


def stability(series: Floats) -> Floats:
    """The variance of the means of windows of ten steps."""
    return series.reshape(len(series), -1, 10).mean(axis=2).var(axis=1, ddof=1)


def _random_series(random: np.random.Generator, length: int) -> Floats:
    """At each step, a series follows one of its two autoregressions, which is drawn afresh."""
    coefficients = _from_partial_correlations(random.uniform(-1, 1, (_DRAWS, 2, _ORDER)))
    shares = random.dirichlet([1, 1], _DRAWS)
    stable = _has_variance(coefficients, shares)
    coefficients, shares = coefficients[stable], shares[stable]
    models = np.arange(len(shares))
    spreads = random.uniform(0.5, 1.5, shares.shape)
    series = np.zeros((BURN_IN + length, len(models)))
    for step in range(_ORDER, len(series)):
        component = (random.random(len(models)) < shares[:, 1]).astype(int)
        mean = np.einsum("ml,lm->m", coefficients[models, component], series[step - _ORDER : step][::-1])
        series[step] = mean + spreads[models, component] * random.standard_normal(len(models))
    return series[BURN_IN:].T.copy()


def _from_partial_correlations(partial: Floats) -> Floats:
    """The Durbin-Levinson recursion, whose every result is stationary."""
    coefficients = partial.copy()
    for k in range(1, _ORDER):
        coefficients[..., :k] -= partial[..., k, None] * coefficients[..., k - 1 :: -1]
    return coefficients


def _has_variance(coefficients: Floats, shares: Floats) -> Flags:
    """Switching between stationary components can still explode."""
    companion = np.tile(np.eye(_ORDER, k=-1), (*shares.shape, 1, 1))
    companion[:, :, 0] = coefficients
    second_moments = np.einsum("mc,mcij,mckl->mikjl", shares, companion, companion).reshape(-1, _ORDER**2, _ORDER**2)
    return np.abs(np.linalg.eigvals(second_moments)).max(axis=1) < 1
