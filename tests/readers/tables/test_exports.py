"""Tables as monitors and databases write them."""

import gzip
import io
import json
from datetime import UTC, datetime
from pathlib import Path

import pandas as pd
import pytest

from posl import PoslError
from posl.readers.tables import grids

COUNTS = 'target = "cases"'


def workbook(cells):
    file = io.BytesIO()
    pd.DataFrame({"minute": range(len(cells)), "cases": pd.Series(cells, dtype=object)}).to_excel(file, index=False)
    return file.getvalue()


@pytest.mark.parametrize("stay", ["stay_id", "ICUSTAY_ID", "hospitalization_id", "hadm_id", "Encounter ID", "caseid"])
@pytest.mark.parametrize("patient", ["subject_id", "patient_id"])
def test_a_stay_beats_its_patient(load, patient, stay):
    assert load(f"{patient},{stay},minute,map\n1,31,0,70\n1,32,9,80\n") == [("31", {"map": 70}), ("32", {"map": 80})]


@pytest.mark.parametrize(
    ("recording", "subjects"),
    [
        ("subject_id,stay_id,minute,map\n1,2,0,70\n2,1,1,70\n", "subject_id,age\n1,50\n2,60\n"),
        ("subject_id,stay_id,minute,map\n1,2,0,70\n2,1,1,70\n", "subject_id,stay_id,age\n1,2,50\n2,1,60\n"),
        ("subject_id,minute,map\n1,0,70\n2,1,70\n", "subject_id,hadm_id,age\n1,2,50\n2,1,60\n"),
    ],
)
def test_covariates_follow_the_id_that_the_recording_uses(load, recording, subjects):
    Path("people.csv").write_text(subjects)
    load(recording, "--subjects people.csv")
    assert [each.baseline["age"] for each in load.observations] == [50, 60]


@pytest.mark.parametrize(
    ("label", "cells"),
    [("room", "1111"), ("row_id", "1234"), ("rhythm", "aabb"), ("etco2", "3344"), ("remark", "a b ")],
)
def test_a_column_that_is_no_subject_raises_no_question(load, label, cells):
    rows = "".join(f"{at},70,{cell}\n" for at, cell in enumerate(cells))
    assert load(f"minute,map,{label}\n{rows}") == [("in", {"map": 70})] * 4


def test_a_second_subject_in_a_later_chunk_is_seen(load, monkeypatch):
    monkeypatch.setattr(grids, "CHUNK_ROWS", 3)
    with pytest.raises(PoslError, match="'who' may tell subjects apart"):
        load("who,minute,map\n" + "".join(f"{who},{at},70\n" for at, who in enumerate("aabbb")))


def test_nixtla(load):
    content = "unique_id,ds,y\na,2024-03-21,74\nb,2024-03-22,95\n"
    assert load(content) == [("a", {"y": 74}), ("b", {"y": 95})]
    with pytest.raises(PoslError, match="only values of 'y'; --column map=NAME"):
        load(content, "--model starter")
    assert load(content, "--column map=y") == [("a", {"map": 74}), ("b", {"map": 95})]
    assert load(content, config=COUNTS) == [("a", {"cases": 74}), ("b", {"cases": 95})]


def test_clif_keeps_the_cuff_apart(load):
    content = (
        "hospitalization_id,recorded_dttm,vital_name,vital_category,vital_value,meas_site_name\n"
        "7,2150-03-01 08:00Z,ART BP Mean,map,74,\n7,2150-03-01 08:00Z,PULSE,heart_rate,80,\n"
        "7,2150-03-01 09:00Z,Non Invasive Blood Pressure mean,map,95,\n7,2150-03-01 10:00Z,BP,map,96,cuff\n"
    )
    assert [values for _, values in load(content) if values] == [{"map": 74, "hr": 80}]
    assert [values.get("map") for _, values in load(content, "--column map=nbp_mean")] == [None, 95, 96]


def test_coded_tables(load):
    items = [(220052, 74, 0), (220181, 95, 0), (211, 80, 0), (9, 12, 0), (220277, 60, 1)]
    content = "stay_id,charttime,itemid,valuenum,error\n" + "".join(
        f"3,2150-03-01 08:00,{item},{value},{error}\n" for item, value, error in items
    )
    assert load(content) == [("3", {"map": 74, "hr": 80})]
    assert "marked as errors (1)" in load.report
    assert load(content, config='codes = {9 = "resp", 211 = ""}') == [("3", {"map": 74, "resp": 12})]
    assert load(content, "--column map=220181") == [("3", {"map": 95, "hr": 80})]
    assert load("minute,code,value\n0,8478-0,74\n0,147842,80\n0,211,1\n") == [("in", {"map": 74, "hr": 80})]
    assert load("minute,map,code,result\n0,74,7,1\n") == [("in", {"map": 74})]


DATEX = "minute,Systolic BP(mmHg),Mean BP(mmHg), RR, P1 Sys, P1 Mean, P2 Mean, RR\n0,130,95,12,112,74,-,14\n"


