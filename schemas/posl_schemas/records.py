"""The JSON records on the public topics.

Their docstrings become the descriptions in the JSON Schemas, so the examples stand here. Each `Observation` gives a
`Forecast`, and some give a `WarningEvent`:

>>> import posl
>>> events = []
>>> forecaster = posl.Forecaster(on_warning=events.append)
>>> for minute in range(20):
...     [record] = forecaster.observe(Observation("bed-7", datetime(2021, 1, 1, 11, minute), {"map": 50 + minute % 2}))
>>> isinstance(record, Forecast), record.last_value, record.warning
(True, 51.0, 'ongoing')
>>> isinstance(events[-1], WarningEvent), events[-1].event, events[-1].kind
(True, 'raised', 'ongoing')
"""

from datetime import datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct

RECORD_VERSION = 1
LOCATION = "location"  # The baseline field that says where a subject is.

Baseline = dict[str, float | str | bool | None]
SubjectId = Annotated[str, Meta(min_length=1, max_length=256)]
Status = Literal["ok", "no_target"]
Quality = Literal["good", "carried", "suspect", "stuck"]
WarningKind = Literal["imminent", "ongoing", "no_signal"]
Cause = Literal["silent", "missing", "out_of_range"]
Fallback = Literal["missing", "unusable"]
Reason = Literal[
    "empty",
    "not_json",
    "invalid",
    "too_large",
    "key_mismatch",
    "late",
    "conflict",
    "wild_clock",
    "too_many_subjects",
]


class Observation(Struct, omit_defaults=True, forbid_unknown_fields=True, gc=False):
    """One subject's readings at one time, its baseline covariates, or its exit. A time with no zone is UTC.

    `subject_id` says whose it is. `values` has the readings by signal, and only a signal of the kind `category` has
    text as its value. `NAME+K` is a value for K steps after `time`. `baseline` has the covariates by name, and `exit`
    ends the stay.
    """

    subject_id: SubjectId
    time: datetime
    values: Annotated[dict[str, float | str | None], Meta(max_length=512)] = {}
    baseline: Annotated[Baseline, Meta(max_length=128)] = {}
    exit: bool = False


class CandidateForecast(Struct, gc=False):
    """What one candidate said, null if it abstained, and its weight in the forecast."""

    prediction: float | None
    weight: float


class HorizonForecast(Struct, gc=False):
    """The forecast for `target_time`, `horizon` steps ahead. `selected` names the ensemble or learner behind it.

    `forecast` is the mean. `quantiles` has those that the settings ask for, by their level, such as "0.5".
    """

    horizon: int
    target_time: datetime
    forecast: float
    lower: float
    upper: float
    p_below: float | None
    selected: str
    candidates: dict[str, CandidateForecast]
    quantiles: dict[str, float] | None = None


class Forecast(Struct, gc=False):
    """All that is said of a subject once the step that starts at `time` has been seen.

    `subject_id` says whose it is, `step` numbers the step, and `target` names the signal. `horizons` has the forecasts,
    `model_id` names the pooled model behind them, and `version` is that of this record's format. `last_value` is the
    newest usable reading of the target, `target_age` steps old, and `quality` says how far the target can be trusted.
    If `status` is `no_target`, there are no horizons, and no further record until the target is back. `p_episode` is
    the probability that an episode begins soon, and null where it is not known. `warning` is the warning that stands,
    with the `cause` and `reading` of its event. `location` is the baseline field of that name. `threshold` is the one
    that was in force, and `settings_id` differs between workers whose settings would give other results.
    `threshold_fallback` says why the threshold is not the subject's own, if the settings ask for that.
    `why` names the rule by which an `imminent` or `ongoing` warning stands, and then what raised a notable risk most.
    """

    subject_id: str
    time: datetime
    step: int
    target: str
    status: Status
    last_value: float | None
    target_age: int | None
    quality: Quality | None
    model_id: str | None
    horizons: list[HorizonForecast]
    version: int = RECORD_VERSION
    p_episode: float | None = None
    warning: WarningKind | None = None
    location: str | None = None
    threshold: float | None = None
    settings_id: str | None = None
    cause: Cause | None = None
    reading: float | None = None
    threshold_fallback: Fallback | None = None
    why: tuple[str, ...] | None = None


class WarningEvent(Struct, gc=False):
    """A warning was raised or cleared at the step that starts at `time`. A subject has at most one at a time.

    An episode is `imminent` while it is likely and has not begun, and `ongoing` once it has. `no_signal` means that
    the subject's state is not known. Its `cause` is that the subject is `silent`, that the target is `missing` from
    what it sends, or that the target is `out_of_range`, and then `reading` is that value. A warning clears because
    the subject has `recovered`, because another has `replaced` it, or because the stay has `ended`.

    `event` says whether it was raised or cleared, `kind` which warning it is, and `reason` why it cleared.
    `subject_id`, `step`, `target`, `p_episode`, `last_value`, `location`, `version`, `threshold` and `settings_id`
    are as in a forecast, and so is `why` when a warning is raised.
    """

    subject_id: str
    time: datetime
    step: int
    target: str
    event: Literal["raised", "cleared"]
    kind: WarningKind
    reason: Literal["recovered", "replaced", "ended"] | None
    p_episode: float | None
    last_value: float | None
    location: str | None
    version: int = RECORD_VERSION
    threshold: float | None = None
    settings_id: str | None = None
    cause: Cause | None = None
    reading: float | None = None
    why: tuple[str, ...] | None = None


class Reject(Struct):
    """An input that was not used, and why. `partition` and `offset` locate the message that led to the refusal."""

    reason: Reason
    detail: str
    subject_id: str | None
    record: str
    partition: int
    offset: int
    version: int = RECORD_VERSION
