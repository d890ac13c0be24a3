"""Where a subject's stay is in event time, and the steps that come of it."""

from datetime import UTC, datetime
from typing import NamedTuple

from msgspec import Struct

from posl_models.features.tracks import AnyTrack
from posl_schemas.records import Baseline, Observation, Reason

MAX_STEP = 2**52  # The kernels keep steps in doubles.
# 0001-01-02 to 9000-01-01: inside these, a step's start and its horizons are all dates that Python can hold.
EARLIEST, LATEST = -62_135_510_400, 221_845_392_000


Landmarks = list[tuple[float, int]]


class Span(NamedTuple):
    """Times that an earlier stay, or this one before its clock was reset, has been through."""

    first: float
    last: float
    landmarks: Landmarks


class Clock(Struct, array_like=True, gc=False):
    """Where one stay is in time. Times are seconds since the epoch."""

    entry: float
    origin: int  # When step 0 began, in grid time. It moves if the monitor's clock is reset.
    latest: float
    baseline: Baseline
    step: int = 0
    begun: bool = False
    closed: bool = False
    fast: bool = False
    exited: bool = False
    samples: list[tuple[float, bytes]] = []  # Of the current step: the time, and the readings packed as doubles.
    target_samples: int = 0
    sample_stride: int = 1
    arrivals: int = 0
    published: int = 0  # How many of the arrivals the step's summary holds.
    held: Observation | None = None  # A sample far ahead, until the next one confirms its time.
    landmarks: Landmarks = []  # Times and checksums, spread over the stay, that tell a replay.
    landmark_stride: int = 1
    behind: list[float] = []  # The first and the last times in a run of samples far in the past.
    former: list[Span] = []
    tracks: dict[str, AnyTrack] = {}  # Of the context, by signal.
    waiting: list[Observation] = []  # For what may still come before them.
    with_target: bytes = b""  # The latest readings that had the target among them.
    gaps: list[tuple[int, int]] = []  # Ranges of steps.
    filling: tuple[int, list[bytes]] | None = None  # The step of a gap that was last filled, and its samples.
    checksums: bytes = b""  # Of the latest samples.
    groups: tuple[float, float] | None = None  # The two, far apart, that the last step's readings lay in.
    split_steps: int = 0  # For how many steps in a row that has been so.
    out_of_range: float | None = None  # The current step's latest reading of the target that was not plausible.

    def is_sound(self, n_signals: int, step_seconds: int) -> bool:
        """Whether a clock that was read from storage is one that could have been written."""
        times = (self.entry, self.origin + self.step * step_seconds, self.latest)
        return (
            all(EARLIEST <= time <= LATEST for time in times)
            and 0 <= self.step <= MAX_STEP
            and 0 <= self.published <= self.arrivals <= MAX_STEP
            and 0 <= self.target_samples <= MAX_STEP
            and (self.held is None or self.latest <= seconds(self.held.time) <= LATEST)
            and min(self.sample_stride, self.landmark_stride) >= 1
            and all(len(readings) == 8 * n_signals for _, readings in self.samples)
            and all(EARLIEST <= seconds(each.time) <= LATEST for each in self.waiting)
            and all(0 <= first < stop <= self.step for first, stop in self.gaps)
            and len(self.with_target) in (0, 8 * n_signals)
            and (self.filling is None or all(len(readings) == 8 * n_signals for readings in self.filling[1]))
            and all(track.is_sound() for track in self.tracks.values())
        )


class Step(Struct, frozen=True, gc=False):
    """A closed step. A revision adds what came after the step's forecast; it feeds later ones only.

    So does the revision of an earlier step, which had no reading of the target until now.
    """

    number: int
    time: int
    readings: bytes
    baseline: Baseline
    first: bool
    revision: bool
    context: bytes = b""  # The features of the context, packed as doubles. A revision has NaN.
    out_of_range: float | None = None


class Refusal(NamedTuple):
    """An observation that was not used, and why."""

    reason: Reason
    detail: str
    observation: Observation


def seconds(time: datetime) -> float:
    return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
