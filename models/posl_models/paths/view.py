"""What a path network sees of a series, for one horizon: simple forecasts, and how each has lately done at it.

They are blended by those errors into a *centre*, whose own error is the *unit*. Everything is a distance from the
centre in that unit. So one network serves every horizon, step and size of series.
"""

import math
from typing import NamedTuple

import numpy as np

from posl_models.core.compiled import Floats, Ints, Singles, kernel
from posl_schemas.settings import Settings

N_SEASONS = 3
_MEANS, _DRIFTS, _LAGS = (1, 4, 16, 96), (4, 32), (1, 2, 3, 5)
_CYCLES = 4  # Of a season's profile.
_TRIALS = 16  # The earlier origins from which each simple forecast is tried.
_N_PLAIN = len(_MEANS) + len(_DRIFTS)
_N_SIMPLE = _N_PLAIN + 4 * N_SEASONS
_N_LEVELS, _N_SIZES, _N_TRAITS = len(_LAGS) + 9, 4, 5
WIDTH = 2 * _N_SIMPLE + 3 * (N_SEASONS - 1) + _N_LEVELS + _N_SIZES + _N_TRAITS + 5
FURTHEST = 9.0  # As the asinh of units.


class Series(NamedTuple):
    """A series up to a forecast's origin, with each gap filled by the value before it."""

    values: Floats
    sums: Floats  # Of the values before each, less the last one, which keeps them precise.
    periods: Floats  # The seasons' lengths in steps, or zero.
    levels: Floats  # Its lags, its quantiles of late and of old, and zero.
    sizes: Floats  # Its mean change of one step, over ever longer times, and its spread.
    traits: Floats
    is_counts: bool  # Whether it has of late been whole numbers, with zeros among them.


@kernel
def series_of(past: Floats, periods: Floats) -> Series:
    """`past` has NaN for a step with no reading, and at least one reading."""
    first = 0
    while math.isnan(past[first]):
        first += 1
    values, age = past[first:].copy(), 0
    count, sums, traits = len(values), np.zeros(len(values) + 1), np.zeros(_N_TRAITS)
    is_whole = True
    for t in range(count):
        age = age + 1 if math.isnan(values[t]) else 0
        values[t] = values[t - 1] if age else values[t]
        if t >= count - 48:
            share = 1 / min(count, 48)
            is_whole &= values[t] == np.floor(values[t])
            traits[0] += share * (age > 0)
            traits[1] += share * (values[t] == 0)
            traits[2] += share * (t > 0 and values[t] < values[t - 1])
    traits[3], traits[4] = math.log1p(age), math.log(min(count, 256)) / 2 - 2
    for t in range(count):
        sums[t + 1] = sums[t] + values[t] - values[-1]
    levels, sizes = np.zeros(_N_LEVELS), np.zeros(_N_SIZES)
    for j, lag in enumerate(_LAGS):
        levels[j] = values[max(count - 1 - lag, 0)]
    for j, width in enumerate((12, 96)):
        ordered = np.sort(values[-width:])
        for k, share in enumerate((0.1, 0.5, 0.75, 0.95)):
            levels[len(_LAGS) + 4 * j + k] = ordered[int(share * len(ordered))]
    for j, width in enumerate((4, 24, 192)):
        for t in range(max(count - width, 1), count):
            sizes[j] += abs(values[t] - values[t - 1]) / min(width, count - 1)
    sizes[3] = levels[-2] - levels[-5]
    return Series(values, sums, periods, levels, sizes, traits, traits[1] > 0 and is_whole)


@kernel
def _mean(series: Series, last: int, count: int) -> float:
    first = max(last + 1 - count, 0)
    return float((series.sums[last + 1] - series.sums[first]) / (last + 1 - first) + series.values[-1])


@kernel
def _simple(series: Series, origin: int, horizon: int, said: Floats) -> None:
    """The simple forecasts from that origin. One that would need more of the past is NaN."""
    values, now = series.values, series.values[origin]
    for j, count in enumerate(_MEANS):
        said[j] = _mean(series, origin, count)
    for j, count in enumerate(_DRIFTS):
        said[len(_MEANS) + j] = now + horizon * (now - values[max(origin - count, 0)]) / max(min(count, origin), 1)
    span = max(int(series.periods[0]), 1)
    for s, period in enumerate(series.periods):
        at, profile, level, cycles = _N_PLAIN + 4 * s, 0.0, 0.0, 0
        said[at] = said[at + 1] = np.nan
        for cycle in range(_CYCLES if period else 0):
            back = int((math.ceil(horizon / period) + cycle) * period + 0.5)
            if back <= origin:
                profile, cycles = profile + values[origin + horizon - back], cycles + 1
                level += _mean(series, origin - back, span)
                if not cycle:
                    said[at], said[at + 1] = profile, profile + now - values[origin - back]
        said[at + 2] = profile / cycles if cycles else np.nan
        said[at + 3] = (profile - level) / cycles + _mean(series, origin, span) if cycles else np.nan


