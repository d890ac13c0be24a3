"""Ordinary mistakes: each is refused or pointed out, and none loses a file."""

import re
from datetime import datetime
from pathlib import Path

import pandas as pd
import pytest

import posl
from posl.cli import main
from streams import QUICK, at, series

ROW = '{"subject_id": "a", "time": "2021-01-01T00:00:00Z", "map": 70}'


def table(steps=5, every="1min", subject="a"):
    times = pd.date_range("2021-01-01", periods=steps, freq=every)
    return pd.DataFrame({"subject_id": subject, "time": times, "map": [70.0 + step % 7 for step in range(steps)]})


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command, content, status=0):
        Path("in").write_text(content if isinstance(content, str) else content.to_csv(index=False))
        assert main(command.split()) == status
        return "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize("command", ["forecast", "train", "report"])
def test_the_output_never_replaces_an_input(run, command):
    assert "is one of the inputs" in run(f"{command} in --out ./in", ROW, 1)
    assert "name of a file" in run(f"{command} in --out -", ROW, 1)
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"in": ROW}


@pytest.mark.parametrize("flag", ["--model", "--config", "--subjects"])
def test_a_missing_file_is_named_plainly(run, flag):
    assert run(f"inspect in {flag} nope", ROW, 1) == "posl inspect: nope: No such file or directory\n"


@pytest.mark.parametrize("content", [f"# Ward 3\n\n{ROW}\n", f"// Ward 3\n[\n{ROW}\n]\n"])
def test_json_may_follow_comments(run, content):
    said = run("inspect in", content)
    assert "map (target): 1 usable" in said
    assert "comment lines (1)" in said


def test_fhir_may_follow_comments(run):
    resource = (
        '{"resourceType": "Observation", "status": "final", "subject": {"reference": "Patient/a"},'
        '"code": {"coding": [{"system": "http://loinc.org", "code": "8478-0"}]},'
        '"effectiveDateTime": "2021-01-01T00:00:00Z", "valueQuantity": {"value": 70, "unit": "mmHg"}}'
    )
    assert "map (target): 1 usable" in run("inspect in", f"# Ward 3\n{resource}\n")


def test_a_step_too_short_for_the_charting_is_pointed_out(run):
    said = run("forecast in --out out.csv", table(every="1h"))
    assert "step_seconds = 3600" in said
    assert "as wild_clock: after a gap" in said
    assert "Note" not in run("forecast in --out out.csv", table())
    with pytest.warns(UserWarning, match="step_seconds = 900"):
        posl.forecast(table(every="15min"))


def test_subjects_that_were_taken_for_one_are_pointed_out(run):
    rooms = pd.concat([table(), table(subject="b").assign(map=90)]).rename(columns={"subject_id": "room"})
    assert "--column subject_id=room" in run("inspect in --as-is", rooms, 1)
    assert "5 row(s) repeat a time" in run("inspect in --as-is", rooms.drop(columns="room"))
    assert "repeat" not in run("inspect in --column subject_id=room", rooms)


def test_a_refit_time_is_in_the_zone_of_the_recording(run):
    command = "forecast in --out out.csv --preset bare --timezone Europe/Paris --refit-at 2021-01-01T01:10"
    run(command, table(80))
    assert pd.read_csv("out.csv")["model_id"].notna().tolist() == [False] * 70 + [True] * 10


def test_a_refit_that_never_came_is_pointed_out():
    with pytest.warns(UserWarning, match="no refit at 2030"):
        posl.forecast(table(), refit_at=[datetime(2030, 1, 1)])


def test_what_the_model_lacks_or_misses_is_pointed_out(run):
    subjects = pd.DataFrame({"subject_id": list("abcde"), "age": range(50, 55)})
    ward = pd.concat([table(30, subject=subject) for subject in "abcde"])
    posl.train(ward, subjects=subjects, settings=posl.load_settings(preset="bare")).save("model")
    Path("more.toml").write_text("horizons = [5, 10]")
    said = run("inspect in --model model --config more.toml --preset default", ward)
    assert "not trained for the horizons [10]" in said
    assert "historical learner(s)" in said
    assert "no subject has here: 'age'" in said
    with pytest.warns(UserWarning, match="no subject has here: 'age'"):
        posl.forecast(ward, posl.PooledModel.load("model"))


def test_the_functions_warn_of_what_the_commands_note():
    with pytest.warns(UserWarning, match="'a', are not in the table of subjects"):
        posl.forecast(table(), subjects=pd.DataFrame({"subject_id": ["z"], "age": [50]}))
    with pytest.warns(UserWarning, match="readings all lie outside"):
        assert posl.forecast(table().assign(map=1.0)).empty


@pytest.mark.parametrize(
    "wrong",
    [
        {"data": 7},
        {"model": 7},
        {"settings": [1]},
        {"subjects": 7},
        {"subjects": pd.DataFrame({"subject_id": ["a"]}), "data": []},
        {"refit_at": ["2021-01-01"]},
    ],
)
def test_an_argument_of_the_wrong_kind_is_named(wrong):
    with pytest.raises(posl.PoslError, match=f"`{next(iter(wrong))}`"):
        posl.forecast(**{"data": table()} | wrong)


