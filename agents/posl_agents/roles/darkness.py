"""Counts the subjects that have not left and yet get no forecast."""

import time
from collections import defaultdict
from collections.abc import Collection

from posl_agents.monitoring import metrics
from posl_agents.roles.learner import CLOCK_TICK_SECONDS
from posl_agents.state.partition import Partition
from posl_models.candidates import Candidates
from posl_models.core.batch import STALE
from posl_schemas.settings import Settings


class Darkness:
    """A silent subject shows in when its state was last assigned, which outlasts a restart.

    One that sends no usable target shows in its rows, which keep coming, so it need not be stored.
    """

    def __init__(self, settings: Settings) -> None:
        self._patience = settings.dark_seconds + CLOCK_TICK_SECONDS
        self._without_target: defaultdict[int, dict[str, int]] = defaultdict(dict)  # By partition: when last heard.

    def note(self, partition: Partition, batch: Candidates) -> None:
        heard, is_stale = self._without_target[partition.number], batch.rows["flags"] & STALE
        if heard or is_stale.any():
            for subject, stale in zip(batch.subjects, is_stale.tolist(), strict=True):
                if stale:
                    heard[subject] = partition.states.clock
                else:
                    heard.pop(subject, None)

    def measure(self, partitions: Collection[Partition]) -> None:
        now = time.time()
        since, before = now - self._patience, self._without_target
        self._without_target = defaultdict(dict)
        for partition in partitions:
            self._without_target[partition.number] = {
                s: at for s, at in before[partition.number].items() if at >= since
            }
        metrics.DARK.labels("silent").set(sum(each.states.untouched_since(since, now) for each in partitions))
        metrics.DARK.labels("no_target").set(sum(map(len, self._without_target.values())))
