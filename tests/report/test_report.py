import json
import math
import re

import numpy as np
import pandas as pd
import pytest

from posl.cli import main
from posl.engine.driver import Driver
from posl.readers.inputs import from_frame
from posl.report import candidates, page
from posl.report.subject_chart import positions, subject_chart
from posl.scoring.probabilities import score_onsets
from posl.scoring.steps import replay, scored
from posl_schemas.loading import load_settings


def recording(subject, minutes, values=None):
    minutes = np.asarray(minutes)
    times = pd.Timestamp("2021-01-01", tz="UTC") + pd.to_timedelta(minutes, unit="min")
    values = 70 + 8 * np.sin(minutes / 9) if values is None else values
    return pd.DataFrame({"subject_id": subject, "time": times, "map": values})


def steps_of(frame, settings):
    return replay(Driver(None, settings), from_frame(frame, None, settings))


def report(folder, frame, *arguments):
    frame.to_csv(folder / "in.csv", index=False)
    return main(["report", str(folder / "in.csv"), "--out", str(folder / "out.html"), *arguments])


def drawn(html):
    return re.findall("<article.*\n<h3>(.*)</h3>", html)


def test_an_outcome_is_the_reading_a_horizon_later_in_time():
    minutes = [0, 1, 2, 5, 6, 8]
    steps = steps_of(recording("a", minutes, [70.0 + m for m in minutes]), load_settings({"horizons": [1, 3]}))
    pairs = scored(steps)[["horizon", "last_value", "outcome"]].to_numpy().tolist()
    assert sorted(pairs) == [[1, 70, 71], [1, 71, 72], [1, 75, 76], [3, 72, 75], [3, 75, 78]]


def test_neither_scores_nor_lines_cross_a_gap_or_a_readmission():
    settings = load_settings({"horizons": [1]})
    steps = steps_of(recording("a", [0, 1, 2, 8, 9, 9000, 9001, 9002]), settings)
    assert len(scored(steps)) == 5
    assert positions(steps, 1).tolist() == [0, 1, 2, 8, 9, 12, 13, 14]
    for line in subject_chart(steps, {}, settings).axes[0].lines:
        if line.get_label() in ("Observed", "Forecast"):
            assert np.isfinite(line.get_ydata()).tolist() == [1, 1, 1, 0, 1, 1, 0, 1, 1, 1, 0]


def test_figures_match_a_calculation_by_hand():
    settings = load_settings()
    cases = pd.DataFrame(
        {
            "subject_id": ["a", "a", "b", "b"],
            "time": [0, 1, 0, 1],
            "horizon": 1,
            "last_value": [66.0, 70, 68, 60],
            "outcome": [68.0, 64, 70, 60],
            "forecast": [67.0, 67, 68, 60],
            "lower": [60.0, 65, 60, 60],
            "upper": 70.0,
            "p_below": [0.2, 0.6, 0.1, 0.9],
        }
        | {f"{column}.{name}": math.nan for column in ("prediction", "weight") for name in settings.candidates}
    )
    shy, steady = list(settings.individual)[:2]
    cases[f"prediction.{shy}"] = [68, math.nan, math.nan, math.nan]
    cases[f"prediction.{steady}"] = cases["outcome"] + 1

    row = candidates.by_candidate(cases, settings).loc[shy]
    assert row[["abstained", "mse_ratio", "forecast_mse_ratio"]].tolist() == pytest.approx([0.75, 0, 0.25])
    assert candidates.best_candidates(cases.iloc[2:], settings) == {"individual": (steady, pytest.approx(0.5))}
    onsets = score_onsets(cases, 65)
    assert (onsets.steps, onsets.events, onsets.auroc.value, onsets.auroc_current_value.value) == (3, 1, 1, 0)
    assert score_onsets(cases.assign(p_below=[0.2, math.nan, 0.1, 0.9]), 65).steps == 2


def test_episodes_and_warnings_are_marked_where_they_were():
    settings = load_settings({"horizons": [1]})
    steps = steps_of(recording("a", range(60), [80] * 20 + [60] * 7 + [80] * 13 + [60] * 4 + [80] * 16), settings)
    steps["warned"] = steps["step"].between(15, 21) | (steps["step"] == 50)
    marks = {
        each.get_label(): [path.get_extents().intervalx.tolist() for path in each.get_paths()]
        for each in subject_chart(steps, {}, settings).axes[0].collections
    }
    assert (marks["Episode"], marks["Warning"]) == ([[19.5, 26.5]], [[14.5, 21.5], [49.5, 50.5]])


