"""The starter model in the package."""

import numpy as np
import pytest

import posl
from posl.cli import main
from posl.simulations.starter.patients import stream_patients
from posl.simulations.starter.training import PATIENTS, SEED
from posl_models.pooled.model import STARTER_FILE, contents_of, is_starter
from posl_models.training.drift import measure_drift
from posl_models.training.fitting import fit_pooled
from posl_models.training.judging import relative_losses
from posl_models.training.promotion import challenge
from posl_models.training.sample import Sample
from streams import QUICK, drifting, series, wandering


@pytest.fixture(scope="module")
def starter():
    return posl.PooledModel.load("starter")


def sample_of(observations, config=None):
    sample = Sample(posl.load_settings(config))
    sample.add(observations)
    return sample


def test_it_is_up_to_date_and_small(starter):
    assert starter.settings == posl.load_settings(), "the default preset has changed: run `make starter`"
    assert contents_of(starter).subjects == PATIENTS
    assert STARTER_FILE.stat().st_size < 1_500_000


def test_a_file_of_that_name_comes_first_but_a_folder_does_not(starter, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "starter").mkdir()
    assert is_starter(posl.PooledModel.load("starter"))
    (tmp_path / "starter").rmdir()
    own = fit_pooled(sample_of(series(wandering(200)), QUICK))
    own.save("starter")
    assert posl.PooledModel.load("starter").id == own.id
    assert not is_starter(own)
    with pytest.raises(FileNotFoundError):
        posl.PooledModel.load(tmp_path / "elsewhere" / "starter")


@pytest.mark.parametrize("changes", [{"target": "hr"}, {"step_seconds": 900}, {"horizons": [30]}])
def test_for_another_task_it_says_what_it_is_for(starter, changes):
    with pytest.raises(posl.PoslError, match=r"the starter model is for mean arterial pressure \(MAP\)"):
        starter.check(posl.load_settings(changes))


def test_the_commands_take_it_by_name(tmp_path, capsys):
    recording, out = str(tmp_path / "ward.csv"), tmp_path / "forecasts.csv"
    assert main(["ward", "--beds", "2", "--minutes", "40", "--out", recording]) == 0
    forecast = ["forecast", recording, "--model", "starter", "--out", str(out)]
    assert main(forecast) == 0
    assert len(out.read_text().splitlines()) > 40
    (tmp_path / "hr.toml").write_text('target = "hr"')
    assert main([*forecast, "--config", str(tmp_path / "hr.toml")]) == 1
    assert "(MAP)" in capsys.readouterr().err


def test_it_beats_having_no_model_on_new_simulated_patients(starter):
    sample = sample_of(stream_patients(5, SEED + 1))
    stays = [(stay, -np.inf) for stay in sample.stays]
    ours, without = (
        np.mean([losses.mean() for losses in relative_losses(sample.settings, stays, model).values()])
        for model in (starter, None)
    )
    assert ours < 0.95 * without


def test_the_trainer_sees_no_drift_under_it_and_replaces_it_with_a_better_model(starter):
    swinging = drifting(10, 1200, changed=10)[10 * 600 :]
    sample = sample_of(swinging)
    assert measure_drift(sample.settings, sample.stays, sample.now, starter) is None
    promoted, scores = challenge(sample.settings, sample.stays, starter)
    assert promoted is not None
    assert scores.against == starter.id


def test_the_trainer_keeps_it_when_a_new_model_is_no_better(starter):
    sample = sample_of(stream_patients(3, SEED + 1))
    promoted, scores = challenge(sample.settings, sample.stays, starter)
    assert promoted is None
    assert scores.against == starter.id
