"""Fits the starter model. `make starter` rebuilds the one in the package."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace
from threadpoolctl import threadpool_limits

from posl.simulations.starter.patients import stream_patients
from posl_models.paths.network import PathNetwork
from posl_models.pooled.model import STARTER_FILE, PooledModel, contents_of
from posl_models.training.dataset import Dataset
from posl_models.training.fitting import fit_stays
from posl_models.training.paths import fit_path
from posl_models.training.sample import Sample, Stay
from posl_schemas.loading import load_settings
from posl_schemas.settings import Settings

PATIENTS = 600
SEED = 0
FURTHEST = 30


def train_starter(patients: int = PATIENTS, seed: int = SEED) -> PooledModel:
    settings = load_settings()
    # Only the sample is made larger, because a worker's trainer takes its limits from the model's settings.
    sample = Sample(replace(settings, trainer=replace(settings.trainer, max_steps=10**9, max_subjects=10**9)))
    sample.add(stream_patients(patients, seed))
    contents = contents_of(fit_stays(settings, sample.stays))
    # It has seen no real subject, and its errors on simulated ones are no measure of drift on a real ward.
    fits = [replace(fit, usual_worst=None) for fit in contents.fits]
    path = _path_network(settings, sample.stays)
    return PooledModel(replace(contents, fits=fits, stays=np.zeros(0, np.int64), until=None, path=path))


def _path_network(settings: Settings, stays: Sequence[Stay]) -> PathNetwork | None:
    """For the horizons that the historical learners were not fitted for."""
    settings = replace(settings, horizons=tuple(range(1, FURTHEST + 1)), knots=settings.horizons)
    data = Dataset(settings, stays)
    data.drop_signals()
    with threadpool_limits(1):
        return fit_path(settings, data, np.ones(len(data.z)))


if __name__ == "__main__":
    model = train_starter()
    model.save(STARTER_FILE)
    print(f"Wrote {model} to {STARTER_FILE}.")
