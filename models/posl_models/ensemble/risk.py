"""One subject's online cross-validated risk, and the weights that minimise it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from posl_models.core.batch import Batch, Cell, state_of
from posl_models.core.compiled import Flags, Floats, Ints, kernel, record
from posl_models.core.delay import Delay
from posl_models.core.layout import Layout
from posl_models.core.losses import Loss
from posl_models.core.risk_matrix import CHANGE, LEVEL, parts_of, risk_labels
from posl_models.ensemble.minimising import add_example, minimise, minimise_over, stand_in
from posl_schemas.settings import RiskSettings

DEFAULT_WINDOW = 720
_WEIGHT, _STEP = -2, -1  # In a window's entry, these follow the example.


def time_weights(risk: RiskSettings) -> Floats | None:
    """The weight of a loss by its age in steps, or None where running sums serve and no window need be kept.

    >>> time_weights(RiskSettings(time_weights="paper"))[[30, 31, 179]].round(3)
    array([1.   , 0.969, 0.836])
    """
    if risk.time_weights == "paper":
        lags = np.arange(min(risk.window or 180, 180))
        return np.where(lags <= 30, 1.0, 0.999**lags)
    if risk.loss == "squared" and risk.window is None:
        return None
    return _decay(risk) ** np.arange(risk.window or DEFAULT_WINDOW, dtype=float)


def _decay(risk: RiskSettings) -> float:
    return risk.decay if risk.time_weights == "exponential" else 1.0


class Minimiser(NamedTuple):
    """An ensemble whose weights minimise the risk, to which it adds `pooled` times the model's prior, and `prior`."""

    name: str
    method: int  # One of `minimising.METHODS`.
    members: Flags  # The options that it may use.
    weights: int  # The first of its columns in the table.
    prior: Floats
    pooled: float = 0.0
    restraint: float = 0.0  # For how many examples the present predictions count, at a horizon of one step.


class Scored(NamedTuple):
    """The columns of the options' first change, the reading, its weight c(i, t), and the pooled change."""

    changes: int
    reading: int
    weight: int
    pooled: int


_ENSEMBLE = record("method weights", "pooled restraint")


class _Rule(NamedTuple):
    at: Scored
    loss: Loss
    update_every: int
    blocks: Ints  # By horizon: the step of the next update, the weights, and a risk matrix or a window of examples.
    ensembles: np.ndarray
    members: Flags  # By ensemble and option.
    priors: Floats


class OnlineRisk:
    """Scores `options` on each subject, and keeps a vector of weights over them for each of `ensembles`."""

    def __init__(
        self,
        name: str,
        options: Sequence[str],
        ensembles: Sequence[Minimiser],
        risk: RiskSettings,
        layout: Layout,
        delay: Delay,
        at: Scored,
    ) -> None:
        self._decay, self._by_age = _decay(risk), time_weights(risk)
        (rows, columns), blocks = risk_labels(options), []
        for key in delay.keys(name):
            start = layout.block(f"{key} due", 1).start
            layout.block(f"{key} weights", [each.name for each in ensembles], options)
            key += f" {risk.loss} {risk.standardize:d}"
            if self._by_age is None:
                layout.block(f"{key} sums", rows, columns)
            else:
                layout.block(f"{key} window", len(self._by_age), [*columns, "#weight", "#step"])
            blocks.append((start, layout.size))
        numbers = np.array([(each.method, each.weights, each.pooled, each.restraint) for each in ensembles], _ENSEMBLE)
        members, priors = np.array([each.members for each in ensembles]), np.array([each.prior for each in ensembles])
        self._rule = _Rule(at, Loss.of(risk), risk.update_every, np.array(blocks), numbers, members, priors)

    def run(self, batch: Batch, prior: Floats) -> None:
        """Weigh each cell's options by the losses that are known by then. `prior` is the model's, by horizon."""
        if self._by_age is None:
            _from_sums(batch, self._rule, prior, self._decay)
        else:
            _from_window(batch, self._rule, prior, self._by_age)


@kernel
def _from_sums(batch: Batch, rule: _Rule, prior: Floats, decay: float) -> None:
    total, example = np.empty_like(rule.priors[0]), np.empty(rule.priors.shape[2])
    allowed = np.empty(rule.members.shape[1], np.bool_)
    for cell in batch.cells:
        now, (is_due, weights, memory) = batch.table[cell.now], _parts(batch, rule, cell)
        sums = memory.reshape(total.shape)
        risk = parts_of(sums)
        fade = decay ** (cell.step - risk.as_of[0])
        for j in range(len(memory)):
            memory[j] *= fade
        risk.as_of[0] = cell.step
        weight = _past_example(batch, rule.at, cell, weights[0], example)
        if not math.isnan(weight):
            add_example(risk, example, weight, rule.loss)
        for e, ensemble in enumerate(rule.ensembles):
            if _must_refit(is_due, rule.members[e], now[rule.at.changes :], weights[e], allowed):
                _start_from(total, rule.priors[e], ensemble.pooled, prior[cell.h])
                for j in range(total.shape[0]):
                    for k in range(total.shape[1]):
                        total[j, k] += sums[j, k]
                weight = _present_example(now, cell.level, rule.at, ensemble.restraint * cell.horizon, example)
                if weight > 0:
                    add_example(parts_of(total), example, weight, rule.loss)
                minimise(parts_of(total), ensemble.method, allowed, weights[e])
            for k in range(len(allowed)):
                now[ensemble.weights + k] = weights[e, k]


