import gzip
import io
import json
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

import posl
from posl.cli import main
from posl.readers import ordering
from posl.readers.inputs import from_frame
from posl.readers.intake import Intake
from posl.readers.shared.recording import ReadOptions
from posl.readers.tables import grids
from posl_schemas.records import Observation

SETTINGS = posl.load_settings()
NOON, MINUTE = datetime(2021, 1, 13, 12, tzinfo=UTC), timedelta(minutes=1)
PARIS = ZoneInfo("Europe/Paris")
HEADER = "subject_id,time,map,hr\n"
ROWS = "007,2021-01-13T12:00:00Z,70.5,88\nZoë,2021-01-13T12:01:00Z,71.25,\n"
CLEAN = HEADER + ROWS
EXPECTED = [Observation("007", NOON, {"map": 70.5, "hr": 88}), Observation("Zoë", NOON + MINUTE, {"map": 71.25})]


@pytest.fixture
def read(tmp_path):
    def read(content, subjects=None, **flags):
        path = tmp_path / "bed 7.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        if subjects:
            (tmp_path / "subjects").write_bytes(subjects)
        with Intake(ReadOptions(SETTINGS, **flags)) as intake:
            intake.add_files([path], subjects and tmp_path / "subjects")
            intake.require_target()
            read.ignored, read.report = +intake.ignored, "\n".join(intake.report())
            return list(intake.observations())

    return read


def saved(writer):
    file = io.BytesIO()
    frame = pd.read_csv(io.StringIO(CLEAN), dtype={"subject_id": str}, parse_dates=["time"])
    getattr(frame.assign(time=frame["time"].dt.tz_localize(None)), writer)(file, index=False)
    return file.getvalue()


