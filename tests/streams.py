"""Small streams of observations, and ways to run them."""

import functools
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
from msgspec.structs import replace

import posl
from posl.simulations.ward import simulate_ward

START = datetime(2021, 1, 1, tzinfo=UTC)
# For tests that train, but not of the learners.
QUICK = {
    "historical": dict.fromkeys(["boosted_trees", "neural_network", "target_network"], False),
    "trainer": {"quantiles": False},
}


def without_rivals(config):
    """The default's `convex` speaks alone."""
    return config | {
        "ensembles": {"without_history": False, "short_memory": False} | config.get("ensembles", {}),
        "risk": {"selector": "discrete", "restraint": 0} | config.get("risk", {}),
    }


def at(minute, subject="a", *, baseline=None, exit=False, **values):
    return posl.Observation(subject, START + timedelta(minutes=minute), values, baseline or {}, exit)


def series(values, subject="a", first=0):
    return [at(first + i, subject, map=None if np.isnan(value) else float(value)) for i, value in enumerate(values)]


def wandering(n, seed=0):
    """Pressure that drifts about 80, read with noise."""
    random, drift = np.random.default_rng(seed), np.zeros(n)
    for i in range(1, n):
        drift[i] = 0.97 * drift[i - 1] + random.normal()
    return (80 + drift + random.normal(0, 2, n)).round(1)


def run(observations, config=None, model=None):
    return posl.Forecaster(model, posl.load_settings(config)).observe_many(observations)


def whatever_the_settings(records):
    return [replace(record, settings_id=None) for record in records]


def minutes(records):
    return [(record.time - START) / timedelta(minutes=1) for record in records]


@functools.cache
def ward_model():
    return posl.train(simulate_ward(10, 500, seed=100))


def drifting(subjects, steps, changed, seed=0):
    """Wandering subjects, of whom so many begin to swing at step 600."""
    streams = []
    for number in range(subjects):
        values = wandering(1200, 100 * seed + number)
        if number < changed:
            values[600:] = 80 + 8 * np.sin(np.arange(600) / 6) + np.random.default_rng(number).normal(0, 0.3, 600)
        streams.append(series(values[:steps], f"{seed}-{number}"))
    return [each for minute in zip(*streams, strict=True) for each in minute]


PLANNED = {"signals": {"promo": {"kind": "planned"}}}


def shops(frequency, steps, seed=0, count=3, promotion=0.3, christmas=0.3):
    """Sales of about 300 from 2021 on, which a promotion raises and Christmas Day lowers."""
    random, times = np.random.default_rng(seed), pd.date_range("2021-01-01", periods=steps, freq=frequency)
    table = pd.MultiIndex.from_product([[f"{seed}-{k}" for k in range(count)], times], names=["subject_id", "time"])
    table = table.to_frame(index=False).assign(promo=random.binomial(1, 0.15, len(table)))
    usual = 300 * np.where(table["time"].dt.strftime("%d %m") == "25 12", christmas, 1)
    return table.assign(sales=usual * (1 + promotion * table["promo"]) * random.normal(1, 0.03, len(table)))
