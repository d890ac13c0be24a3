"""Cross-validation for dependent data: rolling origin and rolling window, and the trainer's folds.

The splitters follow scikit-learn's protocol without importing it, which takes a second.
"""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any, ClassVar, Literal

import numpy as np

from posl_models.core.compiled import Flags, Floats, Ints
from posl_models.learners.individual.refitted import training_span
from posl_schemas.errors import PoslError
from posl_schemas.settings import FoldSettings

Fold = tuple[Ints, Ints]

ROLLING_SCHEMES = ("rolling_origin", "rolling_window")
ENOUGH_KEPT = 2 / 3  # A fold that would keep less of its training rows is worth two fits.
MAX_BLOCKS = 8


@dataclass(frozen=True)
class _Rolling:
    first_window: int
    validation_size: int
    batch: int
    _: KW_ONLY
    gap: int = 0
    horizon: int = 0
    subject_folds: int = 1
    max_folds: int | None = None
    clock: Literal["chronological", "since_entry"] = "chronological"

    _slides: ClassVar[bool]

    def __post_init__(self) -> None:
        least = {"first_window": 1, "validation_size": 1, "batch": 1, "gap": 0, "horizon": 0, "subject_folds": 1}
        for name, bound in (least if self.max_folds is None else least | {"max_folds": 1}).items():
            if not isinstance(value := getattr(self, name), Integral) or int(value) < bound:
                raise PoslError(f"`{name}` must be a whole number of at least {bound}, not {value!r}")
        if self.clock not in ("chronological", "since_entry"):
            raise PoslError(f"`clock` must be 'chronological' or 'since_entry', not {self.clock!r}")

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[Fold]:
        """The rows to train and to validate on, by origin and then by fold of subjects.

        Parameters
        ----------
        X
            The rows. Only their number is used.
        y
            Not used.
        groups
            Two columns: each row's subject, and its time in whole steps. With subjects alone, each one's rows are
            consecutive steps from a common start. Without `groups`, the rows are the steps of one series.
        """
        subjects, times = _subjects_and_times(X, groups)
        if (count := subjects.max() + 1) < self.subject_folds:
            raise PoslError(f"{self.subject_folds} subject folds need as many subjects, and there are {count}")
        entries = np.full(count, times.max())
        np.minimum.at(entries, subjects, times)
        times = times - (entries[subjects] if self.clock == "since_entry" else entries.min())

        held_out = [subjects % self.subject_folds == fold for fold in range(self.subject_folds)]
        sides = [(~held if self.subject_folds > 1 else held, held) for held in held_out]
        for span in self._spans(times, sides):
            training, validation = self._periods(span)
            for may_train, may_validate in sides:
                train, valid = may_train & _within(times, training), may_validate & _within(times, validation)
                if train.any() and valid.any():
                    yield np.flatnonzero(train), np.flatnonzero(valid)

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """How many folds `split` gives for the same `X`, `y` and `groups`."""
        return sum(1 for _ in self.split(X, y, groups))

    def get_metadata_routing(self) -> Any:
        """Ask for `groups`, where scikit-learn's metadata routing is on."""
        from sklearn.model_selection import GroupKFold

        return GroupKFold().get_metadata_routing()

    def _periods(self, span: range) -> tuple[range, range]:
        """The times of a fold's training rows, whose labels lie in `span`, and of its validation rows."""
        start = span.stop + self.gap
        return range(span.start - self.horizon, span.stop - self.horizon), range(start, start + self.validation_size)

    def _spans(self, times: Ints, sides: list[tuple[Flags, Flags]]) -> list[range]:
        """The training span of each origin that has rows on both sides, and whose validation the data outlast."""
        last = int(times.max())
        # Only origins shortly before some row are tried, since years may lie between two subjects.
        batches = np.unique((times - self.first_window - self.gap) // self.batch)
        batches = np.unique(batches[:, None] - np.arange(self.validation_size // self.batch + 1))
        ordered = [[np.sort(times[side]) for side in pair] for pair in sides]
        window, spans = self.first_window if self._slides else None, []
        for origin in (self.first_window + self.batch * batches).tolist():
            span = training_span(origin, self.first_window, self.batch, window)
            if span is None:
                continue
            periods = self._periods(span)
            if periods[1][-1] <= last and any(all(map(_any_within, pair, periods)) for pair in ordered):
                spans.append(span)
        if not spans:
            raise PoslError(
                f"{self} yields no fold on data that span {last + 1} step(s): a fold needs labels before its origin, "
                "and rows in a whole validation window after it. Shorten the windows, or change the clock"
            )
        if self.max_folds is None or len(spans) <= self.max_folds:
            return spans
        return [spans[k * len(spans) // self.max_folds - 1] for k in range(1, self.max_folds + 1)]


class RollingOrigin(_Rolling):
    """A splitter for scikit-learn whose folds train on all the steps before an origin, and validate after it.

    Parameters
    ----------
    first_window
        The steps before the first origin.
    validation_size
        The steps that a fold validates on.
    batch
        The steps from one origin to the next.
    gap
        The steps between an origin and its validation.
    horizon
        The steps by which a row's label lies after the row. Only labels from before the origin are trained on.
    subject_folds
        Above 1, each origin is split again, so that no subject is on both sides.
    max_folds
        Keeps so many origins, evenly spread and ending with the newest.
    clock
        Steps count from the first row of all if it is "chronological", and from each subject's first if it is
        "since_entry".

    Examples
    --------
    >>> [(train.tolist(), valid.tolist()) for train, valid in RollingOrigin(2, 1, 2).split(range(5))]
    [([0, 1], [2]), ([0, 1, 2, 3], [4])]
    """

    _slides = False


class RollingWindow(_Rolling):
    """As `RollingOrigin`, but each fold trains on the labels of only the last `first_window` steps.

    Parameters
    ----------
    first_window
        The steps that each fold trains on.
    validation_size, batch, gap, horizon, subject_folds, max_folds, clock
        As for `RollingOrigin`.

    Examples
    --------
    >>> [(train.tolist(), valid.tolist()) for train, valid in RollingWindow(2, 1, 2).split(range(5))]
    [([0, 1], [2]), ([2, 3], [4])]
    """

    _slides = True


def training_folds(folds: FoldSettings, subjects: Ints, times: Ints, horizon: int, wait: int = 0) -> Iterator[Fold]:
    """Rows to train and to validate on. `times` count steps on one clock for all subjects.

    `wait` is how many steps ahead a validation row's outcomes reach, if that is further than the horizon.
    """
    distinct, ranks = np.unique(subjects, return_inverse=True)
    if folds.scheme in ROLLING_SCHEMES:
        splitter = (RollingOrigin if folds.scheme == "rolling_origin" else RollingWindow)(
            folds.first_window,
            folds.validation_size,
            folds.batch,
            gap=folds.gap,
            horizon=horizon,
            subject_folds=min(folds.subject_folds, len(distinct)),
            max_folds=folds.max_folds,
            clock=folds.clock,
        )
        yield from splitter.split(times, groups=np.column_stack([ranks, times]))
    elif len(distinct) == 1:
        origin = np.median(times)
        yield np.flatnonzero(times + horizon <= origin), np.flatnonzero(times > origin)
    else:
        count = min(max(folds.subject_folds, 2), len(distinct))
        for fold in range(count):
            train, valid = np.flatnonzero(ranks % count != fold), np.flatnonzero(ranks % count == fold)
            if folds.scheme == "subjects":
                yield train, valid
            else:
                yield from _apart_in_time(train, valid, times, horizon, max(horizon, wait))


def share_time(times: Ints, ahead: int, others: Ints, others_ahead: int) -> Flags:
    """For each of `times`, whether the span from it to `ahead` later meets such a span of any of the `others`."""
    others = np.unique(others)
    return others.searchsorted(times - others_ahead) < others.searchsorted(times + ahead, side="right")


def independent_outcomes(changes: Floats, times: Ints, horizon: int) -> float:
    """A subject's outcomes overlap for a horizon, and subjects that move together say no more than one does.

    >>> [independent_outcomes(np.ones(12), np.arange(12) // subjects, 2) for subjects in (1, 3)]
    [6.0, 2.0]
    """
    together = np.bincount(np.unique(times, return_inverse=True)[1], changes)
    return len(changes) / horizon / max(float(together @ together / (changes @ changes + 1e-300)), 1)


def _apart_in_time(train: Ints, valid: Ints, times: Ints, horizon: int, wait: int) -> list[Fold]:
    """Subjects share shocks, so a learner that has seen the others at some time knows the outcomes of that time."""

    def apart_from(rows: Ints) -> Fold:
        return train[~share_time(times[train], horizon, times[rows], wait)], rows

    whole = apart_from(valid)
    if len(whole[0]) >= ENOUGH_KEPT * len(train):
        return [whole]
    # Blocks take turns, so that each half trains on every season. Their edges may cost a quarter of the rows.
    blocks = 2 * np.clip(len(np.unique(times[valid])) // (4 * (horizon + wait)) // 2, 1, MAX_BLOCKS // 2)
    is_odd = np.quantile(times[valid], np.arange(1, blocks) / blocks).searchsorted(times[valid]) % 2 == 1
    return [apart_from(valid[~is_odd]), apart_from(valid[is_odd])]


def _subjects_and_times(x: Any, groups: Any) -> tuple[Ints, Ints]:
    """Subjects come back numbered from 0."""
    if x is None and groups is None:
        raise PoslError("the folds depend on the data: pass `X` or `groups`")
    rows = len(groups) if x is None else x.shape[0] if hasattr(x, "shape") else len(x)
    if rows == 0:
        raise PoslError("there are no rows to split")
    table = np.zeros(rows) if groups is None else np.asarray(groups)
    if table.shape not in ((rows,), (rows, 1), (rows, 2)):
        raise PoslError(f"`groups` needs a subject, or a subject and a time, for each of {rows} rows: {table.shape}")
    table = table.reshape(rows, -1)
    subjects = np.unique(table[:, 0].astype(str) if table.dtype == object else table[:, 0], return_inverse=True)[1]
    if table.shape[1] == 2:
        return subjects, _whole_steps(table[:, 1])
    order, times = np.argsort(subjects, kind="stable"), np.empty(rows, np.int64)
    times[order] = np.arange(rows) - np.searchsorted(subjects[order], subjects[order])
    return subjects, times


def _whole_steps(column: np.ndarray) -> Ints:
    try:
        times = column.astype(float)
    except (TypeError, ValueError):
        times = np.array([np.nan])
    if not np.all((np.abs(times) < 2**53) & (times == np.floor(times))):
        raise PoslError("the times in `groups` must be whole numbers of steps")
    return times.astype(np.int64)


def _within(times: Ints, period: range) -> Flags:
    return (period.start <= times) & (times < period.stop)


def _any_within(ordered: Ints, period: range) -> bool:
    return bool(ordered.searchsorted(period.start) < ordered.searchsorted(period.stop))
