"""Which seasons the default finds, what they gain, and days across daylight saving."""

from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

import posl
from posl.engine.driver import Driver
from streams import series, wandering


@pytest.mark.parametrize(
    ("config", "seasons"),
    [
        ({}, ()),
        ({"horizons": [5, 60]}, ()),
        ({"step_seconds": 900}, ("hour", "day", "week")),
        ({"target": "y"}, ("hour", "day")),
        ({"target": "y", "step_seconds": 300}, ("hour", "day")),
        ({"target": "y", "step_seconds": 3600}, ("day", "week")),
        ({"target": "y", "step_seconds": 86_400}, ("week", "year")),
        ({"target": "y", "step_seconds": 604_800}, ("year",)),
        ({"target": "y", "step": "1bd"}, ("week", "year")),
        ({"target": "y", "step": "3mo"}, ("year",)),
        ({"target": "y", "step": "1y"}, ()),
        ({"target": "y", "step_seconds": 604_800, "seasons": [52]}, (52,)),
        ({"target": "y", "step_seconds": 3600, "seasons": []}, ()),
        ({"target": "y", "step_seconds": 3600, "preset": "paper"}, ()),
    ],
)
def test_the_default_finds_its_seasons_from_the_step(config, seasons):
    settings = posl.load_settings(config)
    assert (settings.seasons, "seasonal_naive" in settings.individual) == (seasons, bool(seasons))


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ({"seasons": ["hour"], "step_seconds": 3600}, "shorter than two steps"),
        ({"seasons": ["month"]}, "month"),
        ({"timezone": "Paris"}, "no time zone"),
        ({"signals": {"map": {"kind": "held"}}}, "must be a measurement"),
        ({"signals": {"dose": {"kind": "event", "expiry_steps": 3}}}, "expiry_steps"),
        ({"signals": {"dose": {"knd": "event"}}}, "Did you mean 'kind'"),
    ],
)
def test_what_cannot_be_is_refused(config, cause):
    with pytest.raises(posl.PoslError, match=cause):
        posl.load_settings(config)


def stored_bytes(config):
    driver = Driver(None, posl.load_settings(config))
    list(driver.batches(series(wandering(1500))))
    stages = (driver.learner, driver.learner_states), (driver.ensembler, driver.ensembler_states)
    return sum(len(stage.encode_state(states["a"])) for stage, states in stages)


def test_state_stays_bounded():
    assert stored_bytes({}) < 16_000
    assert stored_bytes({"seasons": [1_000_000]}) < stored_bytes({"seasons": [288]}) + 100


def office(zone):
    """Busy from nine to five by the local clock, through the start of daylight saving."""
    times = pd.date_range("2021-03-01", "2021-04-02", freq="h", tz="UTC")
    hours = times.tz_convert(zone).hour
    return pd.DataFrame({"subject_id": "a", "time": times, "y": 10.0 + 90 * ((hours >= 9) & (hours < 17))})


@pytest.mark.parametrize(("zone", "is_exact"), [("Europe/Paris", True), (None, False)])
def test_a_daily_season_follows_the_local_clock(zone, is_exact):
    table, config = office("Europe/Paris"), {"target": "y", "step_seconds": 3600, "horizons": [12], "timezone": zone}
    forecasts = posl.forecast(table, settings=posl.load_settings(config), candidates=True)
    errors = forecasts[["prediction.seasonal_naive", "forecast"]].sub(table["y"].shift(-12), axis=0)[400:].abs()
    assert (errors.max() < 1).all() == is_exact


@pytest.mark.parametrize("zone", ["Europe/London", "America/Sao_Paulo", "Australia/Lord_Howe", "Asia/Kolkata"])
@pytest.mark.parametrize("hours", [24, 6, 1])
def test_steps_begin_by_the_local_clock(zone, hours):
    local = pd.date_range("2018-01-01", "2018-12-31" if hours > 1 else "2018-01-05", freq=f"{hours}h")
    times = [time.replace(tzinfo=ZoneInfo(zone)).timestamp() for time in local.to_pydatetime()]
    stream = [
        {"subject_id": "a", "time": pd.Timestamp(time + 1200, unit="s", tz="UTC"), "values": {"map": 70}}
        for time in times
    ]
    settings = posl.load_settings({"step_seconds": 3600 * hours, "horizons": [2], "timezone": zone}, "bare")
    records = posl.Forecaster(settings=settings).observe_many(stream)
    assert [(record.step, record.time.timestamp()) for record in records] == list(enumerate(times))
    assert [record.horizons[0].target_time.timestamp() for record in records[:-2]] == times[2:]


def test_a_season_of_ones_own_is_learned():
    values = 80 + np.tile(np.random.default_rng(0).normal(0, 9, 37), 30) + np.random.default_rng(1).normal(0, 1, 1110)
    forecasts = posl.forecast(series(values), settings=posl.load_settings({"seasons": [37]}))["forecast"]
    assert np.mean((forecasts[300:-5] - values[305:]) ** 2) < 2.2
