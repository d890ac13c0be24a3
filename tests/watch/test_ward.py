"""From records to what the page is sent. `NOW` is Kafka's clock, which is years from the records' own."""

import pytest

from posl.watch.views import BEDS_A_PAGE, Choice, patient_view, ward_view
from posl.watch.ward import Ward
from posl_schemas.loading import load_settings
from watch.records import forecast, leaving, reading, step

NOW = 1.8e9
SIGNALS = {
    "norepinephrine": {"kind": "held", "range": [0, 5]},
    "lactate": {"kind": "held", "expiry_steps": 3},
    "bolus": {"kind": "event"},
    "mode": {"kind": "category"},
}


@pytest.fixture
def ward():
    return Ward(load_settings({"signals": SIGNALS}))


def view(ward, **choice):
    return ward_view(ward, ward.ranked(NOW), Choice(**choice), NOW)


def shown(ward, **choice):
    return [(bed["id"], bed["state"]) for bed in view(ward, **choice)["beds"]]


def test_warnings_come_first_then_dark_beds_and_then_the_rest_by_risk_and_place(ward):
    step(ward, "tenth", 0, NOW, location="A/10")
    step(ward, "ninth", 0, NOW, location="A/9", p_episode=0.01)
    step(ward, "uneasy", 0, NOW, p_episode=0.2)
    step(ward, "silent", 0, NOW - 700)
    step(ward, "falling", 0, NOW, p_episode=0.4, warning="imminent")
    step(ward, "low", 0, NOW, p_episode=0.3, warning="ongoing")
    assert [name for name, _ in shown(ward)] == ["low", "falling", "silent", "uneasy", "ninth", "tenth"]


def test_a_dark_bed_has_a_cause_and_no_forecast(ward):
    for subject in "silent", "zeroed":
        step(ward, subject, 0, NOW - 700)
    for minute in range(1, 12):
        at = NOW - 700 + 60 * minute
        ward.note_observations([reading("zeroed", minute, map=0), reading("cuff", minute, hr=80)], at)
    beds = view(ward)["beds"]
    assert {bed["id"]: (bed["cause"], bed["age"]) for bed in beds} == {
        "silent": ("silent", 700),
        "zeroed": ("unusable", 700),
        "cuff": ("absent", None),
    }
    assert all((bed["state"], bed["ahead"], bed["p_episode"]) == ("dark", [], None) for bed in beds)


def test_in_a_fast_replay_the_pipelines_word_makes_a_bed_dark(ward):
    step(ward, "a", 0, NOW)
    ward.note_forecast(forecast("a", 11, 80, status="no_target", horizons=[], target_age=11, warning="no_signal"), NOW)
    assert shown(ward) == [("a", "dark")]
    step(ward, "a", 12, NOW)
    assert shown(ward) == [("a", "calm")]


def test_forecasts_that_stop_lag_or_never_begin_are_not_passed_off_as_current(ward):
    step(ward, "stopped", 0, NOW - 300)
    for minute in range(6):
        at = NOW - 300 + 60 * minute
        ward.note_observations([reading(name, minute, map=80) for name in ("stopped", "lagging", "never")], at)
    ward.note_forecast(forecast("lagging", 1, 80), NOW)
    ward.note_observations([reading("admitted", 5, map=80)], NOW)
    assert shown(ward) == [(name, "unforecast") for name in ("lagging", "never", "stopped")] + [("admitted", "new")]
    assert not any(bed["ahead"] for bed in view(ward)["beds"])


def test_repeats_change_nothing(ward):
    for minute in range(4):
        step(ward, "a", minute, NOW - 100, 80 + minute)
    before = repr(patient_view(ward, "a", NOW))
    for minute in 2, 3:
        step(ward, "a", minute, NOW, 80 + minute)
    assert repr(patient_view(ward, "a", NOW)) == before


