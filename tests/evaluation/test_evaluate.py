import json
import os
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from msgspec.structs import replace
from scipy import stats

import posl
from posl.cli import main
from posl.engine import driver
from posl.evaluation import folds
from posl.evaluation.methods import SAME_WEIGHTS
from posl.scoring import running
from posl_models.features.time.grid import seconds
from posl_models.pooled.model import contents_of
from streams import QUICK, wandering, without_rivals

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TASK = {"target": "load", "horizon": "6h"}


def load(zones=4, hours=400, seed=0):
    random, times = np.random.default_rng(seed), pd.date_range("2024-01-01", periods=hours, freq="h", tz="UTC")
    day = np.sin(np.arange(hours) * np.pi / 12)
    return pd.concat(
        pd.DataFrame(
            {"subject_id": f"z{seed}-{n}", "time": times, "load": 900 + 200 * day + random.normal(0, 20, hours)}
        )
        for n in range(zones)
    ).reset_index(drop=True)


@pytest.fixture(scope="module")
def model():
    return posl.train(load(seed=1), settings=QUICK, **TASK)


@pytest.fixture(scope="module")
def result(model):
    return posl.evaluate(load(), model)


def test_the_figures_are_those_of_a_plain_calculation(model, result):
    data = load()
    by_zone = data.groupby("subject_id")["load"]
    cases = data.assign(outcome=by_zone.shift(-6), seasonal=by_zone.shift(18)).dropna(subset="outcome")
    every = cases.merge(posl.forecast(data, model))
    table = result.table.set_index("method")

    def mse(column):
        return ((cases[column] - cases.outcome) ** 2).groupby(cases.subject_id).mean()

    for method, column in ("seasonal naive", "seasonal"), ("last value", "load"), ("posl", "forecast"):
        row, cases = table.loc[method], every.dropna(subset=column)
        assert row.steps == len(cases)
        assert row.mse_ratio == pytest.approx(stats.gmean(mse(column) / mse("load")))
        assert row.mse_ratio_low <= row.mse_ratio <= row.mse_ratio_high
        assert row.rmse == pytest.approx(np.sqrt(mse(column)).mean())
        assert row.mae == pytest.approx((cases[column] - cases.outcome).abs().mean())
        assert row.relative == pytest.approx(stats.gmean(mse("forecast") / mse(column)))
    assert table.coverage["posl"] == pytest.approx(cases.outcome.between(cases.lower, cases.upper).mean())
    assert len(cases) == len(result.forecasts)
    assert "'seasonal naive' made 1,504 of the 1,576 forecasts" in repr(result)


@pytest.mark.parametrize(("method", "over"), [("without personalising", "historical"), (SAME_WEIGHTS, "all")])
def test_the_rows_with_no_own_weights_are_what_posl_says_if_it_never_leaves_its_prior(method, over, model, result):
    fixed = {"ensembles": {"convex": {"over": over}}, "risk": {"prior_steps": 1e12, "wild": 0}}
    found = posl.evaluate(load(), model, settings=QUICK | without_rivals(fixed), step="1h", **TASK)
    assert found.table.rmse[0] == pytest.approx(result.table.set_index("method").rmse[method], rel=1e-4)


def test_the_two_parts_make_up_personalising(result):
    parts = pd.DataFrame(result.to_dict()["personalising"]).set_index("part").ratio
    relative = result.table.set_index("method").relative
    assert parts["own weights"] == relative[SAME_WEIGHTS]
    assert parts["own weights"] * parts["individual learners"] == pytest.approx(relative["without personalising"])


def test_nothing_stands_in_for_forecasts_that_were_not_made():
    data = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=200, freq="min"), "map": wandering(200)})
    found = posl.evaluate(data, "starter", horizon=[5, 15])
    assert found.table.query("method == 'without personalising'").horizon.tolist() == [5]
    assert set(found.personalising.horizon) == {5}
    near, far = repr(found).split("map, 15 minutes ahead")
    assert found.path["mase"].notna().all()
    assert "Personalising" in near
    assert "Personalising" not in far
    assert "none is scored, by 'without personalising'" in far
    assert found.table.mse_ratio_low[0] < found.table.mse_ratio_high[0]


def test_a_model_that_lacks_a_horizon_does_not_take_it_from_the_others(model):
    found = posl.evaluate(
        load(1), {"both": posl.train(load(1, seed=1), settings=QUICK, target="load", horizon=[1, 6]), "one": model}
    )
    assert found.table.groupby("method").horizon.agg(list)[["both", "one"]].tolist() == [[1, 6], [6]]
    assert {"horizon": 1, "note": "No forecast was made, and so none is scored, by 'one'."} in found.to_dict()["notes"]


def test_a_constant_series_has_no_ratio_and_says_so():
    found = posl.evaluate(load(2, hours=60).assign(load=7.0), [None], **TASK)
    assert found.table.mse_ratio.isna().all()
    assert "either error is zero: here, up to 2" in repr(found)
    assert "lowered" not in repr(found)
    json.dumps(found.to_dict(), allow_nan=False)


