"""The ensembler's part: it blends the path networks' quantiles with the ensembles', by their online pinball loss.

The ensembles run at the knots only, and the weights are learned there. A horizon between two knots takes weights from
both, and one near a knot also takes some of what the ensembles changed at it.
"""

import math
from typing import NamedTuple

import numpy as np

from posl_models.candidates import N_LEVELS, POOLED
from posl_models.core.batch import COUNTS, NOT_ASKED, SEEN, UNWANTED, Batch, Cell, Row, lines_of, state_of
from posl_models.core.compiled import Floats, Ints, kernel
from posl_models.core.delay import Delay
from posl_models.core.layout import Layout
from posl_models.ensemble.published import (
    FLOOR,
    FORECAST,
    LAST,
    LOWER,
    P_BELOW,
    SELECTED,
    UPPER,
    WEIGHTS,
    published_width,
)
from posl_models.ensemble.uncertainty import SKEW, t4_quantile
from posl_models.paths.distribution import (
    LEVELS,
    MEDIAN,
    SCORES,
    chance_below,
    mean_of,
    put_in_order,
    quantile_at,
)
from posl_schemas.settings import PATH_CANDIDATES, Settings

_SIMULATED, _POOLED, _ENSEMBLES, _BLEND = range(4)  # Whose quantiles wait for an outcome.
# The ensembles' first weight, with a pooled forecast and without. They make more of treatments and plans.
_SHARES, _SHARES_WITH_CONTEXT = (0.3, 0.1), (0.8, 0.8)
_WIDEST = 2.0  # The ensembles' quantiles spread at most so many times as far as the networks'.
_WEIGHT_RATE, _STRETCH_RATE, _MEMORY = 0.25, 0.06, 0.5 ** (1 / 2000)
_MOST_STRETCH, _MOST_MOVED = 2.0, 6.0  # As logarithms.
# The state: the running loss and its weight, the log stretches of both sides, and how far each log weight has moved.
_LOSS, _COUNT, _STRETCHES, _MOVED = 0, 1, 2, 4
# What is settled at a knot: the three weights, the stretches, the ensembles' weight in the point forecast, and what
# they add to that and to each quantile.
_OWN_STRETCHES, _TRUST, _POINT, _OFFSETS = 3, 5, 6, 7


class _Rule(NamedTuple):
    said: int  # The first column of the ensembles' forecast, of what the learner stage sent, and of what waits.
    given: int
    waiting: int
    n_candidates: int
    n_ensembles: int
    reach: float  # The score of the interval's upper end.
    point: float  # That of the point forecast, or NaN for the mean.
    high: float
    informed: float
    uninformed: float


class _Spread(NamedTuple):
    """By published horizon and knot: whose weights it takes, and how much of what the ensembles changed."""

    weights: Floats
    changes: Floats
    own: Ints  # By horizon: its knot, or -1.
    knots: Ints  # By knot: its place among the path's horizons.
    scores: Floats  # Of the settings' quantiles.


class PathMixer:
    def __init__(self, settings: Settings, layout: Layout, delay: Delay, said: int, given: int) -> None:
        keys, risk, knots = delay.keys("path"), settings.risk, np.array(delay.horizons)
        self._blocks = layout.blocks(keys, _MOVED + _BLEND)
        waiting = delay.waiting(keys, [str(j) for j in range((_BLEND + 1) * N_LEVELS)]).start
        point = {"absolute": 0.0, "pinball": t4_quantile(risk.quantile)}.get(risk.loss, math.nan)
        sizes, reach = (len(settings.candidates), len(settings.ensembles)), t4_quantile((1 + settings.coverage) / 2)
        shares = _SHARES_WITH_CONTEXT if settings.context or settings.holidays else _SHARES
        self._rule = _Rule(said, given, waiting, *sizes, reach, point, settings.ranges[settings.target][1], *shares)
        horizons, order = np.array(settings.horizons), np.argsort(knots)
        between = [np.interp(np.log(horizons), np.log(knots[order]), order == k) for k in range(len(knots))]
        own = np.array([delay.horizons.index(each) if each in delay.horizons else -1 for each in settings.horizons])
        near = np.maximum(1 - abs(horizons[:, None] - knots) / (1 + knots / 2), 0)
        near = np.where(
            own[:, None] < 0, near / np.maximum(near.sum(axis=1, keepdims=True), 1), own[:, None] == range(len(knots))
        )
        places = np.array([settings.path_horizons.index(knot) for knot in delay.horizons])
        scores = np.array([t4_quantile(level) for level in settings.quantiles], float)
        self._spread = _Spread(np.column_stack(between), near, own, places, scores)
        self._width = published_width(len(settings.candidates) + len(PATH_CANDIDATES)) + len(scores)

    def run(self, batch: Batch, paths: Floats, share: float) -> Floats:
        """The `published` columns and then the quantiles, in a line for each row and published horizon."""
        settled = np.empty((len(batch.rows), len(self._spread.knots), _OFFSETS + N_LEVELS))
        _settle(batch, self._blocks, self._rule, self._spread.knots, paths, share, settled)
        lines = np.empty((len(batch.rows) * len(self._spread.own), self._width))
        _spread(batch, self._rule, self._spread, paths, settled, lines)
        return lines


