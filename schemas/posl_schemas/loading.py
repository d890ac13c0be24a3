"""Reading settings: presets, the user's TOML file, and errors that say what to change."""

import functools
import math
import os
import re
import tomllib
from collections.abc import Mapping
from importlib.resources import files
from itertools import product
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_origin

import msgspec

from posl_schemas import settings as sections
from posl_schemas.encodings import marked_encoding
from posl_schemas.errors import PoslError, suggest
from posl_schemas.settings import META_LEARNER_PLUG_INS, META_LEARNERS, MINIMISERS, Settings
from posl_schemas.signals import KNOWN_AHEAD, Range, Signal
from posl_schemas.spans import Span
from posl_schemas.tailoring import LIBRARIES, knots_for, tailor
from posl_schemas.wording import in_plain_words

_PRESETS = files("posl_schemas") / "presets"
VITAL_SIGNS = frozenset(tomllib.loads((_PRESETS / "bare.toml").read_text(encoding="utf-8"))["signals"])
_ABOUT_THE_TARGET = ("signals", "envelope", "threshold", "threshold_by", "min_scale")
# The tables whose keys are the user's own names, and what each name stands for.
_NAMED: dict[str, Any] = dict.fromkeys(LIBRARIES, dict[str, Any]) | {"codes": str, "signals": Range | Signal}
_NAMED["ensembles"] = sections.EnsembleSettings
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
    base = _preset(preset or named)
    users = {name for section in (*LIBRARIES, "signals") for name in _table(changes.get(section))}
    needs, seasons = base.pop("needs", {}), base.pop("seasons", [])
    for library, name in product(LIBRARIES, users & needs.keys()):
        needs.pop(name, None)
        if name not in _table(changes.get(library)):  # The user's own name comes first.
            base.get(library, {}).pop(name, None)
    task = _settle(source, table := _knotted(source, base, changes))
    tailored = tailor(task, [] if "seasons" in changes else seasons, needs, is_vital=task.target in VITAL_SIGNS)
    return _settle(source, _merge(table, tailored))


def change_settings(settings: Settings, config: Config) -> Settings:
    """As `load_settings`, with these settings in place of a preset."""
    source, changes = read_changes(config)
    changes.pop("preset", None)
    base = _as_table(settings)
    for library in LIBRARIES:  # A file may give only the options in which a learner differs from the default's.
        for name in filter((default := _preset("default")[library]).get, _table(changes.get(library))):
            base[library].setdefault(name, default[name])
    if _table(changes.get("risk")).keys() & {"restraint", "anchor"}:  # A stored `caution` would overrule them.
        base["risk"].pop("caution", None)
        base["risk"]["restraint"], base["risk"]["anchor"], _ = settings.risk.guards
    return _settle(source, _knotted(source, base, changes))


