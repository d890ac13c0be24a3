"""History is trusted as far as the subject bears it out; adapted learners; outside forecasts."""

import functools

import msgspec
import numpy as np
import pytest

import posl
from offline import Seat, messages, passed_on
from streams import QUICK, at, run, series, wandering

VENDOR = {"signals": {"vendor": {"kind": "prediction"}}}


def swinging(steps, seed):
    random = np.random.default_rng(seed)
    return 80 + 8 * np.sin(np.arange(steps) / random.uniform(1.5, 2.5)) + random.normal(0, 1, steps)


@functools.cache
def model_of(process):
    history = [each for seed in range(8) for each in series(process(400, 100 + seed), str(seed))]
    return posl.train(history, settings=posl.load_settings(QUICK))


def mse(records, values, first=200):
    return np.mean((np.array([record.horizons[0].forecast for record in records])[first:-5] - values[first + 5 :]) ** 2)


def weight_of(name, records):
    return np.mean([record.horizons[0].candidates[name].weight for record in records])


@pytest.mark.parametrize(("history", "subject"), [(swinging, wandering), (wandering, swinging)])
def test_a_model_of_a_very_different_process_is_soon_no_worse_than_none(history, subject):
    subjects = [subject(600, seed) for seed in range(6)]
    misled, alone = (
        sum(mse(run(series(each), QUICK, model), each) for each in subjects) for model in (model_of(history), None)
    )
    assert misled < 1.05 * alone


def test_the_weight_leaves_history_and_comes_back_when_it_fits_again():
    records = run(series(np.r_[wandering(500), swinging(700, 0)]), QUICK, model_of(swinging))
    assert {record.horizons[0].selected for record in records[300:500]} & {"without_history", "short_memory"}
    assert weight_of("elastic_net", records[300:500]) < 0.1
    assert records[0].horizons[0].selected == "convex"
    assert weight_of("elastic_net", records[800:]) + weight_of("adapted_ridge", records[800:]) > 0.5


@pytest.mark.parametrize("time_weights", ["flat", "exponential", "paper"])
@pytest.mark.parametrize("loss", ["squared", "absolute", "huber", "pinball"])
def test_the_rivals_escape_a_misleading_history_under_every_loss_and_time_weight(loss, time_weights):
    config = QUICK | {"risk": {"loss": loss, "time_weights": time_weights}}
    history = [each for seed in range(4) for each in series(swinging(200, 100 + seed), str(seed))]
    values = wandering(400)
    misled, alone = (run(series(values), config, model) for model in (posl.train(history, settings=config), None))
    assert {record.horizons[0].selected for record in misled} & {"without_history", "short_memory"}
    assert mse(misled, values) < 1.15 * mse(alone, values)


def test_a_users_name_comes_before_one_of_the_presets():
    settings = posl.load_settings(
        {"individual": {"short_memory": {"kind": "ridge"}, "adapted_ridge": {"kind": "ridge"}}}
    )
    assert ("short_memory" in settings.ensembles, settings.adapted) == (False, {})


class MeanResidual(posl.Learner):
    scaled = False

    def state_size(self, n_inputs):
        return 2

    def learn(self, state, x, change):
        state += change, 1

    def predict(self, state, x):
        return state[0] / max(state[1], 1)


def test_an_adapted_learner_learns_what_the_pooled_forecast_leaves_across_a_change_of_model():
    config = QUICK | {"adapted": {"mean": {"kind": f"{__name__}:MeanResidual"}}}
    forecaster, values = posl.Forecaster(None, posl.load_settings(config)), wandering(150)
    records = []
    for part, model in enumerate([None, model_of(wandering), model_of(swinging)]):
        forecaster.model = model
        records += forecaster.observe_many(series(values[50 * part : 50 * part + 50], first=50 * part))
    pooled, adapted = (
        np.array([r.horizons[0].candidates[name].prediction for r in records], float)
        for name in ("elastic_net", "mean")
    )
    assert np.isnan(adapted[:50]).all()
    assert adapted[-1] == pytest.approx(pooled[-1] + np.mean(values[55:] - pooled[50:-5]))


