"""A program that was written against a release keeps working."""

import json
import re

import jsonschema
import msgspec
import pytest

import posl
from offline import Seat, forecasts_of, messages, passed_on
from stored import FIXTURES
from streams import at, run, series, wandering
from surface import surface


@pytest.fixture(params=sorted(folder.name for folder in FIXTURES.glob("v*")))
def release(request):
    return FIXTURES / request.param


def test_nothing_that_was_released_is_gone(release):
    released = re.sub(r"\(\d+ keywords\)", "(keywords)", (release / "surface.txt").read_text()).splitlines()
    assert len(released) > 500
    assert set(released) - set(surface()) == set()


def test_todays_records_pass_the_released_schemas(release, tmp_path):
    settings = posl.load_settings()
    observations = [
        *series([*wandering(20), 16, 16]),
        at(3, map=70),
        at(40, baseline={"sex": "F"}, hr=70),
        at(41, exit=True),
    ]
    outputs = Seat.learner(settings, tmp_path / "l").take([*messages(observations), (None, b"{", ())])
    published = Seat.ensembler(settings, tmp_path / "e").take(passed_on(outputs))
    records = {
        "observation": [msgspec.json.encode(each) for each in observations],
        "reject": [output.value for output in outputs if output.topic == "rejects"],
        "forecast": forecasts_of(published),
        "warning": [output.value for output in published if output.topic == "warn"],
    }
    for path in (release / "schemas").iterdir():
        schema, values = json.loads(path.read_text()), records[path.name.partition(".")[0]]
        assert len(values) > 1
        for value in values:
            jsonschema.validate(json.loads(value), schema)


def test_a_built_in_learner_can_still_be_named_by_its_first_import_path():
    by_path, by_kind = (
        run(series(wandering(30)), {"individual": {"own": {"kind": kind}}})
        for kind in ("posl_models.individual.ridge:Ridge", "ridge")
    )
    assert [each.horizons for each in by_path] == [each.horizons for each in by_kind]
