"""What speaks for an episode in a subject's summary, and how much each sign counts before anything is learned."""

from collections.abc import Sequence

import numpy as np

from posl_models.core.arrays import require
from posl_models.core.batch import Records
from posl_models.core.compiled import Floats, Ints, kernel
from posl_models.features.summary.columns import LEVEL, SCALE
from posl_schemas.settings import Settings

# Each is taken as a margin: how many of the subject's usual changes it lies on the safe side of the threshold.
_LEVELS = ("median_5", "mean_5", "mean_30", "mean_240", "extreme")
_RESTLESSNESS = ("persistence_15", "volatility_15", "volatility_3", "spread_60")
# `reach` is how far the pooled quantile on the bad side lies from the forecast, and `room` the margin in such reaches.
_OF_THE_FORECAST = ("level", "forecast", "reach", "room")
_N_FIRST, _N_LEVELS = len(_OF_THE_FORECAST), len(_LEVELS)
SIGNS = (*_OF_THE_FORECAST, *_LEVELS, *_RESTLESSNESS)
# From the subject's own episodes: the share of its recent steps beyond the threshold, and in an episode.
BEYOND_HALF_LIVES, EPISODE_HALF_LIVES = (5.0, 30.0, 240.0), (60.0, 720.0)
TERMS = (
    *SIGNS,
    *(f"beyond_{half_life:g}" for half_life in BEYOND_HALF_LIVES),
    *(f"episode_{half_life:g}" for half_life in EPISODE_HALF_LIVES),
    "run",
    "intercept",
)
# A subject is at risk while it is on the safe side and has had no episode of late. Each phase has its own weights.
AT_RISK, BEYOND, IN_EPISODE = PHASES = range(3)


def default_weights() -> Floats:
    """By phase and term. They are round numbers, so that they hold nobody's data."""
    guess = {"level": -1.2, "mean_5": -0.3, "spread_60": 0.7, "beyond_30": 1.0, "run": 1.0, "intercept": -1.0}
    return np.array([[guess.get(term, 0.0) for term in TERMS]] * len(PHASES))


def no_weights() -> Floats:
    return np.empty((0, len(TERMS)))


def require_weights(weights: Floats) -> None:
    """For those that come from outside."""
    require(weights, float, len(PHASES) if weights.size else 0, len(TERMS))
    if not (abs(weights) < 1e6).all():
        raise ValueError("its weights of episodes make no sense")


def side(settings: Settings) -> float:
    """The sign under which the safe side is the positive one."""
    return 1.0 if settings.episodes.direction == "below" else -1.0


class Signs:
    def __init__(self, settings: Settings, features: Sequence[str]) -> None:
        self._side = side(settings)
        self.names = () if settings.threshold is None else tuple(f"#{name}" for name in SIGNS)
        self.nearest = int(np.argmin(settings.ensemble_horizons))  # The horizon whose pooled forecast is a sign.
        self.quantile = "lower" if self._side > 0 else "upper"
        extreme = "min_15" if self._side > 0 else "max_15"
        self._columns = np.array([features.index(extreme if name == "extreme" else name) for name in SIGNS[_N_FIRST:]])

    def fill(self, signs: Floats, rows: Records, z: Floats, pooled_change: Floats, quantile: Floats) -> None:
        """Write them into the last columns of `signs`. With no threshold there are none."""
        if self.names:
            _fill(signs, rows, z, pooled_change.copy(), quantile.copy(), self._side, self._columns)


@kernel
def _fill(out: Floats, rows: Records, z: Floats, pooled: Floats, quantile: Floats, side: float, at: Ints) -> None:
    for i in range(len(z)):
        signs, scale = out[i, -_N_FIRST - len(at) :], z[i, SCALE]
        margin = (z[i, LEVEL] - rows[i].threshold) / scale
        ahead = side * (margin + _or_zero(pooled[i] / scale))
        reach = np.maximum(side * (pooled[i] - quantile[i]) / scale, 0.2)
        signs[0], signs[1] = np.arcsinh(side * margin), np.arcsinh(ahead)
        signs[2], signs[3] = _or_zero(np.log(reach)), _or_zero(np.arcsinh(2 * ahead / reach))
        for j, column in enumerate(at):
            if j < _N_LEVELS:
                signs[_N_FIRST + j] = np.arcsinh(side * (margin + _or_zero(z[i, column])))
            else:
                signs[_N_FIRST + j] = _or_zero(np.log(z[i, column] + 0.1))


@kernel
def _or_zero(value: float) -> float:
    return 0.0 if np.isnan(value) else value
