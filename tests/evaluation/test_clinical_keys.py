import json

import pandas as pd
import pytest

import posl
from posl.engine.driver import Driver
from posl.report.page import Report
from posl.simulations.ward import simulate_ward

KEYS = ["strata", "p_below", "episodes"]
WARD = simulate_ward(4, 300, seed=2)
SETTINGS = posl.load_settings(None, "bare")


def test_evaluate_has_the_reports_figures_after_its_own():
    figures = json.loads(json.dumps(posl.evaluate(WARD, [None], settings=SETTINGS).to_dict(), allow_nan=False))
    report = Report(Driver(None, SETTINGS), WARD).to_dict()
    assert list(figures)[-3:] == KEYS
    assert [figures[key] for key in KEYS] == [report[key] for key in KEYS]
    assert "sex" in {row["field"] for row in figures["strata"]}
    for name in "steps", "mae", "mse_ratio", "mse_ratio_low", "coverage":
        assert figures["strata"][0][name] == pytest.approx(figures["scores"][0][name])


@pytest.mark.filterwarnings("ignore:a fold has no pooled model")
def test_episodes_in_the_time_that_the_folds_trained_on_are_not_scored():
    values = ([80] * 40 + [60] * 10) * 2 + [80] * 160 + [60] * 10 + [80] * 30
    frame = pd.DataFrame({"subject_id": "a", "time": pd.date_range("2024", periods=300, freq="min"), "map": values})
    assert posl.evaluate(frame, settings=SETTINGS).to_dict()["episodes"]["recorded"] == 1
    assert posl.evaluate(frame, [None], settings=SETTINGS).to_dict()["episodes"]["recorded"] == 3