def test_a_datex_monitors_line_is_read_and_not_its_cuff(load):
    assert load(DATEX) == [("in", {"map": 74, "sbp": 112, "resp": 12})]
    assert "not from 'Mean BP(mmHg)'" in load.report
    assert load(DATEX, "--column resp=RR#2")[0][1]["resp"] == 14
    assert load(DATEX, "--column 'map=Mean BP'")[0][1] == {"map": 95, "sbp": 130, "resp": 12}


@pytest.mark.parametrize("content", [DATEX.replace(",74,", ",24,"), DATEX.replace(",-,", ",80,")])
def test_a_first_channel_that_may_be_no_artery_is_asked_about(load, content):
    with pytest.raises(PoslError, match=r"'Mean BP.*'P1 Mean'"):
        load(content)


@pytest.mark.parametrize("cuff", ["NIBP/MAP", "MAP (cuff)", "Non-invasive MAP", "NOM_PRESS_BLD_NONINV_MEAN"])
def test_a_cuff_by_any_name_is_no_line(load, cuff):
    with pytest.raises(PoslError, match="only a cuff"):
        load(f"minute,{cuff}\n0,95\n")


@pytest.mark.parametrize("other", ["74", ""])
def test_a_second_column_that_adds_nothing_raises_no_question(load, other):
    assert load(f"minute,ARTm,ABPm\n0,{other},74\n") == [("in", {"map": 74})]


def test_rows_that_a_logger_made_longer_than_its_header(load):
    assert load("minute,map\n0,74,0,0,\n1,76,0,0,\n") == [("in", {"map": 74}), ("in", {"map": 76})]
    assert "cells past the header (4)" in load.report


def test_vscapture(load):
    content = (
        "Time,RelativeTime,SystemLocalTime,NOM_ECG_CARD_BEAT_RATE,NOM_PULS_OXIM_SAT_O2,NOM_PRESS_BLD_ART_ABP_MEAN\n"
        "03-09-2023 10:05:24.000,556384768,03-09-2023 10:04:34.674,80,-,74\n"
    )
    assert load(content) == [("in", {"map": 74, "hr": 80})]
    assert load.observations[0].time == datetime(2023, 9, 3, 10, 5, 24, tzinfo=UTC)


def test_a_folder_of_mimic_iv_waveforms_and_numerics(load):
    Path("p1").mkdir()
    numerics = b'"time","ABPm [mmHg]","NBPm [mmHg]","Pulse (SpO2) [bpm]"\n100056,74,95,80\n'
    Path("p1/81739927n.csv.gz").write_bytes(gzip.compress(numerics))
    with pytest.raises(PoslError, match=r"\.hea file"):
        load(None, name="p1")
    Path("p1/81739927.hea").write_text("#wfdb 10.7\n81739927/1 1 62.4725/999.56(100) 64 09:00:17.5 16/8/2148\n~ 64\n")
    assert load(None, "", "p1", "signals.pulse = [20, 250]") == [("81739927n", {"map": 74, "pulse": 80})]
    assert load.observations[0].time == datetime(2148, 8, 16, 9, 1, 57, 500_000, tzinfo=UTC)
    assert "waveform records (1)" in load.report


def test_an_age_is_the_one_at_the_first_reading_in_any_file(load):
    Path("bulk").mkdir()
    patient = {"resourceType": "Patient", "id": "a", "birthDate": "1950-06-02", "gender": "female"}
    Path("bulk/Patient.ndjson").write_text(json.dumps(patient))
    Path("bulk/a.csv").write_text("time,map\n2021-06-03,70\n2021-06-01,70\n")
    load(None, name="bulk")
    assert load.observations[0].baseline == {"age": 70, "sex": "F"}
    assert "no usable" not in load.report


@pytest.mark.parametrize("cell", ["inf", "-Infinity", "1e999"])
def test_an_infinite_reading_is_counted(load, cell):
    assert load(f"minute,map,hr\n0,70,{cell}\n") == [("in", {"map": 70})]
    assert "infinite readings of hr (1)" in load.report


@pytest.mark.parametrize(
    ("content", "expected", "noted"),
    [
        ("minute,cases\n0,1.200\n1,0.950\n", [1.2, 0.95], False),
        ("minute,cases\n0,74\n1,75.125\n", [74, 75.125], True),
        ("minute,cases\n0,1.200\n1,1.350\n", [1.2, 1.35], True),
        ("minute,cases\n0,1.200\n1,1.350.000\n", [1200, 1_350_000], False),
        (workbook([950, 1.234]), [950, 1.234], False),
        (workbook(["1.200", "70,5", 1.234]), [1200, 70.5, 1.234], False),
    ],
    ids=range(6),
)
def test_three_digits_after_a_point(load, content, expected, noted):
    assert [values["cases"] for _, values in load(content, config=COUNTS)] == expected
    assert ("--decimal" in load.report) == noted


