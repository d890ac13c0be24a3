"""Outside forecasts as candidates. They come as signals, so Z has them."""

from collections.abc import Sequence

import numpy as np

from posl_models.core.compiled import Floats
from posl_models.features.summary.columns import LEVEL, at_horizon
from posl_schemas.settings import Settings


class OutsideForecasts:
    def __init__(self, settings: Settings, features: Sequence[str]) -> None:
        names = [[at_horizon(f"{name}.prediction", h) for name in settings.outside] for h in settings.ensemble_horizons]
        self._columns = np.array([list(map(features.index, of_horizon)) for of_horizon in names], np.intp)

    def fill(self, z: Floats, predictions: Floats, first: int) -> None:
        """Their changes, into `predictions` by row and horizon, from the column `first` on. NaN where none came."""
        if self._columns.size:
            predictions[..., first : first + self._columns.shape[1]] = z[:, self._columns] - z[:, LEVEL, None, None]
