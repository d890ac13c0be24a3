"""Runs the tutorials' code as it is printed, and checks what their text says of the results."""

import json
import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

from posl.cli import main

DOCS = Path(__file__).parents[2] / "docs"

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def code(page, language):
    return "".join(re.findall(rf"(?s)```{language}\n(.*?)```", (DOCS / page).read_text()))


def test_the_icu_backtest(capsys):
    said = {}
    for line in code("tutorial-icu.md", "sh").splitlines():
        program, *arguments = shlex.split(line)
        assert (program, main(arguments)) == ("posl", 0), line
        said[arguments[0]] = capsys.readouterr()

    assert "MSE ratio" in " ".join(said["evaluate"].out.split())
    assert "personalising" in said["evaluate"].out
    assert "trained on" in said["evaluate"].err
    forecasts = pd.read_csv("forecasts.csv", parse_dates=["time", "target_time"])
    named = re.findall(r"`(\w+)`", "".join(re.findall(r"(?m)^\|.*?\|", (DOCS / "tutorial-icu.md").read_text())))
    assert {"forecast"} < set(named) <= set(forecasts.columns)
    assert set(forecasts["target_time"] - forecasts["time"]) == {pd.Timedelta(minutes=5)}
    assert "raised" in {json.loads(line)["event"] for line in Path("warnings.jsonl").read_text().splitlines()}
    assert "bed-01-1" in Path("report.html").read_text()


def test_the_electric_load():
    made = {}
    exec(code("tutorial-load.md", "python"), made)

    ratios = made["result"].table["mse_ratio"]
    assert ratios.iloc[0] < 0.2
    assert made["model"].settings.seasons == ("day", "week")
    assert made["figure"].axes
    assert list(made["ahead"]["subject_id"]) == ["airport", "harbour"]
    assert set(made["ahead"]["target_time"]) == {made["times"][-1] + pd.Timedelta(hours=6)}
    assert made["record"].step == len(made["times"])


def test_the_sales_through_christmas():
    made = {}
    exec(code("tutorial-sales.md", "python"), made)

    table = made["table"].assign(target_time=made["table"]["time"].dt.tz_localize("UTC")).drop(columns="time")
    ahead = made["ahead"].merge(table)
    is_christmas = ahead["target_time"] == "2024-12-25"
    assert len(ahead) == 3 * 14
    assert (ahead["forecast"][is_christmas] < 0.33 * ahead.groupby("subject_id")["sales"].median().to_numpy()).all()
    others = ahead[~is_christmas]
    assert others["promo"].any()
    assert (others["forecast"] / others["sales"] - 1).abs().groupby(others["promo"]).mean().max() < 0.1
