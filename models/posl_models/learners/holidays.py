"""Leaves a day that a holiday is known to change greatly to the seasonal learners, which carry all of its effect.

The others earn their weights on ordinary days, and have seen too few such holidays to go more than part of the way.
"""

from collections.abc import Sequence

import numpy as np

from posl_models.candidates import CHANGES, POOLED
from posl_models.core.compiled import Floats
from posl_models.features.summary.columns import at_horizon
from posl_schemas.settings import Settings

LARGE = 3.0  # In scales.


class HolidayRest:
    def __init__(self, settings: Settings, features: Sequence[str]) -> None:
        effects = [[at_horizon("holidays.effect", each), "holidays.change_now"] for each in settings.ensemble_horizons]
        self._effects = [[*map(features.index, each)] for each in effects if each[0] in features]
        kinds = [settings.individual.get(name, {}).get("kind") for name in settings.candidates]
        self._seasonal = np.array([kind in ("seasonal_naive", "seasonal_smoothing") for kind in kinds])
        self._others = ~self._seasonal & [name not in settings.outside for name in settings.candidates]

    def withhold(self, z: Floats, predictions: Floats) -> None:
        """The pooled forecast goes too, and with it the adapted learners that correct it."""
        if self._effects:
            own = predictions[..., CHANGES : CHANGES + len(self._others)]
            is_large = (np.abs(z[:, self._effects]) > LARGE).any(axis=2)
            rests = is_large & ~np.isnan(own[..., self._seasonal]).all(axis=2)
            own[np.expand_dims(rests, 2) & self._others] = predictions[rests, POOLED] = np.nan
