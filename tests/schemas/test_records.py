import json
from pathlib import Path

import jsonschema
import msgspec
import pytest

from posl.simulations.ward import simulate_ward
from posl_schemas.decoding import BadRecord, decode_observations
from posl_schemas.json_schemas import json_schemas
from posl_schemas.records import Reject
from streams import at, run

PUBLISHED = Path(__file__).parents[2] / "schemas"
GOOD = b'{"subject_id": "a", "time": "2021-01-01T11:05:00Z", "values": {"map": 71.5}}'


def test_the_published_schemas_are_those_of_the_code():
    assert {path.name: json.loads(path.read_text()) for path in PUBLISHED.glob("*.json")} == json_schemas()


def test_real_records_meet_the_published_schemas():
    ward = simulate_ward(2, 20)
    samples = {
        "observation": [*ward, ward[:1]],
        "forecast": run([*ward, at(0, "no line", map=0)]),
        "reject": [Reject("late", "why", "a", "{}", 0, 1)],
    }
    for name, records in samples.items():
        validator = jsonschema.Draft202012Validator(json.loads((PUBLISHED / f"{name}.v1.json").read_text()))
        assert [list(validator.iter_errors(msgspec.json.decode(msgspec.json.encode(r)))) for r in records] == [
            []
        ] * len(records)


@pytest.mark.parametrize(
    ("value", "reason", "detail"),
    [
        (None, "empty", "no value"),
        (b"[]", "empty", "no observations"),
        (b"hello", "not_json", r"it is malformed JSON \(byte 0\)$"),
        (GOOD[:-1], "not_json", "it is cut short$"),
        (b"7", "invalid", "it must be a table or a list, not a whole number$"),
        (b"[{}]", "invalid", "entry 1 lacks `subject_id`$"),
        (GOOD.replace(b"71.5", b"[]"), "invalid", "an entry of `values` must be a number or text or null, not a list$"),
        (GOOD.replace(b'"a"', b'"\xff"'), "not_json", "(?i)utf-8"),
        (GOOD.replace(b"71.5", b"NaN"), "not_json", "send null"),
        (GOOD.replace(b"71.5", b'"high"'), "invalid", "values"),
        (GOOD.replace(b"71.5", b"1e999"), "invalid", "range"),
        (GOOD.replace(b"values", b"value"), "invalid", "unknown field `value`. Did you mean 'values'"),
        (GOOD.replace(b"2021-01-01T", b""), "invalid", "`time` must be a time such as 2021"),
        (
            GOOD.replace(b'"a"', b'"%s"' % (b"a" * 257)),
            "too_large",
            "`subject_id` .* length of at most 256$",
        ),
        (b"[%s,%s]" % (GOOD, GOOD.replace(b'"a"', b'"b"')), "key_mismatch", "one subject"),
    ],
)
def test_a_bad_record_gets_its_reason(value, reason, detail):
    with pytest.raises(BadRecord, match=detail) as caught:
        decode_observations(value)
    assert caught.value.reason == reason


def test_an_array_is_its_observations():
    assert decode_observations(b"[%s,%s]" % (GOOD, GOOD)) == 2 * decode_observations(GOOD)
