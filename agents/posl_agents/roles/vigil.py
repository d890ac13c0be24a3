"""Knows when each subject's next step is overdue."""

import math
from collections.abc import Iterable, Mapping
from itertools import islice

from posl_schemas.settings import Settings

PATIENCE = 2.5  # In a subject's usual intervals: two steps have not come, and the second is not merely late.
LEAST_SECONDS = 15.0  # A sender may be held up for some seconds while Kafka elects a leader.
_JITTER = 0.1
_MOST_AT_ONCE = 2000  # Each is read from the store, while forecasts wait.


class Vigil:
    """It is kept in memory only: a partition's next owner reports the same subjects again, which does no harm.

    A subject has a usual interval only if its last two were alike, so that one outage does not excuse the next.
    """

    def __init__(self, settings: Settings, now: float, quiet_seconds: Mapping[str, float]) -> None:
        self._step_seconds, self._longest = settings.step_seconds, settings.dark_seconds
        self._least = max(LEAST_SECONDS, settings.seconds_in(PATIENCE))
        self._due = {
            subject: now + max(LEAST_SECONDS, self._least - max(quiet, 0)) for subject, quiet in quiet_seconds.items()
        }
        self._heard: dict[str, tuple[float, float, float]] = {}  # When, after what interval, and the patience since.
        self._soonest = -math.inf

    def hear(self, subjects: Iterable[str], ages: Iterable[float], now: float) -> None:
        """A step without the target is forecast as if all were well, but is the first of the two that may be missed."""
        for subject, age in zip(subjects, ages, strict=True):
            then, interval, patience = self._heard.get(subject) or (now, 0.0, self._least)
            if (since := now - then) > self._step_seconds / 2:  # Else it is part of the same burst.
                usual = since if math.isclose(since, interval, rel_tol=_JITTER) else 0
                interval, patience = since, max(self._least, min(PATIENCE * usual, self._longest))
            self._heard[subject] = now, interval, patience
            self._due[subject] = now + (max(LEAST_SECONDS, patience - self._step_seconds) if age == 1 else patience)
        self._soonest = min(self._soonest, now + LEAST_SECONDS)

    def take_overdue(self, through: float) -> list[str]:
        """Each is given once, until it has been heard again."""
        if through < self._soonest:
            return []
        overdue = list(islice((subject for subject, due in self._due.items() if due <= through), _MOST_AT_ONCE))
        for subject in overdue:
            del self._due[subject]
        self._soonest = min(self._due.values(), default=math.inf)
        forgotten = through - max(self._least, self._longest)
        self._heard = {each: heard for each, heard in self._heard.items() if heard[0] >= forgotten or each in self._due}
        return overdue