@kernel
def _from_window(batch: Batch, rule: _Rule, prior: Floats, by_age: Floats) -> None:
    length, width, total = len(by_age), rule.priors.shape[2], np.empty_like(rule.priors[0])
    kept, kept_weight = np.empty((length + 1, width)), np.empty(length + 1)
    allowed = np.empty(rule.members.shape[1], np.bool_)
    for cell in batch.cells:
        now, (is_due, weights, memory) = batch.table[cell.now], _parts(batch, rule, cell)
        window, count = memory.reshape((length, -1)), 0
        newest = window[cell.step % length]
        weight = _past_example(batch, rule.at, cell, weights[0], newest[:width])
        if not math.isnan(weight):
            newest[_WEIGHT], newest[_STEP] = weight, cell.step
        for entry in window:
            if entry[_WEIGHT] > 0 and 0 <= cell.step - entry[_STEP] < length:
                for k in range(width):
                    kept[count, k] = entry[k]
                kept_weight[count] = entry[_WEIGHT] * by_age[int(cell.step - entry[_STEP])]
                count += 1
        for e, ensemble in enumerate(rule.ensembles):
            if _must_refit(is_due, rule.members[e], now[rule.at.changes :], weights[e], allowed):
                _start_from(total, rule.priors[e], ensemble.pooled, prior[cell.h])
                restraint = ensemble.restraint * cell.horizon
                kept_weight[count] = _present_example(now, cell.level, rule.at, restraint, kept[count])
                used = count + (kept_weight[count] > 0)
                minimise_over(kept[:used], kept_weight[:used], total, rule.loss, ensemble.method, allowed, weights[e])
            for k in range(len(allowed)):
                now[ensemble.weights + k] = weights[e, k]


@kernel
def _parts(batch: Batch, rule: _Rule, cell: Cell) -> tuple[bool, Floats, Floats]:
    """Whether an update is due at this step, the ensembles' weights, and the memory of the losses."""
    state, step = state_of(batch, cell, rule.blocks), cell.step
    is_due, stop = not step < state[0], 1 + rule.members.size
    if is_due:
        state[0] = (step // rule.update_every + 1) * rule.update_every
    return is_due, state[1:stop].reshape(rule.members.shape), state[stop:]


@kernel
def _start_from(total: Floats, own: Floats, steps: float, pooled: Floats) -> None:
    for j in range(total.shape[0]):
        for k in range(total.shape[1]):
            total[j, k] = steps * pooled[j, k] + own[j, k] if steps else own[j, k]


@kernel
def _past_example(batch: Batch, at: Scored, cell: Cell, weights: Floats, example: Floats) -> float:
    """The predictions of a horizon ago with the change since, and their weight. A missing reading makes none: NaN."""
    then = batch.table[cell.then]
    if math.isnan(cell.outcome - then[at.reading]):
        return np.nan
    for k in range(len(weights)):
        example[k] = then[at.changes + k]
    example[LEVEL], example[CHANGE] = then[at.reading], cell.outcome - then[at.reading]
    stand_in(example, weights)
    return float(then[at.weight])


@kernel
def _present_example(now: Floats, level: float, at: Scored, restraint: float, example: Floats) -> float:
    """The present predictions, as if the pooled forecast came true, and the weight to give that.

    This is the device of Vovk, Azoury and Warmuth. A candidate that goes further than it has ever been scored on is
    not followed on the strength of smaller steps, and as losses add up the effect fades.
    """
    if restraint == 0 or math.isnan(now[at.pooled]):
        return 0.0
    for k in range(len(example) + LEVEL):
        example[k] = now[at.pooled] if math.isnan(now[at.changes + k]) else now[at.changes + k]
    example[LEVEL], example[CHANGE] = level, now[at.pooled]
    return float(restraint * now[at.weight])


@kernel
def _must_refit(due: bool, members: Flags, changes: Floats, weights: Floats, allowed: Flags) -> bool:
    """Note who may have weight now. Between updates, weights are refitted only if they rest on an abstainer."""
    for k in range(len(members)):
        allowed[k] = members[k] and not math.isnan(changes[k])
        due = due or (weights[k] > 0 and not allowed[k])
    return due or weights.sum() == 0