FORMS = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "decomposed": CLEAN.replace("ë", "e\u0308"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "case and spaces": (HEADER.upper() + ROWS).replace(",", " , "),
    "title": "Ward 3\nDate,2021-01-14\n\n" + CLEAN,
    "units": HEADER + ",UTC,mmHg,bpm\n" + ROWS,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "NA": CLEAN.replace(",\n", ",NA\n"),
    "dash": CLEAN.replace(",\n", ",-\n"),
    "reversed": HEADER + "".join(reversed(ROWS.splitlines(True))),
    "monitor's names": "Patient ID,Timestamp,Solar8000/ART_MBP,Heart Rate (bpm)\n" + ROWS,
    "long": "id,time,name,value\n007,1610539200,ABP Mean,70.5\nZoë,1610539260,ABP Mean,71.25\n007,1610539200,HR,88",
    "JSON Lines": pd.read_csv(io.StringIO(CLEAN), dtype=str).to_json(orient="records", lines=True),
    "Parquet": saved("to_parquet"),
    "xlsx": saved("to_excel"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_observations(read, form):
    assert read(FORMS[form]) == EXPECTED


@pytest.mark.parametrize(
    ("label", "cell", "flags", "expected"),
    [
        ("time", "2021-01-13T13:00:00+01:00", {"timezone": ZoneInfo("Asia/Tokyo")}, NOON),
        ("time", "2021-01-13 13:00", {"timezone": PARIS}, NOON),
        ("time", "1610539200000", {"timezone": PARIS}, NOON),
        ("time", "13.01.21 12:00", {}, NOON),
        ("time", "1/13/2021 12:00:00 PM", {}, NOON),
        ("time", "1/13/2021 12:00 AM", {}, NOON.replace(hour=0)),
        ("time", "13-Jan-2021 12:00", {}, NOON),
        ("time", "20210113120000", {}, NOON),
        ("time", "01/02/2021 12:00", {"date_order": "dmy"}, NOON.replace(month=2, day=1)),
        ("time", "01/02/2021 12:00", {"date_order": "mdy"}, NOON.replace(day=2)),
        ("time", "44209.5", {"time_unit": "excel"}, NOON),
        ("date,time", "13/01/2021,12:00", {}, NOON),
        ("time", "25:30", {}, datetime(1970, 1, 2, 1, 30, tzinfo=UTC)),
        ("Time (s)", "90", {}, datetime(1970, 1, 1, 0, 1, 30, tzinfo=UTC)),
        ("observationoffset", "-5", {}, datetime(1969, 12, 31, 23, 55, tzinfo=UTC)),
    ],
)
def test_times(read, label, cell, flags, expected):
    assert read(f"{label},map\n{cell},70\n", **flags) == [Observation("bed 7", expected, {"map": 70})]


def test_a_later_chunk_settles_the_order_of_day_and_month(read, monkeypatch):
    monkeypatch.setattr(grids, "CHUNK_ROWS", 2)
    assert read("time,map\n01/02/2021,70\n02/02/2021,70\n13/02/2021,70\n")[0].time.month == 2


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("minutes", [10, 60])
def test_the_end_of_daylight_saving(read, monkeypatch, direction, minutes):
    monkeypatch.setattr(grids, "CHUNK_ROWS", 7)
    times = list(pd.date_range("2021-10-30T23:00Z", "2021-10-31T03:00Z", freq=f"{minutes}min"))
    rows = [f"{time.tz_convert(PARIS):%F %T},{60 + at}\n" for at, time in enumerate(times)][::direction]
    got = read("time,map\n" + "".join(rows), timezone=PARIS)
    assert [(each.time, each.values["map"]) for each in got] == [(time, 60 + at) for at, time in enumerate(times)]


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("Title\n\ntime,map\n\n01/02/2021,70\n", {}, "line 5: '01/02/2021'.*--date-order"),
        ("time,map\n5,70\n", {}, "line 2: '5'.*--time-unit"),
        ("time,map\n23:59,70\n00:00,70\n", {}, "line 3.*past midnight"),
        ("time,map\n2021-10-31 02:30,70\n", {"timezone": PARIS}, "line 2.*--repeated-hour"),
        ("time,map\n2021-03-28 02:30,70\n", {"timezone": PARIS}, "line 2.*skipped"),
        ("minute;map\n1;70,125\n", {}, "line 2: '70,125'.*--decimal"),
        ("minute,map\n1,70\n2,high\n", {}, "line 3: 'high'.*--missing"),
        ("minute,map\n1,70,5\n", {}, "line 2.*past the header"),
        ("minute,ABPMean,ART_MBP\n1,70,71\n", {}, "--column map=ABPMean or --column map=ART_MBP"),
        ("minute,NBPMean\n1,70\n", {}, "only a cuff pressure.*--column map=nbp_mean"),
        ("minute,map\n1,9.5\n", {}, "outside 20 to 200.*--unit map="),
        ("minute,map (psi)\n1,70\n", {}, "'psi' is no known unit"),
        ("when,map\n1,70\n", {}, "--column time=NAME"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], {}, "damaged gzip"),
        (CLEAN.encode() + b"\xff,", {}, "line 4.*--encoding"),
        ("", {}, "empty"),
        (HEADER, {}, "no readings"),
    ],
)
def test_what_is_unclear_is_named(read, content, flags, message):
    with pytest.raises(posl.PoslError, match=f"bed 7.csv.*{message}"):
        read(content, **flags)


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        ("minute,map (kPa)\n1,10\n", {}),
        ("time,map\nmin,kPa\n1,10\n", {}),
        ("minute,name,value,unit\n1,MAP,10,kPa\n", {}),
        ("minute,P1\n1,10\n", {"units": {"map": "kPa"}, "columns": {"map": "p1"}}),
        ("minute,ABPMean,NBPMean\n1,75.006,60\n", {}),
        ("minute,map,NBPMean\n1,60,75.006\n", {"columns": {"map": "nbp_mean"}}),
    ],
)
def test_the_target_has_one_source_and_our_unit(read, content, flags):
    assert [each.values for each in read(content, **flags)] == [{"map": pytest.approx(75.006, abs=1e-3)}]


def test_all_that_is_left_out_is_counted(read):
    read("Ward 3\nid,minute,map,note\na,1,70,x\n\n,2,70,\na,,70,\nid,minute,map,note\n")
    kinds = ["lines above the header", "empty rows", "rows with no subject", "rows with no time"]
    assert read.ignored == dict.fromkeys([*kinds, "repeats of the header", "values of 'note'"], 1)
    assert "rows with no time (1)" in read.report


def test_our_own_records_come_back_as_they_were(read):
    records = [
        {"subject_id": "a", "time": "2021-01-13T12:00:00Z", "values": {"map": 70}, "baseline": {"age": 76}},
        {"subject_id": "a", "time": "2021-01-13T12:01:00Z", "baseline": {"age": 77}},
        {"subject_id": "a", "time": "2021-01-13T12:02:00Z", "exit": True},
    ]
    assert read("\n".join(map(json.dumps, records))) == [
        Observation("a", NOON, {"map": 70}, {"age": 76}),
        Observation("a", NOON + MINUTE, {}, {"age": 77}),
        Observation("a", NOON + 2 * MINUTE, exit=True),
    ]


