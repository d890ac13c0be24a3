"""The pooled model: all that is learned across subjects, as data."""

import hashlib
import os
from collections.abc import Mapping
from functools import cache
from pathlib import Path

import numpy as np
from msgspec import UNSET, Struct, UnsetType, field, structs

from posl_models.candidates import QUANTILES
from posl_models.core import arrays
from posl_models.core.risk_matrix import risk_shape
from posl_models.core.storage import Envelope, checksum_of
from posl_models.features.covariates import MAX_COLUMNS, Covariate
from posl_models.features.signs import no_weights, require_weights
from posl_models.features.summary.summariser import feature_names
from posl_models.features.time.timekeeper import MAX_BASELINE_FIELDS
from posl_models.learners.historical.base import Predictor
from posl_models.paths.network import PathNetwork
from posl_models.pooled.weights import PooledWeights
from posl_schemas.errors import PoslError
from posl_schemas.files import atomic_path
from posl_schemas.settings import Settings

FORMAT_VERSION = 3
SUBJECT_HASHES = 2**20
STARTER = "starter"
STARTER_FILE = Path(__file__).with_name("starter.model")
_EARLIER_STARTERS = frozenset({"0bea0813b03cf6a9"})  # A model topic or a saved forecaster may still hold one.
_ENVELOPE = Envelope(b"POSLMODL", FORMAT_VERSION, "the model", "this is not a pooled model; `posl train` makes one")


class Fitted(Struct):
    """A predictor with the features that it takes, by name, so that it outlives a change of settings."""

    inputs: list[str]
    scaled: bool
    predictor: Predictor
    size_free: bool = field(default=False, name="recent")


class HorizonFit(Struct, kw_only=True):
    learners: dict[str, Fitted]
    quantiles: dict[str, Fitted] = field(name="guides")
    ensembles: dict[str, PooledWeights]
    prior: np.ndarray  # One step's worth of out-of-fold risk, over the candidates of the model's settings.
    usual_worst: float | None = None  # What `training.drift` compares live errors with.


class Contents(Struct):
    settings: Settings
    covariates: list[Covariate]
    fits: list[HorizonFit]  # One for each horizon of the settings.
    subjects: int
    steps: int
    stays: np.ndarray  # Hashes of the stays that it was fitted on, so that it is judged on others.
    until: int | None = None  # The time of the last step that it was fitted on.
    episodes: np.ndarray = field(default_factory=no_weights)  # The weights of the probability of an episode.
    columns: dict[str, str] | UnsetType = UNSET  # What its recordings called the time, the subject and the signals.
    path: PathNetwork | None = None


class PooledModel:
    """The historical learners, the prior for the weights, and the weights that are fitted across subjects.

    `posl.train` makes one, and `load` reads one. It is data alone, and holds no code.

    Parameters
    ----------
    contents
        What training found. Its form is not public.
    encoded
        The bytes that `contents` were decoded from, if they were.

    Attributes
    ----------
    id
        A hash of the contents.
    settings
        The settings that it was trained with.

    Examples
    --------
    >>> model = PooledModel.load("starter")
    >>> model.settings.target, model.settings.horizons
    ('map', (5,))
    >>> PooledModel.decode(model.encode()).id == model.id
    True
    """

    def __init__(self, contents: Contents, encoded: bytes | None = None) -> None:
        if encoded is None:
            encoded = _ENVELOPE.seal(arrays.encode(contents))
        self._contents, self._encoded = contents, encoded
        self.id = checksum_of(encoded)[:16]
        self.settings = contents.settings

    def __repr__(self) -> str:
        return f"<PooledModel {self.id}: {self._contents.subjects:,} subjects, {self._contents.steps:,} steps>"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file.

        Parameters
        ----------
        path
            A file that is there is replaced only once the new one is whole.
        """
        with atomic_path(Path(path)) as draft:
            draft.write_bytes(self._encoded)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "PooledModel":
        """Read a model's file.

        Parameters
        ----------
        path
            "starter" stands for the model in the package, unless a file has that name.
        """
        file = Path(path)
        if file == Path(STARTER) and not file.is_file():
            file = STARTER_FILE
        try:
            return cls.decode(file.read_bytes())
        except PoslError as error:
            raise PoslError(f"{path}: {error}") from None

    def encode(self) -> bytes:
        """The bytes of the model's file."""
        return self._encoded

    @classmethod
    def decode(cls, data: bytes) -> "PooledModel":
        """Read a model from bytes, and raise a `PoslError` if they are damaged.

        Parameters
        ----------
        data
            What `encode` returned, or the contents of a model's file.
        """
        contents = arrays.decode(_ENVELOPE.open(data), Contents, "the model")
        try:
            _validate(contents)
        except ValueError as error:
            raise PoslError(f"the model is damaged: {error}") from None
        return cls(contents, data)

    def check(self, settings: Settings) -> None:
        """Raise unless the model can serve these settings. A learner or a horizon that it lacks just abstains.

        Parameters
        ----------
        settings
            They must have the model's target and step, and one of its horizons.
        """
        if (mismatch := _mismatch(self.settings, settings)) is None:
            return
        if is_starter(self):
            raise PoslError(
                "the starter model is for mean arterial pressure (MAP), read each minute and forecast five minutes "
                f"ahead. It {mismatch}: leave it out, or train a model with these settings"
            )
        raise PoslError(f"the model {mismatch}: train one with these settings")


