"""The page in Chromium, over a ward that the test fills."""

import time

import pytest
from selenium.webdriver.support.select import Select

import posl
from agents.kafka_tools import wait_for
from posl.watch.access import Access
from posl.watch.server import serving
from posl.watch.ward import Ward
from posl_models.pooled.model import PooledModel
from posl_schemas.loading import load_settings
from streams import wandering
from watch.records import forecast, leaving, reading, step

pytestmark = pytest.mark.slow

FITS_THE_SCREEN = "document.documentElement.scrollWidth <= innerWidth"


def served(ward):
    return serving(ward, lambda: "live", Access())


def test_two_thousand_beds_on_a_tablet(page):
    ward = Ward(load_settings())
    for number in range(2000):
        step(ward, f"p{number}", 0, time.time(), location=f"Unit {number // 20}/Bed {number}")
    step(ward, "p1999", 1, time.time(), 68, warning="imminent", p_episode=0.7)
    with served(ward) as address:
        page.open(address, width=768, height=1024)
        cards = wait_for(lambda: page.texts(".card"))
        assert "Bed 1999 ▽About to fall MAP 68 mmHg In 5 min 67 62 to 72 Risk 70%" in cards[0]
        assert page.text("#shown") == "Beds 1 to 60 of 2000"
        assert "not a medical device" in page.text("header")
        assert page.evaluate(FITS_THE_SCREEN)
        page.find("#next").click()
        wait_for(lambda: page.text("#shown") == "Beds 61 to 120 of 2000")
        Select(page.find("#unit")).select_by_visible_text("Unit 7")
        wait_for(lambda: page.texts(".card h2") == [f"Unit 7 · Bed {number}" for number in range(140, 160)])
        page.find("#find").send_keys("p145")
        wait_for(lambda: page.texts(".card h2") == ["Unit 7 · Bed 145"])
        page.find("#states [data-key=dark]").click()
        wait_for(lambda: page.text("#empty") == "No bed fits this choice.")
        loaded = page.evaluate("performance.getEntriesByType('resource').map((each) => each.name)")
        assert loaded and all(name.startswith(address) for name in loaded)
    wait_for(lambda: "The connection to posl is lost" in page.text("#alarm"))
    assert page.errors() == []


def test_a_collapse_is_named_a_warning_explained_and_nothing_reassures_offline(page):
    ward, now = Ward(load_settings()), time.time()
    step(ward, "collapsed", 0, now, 85)
    ward.note_observations([reading("collapsed", minute, map=16) for minute in (1, 2)], now)
    step(ward, "rising", 0, now, 80, warning="imminent", p_episode=0.1, why=("held",), threshold=65, settings_id="a")
    step(ward, "stricter", 0, now, 68, threshold=70, settings_id="b")
    step(ward, "well", 0, now, 90, threshold=65, settings_id="a")
    with served(ward) as address:
        page.open(address)
        collapsed, rising, stricter, well = wait_for(lambda: page.texts(".card"))
        assert "Lost while low" in collapsed and "MAP read 16" in collapsed and "Risk" not in collapsed
        assert "About to fall" in rising and "Held until the risk stays low" in rising
        assert "Under 70" in stricter and "No warning" in well
        assert page.texts("#states button") == ["All beds 4", "▼Low 1", "▽About to fall 1", "✕No signal 1"]
        assert "2 different settings" in page.text("#alarm")
    wait_for(lambda: "The connection to posl is lost" in page.text("#alarm"))
    assert "No warning" not in page.text("#beds") and "Risk" not in page.text("#beds")
    assert page.errors() == []


def test_each_value_has_its_age_and_the_starters_patients_are_simulated(page):
    ward, starter = Ward(load_settings()), PooledModel.load("starter").id
    ward.note_observations([reading("a", 0, sbp=120, dbp=60), reading("a", 9, sbp=None, dbp=40)], time.time())
    step(ward, "a", 9, time.time(), weights={"boosted_trees": 1}, model_id=starter)
    with served(ward) as address:
        page.open(f"{address}#patient=a")
        story = wait_for(lambda: page.text("#record"))
        assert "Systolic pressure 120 mmHg 9 min ago" in story
        assert len(page.texts("dd .age")) == 2 and page.texts("dd .old") == ["9 min ago"]
        assert "simulated patients" in story and "earlier patients" not in story.lower()
    assert page.errors() == []