def test_the_manual_s_settings_for_counts_give_nothing_negative(run):
    manual = (Path(__file__).parents[2] / "docs/settings.md").read_text()
    Path("cases.toml").write_text(re.search(r'(?s)target = "cases".*?(?=```)', manual)[0])
    run("forecast in --out out.csv --config cases.toml", table(12, "1D").assign(cases=[9, 4, 0, 0] * 3))
    assert pd.read_csv("out.csv")[["forecast", "lower"]].min().min() == 0


def rooms():
    return [at(m, bed, baseline={"room": "1", "age": 70}, map=70.0 + m % 7) for m in range(40) for bed in "abc"]


@pytest.mark.parametrize("work", [posl.train, posl.forecast])
@pytest.mark.parametrize(
    ("config", "words"),
    [
        ({"link_by": "rom"}, "`link_by` names the baseline field 'rom'.*Did you mean 'room'"),
        ({"covariates": ["age", "agee"]}, "`covariates` names the baseline field 'agee'"),
        ({"risk": {"subject_weight": "w"}}, "`risk.subject_weight` names"),
        ({"ensembles": {"by": {"scope": "group", "group_by": ["unit"]}}}, "`group_by` names"),
        ({"individual": {"own": {"kind": "ridge", "inputs": ["lag_1", "lga_*"]}}}, "'lga_.' among the `inputs`"),
    ],
)
def test_a_misspelt_name_is_pointed_out(work, config, words):
    with pytest.warns(UserWarning, match=words):
        work(rooms(), settings=posl.load_settings(config, "bare"))


def test_a_stream_points_out_a_misspelt_field_once_it_has_waited_for_it():
    with pytest.warns(UserWarning, match="`link_by` names"):
        posl.Forecaster(settings=posl.load_settings({"link_by": "rom"})).observe_many(series([70.0] * 5000))


def test_a_misspelt_pattern_of_a_historical_learner_is_pointed_out(run):
    Path("more.toml").write_text('preset = "bare"\nhistorical.line = { kind = "linear", inputs = ["lag_*", "hrr.*"] }')
    assert run("train in --config more.toml --out model", table(90)).count("Note: the pattern 'hrr.*'") == 1


@pytest.mark.filterwarnings("error")
def test_settings_that_are_right_give_no_warning():
    config = QUICK | {"link_by": "room", "covariates": ["age"]}
    model = posl.train(rooms(), settings=posl.load_settings(config))
    assert len(posl.forecast([at(0, "z", baseline={"room": "2", "age": 9}, map=70)], model)) == 1
    assert len(posl.forecast(table().rename(columns={"map": "y"}), settings=posl.load_settings({"target": "y"}))) == 5


@pytest.mark.parametrize(
    ("ensembles", "words"),
    [
        ({"new": {"scope": "everyone"}}, "lacks the weights of the ensemble 'new'"),
        ({"all": {"scope": "everyone", "method": "nnls"}}, "has the ensemble 'all' under other options"),
    ],
)
def test_an_ensemble_that_the_model_cannot_serve_is_pointed_out(ensembles, words):
    model = posl.train(rooms(), settings=posl.load_settings({"ensembles": {"all": {"scope": "everyone"}}}, "bare"))
    with pytest.warns(UserWarning, match=words):
        posl.Forecaster(model, posl.load_settings({"ensembles": ensembles}, "bare"))


def test_columns_that_the_functions_drop_are_named():
    with pytest.warns(UserWarning, match=r"columns are not used.*\['dose'\]"):
        posl.forecast(table().assign(dose=1.0))


def test_a_backtest_on_the_models_own_subjects_is_pointed_out(run):
    run("train in --preset bare --out model", table(90))
    assert "1 of the 1 subject(s) have the id" in run("forecast in --model model --out out.csv", table(90))
    assert "have the id" not in run("forecast in --model model --out out.csv", table(90, subject="b"))


def test_a_config_changes_the_models_settings_unless_a_preset_is_named(run):
    Path("first.toml").write_text('preset = "bare"\nhorizons = [2, 5]\nthreshold = 60')
    Path("more.toml").write_text("coverage = 0.8")
    run("train in --config first.toml --out model", table(90))
    live, command = table(9, subject="b"), "forecast in --model model --out out.csv --config"
    for flags in "first.toml", "more.toml", "more.toml --preset model":
        assert "Note" not in run(f"{command} {flags}", live)
        assert set(pd.read_csv("out.csv")["horizon"]) == {2, 5}
    run(f"{command} more.toml --preset bare", live)
    assert set(pd.read_csv("out.csv")["horizon"]) == {5}


def test_days_that_were_written_in_a_zone_stay_whole_across_daylight_saving(run):
    Path("daily.toml").write_text("step_seconds = 86400\nhorizons = [1]")
    days = table(8).assign(time=pd.date_range("2021-03-25", periods=8).strftime("%Y-%m-%d"))
    run("forecast in --config daily.toml --timezone Europe/London --out out.csv", days)
    local = pd.to_datetime(pd.read_csv("out.csv")["time"]).dt.tz_convert("Europe/London")
    assert local.dt.strftime("%Y-%m-%d %H").tolist() == [f"{day} 00" for day in days["time"]]
