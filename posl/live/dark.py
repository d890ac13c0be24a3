"""Finds the subjects that have not left and yet get no forecast, and the cause, in the latest observations."""

import math
import struct
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from posl.readers.shared.recording import ReadOptions
from posl.readers.shared.signals import CUFF, signal_name
from posl_agents.kafka.survey import Dated
from posl_models.features.time.clock import Clock
from posl_models.features.time.grid import seconds
from posl_models.features.time.timekeeper import Timekeeper
from posl_schemas.decoding import BadRecord, decode_observations
from posl_schemas.records import Observation
from posl_schemas.settings import Settings

_NAMES_KEPT = 32


class Dark(NamedTuple):
    subject: str
    seconds: float
    cause: str


@dataclass
class _Subject:
    """Ages are the broker's, in seconds."""

    used: float  # The age of the last usable target, or else of the first message.
    heard: float = 0.0
    clock: Clock | None = None
    was_usable: bool = False
    # What has come since the last usable target.
    times: list[float] = field(default_factory=list)
    names: dict[str, None] = field(default_factory=dict)
    refusal: str = ""


def dark_subjects(messages: Iterable[Dated[bytes]], settings: Settings) -> list[Dark]:
    """The longest dark first. The observations go through the pipeline's own rules of time."""
    keeper, subjects = Timekeeper(settings), dict[str, _Subject]()
    for age, observation in _observations(messages, settings):
        subject = subjects.setdefault(observation.subject_id, _Subject(age))
        subject.clock, subject.heard = keeper.take(subject.clock, observation), age
        if any(
            not step.revision and not math.isnan(struct.unpack_from("<d", step.readings)[0]) for step in keeper.steps
        ):
            subject.used, subject.was_usable, subject.times, subject.names, subject.refusal = age, True, [], {}, ""
        elif observation.values:
            subject.times = [*subject.times[:1], seconds(observation.time)]
            subject.names |= dict.fromkeys(observation.values if len(subject.names) < _NAMES_KEPT else ())
            subject.refusal = keeper.refused[-1].detail if keeper.refused else subject.refusal
        keeper.steps.clear()
        keeper.refused.clear()
    found = [Dark(name, each.used, cause) for name, each in subjects.items() if (cause := _cause(each, settings))]
    return sorted(found, key=lambda dark: (-dark.seconds, dark.subject))


def _observations(messages: Iterable[Dated[bytes]], settings: Settings) -> Iterator[tuple[float, Observation]]:
    categories = settings.categories
    for age, value in sorted(messages, key=lambda message: -message.age):
        with suppress(BadRecord):  # The rejects tell of those.
            yield from ((age, observation) for observation in decode_observations(value, categories))


def _cause(subject: _Subject, settings: Settings) -> str | None:
    target, clock = settings.target, subject.clock
    if clock is None or (clock.exited and not clock.waiting):
        return None
    if subject.heard > settings.dark_seconds:
        return "silent: nothing has come, and no exit"
    # By either clock, since a recording may be sent faster than it was made. One that never had a target needs less.
    waited = max(subject.used, subject.times[-1] - subject.times[0] if subject.times else 0)
    if waited <= (settings.dark_seconds if subject.was_usable else min(settings.seconds_in(2), settings.dark_seconds)):
        return None
    if target in subject.names:
        low, high = settings.ranges[target]
        return subject.refusal or f"its {target!r} is null, or outside {low:g} to {high:g}"
    meanings = {name: signal_name(name, ReadOptions(settings)) for name in subject.names}
    if misspelt := [name for name, meaning in meanings.items() if meaning == target]:
        return f"it sends {misspelt[0]!r}, but the target must be called {target!r}"
    if f"doubtful:{target}" in meanings:
        return f"the monitor marks its {target!r} as doubtful"
    if target in CUFF and CUFF[target] in meanings.values():
        return f"it sends only a cuff pressure, which is not taken for {target!r}"
    if codes := [name.removeprefix("code:") for name in meanings if name.startswith("code:")]:
        return f"it sends no {target!r}, but codes that [codes] could map: {', '.join(codes[:8])}"
    return f"it sends no {target!r}" + f", only {', '.join(map(repr, list(meanings)[:8]))}" * bool(meanings)
