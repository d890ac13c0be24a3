"""How often the target comes, which step that makes, and whether the settings' step suits it."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from posl.readers.ordering import Ordering
from posl.readers.shared.recording import ReadOptions
from posl_schemas.spans import DAY, MONTH, Span


@dataclass
class Cadence:
    """Of the usable readings of the target."""

    intervals: Counter[float] = field(default_factory=Counter)  # The seconds between a subject's, and how often.
    has_weekends: bool = False
    spans_weekends: bool = False

    @classmethod
    def of(cls, ordering: Ordering, options: ReadOptions) -> "Cadence":
        low, high = options.settings.ranges[options.settings.target]
        cadence, latest = cls(), np.full(len(ordering.subjects), np.nan)
        for rows in ordering:
            usable = rows[(rows["values"][:, 0] >= low) & (rows["values"][:, 0] <= high)]
            subjects, seconds = usable["subject"], pd.Series(usable["time"] / 1e6)
            steps = (seconds - seconds.groupby(subjects).shift().fillna(pd.Series(latest[subjects]))).round(2)
            cadence.intervals.update(steps[steps > 0].value_counts().to_dict())
            np.fmax.at(latest, subjects, seconds.to_numpy())
            times = pd.DatetimeIndex(usable["time"].astype("datetime64[us]"), tz="UTC")
            weekdays = times.tz_convert(options.timezone or "UTC").day_of_week.to_numpy()
            cadence.has_weekends |= bool((weekdays >= 5).any())
            cadence.spans_weekends |= bool((steps / DAY > weekdays + 2).any())
        return cadence

    @property
    def median(self) -> float:
        lengths, counts = np.array(sorted(self.intervals.items())).T
        return float(lengths[np.searchsorted(np.cumsum(counts), counts.sum() / 2)])

    def step(self, is_numbered: bool = False) -> Span | None:
        """The step that the readings keep to. None if no subject has two."""
        if not self.intervals:
            return Span(DAY, "number") if is_numbered else None
        median = self.median
        days, months = round(median / DAY), round(median / MONTH)
        if is_numbered:
            return Span(days * DAY, "number")
        if months and abs(median - months * MONTH) <= 5 * DAY and not self._is_every(days):
            return Span(months * MONTH, "month")
        if abs(median - DAY) <= 3600 and self.spans_weekends and not self.has_weekends:
            return Span(DAY, "business_day")
        return Span(max(1, round(median)))

    def _is_every(self, days: int) -> bool:
        """Such as every 4 or 52 weeks, or every 30 days. Months soon differ from those in length."""
        count = sum(count for length, count in self.intervals.items() if round(length / DAY) == days)
        return not (days % 7 and days % 10) and count >= max(3, 0.9 * self.intervals.total())

    def advice(self, step: Span) -> Iterator[str]:
        """A forecast is scored only if the target is read a horizon later, so too short a step teaches little."""
        if (found := self.step(step.unit == "number")) is None:
            return
        if found.unit and not step.unit and step.seconds < 1.5 * found.seconds:
            yield f"the readings are {found} apart, which steps of {step} do not follow: consider --step {found.short}"
        elif found.seconds >= 2 * step.seconds:
            ours = str(step) if step.unit else f"{step.seconds:,} s"
            better = (
                f"--step {found.short}" if found.unit else f"step_seconds = {found.seconds} in the settings, or --step"
            )
            yield (
                f"most steps of {ours} have no reading, so the learners may have no outcomes to learn from: "
                f"consider {better}"
            )
