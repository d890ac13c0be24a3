"""Errors and coverage in groups of steps: by the present level, by time since entry, and by each baseline field."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from posl.scoring import scores
from posl.scoring.intervals import Estimate
from posl.scoring.jackknife import mean_of, quotient
from posl_models.features.covariates import as_number, as_text
from posl_schemas.records import Baseline, Observation
from posl_schemas.settings import Settings
from posl_schemas.spans import Span

By = Literal["all", "level", "time_since_entry", "baseline"]
MOST_CATEGORIES = 12
_FEW_NUMBERS = 5  # So few distinct numbers are codes, such as a type of ward.
_DAY = 86_400
_SPANS = (60, 600, 3600, 6 * 3600, _DAY, 3 * _DAY, 7 * _DAY, 30 * _DAY, 90 * _DAY, 365 * _DAY)
_NOT_GIVEN, _OTHER = "(not given)", "(other)"


class Stratum(NamedTuple):
    by: By
    field: str | None  # Of the baseline.
    group: str | None
    subjects: int
    steps: int
    mae: Estimate
    mae_last: Estimate
    mse_ratio: Estimate
    coverage: Estimate
    coverage_pooled: Estimate  # Of all steps, since a subject may have only one or two in the group.


def noting_baselines(observations: Iterable[Observation], baselines: dict[str, Baseline]) -> Iterator[Observation]:
    """Pass the observations on, and keep in `baselines` the first value that each subject gives for each field."""
    for observation in observations:
        if observation.baseline:
            given = {field: value for field, value in observation.baseline.items() if value not in (None, "")}
            baselines[observation.subject_id] = {**given, **baselines.get(observation.subject_id, {})}
        yield observation


def score_strata(cases: pd.DataFrame, settings: Settings, baselines: Mapping[str, Baseline]) -> list[Stratum]:
    """`cases` are the scored steps of one horizon. The first stratum has them all, and each grouping splits them."""
    cases = cases[["subject_id", "time", "step", "horizon", "last_value", "outcome", "forecast", "lower", "upper"]]
    strata = [_stratum("all", None, None, cases)]
    for by, field, groups in _groupings(cases, settings, baselines) if len(cases) else ():
        if len(parts := cases.groupby(groups, observed=True)) > 1:
            strata += [_stratum(by, field, str(group), some) for group, some in parts]
    return strata


def _stratum(by: By, field: str | None, group: str | None, cases: pd.DataFrame) -> Stratum:
    sums = scores.totals(cases)
    own = scores.by_subject(sums)
    return Stratum(
        by=by,
        field=field,
        group=group,
        subjects=len(own),
        steps=int(own["steps"].sum()),
        mae=mean_of(own["mae"], "rate"),
        mae_last=mean_of(own["mae_last"], "rate"),
        mse_ratio=scores.error_ratio(cases),
        coverage=mean_of(own["coverage"], "share"),
        coverage_pooled=quotient(sums["covered"].to_numpy(float), sums["bounded"].to_numpy(float), "share"),
    )


def _groupings(
    cases: pd.DataFrame, settings: Settings, baselines: Mapping[str, Baseline]
) -> Iterator[tuple[By, str | None, pd.Categorical]]:
    levels = {*_quantiles(cases["last_value"], 4), *([] if settings.threshold is None else [settings.threshold])}
    yield "level", None, _between(cases["last_value"], sorted(levels))

    spans = [Span(span) for span in _SPANS if span >= 12 * settings.step_seconds][:4]
    spans = [*map(settings.step.times, (12, 24, 60, 120))] if settings.step_unit else spans
    since = cases["step"] * settings.step_seconds
    yield "time_since_entry", None, _between(since, [span.seconds for span in spans], [*map(str, spans)])

    rows, subjects = pd.factorize(cases["subject_id"])
    own = [baselines.get(subject, {}) for subject in subjects]
    for field in sorted({field for each in own for field in each}):
        if (groups := _of_a_field(pd.Series([each.get(field) for each in own], dtype=object))) is not None:
            yield "baseline", field, groups.add_categories({_NOT_GIVEN} - {*groups.categories}).fillna(_NOT_GIVEN)[rows]


def _of_a_field(values: pd.Series) -> pd.Categorical | None:
    """Numbers are cut into thirds of the subjects. Text that no two subjects share is a name, and makes no groups."""
    numbers, texts = values.map(as_number), values.map(_as_category, na_action="ignore")
    if numbers.nunique() > _FEW_NUMBERS:
        return _between(numbers, _quantiles(numbers, 3))
    counts = texts.value_counts()
    if counts.max() < 2 and numbers.isna().all():
        return None
    common = sorted(counts.index[:MOST_CATEGORIES], key=lambda text: (np.nan_to_num(as_number(text)), text))
    return pd.Categorical(texts.where(texts.isin(common) | texts.isna(), _OTHER), [*dict.fromkeys([*common, _OTHER])])


def _as_category(value: float | str | bool) -> str:
    return str(value).lower() if isinstance(value, bool) else as_text(value)


def _quantiles(values: pd.Series, parts: int) -> list[float]:
    """The edges between equal parts, rounded to a tenth or less of the distance between the outer ones."""
    edges = np.nanquantile(values, np.arange(1, parts) / parts, method="higher")
    digits = 1 - int(np.floor(np.log10(np.ptp(edges)))) if np.ptp(edges) else 12
    return sorted({round(edge, digits) for edge in edges.tolist()})


def _between(values: pd.Series, edges: Sequence[float], names: Sequence[str] = ()) -> pd.Categorical:
    if not edges:
        return pd.Categorical(["all"] * len(values))
    names = names or [np.format_float_positional(edge, trim="-") for edge in edges]
    groups = [f"under {names[0]}", *(f"{low} to under {high}" for low, high in pairwise(names)), f"{names[-1]} or more"]
    return pd.Categorical(pd.cut(values, [-np.inf, *edges, np.inf], right=False, labels=groups))
