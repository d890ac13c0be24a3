"""The threshold that is in force for a subject at a step: its own, or else that of the settings."""

import math
from collections.abc import Sequence

import numpy as np

from posl_models.core.batch import THRESHOLD_MISSING, THRESHOLD_UNUSABLE, Records
from posl_models.features.covariates import as_number
from posl_schemas.errors import warn_of
from posl_schemas.records import Baseline, Fallback
from posl_schemas.settings import Settings


def fallback_of(flags: int) -> Fallback | None:
    return "missing" if flags & THRESHOLD_MISSING else "unusable" if flags & THRESHOLD_UNUSABLE else None


class Thresholds:
    """NaN stands for none."""

    def __init__(self, settings: Settings) -> None:
        self.default = math.nan if settings.threshold is None else float(settings.threshold)
        self._field, (self._low, self._high) = settings.threshold_by, settings.ranges[settings.target]
        self._packed, self._has_warned = np.float64(self.default).tobytes(), False

    def own(self, baseline: Baseline) -> float | None:
        """One at an end of the target's range, or outside it, could never be crossed."""
        value = baseline.get(self._field) if self._field else None
        number = math.nan if isinstance(value, bool) else as_number(value)
        return number if self._low < number < self._high else None

    def fill(self, rows: Records, baselines: Sequence[Baseline]) -> None:
        """The rows come with the default. Those that keep it get a flag that says why."""
        if not self._field:
            return
        owns = [*map(self.own, baselines)]
        rows["threshold"] = [self.default if own is None else own for own in owns]
        flags = [
            0 if own is not None else THRESHOLD_MISSING if each.get(self._field) in (None, "") else THRESHOLD_UNUSABLE
            for own, each in zip(owns, baselines, strict=True)
        ]
        rows["flags"] |= np.array(flags, np.int64)
        if THRESHOLD_UNUSABLE in flags and not self._has_warned:
            self._has_warned = True
            warn_of(
                f"a subject's {self._field!r} is no number inside the target's range, so its threshold is "
                f"{self.default:g}. Its forecasts say so in `threshold_fallback`"
            )

    def in_force(self, rows: Records) -> Records:
        """For rows that may come in an earlier format, or from a learner with other settings."""
        given = rows["threshold"]
        if given.tobytes() == self._packed * len(rows):  # The quickest way to see that all have the default.
            return rows
        is_usable = (self._low < given) & (given < self._high) & bool(self._field)
        rows = rows.copy()
        rows["threshold"][~is_usable] = self.default
        rows["flags"][np.isnan(given) & bool(self._field)] |= THRESHOLD_MISSING
        return rows
