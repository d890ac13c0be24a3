"""What a stay remembers of one signal that is not measured: a class for each kind.

A value waits in its track until a step closes at or after its time. So its features are the same whether it was sent
once or at every step, and one that comes late is used from the next step to close.
"""

import bisect
import math
import zlib
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import NamedTuple, Self

from msgspec import Struct, field
from msgspec.structs import asdict, astuple

from posl_models.features.summary.columns import at_horizon
from posl_schemas.records import Reason

HALF_LIVES = (1, 3, 10, 30)
CODE_BITS = 12
MAX_WAITING = 1500  # More than one for each step of the longest horizon.
REMEMBERED_EVENTS = 32


class Now(NamedTuple):
    """The step that is closing, and what a track needs to place its values."""

    step: int
    step_of: Callable[[float], int]
    horizons: Sequence[int]
    expiry_steps: int | None


class Entry(NamedTuple):
    """A value that counts from `time` on. A plan's is for the time `due`; for other kinds the two are the same."""

    time: float
    value: float
    due: float

    def shifted(self, seconds: float) -> "Entry":
        return Entry(self.time + seconds, self.value, self.due + seconds)

    def is_sound(self) -> bool:
        return all(abs(number) <= 1e30 for number in self) and max(abs(self.time), abs(self.due)) < 2**53


class Track(Struct, array_like=True):
    """Each field of a track is a list of entries, one entry or none, or `Sums`."""

    waiting: list[Entry] = []

    @staticmethod
    def features(horizons: Sequence[int]) -> list[str]:
        raise NotImplementedError

    def take(self, entry: Entry) -> Reason | None:
        """Keep a value, or say why not. An exact repeat is used once."""
        at = bisect.bisect_left(self.waiting, entry.time, key=attrgetter("time"))
        if at < len(self.waiting) and self.waiting[at].time == entry.time:
            return None if self.waiting[at].value == entry.value else "conflict"
        if len(self.waiting) >= MAX_WAITING:
            return "too_large"
        self.waiting.insert(at, entry)
        return None

    def describe(self, now: Now) -> list[float]:
        """Take in the values that are due, and give the features."""
        raise NotImplementedError

    def unused_from(self, time: float) -> Self:
        """What a new stay takes over: the values for that time or later that no step has used."""
        return type(self)([entry for entry in self.waiting if entry.due >= time])

    def shift(self, seconds: float) -> None:
        """Follow a clock that was reset."""
        for name, part in asdict(self).items():
            if isinstance(part, list):
                setattr(self, name, [entry.shifted(seconds) for entry in part])
            elif isinstance(part, Entry):
                setattr(self, name, part.shifted(seconds))

    def is_sound(self) -> bool:
        parts = (part if isinstance(part, list) else [part] for part in astuple(self) if part is not None)
        return all(each.is_sound() for part in parts for each in part)

    def _pop_due(self, now: Now) -> list[Entry]:
        count = bisect.bisect_right(self.waiting, now.step, key=lambda entry: now.step_of(entry.time))
        due, self.waiting = self.waiting[:count], self.waiting[count:]
        return due


class Sums(Struct, array_like=True):
    """Of amounts that fade with each of `HALF_LIVES`, as of the step of the last one."""

    step: int | None = None
    last: float = 0.0
    faded: list[float] = field(default_factory=lambda: [0.0] * len(HALF_LIVES))

    def add(self, step: int, amount: float) -> None:
        newest = step if self.step is None else max(step, self.step)
        lives = zip(self.at(newest), HALF_LIVES, strict=False)
        self.faded = [total + amount * 0.5 ** ((newest - step) / half_life) for total, half_life in lives]
        self.step, self.last = newest, amount if step == newest else self.last

    def at(self, step: int) -> list[float]:
        elapsed = 0 if self.step is None else max(step - self.step, 0)
        return [total * 0.5 ** (elapsed / half_life) for total, half_life in zip(self.faded, HALF_LIVES, strict=False)]

    def is_sound(self) -> bool:
        return len(self.faded) == len(HALF_LIVES) and abs(self.step or 0) < 2**53

    def since(self, step: int) -> float:
        return math.nan if self.step is None else step - self.step


class Held(Track, tag="held"):
    """Stands until it is changed, or until it expires."""

    latest: Entry | None = None
    changes: Sums = field(default_factory=Sums)

    @staticmethod
    def features(horizons: Sequence[int]) -> list[str]:
        return ["level", "since", "change", *(f"change_{half_life}" for half_life in HALF_LIVES)]

    def take(self, entry: Entry) -> Reason | None:
        if self.latest is None or entry.time > self.latest.time:
            return super().take(entry)
        if entry.time < self.latest.time:
            return "late"
        return None if entry.value == self.latest.value else "conflict"

    def describe(self, now: Now) -> list[float]:
        for entry in self._pop_due(now):
            if self.latest is None or entry.value != self.latest.value:
                self.changes.add(now.step_of(entry.time), self._change_to(entry.value))
            self.latest = entry
        if self.latest is None or now.step - now.step_of(self.latest.time) > (now.expiry_steps or math.inf):
            return [math.nan] * len(self.features(now.horizons))
        return self._features(self.latest.value, now.step)

    def _change_to(self, value: float) -> float:
        return value - self.latest.value if self.latest else 0.0

    def _features(self, value: float, step: int) -> list[float]:
        return [value, self.changes.since(step), self.changes.last, *self.changes.at(step)]