def test_a_backtest_in_parts_has_the_same_score(model, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(running, "ROWS_AT_ONCE", 1)
    monkeypatch.setattr(driver, "BATCH_SIZE", 37)
    load().sample(frac=0.8, random_state=0).to_csv(path := tmp_path / "load.csv", index=False)
    model.save(tmp_path / "m")
    assert main(["forecast", str(path), "--model", str(tmp_path / "m"), "--out", str(tmp_path / "f.csv")]) == 0
    row = posl.evaluate(path, model).table.iloc[0]
    assert (
        f"{row.steps:,} outcomes of 4 subject(s): mean error {row.mae:.4g}, "
        f"squared error {row.mse_ratio:.3f} of the last value's, {row.coverage:.1%}"
    ) in capsys.readouterr().err


def test_errors_are_said_to_look_smaller_only_where_ids_and_times_overlap(model):
    def warns(run, data, model=model):
        with warnings.catch_warnings(record=True, action="always") as said:
            run(data, model)
        return any("look smaller" in str(each.message) for each in said)

    trained, later = load(seed=1), load(seed=1, hours=450).groupby("subject_id").tail(50)
    assert warns(posl.forecast, trained)
    assert warns(posl.predict, trained.groupby("subject_id").head(100))
    assert not warns(posl.predict, trained)
    assert not warns(posl.predict, trained[:-100])
    assert not warns(posl.forecast, later)
    assert not warns(posl.forecast, load(hours=50))
    assert warns(posl.forecast, later, posl.PooledModel(replace(contents_of(model), until=None)))


def test_it_shows_as_text_a_table_and_a_picture(result):
    assert "load, 6 hours ahead, in steps of 1 hour" in repr(result)
    assert "Personalising" in repr(result)
    assert re.search(r"(?m)^Beside 'seasonal naive'.* lowered the squared error by [\d.]+%\.$", repr(result))
    assert "<table" in result._repr_html_()
    errors, course = result.plot().axes
    assert [bar.get_width() for bar in errors.patches] == result.table.mse_ratio.tolist()
    assert "z0-0" in course.get_title("left")
    with pytest.raises(posl.PoslError, match="no scored forecast"):
        result.plot("nobody")


@pytest.mark.parametrize("zones", [1, 4])
def test_no_model_sees_the_subject_or_the_time_that_it_is_scored_on(zones, monkeypatch):
    seen, train = [], folds._train
    monkeypatch.setattr(folds, "_train", lambda some, settings: seen.append(some) or train(some, settings))
    found = posl.evaluate(load(zones), settings=QUICK, **TASK)
    assert max(seconds(each.time) for some in seen for each in some) < found.forecasts.time.min().timestamp()
    served = found.forecasts.groupby("model_id", sort=False)["subject_id"].agg(set)
    assert len(served) == len(seen) == min(zones, 3)
    for scored, some in zip(served, seen, strict=True):
        assert zones == 1 or not scored & {each.subject_id for each in some}
    assert found.table.mse_ratio[0] < 0.1


def test_models_are_compared_with_the_first_and_their_names_stay_text(model, result):
    found = posl.evaluate(load(), {"<b>ours": model, "none": None})
    assert found.table.method.tolist()[:2] == ["<b>ours", "none"]
    assert found.table.mse_ratio[0] == result.table.mse_ratio[0]
    assert found.table.relative[1] < 1
    assert "<b>ours" not in found._repr_html_()


def test_the_command_takes_the_cadence_says_so_and_gives_json(tmp_path, capsys, model, result):
    load().to_csv(path := tmp_path / "load.csv", index=False)
    load(hours=20).to_csv(short := tmp_path / "short.csv", index=False)
    model.save(tmp_path / "m")
    assert main(["evaluate", str(path), "--model", str(tmp_path / "m"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["scores"][0] == pytest.approx(result.to_dict()["scores"][0])
    assert main(["evaluate", str(short), "--target", "load", "--horizon", "2h"]) == 0
    out, err = capsys.readouterr()
    assert "the step is 1 hour" in err
    assert "2 hours ahead" in out
    assert "There was no pooled" in out.replace("\n", " ")
    assert (
        main(["forecast", str(short), "--target", "load", "--horizon", "1,3h", "--out", str(tmp_path / "f.csv")]) == 0
    )
    assert capsys.readouterr().err.splitlines()[-1].startswith("Score 3 hours ahead, over all 68 outcomes")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "--target NAME"),
        ("--target load --horizon 90min", "1.5 steps of 1 hour"),
        ("--target load --horizon soon", "write it like 30s"),
        ("--target load --step 0", "no length of time for --step"),
        ("--target load --horizon 30d", "no forecast can be scored"),
        ("--target lode", "it has only values of 'load'"),
    ],
)
def test_a_mistake_is_named(flags, cause, tmp_path, capsys):
    load(hours=20).to_csv(path := tmp_path / "load.csv", index=False)
    assert main(["evaluate", str(path), *flags.split()]) == 1
    assert cause in capsys.readouterr().err


def test_the_version(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out.startswith("posl 0.")


def test_settings_may_come_through_a_pipe(tmp_path):
    load(hours=20).to_csv(path := tmp_path / "load.csv", index=False)
    reading, writing = os.pipe()
    os.write(writing, b'target = "load"\nstep_seconds = 3600\nhorizons = [1, 2]')
    os.close(writing)
    out = tmp_path / "report.html"
    assert main(["report", str(path), "--config", f"/dev/fd/{reading}", "--horizon", "2", "--out", str(out)]) == 0
    os.close(reading)
    assert "Charts are for 2 hours ahead" in out.read_text(encoding="utf-8")
