"""From what a caller in Python passes to settings, a model and observations."""

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from posl.engine.choosing import Choice, ModelLike, SettingsLike, as_model
from posl.engine.task import Task
from posl.readers.intake import Intake
from posl.readers.keywords import as_keywords, errors_as_keywords, read_options_of, zone_of
from posl.readers.plans import Plans
from posl.readers.shared.recording import LostRows, ReadOptions, ValuesOf
from posl.readers.tables.frames import as_pandas, own_target, subjects_frame
from posl_models.pooled.gaps import model_gaps
from posl_models.pooled.model import PooledModel
from posl_schemas.decoding import to_observation
from posl_schemas.errors import PoslError, warn_of
from posl_schemas.loading import load_settings
from posl_schemas.records import Observation
from posl_schemas.settings import Settings

Data: TypeAlias = Any  # A path or a list of them, a frame of any library, a pandas series, or observations.


@dataclass(frozen=True)
class Inputs:
    settings: Settings
    model: PooledModel | None
    observations: Iterable[Observation]
    plans: Plans | None = None


def take_inputs(
    data: Data, subjects: Data, given: ModelLike, settings: SettingsLike, keywords: Mapping[str, Any]
) -> Inputs:
    with errors_as_keywords():
        model, task = as_model(given), Task(*map(keywords.get, ("target", "step", "horizon", "quantiles")))
        choice = Choice(model, settings, task=task, zone=zone_of(keywords.get("timezone")))
        if choice.has_no_target:
            implied = own_target(data, ReadOptions(load_settings(), columns=keywords.get("columns", {})))
            choice = replace(choice, task=replace(task, target=implied))
        options = read_options_of(keywords, choice.for_reading(), choice.may_be_numbered)
        if (intake := _read(data, subjects, keywords.get("future"), options, choice)) is None:
            chosen = choice.settings()
            observations: Iterable[Observation] = map(partial(to_observation, categories=chosen.categories), data)
        else:
            chosen = intake.settle()
            _warn(intake, model)
            observations = _and_close(intake)
    for gap in model_gaps(model, chosen) if model and (settings is not None or task != Task()) else ():
        warn_of(gap)
    return Inputs(chosen, model, observations, intake.plans if intake else None)


def _read(data: Data, subjects: Data, future: Data, options: ReadOptions, choice: Choice) -> Intake | None:
    """None for observations, which need no reading."""
    paths, frame = _paths(data), as_pandas(data)
    if frame is None and not paths:
        if isinstance(data, Mapping | bytes) or not isinstance(data, Iterable):
            raise PoslError(
                f"`data` must be a DataFrame, a series, a path or observations, not a {type(data).__name__}"
            )
        if subjects is not None:
            raise PoslError("`subjects` goes with a DataFrame: observations carry their covariates in `baseline`")
        if future is not None:
            raise PoslError("`future` goes with a DataFrame: observations carry their plans as `NAME+K`")
        return None
    table, file = subjects_frame(subjects), next(iter(_paths(subjects)), None)
    if subjects is not None and table is None and file is None:
        raise PoslError(f"`subjects` must be a DataFrame or a path, not a {type(subjects).__name__}")
    intake = Intake(options, choice)
    try:
        if frame is None:
            intake.add_files(paths, file)
            intake.require_target()
        else:
            intake.add_frame(frame, file)
        if table is not None:
            intake.add_subjects_frame(table)
        if future is not None:
            intake.add_future(_frame_or_path(future))
    except BaseException:
        intake.ordering.close()
        raise
    return intake


def _frame_or_path(future: Data) -> Data:
    if isinstance(future, str | os.PathLike):
        return Path(future)
    if (frame := as_pandas(future)) is None:
        raise PoslError(f"`future` must be a DataFrame or a path, not a {type(future).__name__}")
    return frame


def _paths(data: Data) -> list[Path]:
    listed = data if isinstance(data, list | tuple) else [data]
    return [*map(Path, listed)] if all(isinstance(each, str | os.PathLike) for each in listed) else []


def _warn(intake: Intake, model: PooledModel | None) -> None:
    notes = [*intake.caveats(model), *(intake.without_target if intake.ordering.rows else ())]
    if columns := [what.label for what in +intake.ignored if isinstance(what, ValuesOf)]:
        notes.insert(0, f"these columns are not used, as `[signals]` does not name them: {columns}")
    if rows := {what: count for what, count in (+intake.ignored).items() if isinstance(what, LostRows)}:
        notes.insert(0, f"some rows were left out: {rows}")
    for note in notes:
        warnings.warn(as_keywords(note), stacklevel=4)


def _and_close(intake: Intake) -> Iterator[Observation]:
    with intake:
        yield from intake.observations()


def from_frame(frame: Data, subjects: Data, settings: Settings) -> Iterable[Observation]:
    return take_inputs(frame, subjects, None, settings, {}).observations
