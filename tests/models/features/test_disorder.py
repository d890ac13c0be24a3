"""Real feeds are a little out of order, have outages, and send things twice."""

import random
from collections import Counter

import msgspec
import numpy as np
import pytest

import posl
from posl_models.learner_stage import LearnerStage
from posl_models.training.sample import Sample
from streams import at, minutes, run, series, wandering, whatever_the_settings


def forecaster(**config):
    return posl.Forecaster(settings=posl.load_settings(config))


def test_a_heart_rate_that_overtakes_the_last_steps_pressure_costs_nothing_and_delays_nothing():
    subject = forecaster()
    for minute in range(12):
        assert subject.observe(at(minute + 1, hr=80)) == []
        [record] = subject.observe(at(minute + 58 / 60, map=55 + minute))
        assert (minutes([record]), record.step, record.last_value) == ([minute], minute, 55 + minute)
    assert not subject.rejects


def ward(rng, steps, per_step):
    """Each bed has a level of its own and a phase, often at a step's edge. Each signal is a message."""
    beds = {f"bed-{n}": (50 + 20 * n, rng.choice([0, 0.5, 1, 58, 59, 59.5, 30])) for n in range(4)}
    return [
        at((60 * tick / per_step + phase + offset) / 60, bed, **{signal: level + rng.random()})
        for tick in range(steps * per_step)
        for bed, (level, phase) in beds.items()
        for signal, offset in {"map": 0, "hr": 2, "spo2": -2, "resp": 0}.items()
    ]


def disordered(rng, observations):
    again = [each for each in observations if rng.random() < 0.1]
    delays = [*(rng.uniform(0, 4) for _ in observations), *(rng.choice([1, 5, 100]) + 4 for _ in again)]
    sent = sorted(
        zip([*observations, *again], delays, strict=True), key=lambda each: each[0].time.timestamp() + each[1]
    )
    return [each for each, _ in sent], len(again)


@pytest.mark.parametrize("seed", range(25))
def test_delays_resends_and_split_messages_lose_no_forecast_and_move_no_reading(seed):
    rng = random.Random(seed)
    observations = ward(rng, 15, 1)
    sent, n_again = disordered(rng, observations)
    subject, exits = forecaster(), [at(20, f"bed-{n}", exit=True) for n in range(4)]
    records = subject.observe_many([*sent, *exits])
    read = {
        (o.subject_id, o.time.replace(second=0, microsecond=0)): o.values["map"]
        for o in observations
        if "map" in o.values
    }
    assert {(r.subject_id, r.time): r.last_value for r in records if r.target_age == 0} == read
    assert (subject.rejects, subject.salvaged) == ({}, Counter(resent=n_again))
    one_by_one = forecaster()
    assert [record for each in (*sent, *exits) for record in one_by_one.observe(each)] == records


@pytest.mark.parametrize("seed", range(5))
def test_with_lateness_a_fast_feed_gives_exactly_what_it_gives_in_order(seed):
    rng = random.Random(seed)
    observations = sorted(ward(rng, 6, 30), key=lambda each: (each.time, "map" in each.values))
    exits, settings = [at(8, f"bed-{n}", exit=True) for n in range(4)], posl.load_settings({"lateness_seconds": 5})
    delayed = sorted(observations, key=lambda each: each.time.timestamp() + rng.uniform(0, 4.9))

    def by_subject(records):
        return sorted(whatever_the_settings(records), key=lambda record: (record.subject_id, record.step))

    expected = by_subject(run([*observations, *exits]))
    assert by_subject(posl.Forecaster(settings=settings).observe_many([*delayed, *exits])) == expected
    stage, states, count = LearnerStage(settings), {}, 0
    for start in range(0, len(delayed), 97):  # What waits is stored too.
        count += len(stage.process(states, list(enumerate([*delayed, *exits]))[start : start + 97], None)[0])
        states = {key: stage.decode_state(stage.encode_state(state)) for key, state in states.items()}
    assert count >= len(expected) - 8


