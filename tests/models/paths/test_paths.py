"""Whole paths and their quantiles."""

import functools
import json

import msgspec
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import mean_pinball_loss

import posl
from offline import Seat, forecasts_of, messages, passed_on
from posl.cli import main
from posl.simulations.series import train_network
from posl.simulations.ward import simulate_ward
from posl_models.ensembler_stage import EnsemblerStage
from posl_models.learner_stage import LearnerStage
from posl_models.paths import view
from posl_models.paths.distribution import LEVELS, mean_of, quantile_at
from posl_models.paths.network import simulated_network
from streams import QUICK, series, wandering

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DECILES = [level / 10 for level in range(1, 10)]
PATH = {"horizons": "1..24", "quantiles": [0.05, 0.5, 0.95]}


def hourly(values):
    times = pd.date_range("2021-01-04", periods=values.shape[-1], freq="h")
    wide = pd.DataFrame(np.atleast_2d(values), columns=times)
    return wide.stack().rename_axis(["subject_id", "time"]).rename("y").reset_index()


def daily_cycles(subjects, steps, seed=0):
    random = np.random.default_rng(seed)
    cycle = np.sin(2 * np.pi * np.arange(steps) / 24 + random.uniform(0, 6, (subjects, 1)))
    return 50 + 10 * cycle + random.normal(0, 1, (subjects, steps)), 50 + 10 * cycle


@functools.cache
def trained():
    return posl.train(hourly(daily_cycles(6, 400)[0]), settings=QUICK | PATH, target="y")


def outcomes_of(forecasts, data):
    readings = data.assign(subject_id=data["subject_id"].astype(str), time=data["time"].dt.tz_localize("UTC"))
    return forecasts.merge(readings.rename(columns={"time": "target_time"}))


@pytest.mark.parametrize("has_model", [False, True])
def test_a_seasonal_path_is_near_the_best_possible(has_model):
    values, truth = daily_cycles(8, 424, seed=1)
    data = hourly(values[:, :400]).assign(subject_id=lambda rows: rows["subject_id"] + 100)
    path = posl.predict(data, trained() if has_model else None, target="y", horizon="1..24", quantiles=DECILES)
    outcome, best = values[:, 400:].ravel(), truth[:, 400:].ravel()
    ours = sum(mean_pinball_loss(outcome, path[f"q{level}"], alpha=level) for level in DECILES)
    oracle = sum(mean_pinball_loss(outcome, best + stats.norm.ppf(level), alpha=level) for level in DECILES)
    assert ours < 1.2 * oracle
    assert np.mean((path["forecast"] - outcome) ** 2) < 1.45 * np.mean((best - outcome) ** 2)


def test_on_a_random_walk_the_fan_widens_as_it_should():
    walks = np.random.default_rng(0).normal(size=(40, 300)).cumsum(axis=1)
    path = posl.predict(hourly(walks), target="y", horizon=range(1, 61), settings={"seasons": []})
    widths = (path["upper"] - path["lower"]).groupby(path["horizon"]).median()
    assert (widths / (2 * 1.645 * np.sqrt(widths.index))).between(0.8, 1.35).all()


@pytest.mark.parametrize("horizon", [5, "1..30"])
def test_quantiles_never_cross_and_agree_with_the_interval_and_p_below(horizon):
    levels = [0.001, 0.05, *DECILES, 0.95, 0.999]
    said = posl.forecast(series(wandering(200) - 15), "starter", horizon=horizon, quantiles=levels)
    quantiles = said[[f"q{level}" for level in levels]].to_numpy()
    assert (np.diff(quantiles) >= 0).all()
    assert said[["q0.05", "q0.95"]].to_numpy() == pytest.approx(said[["lower", "upper"]].to_numpy())
    is_clear = abs(said["p_below"].to_numpy()[:, None] - levels) > 1e-9
    assert ((quantiles < 65) == (said["p_below"].to_numpy()[:, None] > levels))[is_clear].all()
    assert 0.1 < (said["q0.5"] < 65).mean() < 0.9


def test_quantiles_leave_the_mean_and_the_risk_as_they_were():
    plain, with_them = (posl.forecast(series(wandering(150)), "starter", quantiles=each) for each in (None, [0.5]))
    path = posl.forecast(series(wandering(150)), "starter", horizon="1..30").query("horizon == 5")
    for other in with_them, path:
        assert other[["forecast", "p_episode"]].to_numpy() == pytest.approx(plain[["forecast", "p_episode"]].to_numpy())


def test_each_quantile_holds_its_share_of_skewed_outcomes():
    data = hourly(np.random.default_rng(2).lognormal(3, 0.6, (3, 1200)))
    said = outcomes_of(posl.forecast(data, target="y", horizon=[2], quantiles=DECILES), data)
    assert [(said["y"] < said[f"q{level}"]).mean() for level in DECILES] == pytest.approx(DECILES, abs=0.04)
    assert said["forecast"].mean() == pytest.approx(said["y"].mean(), rel=0.05)


