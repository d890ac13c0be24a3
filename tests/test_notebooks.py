"""Python as notebooks use it: any shape of table, keywords for flags, and a forecaster that is saved."""

import copy

import pandas as pd
import pyarrow
import pytest

import posl
from streams import at, series, wandering

TIMES = pd.date_range("2024-03-01", periods=30, freq="h", tz="UTC")
LONG = pd.DataFrame({"subject_id": "series", "time": TIMES, "y": 1000 + 10 * wandering(30)})
NIXTLA = LONG.rename(columns={"subject_id": "unique_id", "time": "ds"})


def in_polars(frame):
    return pytest.importorskip("polars").from_pandas(frame)


def in_a_file(frame):
    frame.to_csv("table.csv", index=False)
    return "table.csv"


SHAPES = {
    "a path": (lambda: in_a_file(LONG), "y"),
    "a series": (lambda: pd.Series(LONG.y.array, TIMES), None),
    "a series of periods": (lambda: pd.Series(LONG.y.array, TIMES.tz_localize(None).to_period("h")), None),
    "a time index": (lambda: LONG.set_index("time")[["y"]], "y"),
    "a time index and ids": (lambda: LONG.set_index("time"), "y"),
    "a MultiIndex": (lambda: LONG.set_index(["subject_id", "time"]), "y"),
    "an unnamed MultiIndex": (lambda: LONG.set_index(["time", "subject_id"]).rename_axis([None, None]).y, None),
    "Nixtla's": (lambda: NIXTLA, None),
    "Nixtla's with an index": (lambda: NIXTLA.set_index("unique_id"), None),
    "Arrow": (lambda: pyarrow.Table.from_pandas(NIXTLA), None),
    "polars": (lambda: in_polars(NIXTLA), None),
    "lazy polars": (lambda: in_polars(LONG).lazy(), "y"),
}


@pytest.mark.parametrize(("make", "target"), SHAPES.values(), ids=SHAPES)
def test_every_shape_of_table_gives_the_same_forecasts(make, target, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    expected = posl.forecast(LONG, settings={"target": "y", "step_seconds": 3600, "horizons": [2]})
    pd.testing.assert_frame_equal(posl.forecast(make(), target=target, horizon="2h"), expected)


def test_the_next_steps_come_from_each_subjects_end():
    data = pd.concat([NIXTLA, NIXTLA[:20].assign(unique_id="shorter")])
    ahead = posl.predict(data, horizon=range(1, 4))
    hours = pd.to_timedelta([1, 2, 3], "h")
    assert ahead.target_time.tolist() == [*(TIMES[-1] + hours), *(TIMES[19] + hours)]
    assert ahead.last_value.tolist() == [LONG.y[29]] * 3 + [LONG.y[19]] * 3


def test_an_error_names_a_keyword_that_works():
    table = pd.DataFrame({"subject_id": "a", "time": ["01/02/2024 10:00", "01/02/2024 10:01"], "gauge": [70, 71]})
    with pytest.raises(posl.PoslError, match='date_order="dmy"'):
        posl.forecast(table)
    with pytest.raises(posl.PoslError, match=r'columns=\{"map": "NAME"\} says .* target="NAME"'):
        posl.forecast(table, date_order="dmy")
    found = posl.forecast(table, date_order="dmy", columns={"map": "gauge"}, timezone="Europe/Paris")
    assert found.time[0] == pd.Timestamp("2024-02-01T09:00Z")
    with pytest.raises(TypeError, match="date_order"):
        posl.forecast(table, dateorder="dmy")
    with pytest.raises(posl.PoslError, match=r"keywords, `date_order` cannot be .*dmy"):
        posl.forecast(table, date_order="ymd")


@pytest.mark.parametrize("way", ["saved", "copy", "copy.copy", "copy.deepcopy"])
def test_a_saved_or_copied_forecaster_carries_on_alone(way, tmp_path):
    model = posl.train(
        series(wandering(200, 1), "old"), settings=posl.load_settings({"historical": {"l": {"kind": "linear"}}}, "bare")
    )
    stream, original = series(wandering(80)), posl.Forecaster(model)
    original.observe_many([*stream[:50], stream[48], at(10, map=99)])
    original.save(tmp_path / "state")
    twin = {
        "saved": lambda _: posl.Forecaster.load(tmp_path / "state"),
        "copy": posl.Forecaster.copy,
        "copy.copy": copy.copy,
        "copy.deepcopy": copy.deepcopy,
    }[way](original)
    assert (twin.model.id, twin.rejects, twin.salvaged) == (model.id, original.rejects, {"resent": 1})
    assert twin.observe_many(stream[50:]) == original.observe_many(stream[50:]) != []


def test_a_saved_forecaster_that_is_damaged_or_names_code_is_refused(tmp_path):
    config = {"individual": {"own": {"kind": "posl_models.individual.ridge:Ridge"}}}
    posl.Forecaster(settings=config).save(path := tmp_path / "state")
    with pytest.raises(posl.PoslError, match="imports code"):
        posl.Forecaster.load(path)
    assert "own" in posl.Forecaster.load(path, config).settings.individual
    with pytest.raises(posl.PoslError, match="step_seconds = 60, which cannot change"):
        posl.Forecaster.load(path, {"step_seconds": 30})
    for data, cause in (path.read_bytes()[:-1], "cut short"), (b"", "not a saved forecaster"):
        path.write_bytes(data)
        with pytest.raises(posl.PoslError, match=cause):
            posl.Forecaster.load(path)