def test_a_path_is_drawn_as_a_fan(page):
    forecaster = posl.Forecaster("starter", {"horizons": "1..30", "quantiles": [0.25, 0.5, 0.75]})
    ward, now = Ward(forecaster.settings), time.time()
    readings = [reading("a", minute, map=value) for minute, value in enumerate(wandering(90).tolist())]
    ward.note_observations(readings, now)
    for each in forecaster.observe_many(readings):
        ward.note_forecast(each, now)
    with served(ward) as address:
        page.open(address)
        assert "5 min" in wait_for(lambda: page.text(".card"))
        assert page.evaluate("document.querySelectorAll('.card .range.ahead').length") == 2
        page.find(".card").click()
        wait_for(lambda: page.text("#record"))
    assert page.errors() == []


def test_a_patients_story_with_markup_for_every_name(page):
    subject, place, mode = '<img src=x onerror="document.title=1">&#é', "<b>ICU/<i>1", "<u>SIMV"
    signals = {"norepinephrine": {"kind": "held"}, "bolus": {"kind": "event"}, "mode": {"kind": "category"}}
    ward = Ward(load_settings({"signals": signals, "timezone": "Europe/Paris"}))
    for minute in range(21):
        weights = {"boosted_trees": 0.9 - 0.03 * minute, "smoothing": 0.1 + 0.03 * minute}
        step(ward, subject, minute, time.time(), 100 - minute, weights=weights, location=place, model_id="m")
    ward.note_observations([reading(subject, 12, norepinephrine=0.125, bolus=250, mode=mode)], time.time())
    with served(ward) as address:
        page.open(address, width=768, height=1024)
        wait_for(lambda: page.texts(".card .id") == [subject])
        page.find(".card").click()
        story = wait_for(lambda: page.text("#record"))
        assert "The last 16 forecasts missed by 4 mmHg on average; assuming no change would have missed by 5" in story
        assert "rests 70% on this patient's own readings and 30% on earlier patients" in story
        assert "own share has grown from 10% at 09:00" in story
        assert "Norepinephrine 0.125" in story and "Bolus given 250" in story and f"set to {mode}" in story
        assert page.evaluate("document.querySelectorAll('.treatment').length") == 3
        assert page.evaluate("document.querySelectorAll('img, i, u').length") == 0
        assert page.evaluate(FITS_THE_SCREEN)
        step(ward, subject, 21, time.time(), 63)
        wait_for(lambda: "Under 65" in page.text("#summary .badge"))
        step(ward, subject, 22, time.time(), 67, warning="ongoing")
        wait_for(lambda: "Recently low" in page.text("#summary .badge"))
        ward.note_observations([leaving(subject, 23)], time.time())
        wait_for(lambda: page.text("#gone"))
        page.find("#back").click()
        wait_for(lambda: page.text("#empty") == "No patient is on the ward yet.")
    assert page.errors() == []


def test_it_speaks_of_the_configured_target_and_notices_another(page):
    ward = Ward(
        load_settings({"target": "load", "step_seconds": 3600, "threshold": 900, "episodes": {"direction": "above"}})
    )
    step(ward, "zone-1", 0, time.time(), 880, target="load", warning="imminent")
    with served(ward) as address:
        page.open(address)
        assert "About to rise" in wait_for(lambda: page.text(".card"))
        said = page.text("body")
        assert "load stays over 900 for 5 h" in said and "MAP" not in said and "mmHg" not in said
        ward.note_forecast(forecast("bed-1", 0, 80), time.time())
        wait_for(lambda: "The pipeline forecasts “map”" in page.text("#alarm"))
    assert page.errors() == []
