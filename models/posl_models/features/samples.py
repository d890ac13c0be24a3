"""The samples of one step: packed as doubles, thinned if there are very many, and summarised by their medians."""

import math
import statistics
import struct
from typing import Any

from posl_models.features.clock import Clock
from posl_schemas.records import Observation
from posl_schemas.settings import Settings

MAX_SAMPLES = 128


class Samples:
    def __init__(self, settings: Settings) -> None:
        self._ranges = [(name, *settings.ranges[name]) for name in settings.measured]
        self._doubles = struct.Struct(f"<{len(self._ranges)}d")
        self.blank = self._doubles.pack(*[math.nan] * len(self._ranges))

    def pack(self, observation: Observation) -> bytes:
        """A reading that is missing or implausible is NaN."""
        values, readings = observation.values, []
        for name, low, high in self._ranges:
            value: Any = values.get(name)  # Decoding lets text through for categories alone.
            readings.append(value if value is not None and low <= value <= high else math.nan)
        return self._doubles.pack(*readings)

    def out_of_range(self, observation: Observation) -> float | None:
        """The target, if it was read but is not plausible. Zero is no reading, nor is less where all are positive."""
        name, low, high = self._ranges[0]
        value: Any = observation.values.get(name)
        if not value or low <= value <= high or value < 0 < low or not math.isfinite(value):
            return None
        return float(value)

    def repack(self, clock: Clock, stored_signals: list[str]) -> None:
        """Bring samples that were packed for other signals into today's order."""
        clock.with_target, clock.filling = b"", None
        stored = struct.Struct(f"<{len(stored_signals)}d")
        for index, (time, packed) in enumerate(clock.samples):
            values = dict(zip(stored_signals, stored.unpack(packed), strict=True))
            clock.samples[index] = time, self._doubles.pack(*(values.get(name, math.nan) for name, *_ in self._ranges))

    def conflict(self, one: bytes, other: bytes) -> bool:
        """Whether some signal has a value in both, and not the same."""
        return any(abs(a - b) > 0 for a, b in zip(self._doubles.unpack(one), self._doubles.unpack(other), strict=True))

    def overlap(self, one: bytes, other: bytes) -> bool:
        """Whether some signal has a value in both."""
        pairs = zip(self._doubles.unpack(one), self._doubles.unpack(other), strict=True) if other else ()
        return any(not math.isnan(a + b) for a, b in pairs)

    def targets(self, samples: list[tuple[float, bytes]]) -> list[float]:
        return [self._doubles.unpack(readings)[0] for _, readings in samples]

    def keep(self, clock: Clock, time: float, readings: bytes) -> None:
        """A very fast feed is thinned evenly, so that the state stays bounded."""
        if clock.arrivals % clock.sample_stride == 0:
            clock.samples.append((time, readings))
            if len(clock.samples) > MAX_SAMPLES:
                clock.samples, clock.sample_stride = clock.samples[::2], 2 * clock.sample_stride
        clock.arrivals += 1

    def median(self, samples: list[tuple[float, bytes]]) -> bytes:
        if len(samples) == 1:
            return samples[0][1]
        signals = zip(*(self._doubles.unpack(readings) for _, readings in samples), strict=True)
        valid = ([value for value in signal if not math.isnan(value)] for signal in signals)
        return self._doubles.pack(*(statistics.median(values) if values else math.nan for values in valid))
