"""Scores what running pipelines have published, on the steps that all of them forecast."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import islice

import pandas as pd

from posl.evaluation.methods import BASELINES, notes_on, score_methods
from posl.evaluation.result import Evaluation
from posl.output.tables import COLUMNS, records_to_frame
from posl.scoring.baselines import exponential_smoothing, seasonal_naive
from posl.scoring.steps import scored, with_outcomes
from posl_schemas.errors import PoslError
from posl_schemas.records import Forecast
from posl_schemas.settings import Settings

Published = Iterable[tuple[Forecast, float]]  # Each with the Unix time at which Kafka got it.

# A pipeline that began later numbers steps and stays differently, so neither is in the key.
_KEY = ["subject_id", "horizon", "time", "target_time"]
_RECORDS_AT_ONCE = 20_000
_METHOD = "The published forecasts are scored, on the steps that every pipeline forecast."


def evaluate_pipelines(pipelines: Mapping[str, Published], settings: Settings) -> Evaluation:
    """The outcomes are the readings that the first pipeline's later forecasts name."""
    tables = {name: _table(name, published, settings) for name, published in pipelines.items()}
    first, *others = tables.values()
    first = with_outcomes(first, settings)
    own = scored(first.assign(seasonal=seasonal_naive(first, settings), smoothed=exponential_smoothing(first)))
    cases, prefixes = own, ["", *(f"{number} " for number in range(len(others)))]
    for prefix, other in zip(prefixes[1:], others, strict=True):
        # After a clock was set back a time comes twice, and nothing says which goes with which.
        theirs = other.drop_duplicates(_KEY, keep=False).set_index(_KEY)[["forecast", "lower", "upper", "published"]]
        cases = cases.drop_duplicates(_KEY, keep=False).join(theirs.add_prefix(prefix), on=_KEY, how="inner")
    if cases.empty:
        raise PoslError(
            "no step has an outcome and a forecast from every pipeline: they must share a horizon and have run for "
            f"longer than it, in steps of {settings.step}, or else give their --config"
        )
    cases, names = cases.reset_index(drop=True), dict(zip(tables, prefixes, strict=True))
    columns = {name: f"{prefix}forecast" for name, prefix in names.items()} | BASELINES
    table = score_methods(cases, columns)
    notes = [*notes_on(table, [*columns]), *_notes(own, cases, names, settings)]
    return Evaluation(table, pd.DataFrame(cases[[*COLUMNS, "outcome"]]), settings, _METHOD, notes=notes)


def _table(name: str, published: Published, settings: Settings) -> pd.DataFrame:
    parts, rest = [], iter(published)
    while lot := list(islice(rest, _RECORDS_AT_ONCE)):
        if other := next((record.target for record, _ in lot if record.target != settings.target), None):
            raise PoslError(
                f"the pipeline {name!r} forecasts {other[:80]!r}, not {settings.target!r}: "
                "compare pipelines of one target, and give it with --target or --config"
            )
        further = [(record.step, at) for record, at in lot for _ in record.horizons]
        if further:
            frame = records_to_frame(record for record, _ in lot)
            parts.append(frame.join(pd.DataFrame(further, columns=["step", "published"])))
    if not parts:
        raise PoslError(f"the pipeline {name!r} has published no forecast in that time")
    return pd.concat(parts).drop_duplicates([*_KEY, "step"], ignore_index=True)


def _notes(
    own: pd.DataFrame, cases: pd.DataFrame, prefixes: Mapping[str, str], settings: Settings
) -> Iterator[tuple[int, str]]:
    for horizon, some in cases.groupby("horizon"):
        if left_out := (own["horizon"] == horizon).sum() - len(some):
            yield (
                horizon,
                f"{left_out:,} more steps of the first pipeline are left out, as another did not forecast them.",
            )
        due = some[[f"{prefix}published" for prefix in prefixes.values()]].min(axis=1) + horizon * settings.step_seconds
        for name, prefix in prefixes.items():
            if late := (some[f"{prefix}published"] > due).sum():
                doubt = "as in a warm-up. A model that it trained meanwhile may have seen their outcomes"
                yield horizon, f"{name!r} published {late:,} of these over a horizon late, {doubt}."