@kernel
def _settle(batch: Batch, blocks: Ints, rule: _Rule, knots: Ints, paths: Floats, share: float, settled: Floats) -> None:
    networks = np.empty(N_LEVELS)
    for cell in batch.cells:
        (now, then), state, own = lines_of(batch, cell), state_of(batch, cell, blocks), settled[cell.row, cell.h]
        said, given = now[rule.waiting : rule.waiting + (_BLEND + 1) * N_LEVELS], paths[cell.row, knots[cell.h]]
        _learn(state, then[rule.waiting :], cell)
        ensembles, blend = said[_ENSEMBLES * N_LEVELS : _BLEND * N_LEVELS], said[_BLEND * N_LEVELS :]
        _from_interval(now[rule.said :], rule.reach, ensembles)
        is_informed = not math.isnan(now[rule.given + POOLED])
        own[_ENSEMBLES] = rule.informed if is_informed else rule.uninformed
        own[_POOLED] = (1 - own[_ENSEMBLES]) * (0.0 if math.isnan(given[_POOLED, 0]) else share)
        own[_SIMULATED] = 1 - own[_ENSEMBLES] - own[_POOLED]
        total = 0.0
        for c in range(_BLEND):
            own[c] *= math.exp(state[_MOVED + c])
            total += own[c]
        for c in range(_BLEND):
            own[c] /= total
        _blend_networks(given, own[_SIMULATED], own[_POOLED], ensembles, networks)
        own[_OWN_STRETCHES], own[_OWN_STRETCHES + 1] = state[_STRETCHES], state[_STRETCHES + 1]
        for j in range(N_LEVELS):
            furthest = _WIDEST * abs(networks[j] - networks[MEDIAN])  # Theirs remembers a surge for long after it.
            ensembles[j] = min(max(ensembles[j], ensembles[MEDIAN] - furthest), ensembles[MEDIAN] + furthest)
            own[_OFFSETS + j] = own[_ENSEMBLES] * (ensembles[j] - networks[j])
            said[j], said[N_LEVELS + j], blend[j] = (
                given[_SIMULATED, j],
                given[_POOLED, j],
                networks[j] + own[_OFFSETS + j],
            )
        _stretch(blend, own[_OWN_STRETCHES], own[_OWN_STRETCHES + 1])
        # Where the ensembles have a pooled forecast, their mean stands.
        own[_TRUST] = 1.0 if is_informed else own[_ENSEMBLES]
        mean = mean_of(networks, now[FLOOR], rule.high)
        own[_POINT] = own[_TRUST] * (now[rule.said + FORECAST] - mean)
        _describe(blend, mean + own[_POINT], batch.rows[cell.row], rule, now)
        if batch.rows[cell.row].flags & SEEN or math.isnan(cell.outcome):
            blend[0] = np.nan  # It makes no example.


@kernel
def _learn(state: Floats, said: Floats, cell: Cell) -> None:
    """A step down the slope of the blend's pinball loss, counted in its recent mean or in the blend's spread."""
    blend, loss = said[_BLEND * N_LEVELS :], 0.0
    for j in range(N_LEVELS):
        loss += ((cell.outcome < blend[j]) - LEVELS[j]) * (blend[j] - cell.outcome)
    if not 0 < loss < math.inf:
        return
    state[_LOSS], state[_COUNT] = 0.98 * state[_LOSS] + loss, _MEMORY * state[_COUNT] + 1
    usual = max(state[_LOSS] / min(state[_COUNT], 50.0), blend[N_LEVELS - 2] - blend[1])
    rate = 1 / (usual * cell.horizon * math.sqrt(1 + state[_COUNT] / (50 * cell.horizon)))
    for j in range(N_LEVELS):
        slope = rate * ((cell.outcome < blend[j]) - LEVELS[j])
        state[_STRETCHES + (j > MEDIAN)] -= _STRETCH_RATE * slope * (blend[j] - blend[MEDIAN])
        for c in range(_BLEND):
            if not math.isnan(said[c * N_LEVELS + j]):
                state[_MOVED + c] -= _WEIGHT_RATE * slope * min(max(said[c * N_LEVELS + j] - blend[j], -usual), usual)
    for at in range(_STRETCHES, _MOVED + _BLEND):
        most = _MOST_STRETCH if at < _MOVED else _MOST_MOVED
        state[at] = min(max(_MEMORY * state[at], -most), most)


