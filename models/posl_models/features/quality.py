"""How far a step's input can be trusted. This labels a forecast; it never discards a reading."""

from posl_models.core.batch import Records
from posl_models.core.compiled import Floats, Ints, kernel
from posl_models.features.summary.columns import STUCK
from posl_models.features.summary.measurements import envelope_columns
from posl_models.features.summary.summariser import feature_names
from posl_schemas.records import Quality
from posl_schemas.settings import Settings

QUALITIES: tuple[Quality, ...] = ("good", "carried", "suspect", "stuck")
STUCK_STEPS = 15
SPIKE_SCALES = 10.0
NARROW_SHARE = 0.15  # Of the target: a pulse pressure of 9 mmHg at a MAP of 60 is a damped line.
_GOOD, _CARRIED, _SUSPECT, _STUCK = map(QUALITIES.index, ("good", "carried", "suspect", "stuck"))


class QualityCheck:
    def __init__(self, settings: Settings) -> None:
        self._median = feature_names(settings).index("median_5")
        self._envelope = envelope_columns(settings)

    def label(self, rows: Records, z: Floats, readings: Floats) -> None:
        """Give each row its index into `QUALITIES`."""
        _label(rows, z, readings, self._median, self._envelope)


@kernel
def _label(rows: Records, z: Floats, readings: Floats, median: int, envelope: Ints) -> None:
    for i, row in enumerate(rows):
        suspect = abs(z[i, median]) > SPIKE_SCALES
        if len(envelope):
            low, high = readings[i, envelope[0]], readings[i, envelope[1]]
            suspect = suspect or row.level < low or row.level > high or high - low < NARROW_SHARE * row.level
        if row.age > 0:
            row.quality = _CARRIED
        elif z[i, STUCK] >= STUCK_STEPS:
            row.quality = _STUCK
        else:
            row.quality = _SUSPECT if suspect else _GOOD