def test_a_fast_feeds_sample_that_just_misses_its_step_counts_for_the_next():
    subject = forecaster()
    subject.observe_many([*(at(k / 6, map=80) for k in range(13)), at(1.95, map=81)])
    assert not subject.rejects


class Lags(posl.Learner):
    inputs, scaled = ("lag_8",), False

    def learn(self, state, x, change):
        pass

    def predict(self, state, x):
        return x[0]


@pytest.mark.parametrize("outage", [10, 25])
def test_readings_sent_after_an_outage_enter_the_history_and_the_sample_but_get_no_forecast(outage):
    values = wandering(60)
    whole = series(values)
    sent = [*whole[:20], whole[20 + outage], *whole[20 : 20 + outage], *whole[15:25], *whole[21 + outage :]]
    subject = forecaster(individual={"lags": {"kind": f"{__name__}:Lags"}})
    records = subject.observe_many(sent)
    assert minutes(records) == [*range(20), *range(20 + outage, 60)]
    assert records[21].horizons[0].candidates["lags"].prediction == pytest.approx(values[13 + outage])
    assert (subject.rejects, subject.salvaged) == ({}, {"backfilled": outage, "resent": 10})
    samples = Sample(subject.settings), Sample(subject.settings)
    for sample, observations in zip(samples, (whole, sent), strict=True):
        sample.add(observations)
    assert (samples[0].stays, samples[0].size) == (samples[1].stays, samples[1].size)


def test_a_backfilled_step_keeps_the_signals_that_it_had_and_a_fast_feed_its_median():
    sample = Sample(posl.load_settings())
    sample.add(
        [
            at(0, map=70, hr=60),
            at(1, hr=61),
            at(2, map=72, hr=62),
            *(at(1 + k / 4, map=v) for k, v in enumerate([60, 71, 90])),
        ]
    )
    assert np.frombuffer(sample.stays[0].readings).reshape(3, -1)[1, [0, 3]].tolist() == [71, 61]


def test_another_value_for_a_step_that_had_one_is_a_loss():
    subject = forecaster()
    subject.observe_many([*series([70.0] * 9), at(3, map=70), at(3, map=71)])
    assert (subject.rejects, subject.salvaged) == ({"late": 1}, {"resent": 1})


def test_a_discharge_that_is_dated_back_ends_the_stay_and_sent_again_ends_no_other():
    discharge = at(4, exit=True)
    records = run([*series([55.0] * 9), discharge, at(10, map=100), discharge, at(11, map=101)])
    assert [(record.step, record.last_value) for record in records[9:]] == [(0, 100), (1, 101)]


@pytest.mark.parametrize("per_step", [1, 12])
def test_two_sources_under_one_id_are_flagged_until_one_stops(per_step):
    rng, subject = random.Random(0), forecaster()
    both = [
        at((tick + half) / per_step, map=level + rng.gauss(0, 1))
        for tick in range(20 * per_step)
        for half, level in ((0, 55), (0.5, 95))
    ]
    records = subject.observe_many(both)
    assert {record.quality for record in records[2:]} == {"carried", None}
    assert (records[-1].status, subject.rejects) == ("no_target", {"conflict": 17})
    assert (
        subject.observe_many([at(20 + tick / per_step, map=55.0) for tick in range(4 * per_step)])[-1].last_value == 55
    )


def test_one_restless_source_is_not_taken_for_two():
    random_values = np.repeat(wandering(3000), 4) + np.random.default_rng(0).standard_t(3, 12_000) * 3
    subject = forecaster()
    subject.observe_many([at(k / 4, map=value) for k, value in enumerate(random_values.tolist())])
    assert not subject.rejects


def test_what_waits_is_bounded():
    stage, states = LearnerStage(posl.load_settings({"lateness_seconds": 120})), {}
    junk = {f"junk {k}": 1.0 for k in range(200)}
    stage.process(states, list(enumerate(at(k / 6000, map=70, **junk) for k in range(2000))), None)
    assert len(msgspec.msgpack.encode(states["a"].clock)) < 60_000
