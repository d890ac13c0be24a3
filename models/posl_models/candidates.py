"""What the learner stage hands the ensembler stage: the record of the internal topic."""

from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta, Struct, field

from posl_models.core import arrays
from posl_models.core.arrays import require
from posl_models.core.labels import relabel, relabel_prior
from posl_models.core.risk_matrix import risk_shape
from posl_models.features.clock import EARLIEST, LATEST, MAX_STEP
from posl_models.features.quality import QUALITIES
from posl_models.features.signs import SIGNS, no_weights, require_weights
from posl_schemas.errors import NewerFormat, PoslError

FORMAT_VERSION = 2
# The quantiles of the change that a pooled model may predict, to guide the intervals.
QUANTILES = {"lower": 0.05, "upper": 0.95}

_INTEGERS = ("positions", "steps", "times", "flags", "quality")
_FLOATS = ("outcomes", "level", "scale", "age", "weight")
_RANGES = {"steps": (0, MAX_STEP), "times": (EARLIEST, LATEST), "quality": (0, len(QUALITIES) - 1)}
_BY_ROW = (*_INTEGERS, *_FLOATS, "changes", "quantiles", "pooled_weights", "blend", "inputs", "signs")
_BY_POSITION = ("locations", "out_of_range")


class Silence(Struct):
    """A subject has sent nothing since that step, by all that came before the position `before`."""

    subject: str
    before: int
    step: Annotated[int, Meta(ge=0, le=MAX_STEP)]
    time: Annotated[int, Meta(ge=EARLIEST, le=LATEST)]
    last_value: float | None
    reading: float | None  # That step's, if it was out of range.
    location: str | None


class Candidates(Struct, kw_only=True):
    """The candidates' predictions for a batch of steps, of any subjects, in the order in which the steps closed.

    It brings along all that the ensembler needs of the pooled model. So forecasts are a function of these records
    alone, and a replay gives the same ones, whichever model has been published since.
    """

    version: int = FORMAT_VERSION
    model_id: str | None
    names: tuple[str, ...]
    horizons: tuple[int, ...]
    pooled_ensembles: tuple[str, ...]
    prior: np.ndarray  # One step's worth of pooled risk, by horizon. Zero with no model.

    subjects: list[str]
    positions: np.ndarray  # They rise, so that a row that comes twice can be told.
    steps: np.ndarray
    times: np.ndarray
    flags: np.ndarray
    quality: np.ndarray
    outcomes: np.ndarray  # The target at this step, if it was read.
    level: np.ndarray  # The last value.
    scale: np.ndarray
    age: np.ndarray
    weight: np.ndarray  # The subject's weight in the risk.
    changes: np.ndarray  # From the last value, by row, horizon and candidate. NaN is an abstention.
    quantiles: np.ndarray = field(name="guides")  # By row, horizon and `QUANTILES`.
    pooled_weights: np.ndarray  # By row, horizon, pooled ensemble and candidate.
    blend: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))  # The pooled forecast, by row and horizon.
    # What the adapted learners take, by row. The ensembler runs them, so until then their changes are NaN.
    input_names: tuple[str, ...] = ()
    inputs: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    signs: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))  # Of an episode, by row.
    episode_weights: np.ndarray = field(default_factory=no_weights)
    locations: dict[int, str] = {}  # By position, for the rows that have one.
    out_of_range: dict[int, float] = {}  # Likewise: a reading of the target that was not plausible.
    silences: list[Silence] = []  # They come in records of their own, which have no rows.

    def __len__(self) -> int:
        return len(self.subjects)

    def take(self, chosen: slice | np.ndarray) -> "Candidates":
        subjects = [self.subjects[i] for i in np.arange(len(self))[chosen].tolist()]
        columns = {name: getattr(self, name)[chosen] for name in _BY_ROW}
        for name in _BY_POSITION:
            if entries := getattr(self, name):
                columns[name] = {at: entries[at] for at in columns["positions"].tolist() if at in entries}
        return msgspec.structs.replace(self, subjects=subjects, **columns)

    def conform(
        self, names: tuple[str, ...], horizons: tuple[int, ...], pooled: tuple[str, ...], input_names: tuple[str, ...]
    ) -> "Candidates":
        """As a learner with these settings would have sent it. What the sender lacked abstains."""
        if (self.names, self.horizons, self.pooled_ensembles, self.input_names) == (
            names,
            horizons,
            pooled,
            input_names,
        ):
            return self
        by_name, by_horizon = (self.names, names), (self.horizons, horizons)
        return msgspec.structs.replace(
            self,
            names=names,
            horizons=horizons,
            pooled_ensembles=pooled,
            blend=relabel(self.blend, np.nan, None, by_horizon),
            input_names=input_names,
            inputs=relabel(self.inputs, np.nan, None, (self.input_names, input_names)),
            prior=relabel_prior(self.prior, by_horizon, by_name),
            changes=relabel(self.changes, np.nan, None, by_horizon, by_name),
            quantiles=relabel(self.quantiles, np.nan, None, by_horizon),
            pooled_weights=relabel(self.pooled_weights, 0, None, by_horizon, (self.pooled_ensembles, pooled), by_name),
        )

    def encode(self) -> bytes:
        return arrays.encode(self)

    @classmethod
    def decode(cls, data: bytes) -> "Candidates":
        if (version := arrays.decode(data, _Header, "a record of candidates").version) > FORMAT_VERSION:
            raise NewerFormat("a record of candidates", version, FORMAT_VERSION)
        batch = arrays.decode(data, cls, "a record of candidates")
        if version == 1:
            batch.blend = np.full((len(batch), len(batch.horizons)), np.nan)
            batch.inputs = batch.signs = np.empty((len(batch), 0))
        try:
            batch._validate()
        except ValueError as error:
            raise PoslError(f"a record of candidates is damaged: {error}") from None
        batch.age = batch.age.clip(0, MAX_STEP)  # One subject's nonsense must not cost the others their rows.
        return batch

    def _validate(self) -> None:
        rows, horizons, size = len(self), len(self.horizons), len(self.names)
        if not (horizons and size):  # Else its arrays could be empty, and claim any shape.
            raise ValueError("it has no horizon or no candidate")
        for name in (*_INTEGERS, *_FLOATS):
            require(getattr(self, name), np.int64 if name in _INTEGERS else float, rows)
        require(self.prior, float, horizons, *risk_shape(size))
        require(self.changes, float, rows, horizons, size)
        require(self.quantiles, float, rows, horizons, len(QUANTILES))
        require(self.pooled_weights, float, rows, horizons, len(self.pooled_ensembles), size)
        require(self.blend, float, rows, horizons)
        require(self.inputs, float, rows, len(self.input_names))
        require(self.signs, float, rows, len(SIGNS) if self.signs.shape[1:] != (0,) else 0)
        require_weights(self.episode_weights)
        for name, (low, high) in _RANGES.items():
            if rows and not low <= getattr(self, name).min() <= getattr(self, name).max() <= high:
                raise ValueError(f"its {name} are out of range")
        if (self.positions[1:] <= self.positions[:-1]).any():
            raise ValueError("its positions do not rise")


class _Header(Struct):
    version: int
