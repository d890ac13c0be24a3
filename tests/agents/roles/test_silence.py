"""A monitor that stops sending is reported, and one whose readings wait somewhere is not."""

import msgspec
import pytest

import posl
from offline import Seat, forecasts_of, messages, passed_on
from posl_agents.roles.vigil import Vigil
from streams import at, series

SETTINGS = posl.load_settings(None, "bare")
LOW = [at(0, baseline={"location": "ICU/7"}, map=55), *series([55.0] * 6, first=1)]


def events_of(outputs):
    return [msgspec.json.decode(each.value, type=posl.WarningEvent) for each in outputs if each.topic == "warn"]


def told(outputs):
    return [(each.event, each.kind, each.cause, each.reason) for each in events_of(outputs)]


def wait(learner, seconds):
    """The records of candidates after so long with no input."""
    learner.role.on_caught_up(learner.partition, learner.partition.listened_seconds)
    learner.partition.listened_seconds += seconds
    return passed_on(learner.role.on_caught_up(learner.partition, learner.partition.listened_seconds))


@pytest.fixture
def seats(tmp_path):
    learner, ensembler = Seat.learner(SETTINGS, tmp_path / "l"), Seat.ensembler(SETTINGS, tmp_path / "e")
    ensembler.take(passed_on(learner.take(messages(LOW))))
    return learner, ensembler


def test_the_only_bed_is_reported_after_two_missed_steps_with_what_was_last_known(seats):
    learner, ensembler = seats
    assert wait(learner, 125) == []
    outputs = ensembler.take(wait(learner, 30))
    assert told(outputs) == [("cleared", "ongoing", None, "replaced"), ("raised", "no_signal", "silent", None)]
    raised = events_of(outputs)[1]
    assert (raised.time, raised.last_value, raised.threshold, raised.location) == (LOW[-1].time, 55, 65, "ICU/7")
    assert wait(learner, 3600) == []


def test_its_return_brings_the_warning_back_and_the_forecasts_of_a_backtest(seats):
    learner, ensembler = seats
    ensembler.take(wait(learner, 200))
    outputs = ensembler.take(passed_on(learner.take(messages([at(10, map=54)]))))
    assert told(outputs) == [("cleared", "no_signal", "silent", "replaced"), ("raised", "ongoing", None, None)]
    expected = posl.Forecaster(None, SETTINGS).observe_many([*LOW, at(10, map=54)])
    assert forecasts_of(outputs) == [msgspec.json.encode(expected[-1])]


def test_a_silence_is_told_once_through_restarts_and_alike_in_a_replay(seats, tmp_path):
    learner, ensembler = seats
    before, silence = dict(ensembler.commit()), wait(learner, 200)
    first = ensembler.take(silence)
    assert Seat.ensembler(SETTINGS, tmp_path / "crashed", before).take(silence) == first != []
    again = wait(Seat.learner(SETTINGS, tmp_path / "l2", learner.commit()), 200)
    assert again == silence
    assert Seat.ensembler(SETTINGS, tmp_path / "e2", ensembler.commit()).take(again) == []


def test_a_former_learners_word_is_dropped_once_later_readings_have_come(seats):
    learner, ensembler = seats
    overtaken = wait(learner, 200)
    ensembler.take(passed_on(learner.take(messages([at(7, map=54)]))))
    assert ensembler.take(overtaken) == []


def test_a_bed_that_has_left_is_not_silent(seats):
    learner, _ = seats
    learner.take(messages([at(7, exit=True)]))
    assert wait(learner, 3600) == []


def test_a_fast_feed_that_stops_within_a_step_tells_that_steps_value_and_ends_with_its_stay(tmp_path):
    learner, ensembler = Seat.learner(SETTINGS, tmp_path / "l"), Seat.ensembler(SETTINGS, tmp_path / "e")
    samples = [at(sample / 4, map=value) for sample, value in enumerate([85.0] * 20 + [40.0] * 2)]
    ensembler.take(passed_on(learner.take(messages(samples))))
    outputs = ensembler.take(wait(learner, 200))
    outputs += ensembler.take(passed_on(learner.take(messages([at(9, exit=True)]))))
    assert told(outputs) == [("raised", "no_signal", "silent", None), ("cleared", "no_signal", "silent", "ended")]
    assert events_of(outputs)[0].last_value == 40


@pytest.mark.parametrize(
    ("heard_at", "overdue_after"),
    [
        ([0, 60, 120], 150),
        ([0, 300, 840], 150),  # Outages are no habit.
        ([0, 240, 241, 480], 597.5),
        ([0, 600, 1200], SETTINGS.dark_seconds),
    ],
)
def test_patience_follows_a_subjects_own_rhythm(heard_at, overdue_after):
    vigil = Vigil(SETTINGS, 0, {})
    for now in heard_at:
        vigil.hear(["a"], [0], now)
    assert vigil.take_overdue(now + overdue_after - 1) == []
    assert vigil.take_overdue(now + overdue_after) == ["a"]


def test_a_new_owner_counts_the_silence_so_far_but_lets_senders_reconnect():
    vigil = Vigil(SETTINGS, 0, {"long": 3600, "just": 0})
    assert [vigil.take_overdue(through) for through in (14, 15, 149, 150)] == [[], ["long"], [], ["just"]]
