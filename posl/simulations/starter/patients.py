"""Whole simulated stays, as a monitor reports them."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

import numpy as np

from posl.simulations.starter.arterial_line import through_the_line
from posl.simulations.starter.chance import TICKS, Chance
from posl.simulations.starter.circulation import simulate_circulation
from posl.simulations.starter.treatments import treat
from posl.simulations.starter.vital_signs import Signals, vital_signs
from posl_models.core.compiled import Flags
from posl_schemas.records import Observation

_START = datetime(2000, 1, 1, tzinfo=UTC)
_STAY_MINUTES = 500, 3500
_SENSORS = (("map", "sbp", "dbp"), ("hr",), ("spo2",), ("resp",))


def simulate_patient(number: int, seed: int) -> Signals:
    """Each signal's readings, one a minute."""
    rng = np.random.default_rng([seed, number])
    chance = Chance(rng, int(rng.integers(*_STAY_MINUTES)))
    body = simulate_circulation(chance)
    signals = vital_signs(chance, body, treat(chance, body.pressure))
    return record(chance, through_the_line(chance, body, signals))


def stream_patients(count: int, seed: int) -> Iterator[Observation]:
    """One whole stay after another."""
    for number in range(count):
        readings = simulate_patient(number, seed)
        for minute, row in enumerate(np.column_stack(list(readings.values())).tolist()):
            values = dict(zip(readings, row, strict=True))
            yield Observation(f"starter-{number:04}", _START + timedelta(minutes=minute), values)


def record(chance: Chance, signals: Signals) -> Signals:
    """A value for each minute, with 0 for no signal, as monitors send it."""
    takes_snapshots, decimals = chance.happens(0.15), 0 if chance.happens(0.25) else 1
    readings = {}
    for name, series in signals.items():
        ticks = series.reshape(-1, TICKS)
        readings[name] = np.nan_to_num(ticks[:, -1] if takes_snapshots else ticks.mean(axis=1)).round(decimals)
    for sensor in _SENSORS:
        is_off = _dropouts(chance, every=chance.between(150, 1500) if "spo2" in sensor else chance.between(800, 5000))
        is_absent = "map" not in sensor and chance.happens(0.04)
        for name in sensor:
            readings[name][is_off | is_absent] = 0
    return readings


def _dropouts(chance: Chance, every: float) -> Flags:
    is_off = np.zeros(chance.minutes, bool)
    for onset in chance.onsets(every):
        is_off[int(onset) : int(onset + chance.between(1, 60))] = True
    return is_off
