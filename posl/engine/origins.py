"""Which forecasts of a backtest are wanted. The others are learned from, but never spelt out."""

from collections import defaultdict, deque
from collections.abc import Iterable
from datetime import date, datetime, tzinfo
from numbers import Integral
from typing import Any

import pandas as pd

from posl_models.features.time.grid import seconds
from posl_models.learner_stage import Wanted
from posl_schemas.errors import PoslError
from posl_schemas.records import Observation
from posl_schemas.settings import Settings
from posl_schemas.spans import DAY


def origins_in_seconds(origins: Any, settings: Settings, zone: tzinfo | None) -> set[int]:
    """A time with no zone is in that of the recording."""
    listed = list(origins) if isinstance(origins, Iterable) and not isinstance(origins, str) else [origins]
    if settings.step_unit == "number" and all(isinstance(each, Integral) for each in listed):
        return {DAY * int(each) for each in listed}
    try:
        times = [
            pd.Timestamp(each) for each in listed if isinstance(each, str | date | datetime) or each.dtype.kind == "M"
        ]
        if len(times) == len(listed):
            return {int((each if each.tzinfo else each.tz_localize(zone or "UTC")).timestamp()) for each in times}
    except (AttributeError, ValueError):
        pass
    raise PoslError("`origins` must be times, such as the `time` of the forecasts that you want")


def at_the_end(observations: Iterable[Observation], settings: Settings) -> Wanted:
    """From just before each subject's last few readings on, since the very last may be refused or close no step."""
    latest: defaultdict[str, deque[float]] = defaultdict(lambda: deque(maxlen=3))
    low, high = settings.ranges[settings.target]
    for each in observations:
        if isinstance(value := each.values.get(settings.target), int | float) and low <= value <= high:
            latest[each.subject_id].append(seconds(each.time))
    since = {subject: min(times) - settings.seconds_in(2) for subject, times in latest.items()}
    return lambda subject, time: time > since.get(subject, 0)
