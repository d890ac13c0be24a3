"""What the page is sent: the settings' terms, a page of the ward, and one patient. NaN becomes null."""

import math
from collections import Counter
from collections.abc import Iterable
from statistics import fmean
from typing import Any, NamedTuple

from posl.output.reasons import in_words, reasons_of
from posl.watch.bed import WITH_FORECAST, Bed, Rules, State
from posl.watch.history import Step
from posl.watch.ward import STATES, Ranked, Ward, in_natural_order
from posl_models.features.time.grid import LATEST, seconds
from posl_models.pooled.model import starter_ids

View = dict[str, Any]

BEDS_A_PAGE = 60

_MAX_UNITS = 500
_TREND_STEPS = 40
_MIN_SCORED = 5
_VITAL_SIGNS = {
    "map": ("MAP", "mmHg"),
    "sbp": ("Systolic pressure", "mmHg"),
    "dbp": ("Diastolic pressure", "mmHg"),
    "cvp": ("CVP", "mmHg"),
    "hr": ("Heart rate", "/min"),
    "resp": ("Respiratory rate", "/min"),
    "spo2": ("SpO₂", "%"),
}


class Choice(NamedTuple):
    """Which beds a viewer wants. The unit of those with no location is the empty text."""

    unit: str | None = None
    state: str | None = None
    find: str = ""
    page: int = 0


def terms_view(rules: Rules) -> View:
    settings = rules.settings
    names = {name: _label_and_unit(name) for name in rules.ranges}
    return {
        "target": settings.target,
        "signals": {name: {"label": label, "unit": unit} for name, (label, unit) in names.items()},
        "step_seconds": settings.step_seconds,
        "horizon": settings.main_horizon,
        "furthest": max(settings.horizons) if settings.knots else settings.main_horizon,
        "coverage": settings.coverage,
        "threshold": rules.threshold,
        "episodes": settings.episodes,
        "overdue_seconds": rules.overdue_seconds,
        "threshold_by": settings.threshold_by,
        "timezone": settings.timezone,
        "blind_seconds": rules.blind_seconds,
    }


def status_view(ward: Ward, now: float) -> View:
    """What holds for the whole ward. More than one of `settings_ids` means that some pipeline's workers disagree."""
    views = [_pipeline_view(each, now) for each in ward.pipelines]
    return views[0] | {
        "other_target": next(filter(None, (each["other_target"] for each in views)), None),
        "overfull": any(each["overfull"] for each in views),
        "settings_ids": max((each["settings_ids"] for each in views), key=len),
        "other_terms": [each["terms"] for each in views[1:]],
    }


def _pipeline_view(ward: Ward, now: float) -> View:
    with ward.lock:
        since = now - ward.rules.overdue_seconds
        current = [bed for bed in ward.beds.values() if bed.is_present and bed.forecast_at >= since]
        alike = [] if ward.rules.settings.threshold_by else current
        thresholds = Counter(bed.threshold for bed in alike) or Counter([ward.rules.threshold])
        return {
            "other_target": ward.other_target,
            "overfull": ward.is_overfull(now),
            "terms": terms_view(ward.rules) | {"threshold": thresholds.most_common(1)[0][0]},
            "settings_ids": sorted({name for bed in current if bed.forecast and (name := bed.forecast.settings_id)}),
        }


def ward_view(ward: Ward, everyone: list[Ranked], choice: Choice, now: float) -> View:
    """The ranking may be a moment old, but each bed is shown as it is `now`."""
    with ward.lock:
        units = Counter(each.bed.unit for each in everyone)
        in_unit = [each for each in everyone if choice.unit in (None, each.bed.unit)]
        counts = Counter(name for each in in_unit for name in _counted_under(each))
        find = choice.find.casefold()
        chosen = [
            each
            for each in in_unit
            if (choice.state is None or choice.state in _counted_under(each))
            and (not find or find in f"{each.bed.subject} {each.bed.location or ''}".casefold())
        ]
        pages = max(1, math.ceil(len(chosen) / BEDS_A_PAGE))
        page = min(choice.page, pages - 1)
        first = page * BEDS_A_PAGE
        return {
            "units": [(unit, units[unit]) for unit in sorted(units, key=in_natural_order)[:_MAX_UNITS]],
            "counts": {state: counts[state] for state in STATES},
            "chosen": len(chosen),
            "first": first,
            "page": page,
            "pages": pages,
            "beds": [
                _card_of_all(ward.at_its_worst(each.bed.subject, now) or each, now)
                for each in chosen[first : first + BEDS_A_PAGE]
            ],
            "total": len(in_unit),
        }


def _counted_under(ranked: Ranked) -> set[str | None]:
    """A bed that was lost while low counts under its urgency too, and one target's warning hides no other's loss."""
    unknown = (each.state for each in ranked.others if each.state in ("dark", "unforecast"))
    return {ranked.state, ranked.urgency, *unknown}