@kernel
def _from_interval(said: Floats, reach: float, quantiles: Floats) -> None:
    """The distribution behind the ensembles' interval."""
    forecast, lower, upper = said[FORECAST], said[LOWER], said[UPPER]
    median = forecast - SKEW * (upper + lower - 2 * forecast)
    median = min(max(median, (lower + forecast) / 2), (upper + forecast) / 2)
    for j in range(N_LEVELS):
        quantiles[j] = median + SCORES[j] / reach * (median - lower if j < MEDIAN else upper - median)


@kernel
def _blend_networks(given: Floats, simulated: float, pooled: float, otherwise: Floats, blend: Floats) -> None:
    share = 0.0 if math.isnan(given[_POOLED, 0]) else pooled / (simulated + pooled)
    for j in range(N_LEVELS):
        blend[j] = given[_SIMULATED, j] + (share * (given[_POOLED, j] - given[_SIMULATED, j]) if share else 0.0)
        blend[j] = blend[j] if math.isfinite(blend[j]) else otherwise[j]


@kernel
def _stretch(quantiles: Floats, below: float, above: float) -> None:
    put_in_order(quantiles)
    median, down, up = quantiles[MEDIAN], math.exp(below), math.exp(above)
    for j in range(N_LEVELS):
        quantiles[j] = median + (quantiles[j] - median) * (down if j < MEDIAN else up)


@kernel
def _describe(quantiles: Floats, mean: float, row: Row, rule: _Rule, line: Floats) -> None:
    low, high = line[FLOOR], rule.high
    point = mean if math.isnan(rule.point) else _quantile(quantiles, rule.point, row, low, high)
    line[FORECAST], line[LAST] = min(max(point, low), high), row.level
    line[LOWER] = _quantile(quantiles, -rule.reach, row, low, high)
    line[UPPER] = _quantile(quantiles, rule.reach, row, low, high)
    threshold = (
        math.ceil(row.threshold) - 0.5 if row.flags & COUNTS and not math.isnan(row.threshold) else row.threshold
    )
    is_outside = row.threshold <= low or row.threshold > rule.high
    line[P_BELOW] = row.threshold > rule.high if is_outside else chance_below(quantiles, threshold)


@kernel
def _quantile(quantiles: Floats, score: float, row: Row, low: float, high: float) -> float:
    value = quantile_at(quantiles, score)
    return float(min(max(np.floor(value + 0.5) if row.flags & COUNTS else value, low), high))


@kernel
def _spread(batch: Batch, rule: _Rule, spread: _Spread, paths: Floats, settled: Floats, lines: Floats) -> None:
    quantiles, level, own = np.empty(N_LEVELS), np.empty(N_LEVELS), np.empty(_OFFSETS + N_LEVELS)
    size = rule.n_candidates
    for i, row in enumerate(batch.rows):
        if row.flags & UNWANTED:
            continue
        level.fill(row.level)
        low = batch.table[i * len(spread.knots), FLOOR]
        for h, knot in enumerate(spread.own):
            line = lines[i * len(spread.own) + h]
            line.fill(np.nan)
            if row.flags & NOT_ASKED:
                continue
            line[FLOOR] = low
            own.fill(0.0)
            for k in range(len(spread.knots)):
                for j in range(len(own)):
                    own[j] += (spread.weights[h, k] if j < _TRUST else spread.changes[h, k]) * settled[i, k, j]
            _blend_networks(paths[i, h], own[_SIMULATED], own[_POOLED], level, quantiles)
            mean = mean_of(quantiles, low, rule.high) + own[_POINT]
            for j in range(N_LEVELS):
                quantiles[j] += own[_OFFSETS + j]
            _stretch(quantiles, own[_OWN_STRETCHES], own[_OWN_STRETCHES + 1])
            _describe(quantiles, mean, row, rule, line)
            for q, score in enumerate(spread.scores):
                line[len(line) - len(spread.scores) + q] = _quantile(quantiles, score, row, low, rule.high)
            at_knot, trust = batch.table[i * len(spread.knots) + max(knot, 0)], own[_TRUST] if knot >= 0 else 0.0
            weights, predictions = line[WEIGHTS:], line[WEIGHTS + size + _ENSEMBLES :]
            for k in range(size):
                weights[k], predictions[k] = (
                    trust * at_knot[WEIGHTS + k],
                    at_knot[WEIGHTS + size + k] if knot >= 0 else np.nan,
                )
            pooled = 0.0 if math.isnan(paths[i, h, _POOLED, 0]) else own[_POOLED] / (own[_SIMULATED] + own[_POOLED])
            weights[size + _SIMULATED], weights[size + _POOLED] = (1 - trust) * (1 - pooled), (1 - trust) * pooled
            for c in _SIMULATED, _POOLED:
                predictions[size + c] = (
                    mean_of(paths[i, h, c], low, rule.high) if math.isfinite(paths[i, h, c, 0]) else np.nan
                )
            line[SELECTED] = at_knot[SELECTED] if trust > 0.5 else rule.n_ensembles + size + (pooled > 0.5)
