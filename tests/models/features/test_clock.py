import numpy as np
import pytest

import posl
from streams import at, minutes, run, series, wandering


def follow(observations):
    forecaster = posl.Forecaster()
    return forecaster.observe_many(observations), dict(forecaster.rejects)


def test_a_feed_that_sends_once_a_step_is_answered_at_once():
    forecaster = posl.Forecaster()
    assert [minutes(forecaster.observe(at(m + 0.3, map=80))) for m in range(3)] == [[0], [1], [2]]


def test_a_faster_feed_is_summarised_by_its_median_when_the_next_step_begins():
    forecaster = posl.Forecaster()
    forecaster.observe_many([at(0, map=80), at(0.5, map=82)])
    assert forecaster.observe_many([at(1, map=70), at(1.2, map=190), at(1.4, map=0), at(1.6, map=72)]) == []
    [record] = forecaster.observe(at(2, map=75))
    assert (minutes([record]), record.last_value, forecaster.rejects) == ([1], 72, {})
    [last] = forecaster.observe(at(2.1, exit=True))
    assert (minutes([last]), last.last_value) == ([2], 75)


def test_signals_in_messages_of_their_own_do_not_delay_the_forecast():
    forecaster = posl.Forecaster()
    for minute in range(3):
        assert forecaster.observe(at(minute, hr=60)) == []
        assert minutes(forecaster.observe(at(minute, map=80))) == [minute]
        assert forecaster.observe(at(minute, spo2=99)) == []


def test_late_and_conflicting_samples_are_refused_and_exact_repeats_used_once():
    clean = series(wandering(20))
    records, rejects = follow([*clean[:10], clean[9], at(9, map=120), clean[3], at(3, map=99), *clean[10:]])
    assert (records, rejects) == (run(clean), {"conflict": 1, "late": 1})


@pytest.mark.parametrize("wrong", [-30_000_000, -90, 90, 1440 * 2, 40_000_000])
def test_one_wild_time_changes_nothing(wrong):
    clean = series(wandering(200))
    records, rejects = follow([*clean[:150], at(150 + wrong, map=99), *clean[150:]])
    assert (records, sum(rejects.values())) == (run(clean), 1)


def test_a_wild_first_time_is_soon_left_behind():
    records, rejects = follow([at(10_000_000, map=80), *series(wandering(10))])
    assert (minutes(records[1:]), rejects) == (list(range(2, 10)), {"late": 2})


@pytest.mark.parametrize("back", [60, 170, 20_000_000])
def test_a_clock_that_was_set_back_recovers_and_keeps_the_stay(back):
    records, rejects = follow([*series(wandering(200)), *series(wandering(30, seed=1), first=200 - back)])
    assert (minutes(records)[-1], rejects["late"] <= 8) == (229 - back, True)
    assert [record.step for record in records] == list(range(len(records)))


def test_old_data_sent_again_is_no_reset():
    clean = series(wandering(400))
    records, rejects = follow([*clean[:300], *clean[:299], *clean[77:200], *clean[300:]])
    assert (records, rejects) == (run(clean), {"late": 299 + 123 - 95})  # The latest are known for repeats.


@pytest.mark.parametrize(("gap", "step"), [(20, 30), (300, 310), (3 * 1440, 0)])
def test_forecasts_go_on_after_a_gap_and_a_very_long_one_begins_a_new_stay(gap, step):
    records, rejects = follow([*series(wandering(10)), *series(wandering(3), first=10 + gap)])
    assert (minutes(records)[10:], records[10].step, rejects) == ([10 + gap, 11 + gap, 12 + gap], step, {})


def test_a_readmission_is_a_new_stay_and_an_old_record_revives_nobody():
    first, second = series(wandering(30)), series(wandering(30, seed=1), first=40)
    leaving = at(30, exit=True)
    records, rejects = follow([*first, leaving, first[-1], leaving, *second[:5], leaving, *second[5:]])
    assert (records, rejects) == (run(first) + run(second), {"late": 1})


def test_an_exit_with_a_wild_time_does_not_bar_the_return():
    records, _ = follow([*series([80, 81]), at(9_000_000, exit=True), at(120, map=70)])
    assert [(record.step, record.last_value) for record in records[2:]] == [(0, 70)]


def test_the_state_of_a_very_fast_feed_is_bounded():
    forecaster = posl.Forecaster()
    values = np.linspace(60, 100, 3000)
    forecaster.observe_many([at(0, map=80), at(0.5, map=80), *(at(1 + i / 3000, map=v) for i, v in enumerate(values))])
    assert len(forecaster._driver.learner_states["a"].clock.open.samples) <= 128
    assert forecaster.observe(at(2, map=80))[0].last_value == pytest.approx(80, abs=0.3)
