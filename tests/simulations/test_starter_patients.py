"""The simulated patients of the starter model."""

import numpy as np
import pandas as pd
import pytest

from posl.simulations.starter.chance import TICKS, Chance
from posl.simulations.starter.patients import simulate_patient, stream_patients
from posl.simulations.starter.training import train_starter
from posl.simulations.starter.treatments import treat
from posl.simulations.ward import simulate_ward
from posl_models.pooled.model import contents_of
from posl_schemas.loading import load_settings


@pytest.fixture(scope="module")
def patients():
    return [pd.DataFrame(simulate_patient(number, seed=0)) for number in range(40)]


def test_a_seed_gives_the_same_patient_and_another_seed_does_not(patients):
    assert pd.DataFrame(simulate_patient(3, seed=0)).equals(patients[3])
    assert not pd.DataFrame(simulate_patient(3, seed=1)).equals(patients[3])


def test_the_readings_are_those_of_an_icu(patients):
    readings = pd.concat(patients)
    assert list(readings) == list(load_settings().ranges)
    assert np.isfinite(readings).all(axis=None)
    pulsing = readings[readings.sbp > 0]
    assert ((pulsing.dbp <= pulsing["map"]) & (pulsing["map"] <= pulsing.sbp)).all()
    assert 70 < pulsing["map"].median() < 85
    assert 0.05 < (pulsing["map"] < 65).mean() < 0.25
    assert 1 < pulsing["map"].diff().abs().clip(upper=20).mean() < 3


def test_there_are_flushes_dropouts_and_monitors_that_round(patients):
    readings = pd.concat(patients, ignore_index=True)
    spikes = readings["map"] - readings["map"].rolling(15, center=True).median() > 25
    assert 0.002 < spikes.mean() < 0.01
    assert (readings.sbp[spikes] == 0).mean() > 0.5
    assert 0 < (readings["map"] == 0).mean() < 0.05
    assert {(patient["map"] % 1 == 0).all() for patient in patients} == {True, False}


@pytest.mark.parametrize(("untreated", "direction"), [(45.0, 1), (150.0, -1)])
def test_treatment_draws_the_pressure_towards_normal(untreated, direction):
    chance = Chance(np.random.default_rng(0), minutes=2000)
    assert direction * (treat(chance, np.full(2000 * TICKS, untreated)).mean() - untreated) > 5


def test_the_ids_are_not_those_of_the_ward():
    ours = {each.subject_id for each in stream_patients(2, seed=0)}
    assert len(ours) == 2
    assert ours.isdisjoint(each.subject_id for each in simulate_ward(4, 30))


@pytest.mark.slow
def test_training_gives_the_same_bytes_again_and_keeps_no_trace_of_its_subjects():
    model = train_starter(patients=2)
    assert model.encode() == train_starter(patients=2).encode()
    assert model.settings == load_settings()
    assert (len(contents_of(model).stays), contents_of(model).fits[0].usual_worst) == (0, None)
