import pytest

import posl
from posl.evaluation import folds
from streams import QUICK, START, series, wandering


@pytest.mark.parametrize(
    ("scheme", "apart", "minutes"),
    [("subjects_and_time", 0, [100] * 3), ("subjects", 0, [0] * 3), ("subjects_and_time", 200, [0] * 3)],
)
def test_a_model_earns_no_weight_on_times_that_it_was_trained_on(monkeypatch, scheme, apart, minutes):
    served, real = [], folds._served
    monkeypatch.setattr(folds, "_served", lambda *given, since: served.append(since) or real(*given, since))
    recording = [each for k in range(3) for each in series(wandering(200, k), f"s{k}", first=k * apart)]
    folds.cross_validate(recording, posl.load_settings(QUICK | {"folds": {"scheme": scheme}}))
    assert [(since - START.timestamp()) / 60 for since in served] == minutes
