"""Lengths of time as people and pandas write them. Months, business days and numbered steps have a nominal length."""

import re
from datetime import timedelta
from numbers import Integral
from typing import Literal, NamedTuple

from posl_schemas.errors import PoslError

DAY, WEEK = 86_400, 604_800
MONTH = 2_629_746  # The mean one.

StepUnit = Literal["month", "business_day", "number"]
UNIT_SECONDS: dict[StepUnit | None, int] = {None: 1, "month": MONTH, "business_day": DAY, "number": DAY}


class Span(NamedTuple):
    """
    >>> [str(Span.parse(text, "--step")) for text in ("90min", "QS", "24mo", "B")]
    ['90 minutes', '3 months', '2 years', '1 business day']
    """

    seconds: int
    unit: StepUnit | None = None

    @classmethod
    def parse(cls, given: object, name: str, bare: "Span | None" = None) -> "Span":
        """A number alone counts in `bare`, or else in seconds. `name` is what an error calls it."""
        count, one = 0.0, None
        if isinstance(given, timedelta):
            count, one = given.total_seconds(), cls(1)
        elif isinstance(text := getattr(given, "freqstr", given), str | Integral) and (
            found := re.fullmatch(r"(\d{1,9}(?:\.\d+)?)? ?([A-Za-z][A-Za-z -]*)?", str(text).strip())
        ):
            if found[2] == "M":
                n = found[1] or 1
                raise PoslError(f"{given!r} for {name} may be months or minutes: write {n}mo or {n}min")
            count, one = float(found[1] or bool(found[2])), _named(found[2]) if found[2] else bare or cls(1)
        if one is None or (seconds := round(count * one.seconds, 6)) < 1 or seconds % UNIT_SECONDS[one.unit]:
            raise PoslError(
                f"{given!r} is no length of time for {name}: write it like 30s, 5min, 24h or 7d, "
                "or like 1bd, 1mo or 1y for business days, months and years"
            )
        return cls(int(seconds), one.unit)

    def times(self, count: int) -> "Span":
        return Span(count * self.seconds, self.unit)

    @property
    def short(self) -> str:
        """As it can be typed."""
        count, names = self._counted()
        return f"{count}{names[2]}"

    def __str__(self) -> str:
        count, names = self._counted()
        return f"{count:,} {names[count == 1]}"

    def _counted(self) -> tuple[int, tuple[str, ...]]:
        one = next(one for one in _NAMES if one.unit == self.unit and self.seconds % one.seconds == 0)
        return self.seconds // one.seconds, _NAMES[one]


_NAMES = {
    Span(WEEK): ("weeks", "week", "w"),
    Span(DAY): ("days", "day", "d"),
    Span(3600): ("hours", "hour", "h", "hr"),
    Span(60): ("minutes", "minute", "min", "m", "t"),
    Span(1): ("seconds", "second", "s", "sec"),
    Span(12 * MONTH, "month"): ("years", "year", "y", "yr", "ys", "ye", "a", "as", "bys", "bye"),
    Span(MONTH, "month"): ("months", "month", "mo", "me", "bm", "bms", "bme"),
    Span(3 * MONTH, "month"): ("quarters", "quarter", "q", "qs", "qe", "bqs", "bqe"),
    Span(DAY, "business_day"): ("business days", "business day", "bd", "b"),
    Span(DAY, "number"): ("numbered steps", "numbered step", "n"),
}
# As in pandas' W-SUN and QE-DEC. The readings themselves say where a step begins.
_ANCHOR = re.compile(r"-(mon|tue|wed|thu|fri|sat|sun|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)$")


def _named(word: str) -> Span | None:
    name = "mo" if word == "MS" else _ANCHOR.sub("", word.lower())  # In small letters it is a millisecond.
    return next((one for one, names in _NAMES.items() if name in names), None)
