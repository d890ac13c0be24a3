"""What is to be forecast, as people say it: a target, a step of "1h" and a horizon of "24h"."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from numbers import Real
from typing import Any, TypeAlias

from posl_schemas.errors import PoslError
from posl_schemas.loading import VITAL_SIGNS, step_changes
from posl_schemas.spans import DAY, WEEK, Span

SpanLike: TypeAlias = int | str | timedelta


@dataclass(frozen=True)
class Task:
    """A bare number is seconds for the step, and steps for a horizon. What is None is left to the settings."""

    target: str | None = None
    step: SpanLike | None = None
    horizon: SpanLike | Sequence[SpanLike] | None = None
    quantiles: str | Iterable[float] | None = None

    def changes(self, step: Span) -> dict[str, Any]:
        """To settings that have this `step`.

        >>> Task("load", "3mo", "1y,1").changes(Span(60))
        {'target': 'load', 'step_seconds': 7889238, 'step_unit': 'month', 'horizons': [4, 1]}
        """
        changes: dict[str, Any] = {}
        if (target := self.target) is not None:
            changes["target"] = str(target).lower() if str(target).lower() in VITAL_SIGNS else target
        if self.step is not None:
            changes |= step_changes(step := Span.parse(self.step, "--step"))
        if (given := self.horizon) is not None:
            spans = given.split(",") if isinstance(given, str) else given if isinstance(given, Sequence) else [given]
            changes["horizons"] = [steps for span in spans for steps in _horizons_in(span, step)]
        if (levels := self.quantiles) is not None:
            listed = (
                levels.split(",") if isinstance(levels, str) else levels if isinstance(levels, Iterable) else [levels]
            )
            # NumPy's numbers are taken too, and 0.30000000000000004 is meant to be 0.3.
            changes["quantiles"] = [round(float(each), 10) if isinstance(each, Real) else each for each in listed]
        return changes


def _horizons_in(span: SpanLike, step: Span) -> range:
    """
    >>> _horizons_in("1..2h", Span(1800))
    range(1, 5)
    """
    first, dots, last = span.partition("..") if isinstance(span, str) else (span, "", "")
    if not (horizons := range(steps_in(first, step), steps_in(last if dots else first, step) + 1)):
        raise PoslError(f"--horizon {span} must go from the nearest to the furthest")
    return horizons


def steps_in(horizon: SpanLike, step: Span) -> int:
    span = Span.parse(horizon, "--horizon", bare=step)
    if step.unit == "business_day" and span.unit is None and span.seconds % WEEK == 0:
        span = Span(span.seconds // WEEK * 5 * DAY, step.unit)
    if span.unit != step.unit:
        remedy = "say with --time-unit what the times count" if step.unit == "number" else "change --step"
        raise PoslError(
            f"a horizon of {span} is no fixed number of steps of {step}: give --horizon as a number of steps, "
            f"or {remedy}"
        )
    steps, rest = divmod(span.seconds, step.seconds)
    if rest or steps > 1440:
        raise PoslError(
            f"a horizon is a whole number of steps, at most 1,440, but {span} is "
            f"{span.seconds / step.seconds:,.6g} steps of {step}: change --horizon or --step"
        )
    return steps
