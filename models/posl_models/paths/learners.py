"""The learner stage's part: it keeps each subject's latest readings, and has the path networks forecast from them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from posl_models.candidates import N_LEVELS
from posl_models.core.batch import COUNTS, NOT_ASKED, SEEN, UNWANTED, Batch
from posl_models.core.compiled import Floats, Ints, Singles, kernel
from posl_models.core.layout import Layout
from posl_models.features.summary.columns import at_horizon
from posl_models.features.summary.lookback import remember
from posl_models.paths.distribution import put_in_order
from posl_models.paths.network import PathNetwork, simulated_network
from posl_models.paths.view import FURTHEST, WIDTH, look, memory_for, periods_of, room_to_look, series_of
from posl_schemas.settings import PATH_CANDIDATES, Settings


class Views(NamedTuple):
    """One for each forecast that is needed: its row and its horizon's index, the view, and its centre and unit."""

    places: Ints
    views: Singles
    frames: Floats


class PathLearners:
    def __init__(self, settings: Settings, features: Sequence[str], layout: Layout) -> None:
        self._periods, self._horizons = periods_of(settings), np.array(settings.path_horizons)
        self._is_knot = np.isin(self._horizons, settings.ensemble_horizons)
        # The last step, plus one, and then the ring.
        self._past = layout.block("path past", 1 + memory_for(self._periods, max(self._horizons)))
        self._features = features
        self._pooled: PathNetwork | None = None
        self._inputs = np.empty((len(self._horizons), 0), np.intp)

    def look(self, batch: Batch) -> Views:
        """Take in each row. One that nobody wants is forecast only where the forecast will be scored."""
        return Views(*_look(batch, *self._past, self._periods, self._horizons, self._is_knot))

    def predict(self, z: Floats, looked: Views, pooled: PathNetwork | None) -> Floats:
        """By row, horizon, path candidate and level. NaN is an abstention."""
        paths = np.full((len(z), len(self._horizons), len(PATH_CANDIDATES), N_LEVELS), np.nan)
        _unsqueeze(simulated_network().predict(looked.views), looked.places, looked.frames, 0, paths)
        if pooled:
            if pooled is not self._pooled:
                self._pooled, self._inputs = (
                    pooled,
                    input_columns(pooled.inputs, self._features, self._horizons.tolist()),
                )
            columns = self._inputs[looked.places[:, 1]]
            features = np.where(columns < 0, np.nan, z[looked.places[:, :1], columns])
            _unsqueeze(pooled.predict(looked.views, features), looked.places, looked.frames, 1, paths)
            paths[:, self._horizons > pooled.reach, 1] = np.nan
        return paths


def input_columns(inputs: Sequence[str], features: Sequence[str], horizons: Sequence[int]) -> Ints:
    """By horizon and input: its column of Z, or -1."""
    column_of = {name: column for column, name in enumerate(features)}
    found = [[column_of.get(at_horizon(name, each), column_of.get(name, -1)) for name in inputs] for each in horizons]
    return np.array(found, np.intp)


@kernel
def _look(
    batch: Batch, start: int, stop: int, periods: Floats, horizons: Ints, is_knot: np.ndarray
) -> tuple[Ints, Singles, Floats]:
    most, count = len(batch.rows) * len(horizons), 0
    places, views, frames = np.empty((most, 2), np.int64), np.empty((most, WIDTH), np.float32), np.empty((most, 2))
    past, room = np.empty(stop - start - 1), room_to_look()
    for i, row in enumerate(batch.rows):
        state = batch.states[batch.slots[i], start:stop]
        remember(state[1:], int(state[0]) - 1, row.step, row.outcome)
        state[0] = max(state[0], row.step + 1)
        if row.flags & NOT_ASKED or (row.flags & UNWANTED and row.flags & SEEN):
            continue
        oldest = (row.step + 1) % len(past)
        for j in range(len(past)):
            past[j] = state[1 + oldest + j - (len(past) if oldest + j >= len(past) else 0)]
        if math.isnan(past[-1]) and np.isnan(past).all():
            past[-1] = row.level
        series = series_of(past, periods)
        row.flags |= COUNTS * series.is_counts
        for h, horizon in enumerate(horizons):
            if is_knot[h] or not row.flags & UNWANTED:
                places[count, 0], places[count, 1] = i, h
                frames[count, 0], frames[count, 1] = look(series, horizon, room, views[count])
                count += 1
    return places[:count], views[:count], frames[:count]


@kernel
def _unsqueeze(said: Singles, places: Ints, frames: Floats, candidate: int, paths: Floats) -> None:
    for n in range(len(places)):
        quantiles = paths[places[n, 0], places[n, 1], candidate]
        for j in range(N_LEVELS):
            grown = math.exp(min(max(float(said[n, j]), -FURTHEST), FURTHEST))
            quantiles[j] = frames[n, 0] + frames[n, 1] * (grown - 1 / grown) / 2
        put_in_order(quantiles)
