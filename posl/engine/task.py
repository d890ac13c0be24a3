"""What is to be forecast, as people say it: a target, a step of "1h" and a horizon of "24h"."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from numbers import Integral
from typing import Any, TypeAlias

from posl_schemas.errors import PoslError
from posl_schemas.loading import VITAL_SIGNS

Span: TypeAlias = int | str | timedelta

_UNITS = {
    604_800: ("weeks", "week", "w"),
    86_400: ("days", "day", "d"),
    3600: ("hours", "hour", "h", "hr"),
    60: ("minutes", "minute", "m", "min"),
    1: ("seconds", "second", "s", "sec"),
}


@dataclass(frozen=True)
class Task:
    """A bare number is seconds for the step, and steps for a horizon. What is None is left to the settings."""

    target: str | None = None
    step: Span | None = None
    horizon: Span | Sequence[Span] | None = None

    def changes(self, step_seconds: int) -> dict[str, Any]:
        """To settings whose step is `step_seconds`.

        >>> Task("load", "30min", "2h,1").changes(60)
        {'target': 'load', 'step_seconds': 1800, 'horizons': [4, 1]}
        """
        changes: dict[str, Any] = {}
        if (target := self.target) is not None:
            changes["target"] = str(target).lower() if str(target).lower() in VITAL_SIGNS else target
        if self.step is not None:
            changes["step_seconds"] = step_seconds = _seconds(self.step, "--step", unit=1)
        if (given := self.horizon) is not None:
            spans = given.split(",") if isinstance(given, str) else given if isinstance(given, Sequence) else [given]
            changes["horizons"] = [steps_in(span, step_seconds) for span in spans]
        return changes


def steps_in(horizon: Span, step_seconds: int) -> int:
    steps, rest = divmod(seconds := _seconds(horizon, "--horizon", unit=step_seconds), step_seconds)
    if rest or steps > 1440:
        raise PoslError(
            f"a horizon is a whole number of steps, at most 1,440, but {in_words(seconds)} is "
            f"{seconds / step_seconds:,.6g} steps of {in_words(step_seconds)}: change --horizon or --step"
        )
    return steps


def in_words(seconds: int) -> str:
    """
    >>> in_words(5400), in_words(86_400)
    ('90 minutes', '1 day')
    """
    count, names = next((seconds // size, names) for size, names in _UNITS.items() if seconds % size == 0)
    return f"{count:,} {names[count == 1]}"


def _seconds(span: Span, flag: str, unit: int) -> int:
    seconds = 0.0
    if isinstance(span, timedelta):
        seconds = span.total_seconds()
    elif isinstance(span, str | Integral) and (
        found := re.fullmatch(r"(\d{1,9}(?:\.\d+)?)? ?([a-z]*)", str(span).strip().lower())
    ):
        size = next((size for size, names in _UNITS.items() if found[2] in names), 0) if found[2] else unit
        seconds = round(float(found[1] or bool(found[2])) * size, 6)
    if seconds < 1 or seconds % 1:
        raise PoslError(f"{span!r} is no length of time for {flag}: write it like 30s, 5min, 24h or 7d")
    return int(seconds)
