import re
from zoneinfo import ZoneInfo

import pytest

from hl7_messages import message, obx, oru, segment
from posl.cli import main
from posl.readers.clinical.hl7 import read_hl7
from posl.readers.shared.recording import ReadOptions
from posl_schemas.errors import PoslError
from posl_schemas.loading import load_settings


def read(*messages, config=None, **options):
    return read_hl7("".join(messages), "ward.hl7", ReadOptions(load_settings(config), **options))


def values(recording):
    return recording.readings.drop(columns=["subject_id", "time", "baseline"], errors="ignore").to_dict("records")


def clock(recording):
    return [f"{time:%H:%M}" for time in recording.readings.time]


@pytest.mark.parametrize(
    ("signal", "codes"),
    {
        "map": [150039, 150035],
        "sbp": [150037, 150033],
        "dbp": [150038, 150034],
        "hr": [147842],
        "spo2": [150456],
    }.items(),
)
def test_mdc_codes(signal, codes):
    for code in codes:
        recording = read(oru(obx(code, 91, "")))
        assert values(recording) == [{signal: 91}]
        assert recording.baselines == {"0042": {"age": 70, "sex": "F"}}
        assert not recording.ignored


@pytest.mark.parametrize(
    ("result", "expected"),
    [
        (obx(value=10, unit="265987^MDC_DIM_KILO_PASCAL^MDC"), 75.006),
        (obx(value=10, unit="7^kPa^99X"), 75.006),
        (obx(unit="mm[Hg]^millimetres of mercury^UCUM"), 72),
        (obx(147842, unit="264864^MDC_DIM_BEAT_PER_MIN^MDC"), 72),
        (obx(151562, 14, "MDC_DIM_RESP_PER_MIN"), 14),
        (obx(147842, unit="264896^MDC_DIM_PULS_PER_MIN^MDC"), 72),
        (obx(147842, unit="MDC_DIM_PULS_PER_MIN"), 72),
        (obx(value=10, unit="MDC_DIM_KILO_PASCAL"), 75.006),
        (obx(value=10, unit="0004-0f03^^MDIL"), 75.006),
        (obx(value="^72", f2="SN"), 72),
        (obx(value=" 72,5 "), 72.5),
    ],
)
def test_values_and_units(result, expected):
    assert [*values(read(oru(result)))[0].values()] == pytest.approx([expected], abs=1e-3)


@pytest.mark.parametrize(
    ("result", "reason"),
    [
        (obx(value="[72]"), "doubtful"),
        (obx(value="(72)"), "doubtful"),
        (obx(f8="H~INV"), "doubtful"),
        (obx(f8="CAL"), "doubtful"),
        (obx(f8="demo"), "demo"),
        (obx(value="9" * 400), "no number"),
        (obx(f11="X"), "invalid"),
        (obx(value="<^30", f2="SN"), "no number"),
        (obx(value="nan"), "no number"),
        (obx(value='""'), "no value"),
        ("OBX|1||69965^MDC_DEV_MON_PHYSIO_MULTI_PARAM_MDS^MDC|1.0.0.0|||||||X", "no value"),
        ("OBX", "no value"),
        (obx(364, system="99MNDRY"), "'364'"),
        (obx(150039, system="99LOCAL"), "'150039'"),
        (obx(150023), "cuff"),
        (obx(unit="psi"), "unknown unit"),
    ],
)
def test_what_is_left_out_is_counted(result, reason):
    recording = read(oru(result, obx(147842, 80, "")))
    assert values(recording) == [{"hr": 80}]
    assert [(reason in text, count) for text, count in recording.ignored.items()] == [(True, 1)]


def test_the_settings_map_other_codes():
    codes = {"99X|501": "map", "150039": "", "77": "hr"}
    results = obx(), obx(501, 66, system="99X"), obx(501, 1, system="99Y"), obx(77, 80, "")
    assert values(read(oru(*results), config={"codes": codes})) == [{"map": 66, "hr": 80}]
    assert values(read(oru(obx(), obx(150023, 90)), columns={"map": "nbp_mean"})) == [{"map": 90}]
    with pytest.raises(PoslError, match="'mpa', which is none of map"):
        load_settings({"codes": {"501": "mpa"}})


@pytest.mark.parametrize(
    "results",
    [
        [obx(150035, 60), obx(150039, 72)],
        [obx(150039, 72), obx(150039, 60)],
        [obx(150039, 0), obx(150035, 72)],
        [obx(value=60), obx(f11="C")],
    ],
)
def test_one_of_two_readings_is_chosen(results):
    recording = read(oru(*results))
    assert values(recording) == [{"map": 72}]
    assert recording.ignored == {"second readings of map at one time": 1}


def test_a_withdrawn_reading_is_not_used():
    assert read(oru(obx()), oru(obx(f11="W"))).readings.empty


def test_a_bed_stands_in_for_a_missing_id():
    recording = read(oru(obx(), patient=""), oru(obx(), patient="", bed="ICU"), oru(obx(), patient="A\\T\\B"))
    assert list(recording.readings.subject_id) == ["bed-ICU-3-B", "A&B"]
    assert recording.ignored.total() == 1


def test_several_patients_in_one_message():
    recording = read(oru(obx(), segment("PID", f3="7"), obx(value=60)))
    assert recording.readings[["subject_id", "map"]].to_numpy().tolist() == [["0042", 72], ["7", 60]]


