"""Treatments, categories and plans: when a value counts, what is made of it, and that the learners use it."""

import random

import msgspec
import numpy as np
import pandas as pd
import pytest

import posl
from context import SIGNALS, error, treated
from posl_models.features.time.clock import Clock
from posl_models.features.time.context import context_features
from posl_models.features.time.grid import Grid
from posl_models.features.time.timekeeper import Timekeeper
from posl_models.training.sample import Sample
from streams import QUICK, at, minutes, series, wandering

SETTINGS = posl.load_settings({"signals": SIGNALS | {"lab": {"kind": "held", "expiry_steps": 90}}})


def seen(observations, settings=SETTINGS):
    """The context's features at each step, and the reasons for refusals. The clock is stored between observations."""
    keeper, clock = Timekeeper(settings), None
    for observation in observations:
        clock = msgspec.msgpack.decode(msgspec.msgpack.encode(keeper.take(clock, observation)), type=Clock)
        assert clock.is_sound(len(settings.measured), Grid(settings))
    rows = [np.frombuffer(step.context) for step in keeper.steps if not step.revision]
    return pd.DataFrame(rows, columns=context_features(settings)), [refusal.reason for refusal in keeper.refused]


def pressure(first, stop):
    return series([80.0] * (stop - first), first=first)


def test_a_held_value_stands_and_its_changes_fade():
    z, refused = seen(
        [at(0, rate=0.1), *pressure(0, 4), at(4, map=80, rate=0.3), *pressure(5, 9), at(9, map=80, rate=9)]
    )
    assert z["rate.level"].tolist() == [0.1] * 4 + [0.3] * 6
    assert z["rate.since"].tolist() == [0, 1, 2, 3, 0, 1, 2, 3, 4, 5]
    np.testing.assert_allclose(z["rate.change_3"], [0] * 4 + [0.2 * 0.5 ** (k / 3) for k in range(6)])
    assert (z["rate.change"].iloc[-1], refused) == (pytest.approx(0.2), [])


def test_a_lab_result_is_used_from_its_arrival_until_it_expires_and_an_older_one_never():
    z, refused = seen(
        [*pressure(0, 70), at(10, lab=4.0), at(10, lab=4.0), *pressure(70, 80), at(5, lab=1.0), *pressure(80, 110)]
    )
    assert z["lab.level"].dropna().to_dict() == dict.fromkeys(range(70, 101), 4.0)
    assert (z["lab.since"][70], refused) == (60, ["late"])


def test_only_the_measurements_of_an_old_observation_are_late():
    z, refused = seen([*pressure(0, 9), at(2, map=60, lab=4.0), *pressure(9, 10)])
    assert (z["lab.level"][9], refused) == (4.0, ["late"])


def test_events_add_up_and_one_that_is_sent_again_counts_once():
    boluses = [at(2.2, bolus=100), at(2.5, bolus=50)]
    z, refused = seen([*pressure(0, 3), *boluses, *pressure(3, 5), *boluses, at(2.5, bolus=7), *pressure(5, 6)])
    np.testing.assert_allclose(z["bolus.sum_1"], [0, 0, 0, 75, 37.5, 18.75])
    assert (z["bolus.since"].iloc[-1], z["bolus.amount"].iloc[-1], refused) == (3, 50, ["conflict"])


def test_a_category_is_the_same_however_it_is_spelt():
    modes = ["SIMV", " simv", 2, "2.0", "CPAP"]
    z, _ = seen([at(minute, map=80, mode=mode) for minute, mode in enumerate(modes)])
    assert z["mode.since"].tolist() == [0, 1, 0, 1, 0]
    assert len(z.filter(like="mode.bit").drop_duplicates()) == 3


@pytest.mark.parametrize("signal", ["tilt", "rate", "bolus"])
@pytest.mark.parametrize("lead", [5, 25, 600])
def test_a_value_for_a_later_time_makes_no_reading_late(signal, lead):
    stream = [each for m in range(40) for each in (at(m + lead, map=None, **{signal: 1 + m / 100}), at(m, map=80))]
    z, refused = seen(stream)
    assert (len(z), refused) == (40, [])
    assert z[f"{signal}.level"].fillna(0).tolist() == [1 + (m - lead) / 100 if m >= lead else 0 for m in range(40)]
    if signal == "tilt" and lead == 5:
        assert z["tilt.ahead@5"].tolist() == [1 + m / 100 for m in range(40)]


def test_the_last_word_on_a_plan_stands():
    z, _ = seen(
        [
            at(0, map=80, **{"tilt+6": 1, "tilt+7": 2, "tilt+8": 3}),
            at(1, map=80),
            at(2, map=80, **{"tilt+6": 9}),
            at(3, map=80),
        ]
    )
    np.testing.assert_array_equal(z["tilt.ahead@5"], [np.nan, 1, 2, 9])
    assert z["tilt.total@5"].tolist() == [0, 1, 3, 12]


