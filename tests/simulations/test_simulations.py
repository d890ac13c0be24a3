import numpy as np
import pandas as pd
import pytest
from scipy.linalg import solve_discrete_lyapunov, toeplitz

from posl.cli import main
from posl.simulations import processes, scenarios, tables
from posl.simulations.comparison import online_super_learner
from posl.simulations.processes import AR, MA
from posl.simulations.scenarios import Cohort
from posl.simulations.theorem import selector_and_oracle


def test_the_floors_are_the_errors_of_the_best_linear_predictors():
    companion = np.vstack([AR.ar, np.eye(4, 5)])
    covariance = solve_discrete_lyapunov(companion, np.diag([1.0, 0, 0, 0, 0]))
    best = np.linalg.matrix_power(companion, 10)[0]
    assert AR.floor(10) == pytest.approx(covariance[0, 0] - best @ toeplitz(covariance[0]) @ best)
    assert MA.floor(10) == pytest.approx(1 + np.sum(np.square(MA.ma)))

    series = AR.draw(np.random.default_rng(0), 20_000, 15)
    assert np.mean((series[:, 14] - series[:, 4::-1] @ best) ** 2) == pytest.approx(5.41, rel=0.03)
    assert MA.draw(np.random.default_rng(0), 200, 540).var() == pytest.approx(1.64, rel=0.03)


def test_simulation_3_is_simulation_2_until_the_break():
    (history, subject), (same_history, broken) = scenarios.draw(2, 0), scenarios.draw(3, 0)
    assert history.series.shape == (30, 540)
    assert np.array_equal(history.series, same_history.series)
    assert np.flatnonzero(subject.series != broken.series).tolist() == list(range(270, 540))
    assert subject.series.mean() == pytest.approx(75 + subject.baselines[0] @ [0.5, 0.02, 0.5], abs=0.15)
    assert not np.array_equal(history.series, scenarios.draw(2, 1)[0].series)


def test_the_mixtures_have_their_features():
    history, subject = (cohort.series - 75 for cohort in scenarios.draw(4, 0))
    assert processes.stability(history) == pytest.approx([1.7] * 30)
    assert processes.stability(subject) == pytest.approx([0.1])
    assert processes.entropy(history) == pytest.approx([0.7] * 30, abs=0.05)
    assert processes.trend(history) == pytest.approx([0.05] * 30, abs=0.05)
    noise = np.random.default_rng(0).normal(size=(1, 540))
    assert processes.entropy(noise) > 0.95 > 0.3 > processes.entropy(np.sin(np.arange(540.0))[None])
    assert processes.trend(noise) < 0.05 < 0.95 < processes.trend(noise + np.arange(540))


def test_the_online_super_learner_does_not_see_the_future():
    series = AR.draw(np.random.default_rng(0), 4, 100)

    def forecasts(series):
        return online_super_learner(Cohort(series[:3], np.empty((3, 0))), Cohort(series[3:], np.empty((1, 0))))

    before, after = forecasts(series), forecasts(series + 5 * (np.arange(100) > 80))
    assert np.array_equal(before[20:81], after[20:81])
    assert before[81] != after[81]


def test_the_selector_closes_in_on_the_oracle():
    risks = pd.concat(map(selector_and_oracle, range(3)))
    excess = (risks["selector"] - risks["oracle"]).groupby(risks["time"]).mean()
    assert (excess >= 0).all()
    assert excess[1600] < excess[50] / 10
    assert risks.query("time == 1600")["oracle"].max() < 0.1


def test_standard_errors_are_over_repeats():
    rows = [(1, 20, "posl", mse, 1.0) for mse in (1.0, 3.0)]
    repeats = pd.DataFrame(rows, columns=[*tables.KEYS, *tables.MEASURES])
    assert [tables.over_repeats(repeats, statistic)["mse"][0] for statistic in ("mean", "sem")] == [2, 1]


@pytest.mark.slow
def test_the_command_writes_results_and_figures(tmp_path, capsys):
    folder = tmp_path / "new"
    assert main(["simulate", "--out", str(folder), "--scenario", "1", "--repeats", "1"]) == 0
    results = pd.read_csv(folder / "results.csv")
    assert list(results) == ["scenario", "time", "method", "mse", "historical_weight"]
    assert results.groupby("method").size().to_dict() == {"posl": 26, "online_sl": 26, "vfold_sl": 26, "default": 26}
    assert results.notna().all(axis=None)
    weights = results.query("method == 'posl'").set_index("time")["historical_weight"]
    assert weights[20] > 0.5 > weights.loc[200:].mean()
    assert results.query("time >= 200").groupby("method")["mse"].mean().nsmallest(2).index.sort_values().tolist() == [
        "default",
        "posl",
    ]
    assert all((folder / name).read_bytes().startswith(b"\x89PNG") for name in ("weights.png", "mse.png"))
    assert capsys.readouterr().out == (folder / "summary.md").read_text(encoding="utf-8")


def test_no_repeats_is_an_error(tmp_path, capsys):
    assert main(["simulate", "--out", str(tmp_path), "--repeats", "0"]) == 1
    assert "--repeats must be at least 1" in capsys.readouterr().err
