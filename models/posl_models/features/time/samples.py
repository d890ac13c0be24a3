"""The samples of one step: packed as doubles, thinned if there are very many, and summarised by their medians."""

import math
import statistics
import struct
from typing import Any

from msgspec import Struct

from posl_schemas.records import Observation
from posl_schemas.settings import Settings

MAX_SAMPLES = 128
FAR_APART = 0.08  # Of the target's range: 14 mmHg of MAP.
LEAST_SHARE = 0.2  # Of a step's readings, in the smaller of two groups.
SPLIT_STEPS = 3


class Sample(Struct, gc=False):
    """An observation, with what the rules of time ask of it."""

    observation: Observation
    time: float
    readings: bytes  # Packed as doubles. One that is missing or implausible is NaN.
    has_target: bool
    out_of_range: float | None  # The target, if it was read but is not plausible.


class OpenStep(Struct, array_like=True, gc=False):
    """The step that a stay is in. It takes samples until the next begins, even once it has been published."""

    fast: bool = False  # The step before it had several samples of the target.
    samples: list[tuple[float, bytes]] = []
    target_samples: int = 0
    sample_stride: int = 1
    arrivals: int = 0
    published: int = 0  # How many of the arrivals the step's summary holds.
    out_of_range: float | None = None

    def keep(self, sample: Sample) -> None:
        """A very fast feed is thinned evenly, so that the state stays bounded."""
        if self.arrivals % self.sample_stride == 0:
            self.samples.append((sample.time, sample.readings))
            if len(self.samples) > MAX_SAMPLES:
                self.samples, self.sample_stride = self.samples[::2], 2 * self.sample_stride
        self.arrivals += 1
        self.target_samples += sample.has_target
        self.out_of_range = sample.out_of_range or self.out_of_range


class Sources(Struct, array_like=True, gc=False):
    """Notices two sources under one id: their readings fall into two steady groups, far apart, step after step."""

    groups: tuple[float, float] | None = None  # The two that the last step's readings lay in.
    split_steps: int = 0  # For how many steps in a row that has been so.

    def follow(self, groups: tuple[float, float] | None) -> bool:
        """Take in the groups of a finished step, and say whether there are two sources."""
        before, self.groups = self.groups, groups
        if groups and before and max(abs(groups[i] - before[i]) for i in (0, 1)) < (groups[1] - groups[0]) / 3:
            self.split_steps += 1
        else:
            self.split_steps = int(groups is not None)
        return self.split_steps >= SPLIT_STEPS


class Readings:
    """Packs and compares the readings of the measured signals, of which the target is the first."""

    def __init__(self, settings: Settings) -> None:
        self._ranges = [(name, *settings.ranges[name]) for name in settings.measured]
        self._doubles = struct.Struct(f"<{len(self._ranges)}d")
        self.blank = self._doubles.pack(*[math.nan] * len(self._ranges))
        self._target, low, high = self._ranges[0]
        self._is_positive = low > 0
        # With an open range nothing says what is far, and a share or a binary target may well jump between its ends.
        self._far = math.inf if max(-low, high) >= 1e30 or (low, high) == (0, 1) else FAR_APART * (high - low)

    def sample(self, observation: Observation, time: float) -> Sample:
        values: dict[str, Any] = observation.values  # Decoding lets text through for categories alone.
        readings, out_of_range = [], None
        for name, low, high in self._ranges:
            value = values.get(name)
            readings.append(value if value is not None and low <= value <= high else math.nan)
        # Zero is no reading, nor is less where all are positive.
        if math.isnan(readings[0]) and (value := values.get(self._target)) and math.isfinite(value):
            out_of_range = None if value < 0 and self._is_positive else float(value)
        return Sample(observation, time, self._doubles.pack(*readings), self._target in values, out_of_range)

    def repack(self, readings: bytes, signals: list[str]) -> bytes:
        """Bring readings that were packed for other signals into today's order."""
        values = dict(zip(signals, struct.unpack(f"<{len(signals)}d", readings), strict=True))
        return self._doubles.pack(*(values.get(name, math.nan) for name, *_ in self._ranges))

    def differences(self, one: bytes, other: bytes) -> list[float]:
        """Of the signals that have a value in both."""
        pairs = zip(self._doubles.unpack(one), self._doubles.unpack(other), strict=True)
        return [a - b for a, b in pairs if not math.isnan(a - b)]

    def target(self, readings: bytes) -> float:
        return float(self._doubles.unpack(readings)[0])

    def median(self, samples: list[tuple[float, bytes]]) -> bytes:
        if len(samples) < 2:
            return samples[0][1] if samples else self.blank
        signals = zip(*(self._doubles.unpack(readings) for _, readings in samples), strict=True)
        valid = ([value for value in signal if not math.isnan(value)] for signal in signals)
        return self._doubles.pack(*(statistics.median(values) if values else math.nan for values in valid))

    def groups(self, samples: list[tuple[float, bytes]]) -> tuple[float, float] | None:
        """The centres of the target's readings, if those lie in two groups far apart."""
        ordered = sorted(value for _, readings in samples if not math.isnan(value := self.target(readings)))
        if len(ordered) < 2 or ordered[-1] - ordered[0] < self._far:
            return None
        at = max(range(1, len(ordered)), key=lambda at: ordered[at] - ordered[at - 1])
        low, high = ordered[:at], ordered[at:]
        if high[0] - low[-1] < self._far / 2 or min(len(low), len(high)) < LEAST_SHARE * len(ordered):
            return None
        centres = statistics.median(low), statistics.median(high)
        return centres if centres[1] - centres[0] >= self._far else None
