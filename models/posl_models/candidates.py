"""What the learner stage hands the ensembler stage: the record of the internal topic."""

import math
from collections.abc import Sized
from typing import Annotated, Any

import numpy as np
from msgspec import Meta, Struct, field
from msgspec.structs import replace

from posl_models.core import arrays
from posl_models.core.arrays import require
from posl_models.core.batch import ROW
from posl_models.core.compiled import kernel
from posl_models.core.labels import relabel, relabel_prior
from posl_models.core.risk_matrix import risk_shape
from posl_models.earlier_formats import candidates_of_format
from posl_models.features.quality import QUALITIES
from posl_models.features.signs import require_weights
from posl_models.features.time.grid import EARLIEST, LATEST, MAX_STEP
from posl_schemas.errors import NewerFormat, PoslError
from posl_schemas.settings import PATH_CANDIDATES

FORMAT_VERSION = 3
# The quantiles of the change that a pooled model may predict, to guide the intervals.
QUANTILES = {"lower": 0.05, "upper": 0.95}
# The columns of `predictions`, as changes from the last value: the pooled forecast, its `QUANTILES`, and then each
# candidate's, where NaN is an abstention. Each pooled ensemble's weights for the candidates follow.
POOLED, POOLED_LOWER, POOLED_UPPER, CHANGES = range(4)

N_LEVELS = 11  # Of a path candidate's quantiles.
NO_PATHS = np.empty((0, 0, len(PATH_CANDIDATES), N_LEVELS))

_RANGES = {"step": (0, MAX_STEP), "time": (EARLIEST, LATEST), "quality": (0, len(QUALITIES) - 1)}
_WHAT = "a record of candidates"


class Labels(Struct, frozen=True):
    """Of a record's axes. `inputs` are those of the adapted learners, and then the signs of an episode."""

    candidates: tuple[str, ...]
    horizons: tuple[int, ...]
    pooled_ensembles: tuple[str, ...]
    inputs: tuple[str, ...]
    path_horizons: tuple[int, ...] = ()

    @property
    def columns(self) -> list[object]:
        return [*range(CHANGES), *((each, name) for each in (None, *self.pooled_ensembles) for name in self.candidates)]


def prediction_width(candidates: Sized, pooled_ensembles: Sized) -> int:
    return CHANGES + len(candidates) * (1 + len(pooled_ensembles))


class Silence(Struct):
    """A subject has sent nothing since that step, by all that came before the position `before`."""

    subject: str
    before: int
    step: Annotated[int, Meta(ge=0, le=MAX_STEP)]
    time: Annotated[int, Meta(ge=EARLIEST, le=LATEST)]
    last_value: float | None
    reading: float | None  # That step's, if it was out of range.
    location: str | None
    threshold: float | None = None  # The subject's own.


class Candidates(Struct, kw_only=True):
    """The candidates' predictions for a batch of steps, of any subjects, in the order in which the steps closed.

    It brings along all that the ensembler needs of the pooled model. So forecasts are a function of these records
    alone, and a replay gives the same ones, whichever model has been published since.
    """

    version: int = FORMAT_VERSION
    labels: Labels
    model_id: str | None
    prior: np.ndarray  # One step's worth of pooled risk, by horizon.
    episode_weights: np.ndarray
    # By row:
    subjects: list[str]
    locations: list[str | None]
    rows: np.ndarray
    predictions: np.ndarray  # And by horizon. The adapted learners' are NaN, as the ensembler runs them.
    inputs: np.ndarray
    paths: np.ndarray = field(default_factory=lambda: NO_PATHS)  # And by horizon, path candidate and level.
    path_share: float = 0.0  # The pooled path network's first weight beside the simulated one's.
    silences: list[Silence] = []  # They come in records of their own, which have no rows.

    def __len__(self) -> int:
        return len(self.subjects)

    def take(self, chosen: slice | np.ndarray) -> "Candidates":
        lists = {name: _take(getattr(self, name), chosen) for name in ("subjects", "locations")}
        return replace(
            self,
            **lists,
            **{
                name: getattr(self, name)[chosen]
                for name in ("rows", "predictions", "inputs", *["paths"] * bool(self.labels.path_horizons))
            },
        )

    def conform(self, labels: Labels) -> "Candidates":
        """As a learner with these settings would have sent it. What the sender lacked abstains."""
        if (own := self.labels) == labels:
            return self
        paths = self.paths if own.path_horizons else np.empty((len(self), *NO_PATHS.shape[1:]))
        by_horizon = (own.horizons, labels.horizons)
        return replace(
            self,
            labels=labels,
            prior=relabel_prior(self.prior, by_horizon, (own.candidates, labels.candidates)),
            predictions=relabel(self.predictions, np.nan, None, by_horizon, (own.columns, labels.columns)),
            inputs=relabel(self.inputs, np.nan, None, (own.inputs, labels.inputs)),
            paths=relabel(paths, np.nan, None, (own.path_horizons, labels.path_horizons)),
        )

    def encode(self) -> bytes:
        return arrays.encode(replace(self, rows=self.rows.view("<i8")))

    @classmethod
    def decode(cls, data: bytes) -> "Candidates":
        if (version := arrays.decode(data, _Header, _WHAT).version) > FORMAT_VERSION:
            raise NewerFormat(_WHAT, version, FORMAT_VERSION)
        try:
            batch = arrays.decode(data if version > 2 else candidates_of_format(version, data), cls, _WHAT)
            require(batch.rows, np.int64, len(batch) * ROW.itemsize // 8)
            batch.rows = batch.rows.view(ROW)
            batch._validate()
        except ValueError as error:
            raise PoslError(f"{_WHAT} is damaged: {error}") from None
        batch.rows["age"] = batch.rows["age"].clip(
            0, MAX_STEP
        )  # One subject's nonsense must not cost others their rows.
        return batch

    def _validate(self) -> None:
        count, horizons, size = len(self), len(self.labels.horizons), len(self.labels.candidates)
        if not (horizons and size) or len(self.locations) != count:  # Else its arrays could be empty, of any shape.
            raise ValueError("it has no horizon, no candidate, or not one location for each row")
        require(self.prior, float, horizons, *risk_shape(size))
        require(
            self.predictions,
            float,
            count,
            horizons,
            prediction_width(self.labels.candidates, self.labels.pooled_ensembles),
        )
        require(self.inputs, float, count, len(self.labels.inputs))
        if n_path := len(self.labels.path_horizons):
            require(self.paths, float, count, n_path, *NO_PATHS.shape[2:])
        if not 0 <= self.path_share < 1:
            raise ValueError("its path network's share makes no sense")
        require_weights(self.episode_weights)
        for name, (low, high) in _RANGES.items():
            if count and not low <= self.rows[name].min() <= self.rows[name].max() <= high:
                raise ValueError(f"a row's {name} is out of range")
        if (self.rows["position"][1:] <= self.rows["position"][:-1]).any():
            raise ValueError("its positions do not rise")


def _take(values: list[Any], chosen: slice | np.ndarray) -> list[Any]:
    return values[chosen] if isinstance(chosen, slice) else [values[i] for i in np.arange(len(values))[chosen].tolist()]


class _Header(Struct):
    version: int


@kernel
def held(change: float, level: float, low: float, high: float) -> float:
    """Within the target's range. A change that is not finite becomes an abstention."""
    return min(max(change, low - level), high - level) if math.isfinite(change) and not math.isnan(level) else np.nan
