"""Where a subject's stay is in event time, and the steps that come of it."""

from types import SimpleNamespace
from typing import Any, NamedTuple

from msgspec import Struct, convert, field

from posl_models.features.time.grid import EARLIEST, LATEST, MAX_STEP, Grid, seconds
from posl_models.features.time.past import Gaps, Landmarks, Trail, pack_landmarks
from posl_models.features.time.samples import OpenStep, Sources
from posl_models.features.time.tracks import AnyTrack
from posl_schemas.records import Baseline, Observation, Reason

# Formats 1 and 2 stored the fields of the clock and of its parts in one list, which format 1 ended after `former`.
_FLAT = """entry origin latest baseline step begun closed fast exited samples target_samples sample_stride arrivals
published held landmarks landmark_stride behind former tracks waiting with_target ranges filling checksums groups
split_steps out_of_range"""


class Clock(Struct, array_like=True, gc=False):
    """Where a subject is in time, in seconds since the epoch. A new one is as after an exit long ago."""

    origin: int = EARLIEST  # Where step 0 lies on the grid. It moves if the monitor's clock is reset.
    latest: float = EARLIEST
    step: int = 0
    begun: bool = False  # The stay has published a step.
    exited: bool = True
    baseline: Baseline = {}
    open: OpenStep = field(default_factory=OpenStep)
    gaps: Gaps = field(default_factory=Gaps)
    trail: Trail = field(default_factory=lambda: Trail(EARLIEST))
    sources: Sources = field(default_factory=Sources)
    tracks: dict[str, AnyTrack] = {}  # Of the context, by signal.
    held: Observation | None = None  # A sample far ahead, until the next one confirms its time.
    waiting: list[Observation] = []  # For what may still come before them.
    with_target: bytes = b""  # The latest readings that had the target among them.

    @classmethod
    def from_flat(cls, values: list[Any]) -> "Clock":
        """Of format 1 or 2. Raises `msgspec.ValidationError`."""
        fields = dict(zip(_FLAT.split(), values, strict=False))
        fields["packed_landmarks"] = pack_landmarks(convert(fields.get("landmarks", []), Landmarks))
        parts = dict.fromkeys(("open", "gaps", "trail", "sources"), SimpleNamespace(**fields))
        return convert(SimpleNamespace(**fields, **parts), cls, from_attributes=True)

    def is_of_an_earlier_stay(self, time: float) -> bool:
        return time <= self.latest if self.exited else self.trail.is_former(time)

    def is_sound(self, n_signals: int, grid: Grid) -> bool:
        """Whether a clock that was read from storage is one that could have been written."""
        times = (self.trail.entry, self.latest, *(seconds(each.time) for each in self.waiting))
        packed = [readings for _, readings in self.open.samples] + (self.gaps.filling[1] if self.gaps.filling else [])
        return (
            all(EARLIEST <= time <= LATEST for time in times)
            and grid.has(self.origin, self.step)
            and 0 <= self.open.published <= self.open.arrivals <= MAX_STEP
            and 0 <= self.open.target_samples <= MAX_STEP
            and (self.held is None or self.latest <= seconds(self.held.time) <= LATEST)
            and self.open.sample_stride >= 1
            and self.trail.is_sound()
            and all(len(readings) == 8 * n_signals for readings in packed)
            and len(self.with_target) in (0, 8 * n_signals)
            and all(0 <= first < stop <= self.step for first, stop in self.gaps.ranges)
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
