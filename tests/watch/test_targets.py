"""Several pipelines on one page."""

import time

import pytest

from agents.kafka_tools import wait_for
from posl.watch.access import Access
from posl.watch.server import serving
from posl.watch.views import Choice, patient_view, status_view, ward_view
from posl.watch.ward import Ward
from posl_schemas.errors import PoslError
from posl_schemas.loading import load_settings
from watch.records import leaving, reading, step

SPO2 = {"target": "spo2", "threshold": 90, "kafka": {"topic_prefix": "spo2"}}


@pytest.fixture
def ward():
    pressure, now = Ward(load_settings()), time.time()
    oxygen = pressure.add_pipeline(load_settings(SPO2))
    for name in "well", "hypoxic", "no-probe", "falling":
        said = {"warning": "imminent", "why": ("steady",)} if name == "falling" else {}
        step(pressure, name, 2, now, threshold=65, settings_id="a", **said)
    step(oxygen, "well", 2, now, 98, target="spo2", threshold=90, settings_id="b")
    step(oxygen, "hypoxic", 2, now, 85, target="spo2", threshold=90, warning="ongoing", why=("beyond",))
    for name in "no-probe", "falling":
        oxygen.note_observations([reading(name, 0, spo2=97), reading(name, 2, spo2=None)], now)
    return pressure


def test_a_bed_is_as_urgent_as_its_worst_target(ward):
    now = time.time()
    shown = ward_view(ward, ward.ranked(now), Choice(), now)
    assert [(bed["id"], bed["target"], bed["state"], bed["others"][0]["state"]) for bed in shown["beds"]] == [
        ("hypoxic", "spo2", "ongoing", "calm"),
        ("falling", "map", "imminent", "dark"),
        ("no-probe", "spo2", "dark", "calm"),
        ("well", "map", "calm", "calm"),
    ]
    assert [shown["total"], *map(shown["counts"].get, ("ongoing", "imminent", "dark", "calm"))] == [4, 1, 1, 2, 1]
    assert len(status_view(ward, now)["settings_ids"]) == 1
    assert [patient_view(ward, "hypoxic", now, target)["value"] for target in (None, "map", "other")] == [85, 80, 85]
    for each in ward.pipelines:
        each.note_observations([leaving("hypoxic", 3)], now)
    assert patient_view(ward, "hypoxic", now) is None and len(ward.ranked(now)) == 3


@pytest.mark.parametrize("same", [{"target": "map"}, {"kafka": {"topic_prefix": "posl"}}])
def test_each_pipeline_needs_its_own_target_and_topics(same):
    with pytest.raises(PoslError, match="of its own"):
        Ward(load_settings()).add_pipeline(load_settings(SPO2 | same))


@pytest.mark.slow
def test_the_page_shows_every_target_with_its_reasons_and_warnings(ward, page):
    with serving(ward, lambda: "live", Access()) as address:
        page.open(address)
        hypoxic, falling, *_ = wait_for(lambda: page.texts(".card"))
        assert "▼Low SpO₂ 85 %" in hypoxic and "MAP 80 mmHg Risk 2% No warning" in hypoxic
        assert "MAP is heading steadily" in falling and "SpO₂ \N{EN DASH} ✕No signal" in falling
        page.find(".card").click()
        assert wait_for(lambda: page.text(".reasons")) == "SpO₂ is beyond the threshold."
        assert "At 85 %, with a threshold of 90. SpO₂ is beyond" in page.text(".spells")
        page.find("#targets [data-key=map]").click()
        wait_for(lambda: "MAP and its forecasts" in page.text("#charts"))
        assert "MAP 80" in page.text(".now") and "▼Low" in page.text(".other")
    assert page.errors() == []
