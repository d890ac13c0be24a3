"""Simulated series of many kinds, for the path network that the package holds: `make paths`."""

import numpy as np
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

from posl_models.candidates import N_LEVELS
from posl_models.core import arrays
from posl_models.core.compiled import Floats
from posl_models.learners.predictors.adam import Perceptron
from posl_models.learners.predictors.network import Standardiser
from posl_models.paths.network import SIMULATED_FILE, PathNetwork
from posl_models.paths.view import N_SEASONS, WIDTH, examples_of, memory_for
from posl_models.training.paths import Examples, descend, squeezed

SERIES, UPDATES, HIDDEN, LONGEST_HORIZON = 36_000, 48_000, (96, 64), 1440
# The seasons of steps from minutes to quarters, in steps.
CALENDARS = (
    *[()] * 3,
    *[(24, 168)] * 3,
    *[(7, 364, 365.25), (7,), (12,)] * 2,
    *((52.18,), (4,), (5, 260, 260.9), (4, 96, 672), (48, 336), (12, 288), (6, 144, 1008), (60, 1440), (24,)),
)


def simulate_series(periods: tuple[float, ...], length: int, random: np.random.Generator) -> Floats:
    """A trend, seasons, noise and accidents, seen as they are, as a positive quantity or as counts."""

    def sometimes(chance: float) -> bool:
        return bool(random.random() < chance)

    def between(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    def drifting(memory: float) -> Floats:
        kept = 1 - 1 / memory
        return np.asarray(lfilter([np.sqrt(1 - kept**2)], [1, -kept], random.normal(size=length + 300))[300:])

    def shocks() -> Floats:
        drawn = random.standard_t(between(2.5, 30), length) if sometimes(0.6) else random.normal(size=length)
        return drawn * np.exp(drifting(between(5, 200)) * between(0.05, 0.8) * sometimes(0.5))

    steps, parts = np.arange(length), [np.zeros(length)]
    if sometimes(0.8):
        parts.append(shocks() * between(0.03, 1))
    if sometimes(0.5):
        parts.append(lfilter([1], [1, 1 / between(1.3, 60) - 1], shocks()) * between(0.02, 0.5))
    if sometimes(0.5) or len(parts) == 1:
        parts.append(np.cumsum(shocks() + random.normal(0, 0.15) * sometimes(0.4)) * between(0.005, 0.3))
    if sometimes(0.3):
        parts.append(np.cumsum(drifting(memory := between(5, 500))) * between(0.1, 3) / memory)
    if sometimes(0.2):
        parts.append(np.cumsum(random.normal(size=length) * (random.random(length) < between(0.001, 0.03))))
    if sometimes(0.1):
        parts.append(np.sin(np.cumsum(1 + 0.1 * drifting(50)) * 2 * np.pi / between(5, 300)) * between(0.2, 2))
    for period in periods:
        if sometimes(0.65 if period != 364 else 0.2):
            shape, other = (_season(period, steps, random) for _ in range(2))
            change = between(0.01, 0.5) * sometimes(0.6)
            shape = shape * (1 + change * drifting(period * between(1, 30))) + change * other * drifting(period * 10)
            if period == periods[0] and len(periods) > 1 and sometimes(0.4):  # As when a weekend has no rush hour.
                shape = (shape - shape.min()) * np.where(steps % periods[1] < periods[1] * 5 / 7, 1, random.random())
            parts.append(shape * between(0.15, 4))
    values = np.sum(parts, axis=0)
    if sometimes(0.25):
        spikes = (random.random(length) < between(0.003, 0.1)) * random.exponential(size=length) * values.std()
        values += lfilter([random.choice([-2, 3, 6])], [1, -0.8 * random.random() * sometimes(0.5)], spikes)
    standard = ((values - np.median(values)) / (values.std() + 1e-12)).clip(-8, 8)
    match random.choice(["plain", "positive", "floored", "counts", "running total"], p=[0.35, 0.3, 0.08, 0.2, 0.07]):
        case "plain":
            values = standard + between(0.1, 100) * sometimes(0.8)
        case "positive":
            values = np.exp(standard * between(0.05, 1.2))
        case "floored":
            values = np.maximum(standard + random.uniform(-0.5, 1.5), 0)
        case kind:
            rates = between(0.05, 300) * np.exp(standard * between(0.05, 1.5))
            shape_of_rates = between(0.3, 300)
            values = np.asarray(random.poisson(rates * random.gamma(shape_of_rates, 1 / shape_of_rates, length)), float)
            values = np.cumsum(values) if kind == "running total" else values
    if sometimes(0.15):
        values[1:][drifting(between(1.01, 10))[1:] > random.uniform(0.5, 2)] = np.nan
    return np.asarray(values)


def _season(period: float, steps: np.ndarray, random: np.random.Generator) -> Floats:
    harmonics = np.arange(1, int(min(period / 2, random.choice([2, 6, 12, 200]))) + 1)
    sizes = random.normal(size=len(harmonics)) / harmonics ** random.uniform(0.3, 2)
    phases = np.arange(bins := int(np.ceil(period))) / bins
    profile = np.sin(2 * np.pi * (np.outer(phases, harmonics) + random.random(len(harmonics)))) @ sizes
    profile = np.exp(profile / profile.std()) if random.random() < 0.25 else profile
    return np.asarray(((profile - profile.mean()) / profile.std())[(steps % period).astype(int)])


def examples_from(random: np.random.Generator) -> Examples:
    """Of one series, short or long, at a few origins and horizons."""
    seasons = CALENDARS[random.integers(len(CALENDARS))]
    periods, longest = np.array([*seasons, *[0.0] * N_SEASONS][:N_SEASONS], float), max(seasons, default=0)
    short, long = (
        24 * (max(600, 7 * longest) / 24) ** random.random(),
        min(max(300, random.uniform(1, 7) * longest), 3000),
    )
    length = int(short if random.random() < 0.45 else long)
    reach = int(random.choice([12, 30, 60, 60, 720]))
    length = max(length, 3000) if reach > 60 and random.random() < 0.5 else length
    values, reach = simulate_series(seasons, length, random), min(reach, length // 2)
    origins = np.sort(((length - 1) * random.random(12) ** 0.6).astype(int)).repeat(4)
    even, near = random.integers(1, reach + 1, len(origins)), ((reach + 1) ** random.random(len(origins))).astype(int)
    horizons = np.where(random.random(len(origins)) < 0.5, even, near)
    outcomes = np.append(values, np.full(reach, np.nan))[origins + horizons]
    is_read = ~np.isnan(outcomes + values[origins])
    views, frames = examples_of(values, periods, memory_for(periods, reach), origins[is_read], horizons[is_read])
    return Examples(views, squeezed(outcomes[is_read], frames), np.ones(len(views), np.float32))


def train_network(series: int = SERIES, updates: int = UPDATES, seed: int = 0) -> PathNetwork:
    random = np.random.default_rng(seed)
    examples = Examples(*map(np.concatenate, zip(*(examples_from(random) for _ in range(series)), strict=True)))
    start = Perceptron([WIDTH, *HIDDEN, N_LEVELS], 0.0, np.random.RandomState(seed)).layers
    with threadpool_limits(1):
        layers = descend([layer.astype(float) for layer in start], examples, updates, 3e-3, random)
    return PathNetwork(layers, [], Standardiser.fit(np.empty((0, 0))), LONGEST_HORIZON, 0.5)


if __name__ == "__main__":
    SIMULATED_FILE.write_bytes(arrays.encode(train_network()))
    print(f"Wrote {SIMULATED_FILE}.")