def test_a_range_settles_three_decimals(load):
    assert load("minute,map\n0,75.200\n") == [("in", {"map": 75.2})]
    assert "--decimal" not in load.report


@pytest.mark.parametrize(
    "content",
    ["minute,cases\n0,1.200\n1,950\n", 'minute,cases,hr\n0,1.200,"70,5"\n', workbook(["1.200", 950.5])],
    ids=range(3),
)
def test_a_likely_thousands_mark_is_asked_about(load, content):
    with pytest.raises(PoslError, match=r"'1\.200'.*--decimal ,"):
        load(content, config=COUNTS)
    assert load(content, "--decimal ,", config=COUNTS)[0][1]["cases"] == 1200


def test_omop(load):
    header = "measurement_id,person_id,measurement_concept_id,measurement_date,measurement_datetime,measurement_time,"
    header += "value_as_number,visit_occurrence_id,visit_detail_id\n"
    concepts = {21490852: 74, 21492241: 95, 3027018: 80, 3028074: 25}
    for stamp in "2024-03-14 08:30:00", "":
        rows = [f"{code},1,{code},2024-03-14,{stamp},08:30:00,{value},9,\n" for code, value in concepts.items()]
        assert load(header + "".join(rows)) == [("9", {"map": 74, "hr": 80})]
        assert load.observations[0].time == datetime(2024, 3, 14, 8, 30, tzinfo=UTC)


def test_inspire(load):
    rows = "7,1,1900,art_mbp,74\n7,1,1900,nibp_mbp,95\n8,1,1905,art_mbp,80\n"
    assert load("op_id,subject_id,chart_time,item_name,value\n" + rows) == [("7", {"map": 74}), ("8", {"map": 80})]
    assert load.observations[1].time == datetime(1970, 1, 2, 7, 45, tzinfo=UTC)


def test_amsterdam(load):
    rows = "3,6642,ABP gemiddeld,74,mmHg,60000\n3,6679,Niet invasieve bloeddruk gemiddeld,95,mmHg,60000\n"
    rows += "3,6640,Hartfrequentie,80,/min,60000\n3,6640,Hartfrequentie,81,/min,120000\n"
    read = load("admissionid,itemid,item,value,unit,measuredat\n" + rows)
    assert read == [("3", {"map": 74, "hr": 80}), ("3", {"hr": 81})]
    assert load.observations[0].time == datetime(1970, 1, 1, 0, 1, tzinfo=UTC)
    with pytest.raises(PoslError, match="no column 'time'; it has 'admissionid'"):
        load("admissionid,itemid,item,value,unit,when\n" + rows)


def test_queensland(load):
    content = (
        "Time,RelativeTimeMilliseconds,Clock,HR,NBP (Mean),ART (Sys),ART (Mean),Num Patient Alarms\n"
        "00:00:00_000,0,9:15,80,95,110,74,0\n00:00:01_024,1024,9:15,,95,,75,0\n00:00:02_048,2048,9:15,,95,,76,1\n"
    )
    assert [values for _, values in load(content)] == [{"map": 74, "sbp": 110, "hr": 80}, {"map": 75}, {"map": 76}]
    assert load.observations[1].time == datetime(1970, 1, 1, 0, 0, 1, 24_000, tzinfo=UTC)


def test_influx_has_a_subject_for_each_set_of_tags(load):
    head = "#group,false,false,false,false,true,true,true,true\n#default,_result,,,,,,,\n"
    head += ",result,table,_time,_value,_field,_measurement,cpu,host\n"
    first = ",,0,2024-03-14T08:00:00Z,20,usage,cpu,0,a\n,,1,2024-03-14T08:00:00Z,80,idle,cpu,0,a\n"
    content = f"{head}{first}\n{head},,2,2024-03-14T08:00:00Z,30,usage,cpu,0,b\n"
    assert load(content, "--target usage") == [("0/a", {"usage": 20}), ("0/b", {"usage": 30})]


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        ('<?xml version="1.0"?>\n<Bundle xmlns="http://hl7.org/fhir"><type value="batch"/></Bundle>', "FHIR XML"),
        ('# An example\n\n```json\n{"resourceType": "Observation"}\n```\n', "Markdown"),
        ('<ClinicalDocument xmlns="urn:hl7-org:v3"/>', "HL7 in XML"),
        ("<!DOCTYPE html><html></html>", "a web page"),
        ("<rows>\n<row/></rows>", "XML"),
        ("cpu,host=a usage=20.5 1710403200000000000\n", "InfluxDB's line protocol"),
        (b"SQLite format 3\0" + bytes(99), "an SQLite database"),
        (b"%PDF-1.7\n", "a PDF"),
        (b"\x89HDF\r\n\x1a\n", "an HDF5"),
        (b"\xfd7zXZ\0", "an archive"),
    ],
    ids=range(10),
)
def test_a_format_that_is_not_read_is_named(load, content, kind):
    with pytest.raises(PoslError, match=f"in.csv is {kind}.*which posl does not read: "):
        load(content)
