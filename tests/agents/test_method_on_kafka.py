"""Links, pooled and per-subject ensembles, the selector and another loss, all at once, against the in-process run."""

import asyncio

import msgspec
import pandas as pd
import pytest

import posl
from agents.kafka_tools import read, running, until
from context import SIGNALS, treated
from posl.output.tables import records_to_frame
from posl.readers.inputs import from_frame
from posl.simulations.ward import simulate_ward
from posl_agents.kafka.streams import decode_forecast, send_observations
from posl_agents.roles.ensembler import EnsemblerRole
from posl_agents.roles.learner import LearnerRole, decode_keyed
from posl_models.features.links import message_keys
from posl_schemas.decoding import BadRecord
from streams import PLANNED, QUICK, at, shops

CONFIG = {
    "link_by": "sex",
    "horizons": [1, 5],
    "threshold": 78,
    "risk": {"loss": "huber", "time_weights": "paper", "select_among": "all", "update_every": 5},
    "historical": {"boosted_trees": {"trees": 10}},
    "ensembles": {
        "own_nnls": {"method": "nnls", "over": "individual"},
        "by_sex": {"scope": "group", "group_by": ["sex"], "step_breaks": [30]},
        "alpha": {"method": "softmax", "scope": "everyone"},
    },
}


def work_until(count, settings, model, clients, topics, tmp_path):
    async def work():
        async with (
            running(LearnerRole(settings, topics, lambda: model), clients, topics, tmp_path / "learner"),
            running(EnsemblerRole(settings, topics), clients, topics, tmp_path / "ensembler"),
        ):
            await until(lambda: len(read(clients, topics.forecasts)) >= count)

    asyncio.run(work())


def test_the_whole_method_gives_the_same_forecasts_on_kafka(clients, topics, ward, tmp_path):
    settings = posl.load_settings(CONFIG)
    model = posl.train(simulate_ward(14, 100, seed=3), settings=settings)
    events = []
    expected = sorted(map(msgspec.json.encode, posl.Forecaster(model, on_warning=events.append).observe_many(ward)))
    send_observations(clients, topics, ward, message_keys(settings))

    work_until(len(expected), settings, model, clients, topics, tmp_path)
    assert sorted(message.value() for message in read(clients, topics.forecasts)) == expected
    assert sorted(each.value() for each in read(clients, topics.warnings)) == sorted(map(msgspec.json.encode, events))
    assert events


@pytest.mark.parametrize("key", [None, b"a", b"M"])
def test_a_linked_subject_must_be_keyed_by_its_group(key):
    with pytest.raises(BadRecord, match="the key must be the baseline's 'sex'"):
        decode_keyed(posl.load_settings(CONFIG), key, msgspec.json.encode(at(0, baseline={"sex": "F"})))


def test_every_kind_of_signal_and_season_gives_the_backtests_forecasts_on_kafka(clients, topics, tmp_path):
    config = {
        "signals": SIGNALS | {"vendor": {"kind": "prediction"}},
        "seasons": ["hour"],
        "lags": [90],
        "timezone": "Asia/Kolkata",
        "horizons": [1, 5],
    }
    settings, live = posl.load_settings(QUICK | config), treated(3, 150, 1)
    model = posl.train(treated(6, 200, 0), settings=settings)
    live = live.assign(**{"vendor+5": live["map"].shift(-5), "vendor+1": live["map"].where(live["map"] > 80)})
    observations = list(from_frame(live, None, settings))
    for late, early in (at(20.5, "1-0", bolus=99.0), 150), (at(140, "1-1", tilt=3.0), 390):
        observations.insert(early, late)
    expected = records_to_frame(posl.Forecaster(model).observe_many(observations))
    pd.testing.assert_frame_equal(expected, posl.forecast(observations, model))
    send_observations(clients, topics, observations, message_keys(settings))

    work_until(len(live), settings, model, clients, topics, tmp_path)
    streamed = records_to_frame(map(decode_forecast, read(clients, topics.forecasts)))
    in_order = (each.sort_values(["subject_id", "time", "horizon"], ignore_index=True) for each in (streamed, expected))
    pd.testing.assert_frame_equal(*in_order, check_exact=True)
    assert read(clients, topics.rejects) == []


@pytest.mark.parametrize("step", ["ME", "B"])
def test_calendar_steps_holidays_and_plans_give_the_backtests_forecasts_on_kafka(step, clients, topics, tmp_path):
    settings = posl.load_settings(PLANNED | {"target": "sales", "step": step, "horizons": [2], "holidays": "US"})
    live = shops(step, 40)
    send_observations(clients, topics, from_frame(live, None, settings), message_keys(settings))

    work_until(len(live), settings, None, clients, topics, tmp_path)
    streamed = records_to_frame(map(decode_forecast, read(clients, topics.forecasts)))
    expected = posl.forecast(live, settings=settings)
    in_order = (each.sort_values(["subject_id", "time"], ignore_index=True) for each in (streamed, expected))
    pd.testing.assert_frame_equal(*in_order, check_exact=True)


def test_a_path_with_quantiles_is_the_backtests_on_kafka(clients, topics, tmp_path):
    settings = posl.load_settings(QUICK | {"horizons": "1..12", "quantiles": [0.1, 0.5, 0.9]})
    model, live = posl.train(treated(6, 200, 0), settings=settings), treated(3, 80, 1)
    send_observations(clients, topics, from_frame(live, None, settings), message_keys(settings))

    work_until(len(live), settings, model, clients, topics, tmp_path)
    streamed = records_to_frame(map(decode_forecast, read(clients, topics.forecasts)))
    expected = posl.forecast(live, model)
    in_order = (each.sort_values(["subject_id", "time", "horizon"], ignore_index=True) for each in (streamed, expected))
    pd.testing.assert_frame_equal(*in_order, check_exact=True)
    assert (streamed["q0.1"] < streamed["q0.9"]).all() and streamed["horizon"].nunique() == 12
