"""Every table reader gives the same observations of treatments, categories and plans."""

import json

import pandas as pd
import pytest

import posl
from context import SIGNALS
from posl.readers.inputs import from_frame
from posl.readers.intake import Intake
from posl.readers.shared.recording import ReadOptions
from streams import at

SETTINGS = posl.load_settings({"signals": SIGNALS})
EXPECTED = [
    at(0, map=70.0, rate=0.1, mode="SIMV", **{"tilt+5": 1.5, "tilt+1": 2.0}),
    at(0, "b", map=90.0, mode="none"),
    at(1, map=71.0, bolus=250.0, tilt=3.0),
    at(2, **{"tilt+5": -4.0}),
]
WIDE = pd.DataFrame([{"subject_id": o.subject_id, "time": o.time.isoformat(), **o.values} for o in EXPECTED])
LONG = WIDE.melt(["subject_id", "time"], var_name="name").dropna()
FORMS = {
    "csv": lambda path: WIDE.to_csv(path, index=False),
    "spelt": lambda path: WIDE.rename(columns={"tilt+5": "Tilt + 5", "mode": "MODE"}).to_csv(
        path, sep=";", decimal=",", index=False
    ),
    "long": lambda path: LONG.to_csv(path, index=False),
    "parquet": lambda path: WIDE.to_parquet(path),
    "xlsx": lambda path: WIDE.to_excel(path, index=False, engine="openpyxl"),
    "flat": lambda path: WIDE.to_json(path, orient="records", lines=True),
    "records": lambda path: path.write_text(
        "\n".join(
            json.dumps({"subject_id": o.subject_id, "time": o.time.isoformat(), "values": o.values}) for o in EXPECTED
        )
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file(form, tmp_path):
    FORMS[form](path := tmp_path / f"in.{form}")
    with Intake(ReadOptions(SETTINGS)) as intake:
        intake.add_files([path])
        assert (list(intake.observations()), intake.report()) == (EXPECTED, [])


@pytest.mark.parametrize("frame", [WIDE, LONG, WIDE.astype({"mode": "category"})[::-1]])
def test_a_frame(frame):
    assert list(from_frame(frame, None, SETTINGS)) == EXPECTED


def test_a_signal_with_no_values_is_pointed_out():
    with pytest.warns(UserWarning) as caught:
        list(from_frame(WIDE.drop(columns=["tilt+5", "tilt+1", "bolus"]), None, SETTINGS))
    assert [str(each.message) for each in caught] == ["there is no value of the signal 'bolus'"]
