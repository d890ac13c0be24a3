"""What was understood of recordings, in words."""

from collections.abc import Iterator

import numpy as np

from posl.readers.intake import Intake


def overview(intake: Intake) -> Iterator[str]:
    settings, ids = intake.options.settings, list(intake.ordering.subjects)
    if not ids:
        yield "Subjects: none"
        return
    low, high = np.array(list(settings.ranges.values())).T
    given, usable, total = np.zeros((3, len(low)))
    observations, ends = 0, []
    for rows in intake.ordering:
        values = rows["values"]
        plausible = (values >= low) & (values <= high)
        given += np.isfinite(values).sum(axis=0)
        usable += plausible.sum(axis=0)
        total += np.where(plausible, values, 0).sum(axis=0)
        observations += int((rows["lead"] == 0).sum())
        ends += [rows["time"][0], rows["time"][-1]]

    first, last = np.datetime_as_string(np.array([ends[0], ends[-1]], "datetime64[us]"), "s", "UTC")
    yield f"Subjects: {len(ids):,} ({', '.join(map(repr, sorted(ids)[:5]))}{', ...' * (len(ids) > 5)})"
    yield f"Observations: {observations:,}, from {first} to {last}"
    for at, signal in enumerate(settings.ranges):
        mean = f", mean {total[at] / usable[at]:.4g}" if usable[at] and signal not in settings.categories else ""
        counts = f"{usable[at]:,.0f} usable{mean}, {given[at] - usable[at]:,.0f} out of range"
        yield f"  {signal}{' (target)' * (at == 0)}: {counts if given[at] else 'none'}"
    if covariates := sorted(intake.covariates()):
        yield f"Baseline covariates: {', '.join(map(repr, covariates))}"
    if intervals := intake.cadence.intervals:
        median, step = intake.cadence.median, settings.step_seconds
        if settings.step_unit:
            yield f"Cadence: a step is {settings.step}"
            return
        yield f"Cadence: the target comes every {median:g} s (median); a step is {step:,} s"
        limit = 1.5 * max(median, step)
        gaps = sum(count for length, count in intervals.items() if length > limit)
        longest = f", the longest {max(intervals) / 60:,.1f} min" if gaps else ""
        yield f"Gaps: {gaps:,} of over {limit:g} s{longest}"
