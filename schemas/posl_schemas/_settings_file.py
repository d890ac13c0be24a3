"""Reading settings: presets, the user's TOML file, and errors that say what to change."""

import os
import re
import tomllib
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import msgspec

from posl_schemas import settings as sections
from posl_schemas.errors import PoslError, suggest
from posl_schemas.settings import Settings

_PRESETS = files("posl_schemas") / "presets"
_LIBRARIES = ("individual", "historical", "ensembles")
_ABOUT_THE_TARGET = ("signals", "envelope", "threshold", "min_scale")
_SECTIONS: dict[str, type[msgspec.Struct]] = {
    "": Settings,
    "risk": sections.RiskSettings,
    "ensembles": sections.EnsembleSettings,
    "folds": sections.FoldSettings,
    "trainer": sections.TrainerSettings,
    "kafka": sections.KafkaSettings,
}


def resolve(config: str | os.PathLike[str] | Mapping[str, Any] | None, preset: str | None) -> Settings:
    if config is None or isinstance(config, Mapping):
        source, changes = "settings", dict(config or {})
    else:
        source, changes = str(config), _read(Path(config))
    named = changes.pop("preset", "default")
    try:
        return msgspec.convert(_merge(_preset(preset or named), changes), Settings, strict=False)
    except msgspec.ValidationError as error:
        raise PoslError(f"{source}: {_explain(str(error))}") from None


def _read(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise PoslError(f"{path} is not TOML: {error}") from None


def _preset(name: str) -> dict[str, Any]:
    known = sorted(file.name.removesuffix(".toml") for file in _PRESETS.iterdir())
    if name not in known:
        raise PoslError(f"there is no preset {name!r}. {suggest(str(name), known)}")
    preset = tomllib.loads((_PRESETS / f"{name}.toml").read_text(encoding="utf-8"))
    parent = preset.pop("preset", None)
    return _merge(_preset(parent), preset) if parent else preset


def _merge(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Tables merge key by key, and `false` takes an entry out."""
    target = changes.get("target", base["target"])
    if target != base["target"]:
        # A threshold of 65 means nothing for heart rate, and vital signs mean nothing for electric load.
        stays = ("signals",) if isinstance(target, str) and target in base.get("signals", {}) else ()
        base = {key: value for key, value in base.items() if key in stays or key not in _ABOUT_THE_TARGET}
    merged = base | changes
    for key, change in changes.items():
        if change is False and key in ("envelope", "threshold"):
            del merged[key]
        elif isinstance(change, Mapping):
            before = base[key] if isinstance(base.get(key), dict) else {}
            merged[key] = before | {name: _merge_entry(before.get(name), entry) for name, entry in change.items()}
            if key in (*_LIBRARIES, "signals"):
                merged[key] = {name: entry for name, entry in merged[key].items() if entry is not False}
    signals = merged.get("signals")
    if "envelope" not in changes and isinstance(signals, dict) and not set(merged.get("envelope", ())) <= set(signals):
        del merged["envelope"]
    return merged


def _merge_entry(before: Any, change: Any) -> Any:
    """A learner keeps its other options, unless it becomes another kind of learner."""
    if isinstance(before, Mapping) and isinstance(change, Mapping):
        same_kind = change.get("kind", before.get("kind")) == before.get("kind")
        return {**before, **change} if same_kind else change
    return change


def _explain(message: str) -> str:
    if unknown := re.match(r"Object contains unknown field `(.*?)`(?: - at `\$\.(\w+))?", message):
        name, section = unknown[1], unknown[2] or ""
        where = f" under [{section}]" if section else ""
        for other, struct in _SECTIONS.items():
            if name in struct.__struct_fields__:
                home = f"under [{other}]" if other else "at the top, before any [section]"
                return f"the setting {name!r}{where} belongs {home}"
        return f"there is no setting {name!r}{where}. {suggest(name, _SECTIONS[section].__struct_fields__)}"
    return message.replace("`$.", "`")
