"""Baseline covariates as numbers, and those that the settings name in vain."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from posl_models.core.compiled import Floats
from posl_schemas.errors import suggest, warn_of
from posl_schemas.records import Baseline
from posl_schemas.settings import Settings

MIN_SUBJECTS = 5
MAX_LEVELS = 16
MAX_COLUMNS = 64


class Covariate(Struct, frozen=True):
    """A numeric covariate, or, with a `level`, the indicator of one category."""

    field: str
    level: str | None = None

    @property
    def name(self) -> str:
        return f"baseline.{self.field}" + ("" if self.level is None else f"={self.level}")

    def read(self, baseline: Baseline) -> float:
        value = baseline.get(self.field)
        if value is None:
            return math.nan
        return as_number(value) if self.level is None else float(as_level(value) == self.level)


def as_number(value: float | str | bool | None) -> float:
    try:
        number = math.nan if value is None else float(value)
    except ValueError:
        return math.nan
    return number if abs(number) < 1e30 else math.nan


def as_level(value: float | str | bool | None) -> str:
    """One spelling for 2, 2.0 and "2", which files and JSON make of the same category."""
    number = as_number(value)
    return str(value) if math.isnan(number) else f"{number:.15g}"


def as_text(value: float | str | bool) -> str:
    return value if isinstance(value, str) else as_level(value)


def find_covariates(baselines: Sequence[Baseline], fields: Sequence[str] | None) -> list[Covariate]:
    """What too few subjects share is left out: it would name them, to the learners and to whoever has the model."""
    seen = defaultdict(list)
    for baseline in baselines:
        for field, value in baseline.items():
            if value is not None and (fields is None or field in fields):
                seen[field].append(value)
    covariates = []
    for field, values in sorted(seen.items()):
        numbers = [number for value in values if not math.isnan(number := as_number(value))]
        if len(numbers) >= max(MIN_SUBJECTS, 0.8 * len(values)):
            covariates.append(Covariate(field))
        else:
            common = Counter(sorted(map(as_level, values))).most_common(MAX_LEVELS)
            covariates += [Covariate(field, level) for level, count in common if count >= MIN_SUBJECTS]
    return covariates[:MAX_COLUMNS]


def encode_covariates(covariates: Sequence[Covariate], baselines: Sequence[Baseline]) -> Floats:
    if not covariates:
        return np.empty((len(baselines), 0))
    distinct = {id(baseline): baseline for baseline in baselines}  # A subject's rows share one dictionary.
    codes = {key: [covariate.read(baseline) for covariate in covariates] for key, baseline in distinct.items()}
    return np.array([codes[id(baseline)] for baseline in baselines]).reshape(-1, len(covariates))


def subject_weights(settings: Settings, baselines: Sequence[Baseline]) -> Floats:
    """The subject's part of c(i, t): the baseline field that the settings name, and 1 without it."""
    if settings.risk.subject_weight is None:
        return np.ones(len(baselines))
    weights = np.array([as_number(baseline.get(settings.risk.subject_weight)) for baseline in baselines])
    return np.where(weights >= 0, weights, 1.0)


PATIENCE = 5000  # Steps of a stream, after which a field is not expected any more.
_MAX_REMEMBERED = 256


class NamedFields:
    """Notices a field that the settings name and no subject has, as when it is misspelt."""

    def __init__(self, settings: Settings) -> None:
        named = [
            ("link_by", settings.link_by),
            ("threshold_by", settings.threshold_by),
            ("risk.subject_weight", settings.risk.subject_weight),
            *(("covariates", field) for field in settings.covariates or ()),
            *(("group_by", field) for ensemble in settings.ensembles.values() for field in ensemble.group_by),
        ]
        self._unseen = [(setting, field) for setting, field in named if field]
        self._seen: set[str] = set()
        self._steps = 0

    def note(self, baselines: Sequence[Baseline]) -> None:
        if self._unseen:
            fields = {field for baseline in baselines for field, value in baseline.items() if value is not None}
            self._unseen = [(setting, field) for setting, field in self._unseen if field not in fields]
            self._seen |= fields if len(self._seen) < _MAX_REMEMBERED else set()
            self._steps += len(baselines)
            if self._steps >= PATIENCE:
                self.report()

    def report(self) -> None:
        """Say once which have not been seen."""
        for setting, field in self._unseen if self._steps else ():
            hint = f". {suggest(field, sorted(self._seen))[:-1]}" if self._seen else ""
            warn_of(f"`{setting}` names the baseline field {field!r}, which no subject has had{hint}")
        self._unseen = []
