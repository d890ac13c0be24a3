"""The flags of the command line as keywords of Python: in the arguments, and in the messages."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Literal, TypedDict
from zoneinfo import ZoneInfo

import msgspec

from posl.engine.task import SpanLike
from posl.readers.shared.recording import ReadOptions
from posl.readers.shared.signals import convert
from posl.readers.tables.columns import ROLES
from posl_schemas.errors import PoslError, suggest
from posl_schemas.settings import Settings
from posl_schemas.wording import in_plain_words


class _Plain(TypedDict, total=False):
    columns: Mapping[str, str]
    units: Mapping[str, str]
    repeated_hour: Literal["first", "second"] | None
    date_order: Literal["dmy", "mdy"] | None
    time_unit: Literal["ms", "s", "min", "h", "excel"] | None
    decimal: Literal[".", ","] | None
    encoding: str | None
    sheet: str | None
    drop_extra_cells: bool
    panel: bool
    as_is: bool


class Keywords(_Plain, total=False):
    """Each is the flag of the same name. `columns` and `units` are dictionaries, as in `columns={"map": "ART1"}`."""

    target: str | None
    step: SpanLike | None
    horizon: SpanLike | Sequence[SpanLike] | None
    quantiles: Sequence[float] | None
    timezone: str | ZoneInfo | None
    missing: str | Sequence[str]
    future: Any


_PAIR = re.compile(r"--(column|unit) ([^\s=]+)=('(?:[^']|'\"'\"')*'|[^\s,;]*[^\s,;.])")
_CHOICE = re.compile(r"--(repeated-hour|date-order|time-unit|decimal) (first|second|dmy|mdy|ms|excel|h\b|[.,](?!\w))")
_FLAG = re.compile(r"--([a-z-]+)")


def read_options_of(keywords: Mapping[str, Any], settings: Settings, may_be_numbered: bool = False) -> ReadOptions:
    if unknown := keywords.keys() - Keywords.__annotations__.keys():
        raise TypeError(f"there is no keyword {min(unknown)!r}. {suggest(min(unknown), Keywords.__annotations__)}")
    try:
        plain = msgspec.convert(dict(keywords), _Plain)
    except msgspec.ValidationError as error:
        raise PoslError(f"among the keywords, {in_plain_words(error, _Plain)}") from None
    zone, missing = zone_of(keywords.get("timezone")), keywords.get("missing", ())
    texts = (missing,) if isinstance(missing, str) else tuple(map(str, missing))
    options = ReadOptions(settings, timezone=zone, missing=texts, may_be_numbered=may_be_numbered, **plain)
    signals = list(settings.ranges)
    for flag, names, known in ("column", options.columns, [*signals, *ROLES]), ("unit", options.units, signals):
        if strange := [name for name in names if name not in known]:
            raise PoslError(
                f"--{flag} names {strange[0]!r}, which the settings do not use. {suggest(strange[0], known)}"
            )
    for signal, unit in options.units.items():
        convert(1.0, unit, signal)
    return options


def zone_of(zone: str | ZoneInfo | None) -> ZoneInfo | None:
    try:
        return ZoneInfo(str(zone)) if zone else None
    except (KeyError, ValueError, OSError):
        raise PoslError(f"{zone!r} is no time zone; write it like Europe/Paris") from None


def as_keywords(message: str) -> str:
    """
    >>> as_keywords("choose with --column map='ART 1', give --date-order dmy, or check --timezone")
    'choose with columns={"map": "ART 1"}, give date_order="dmy", or check `timezone`'
    >>> as_keywords("give --column name=kind --column value=amount.")
    'give columns={"name": "kind", "value": "amount"}.'
    """

    def flag(found: re.Match[str]) -> str:
        names = (name := found[1].replace("-", "_")), f"{name}s"
        if _Plain.__annotations__.get(name) is bool:
            return f"{name}=True"
        return next((f"`{each}`" for each in names if each in Keywords.__annotations__), found[0])

    def pair(found: re.Match[str]) -> str:
        theirs = found[3][1:-1].replace("'\"'\"'", "'") if found[3].startswith("'") else found[3]
        return f"{found[1]}s={{{_quoted(found[2])}: {_quoted(theirs)}}}"

    message = _CHOICE.sub(lambda found: f'{found[1].replace("-", "_")}="{found[2]}"', _PAIR.sub(pair, message))
    message = message.replace('"} columns={', '", ')
    return _FLAG.sub(flag, message.replace("--target NAME", 'target="NAME"'))


@contextmanager
def errors_as_keywords() -> Iterator[None]:
    try:
        yield
    except PoslError as error:
        error.args = (as_keywords(str(error)),)
        raise


def _quoted(text: str) -> str:
    return msgspec.json.encode(text).decode()
