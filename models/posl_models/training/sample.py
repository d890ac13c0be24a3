"""A bounded sample of the stream to train on: whole runs of steps, from subjects chosen by a hash of their id."""

import bisect
from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from posl_models.features.links import Group, group_of, link
from posl_models.features.time.clock import Clock, Step
from posl_models.features.time.grid import Grid
from posl_models.features.time.timekeeper import Timekeeper
from posl_models.pooled.model import stable_hash
from posl_schemas.records import Baseline, Observation
from posl_schemas.settings import Settings

SHORTEST_RUN = 1440  # Rather fewer subjects than runs too short for the slow summaries to settle.


@dataclass
class Stay:
    subject: str
    entry: int
    # Each baseline holds from its step on, so that training never sees a covariate before it was known.
    baselines: list[tuple[int, Baseline]] = field(default_factory=list)
    steps: "array[int]" = field(default_factory=lambda: array("q"))
    times: "array[int]" = field(default_factory=lambda: array("q"))
    readings: bytearray = field(default_factory=bytearray)  # Each step's, followed by its context.

    def add(self, step: Step) -> None:
        if step.revision:
            self._revise(step)
            return
        self.steps.append(step.number)
        self.times.append(step.time)
        self.readings += step.readings + step.context
        if not self.baselines or self.baselines[-1][1] != step.baseline:
            self.baselines.append((step.number, step.baseline))

    def _revise(self, step: Step) -> None:
        row = bisect.bisect_left(self.steps, step.number)
        start = row * len(step.readings + step.context)
        if row < len(self.steps) and self.steps[row] == step.number:
            place = slice(start, start + len(step.readings))
            before, now = np.frombuffer(bytes(self.readings[place])), np.frombuffer(step.readings)
            is_current = row == len(self.steps) - 1 and not np.isnan(before[0])  # Then `now` has all of its samples.
            self.readings[place] = step.readings if is_current else np.where(np.isnan(now), before, now).tobytes()
        elif row > 0:
            self.steps.insert(row, step.number)
            self.times.insert(row, step.time)
            self.readings[start:start] = step.readings + step.context

    def baseline_at(self, step: int) -> Baseline:
        return self.baselines[self._baseline_index(step)][1]

    def baseline_of_each_step(self) -> list[Baseline]:
        if len(self.baselines) == 1:
            return [self.baselines[0][1]] * len(self.steps)
        return [*map(self.baseline_at, self.steps)]

    def latest(self, count: int) -> list[Step]:
        width = len(self.readings) // len(self.steps)
        return [
            Step(
                step,
                self.times[row],
                bytes(self.readings[row * width : (row + 1) * width]),
                self.baseline_at(step),
                False,
                False,
            )
            for row, step in enumerate(self.steps[-count:], len(self.steps) - count)
        ]

    def before(self, time: float) -> "Stay":
        """As it was then, which may be with no steps."""
        count, width = bisect.bisect_left(self.times, time), len(self.readings) // len(self.steps)
        steps = self.steps[:count]
        baselines = self.baselines[: self._baseline_index(steps[-1]) + 1 if steps else 0]
        return Stay(self.subject, self.entry, baselines, steps, self.times[:count], self.readings[: count * width])

    def keep_latest(self, count: int) -> None:
        if (extra := len(self.steps) - count) > 0:
            del self.readings[: extra * len(self.readings) // len(self.steps)]
            del self.steps[:extra], self.times[:extra]
            del self.baselines[: self._baseline_index(self.steps[0]) if self.steps else -1]

    def _baseline_index(self, step: int) -> int:
        return max(bisect.bisect_right(self.baselines, step, key=lambda since: since[0]) - 1, 0)


class Sample:
    """Holds about `trainer.max_steps` steps of at most `trainer.max_subjects` stays.

    `size` counts the steps, and `now` is the time of the last to come.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.size = 0
        self._timekeeper, self._grid = Timekeeper(settings), Grid(settings)
        self._clocks: dict[str, Clock] = {}
        self._live: dict[str, Stay] = {}
        self._groups: dict[str, Group] = {}
        self._ended: list[Stay] = []
        self._ceiling = 2**63
        self.now = 0

    @property
    def stays(self) -> list[Stay]:
        """In an order that does not depend on how the subjects were interleaved."""
        return sorted([*self._ended, *self._live.values()], key=lambda stay: (stay.subject, stay.entry))

    def wants(self, key: str) -> bool:
        """`key` is a subject's id, or the name of its group: linked subjects are sampled together."""
        return key in self._clocks or key in self._groups or stable_hash(key) < self._ceiling

    def add(self, observations: Iterable[Observation]) -> None:
        limits = self.settings.trainer
        for observation in observations:
            subject = observation.subject_id
            if subject not in self._clocks and not self.wants(group_of(self.settings, observation.baseline) or subject):
                continue
            if clock := self._timekeeper.take(self._clocks.get(subject), observation):
                self._clocks[subject] = clock
                for step in self._timekeeper.steps:
                    self._add_step(subject, step)
                if clock.exited:
                    self._end(subject)
            self._timekeeper.steps.clear()
            self._timekeeper.refused.clear()
            if (
                self.size > limits.max_steps
                or len(self._clocks) > limits.max_subjects
                or len(self._ended) > limits.max_subjects
            ):
                self._make_room()

    def erase(self, subject: str) -> None:
        self._clocks.pop(subject, None)
        self._live.pop(subject, None)
        self._ended = [stay for stay in self._ended if stay.subject != subject]
        for group in self._groups.values():
            group.members.pop(subject, None)
        self.size = _steps_in([*self._ended, *self._live.values()])

    def _add_step(self, subject: str, step: Step) -> None:
        if step.first:
            self._end(subject)
            self._live[subject] = Stay(subject, step.time)
        if self.settings.link_by:
            name = group_of(self.settings, step.baseline)
            group = None if name is None else self._groups.setdefault(name, Group())
            step = link(self.settings, self._grid, group, subject, step)
        if stay := self._live.get(subject):
            before = len(stay.steps)
            stay.add(step)
            self.size += len(stay.steps) - before
        self.now = self.now if step.revision else step.time

    def _end(self, subject: str) -> None:
        if subject in self._live:
            self._ended.append(self._live.pop(subject))

    def _make_room(self) -> None:
        """Shorten the longest stays, then drop old ended ones, then thin the live ones, until a tenth is free."""
        limits = self.settings.trainer
        steps, subjects = 0.9 * limits.max_steps, 0.9 * limits.max_subjects
        for subject, clock in list(self._clocks.items()):
            if clock.exited or clock.latest < self.now - self.settings.idle_seconds:
                self._end(subject)
                del self._clocks[subject]

        stays = self.stays
        longest = max((len(stay.steps) for stay in stays), default=0)
        shortest = min(SHORTEST_RUN, int(steps))
        while longest > shortest and sum(min(len(stay.steps), longest) for stay in stays) > steps:
            longest = max(shortest, int(0.9 * longest))
        for stay in stays:
            stay.keep_latest(longest)

        live, ended = _steps_in(self._live.values()), _steps_in(self._ended)
        if live < steps / 4 and len(self._clocks) < subjects / 4:
            self._ceiling = min(2**63, 2 * self._ceiling)
        while self._ended and (
            ended > max(steps / 2, steps - live) or len(self._ended) > max(subjects / 2, subjects - len(self._clocks))
        ):
            ended -= len(self._ended.pop(0).steps)
        keys = {subject: group_of(self.settings, clock.baseline) or subject for subject, clock in self._clocks.items()}
        by_hash = sorted(keys, key=lambda subject: stable_hash(keys[subject]))
        while len(by_hash) > 1 and (live + ended > steps or len(by_hash) + len(self._ended) > subjects):
            subject = by_hash.pop()
            self._ceiling = min(self._ceiling, stable_hash(keys.pop(subject)))
            del self._clocks[subject]
            live -= len(self._live.pop(subject).steps) if subject in self._live else 0
        self._groups = {name: self._groups[name] for name in self._groups.keys() & keys.values()}
        self.size = live + ended


def _steps_in(stays: Iterable[Stay]) -> int:
    return sum(len(stay.steps) for stay in stays)


def circles_of(settings: Settings, stays: Sequence[Stay]) -> list[str]:
    """For each stay, a name that it shares with all those that a subject or a linked group ties it to."""
    parents: dict[str, str] = {}

    def root(name: str) -> str:
        while (parent := parents.get(name, name)) != name:
            name = parent
        return name

    for stay in stays:
        for _, baseline in stay.baselines:
            if (group := group_of(settings, baseline)) is not None:
                first, second = sorted([root(f"group {group}"), root(f"subject {stay.subject}")])
                parents[second] = first
    return [root(f"subject {stay.subject}") for stay in stays]
