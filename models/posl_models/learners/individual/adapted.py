"""Adapted learners: they start from the pooled forecast, and learn by how much it errs on this subject.

They run in the ensembler stage, on inputs that come with the candidates. So their state depends on no model file: it
outlasts a change of model, and a replay gives the same one. With no pooled forecast, they abstain and learn nothing.
"""

import numpy as np

from posl_models.candidates import CHANGES, POOLED, Labels
from posl_models.core.compiled import Floats, Ints, kernel
from posl_models.core.delay import Delay
from posl_models.core.layout import Layout
from posl_models.features.signs import Signs
from posl_models.features.summary.columns import SCALE, at_horizon
from posl_models.features.summary.summariser import feature_names
from posl_models.learners.individual.library import IndividualLibrary
from posl_schemas.settings import Settings


class AdaptedInputs:
    """Those features of Z that the adapted learners take, and the pooled forecast as further ones.

    `pooled` is its distance from the last value, and `pooled.NAME` that of a historical learner from it.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings, features = settings, feature_names(settings)
        own = ["pooled", *(f"pooled.{name}" for name in settings.historical)]
        pooled = [at_horizon(name, horizon) for horizon in settings.ensemble_horizons for name in own]
        delay = Delay(layout := Layout(), settings.ensemble_horizons)
        taken = IndividualLibrary(settings.adapted, [*features, *pooled], layout, delay, 0).inputs
        self._columns = np.array([j for j, name in enumerate(features) if name in taken or j <= SCALE])
        self.names = (*(features[j] for j in self._columns), *pooled) if settings.adapted else ()
        inputs = (*self.names, *Signs(settings, features).names)
        path = settings.path_horizons if settings.has_path else ()
        self.labels = Labels(settings.candidates, settings.ensemble_horizons, settings.pooled_ensembles, inputs, path)

    def library(self, layout: Layout, delay: Delay, given: int) -> IndividualLibrary:
        """The learners themselves, for a table that has the columns of `Candidates.predictions` from `given` on."""
        tables = self._settings.adapted
        first = given + CHANGES + len(self.labels.candidates) - len(tables)
        return IndividualLibrary(tables, self.names, layout, delay, first, given + POOLED)

    def select(self, z: Floats, table: Floats) -> Floats:
        """By row, with room for the signs. `table` has a line for each row and horizon."""
        inputs = np.empty((len(z), len(self.labels.inputs)))
        if self.names:
            _select(z, table, self._columns, len(self.labels.horizons), len(self._settings.historical), inputs)
        return inputs


@kernel
def _select(z: Floats, table: Floats, columns: Ints, n_horizons: int, n_historical: int, inputs: Floats) -> None:
    for i in range(len(z)):
        for j, column in enumerate(columns):
            inputs[i, j] = z[i, column]
        for h in range(n_horizons):
            line, first = table[i * n_horizons + h], len(columns) + h * (1 + n_historical)
            inputs[i, first] = line[POOLED] / z[i, SCALE]
            for k in range(n_historical):
                inputs[i, first + 1 + k] = (line[CHANGES + k] - line[POOLED]) / z[i, SCALE]