@kernel
def look(series: Series, horizon: int, room: Floats, view: Singles) -> tuple[float, float]:
    """Fill the first `WIDTH` numbers of `view`, and return the centre and the unit. `room` is from `room_to_look`."""
    said, weights, errors, trials = room[0], room[1], room[2], room[3:]
    values, last, n_trials = series.values, len(series.values) - 1, 0
    reach = min(max(last - horizon, 0), max(96, 3 * horizon, 5 * int(series.periods[0])))
    for trial in range(_TRIALS):
        origin = last - horizon - max(trial, int(reach * (trial / (_TRIALS - 1)) ** 1.7))
        if origin >= 0:
            _simple(series, origin, horizon, trials[trial])
            for k in range(_N_SIMPLE):
                trials[trial, k] -= values[origin + horizon]
            n_trials += 1
    # A random walk's error counts as one trial, and is all that a short series has.
    least = max(1e-5 * abs(values[last]), 1e-9) if series.sizes[2] else max(0.02 * abs(values[last]), 1e-3)
    guess = max(series.sizes[2] * math.sqrt(horizon), least)
    _simple(series, last, horizon, said)
    centre, total = 0.0, 0.0
    for k in range(_N_SIMPLE):
        error, count = 0.0, 0
        for trial in range(n_trials):
            if not math.isnan(trials[trial, k]):
                error, count = error + abs(trials[trial, k]), count + 1
        doubt = (guess if k == 0 else 2 * guess) * (1 if count < 4 else 0.1)
        errors[k] = max((error + doubt) / (count + (1 if count < 4 else 0.1)), least)
        weights[k] = 0.0 if math.isnan(said[k]) else (guess / errors[k]) ** 4
        centre, total = centre + weights[k] * (said[k] if weights[k] else 0.0), total + weights[k]
    centre, unit, bias, latest = centre / total, 0.0, 0.0, 0.0
    for k in range(_N_SIMPLE):
        unit += weights[k] * errors[k] / total
        for trial in range(n_trials):
            miss = 0.0 if math.isnan(trials[trial, k]) else weights[k] / total * trials[trial, k]
            bias, latest = bias + miss / n_trials, latest + miss * (trial == 0)
    for k in range(_N_SIMPLE):
        view[2 * k] = 0.0 if math.isnan(said[k]) else _squeezed((said[k] - centre) / unit)
        view[2 * k + 1] = 0.0 if math.isnan(said[k]) else 2 * unit / errors[k]
    at = 2 * _N_SIMPLE
    for s in range(N_SEASONS - 1):
        _look_at_phase(series, horizon, series.periods[s], centre, unit, said, view[at + 3 * s :])
    at += 3 * (N_SEASONS - 1)
    for j in range(_N_LEVELS):
        view[at + j] = _squeezed((series.levels[j] - centre) / unit)
    for j in range(_N_SIZES):
        view[at + _N_LEVELS + j] = math.log(min(series.sizes[j] / unit, 100.0) + 0.01) / 2
    for j in range(_N_TRAITS):
        view[at + _N_LEVELS + _N_SIZES + j] = series.traits[j]
    view[WIDTH - 5], view[WIDTH - 4] = _squeezed(bias / unit), _squeezed(latest / unit)
    view[WIDTH - 3], view[WIDTH - 2], view[WIDTH - 1] = math.log(horizon) / 2 - 1, 1 / horizon, n_trials / _TRIALS - 1
    return centre, unit


@kernel
def _look_at_phase(
    series: Series, horizon: int, period: float, centre: float, unit: float, room: Floats, view: Singles
) -> None:
    """The quartiles of the values at the target's phase of a season."""
    count, last = 0, len(series.values) - 1
    for cycle in range(2 * _CYCLES if period else 0):
        then = last + horizon - int((math.ceil(horizon / period) + cycle) * period + 0.5)
        if then >= 0:
            at, count = count, count + 1
            while at and room[at - 1] > series.values[then]:
                room[at], at = room[at - 1], at - 1
            room[at] = series.values[then]
    for j in range(3):
        view[j] = _squeezed((room[(j + 1) * count // 4] - centre) / unit) if count else 0.0


@kernel
def room_to_look() -> Floats:
    return np.empty((3 + _TRIALS, _N_SIMPLE))


@kernel
def _squeezed(units: float) -> float:
    """asinh, held within `FURTHEST`."""
    return math.copysign(min(math.log(abs(units) + math.sqrt(units * units + 1)), FURTHEST), units)


@kernel
def examples_of(values: Floats, periods: Floats, memory: int, origins: Ints, horizons: Ints) -> tuple[Singles, Floats]:
    """The view for each origin and horizon, with its centre and unit. A run of equal origins shares some work."""
    views, frames, room = np.empty((len(origins), WIDTH), np.float32), np.empty((len(origins), 2)), room_to_look()
    first = 0
    while first < len(origins):
        origin = origins[first]
        series = series_of(values[max(origin + 1 - memory, 0) : origin + 1], periods)
        while first < len(origins) and origins[first] == origin:
            frames[first, 0], frames[first, 1] = look(series, horizons[first], room, views[first])
            first += 1
    return views, frames


def periods_of(settings: Settings) -> Floats:
    """A year of 52 weeks keeps the weekday, and a true one the date. Each is looked at where it differs."""
    periods: list[float] = []
    for name, seconds in sorted(settings.season_seconds.items(), key=lambda each: each[1]):
        steps, is_weeks = seconds / settings.step_seconds, name == "year" and seconds < 365 * 86_400
        periods += [steps] * (bool(periods) or not is_weeks) + [steps * 365.2425 / 364] * is_weeks
    return np.array([*periods, *[0.0] * N_SEASONS][:N_SEASONS])


def memory_for(periods: Floats, horizon: int) -> int:
    """How many steps of a series are kept."""
    return int(min(max(256, (_CYCLES + 1) * periods.max(), 4 * horizon), 2048))