def test_a_second_value_for_one_time_is_kept_for_the_clock_to_judge(read):
    got = read("minute,name,value\n1,map,70\n1,map,71\n1,hr,88\n")
    assert [each.values for each in got] == [{"map": 70, "hr": 88}, {"map": 71}]


def test_the_subjects_file_is_as_forgiving(read):
    subjects = "Cohort\nPatient ID; Age ;Sex;Weight\n007;76;F;70,5\n\nZoë;NA;M;-\n7;1;F;3\n".encode("utf-16")
    assert [each.baseline for each in read(CLEAN, subjects)] == [{"age": 76, "sex": "F", "weight": 70.5}, {"sex": "M"}]
    assert 1 in [count for what, count in read.ignored.items() if "with no readings" in what]
    assert [each.baseline for each in read(CLEAN, "id,age\n007,76\nZoë,old\n".encode())] == [
        {"age": 76},
        {"age": "old"},
    ]
    assert "line 3: 'old' is among the numbers" in read.report
    with pytest.raises(posl.PoslError, match="line 3: '007' is listed twice"):
        read(CLEAN, b"id,age\n007,76\n007,77\n")


def test_physionet_files(read):
    rdsamp = "'Time and date','HR','ABPMean'\n'hh:mm:ss dd/mm/yyyy','bpm','mmHg'\n'[12:00:00 01/02/2021]',-,75.200\n"
    assert read(rdsamp) == [Observation("bed 7", NOON.replace(month=2, day=1), {"map": 75.2})]
    stay = "Time,Parameter,Value\n00:00,RecordID,1\n00:00,Gender,0\n00:00,Height,-1\n00:07,MAP,70\n00:07,NIMAP,60\n"
    assert read(stay) == [Observation("1", datetime(1970, 1, 1, 0, 7, tzinfo=UTC), {"map": 70}, {"sex": "F"})]


def test_any_order_merges_to_one_a_few_blocks_at_a_time(read, monkeypatch):
    monkeypatch.setattr(grids, "CHUNK_ROWS", 100)
    monkeypatch.setattr(ordering, "_BLOCK_ROWS", 3)
    monkeypatch.setattr(ordering, "_IN_MEMORY_BYTES", 100)
    rows = [f"{bed},{at},{name},{60 + at}\n" for at in range(50) for bed in "abc" for name in ("map", "hr")]
    got = read("id,minute,name,value\n" + "".join(np.random.default_rng(0).permutation(rows)))
    expected = [(bed, {"map": 60 + at, "hr": 60 + at}) for at in range(50) for bed in "abc"]
    assert [(each.subject_id, each.values) for each in got] == expected


def test_a_frame_may_have_the_usual_names():
    frame = pd.DataFrame({"patientunitstayid": [7.0], "observationoffset": [0], "systemicmean": [70], "sao2": [98]})
    assert list(from_frame(frame, pd.DataFrame({"patientunitstayid": [7], "age": [76]}), SETTINGS)) == [
        Observation("7", datetime(1970, 1, 1, tzinfo=UTC), {"map": 70, "spo2": 98}, {"age": 76})
    ]


def test_inspect_a_folder_and_standard_input(tmp_path, capsys, monkeypatch):
    (tmp_path / "a.csv").write_text("minute,map\n0,70\n1,0\n2,72\n3,71\n4,71\n")
    (tmp_path / "README.txt").write_text("About these files\n")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(b"minute,map\n0,71\n"))))
    assert main(["inspect", str(tmp_path), "-"]) == 0
    said = capsys.readouterr().out
    for part in ("2 ('a', 'stdin')", "5 usable, mean 71, 1 out", "every 60 s", "Gaps: 1 ", "no recording (1)"):
        assert part in said


def test_a_missing_library_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(posl.PoslError, match=r"posl\[xlsx\]"):
        read(FORMS["xlsx"])


def test_help_imports_nothing_heavy():
    code = "import sys, posl.cli; posl.cli._parser(); sys.exit('pandas' in sys.modules or 'numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