class Category(Held, tag="category"):
    """Text that is held, as its code. The code's bits tell categories apart, with no list of them and no text kept."""

    @staticmethod
    def features(horizons: Sequence[int]) -> list[str]:
        return ["since", "change_3", *(f"bit_{bit}" for bit in range(CODE_BITS))]

    @staticmethod
    def code(text: str) -> float:
        return float(zlib.crc32(text.strip().casefold().encode(errors="replace")))

    def _change_to(self, value: float) -> float:
        return float(self.latest is not None)

    def _features(self, value: float, step: int) -> list[float]:
        bits = [float(int(value) >> bit & 1) for bit in range(CODE_BITS)]
        return [self.changes.since(step), self.changes.at(step)[HALF_LIVES.index(3)], *bits]


class Event(Track, tag="event"):
    """Happened at its time, with an amount. No value, or 0, means that it did not."""

    recent: list[Entry] = []  # So that one that is sent again is not counted again.
    amounts: Sums = field(default_factory=Sums)

    @staticmethod
    def features(horizons: Sequence[int]) -> list[str]:
        return ["level", "since", "amount", *(f"sum_{half_life}" for half_life in HALF_LIVES)]

    def take(self, entry: Entry) -> Reason | None:
        if entry.value == 0:
            return None
        if same := [each for each in self.recent if each.time == entry.time]:
            return None if same[0].value == entry.value else "conflict"
        if len(self.recent) >= REMEMBERED_EVENTS and entry.time < self.recent[0].time:
            return "late"
        return super().take(entry)

    def describe(self, now: Now) -> list[float]:
        due = self._pop_due(now)
        for entry in due:
            self.amounts.add(now.step_of(entry.time), entry.value)
        self.recent = sorted(self.recent + due)[-REMEMBERED_EVENTS:]
        in_this_step = sum(entry.value for entry in due if now.step_of(entry.time) == now.step)
        return [in_this_step, self.amounts.since(now.step), self.amounts.last, *self.amounts.at(now.step)]


class Planned(Track, tag="planned"):
    """Known ahead. A later word on the same time replaces an earlier one."""

    plan: list[Entry] = []
    past: Sums = field(default_factory=Sums)

    @staticmethod
    def features(horizons: Sequence[int]) -> list[str]:
        ahead = [at_horizon(name, h) for h in horizons for name in ("ahead", "rise", "total")]
        return ["level", *(f"sum_{half_life}" for half_life in HALF_LIVES), *ahead]

    def take(self, entry: Entry) -> Reason | None:
        if len(self.waiting) + len(self.plan) >= 2 * MAX_WAITING:
            return "too_large"
        bisect.insort_right(self.waiting, entry, key=attrgetter("time"))
        return None

    def describe(self, now: Now) -> list[float]:
        # By when they became known, so that the last word on each step stands.
        known = sorted(self.plan + self._pop_due(now), key=attrgetter("time"))
        by_lead = {lead: entry for entry in known if (lead := now.step_of(entry.due) - now.step) >= 0}
        self.plan, values = list(by_lead.values()), {lead: entry.value for lead, entry in by_lead.items()}
        if 0 in values:
            self.past.add(now.step, values[0])
        features = [level := values.get(0, math.nan), *self.past.at(now.step)]
        for horizon in now.horizons:
            ahead, until_then = values.get(horizon, math.nan), [values[lead] for lead in values if 0 < lead <= horizon]
            features += [ahead, ahead - level, math.fsum(until_then)]
        return features


class Prediction(Planned, tag="prediction"):
    """An outside forecast of the target. It serves the first step to close once it is known, and never another."""

    @staticmethod
    def features(horizons: Sequence[int]) -> list[str]:
        return [at_horizon("prediction", horizon) for horizon in horizons]

    def describe(self, now: Now) -> list[float]:
        by_lead = {now.step_of(entry.due) - now.step: entry.value for entry in self._pop_due(now)}
        return [by_lead.get(horizon, math.nan) for horizon in now.horizons]


AnyTrack = Held | Category | Event | Planned | Prediction
KINDS: dict[str, type[AnyTrack]] = {
    "held": Held,
    "category": Category,
    "event": Event,
    "planned": Planned,
    "prediction": Prediction,
}
