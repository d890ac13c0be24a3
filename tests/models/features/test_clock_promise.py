"""Whatever the times, each observation is used once or refused, and the clock stays small."""

import random
from collections import Counter

import msgspec
import pytest

import posl
from posl_models.features.time.clock import Clock
from posl_models.features.time.grid import Grid
from posl_models.features.time.past import Gaps, Span, Trail, pack_landmarks
from posl_models.features.time.samples import OpenStep, Sources
from posl_models.features.time.timekeeper import MAX_BASELINE_FIELDS, Timekeeper
from posl_models.features.time.tracks import Entry, Event
from streams import at, minutes, run, series, wandering

SETTINGS = posl.load_settings(preset="bare")


class Witness(Timekeeper):
    """Counts the uses of each sample, which its `hr` names."""

    def __init__(self):
        super().__init__(SETTINGS)
        self.used = Counter()

    def _record(self, clock, sample, ahead):
        step, arrivals = clock.open, clock.open.arrivals
        super()._record(clock, sample, ahead)
        self.used[sample.observation.values["hr"]] += clock.open.arrivals - arrivals * (clock.open is step)

    def _backfill(self, clock, sample):
        super()._backfill(clock, sample)
        self.used[sample.observation.values["hr"]] += 1


def unruly(rng, count):
    now = 0
    for number in range(count):
        jump = rng.choice([-1, 1]) * rng.choice([5, 31, 200, 2000, 10**7]) if rng.random() < 0.1 else 0
        now += rng.choice([0, 0.1, 1, 1, 1, 3]) + (jump if rng.random() < 0.4 else 0)
        values = {"hr": 20 + number / 100} | ({"map": rng.uniform(50, 99)} if rng.random() < 0.9 else {})
        baseline = {f"field {rng.randrange(999)}": 1.0 for _ in range(rng.choice([0] * 9 + [20]))}
        yield at(now + jump, baseline=baseline, exit=rng.random() < 0.01, **values)


@pytest.mark.parametrize("seed", range(10))
def test_each_observation_is_used_once_or_refused_or_still_held(seed):
    keeper, clock, observations = Witness(), None, list(unruly(random.Random(seed), 1000))
    for observation in observations:
        stored = msgspec.msgpack.encode(keeper.take(clock, observation))
        clock = msgspec.msgpack.decode(stored, type=Clock)
        assert clock.is_sound(len(SETTINGS.ranges), Grid(SETTINGS))
        assert len(stored) < 8000
    unused = [refused.observation for refused in keeper.refused] + ([clock.held] if clock.held else []) + clock.waiting
    assert keeper.used + Counter(each.values["hr"] for each in unused) == Counter(o.values["hr"] for o in observations)
    newest = keeper.steps[0]
    for step in keeper.steps[1:]:
        assert step.first or step.revision or step.number > newest.number
        assert not step.revision or step.number != newest.number or step.time == newest.time
        newest = newest if step.revision else step


@pytest.mark.parametrize("seed", range(30))
def test_old_records_sent_again_are_never_used_again_whatever_stay_they_are_from(seed):
    rng, keeper, clock, sent, now = random.Random(seed), Witness(), None, [], 0
    for number in range(600):
        now += rng.choice([100, 3000]) if rng.random() < 0.01 else 1
        sent.append(at(now, exit=number > 0 and rng.random() < 0.01, map=rng.uniform(50, 99), hr=20 + number / 100))
        again = sent[rng.randrange(len(sent)) :][: rng.randrange(300)] if rng.random() < 0.05 else []
        for observation in sent[-1], *again:
            clock = keeper.take(clock, observation)
    assert max(keeper.used.values()) == 1
    assert len(keeper.used) >= len(sent) - 3


@pytest.mark.parametrize("stay", [[], series([80, 81])])
def test_an_exit_with_readings_and_a_wild_time_does_not_silence_the_subject(stay):
    records = run([*stay, at(9_000_000, exit=True, map=99), *series(wandering(10), first=120)])
    assert minutes(records)[-8:] == list(range(122, 130))


def test_a_clock_that_was_reset_between_two_stays_recovers():
    records = run([*series(wandering(50)), at(50, exit=True), *series(wandering(10, seed=1), first=-5000)])
    assert (minutes(records)[50:], records[50].step) == (list(range(-4998, -4990)), 0)


def test_a_step_that_is_open_at_a_reset_keeps_its_time():
    fast = [at(i / 2, map=80 + i) for i in range(6)]
    assert minutes(run([*fast, *series([70, 71, 72, 73], first=-900)]))[:3] == [0, 1, 2]


def test_each_field_of_a_clock_of_formats_1_and_2_finds_its_place():
    first = [1.0, 60, 3.0, {"age": 4}, 5, True, True, True, False, [[6.0, b"a"]], 7, 8, 9, 10, None]
    first += [[[11.0, 12]], 13, [14.0], [[15.0, 16.0, []]]]
    second = [{"dose": ["event", [[17.0, 18.0, 19.0]]]}, [], b"b", [[2, 4]], [1, [b"c"]], b"d", [20.0, 21.0], 22]
    step, former = OpenStep(True, [(6.0, b"a")], 7, 8, 9, 10), [Span(15.0, 16.0, [])]
    trail = Trail(1.0, former, b"", pack_landmarks([(11.0, 12)]), 13, [14.0])
    expected = Clock(60, 3.0, 5, True, False, {"age": 4}, step, trail=trail)
    assert Clock.from_flat(first) == expected
    expected.tracks, expected.with_target = {"dose": Event([Entry(17.0, 18.0, 19.0)])}, b"b"
    expected.gaps, expected.sources = Gaps([(2, 4)], (1, [b"c"])), Sources((20.0, 21.0), 22)
    expected.trail.checksums = b"d"
    assert Clock.from_flat(first + second) == expected


def test_a_baseline_cannot_grow_without_bound():
    forecaster = posl.Forecaster()
    forecaster.observe_many([at(i, baseline={f"field {i}": i}, map=80) for i in range(MAX_BASELINE_FIELDS + 5)])
    assert forecaster.observe(at(130, baseline={"field 0": "x" * 1025}, map=80)) == []
    assert len(forecaster.observe(at(131, baseline={"field 0": "x" * 1024}, map=80))) == 1
    assert forecaster.rejects == {"too_large": 6}
