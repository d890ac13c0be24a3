"""Reading settings: presets, the user's TOML file, and errors that say what to change."""

import functools
import os
import re
import tomllib
from collections.abc import Collection, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_origin

import msgspec
from msgspec import json

from posl_schemas import settings as sections
from posl_schemas.encodings import marked_encoding
from posl_schemas.errors import PoslError, suggest
from posl_schemas.settings import META_LEARNER_PLUG_INS, META_LEARNERS, MINIMISERS, Settings
from posl_schemas.signals import Signal
from posl_schemas.tailoring import LIBRARIES, tailor

_PRESETS = files("posl_schemas") / "presets"
_ABOUT_THE_TARGET = ("signals", "envelope", "threshold", "min_scale")
_TOML_RULES = 'Write `name = value`, with text in straight quotes ("map") and a point in decimals (0.9).'
_SECTIONS: dict[str, type[msgspec.Struct]] = {
    "": Settings,
    "risk": sections.RiskSettings,
    "ensembles": sections.EnsembleSettings,
    "folds": sections.FoldSettings,
    "trainer": sections.TrainerSettings,
    "kafka": sections.KafkaSettings,
    "signals": Signal,
    "episodes": sections.EpisodeSettings,
}


class Changes(NamedTuple):
    source: str  # What messages call them.
    table: dict[str, Any]


Config = str | os.PathLike[str] | Mapping[str, Any] | Changes | None


def load_settings(config: Config = None, preset: str | None = None) -> Settings:
    """A preset's settings, with changes on top.

    Parameters
    ----------
    config
        The changes: the path of a TOML file, or a mapping of the same shape. Tables merge key by key, and `false` takes
        an entry out.
    preset
        The name of the preset, such as "bare" or "paper". Without it, the one that `config` names is used, or else
        "default".

    Examples
    --------
    >>> load_settings({"horizons": [5, 15], "risk": {"time_weights": "paper"}}).horizons
    (5, 15)
    """
    source, changes = read_changes(config)
    named = changes.pop("preset", "default")
    if (preset or named) == "model":
        raise PoslError(f"{source}: the preset 'model' stands for the settings of --model, and there is none")
    table = _merge(_preset(preset or named), changes)
    return _settle(source, tailor(table, changes, vital_signs=_preset("bare")["signals"]))


def change_settings(settings: Settings, config: Config) -> Settings:
    """As `load_settings`, with these settings in place of a preset."""
    source, changes = read_changes(config)
    changes.pop("preset", None)
    base = {name: value for name, value in json.decode(json.encode(settings)).items() if value is not None}
    return _settle(source, _merge(base, changes))


def read_changes(config: Config) -> Changes:
    if isinstance(config, Changes):
        return Changes(config.source, dict(config.table))
    if config is None or isinstance(config, Mapping):
        return Changes("settings", dict(config or {}))
    return Changes(str(config), _read(Path(config)))


@functools.cache
def preset_patterns() -> frozenset[str]:
    tables = [table for library in LIBRARIES for table in _preset("default").get(library, {}).values()]
    return frozenset(pattern for table in tables for pattern in table.get("inputs", ()))


def _settle(source: str, table: dict[str, Any]) -> Settings:
    try:
        settings = msgspec.convert(table, Settings, strict=False)
    except msgspec.ValidationError as error:
        raise PoslError(f"{source}: {_explain(str(error))}") from None
    _check_method(source, settings.risk.selector, ("discrete", *META_LEARNERS))
    for ensemble in settings.ensembles.values():
        _check_method(source, ensemble.method, (*MINIMISERS, *META_LEARNERS))
    return settings


def _check_method(source: str, method: str, built_in: Collection[str]) -> None:
    if method not in built_in and ":" not in method:
        from importlib.metadata import entry_points

        if method not in (installed := entry_points(group=META_LEARNER_PLUG_INS).names):
            raise PoslError(f"{source}: there is no method {method!r}. {suggest(method, [*built_in, *installed])}")


def _read(path: Path) -> dict[str, Any]:
    text = _decode(path.read_bytes()).replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
    try:
        return _fold_case(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        line = re.search(r"line (\d+)", str(error))
        quoted = text.split("\n")[int(line[1]) - 1 if line else -1].strip()[:100]
        raise PoslError(f"{path} is not TOML: {error}: {quoted!r}. {_TOML_RULES}") from None


def _decode(data: bytes) -> str:
    """As editors save it. In TOML only comments and names go beyond ASCII, so a guess at the code page is safe."""
    if encoding := marked_encoding(data):
        return data.decode(encoding, errors="replace")
    if 0 in data[:2]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def _fold_case(table: dict[str, Any], section: str = "") -> dict[str, Any]:
    """Our own names and choices count in any letter case. The user's, such as those of signals, stay as they are."""
    fields = {field.name: field.type for field in msgspec.structs.fields(_SECTIONS[section])}
    folded: dict[str, Any] = {}
    for key, value in table.items():
        name = key.strip().lower().replace("-", "_").replace(" ", "_")
        name = name if name in fields or name == "preset" else key
        if name in folded:
            raise PoslError(f"the setting {name!r} is given twice")
        is_vital = name == "target" and str(value).strip().lower() in _preset("bare")["signals"]
        if isinstance(value, str) and (is_vital or name == "preset" or get_origin(fields.get(name)) is Literal):
            value = value.strip().lower()
        elif name in ("horizons", "seasons", "lags", "windows"):
            listed = value if isinstance(value, list) else [] if value is False else [value]
            value = [each.strip().lower() if isinstance(each, str) else each for each in listed]
        elif name == "signals" and isinstance(value, dict):
            value = {key: _fold_case(each, name) if isinstance(each, dict) else each for key, each in value.items()}
        elif name in _SECTIONS and name != "ensembles" and not section and isinstance(value, dict):
            value = _fold_case(value, name)
        folded[name] = value
    return folded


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
        if change is False and key in ("envelope", "threshold", "timezone"):
            del merged[key]
        elif isinstance(change, Mapping):
            before = base[key] if isinstance(base.get(key), dict) else {}
            merged[key] = before | {name: _merge_entry(before.get(name), entry) for name, entry in change.items()}
            if key in (*LIBRARIES, "signals"):
                merged[key] = {name: entry for name, entry in merged[key].items() if entry is not False}
    signals = merged.get("signals")
    if "envelope" not in changes and isinstance(signals, dict) and not set(merged.get("envelope", ())) <= set(signals):
        del merged["envelope"]
    return merged


def _merge_entry(before: Any, change: Any) -> Any:
    """A learner keeps its other options, unless it becomes another kind of learner. A signal keeps its range."""
    if isinstance(before, list) and isinstance(change, Mapping) and change.get("kind") != "category":
        return {"range": before, **change}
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
