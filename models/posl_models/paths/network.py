"""A path network, as data: from the view of a series at some horizon to the quantiles there."""

from functools import cache, cached_property
from pathlib import Path

import numpy as np
from msgspec import Struct

from posl_models.candidates import N_LEVELS
from posl_models.core import arrays
from posl_models.core.compiled import Floats, Singles
from posl_models.learners.predictors.network import Standardiser, forward, require_layers
from posl_models.paths.view import WIDTH

SIMULATED_FILE = Path(__file__).with_name("simulated.network")


class PathNetwork(Struct, dict=True):
    """`layers` are as in `Network`. It takes the view, and then the features of Z that `inputs` names at the horizon.

    It was fitted for horizons up to `reach`. `share` is its weight beside the simulated network's, to begin with.
    """

    layers: list[np.ndarray]
    inputs: list[str]
    standardiser: Standardiser
    reach: int
    share: float

    def validate(self) -> None:
        self.standardiser.validate(len(self.inputs))
        require_layers(self.layers, WIDTH + len(self.inputs), N_LEVELS)
        if not 0 < self.share < 1:
            raise ValueError("its path network's share makes no sense")

    def predict(self, views: Singles, features: Floats | None = None) -> Singles:
        """The asinh of each quantile's distance from the centre, in units. They may still cross."""
        signal = views
        if features is not None and self.inputs:
            signal = np.hstack([views, self.standardiser.apply(features).astype(np.float32)])
        for layer in self._singles:
            signal = forward(signal, layer, layer is not self._singles[-1])
        return signal

    @cached_property
    def _singles(self) -> list[Singles]:
        return [layer.astype(np.float32) for layer in self.layers]


@cache
def simulated_network() -> PathNetwork:
    """The one in the package, which was fitted on simulated series alone."""
    return arrays.decode(SIMULATED_FILE.read_bytes(), PathNetwork, "the simulated path network")
