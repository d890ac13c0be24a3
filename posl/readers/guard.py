"""A look at what has been read, for the signs of a table that was misunderstood."""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from posl.readers.ordering import Ordering
from posl.readers.shared.recording import NO_SUBJECT, NO_TIME, ReadOptions
from posl.readers.tables.advice import Excerpt
from posl_schemas.errors import PoslError

_FEW = 5  # Fewer rows than this are no sign of anything.
_COLLIDING, _LOST = 0.1, 0.2  # The shares that are too many.


class _Tally(NamedTuple):
    """Of the readings of the target."""

    readings: int
    collisions: int  # Those that differ from the one before, of the same subject and time.
    too_low: int  # But above 0, which is how monitors say that they have no signal.
    too_high: int
    longest: int  # The most that one subject has.


class Guard:
    """`is_whole` is false for a part of a stream, which may well have one reading of each subject."""

    def __init__(self, is_whole: bool) -> None:
        self._is_whole = is_whole
        self._excerpt: Excerpt | None = None  # Of the table that has the most collisions, or else of the first.
        self._findings: list[str] = []
        self._tally: _Tally | None = None

    def add(self, table: Excerpt, left_out: Counter[str]) -> None:
        if not table.has_target:
            return
        if self._excerpt is None or table.collisions > self._excerpt.collisions:
            self._excerpt = table
        for rows, role, column in (NO_SUBJECT, "subject_id", table.other_id), (NO_TIME, "time", ""):
            if _are_many(left_out[rows], table.rows, _LOST):
                flag = ReadOptions.column_flag(role, column or "NAME")
                advice = f"Give {flag}" if column else f"Fill in their cells, or name another column with {flag}"
                self._findings.append(f"{table.name}: {left_out[rows]:,} of {table.rows:,} are {rows}. {advice}")
        if remedy := table.on_lost_dates():
            self._findings.append(f"{table.name}: the times were read as a count from 1970, but {remedy}")

    def check(self, ordering: Ordering, options: ReadOptions) -> None:
        if not options.as_is and (finding := next(self._all_findings(ordering, options), None)):
            raise PoslError(f"{finding}. If the table is right as it was read, give --as-is")

    def notes(self, ordering: Ordering, options: ReadOptions) -> Iterator[str]:
        if options.as_is:
            yield from self._all_findings(ordering, options)
        if self._excerpt and _are_many((tally := self._tallied(ordering, options)).too_low, tally.readings, _LOST):
            target = options.settings.target
            low = options.settings.ranges[target][0]
            yield f"{tally.too_low:,} of {tally.readings:,} readings of {target!r} lie under {low:g}, and are not used"
        yield from _look_alikes(ordering.subjects)

    def _all_findings(self, ordering: Ordering, options: ReadOptions) -> Iterator[str]:
        yield from self._findings
        if (table := self._excerpt) is None:
            return
        tally, target = self._tallied(ordering, options), options.settings.target
        of_all = f"of {tally.readings:,} readings of {target!r}"
        if _are_many(tally.collisions, tally.readings, _COLLIDING):
            cause = table.on_collisions() if table.collisions else "They are in different files: read one at a time"
            yield f"{table.name}: {tally.collisions:,} {of_all} have the subject and the time of another. {cause}"
        if tally.longest == 1 and tally.readings >= _FEW and table.has_ids:
            cause, is_shown = table.on_single_readings()
            if is_shown or self._is_whole:
                yield f"{table.name}: none of the {tally.readings:,} subjects has two readings. {cause}"
        if _are_many(tally.too_high, tally.readings, _LOST):
            yield (
                f"{tally.too_high:,} {of_all} lie above {options.settings.ranges[target][1]:g}, and would not be used. "
                f"Name their unit with --unit {target}=UNIT, or another signal with --target NAME"
            )

    def _tallied(self, ordering: Ordering, options: ReadOptions) -> _Tally:
        if self._tally is None:
            low, high = options.settings.ranges[options.settings.target]
            counts, of_subjects = np.zeros(4, int), np.zeros(len(ordering.subjects), int)
            for batch in ordering:  # The rows of one time are never in two batches.
                rows = batch[np.isfinite(batch["values"][:, 0])]
                values, again = rows["values"][:, 0], (np.diff(rows["time"]) == 0) & (np.diff(rows["subject"]) == 0)
                collisions = (again & (np.diff(values) != 0)).sum()
                counts += len(rows), collisions, ((values > 0) & (values < low)).sum(), (values > high).sum()
                of_subjects += np.bincount(rows["subject"], minlength=len(of_subjects))
            self._tally = _Tally._make([*counts.tolist(), int(of_subjects.max(initial=0))])
        return self._tally


def _are_many(count: int, total: int, share: float) -> bool:
    return count >= max(_FEW, share * total)


def _look_alikes(ids: Iterable[str]) -> Iterator[str]:
    """Ids that differ only in letter case, spaces, or characters that do not show."""
    seen: dict[str, str] = {}
    for subject in ids:
        shown = "".join(filter(str.isprintable, "".join(unicodedata.normalize("NFKC", subject).casefold().split())))
        if (other := seen.setdefault(shown, subject)) != subject:
            yield f"{other!r} and {subject!r} are read as two subjects; if they are one, spell them alike"