def test_the_tiles_the_table_and_the_json_agree_and_baseline_text_stays_text(tmp_path, capsys):
    (tmp_path / "subjects.csv").write_text("subject_id,<i>ward\na,<b>x\nb,<b>x\nc,y\n")
    dips = [*[80] * 35, *range(79, 64, -1)] * 5
    frame = pd.concat(recording(name, range(n), dips[:n]) for name, n in zip("abc", (90, 170, 250), strict=True))
    assert report(tmp_path, frame, "--subjects", str(tmp_path / "subjects.csv"), "--draw", "a", "--json") == 0
    figures, html = json.loads(capsys.readouterr().out), (tmp_path / "out.html").read_text(encoding="utf-8")
    published = figures["episodes"]["published"]["warnings"]
    shown = "{false_a_day:.1f} <small>({false_a_day_low:.1f} to {false_a_day_high:.1f})</small>".format(**published)
    assert f"<b>{shown}</b>" in html
    assert f"<td>{shown}</td>" in html
    assert [(row["group"], row["subjects"]) for row in figures["strata"] if row["field"]] == [("<b>x", 2), ("y", 1)]
    assert "By &lt;i&gt;ward" in html
    assert "<th>&lt;b&gt;x</th>" in html


def test_json_needs_no_page_but_one_of_them_is_needed(tmp_path, capsys):
    recording("a", range(30)).to_csv(tmp_path / "in.csv", index=False)
    assert main(["report", str(tmp_path / "in.csv"), "--json"]) == 0
    assert list(json.loads(capsys.readouterr().out)) == ["target", "step_seconds", "strata", "p_below", "episodes"]
    assert main(["report", str(tmp_path / "in.csv")]) == 1
    assert "--out REPORT.html" in capsys.readouterr().err


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
def test_awkward_subjects_give_a_self_contained_page(tmp_path):
    parts = recording("<script>", range(200)), recording("$x$", [0]), recording("flat", range(20), 80.0)
    assert report(tmp_path, pd.concat(parts)) == 0
    html = (tmp_path / "out.html").read_text(encoding="utf-8")
    assert drawn(html) == ["&lt;script&gt;", "$x$", "flat"]
    assert all(link.startswith(("data:", "#")) for link in re.findall('(?:src|href)="([^"]*)', html))
    assert not re.search(r"<script|://|\bnan\b", re.sub('"data:[^"]*', "", html))
    assert "current value alone" in html
    assert "forecast <b>0.00</b>" in html


def test_another_target_with_no_threshold_and_no_scored_step(tmp_path):
    (tmp_path / "c.toml").write_text("target = '$\\load$'\nhorizons = [2, 60]\n")
    frame = recording("a", range(9)).rename(columns={"map": "$\\load$"})
    assert report(tmp_path, frame, "--config", str(tmp_path / "c.toml"), "--preset", "bare", "--horizon", "60") == 0
    html = (tmp_path / "out.html").read_text(encoding="utf-8")
    assert "Forecasts of $\\load$, 1 hour ahead" in html
    assert "No step could be scored" in html
    assert "AUROC" not in html


def test_many_subjects_are_sampled_and_the_page_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "LISTED_SUBJECTS", 5)
    assert report(tmp_path, pd.concat(recording(f"s{i}", range(i, i + 9)) for i in range(30)), "--draw", "s7") == 0
    html = (tmp_path / "out.html").read_text(encoding="utf-8")
    assert drawn(html) == ["s7"]
    assert "Drawn are 1 of 30" in html
    assert re.search("By subject: [56] of 30", html)


@pytest.mark.parametrize(
    ("value", "arguments", "cause"),
    [(80, ["--draw", "b"], "'b' can't be drawn"), (80, ["--horizon", "90s"], "1.5 steps"), (-1, [], "no usable 'map'")],
)
def test_a_failure_names_its_cause_and_keeps_the_old_report(tmp_path, capsys, value, arguments, cause):
    (tmp_path / "out.html").write_text("old")
    assert report(tmp_path, recording("a", range(3), value), *arguments) == 1
    assert cause in capsys.readouterr().err
    assert (tmp_path / "out.html").read_text() == "old"
