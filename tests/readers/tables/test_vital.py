import gzip
import struct
from datetime import UTC, datetime

import pytest

from posl import PoslError

START = datetime(2024, 3, 21, 9, tzinfo=UTC)


def packet(kind, body):
    return struct.pack("<BI", kind, len(body)) + body


def text(words):
    return struct.pack("<I", len(words)) + words.encode()


def track(number, name, unit, kind=2, value_format=1, gain=1):
    rest = struct.pack("<16xddxI", gain, 0, 7)
    return packet(0, struct.pack("<HBB", number, kind, value_format) + text(name) + text(unit) + rest)


def record(number, value, second=0, value_format="f"):
    return packet(1, struct.pack(f"<HdH{value_format}", 10, START.timestamp() + second, number, value))


def vital(*packets):
    device = packet(9, struct.pack("<I", 7) + text("Type") + text("Monitor") + text(""))
    return b"VITA" + struct.pack("<IH10x", 3, 10) + device + b"".join(packets)


LINE = track(1, "ART_MBP", "mmHg") + record(1, 74)


def test_numeric_tracks_are_read_and_the_rest_counted(load):
    wave = track(2, "ART", "mmHg", kind=1) + record(2, 0)
    others = track(3, "HR", "/min", value_format=5, gain=0.5) + record(3, 160, 0, "h")
    content = vital(LINE, wave, others, track(4, "NIBP_MBP", "mmHg"), record(4, 95), record(1, 76, 60))
    got = load(gzip.compress(content), "--timezone Asia/Tokyo", "case.vital")
    assert got == [("case", {"map": 74, "hr": 80}), ("case", {"map": 76})]
    assert load.observations[0].time == START
    assert "waveforms and text (1)" in load.report


def test_two_arterial_tracks_are_asked_about(load):
    content = vital(LINE, track(2, "ABP_MEAN", "kPa"), record(2, 10))
    with pytest.raises(PoslError, match="could each be map"):
        load(content)
    got = load(content, "--column map='Monitor/ABP_MEAN (kPa)'")
    assert got == [("in", {"map": pytest.approx(75.006, abs=1e-3)})]


@pytest.mark.parametrize("cut", [gzip.compress(vital(LINE))[:-8], vital(LINE, record(1, 76, 60))[:-3]], ids=range(2))
def test_a_file_that_was_cut_short_is_read_with_a_note(load, cut):
    assert load(cut) == [("in", {"map": 74})]
    assert "cut short" in load.report


def test_damage_is_named(load):
    with pytest.raises(PoslError, match="damaged Vital Recorder file"):
        load(vital(LINE, packet(1, b"\0")))
