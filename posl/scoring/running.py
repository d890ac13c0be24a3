"""The score of a backtest that is too long to hold in memory."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from posl.output.tables import to_frame
from posl.scoring.scores import by_subject, overall, totals
from posl.scoring.steps import scored, with_outcomes
from posl_models.forecasts import Forecasts
from posl_schemas.settings import Settings

ROWS_AT_ONCE = 50_000


class RunningScore:
    """Keeps each subject's totals, and the forecasts that have not fallen due."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._totals: dict[int, pd.DataFrame] = {}
        self._batches: list[dict] = []
        self._waiting: pd.DataFrame | None = None
        self._room = ROWS_AT_ONCE

    def add(self, batch: Forecasts) -> None:
        """Of a path, only the knots are scored."""
        columns = batch.columns() | {"step": batch.rows["step"].repeat(len(self._settings.horizons))}
        is_scored = np.isin(columns["horizon"], self._settings.ensemble_horizons) | (
            self._settings.main_horizon == columns["horizon"]
        )
        self._batches.append({name: values[is_scored] for name, values in columns.items()})
        self._room -= len(self._batches[-1]["step"])
        if self._room <= 0:
            self._settle()

    def figures(self) -> Iterator[tuple[int, dict[str, float]]]:
        """Those of `overall`, for each horizon at which something was scored."""
        self._settle()
        return ((horizon, overall(by_subject(sums))) for horizon, sums in sorted(self._totals.items()))

    def _settle(self) -> None:
        if not any(len(batch["step"]) for batch in self._batches):
            return
        new = to_frame(self._batches)
        steps = with_outcomes(pd.concat([self._waiting, new], ignore_index=True), self._settings)
        for horizon, cases in scored(steps).groupby("horizon"):
            self._totals[horizon] = pd.concat([self._totals.get(horizon), totals(cases)]).groupby(level=0).sum()
        latest = steps.groupby(["subject_id", "horizon"])[["stay", "step"]].transform("last")
        waits = (steps["stay"] == latest["stay"]) & (steps["step"] + steps["horizon"] > latest["step"])
        self._batches, self._waiting, self._room = [], steps.loc[waits, new.columns], max(ROWS_AT_ONCE, waits.sum())
