"""Compares what was published with the in-process run of what was acknowledged. It knows nothing of the faults."""

import json
from collections import Counter
from itertools import groupby
from typing import NamedTuple

import msgspec

import posl


class Verdict(NamedTuple):
    inputs: int
    forecasts: int
    rejects: int
    repeats: int
    models: int
    flaws: dict[str, int]


def verify(settings, sent, forecasts, rejects, load_model=None):
    """`forecasts` and `rejects` are the topics' values. Each step is replayed under the model that its record names."""
    published = _versions(forecasts, "subject_id", "time")
    refused = _versions(rejects, "partition", "offset")
    model_ids = {key: json.loads(versions[0])["model_id"] for key, versions in published.items()}
    expected, reasons = _replay(settings, sent, model_ids, load_model)
    flaws = Counter()
    for kind, found, wanted in ("forecast", published, expected), ("reject", refused, reasons):
        flaws[f"missing {kind}"] = len(wanted.keys() - found.keys())
        flaws[f"unexpected {kind}"] = len(found.keys() - wanted.keys())
        flaws[f"repeated {kind} differs"] = sum(len(set(versions)) > 1 for versions in found.values())
    flaws["wrong forecast"] = sum(published[key][0] != expected[key] for key in published.keys() & expected.keys())
    flaws["wrong reject"] = sum(
        json.loads(refused[key][0])["reason"] != reasons[key] for key in refused.keys() & reasons.keys()
    )
    repeats = len(forecasts) + len(rejects) - len(published) - len(refused)
    return Verdict(len(sent), len(expected), len(reasons), repeats, len(set(model_ids.values()) - {None}), dict(+flaws))


def _versions(values, *fields):
    versions = {}
    for value in values:
        record = json.loads(value)
        versions.setdefault(tuple(record[field] for field in fields), []).append(value)
    return versions


def _replay(settings, sent, model_ids, load_model):
    forecaster, forecasts, reasons = posl.Forecaster(None, settings), [], {}

    def run_of(record):
        """A bad record goes alone, so that its reason can be told."""
        if record.is_bad:
            return record, None
        fields = json.loads(record.value)
        return None, model_ids.get((fields["subject_id"], fields["time"]))

    for (bad, model_id), run in groupby(sent, run_of):
        try:
            observations = [msgspec.json.decode(record.value, type=posl.Observation) for record in run]
        except msgspec.DecodeError:
            reasons[bad.partition, bad.offset] = "not_json"
            continue
        if not bad:
            forecaster.model = model_id and load_model(model_id)
        forecaster.rejects.clear()
        forecasts += forecaster.observe_many(observations)
        if forecaster.rejects:
            assert bad, f"the in-process run refused a good record: {forecaster.rejects}"
            [reasons[bad.partition, bad.offset]] = forecaster.rejects
    expected = _versions(map(msgspec.json.encode, forecasts), "subject_id", "time")
    return {key: value for key, [value] in expected.items()}, reasons
