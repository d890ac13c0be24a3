"""Which settings apply, given a model, a preset, changes to it, and a task."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias
from zoneinfo import ZoneInfo

import msgspec

from posl.engine.model_settings import harm_in
from posl.engine.task import Task
from posl_models.pooled.model import PooledModel, contents_of
from posl_schemas.errors import PoslError, warn_of
from posl_schemas.loading import Changes, Config, change_settings, load_settings, read_changes
from posl_schemas.settings import MAX_KNOTS, KafkaSettings, Settings

ModelLike: TypeAlias = PooledModel | str | os.PathLike[str] | None
SettingsLike: TypeAlias = Settings | Config


def as_model(model: ModelLike) -> PooledModel | None:
    if isinstance(model, str | os.PathLike):
        return PooledModel.load(model)
    if model is None or isinstance(model, PooledModel):
        return model
    raise PoslError(f"`model` must be a PooledModel or the path of one, not a {type(model).__name__}")


@dataclass(frozen=True)
class Choice:
    """The task changes `config`, which changes the preset if one is named, and else the stored settings."""

    model: PooledModel | None = None
    config: SettingsLike = None
    preset: str | None = None
    task: Task = field(default_factory=Task)
    zone: ZoneInfo | None = None  # That of the recordings, whose days begin at its midnight.
    saved: Settings | None = None  # Those of a saved forecaster, which stand in for a model's.

    def __post_init__(self) -> None:
        if not (self.config is None or isinstance(self.config, Settings | Changes | Mapping | str | os.PathLike)):
            raise PoslError(f"`settings` must be Settings, a dictionary or a path, not a {type(self.config).__name__}")
        if isinstance(self.config, str | os.PathLike):  # It may be a pipe, which can be read only once.
            object.__setattr__(self, "config", read_changes(self.config))

    @property
    def has_no_target(self) -> bool:
        return self.task.target is None and self._is_open("target")

    @property
    def follows_cadence(self) -> bool:
        return self.task.target is not None and self.task.step is None and self._is_open("step_seconds")

    @property
    def may_be_numbered(self) -> bool:
        return self.follows_cadence or self.counts_by_one or self.settings().step_unit == "number"

    @property
    def counts_by_one(self) -> bool:
        """A step of a bare 1 is a second, unless the times turn out to be numbers with no unit."""
        return str(self.task.step) == "1" and replace(self, task=Task(self.task.target)).follows_cadence

    def for_reading(self) -> Settings:
        """Good enough to read recordings with, while their cadence is not known."""
        return replace(self, task=Task(self.task.target)).settings() if self.follows_cadence else self.settings()

    @property
    def builds_on_stored(self) -> bool:
        preset = self.preset or self._changes().table.get("preset", "model")
        return preset == "model" and not isinstance(self.config, Settings)

    def settings(self) -> Settings:
        stored, harm = self.saved or (self.model.settings if self.model else None), None
        base = self.config if isinstance(self.config, Settings) else None
        if stored and self.builds_on_stored and not (harm := self._harm_in(stored)):
            # Where a model was trained is not where it runs.
            base = self.saved or msgspec.structs.replace(stored, kafka=KafkaSettings())
        if harm and not self._may_change_default:
            raise PoslError(f"the stored settings are not taken, because {harm}. Pass your own (--config, `settings`)")
        settings = self._with(base, {})
        if task := self.task.changes(settings.step):
            settings = self._with(base, task)
        if self.zone and not settings.timezone and (not stored or stored.timezone == self.zone.key):
            settings = msgspec.structs.replace(settings, timezone=self.zone.key)
        if self.model:
            named = (isinstance(self.config, Settings) and not task) or "knots" in self._changes().table
            settings = settings if named else _at_the_knots_of(self.model, settings)
            self.model.check(settings)
        if stored and harm and settings.id != stored.id:
            warn_of(f"your changes apply to the default settings; the stored ones are not taken, because {harm}")
        return settings

    @property
    def _may_change_default(self) -> bool:
        return not (self.config is None or self.preset or "preset" in self._changes().table)

    def _harm_in(self, stored: Settings) -> str | None:
        harm = harm_in(stored)
        return harm_in(stored, own=self._with(None, {})) if harm and self._may_change_default else harm

    def _with(self, base: Settings | None, task: dict[str, Any]) -> Settings:
        (changes := self._changes()).table.update(task)
        if base is None:
            return load_settings(changes, self.preset)
        return change_settings(base, changes) if changes.table else base

    def _changes(self) -> Changes:
        return read_changes(None if isinstance(self.config, Settings) else self.config)

    def _is_open(self, name: str) -> bool:
        return not (self.model or isinstance(self.config, Settings) or name in self._changes().table)


def _at_the_knots_of(model: PooledModel, settings: Settings) -> Settings:
    """The ensembles run where the model has historical learners, and its path network serves the other horizons."""
    fitted, wanted = model.settings.ensemble_horizons, set(settings.horizons)
    if wanted <= set(fitted):
        knots = fitted if model.settings.knots and settings.horizons == model.settings.horizons else ()
    elif contents_of(model).path:
        knots = fitted
    else:
        knots = tuple(sorted({*settings.knots, *wanted.intersection(fitted)}))[:MAX_KNOTS] if settings.knots else ()
    return msgspec.structs.replace(settings, knots=knots)
