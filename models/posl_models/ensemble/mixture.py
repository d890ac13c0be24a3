"""Runs a `MetaLearner` over some of the options of each subject."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from posl_models.core import registry
from posl_models.core.batch import Batch
from posl_models.core.compiled import Floats
from posl_models.core.delay import Delay
from posl_models.core.layout import Layout
from posl_models.core.losses import Loss
from posl_models.ensemble.metalearners import KINDS
from posl_models.ensemble.metalearners.base import WAITING, CompiledMetaLearner, MetaLearner, Panel, publish, round_of
from posl_schemas.errors import PoslError
from posl_schemas.settings import META_LEARNER_PLUG_INS, RiskSettings


class Mixture:
    """`table` has the meta-learner's `kind` and options. `start` has the first weights, 0 for a non-member.

    The options' predicted changes are in the columns from `changes` on, and their weights go into those from `weights`.
    """

    def __init__(
        self,
        name: str,
        table: Mapping[str, Any],
        start: Mapping[str, float],
        risk: RiskSettings,
        layout: Layout,
        delay: Delay,
        changes: int,
        weights: int,
    ) -> None:
        self.name, self.failures = name, 0
        self._learners = [registry.build(name, table, KINDS, META_LEARNER_PLUG_INS) for _ in delay.horizons]
        if not isinstance(self._learners[0], MetaLearner):
            raise PoslError(f"the method of {name!r} must be a subclass of posl.MetaLearner")
        first = np.array(list(start.values()), float)
        members = np.flatnonzero(first)
        keys, blocks = delay.keys(f"mixture {name} {registry.meaning(table, list(start.items()), risk.loss)}"), []
        for learner, horizon, key in zip(self._learners, delay.horizons, keys, strict=True):
            learner.horizon, learner.start = horizon, first[members] / first.sum()
            blocks.append(layout.block(key, learner.state_size(len(members))))
        waiting = delay.waiting(keys, WAITING).start
        self._panel = Panel(np.array(blocks), members, learner.start, Loss.of(risk), changes, weights, waiting)

    def run(self, batch: Batch, prior: Floats) -> None:
        """As `OnlineRisk.run`, but a meta-learner takes no prior."""
        if not len(self._panel.members):
            return
        if isinstance(self._learners[0], CompiledMetaLearner):
            self._learners[0]._run(batch, self._panel)
        else:
            self._run_one_by_one(batch, self._panel)

    def _run_one_by_one(self, batch: Batch, panel: Panel) -> None:
        for cell in batch.cells:
            learner, weights = self._learners[cell.h], np.empty(len(panel.members))
            state, due = round_of(batch, panel, cell, np.empty((2, len(weights))))
            try:
                if not math.isnan(due.loss):
                    learner.learn(state, due)
                weights[:] = learner.weigh(state)
            except Exception:  # One subject's trouble must stop nothing else.
                weights[:] = math.nan
                self.failures += 1
            publish(batch, panel, cell, weights)
