"""Replaying a recording, with the pooled model refitted at set times on all that came before them."""

import math
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from itertools import groupby

from posl.engine.caveats import trained_on
from posl.engine.driver import Driver
from posl_models.features.time.grid import EARLIEST, seconds
from posl_models.forecasts import Forecasts
from posl_models.training.sample import Sample
from posl_schemas.errors import PoslError, warn_of
from posl_schemas.records import Observation


def backtest(
    driver: Driver, observations: Iterable[Observation], refit_at: Sequence[datetime] = (), from_end: bool = False
) -> Iterator[Forecasts]:
    """`refit_at` are the paper's t_s. Each new model serves from the first observation at or after its time.

    `from_end` says that only each subject's last forecasts will be used.
    """
    model = driver.model
    begins: dict[str, int] = {}
    end = EARLIEST
    for batch in _replay(driver, observations, refit_at):
        times = batch.candidates.rows["time"]
        for subject, time in zip(batch.candidates.subjects, times.tolist(), strict=True):
            begins.setdefault(subject, time)
        end = times.max(initial=end)
        yield batch
    driver.learner.named_fields.report()
    # A model knows only when all of its training ends, so a subject that left before then is no sign of overlap.
    for caveat in trained_on(model, dict.fromkeys(begins, end) if from_end else begins) if model else ():
        warn_of(caveat)
    driver.forget(math.inf)  # So that samples which still wait for the next one are counted as unused.


def _replay(driver: Driver, observations: Iterable[Observation], refit_at: Sequence[datetime]) -> Iterator[Forecasts]:
    if not refit_at:
        yield from driver.batches(observations)
        return

    from posl_models.training.fitting import fit_pooled

    sample, times = Sample(driver.settings), sorted(refit_at, key=seconds)
    passed = 0

    def refits_due(observation: Observation) -> int:
        nonlocal passed
        while passed < len(times) and seconds(times[passed]) <= seconds(observation.time):
            passed += 1
        return passed

    def sampled(period: Iterable[Observation]) -> Iterator[Observation]:
        for observation in period:
            sample.add([observation])
            yield observation

    for due, period in groupby(observations, refits_due):
        if due:
            try:
                driver.model = fit_pooled(sample)
            except PoslError as error:
                raise PoslError(f"the refit at {times[due - 1].isoformat()} failed: {error}") from None
        yield from driver.batches(sampled(period))
    if passed < len(times):
        warn_of(f"there was no refit at {times[passed].isoformat()}: the recording ends before it")