def is_starter(model: PooledModel) -> bool:
    """By its contents, so a copy of the file is the starter too."""
    return model.id in starter_ids()


@cache
def starter_ids() -> frozenset[str]:
    return _EARLIER_STARTERS | ({checksum_of(STARTER_FILE.read_bytes())[:16]} if STARTER_FILE.is_file() else set())


def contents_of(model: PooledModel) -> Contents:
    """For the code of posl itself. As an attribute it would be public, and so could never change."""
    return model._contents


def with_columns(model: PooledModel, columns: Mapping[str, str]) -> PooledModel:
    return PooledModel(structs.replace(model._contents, columns=dict(columns))) if columns else model


def stable_hash(text: str) -> int:
    """63 bits that are the same in every process, which those of `hash` are not."""
    return int.from_bytes(hashlib.blake2b(text.encode(errors="replace"), digest_size=8).digest()) >> 1


def subject_hash(subject: str) -> int:
    """Too few bits to recover an id from, and enough that few others are mistaken for it."""
    return stable_hash(subject) % SUBJECT_HASHES


def _mismatch(trained: Settings, wanted: Settings) -> str | None:
    for name in ("target", "step_seconds"):
        if (ours := trained.fixed[name]) != (theirs := wanted.fixed[name]):
            return f"was trained with {name} = {ours!r}, but the settings have {theirs!r}"
    if not set(wanted.ensemble_horizons) & set(trained.ensemble_horizons):
        return f"was trained for the horizons {list(trained.horizons)}, but the settings have {list(wanted.horizons)}"
    return None


def _validate(contents: Contents) -> None:
    """Kernels check no bounds, so all that they will index with is checked here."""
    settings = contents.settings
    features = {*feature_names(settings), *(covariate.name for covariate in contents.covariates)}
    size = len(settings.candidates)
    arrays.require(contents.stays, np.int64, None)
    require_weights(contents.episodes)
    if contents.path:
        contents.path.validate()
    if len(contents.covariates) > MAX_COLUMNS:
        raise ValueError(f"it has more than {MAX_COLUMNS} covariates")
    if len(contents.fits) != len(settings.ensemble_horizons):
        raise ValueError("it has not one fit for each horizon")
    for fit in contents.fits:
        arrays.require(fit.prior, float, *risk_shape(size))
        if not np.isfinite(fit.prior).all() or not fit.quantiles.keys() <= QUANTILES.keys():
            raise ValueError("its prior or its quantiles make no sense")
        for fitted in (*fit.learners.values(), *fit.quantiles.values()):
            if not set(fitted.inputs) <= features or len(set(fitted.inputs)) < len(fitted.inputs):
                raise ValueError("a learner takes features that there are not")
            fitted.predictor.validate(len(fitted.inputs))
        for weights in fit.ensembles.values():
            if len(weights.group_by) > MAX_BASELINE_FIELDS:
                raise ValueError("an ensemble is grouped by more fields than a subject can have")
            weights.validate(size, len(contents.covariates))
