"""The naive forecast."""

from posl_models.core.batch import Batch
from posl_models.core.compiled import Floats
from posl_models.learners.individual.base import CompiledLearner, Seat


class LastValue(CompiledLearner):
    """The target stays where it is. It never abstains, and every result is measured against it."""

    def learn(self, state: Floats, x: Floats, change: float) -> None:
        pass

    def predict(self, state: Floats, x: Floats) -> float:
        return 0.0

    def _run(self, batch: Batch, seat: Seat) -> None:
        lines = batch.table[: len(batch.table) // 2]
        lines[:, seat.prediction] = lines[:, seat.base] if seat.base >= 0 else 0