def test_mostly_zero_counts_get_their_mass_at_zero():
    counts = np.random.default_rng(3).poisson(0.2, (20, 80)).astype(float)
    path = posl.predict(hourly(counts), target="y", horizon="1..12", quantiles=DECILES, settings={"threshold": 1})
    assert (path[["forecast", "lower", "q0.1"]] >= 0).all(axis=None)
    assert (path[["lower", "q0.5"]] == 0).mean(axis=None) > 0.97
    assert path["p_below"].mean() == pytest.approx(np.exp(-0.2), abs=0.08)
    assert path["forecast"].mean() == pytest.approx(0.2, abs=0.08)


def test_the_weights_go_to_the_candidate_with_the_least_pinball_loss():
    """A model of series that always turn back is given one that never does."""
    swings = np.cumsum(np.tile([1.0, 1, 1, -1, -1, -1], (4, 60)), axis=1) + np.random.default_rng(0).normal(
        0, 0.05, (4, 360)
    )
    model = posl.train(hourly(swings), settings=QUICK | PATH | {"seasons": []}, target="y")
    walk = hourly(np.random.default_rng(1).normal(size=1500).cumsum()).assign(subject_id="new")
    said = posl.forecast(walk, model, candidates=True).query("horizon == 2")
    assert said["weight.pooled_path"].iloc[0] > 0.6 > said["weight.pooled_path"].iloc[-200:].mean()


def test_a_model_earns_no_weight_on_what_it_was_trained_on():
    said = posl.forecast(hourly(daily_cycles(6, 400)[0]), trained(), candidates=True).query("horizon == 12")
    assert said["weight.pooled_path"].nunique() == 1


def test_origins_and_predict_give_the_backtests_own_rows():
    data = hourly(daily_cycles(2, 90, seed=4)[0]).assign(subject_id=lambda rows: rows["subject_id"] + 100)
    whole, origins = posl.forecast(data, trained()), data["time"].iloc[[30, 89]]
    some = posl.forecast(data, trained(), origins=origins)
    pd.testing.assert_frame_equal(some, whole[whole["time"].isin(some["time"])].reset_index(drop=True))
    assert len(some) == 2 * 2 * 24
    pd.testing.assert_frame_equal(posl.predict(data, trained()), whole.tail(2 * 24).reset_index(drop=True))
    with pytest.warns(UserWarning, match="no forecast was made at 1 of the `origins`"):
        posl.forecast(data, trained(), origins=["2021-01-04 00:30"])
    with pytest.raises(posl.PoslError, match="`origins` must be times"):
        posl.forecast(data, trained(), origins=[1.5])


@pytest.mark.parametrize("size", [1, 17])
def test_the_roles_give_the_forecasters_records_however_they_are_batched(size, tmp_path):
    model, ward = posl.PooledModel.load("starter"), simulate_ward(2, 50, seed=3)
    forecaster = posl.Forecaster(model, PATH)
    expected = [msgspec.json.encode(record) for record in forecaster.observe_many(ward)]
    learner = Seat.learner(forecaster.settings, tmp_path / "l", model=model)
    ensembler, found = Seat.ensembler(forecaster.settings, tmp_path / "e"), []
    for first in range(0, len(ward), size):
        found += forecasts_of(ensembler.take(passed_on(learner.take(messages(ward[first : first + size])))))
    assert found == expected
    assert list(json.loads(found[-1])["horizons"][23]["quantiles"]) == ["0.05", "0.5", "0.95"]


def test_while_the_target_is_unknown_no_horizon_has_a_low_risk():
    said = posl.forecast(series([*[85.0, 86.0] * 20, *[np.nan] * 3]), "starter", horizon="1..30")
    assert said.groupby("target_age")["p_below"].count().tolist() == [40 * 30, 30, 0, 0]


@pytest.mark.parametrize("values", [[5.0], [0.0] * 40, [1e29, -1e29] * 20, [1e-300] * 40, [7.0] * 30 + [1e12, 7]])
def test_odd_series_get_finite_paths_in_order(values):
    path = posl.predict(hourly(np.array(values)), target="y", step="1h", horizon="1..720", quantiles=DECILES)
    numbers = path[["lower", *(f"q{level}" for level in DECILES), "upper"]].to_numpy()
    assert len(path) == 720 and np.isfinite(numbers).all() and (np.diff(numbers) >= 0).all()
    assert np.isfinite(path["forecast"]).all()


def test_a_path_of_48_steps_has_a_small_state():
    settings = posl.load_settings({"target": "y", "step": "1h", "horizons": "1..48", "quantiles": DECILES})
    assert settings.knots == (1, 6, 48)
    assert LearnerStage(settings).state_bytes + EnsemblerStage(settings).state_bytes < 200_000


