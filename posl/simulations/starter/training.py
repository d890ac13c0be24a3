"""Fits the starter model. `make starter` rebuilds the one in the package."""

import numpy as np
from msgspec.structs import replace

from posl.simulations.starter.patients import stream_patients
from posl_models.pooled.model import STARTER_FILE, PooledModel, contents_of
from posl_models.training.fitting import fit_stays
from posl_models.training.sample import Sample
from posl_schemas.loading import load_settings

PATIENTS = 600
SEED = 0


def train_starter(patients: int = PATIENTS, seed: int = SEED) -> PooledModel:
    settings = load_settings()
    # Only the sample is made larger, because a worker's trainer takes its limits from the model's settings.
    sample = Sample(replace(settings, trainer=replace(settings.trainer, max_steps=10**9, max_subjects=10**9)))
    sample.add(stream_patients(patients, seed))
    contents = contents_of(fit_stays(settings, sample.stays))
    # It has seen no real subject, and its errors on simulated ones are no measure of drift on a real ward.
    fits = [replace(fit, usual_worst=None) for fit in contents.fits]
    return PooledModel(replace(contents, fits=fits, stays=np.zeros(0, np.int64), until=None))


if __name__ == "__main__":
    model = train_starter()
    model.save(STARTER_FILE)
    print(f"Wrote {model} to {STARTER_FILE}.")
