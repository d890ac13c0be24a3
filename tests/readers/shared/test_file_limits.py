import gzip
import io
import json
import tracemalloc

import pandas as pd
import pytest

from posl import PoslError
from posl.readers.shared import source
from posl.readers.tables import grids

WIDE = [f"c{at}" for at in range(source.COLUMNS + 1)]


def saved(frame, writer):
    file = io.BytesIO()
    getattr(frame, writer)(file, index=False)
    return file.getvalue()


def test_an_endless_line_is_refused_in_little_memory(load):
    content = gzip.compress(b"time,map\n") + gzip.compress(b"7" * (1 << 24)) * 100
    load("minute,map\n0,70\n")  # So that imports are not measured.
    tracemalloc.start()
    try:
        with pytest.raises(PoslError, match=r"line 2.*limit of 1 MiB"):
            load(content)
        assert tracemalloc.get_traced_memory()[1] < 16 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "make",
    [
        lambda: "time,map" + ",x" * 200_000,
        lambda: ",".join(["time", *WIDE]),
        lambda: json.dumps(dict.fromkeys(WIDE, 1)),
        lambda: saved(pd.DataFrame([range(len(WIDE))], columns=WIDE), "to_parquet"),
        lambda: saved(pd.DataFrame(columns=WIDE), "to_excel"),
    ],
)
def test_too_many_columns(load, make):
    with pytest.raises(PoslError, match="more columns than the limit of 4,096"):
        load(make())


@pytest.mark.parametrize(
    "content",
    [
        "MSH|^~\\&|\r" * 1000,
        '{"resourceType": "Patient"}\n' * 1000,
        "[\n" + '{"minute": 0, "map": 70},\n' * 1000,
        '[{"minute": 0, "map": 70}' + " " * 9000,
        'minute,map\n0,"70\n' + "1,70\n" * 2000,
        saved(pd.DataFrame({"minute": range(200), "map": 70}), "to_excel"),
    ],
    ids=["HL7", "FHIR", "JSON", "JSON on a line", "open quote", "xlsx"],
)
def test_too_much_to_hold(load, monkeypatch, content):
    for module in source, grids:
        monkeypatch.setattr(module, "HELD_BYTES", 8192)
    with pytest.raises(PoslError, match="limit of"):
        load(gzip.compress(content.encode()) if isinstance(content, str) else content)


def test_json_may_have_a_longer_line_than_a_table(load):
    assert load('[{"minute": 0, "map": 70}' + " " * source.LINE_BYTES + "]") == [("in", {"map": 70})]
