"""The folds in which the trainer cross-validates the historical learners."""

from collections.abc import Iterator

import numpy as np

from posl_models.compiled import Ints
from posl_schemas.settings import FoldSettings


def training_folds(folds: FoldSettings, subjects: Ints, times: Ints, horizon: int) -> Iterator[tuple[Ints, Ints]]:
    """Rows to train and to validate on. `times` count steps on one clock for all subjects."""
    distinct, ranks = np.unique(subjects, return_inverse=True)
    if len(distinct) == 1:
        origin = np.median(times)
        yield np.flatnonzero(times + horizon <= origin), np.flatnonzero(times > origin)
        return
    count = min(max(folds.subject_folds, 2), len(distinct))
    for fold in range(count):
        yield np.flatnonzero(ranks % count != fold), np.flatnonzero(ranks % count == fold)
