"""Runs the individual learners that the settings list, each for every horizon."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from posl_models.core import registry
from posl_models.core.batch import Batch
from posl_models.core.delay import Delay
from posl_models.core.layout import Layout
from posl_models.features.design import Design
from posl_models.learners.individual.base import WAITING, CompiledLearner, Learner, Seat, answer, example_of
from posl_schemas.errors import PoslError
from posl_schemas.settings import Library

KINDS = {
    "last_value": "posl_models.learners.individual.last_value:LastValue",
    "smoothing": "posl_models.learners.individual.smoothing:Smoothing",
    "seasonal_naive": "posl_models.learners.individual.seasonal:SeasonalNaive",
    "seasonal_smoothing": "posl_models.learners.individual.seasonal:SeasonalSmoothing",
    "standard_ridge": "posl_models.learners.individual.standard_ridge:StandardRidge",
    "ridge": "posl_models.learners.individual.ridge:Ridge",
    "linear": "posl_models.learners.individual.linear:Linear",
    "elastic_net": "posl_models.learners.individual.linear:ElasticNet",
    "boosted_trees": "posl_models.learners.individual.trees:BoostedTrees",
    "random_forest": "posl_models.learners.individual.trees:RandomForest",
    "setar": "posl_models.learners.individual.setar:Setar",
    "arima": "posl_models.learners.individual.arima:Arima",
    "sklearn": "posl_models.learners.individual.estimator:Estimator",
}


class IndividualLibrary:
    """The learners' predicted changes go into the columns from `first` on. With a `base`, they learn what it leaves."""

    def __init__(
        self,
        tables: Library,
        features: Sequence[str],
        layout: Layout,
        delay: Delay,
        first: int,
        base: int = -1,
        prudent: bool = False,
    ) -> None:
        self.failures: Counter[str] = Counter()
        self.inputs: set[str] = set()
        self._members: list[tuple[str, list[Learner], Seat]] = []
        for column, (name, table) in enumerate(tables.items(), first):
            learners = [registry.build(name, table, KINDS, "posl.learners") for _ in delay.horizons]
            if not isinstance(learners[0], Learner):
                raise PoslError(f"the learner {name!r} must be a subclass of posl.Learner")
            keys, blocks, inputs = [], [], []
            for learner, horizon in zip(learners, delay.horizons, strict=True):
                learner.horizon = horizon
                design = Design(features, learner.inputs, learner.scaled, horizon)
                design.report_unmatched(name, table)
                keys.append(f"{name} {registry.meaning(table, design.names)} @{horizon}")
                blocks.append(layout.block(keys[-1], learner.state_size(len(design.names))))
                inputs.append(design.columns)
                self.inputs.update(design.names)
            waiting = delay.waiting(keys, [*WAITING, *map(str, range(len(design.names)))]).start
            unscale, is_scaled = design.distances & (not learner.scaled), bool(learner.scaled)
            seat = Seat(np.array(blocks), np.array(inputs), unscale, is_scaled, waiting, column, base, prudent)
            self._members.append((name, learners, seat))

    def run(self, batch: Batch) -> None:
        for name, learners, seat in self._members:
            if isinstance(learners[0], CompiledLearner):
                learners[0]._run(batch, seat)
            elif failures := run_one_by_one(learners, batch, seat):
                self.failures[name] += failures


def run_one_by_one(by_horizon: Sequence[Learner], batch: Batch, seat: Seat) -> int:
    """Returns the number of failures."""
    failures = 0
    for cell in batch.cells:
        learner, (state, earlier, change, x) = by_horizon[cell.h], example_of(batch, seat, cell)
        try:
            if not math.isnan(change):
                learner.learn(state, earlier.copy(), change)
            prediction = float(learner.predict(state, x.copy()))
        except Exception:  # One learner's trouble with one subject must stop nothing else.
            prediction, failures = math.nan, failures + 1
        answer(batch, seat, cell, prediction)
    return failures
