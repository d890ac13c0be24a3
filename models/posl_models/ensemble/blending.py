"""From the candidates' predictions to one forecast: the ensembles, and then the selector over them."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from posl_models.candidates import CHANGES, POOLED, held
from posl_models.core.batch import Batch
from posl_models.core.compiled import Floats, Ints, kernel
from posl_models.core.delay import Delay
from posl_models.core.layout import Layout
from posl_models.core.losses import Loss
from posl_models.core.risk_matrix import equal_weights_prior, risk_shape
from posl_models.ensemble.anchor import Anchor
from posl_models.ensemble.minimising import DISCRETE, METHODS, members_of
from posl_models.ensemble.mixture import Mixture
from posl_models.ensemble.published import FLOOR, FORECAST, LAST, SELECTED, WEIGHTS
from posl_models.ensemble.risk import Minimiser, OnlineRisk, Scored
from posl_models.ensemble.strays import Strays
from posl_schemas.settings import Settings


class _Places(NamedTuple):
    """The first of each group of columns. The selector's options are the ensembles, and perhaps the candidates."""

    given: int  # What the learner stage sent.
    changes: int  # The candidates', after the reading and its weight.
    weights: int  # By option and candidate.
    options: int
    shares: int
    said: int
    n_candidates: int
    n_options: int


def degree_of(settings: Settings) -> int:
    """c(i, t) is divided by the scale to this power, which keeps a restless hour, or subject, from ruling the risk."""
    return Loss.of(settings.risk).degree if settings.risk.standardize else 0


class Blender:
    """It finds the candidates' columns from `given` on, and leaves the forecast in those from `said` on."""

    def __init__(self, settings: Settings, layout: Layout, delay: Delay, given: int, said: int) -> None:
        risk, names = settings.risk, settings.candidates
        options = {name: ensemble.start_weight for name, ensemble in settings.ensembles.items()}
        options |= dict.fromkeys(names if risk.select_among == "all" else (), 1.0)
        reading = delay.waiting(delay.keys("candidates"), ["#level", "#weight", *names]).start
        weights, shares = delay.columns(len(options) * len(names)), delay.columns(len(options))
        own = delay.waiting(delay.keys("options"), list(options)) if len(options) > 1 else delay.columns(1)
        self._at = at = _Places(
            given, reading + 2, weights.start, own.start, shares.start, said, len(names), len(options)
        )
        self._high, self._degree = float(settings.ranges[settings.target][1]), degree_of(settings)
        self._strays = Strays(names, risk.wild, layout, delay, at.changes) if risk.wild else None
        scored = Scored(at.changes, reading, reading + 1, given + POOLED)
        self._ensembles = _ensembles(settings, layout, delay, scored, at.weights)
        self._pooled = np.array([list(options).index(name) for name in settings.pooled_ensembles], np.int64)
        self._n_ensembles, self._selector = len(settings.ensembles), list[OnlineRisk | Mixture]()
        if len(options) > 1 and risk.selector == "discrete":
            everyone, no_prior = np.ones(len(options), bool), np.zeros(risk_shape(len(options)))
            best, scored = (
                Minimiser("selector", DISCRETE, everyone, at.shares, no_prior),
                scored._replace(changes=at.options),
            )
            self._selector.append(OnlineRisk("selector", list(options), [best], risk, layout, delay, scored))
        elif len(options) > 1:
            table = {"kind": risk.selector}
            self._selector.append(Mixture("selector", table, options, risk, layout, delay, at.options, at.shares))
        _, pull, _ = risk.guards
        self._anchor = Anchor(pull, layout, delay, own, at.shares) if pull and self._selector else None

    def take_failures(self) -> Counter[str]:
        failures: Counter[str] = Counter()
        for mixture in (*self._ensembles, *self._selector):
            if isinstance(mixture, Mixture):
                failures[mixture.name], mixture.failures = mixture.failures, 0
        return failures

    def run(self, batch: Batch, prior: Floats) -> None:
        _enter(batch, self._at, self._degree, self._high)
        if self._strays:
            self._strays.run(batch)
        for ensembles in self._ensembles:
            ensembles.run(batch, prior)
        _predict(batch, self._at, self._pooled, self._n_ensembles)
        # The ensembles are scored like any candidate: on what they predicted before the outcome came.
        for selector in self._selector:
            selector.run(batch, prior)
        if self._anchor:
            self._anchor.run(batch)
        _blend(batch, self._at, self._high)