@pytest.mark.parametrize("seed", range(20))
def test_a_planned_value_is_never_seen_before_it_was_known(seed):
    """Whatever is said from some minute on, the features of the steps before it stay, even of one still open."""
    rng, stream = random.Random(seed), []
    for tick in range(120):
        values = {f"tilt+{rng.randrange(9)}": rng.random() for _ in range(rng.randrange(3))}
        stream.append(at(tick / 2, **values, **rng.choice([{}, {"hr": 70.0}, {"map": 80.0}, {"map": 81.0}])))
    cut = rng.randrange(10, 50)
    other = [
        msgspec.structs.replace(each, values={k: -v if "tilt" in k else v for k, v in each.values.items()})
        for each in stream[2 * cut :]
    ]

    def before_the_cut(observations):
        sample = Sample(SETTINGS)
        sample.add(observations)
        steps = sample.stays[0].latest(len(sample.stays[0].steps))
        return [step.readings for step in steps if step.time < at(cut).time.timestamp()], steps[-1].readings

    (ours, our_last), (theirs, their_last) = before_the_cut(stream), before_the_cut(stream[: 2 * cut] + other)
    assert ours == theirs != []
    assert our_last != their_last


def test_a_new_stay_inherits_no_treatment_but_takes_what_was_sent_for_it():
    first = [at(0, map=80, rate=0.2, lab=3.0), at(1, exit=True)]
    z, refused = seen([*first, at(0.5, rate=0.4), at(3, lab=5.0), at(4, map=80)])
    assert (z["rate.level"].isna().tolist(), z["lab.level"].tolist(), refused) == ([False, True], [3, 5], ["late"])


def test_treatments_go_on_after_the_monitors_clock_is_set_back():
    z, _ = seen([at(0, rate=0.2), *pressure(0, 9), *pressure(-900, -890), at(-890, map=80, rate=0.5)])
    assert z["rate.level"].iloc[-2:].tolist() == [0.2, 0.5]


def test_text_is_for_categories_alone():
    forecaster = posl.Forecaster(settings=SETTINGS)
    assert minutes(forecaster.observe(at(0, map=80, mode="SIMV"))) == [0]
    with pytest.raises(posl.PoslError, match="text for 'rate'"):
        forecaster.observe(at(1, map=80, rate="high"))


def test_waiting_values_are_bounded():
    _, refused = seen([at(0, map=80), *(at(10 + k, rate=0.1) for k in range(1502))])
    assert refused == ["too_large"] * 2


@pytest.mark.filterwarnings("ignore:these columns are not used")
@pytest.mark.parametrize("signal", SIGNALS)
def test_both_kinds_of_learner_gain_from_each_kind_of_signal(signal):
    history, live = treated(8, 500, 0, [signal]), treated(2, 1500, 1, [signal])
    config = QUICK | {"signals": {signal: SIGNALS[signal]}}
    blind, aware = (
        posl.forecast(live, posl.train(history, settings=posl.load_settings(each)), candidates=True)
        for each in (QUICK, config)
    )
    assert error(live, aware) < 0.93 * error(live, blind)
    assert error(live, aware, "prediction.elastic_net") < 0.93 * error(live, blind, "prediction.elastic_net")
    assert error(live, aware, "prediction.ridge_wide", 500) < 0.9 * error(live, blind, "prediction.ridge_slow", 500)


def test_a_rate_that_is_charted_only_when_it_changes_is_worth_as_much_as_one_filled_in():
    settings, sparse = posl.load_settings(QUICK | {"signals": {"rate": SIGNALS["rate"]}}), treated(3, 300, 0, ["rate"])
    filled = sparse.assign(rate=sparse["rate"].ffill())
    assert posl.train(sparse, settings=settings).id == posl.train(filled, settings=settings).id
    pd.testing.assert_frame_equal(*(posl.forecast(each, settings=settings) for each in (sparse, filled)))


def test_training_hides_vital_signs_but_no_treatment():
    history, live = treated(6, 400, 0, ["rate"]), treated(1, 400, 1, ["rate"])

    def forecasts(share):
        config = QUICK | {"signals": {"rate": SIGNALS["rate"]}, "trainer": {"signal_dropout": share}}
        return posl.forecast(live, posl.train(history, settings=posl.load_settings(config)))["forecast"]

    np.testing.assert_allclose(forecasts(0), forecasts(1))


def test_the_trainer_knows_every_change_of_a_baseline_field():
    sample = Sample(posl.load_settings())
    sample.add([at(m, baseline={"dose": m // 2}, map=value) for m, value in enumerate(wandering(100).tolist())])
    [stay] = sample.stays
    assert [stay.baseline_at(step)["dose"] for step in range(100)] == [step // 2 for step in range(100)]
    stay.keep_latest(9)
    assert (stay.baseline_at(91)["dose"], len(stay.baselines)) == (45, 5)
