"""No bed is called well for more than two steps in which it is low or unknown, whatever the workers say."""

import random

import pytest

from posl.watch.views import Choice, patient_view, status_view, ward_view
from posl.watch.ward import Ward
from posl_schemas.loading import load_settings
from posl_schemas.records import Observation
from watch.records import forecast, reading, step, time_of

START = 1.8e9


@pytest.fixture
def ward():
    return Ward(load_settings())


def at(minute):
    return START + 60 * minute


def view(ward, now, **choice):
    return ward_view(ward, ward.ranked(now), Choice(**choice), now)


def card(ward, now):
    return patient_view(ward, "a", now)


@pytest.mark.parametrize("pace", [60, 0.01], ids=["live", "replayed"])
@pytest.mark.parametrize("seed", range(5))
def test_the_rule_holds_beside_workers_that_always_reassure(ward, seed, pace):
    chance, last, age, unwell, well = random.Random(seed), 85, 0, 0, 0
    troubles = [{"map": 41}, {"map": 16}, {"map": 0}, {"map": None}, {"map": 300}, {"hr": 80}]
    troubles += [None] if pace == 60 else []  # Only a clock shows silence.
    for minute in range(600):
        now = START + pace * minute
        values = {"map": 85} if minute == 0 or chance.random() < 0.35 else chance.choice(troubles)
        unwell, well = (0, well + 1) if values == {"map": 85} else (unwell + 1, 0)
        last, age = (values["map"], 0) if values in ({"map": 85}, {"map": 41}) else (last, age + 1)
        if values:
            ward.note_observations([reading("a", minute, **values)], now)
            ward.note_forecast(forecast("a", minute, last, target_age=age, p_episode=0.001), now)
        bed = card(ward, now)
        if unwell > 2:
            assert bed["state"] in ("dark", "ongoing") and bed["p_episode"] is None, minute
            assert not bed["ahead"] or (bed["state"] == "ongoing" and age <= 2), minute
        if well:
            assert (bed["state"], bed["urgency"], bed["reading"]) == ("calm", None, None), minute


def test_a_collapse_out_of_range_is_named_from_the_observations_alone(ward):
    step(ward, "a", 0, at(0), 85)
    seen = []
    for minute, value in enumerate([16, 16, 0, 300], 1):
        ward.note_observations([reading("a", minute, map=value)], at(minute))
        bed = card(ward, at(minute))
        seen.append((bed["state"], bed["urgency"], bed["reading"], bed["p_episode"]))
    assert seen == [("calm", None, 16, 0.02)] + [("dark", "ongoing", 16, None)] * 3


def test_a_reading_that_only_the_workers_refuse_is_named_too(ward):
    step(ward, "a", 0, at(0), 25)
    said = {"warning": "no_signal", "cause": "out_of_range", "reading": 25, "target_age": 2, "p_episode": None}
    ward.note_forecast(forecast("a", 0, 85, step=1, **said), at(0))
    assert [card(ward, at(0))[key] for key in ("state", "reading", "ahead")] == ["dark", 25, []]
    step(ward, "a", 2, at(1), 85)
    assert card(ward, at(1))["reading"] is None


def test_a_silent_bed_loses_its_forecast_after_two_steps(ward):
    step(ward, "a", 0, at(0))
    assert card(ward, at(2))["state"] == "calm"
    bed = card(ward, at(2.25))
    assert (bed["state"], bed["cause"], bed["ahead"], bed["p_episode"]) == ("dark", "silent", [], None)


def test_a_bed_lost_while_low_is_urgent_in_order_counts_and_filters(ward):
    step(ward, "lost-well", 0, at(0))
    step(ward, "lost-under", 0, at(0), 60)
    step(ward, "lost-warned", 0, at(0), 70, warning="ongoing")
    step(ward, "lost-falling", 0, at(0), 70, warning="imminent")
    ward.note_forecast(forecast("lost-falling", 8, 70, target_age=8), at(8))
    ward.note_forecast(forecast("lost-falling", 9, 70, target_age=9, warning="no_signal"), at(9))
    for name, value in ("collapsed", 16), ("flushed", 300), ("unforecast-low", 50):
        ward.note_observations([reading(name, minute, map=value) for minute in (0, 1)], at(0))
        ward.note_observations([reading(name, 9, map=value)], at(9))
    step(ward, "low", 9, at(9), 60, warning="ongoing")
    step(ward, "falling", 9, at(9), 70, warning="imminent")

    def names(**choice):
        return [bed["id"] for bed in view(ward, at(9), **choice)["beds"]]

    low = ["collapsed", "lost-under", "lost-warned", "unforecast-low", "low"]
    assert names() == [*low, "lost-falling", "falling", "flushed", "lost-well"]
    assert names(state="ongoing") == low and "collapsed" in names(state="dark")
    shown = view(ward, at(9))
    assert [shown["total"], *(shown["counts"][state] for state in ("ongoing", "imminent", "dark"))] == [9, 5, 2, 6]


def test_the_records_threshold_is_used_and_a_mix_of_settings_is_told(ward):
    for minute in 0, 1:
        step(ward, "a", minute, at(minute), 68, threshold=70, settings_id="strict")
    assert (card(ward, at(1))["state"], status_view(ward, at(1))["terms"]["threshold"]) == ("ongoing", 70)
    step(ward, "older", 1, at(1))
    assert status_view(ward, at(1))["settings_ids"] == ["strict"]
    step(ward, "b", 1, at(1), threshold=65, settings_id="usual")
    assert status_view(ward, at(1))["settings_ids"] == ["strict", "usual"]
    assert card(ward, at(1))["threshold"] == 70
    step(ward, "b", 4, at(4), threshold=65, settings_id="usual")
    assert status_view(ward, at(4))["settings_ids"] == ["usual"]


def test_a_beds_own_threshold_is_used_at_once_and_is_nobody_elses():
    ward = Ward(load_settings({"threshold_by": "goal"}))
    for minute in 0, 1:
        step(ward, "a", minute, at(minute), 75, threshold=80)
    ward.note_observations([reading("b", 1, map=75)], at(1))

    def shown():
        return [(bed["state"], bed["threshold"], bed["lacks_own_threshold"]) for bed in view(ward, at(1))["beds"]]

    assert shown() == [("ongoing", 80, False), ("new", 65, True)]
    assert status_view(ward, at(1))["terms"]["threshold"] == 65
    for goal, expected in (70, ("calm", 70, False)), ("high", ("calm", 65, True)):
        ward.note_observations([Observation("a", time_of(1.5), baseline={"goal": goal})], at(1))
        assert shown()[1] == expected


def test_the_reasons_are_the_records_and_each_warning_is_kept_with_its_own(ward):
    course = [("imminent", ("steady",)), ("imminent", ("held",)), (None, None), ("imminent", ("risk", "close"))]
    for minute, (warning, why) in enumerate(course):
        step(ward, "a", minute, at(minute), 70 - minute, warning=warning, why=why)
    shown = patient_view(ward, "a", at(3))
    assert shown["why"].startswith("MAP is close") and shown["reasons"][1:] == [shown["why"]]
    first, second = shown["warnings"]
    assert (first["until"] - first["time"], first["value"], second["until"]) == (120, 70, None)
    assert "steadily" in first["reasons"][0] and second["reasons"] == shown["reasons"]
    assert patient_view(ward, "a", at(9))["reasons"] == []