def test_the_view_is_the_same_in_any_unit_and_looks_no_further_than_its_origin():
    values, periods = daily_cycles(1, 300)[0][0], np.array([24.0, 168, 0])
    asked = np.array([200, 200, 250]), np.array([1, 30, 7])
    views, frames = view.examples_of(values, periods, 840, *asked)
    scaled_views, scaled_frames = view.examples_of(np.r_[1e6 * values[:251], np.zeros(49)], periods, 840, *asked)
    assert scaled_views == pytest.approx(views, abs=1e-4)
    assert scaled_frames == pytest.approx(1e6 * frames)


def test_the_distribution_is_exact_for_students_t():
    known = stats.t(4, loc=3, scale=2)
    quantiles = known.ppf(LEVELS)
    for level in 0.001, 0.05, 0.45, 0.99:
        assert quantile_at(quantiles, stats.t.ppf(level, 4)) == pytest.approx(known.ppf(level))
    assert mean_of(stats.gamma(4).ppf(LEVELS), -np.inf, np.inf) == pytest.approx(4, rel=0.02)


def test_a_network_predicts_as_numpy_would_and_can_be_made_again():
    network, views = train_network(series=30, updates=16), np.random.default_rng(0).normal(size=(20, view.WIDTH))
    assert [layer.shape for layer in network.layers] == [layer.shape for layer in simulated_network().layers]
    signal = views
    for layer in network.layers:
        signal = np.maximum(expected := signal @ layer[:-1] + layer[-1], 0)
    assert network.predict(views.astype(np.float32)) == pytest.approx(expected, abs=1e-4)


def test_evaluate_scores_a_path_in_one_table():
    data = hourly(daily_cycles(2, 200, seed=5)[0]).assign(subject_id=lambda rows: rows["subject_id"] + 100)
    found = posl.evaluate(data, trained())
    ours, cases = found.path.set_index("method").loc["posl"], found.forecasts
    loss = np.mean([mean_pinball_loss(cases["outcome"], cases[f"q{q}"], alpha=q) for q in PATH["quantiles"]])
    assert ours["quantile_loss"] == pytest.approx(2 * loss / cases["outcome"].abs().mean())
    scales = data.groupby(data["subject_id"].astype(str))["y"].agg(lambda own: own.diff(24).abs().mean())
    errors = (cases["outcome"] - cases["q0.5"]).abs().groupby(cases["subject_id"]).mean()
    assert ours["mase"] == pytest.approx((errors / scales).mean())
    assert repr(found).count("Quantile loss") == 1 and "MSE ratio" not in repr(found)
    assert found.to_dict()["path"][0]["method"] == "posl"


def test_a_path_that_is_too_long_to_hold_is_scored_at_some_of_its_horizons(monkeypatch):
    data = hourly(daily_cycles(2, 200, seed=5)[0]).assign(subject_id=lambda rows: rows["subject_id"] + 100)
    whole = posl.evaluate(data, trained())
    monkeypatch.setattr("posl.scoring.paths.MOST_FORECASTS", 4000)
    some = posl.evaluate(data, trained())
    assert some.forecasts["horizon"].nunique() == 10 and "10 evenly spaced horizons" in some.method
    assert len(some.forecasts.merge(whole.forecasts)) == len(some.forecasts)
    assert some.path["mase"].tolist() == pytest.approx(whole.path["mase"].tolist(), rel=0.1)


@pytest.mark.parametrize("name", ["out.csv", "out.parquet", "out.jsonl"])
def test_the_commands_take_a_path_with_quantiles(name, tmp_path):
    ward, out = tmp_path / "ward.csv", tmp_path / name
    hourly(wandering(60)).assign(time=pd.date_range("2021", periods=60, freq="min")).rename(
        columns={"y": "map"}
    ).to_csv(ward, index=False)
    task = [str(ward), "--model", "starter", "--horizon", "1..30", "--quantiles", "0.1,0.9"]
    assert main(["forecast", *task, "--out", str(out)]) == 0
    read = {".csv": pd.read_csv, ".parquet": pd.read_parquet, ".jsonl": functools.partial(pd.read_json, lines=True)}
    table = read[out.suffix](out)
    assert list(table)[-2:] == ["q0.1", "q0.9"] and len(table) == 60 * 30
    if name == "out.csv":
        assert main(["report", *task, "--out", str(tmp_path / "report.html")]) == 0
        assert main(["settings", *task[1:]]) == 0


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"horizon": "9..2"}, "from the nearest to the furthest"),
        ({"horizon": "1..721"}, "720"),
        ({"quantiles": [0.5, 1]}, "`quantiles`"),
        ({"quantiles": [0.5, 0.5]}, "listed twice"),
    ],
)
def test_a_wrong_path_is_refused(keywords, cause):
    with pytest.raises(posl.PoslError, match=cause):
        posl.predict(series([70.0]), **keywords)


def test_a_fan_says_when_it_rests_on_an_old_reading():
    times = pd.date_range("2024-01-01", periods=40, freq="min")
    ahead = posl.predict(pd.Series([80.0] * 37 + [0.0] * 3, times, name="map"), "starter", horizon="1..30")
    assert posl.plot(ahead).axes[0].get_title("left").endswith("no usable reading for 3 step(s)")