def patient_view(ward: Ward, subject: str, now: float, target: str | None = None) -> View | None:
    """Under that target, or else the worst."""
    with ward.lock:
        if (worst := ward.at_its_worst(subject, now)) is None:
            return None
        shown, *others = sorted((worst, *worst.others), key=lambda each: each.bed.rules.settings.target != target)
        bed, rules = shown.bed, shown.bed.rules
        settings, steps = rules.settings, bed.history.steps()
        latest = max((each.time for each in bed.measurements.values()), default=LATEST)
        standing = bed.treatments.standing(latest, rules.treatments, rules.grid)
        return _card_of_all(shown._replace(others=tuple(others)), now) | {
            "steps": [step._asdict() for step in steps],
            "record": _track_record(steps),
            "has_model": bool(bed.forecast and bed.forecast.model_id),
            "measurements": [
                {"name": name, "value": each.value, "age": bed.age(each.time, each.at, now)}
                for name, each in bed.measurements.items()
                if name != settings.target
            ],
            "standing": standing,
            "treatments": [
                each._asdict() | {"is_event": rules.treatments[each.name].kind == "event"}
                for each in sorted(bed.treatments.changes, key=lambda each: each.time)
            ],
            "standing_times": {name: bed.treatments.last_sent(name) for name in standing},
            "is_starter": bool(bed.forecast and bed.forecast.model_id in starter_ids()),
            "reasons": _sentences(rules, _reasons(bed, shown.state, now)),
            "warnings": [
                each._asdict() | {"reasons": _sentences(rules, each.reasons, each.reading)}
                for each in bed.history.spells
            ],
        }


def _card_of_all(ranked: Ranked, now: float) -> View:
    return _card(ranked.bed, now) | {"others": [_card(each.bed, now) | {"trend": []} for each in ranked.others]}


def _card(bed: Bed, now: float) -> View:
    """A forecast that is out of date is left out, as is a low risk that the readings belie."""
    rules, state, reading, implausible = bed.rules, bed.state(now), bed.reading, bed.implausible
    forecast, steps = bed.forecast if state in WITH_FORECAST else None, bed.history.steps(_TREND_STEPS)
    risk = forecast.p_episode if forecast else None
    is_risky = risk is not None and risk >= rules.settings.episodes.raise_at
    telling = sorted(_reasons(bed, state, now), key=lambda reason: reason == "risk")  # The card shows that already.
    return {
        "id": bed.subject,
        "location": bed.location,
        "state": state,
        "cause": bed.cause_of_darkness(now) if state == "dark" else None,
        "value": reading and reading.value,
        "age": reading and bed.age(reading.time, reading.at, now),
        "quality": forecast and forecast.quality,
        "p_episode": risk if is_risky or not bed.stays_beyond(now) else None,
        "ahead": [
            {"time": seconds(each.target_time), "forecast": each.forecast, "lower": each.lower, "upper": each.upper}
            | {"horizon": each.horizon, "quantiles": sorted((each.quantiles or {}).values())}
            for each in (forecast.horizons if forecast else ())
        ],
        "trend": [(step.time, step.value) for step in steps],
        "urgency": bed.urgency(state),
        "threshold": bed.threshold,
        "lacks_own_threshold": bed.lacks_own_threshold,
        "target": rules.settings.target,
        "reading": implausible and implausible.value,
        "reading_age": implausible and bed.age(implausible.time, implausible.at, now),
        "why": _sentences(rules, telling)[0] if state == "imminent" and telling else None,
    }


def _reasons(bed: Bed, state: State, now: float) -> list[str]:
    """The workers' own, unless their forecast is out of date or the readings have overtaken it."""
    if state not in WITH_FORECAST or not (forecast := bed.forecast):
        return []
    if state == "ongoing" and forecast.warning != "ongoing" and bed.stays_beyond(now):
        return ["beyond"]
    return [*reasons_of(forecast)]


def _sentences(rules: Rules, reasons: Iterable[str], reading: float | None = None) -> list[str]:
    label = _label_and_unit(rules.settings.target)[0]
    return [in_words(reason, label, reading) for reason in reasons]


def _label_and_unit(signal: str) -> tuple[str, str]:
    return _VITAL_SIGNS.get(signal, (signal.replace("_", " "), ""))


def _track_record(steps: list[Step]) -> View | None:
    """How the forecasts on the chart fared, beside the guess that nothing changes."""
    outcomes = {step.time: step.value for step in steps if not math.isnan(step.value)}
    scored = [(step, outcomes[step.target_time]) for step in steps if {step.time, step.target_time} <= outcomes.keys()]
    if len(scored) < _MIN_SCORED:
        return None
    return {
        "count": len(scored),
        "miss": fmean(abs(step.forecast - outcome) for step, outcome in scored),
        "last_value_miss": fmean(abs(step.value - outcome) for step, outcome in scored),
        "covered": fmean(step.lower <= outcome <= step.upper for step, outcome in scored),
    }