def _ensembles(settings: Settings, layout: Layout, delay: Delay, at: Scored, first: int) -> list[OnlineRisk | Mixture]:
    """Those that each subject learns. The ones that forget at the same rate share a risk."""
    risk, names, (restraint, _, _) = settings.risk, settings.candidates, settings.risk.guards
    found: list[OnlineRisk | Mixture] = []
    by_decay: dict[float | None, list[Minimiser]] = {}
    for e, (name, each) in enumerate(settings.ensembles.items()):
        members, column = members_of(settings, each), first + e * len(names)
        if each.scope == "subject" and each.method in METHODS:
            steps, is_pooled = (
                risk.prior_steps if each.prior_steps is None else each.prior_steps,
                each.prior == "pooled",
            )
            equal = steps * (not is_pooled) * equal_weights_prior(len(names), risk.standardize)
            pooled = (steps, restraint) if is_pooled else ()
            minimiser = Minimiser(name, METHODS.index(each.method), members, column, equal, *pooled)
            by_decay.setdefault(each.decay, []).append(minimiser)
        elif each.scope == "subject":
            table, start = {**each.options, "kind": each.method}, dict(zip(names, members.tolist(), strict=True))
            found.append(Mixture(name, table, start, risk, layout, delay, at.changes, column))
    for decay, minimisers in by_decay.items():
        own = risk if decay is None else replace(risk, time_weights="exponential", decay=decay)
        found.append(
            OnlineRisk("risk" if decay is None else f"risk {decay}", names, minimisers, own, layout, delay, at)
        )
    return found


@kernel
def _enter(batch: Batch, at: _Places, degree: int, high: float) -> None:
    for cell in batch.cells:
        now = batch.table[cell.now]
        now[at.changes - 2], now[at.changes - 1], now[LAST] = cell.outcome, cell.weight / cell.scale**degree, cell.level
        for k in range(at.n_candidates):
            now[at.changes + k] = held(now[at.given + CHANGES + k], cell.level, now[FLOOR], high)
            now[WEIGHTS + at.n_candidates + k] = cell.level + now[at.changes + k]
        for column in range(at.weights, at.weights + at.n_options * at.n_candidates):
            now[column] = 0.0
        now[at.shares] = 1.0  # Unless a selector says otherwise.


@kernel
def _predict(batch: Batch, at: _Places, pooled: Ints, n_ensembles: int) -> None:
    """Each option's change. One that gives no candidate any weight abstains."""
    size = at.n_candidates
    for cell in batch.cells:
        now = batch.table[cell.now]
        changes, weights = now[at.changes : at.changes + size], now[at.weights :]
        for p, option in enumerate(pooled):
            _share_out(now[at.given + CHANGES + (1 + p) * size :], changes, weights[option * size :])
        for k in range(at.n_options - n_ensembles):
            weights[(n_ensembles + k) * size + k] = not math.isnan(changes[k])
        for option in range(at.n_options):
            prediction, total = 0.0, 0.0
            for k in range(size):
                if not math.isnan(changes[k]):
                    prediction += weights[option * size + k] * (changes[k] + cell.level)
                    total += weights[option * size + k]
            now[at.options + option] = prediction - cell.level if total > 0 else np.nan


@kernel
def _share_out(pooled: Floats, changes: Floats, weights: Floats) -> None:
    """The model's weights, with those of the abstainers passed on to the others in proportion."""
    whole, kept = 0.0, 0.0
    for k in range(len(changes)):
        if pooled[k] > 0:
            weights[k] = 0.0 if math.isnan(changes[k]) else pooled[k]
            whole, kept = whole + pooled[k], kept + weights[k]
    for k in range(len(changes) if kept > 0 else 0):
        weights[k] = weights[k] * whole / kept


@kernel
def _blend(batch: Batch, at: _Places, high: float) -> None:
    """Where every ensemble abstains, the learners that predict share the weight. Or the last value stands."""
    size = at.n_candidates
    for cell in batch.cells:
        now = batch.table[cell.now]
        changes, shares, final = now[at.changes :], now[at.shares : at.shares + at.n_options], now[WEIGHTS:]
        n_predicting, total, forecast = 0, 0.0, 0.0
        for k in range(size):
            final[k] = 0.0
            if not math.isnan(changes[k]):
                for option in range(len(shares)):
                    final[k] += shares[option] * now[at.weights + option * size + k]
                n_predicting, total = n_predicting + 1, total + final[k]
        for k in range(size):
            if not math.isnan(changes[k]):
                final[k] = final[k] if total else 1 / n_predicting
                forecast += final[k] * (changes[k] + cell.level)
        now[at.said + FORECAST] = min(max(forecast if n_predicting else cell.level, now[FLOOR]), high)
        now[SELECTED] = shares.argmax() if total else -1