def test_an_exit_outlasts_late_records_and_a_readmission_starts_afresh(ward):
    step(ward, "a", 0, NOW)
    ward.note_observations([reading("a", 1, map=80, bolus=1), leaving("a", 2)], NOW)
    step(ward, "a", 1, NOW + 1)
    assert shown(ward) == []
    assert patient_view(ward, "a", NOW) is None
    step(ward, "a", 50, NOW + 2, step=0)
    ward.note_observations([leaving("a", 2)], NOW + 3)
    patient = patient_view(ward, "a", NOW + 3)
    assert (patient["state"], len(patient["steps"]), patient["treatments"]) == ("calm", 1, [])


def test_a_clock_that_is_set_back_is_followed(ward):
    step(ward, "a", 100, NOW - 600, 80)
    step(ward, "a", 41, NOW, 70, step=101)
    patient = patient_view(ward, "a", NOW)
    assert (patient["state"], patient["value"], len(patient["steps"])) == ("calm", 70, 1)


def test_treatments_are_listed_when_they_change_and_stand_until_they_expire(ward):
    sent = [
        reading("a", 0, map=80, norepinephrine=0.1, lactate=2.0, mode="SIMV", bolus=0),
        reading("a", 1, map=80, norepinephrine=0.1, bolus=250),
        reading("a", 1, map=80, norepinephrine=0.1, bolus=250),
        reading("a", 5, map=80, norepinephrine=0.2),
        reading("a", 6, map=80, norepinephrine=99),
    ]
    ward.note_observations(sent, NOW)
    patient = patient_view(ward, "a", NOW)
    assert [each["value"] for each in patient["treatments"]] == [0.1, 2.0, "SIMV", 250, 0.2]
    assert patient["standing"] == {"norepinephrine": 0.2, "mode": "SIMV"}


def test_past_forecasts_are_scored_and_weights_are_summed_by_kind(ward):
    weights = {"last_value": 0.125, "smoothing": 0.125, "boosted_trees": 0.5, "stranger": 0.25}
    for minute in range(15):
        step(ward, "a", minute, NOW, 100 - minute, weights=weights)
    patient = patient_view(ward, "a", NOW)
    assert patient["record"] == {"count": 10, "miss": 4, "last_value_miss": 5, "covered": 1}
    assert [patient["steps"][-1][kind] for kind in ("individual", "historical", "unknown")] == [0.25, 0.5, 0.25]


def test_beds_are_chosen_by_unit_state_and_text_a_page_at_a_time(ward):
    for number in range(200):
        step(ward, f"p{number}", 0, NOW, location=f"U{number % 2}/{number}", warning=None if number else "ongoing")
    step(ward, "nowhere", 0, NOW)
    last = view(ward, unit="U0", page=9)
    assert (last["page"], len(last["beds"]), last["counts"]["ongoing"]) == (1, 100 - BEDS_A_PAGE, 1)
    assert last["units"] == [("", 1), ("U0", 100), ("U1", 100)]
    assert shown(ward, unit="") == [("nowhere", "calm")]
    assert shown(ward, state="ongoing") == [("p0", "ongoing")]
    assert shown(ward, find="u1/199") == [("p199", "calm")]


def test_memory_is_bounded_and_a_bed_that_finds_no_room_is_owned_up_to():
    ward = Ward(load_settings(), max_beds=2)
    for minute in range(200):
        step(ward, "a", minute, NOW)
    assert len(patient_view(ward, "a", NOW)["steps"]) == 120
    step(ward, "b", 0, NOW)
    assert not ward.is_overfull(NOW)
    step(ward, "c", 0, NOW)
    assert ward.is_overfull(NOW) and list(ward.beds) == ["a", "b"]
    ward.note_observations([leaving("b", 1)], NOW)
    step(ward, "c", 1, NOW + 60)
    ward.forget_idle(NOW + 1 + ward.rules.settings.idle_seconds)
    assert list(ward.beds) == ["c"]
