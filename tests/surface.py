"""All that programs may rely on, a line for each thing. `python tests/surface.py` prints it."""

import argparse
import inspect
import json
from pathlib import Path
from typing import get_args

import msgspec
from prometheus_client import REGISTRY

import posl
import posl_agents.worker  # noqa: F401  Importing it registers the metrics.
from posl import broker, cli
from posl_agents.kafka.topics import Topics
from posl_schemas import settings
from posl_schemas.json_schemas import json_schemas
from streams import series


def commands(parser, path="posl"):
    for position, action in enumerate(each for each in parser._actions if not each.option_strings):
        if isinstance(action, argparse._SubParsersAction):
            for name, command in action.choices.items():
                yield f"command {path} {name}"
                yield from commands(command, f"{path} {name}")
        else:
            yield f"argument {path} {position} {action.dest}"
    for action in parser._actions:
        for flag in action.option_strings:
            yield f"flag {path} {flag}"
            yield from (f"flag {path} {flag} {choice}" for choice in action.choices or ())


def parameters(name, function):
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        place = "" if each.kind in (each.KEYWORD_ONLY, each.VAR_KEYWORD) else f"{position} "
        yield f"python {name}({place}{each.name}{'' if each.default is each.empty else '='})"


def python_names():
    instances = {"Forecaster": posl.Forecaster()}
    for module in posl, broker:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            yield f"python {path}"
            if inspect.isclass(value) and issubclass(value, Exception):
                continue
            yield from parameters(path, value)
            for member in dir(instances.get(name, value)) if inspect.isclass(value) else ():
                if not member.startswith("_"):
                    yield f"python {path}.{member}"
                    if inspect.isroutine(method := getattr(value, member, None)):
                        yield from parameters(f"{path}.{member}", method)


def setting_names(kind, path):
    if isinstance(kind, type) and issubclass(kind, msgspec.Struct):
        for field in msgspec.structs.fields(kind):
            yield f"setting {path}{field.name}"
            yield from setting_names(field.type, f"{path}{field.name}.")
    elif isinstance(kind, str):
        yield f"setting {path[:-1]} = {kind}"
    else:
        for each in get_args(kind):
            yield from setting_names(each, path)


def learner_kinds():
    from pkgutil import resolve_name

    from posl_models.learners.historical.base import KINDS as HISTORICAL
    from posl_models.learners.individual.library import KINDS as INDIVIDUAL

    for table, kinds in ("individual", INDIVIDUAL), ("historical", HISTORICAL):
        for kind, path in kinds.items():
            yield f"learner {table} {kind}"
            yield from (f"learner {table} {kind} {name}" for name in inspect.signature(resolve_name(path)).parameters)


def presets_and_features():
    from posl_models.features.summary.summariser import feature_names

    yield from (f"setting ensembles.method = {name}" for name in (*settings.MINIMISERS, *settings.META_LEARNERS))
    for preset in Path(settings.__file__).with_name("presets").iterdir():
        if preset.stem == "none":  # It names nothing, so it cannot be loaded alone.
            continue
        loaded = posl.load_settings(preset=preset.stem)
        yield from (f"preset {preset.stem} {name}" for name in (*loaded.candidates, *loaded.ensembles))
    yield from (f"feature {name}" for name in feature_names(posl.load_settings({"link_by": "room"})))


def metrics():
    for collector in REGISTRY._collector_to_names:
        for family in collector.collect():
            if family.name.startswith("posl_"):
                yield f"metric {family.name} {family.type} {','.join(getattr(collector, '_labelnames', ()))}".strip()


def records():
    for name, schema in json_schemas().items():
        for record, definition in schema["$defs"].items():
            yield from (f"field {name} {record} {at} {field}" for at, field in enumerate(definition["properties"]))
            yield f"required {name} {record} {json.dumps(definition['required'])}" * (record == "Observation")
    yield from (f"topic {name}" for name in Topics.__annotations__ if name != "prefix")
    yield from (f"column {at} {name}" for at, name in enumerate(posl.forecast(series([70.0]))))


def surface():
    parts = (commands(cli._parser()), python_names(), setting_names(settings.Settings, ""), learner_kinds())
    return sorted({line for part in (*parts, presets_and_features(), metrics(), records()) for line in part if line})


if __name__ == "__main__":
    print("\n".join(surface()))
