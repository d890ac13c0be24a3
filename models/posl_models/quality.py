"""How far a step's input can be trusted. This labels a forecast; it never discards a reading."""

import numpy as np

from posl_models.candidates import QUALITIES
from posl_models.compiled import Floats, Ints
from posl_models.summary import AGE, LEVEL, STUCK, feature_names
from posl_schemas.settings import Settings

STUCK_STEPS = 15
SPIKE_SCALES = 10.0
NARROW_SHARE = 0.15  # Of the target: a pulse pressure of 9 mmHg at a MAP of 60 is a damped line.


class QualityCheck:
    def __init__(self, settings: Settings) -> None:
        self._median = feature_names(settings).index("median_5")
        self._envelope = [list(settings.ranges).index(name) for name in settings.envelope or ()]

    def run(self, z: Floats, readings: Floats) -> Ints:
        """An index into `QUALITIES` for each row. Later checks overrule earlier ones."""
        quality = np.zeros(len(z), np.int64)
        suspect = np.abs(z[:, self._median]) > SPIKE_SCALES
        if self._envelope:
            (low, high), level = readings[:, self._envelope].T, z[:, LEVEL]
            suspect |= (level < low) | (level > high) | (high - low < NARROW_SHARE * level)
        quality[suspect] = QUALITIES.index("suspect")
        quality[z[:, STUCK] >= STUCK_STEPS] = QUALITIES.index("stuck")
        quality[z[:, AGE] > 0] = QUALITIES.index("carried")
        return quality