def test_times():
    paris = ZoneInfo("Europe/Paris")
    assert clock(read(oru(obx(f14="20210101115800+0000"), obx(), time="202101011159+0000"))) == ["11:58", "11:59"]
    assert clock(read(oru(obx(), time=""))) == ["12:00"]
    assert clock(read(oru(obx(), time="202101011200", sent="202101011200-0500"), timezone=paris)) == ["17:00"]
    assert clock(read(oru(obx(), time="", sent="202101011200"))) == ["12:00"]
    night = [oru(obx(), time="", sent=f"20211031{time}") for time in ("0158", "0200", "0259", "0200", "0230", "0300")]
    assert clock(read(*night, timezone=paris)) == ["23:58", "00:00", "00:59", "01:00", "01:30", "02:00"]
    with pytest.raises(PoslError, match=r"ward\.hl7, the message at line 6: OBR-7"):
        read(oru(obx()), oru(obx(), time="2021-01-01"))


def test_admissions_and_discharges():
    recording = read(
        message("ADT^A01", visit={"f44": "202101011100"}),
        oru(obx(), patient=""),
        message("ADT^A08"),
        message("ADT^A03", segment("EVN", f2="202101011300")),
    )
    assert list(zip(recording.readings.subject_id, clock(recording), recording.readings.exit, strict=True)) == [
        ("0042", "11:00", False),
        ("bed-ICU-3-B", "12:00", False),
        ("0042", "13:00", True),
        ("bed-ICU-3-B", "13:00", True),
    ]
    assert recording.baselines["0042"] == {"age": 70, "sex": "F"}


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\r", "\n"),
        lambda text: text.replace("\r", "\r\n") + "\r\n",
        lambda text: f"\x0b{text}\x1c\r",
        lambda text: f"BHS|^~\\&\r{text}BTS|1\r",
        lambda text: text.replace("|", "#").replace("^", "$"),
    ],
)
def test_files_as_they_are_saved(save):
    recording = read(save(oru(obx())), save(oru(obx(value=73), time="202101011201")))
    assert values(recording) == [{"map": 72}, {"map": 73}]
    assert not recording.ignored


def test_a_message_cut_anywhere_is_read_or_refused():
    text = oru(obx(f14="20210101115800+0000"))
    for end in range(len(text)):
        try:
            assert len(read(text[:end]).readings) <= 1
        except PoslError as error:
            assert "OBX-14" in str(error)


def test_philips_codes():
    codes = {"4a17": "map", "4A15": "sbp", "4a12": "dbp", "4182": "hr", "4bb8": "spo2", "500a": "resp"}
    for code, signal in codes.items():
        assert values(read(oru(obx(f"0002-{code}", 50, "", "MDIL")))) == [{signal: 50}]
    assert "cuff" in next(iter(read(oru(obx("0002-4a07", system="MDIL"))).ignored))
    assert read(oru(obx("0002-4a17", system="MDIL")), config={"codes": {"150039": ""}}).readings.empty


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("20240321090000250+0000", "09:00:00.250000"),
        ("20240321090000250", "09:00:00.250000"),
        ("20240321090000.1234567+0100", "08:00:00.123456"),
        ("20240321090000-0030", "09:30:00.000000"),
        ("202403210900-0330", "12:30:00.000000"),
        ("20240321090000+05:45", "03:15:00.000000"),
        ("2024032109Z", "09:00:00.000000"),
    ],
)
def test_ways_to_write_a_time(written, meant):
    assert f"{read(oru(obx(), time=written)).readings.time[0]:%H:%M:%S.%f}" == meant


@pytest.mark.parametrize("mode", ["D", "T", "d^T"])
def test_demo_messages_are_counted(mode):
    recording = read(oru(obx(value=93), msh={11: mode}), message("ADT^A03", msh={11: mode}), oru(obx()))
    assert values(recording) == [{"map": 72}]
    assert recording.ignored == {"messages that MSH-11 marks as demo, test or training data": 2}


@pytest.mark.parametrize("order", [1, -1])
def test_the_ecgs_heart_rate_wins(order):
    other = obx(147842, 55, "", f4="1.6.3.147842")
    for ecg in obx(147842, 100, "", f4="1.7.4.147842"), obx(value=100, unit="", f3="147842^MDC_ECG_HEART_RATE^MDC"):
        assert values(read(oru(*[other, ecg][::order]))) == [{"hr": 100}]


def test_the_note_on_two_sources_names_a_setting_that_works(tmp_path):
    text = oru(obx(value=60, f4="1.1"), obx(value=80, f4="1.2"))
    [note] = read(text).notes
    (tmp_path / "posl.toml").write_text("[codes]\n" + re.search("put (.*) under", note)[1])
    assert values(read(text, config=tmp_path / "posl.toml")) == [{"map": 80}]


@pytest.mark.parametrize(
    ("result", "advice", "flags"),
    [
        (obx(unit="mm"), "--unit map=UNIT", "--unit map=mmHg"),
        (obx(150023), "--column map=", "--column map=nbp_mean"),
        (obx(501, system="99X"), "--column map=", "--column map=501"),
        (obx(501, system="99X"), "[codes]", "--config posl.toml"),
    ],
)
def test_following_the_advice(tmp_path, monkeypatch, capsys, result, advice, flags):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ward.hl7").write_text(oru(result))
    (tmp_path / "posl.toml").write_text('[codes]\n501 = "map"')
    assert main(["inspect", "ward.hl7"]) == 1
    assert advice in capsys.readouterr().err
    assert main(["inspect", "ward.hl7", *flags.split()]) == 0
    assert "1 usable, mean 72" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("bed", "location"), [("ICU^3^B^Hospital", "ICU/3/B"), ("^^ICU&Bed5&3232241659&0", "ICU/Bed5"), ("^^&24", "24")]
)
def test_the_location_goes_with_each_reading_and_follows_a_move(bed, location):
    recording = read(oru(obx(), bed="ER^^1"), oru(obx(), bed=bed, time="20210101120100+0000"))
    assert recording.readings.baseline.tolist() == [{"location": "ER/1"}, {"location": location}]
