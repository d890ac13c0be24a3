"""What is to be forecast, as people say it: a target, a step of "1h" and a horizon of "24h"."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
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
            changes["horizons"] = [steps_in(span, step) for span in spans]
        return changes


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
