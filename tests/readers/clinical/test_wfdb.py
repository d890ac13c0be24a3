import struct
import sys
from zoneinfo import ZoneInfo

import pandas as pd
import pytest

from posl.readers.clinical.wfdb import read_wfdb, wfdb_header
from posl.readers.shared.recording import ReadOptions
from posl_schemas.errors import PoslError
from posl_schemas.loading import load_settings

HEADER = """stay 3 0.0166666666667 2 10:00:00 10/10/2896
123n.dat 16 10/kPa 16 0 0 0 0 ABP Mean
123n.dat 16 1/mmHg 16 0 0 0 0 NBPMean
123n.dat 16 1/? 16 0 0 0 0 Rhythm
# <age>: 60 <sex>: F
"""


@pytest.fixture
def header(tmp_path):
    (tmp_path / "123n.dat").write_bytes(struct.pack("<6h", 100, 90, 1, -32768, 91, 1))
    (tmp_path / "stay.hea").write_text(HEADER)
    return tmp_path / "stay.hea"


def read(path, **options):
    return read_wfdb(wfdb_header(path), ReadOptions(load_settings(), **options))


@pytest.mark.parametrize("name", ["stay.hea", "stay", "123n.dat"])
def test_a_record_by_any_of_its_names(header, name):
    recording = read(header.with_name(name))
    assert list(recording.readings.time) == [pd.Timestamp("2896-10-10T10:00Z"), pd.Timestamp("2896-10-10T10:01Z")]
    assert list(recording.readings["map"]) == pytest.approx([75.006, float("nan")], abs=1e-3, nan_ok=True)
    assert list(recording.readings.nbp_mean) == [90, 91]
    assert recording.baselines == {"stay": {"age": 60, "sex": "F"}}
    assert recording.ignored.total() == 2


def test_the_start_is_local_time(header):
    assert read(header, timezone=ZoneInfo("Asia/Tokyo")).readings.time[0].hour == 1


@pytest.mark.parametrize(
    ("before", "after", "cause"),
    [("0.0166666666667", "125", "125 Hz"), ("123n", "456n", "456n.dat is missing"), (" 2 10:", " 9 10:", "cut short")],
)
def test_errors_name_the_cause(header, before, after, cause):
    header.write_text(HEADER.replace(before, after))
    with pytest.raises(PoslError, match=cause):
        read(header)


def test_without_the_extra(header, monkeypatch):
    monkeypatch.setitem(sys.modules, "wfdb", None)
    with pytest.raises(PoslError, match=r"posl\[wfdb\]"):
        read(header)


def test_physionets_records(data_dir):
    fast, dated, cuffed = map(read, sorted((data_dir / "native" / "wfdb").glob("*.hea")))
    assert fast.readings["map"][0] == pytest.approx((7740 + 129) / 129.004)  # The header's first value and gain.
    assert set(fast.readings.time.diff().dropna()) == {pd.Timedelta(seconds=1)}
    assert dated.readings.time[0] == pd.Timestamp("2896-10-10T00:31:25.894Z")
    assert list(dated.baselines.values()) == [{"age": 60, "sex": "F"}]
    assert "map" not in cuffed.readings
    assert not cuffed.baselines


def test_a_second_source_hides_no_collapse(tmp_path):
    absent = -32768
    (tmp_path / "two.dat").write_bytes(struct.pack("<8h", 16, absent, absent, 15, 0, 80, 14, 0))
    lines = [f"two.dat 16 1/mmHg 16 0 0 0 0 {name}" for name in ("ABP Mean", "ART Mean")]
    (tmp_path / "two.hea").write_text("\n".join(["two 2 1 4", *lines]))
    assert list(read(tmp_path / "two.hea").readings["map"]) == [16, 15, 80, 14]
