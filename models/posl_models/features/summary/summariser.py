"""The summary Z: a subject's past, as a vector of fixed length that is updated step by step.

Most features are distances from the last value, in units of the subject's own scale: its usual change in one
step. That lets one pooled model serve calm and restless subjects, and any unit of measurement. A feature
that is not known is NaN.
"""

import numpy as np

from posl_models.core.batch import Batch, Records
from posl_models.core.compiled import Floats, Ints
from posl_models.core.layout import Layout
from posl_models.features.summary.columns import Columns
from posl_models.features.summary.holidays import HolidayFeatures
from posl_models.features.summary.measurements import MeasurementFeatures
from posl_models.features.summary.seasons import SeasonFeatures
from posl_models.features.summary.target import TargetFeatures
from posl_models.features.time.context import context_features
from posl_schemas.settings import Settings


class Summariser:
    def __init__(self, settings: Settings, layout: Layout) -> None:
        columns = Columns()
        self._target = TargetFeatures(settings, layout, columns)
        self._measurements = MeasurementFeatures(settings, layout, columns)
        self._seasons = SeasonFeatures(settings, layout, columns)
        self._holidays = HolidayFeatures(settings, layout, columns) if settings.holidays else None
        self._n_context = len(context := context_features(settings))
        self._context = columns.add(context)
        self.names, self.last_value = columns.names, self._target.last_value

    def run(self, states: Floats, slots: Ints, rows: Records, readings: Floats) -> Floats:
        """Take in each row, and return Z.

        Its readings are the measurements, the target first; the linked subjects' mean; and the context's features.
        """
        batch = Batch(states, slots, rows, np.empty((len(rows), len(self.names))))
        batch.z.fill(np.nan)
        self._target.fill(batch, readings)
        self._measurements.fill(batch, readings)
        self._seasons.fill(batch, self._holidays.fill(batch) if self._holidays else None)
        if self._n_context:
            batch.z[:, self._context : self._context + self._n_context] = readings[:, -self._n_context :]
        return batch.z


def feature_names(settings: Settings) -> list[str]:
    return Summariser(settings, Layout()).names
