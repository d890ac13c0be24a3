"""What a stay remembers of its earlier steps: which had no target, and enough to know old records when they return."""

import math
import struct
import zlib
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct

from posl_models.features.time.samples import MAX_SAMPLES, Sample

MAX_GAPS = 16
REMEMBERED_SAMPLES, REMEMBERED_AFTER_EXIT = 96, 8
MAX_LANDMARKS = 48
MAX_SPANS, SPAN_LANDMARKS = 4, 8
RESET_AFTER = 3
_TIME, _LANDMARK = struct.Struct("<d"), struct.Struct("<dI")

Landmarks = list[tuple[float, Annotated[int, Meta(ge=0, lt=2**32)]]]


class Gaps(Struct, array_like=True, gc=False):
    """The steps that passed with no sample of the target."""

    ranges: list[tuple[int, int]] = []
    filling: tuple[int, list[bytes]] | None = None  # The step that was last filled, and its readings.

    def add(self, first: int, stop: int) -> None:
        if self.ranges and self.ranges[-1][1] == first:
            first = self.ranges.pop()[0]
        self.ranges = [*self.ranges[1 - MAX_GAPS :], (first, stop)]

    def has_place(self, step: int, may_open: bool) -> bool:
        """Whether the step is being filled, or else is in a gap and the sample is one that may open it."""
        is_filling = self.filling is not None and self.filling[0] == step
        return is_filling or (may_open and any(first <= step < stop for first, stop in self.ranges))

    def fill(self, step: int, readings: bytes) -> list[bytes]:
        """Take the step out of its gap, and give all the readings that it now has."""
        if self.filling is None or self.filling[0] != step:
            parts = (part for a, b in self.ranges for part in ((a, min(b, step)), (max(a, step + 1), b)))
            self.ranges, self.filling = [(a, b) for a, b in parts if a < b][-MAX_GAPS:], (step, [])
        if len(self.filling[1]) < MAX_SAMPLES:
            self.filling[1].append(readings)
        return self.filling[1]


class Span(NamedTuple):
    """Times that an earlier stay, or this one before its clock was reset, has been through."""

    first: float
    last: float
    landmarks: Landmarks


class Trail(Struct, array_like=True, gc=False):
    """Tells old data sent again from a clock that was set back: both give a run of samples in the past.

    A landmark is the time and the checksum of a reading of the target. A replay meets each landmark with the value
    that was seen there. A reset clock passes one with another value, or runs at a time that the subject has never been
    through.
    """

    entry: float  # When the stay began, or its clock was last reset.
    former: list[Span] = []
    checksums: bytes = b""  # Of the latest samples, four bytes each.
    packed_landmarks: bytes = b""  # As a list they would take as much memory as the learners do.
    landmark_stride: int = 1
    behind: list[float] = []  # The first and the last times in a run of samples far in the past.

    @property
    def landmarks(self) -> Landmarks:
        return list(_LANDMARK.iter_unpack(self.packed_landmarks))

    def is_sound(self) -> bool:
        return self.landmark_stride >= 1 and len(self.packed_landmarks) % _LANDMARK.size == 0

    def remember(self, sample: Sample) -> None:
        self.checksums = self.checksums[4 - 4 * REMEMBERED_SAMPLES :] + _checksum(sample)

    def is_resend(self, sample: Sample) -> bool:
        return _checksum(sample) in (self.checksums[at : at + 4] for at in range(0, len(self.checksums), 4))

    def is_former(self, time: float) -> bool:
        return time < self.entry and any(span.first <= time <= span.last for span in self.former)

    def mark(self, sample: Sample) -> None:
        self.packed_landmarks += _LANDMARK.pack(*_landmark(sample))
        if len(self.packed_landmarks) > MAX_LANDMARKS * _LANDMARK.size:
            self.packed_landmarks, self.landmark_stride = pack_landmarks(self.landmarks[::2]), 2 * self.landmark_stride

    def follow_behind(self, sample: Sample, longest_gap: float) -> bool:
        """Add a sample far in the past to the run of such, and say whether the run shows a reset."""
        time = sample.time
        run = self.behind if self.behind and 0 < time - self.behind[-1] <= longest_gap else []
        run = [*run[:1], *run[1:][-(RESET_AFTER - 2) :], time]
        known = [self.landmarks] if time >= self.entry else []
        known += [span.landmarks for span in reversed(self.former) if span.first <= time <= span.last]
        self.behind = [] if any(_landmark(sample) in landmarks for landmarks in known) else run
        return len(self.behind) == RESET_AFTER and (not known or any(run[0] <= at <= time for at, _ in known[0]))

    def spans(self, latest: float) -> list[Span]:
        """The former spans and the present one. When they are too many, the oldest two become one."""
        spans = [*self.former, Span(self.entry, latest, _few(self.landmarks))]
        if len(spans) > MAX_SPANS:
            a, b = spans[:2]
            spans[:2] = [Span(min(a.first, b.first), max(a.last, b.last), _few(a.landmarks + b.landmarks))]
        return spans

    def shrink(self) -> None:
        """To what is kept after the exit."""
        self.packed_landmarks = pack_landmarks(_few(self.landmarks))
        self.checksums = self.checksums[-4 * REMEMBERED_AFTER_EXIT :]


def pack_landmarks(landmarks: Landmarks) -> bytes:
    return b"".join(_LANDMARK.pack(*landmark) for landmark in landmarks)


def _few(landmarks: Landmarks) -> Landmarks:
    return landmarks[:: math.ceil(len(landmarks) / SPAN_LANDMARKS) or 1]


def _landmark(sample: Sample) -> tuple[float, int]:
    return sample.time, zlib.crc32(sample.readings[:8])


def _checksum(sample: Sample) -> bytes:
    return zlib.crc32(_TIME.pack(sample.time) + sample.readings).to_bytes(4, "little")
