"""What was understood of recordings, in words."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from posl.readers.intake import Intake


def overview(intake: Intake) -> Iterator[str]:
    settings, ids = intake.options.settings, list(intake.ordering.subjects)
    if not ids:
        yield "Subjects: none"
        return
    low, high = np.array(list(settings.ranges.values())).T
    given, usable, total = np.zeros((3, len(low)))
    observations, ends = 0, []
    intervals: Counter[float] = Counter()  # Seconds between a subject's usable readings of the target.
    latest = np.full(len(ids), np.nan)
    for rows in intake.ordering:
        values = rows["values"]
        plausible = (values >= low) & (values <= high)
        given += np.isfinite(values).sum(axis=0)
        usable += plausible.sum(axis=0)
        total += np.where(plausible, values, 0).sum(axis=0)
        observations += len(rows)
        ends += [rows["time"][0], rows["time"][-1]]
        subjects, seconds = rows["subject"][plausible[:, 0]], pd.Series(rows["time"][plausible[:, 0]] / 1e6)
        steps = (seconds - seconds.groupby(subjects).shift().fillna(pd.Series(latest[subjects]))).round(2)
        intervals.update(steps[steps > 0].value_counts().to_dict())
        np.fmax.at(latest, subjects, seconds.to_numpy())

    first, last = np.datetime_as_string(np.array([ends[0], ends[-1]], "datetime64[us]"), "s", "UTC")
    yield f"Subjects: {len(ids):,} ({', '.join(map(repr, sorted(ids)[:5]))}{', ...' * (len(ids) > 5)})"
    yield f"Observations: {observations:,}, from {first} to {last}"
    for at, signal in enumerate(settings.ranges):
        mean = f", mean {total[at] / usable[at]:.4g}" if usable[at] else ""
        counts = f"{usable[at]:,.0f} usable{mean}, {given[at] - usable[at]:,.0f} out of range"
        yield f"  {signal}{' (target)' * (at == 0)}: {counts if given[at] else 'none'}"
    if covariates := sorted(intake.covariates()):
        yield f"Baseline covariates: {', '.join(map(repr, covariates))}"
    if intervals:
        yield from _cadence(intervals, settings.step_seconds)


def _cadence(intervals: Counter[float], step: int) -> Iterator[str]:
    lengths, counts = np.array(sorted(intervals.items())).T
    median = lengths[np.searchsorted(np.cumsum(counts), counts.sum() / 2)]
    yield f"Cadence: the target comes every {median:g} s (median); a step is {step:,} s"
    if median >= 2 * step:
        yield f"  Most steps have no reading: consider step_seconds = {median:.0f} in the settings"
    limit = 1.5 * max(median, step)
    gaps = int(counts[lengths > limit].sum())
    yield f"Gaps: {gaps:,} of over {limit:g} s" + (f", the longest {lengths[-1] / 60:,.1f} min" if gaps else "")
