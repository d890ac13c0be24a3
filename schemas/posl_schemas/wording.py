"""A decoder's complaint in plain words, for settings, records and all that is stored."""

import re
from typing import Any

from msgspec import inspect

from posl_schemas.errors import suggest

_WORDS = {"int": "a whole number", "float": "a number", "str": "text", "bool": "true or false", "null": "null"}
_WORDS |= {"array": "a list", "object": "a table", "datetime": "a time"}
_WORDS |= {">=": "at least", "<=": "at most", ">": "more than", "<": "less than"}
_PHRASES = {
    r"^Expected `str` matching regex '\^\[(.*)\]\{(\d+),(\d+)\}\$'": r"must have \2 to \3 of the characters \1",
    r"^Expected (`\w+`) ([<>]=? .*?)(?:\.0)?$": r"must be \1 of \2",
    r"^Expected (`\w+`) of length": r"must be \1 with a length of",
    r"^Expected `int( \| null)?`, got `float`": "must be a whole number, with no point or exponent",
    r"^Expected(?= `)": "must be",
    r"^Invalid RFC3339.*": "must be a time such as 2021-01-01T11:05:00Z",
    r"^(Number|Integer value|Timestamp) (is )?out of range.*": "is out of range",
    r"^Input data was truncated": "is cut short",
    r"^(\w+)( data)? is malformed.*?( \(byte \d+\))?$": r"is malformed \1\3",
    r"^'utf-8' codec.*": "has text that is not UTF-8",
    r"^maximum recursion depth.*": "is nested too deeply",
}


def in_plain_words(error: Exception, kind: Any = Any, name: str = "") -> str:
    """`kind` is the type that was to be decoded, which tells the choices, and `name` is what to call the whole.

    >>> in_plain_words(ValueError("Expected `int` >= 1 - at `$.horizons[0]`"))
    'entry 1 of `horizons` must be a whole number of at least 1'
    """
    cause, is_key, path = re.findall(r"(?s)^(.*?)(?: - at (`key` in )?`\$([^`]*)`)?$", str(error))[0]
    place = "a name in " * bool(is_key) + _place(name + path)
    if found := re.match(r"(?s)Object missing required field (.*)", cause):
        return f"{place} lacks {found[1]}"
    if found := re.match(r"(?s)(?:(Object contains unknown field)|Invalid (?:enum )?value) (.*)", cause):
        known, wrong = _choices(inspect.type_info(kind), re.findall(r"\.(\w+)", path)), found[2][:80]
        hint = ". " + suggest(wrong.strip("`") if found[1] else "", map(str, known)) if known else ""
        return f"{place} {'has the unknown field' if found[1] else 'cannot be'} {wrong}{hint}"
    for pattern, phrase in _PHRASES.items():
        if re.match(pattern, cause):
            words = re.sub(pattern, phrase, cause).replace(", got", ", not").replace(" | ", "` or `")
            return place + " " + re.sub(r"`(\w+)`|[<>]=?", lambda x: _WORDS.get(x[1] or x[0], x[1]), words)
    return f"{cause} (in {place})" if name + path else cause  # These are our own words.


def _place(path: str) -> str:
    if found := re.fullmatch(r"(?s)(.*)\[(\d+|\.\.\.)\](.*)", path):
        entry = f"entry {int(found[2]) + 1}" if found[2].isdigit() else "an entry"
        return f"{_place(found[3])} in " * bool(found[3]) + entry + f" of {_place(found[1])}" * bool(found[1])
    return f"`{path.removeprefix('.')}`" if path else "it"


def _choices(info: inspect.Type, path: list[str]) -> list[Any]:
    """The fields or the values that are allowed at the end of `path`."""
    if isinstance(info, inspect.StructType | inspect.TypedDictType):
        fields = {field.name: field.type for field in info.fields}
        return _choices(fields.get(path[0], inspect.AnyType()), path[1:]) if path else list(fields)
    held = *getattr(info, "types", ()), getattr(info, "item_type", None), getattr(info, "value_type", None)
    return [*getattr(info, "values", ()), *(choice for each in held if each for choice in _choices(each, path))]