def _knotted(source: str, base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Other horizons get knots of their own, unless the changes name some."""
    if isinstance(given := changes.get("horizons"), list | tuple | range | str):
        changes = changes | {
            "horizons": [one for each in ([given] if isinstance(given, str) else given) for one in _spelt_out(each)]
        }
    table = _change(base, changes)
    if "knots" in changes or table.get("horizons", []) == list(base.get("horizons", ())):
        return table
    task = _settle(source, table | {"knots": [1]})
    has_plans = bool(task.holidays) or any(each.kind in KNOWN_AHEAD for each in task.context.values())
    return table | {"knots": knots_for(task.horizons, has_plans)}


def _spelt_out(horizons: Any) -> Any:
    ends = re.fullmatch(r"(\d{1,4}) ?\.\. ?(\d{1,4})", horizons) if isinstance(horizons, str) else None
    return range(int(ends[1]), int(ends[2]) + 1) if ends else [horizons]


def as_toml(settings: Settings) -> str:
    """A file that gives exactly these settings, whatever the presets hold."""
    import tomlkit

    table = {"preset": "none"} | _as_table(settings)
    for name, signal in table["signals"].items():
        if isinstance(signal, dict):  # Under a heading it would move behind the plain ranges, and their order counts.
            table["signals"][name] = tomlkit.inline_table()
            table["signals"][name].update(signal)
    try:
        return tomlkit.dumps(table).replace("\xa0", "\\u00a0")  # Unescaped, it is read as a space.
    except TypeError:
        raise PoslError("a learner has an option that only Python can give, such as None, and TOML cannot") from None


def _as_table(value: Any) -> Any:
    """Settings as TOML can hold them: what is not set is left out, and an open end of a range is infinite."""
    if isinstance(value, msgspec.Struct):
        fields = msgspec.structs.asdict(value).items()
        return {name: _as_table(each) for name, each in fields if each is not None and each != (None, None)}
    if isinstance(value, tuple) and len(value) == 2 and None in value:
        return -math.inf if value[0] is None else value[0], math.inf if value[1] is None else value[1]
    return {name: _as_table(each) for name, each in value.items()} if isinstance(value, dict) else value


def read_changes(config: Config) -> Changes:
    if isinstance(config, Changes):
        return Changes(config.source, dict(config.table))
    if config is None or isinstance(config, Mapping):
        source, table = "settings", dict(config or {})
    else:
        source, table = str(config), _read(Path(config))
    if "step" in table:
        if "step_seconds" in table:
            raise PoslError(f"{source}: give `step` or `step_seconds`, not both")
        table |= step_changes(Span.parse(table.pop("step"), f"`step` in {source}"))
    return Changes(source, table)


def step_changes(step: Span) -> dict[str, Any]:
    return {"step_seconds": step.seconds, "step_unit": step.unit or False}


@functools.cache
def preset_patterns() -> frozenset[str]:
    tables = [table for library in LIBRARIES for table in _preset("default")[library].values()]
    return frozenset(pattern for table in tables for pattern in table.get("inputs", ()))


def _settle(source: str, table: dict[str, Any]) -> Settings:
    for section, kind in _NAMED.items():  # One by one, since the decoder would not say which entry is wrong.
        for name, entry in _table(table.get(section)).items():
            _convert(source, entry, kind, f"{section}.{name}")
    settings: Settings = _convert(source, table, Settings)
    methods = [(settings.risk.selector, ("discrete",)), *((x.method, MINIMISERS) for x in settings.ensembles.values())]
    for method, minimisers in methods:
        if method not in (built_in := (*minimisers, *META_LEARNERS)) and ":" not in method:
            from importlib.metadata import entry_points

            if method not in (installed := entry_points(group=META_LEARNER_PLUG_INS).names):
                raise PoslError(f"{source}: there is no method {method!r}. {suggest(method, [*built_in, *installed])}")
    return settings


def _convert(source: str, value: Any, kind: Any, name: str = "") -> Any:
    try:
        return msgspec.convert(value, kind, strict=False)
    except msgspec.ValidationError as error:
        if not (unknown := re.match(r"Object contains unknown field `(.*?)`(?: - at `\$\.(\w+))?", str(error))):
            raise PoslError(f"{source}: {in_plain_words(error, kind, name)}") from None
    setting, section = unknown[1], name or unknown[2] or ""
    where = f" under [{section}]" if section else ""
    for other, struct in _SECTIONS.items():
        if setting in struct.__struct_fields__:
            home = f"under [{other}]" if other else "at the top, before any [section]"
            raise PoslError(f"{source}: the setting {setting!r}{where} belongs {home}")
    known = _SECTIONS[section.partition(".")[0]].__struct_fields__
    raise PoslError(f"{source}: there is no setting {setting!r}{where}. {suggest(setting, known)}")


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
        name = name if name in fields or name in ("preset", "step") else key
        if name in folded:
            raise PoslError(f"the setting {name!r} is given twice")
        is_vital = name == "target" and str(value).strip().lower() in VITAL_SIGNS and table.get("preset") != "none"
        if isinstance(value, str) and (is_vital or name == "preset" or get_origin(fields.get(name)) is Literal):
            value = value.strip().lower()
        elif not section and name in ("horizons", "knots", "quantiles", "seasons", "lags", "windows"):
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


def _change(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """The merged tables, less what the changes have made meaningless."""
    if (target := changes.get("target", base.get("target"))) != base.get("target"):
        # A threshold of 65 means nothing for heart rate, and vital signs mean nothing for electric load.
        stays = ("signals",) if isinstance(target, str) and target in base.get("signals", {}) else ()
        base = {key: value for key, value in base.items() if key in stays or key not in _ABOUT_THE_TARGET}
    if changes.get("step_seconds", base.get("step_seconds")) != base.get("step_seconds"):
        base = {key: value for key, value in base.items() if key != "step_unit"}
    merged = _merge(base, changes)
    if "envelope" not in changes and not set(merged.get("envelope", ())) <= set(_table(merged.get("signals"))):
        del merged["envelope"]
    return merged


def _merge(base: dict[str, Any], changes: Mapping[str, Any], path: tuple[str, ...] = ()) -> dict[str, Any]:
    """Tables merge key by key. `false` takes out a named entry, or a setting that may be left unset."""
    merged = {**base, **changes}
    for key, change in changes.items():
        before = base.get(key)
        if path == ("signals",) and before and (isinstance(before, dict) or isinstance(change, Mapping)):
            before, change = ({"range": x} if isinstance(x, list | tuple) else x for x in (before, change))
        if change is False and _may_go(path, key):
            del merged[key]
        elif isinstance(change, Mapping):
            before = _table(before)
            # Another kind of learner has other options, and a category has no range.
            is_other = change.get("kind", before.get("kind")) != before.get("kind")
            starts_anew = is_other and len(path) == 1 and (path[0] != "signals" or change["kind"] == "category")
            merged[key] = _merge({} if starts_anew else before, change, (*path, key))
    return merged


def _may_go(path: tuple[str, ...], key: str) -> bool:
    if (section := path[0] if path else "") in _NAMED and len(path) == 1:
        return True
    fields = msgspec.structs.fields(_SECTIONS[section]) if section in _SECTIONS and len(path) < 3 else ()
    return any(field.name == key and field.default is None for field in fields)


def _table(value: Any) -> dict[str, Any]:
    """Anything but a table counts as empty here, and is refused by `_settle`."""
    return dict(value) if isinstance(value, Mapping) else {}