def test_a_replay_under_another_model_gives_the_same_states(tmp_path):
    """After a crash the learner may have a newer model, and the ensembler has none at all."""
    settings, inputs = posl.load_settings(QUICK), messages(series(wandering(120)))
    learner = Seat.learner(settings, tmp_path / "l", model=model_of(wandering))
    candidates = passed_on(learner.take(inputs[:70]) + learner.take(inputs[70:]))
    ensembler = Seat.ensembler(settings, tmp_path / "e")
    last = msgspec.json.decode(ensembler.take(candidates)[-1].value)["horizons"][0]["candidates"]
    assert last["adapted_ridge"]["prediction"] not in (None, last["elastic_net"]["prediction"])
    for seat, again, records in (
        (learner, Seat.learner(settings, tmp_path / "l2", model=model_of(swinging)), inputs),
        (ensembler, Seat.ensembler(settings, tmp_path / "e2"), candidates),
    ):
        again.take(records, replay=True)
        assert again.commit() == seat.commit()


def with_vendor(values, forecasts):
    return [
        at(m, map=value, **{"vendor+5": each})
        for m, (value, each) in enumerate(zip(values.tolist(), forecasts.tolist(), strict=True))
    ]


@pytest.mark.parametrize("has_model", [False, True])
def test_a_good_outside_forecast_takes_the_weight_and_a_wild_one_does_no_harm(has_model):
    random, values, model = np.random.default_rng(0), wandering(900), model_of(wandering) if has_model else None
    good = np.roll(values, -5) + random.normal(0, 0.5, 900)
    vendors = {
        "good": good,
        "sometimes wild": good + 60 * (random.random(900) < 0.03),
        "wild": random.uniform(-1e6, 1e6, 900),
        "stuck": np.full(900, 120.0),
    }
    records = {name: run(with_vendor(values, forecasts), QUICK | VENDOR, model) for name, forecasts in vendors.items()}
    alone = mse(run(series(values), QUICK, model), values, 0)
    assert weight_of("vendor", records["good"][200:]) > 0.85
    assert mse(records["good"], values) < 0.07 * alone
    assert mse(records["sometimes wild"], values) < 0.15 * alone
    assert max(mse(records[name], values, 0) for name in ("wild", "stuck")) < 1.01 * alone


def test_an_outside_forecast_that_is_missing_abstains_and_none_is_used_twice():
    stream = [
        at(0, map=80, **{"vendor+5": 71, "vendor+6": 72, "vendor+10": 73}),
        *series([80.0] * 5, first=1),
        at(5.5, **{"vendor+5": 74, "vendor+6": 75}),  # After its step's forecast, in time for the next.
        at(6, map=80),
        at(12, vendor=76),  # Stamped with the time that it is for.
        at(7, map=80),
        at(8, map=80),
    ]
    records = run(stream, VENDOR | {"horizons": [5, 10]})
    predictions = [[each.candidates["vendor"].prediction for each in record.horizons] for record in records]
    assert predictions == [[71, 73], *[[None, None]] * 5, [75, None], [76, None], [None, None]]
    assert {record.horizons[0].candidates["vendor"].weight for record in records[1:6]} == {0}


def test_an_outside_forecast_in_the_history_is_trusted_from_the_start_and_is_no_input():
    def stream(seed):
        values = wandering(300, seed)
        return [
            msgspec.structs.replace(each, subject_id=str(seed))
            for each in with_vendor(values, np.roll(values, -5) + 0.1)
        ]

    settings = posl.load_settings(QUICK | VENDOR)
    model = posl.train([each for seed in range(1, 5) for each in stream(seed)], settings=settings)
    records, without = (posl.Forecaster(model).observe_many(each) for each in (stream(0), series(wandering(300), "0")))
    assert weight_of("vendor", records[:20]) > 0.7
    assert (
        records[-1].horizons[0].candidates["elastic_net"].prediction
        == without[-1].horizons[0].candidates["elastic_net"].prediction
    )
