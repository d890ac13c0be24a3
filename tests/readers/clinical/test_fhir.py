import json
from datetime import date

import pandas as pd
import pytest

from posl.readers.clinical.fhir import read_fhir
from posl.readers.shared.recording import ReadOptions
from posl_schemas.errors import PoslError
from posl_schemas.loading import load_settings

TEST_LABEL = {"security": [{"code": "HTEST"}]}


def measured(code="8478-0", value=72, /, **quantity):
    coding = [{"system": "http://loinc.org", "code": code}]
    return {"code": {"coding": coding}, "valueQuantity": {"value": value, **quantity}}


def observation(*reading, **changes):
    usual = {
        "status": "final",
        "subject": {"reference": "Patient/007"},
        "effectiveDateTime": "2021-01-01T13:00:00+01:00",
    }
    return {"resourceType": "Observation", **usual, **measured(*reading), **changes}


def read(*resources):
    return read_fhir("\n".join(map(json.dumps, resources)), "ward.json", ReadOptions(load_settings()))


def values(recording):
    return recording.readings.drop(columns=["subject_id", "time"]).to_dict("records")


def test_loinc_codes():
    codes = {"8478-0": "map", "8480-6": "sbp", "8462-4": "dbp", "8867-4": "hr", "9279-1": "resp"}
    for code, signal in (codes | {"59408-5": "spo2", "2708-6": "spo2", "76215-3": "sbp", "76213-8": "dbp"}).items():
        row = {"subject_id": "007", "time": pd.Timestamp("2021-01-01T12:00Z"), signal: 60}
        assert read(observation(code, 60)).readings.to_dict("records") == [row]


def test_a_bundle_is_read_like_ndjson():
    resources = [observation(subject={"reference": "urn:uuid:1"}), observation("8867-4", 80)]
    patient = {"resourceType": "Patient", "id": "007", "gender": "male", "birthDate": "1950-06-02"}
    entries = [*({"resource": each} for each in resources), {"fullUrl": "urn:uuid:1", "resource": patient}]
    bundle = read({"resourceType": "Bundle", "entry": entries})
    assert bundle.readings.equals(read(observation(), observation("8867-4", 80)).readings)
    assert values(bundle) == [{"map": 72, "hr": 80}]
    assert bundle.baselines == {"007": {"age": 70, "sex": "M"}}


def test_components_and_units():
    components = [measured("8480-6", 16, code="kPa"), measured("8867-4", 80, code="{beats}/min")]
    recording = read(observation("85354-9", valueQuantity=None, component=components))
    assert values(recording) == [pytest.approx({"sbp": 120.01, "hr": 80}, abs=0.01)]
    assert not recording.ignored


@pytest.mark.parametrize(
    ("resource", "reason"),
    [
        (observation(status="cancelled"), "cancelled"),
        (observation(status="entered-in-error"), "entered in error"),
        (observation(valueQuantity=None), "absent"),
        (observation(**measured(comparator="<")), "bound"),
        (observation(subject=None), "no subject"),
        (observation(effectiveDateTime="2021-01"), "no effective day"),
        (observation("76536-2"), "cuff"),
        (observation(method={"coding": [{"code": "371911009"}]}), "cuff"),
        (observation(code={"coding": [{"code": "8478-0"}, {"code": "150023"}]}), "cuff"),
        (observation(meta=TEST_LABEL), "HTEST"),
        ({"resourceType": "Bundle", "meta": TEST_LABEL, "entry": [{"resource": observation()}]}, "HTEST"),
        (observation(interpretation=[{"coding": [{"code": "calibration-ongoing"}]}]), "calibration"),
        (observation(interpretation={"coding": [{"code": "questionable"}]}), "doubtful"),
        (observation("8478-0", float("inf")), "no number"),
        (observation("8478-0", 10**400), "no number"),
        (observation(valueQuantity=None, valueInteger=10**400), "no number"),
        (observation("2345-7"), "'2345-7'"),
        ({"resourceType": "Device"}, "Device"),
    ],
)
def test_what_is_left_out_is_counted(resource, reason):
    recording = read(resource)
    assert recording.readings.empty
    assert [(reason in text, count) for text, count in recording.ignored.items()] == [(True, 1)]


def test_later_word_on_a_reading_counts():
    assert read(observation(id="a"), observation(id="a", status="entered-in-error")).readings.empty
    assert values(read(observation("8478-0", 60, status="corrected"), observation())) == [{"map": 60}]


def test_pulse_oximetry_is_preferred():
    assert values(read(observation("2708-6", 93), observation("59408-5", 97))) == [{"spo2": 97}]


@pytest.mark.parametrize(
    ("resource", "cause"),
    [
        ({}, "no resourceType"),
        (observation("8478-0", "high"), "valueQuantity"),
        (observation(effectiveDateTime="1/2/2021"), "time"),
    ],
)
def test_errors_name_the_line(resource, cause):
    with pytest.raises(PoslError, match=rf"ward\.json, line 2: .*{cause}"):
        read(observation(), resource)


def test_the_specifications_examples(data_dir):
    expected = {
        "blood-pressure": [{"sbp": 107, "dbp": 60}],
        "blood-pressure-dar": [{"sbp": 107}],
        "blood-pressure-cancel": [],
        "heart-rate": [{"hr": 44}],
        "mbp": [{"map": 80}],
    }
    for name, rows in expected.items():
        text = (data_dir / "native" / "fhir" / f"Observation-{name}.json").read_text("utf-8")
        assert values(read_fhir(text, name, ReadOptions(load_settings()))) == rows


def test_an_interpretation_applies_to_its_component_alone():
    def marked(code, flag):
        return measured(code) | {"interpretation": [{"coding": [{"code": flag, "display": None}]}]}

    components = [marked("8478-0", "L"), marked("8480-6", "demo-data")]
    assert values(read(observation("85354-9", valueQuantity=None, component=components))) == [{"map": 72}]


def test_a_test_patient_has_no_readings():
    assert read(observation(), {"resourceType": "Patient", "id": "007", "meta": TEST_LABEL}).readings.empty


def test_a_page_says_that_it_is_one():
    def page(relation):
        return {"resourceType": "Bundle", "link": [{"relation": relation}], "entry": [{"resource": observation()}]}

    assert ["one page" in note for note in read(page("next"), page("next")).notes] == [True]
    assert not read(page("self")).notes


def test_a_patient_waits_for_readings_in_another_file():
    patient = {"resourceType": "Patient", "id": "007", "gender": "female", "birthDate": "1960-01-01"}
    assert read(patient).births == {"007": (date(1960, 1, 1), "female")}
