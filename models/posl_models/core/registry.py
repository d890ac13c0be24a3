"""From a learner's table in the settings to the learner. Its options may come from anyone, so they have bounds."""

import inspect
import re
import zlib
from collections.abc import Mapping
from numbers import Real
from pkgutil import resolve_name
from typing import Any

import msgspec

from posl_schemas.errors import PoslError, suggest

# Settings of the first release may name a built-in learner by the path that it had then.
_MOVED = re.compile(r"^posl_models\.(individual|historical)\b")


def build(name: str, table: Mapping[str, Any], built_in: Mapping[str, str], group: str) -> Any:
    """`kind` is one of ours, an entry point in `group`, or an import path. The other keys are its arguments.

    Only the user's own settings come here, never those in a pooled model, since an import runs code.
    """
    options = dict(table)
    factory = _find(name, options.pop("kind", None), built_in, group)
    parameters = inspect.signature(factory).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for option in options.keys() - parameters.keys():
            raise PoslError(f"the learner {name!r} has no option {option!r}. {suggest(option, parameters)}")
    try:
        return factory(**options)
    except (TypeError, ValueError) as error:
        raise PoslError(f"the options of the learner {name!r} are unfit: {error}") from error


def meaning(*parts: object) -> str:
    """For the name of a state's block. With other options or inputs, the same numbers would mean something else."""
    return f"{zlib.crc32(msgspec.json.encode(parts, order='sorted', enc_hook=repr)):08x}"


def _find(name: str, kind: object, built_in: Mapping[str, str], group: str) -> Any:
    if not isinstance(kind, str):
        raise PoslError(f"the learner {name!r} needs a `kind`. {suggest('', built_in)}")
    path = _MOVED.sub(r"posl_models.learners.\1", built_in.get(kind, kind))
    if ":" not in path:
        from importlib.metadata import entry_points

        installed = {point.name: point.value for point in entry_points(group=group)}
        if kind not in installed:
            raise PoslError(f"the learner {name!r} is of no known kind. {suggest(kind, [*built_in, *installed])}")
        path = installed[kind]
    try:
        return resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise PoslError(f"the learner {name!r} cannot be loaded from {path!r}: {error}") from error


def whole(name: str, value: int, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int) or not low <= value <= high:
        raise ValueError(f"`{name}` must be a whole number from {low} to {high}, not {value!r}")
    return value


def number(name: str, value: float, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
        raise ValueError(f"`{name}` must be a number from {low:g} to {high:g}, not {value!r}")
    return float(value)


def positive(name: str, value: float) -> float:
    if not isinstance(value, Real) or not value > 0:
        raise ValueError(f"`{name}` must be positive, not {value!r}")
    return float(value)


def flag(name: str, value: bool) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"`{name}` must be true or false, not {value!r}")
    return value


def names(name: str, value: object) -> tuple[str, ...]:
    if not isinstance(value, list | tuple) or not value or not all(isinstance(each, str) for each in value):
        raise ValueError(f"`{name}` must be a list of one or more features, not {value!r}")
    return tuple(value)
