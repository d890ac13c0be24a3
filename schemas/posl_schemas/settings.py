"""Every setting, with its default and its bounds. `docs/settings.md` explains them."""

import hashlib
import math
from collections import Counter
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

from msgspec import Meta, Struct, field, json, structs

from posl_schemas.public_holidays import holidays_in
from posl_schemas.signals import Range, Signal
from posl_schemas.spans import DAY, MONTH, UNIT_SECONDS, WEEK, Span, StepUnit

Count = Annotated[int, Meta(ge=1)]
Steps = Annotated[int, Meta(ge=0)]
Share = Annotated[float, Meta(gt=0, lt=1)]
Positive = Annotated[float, Meta(gt=0)]
Library = dict[str, dict[str, Any]]
Season = Literal["hour", "day", "week", "year"] | Annotated[int, Meta(ge=2, le=1_000_000)]

MAX_KNOTS = 32
PATH_CANDIDATES = ("simulated_path", "pooled_path")
MINIMISERS = ("discrete", "nnls", "convex", "softmax")
META_LEARNERS = ("exponential_weights", "fixed_share", "boa", "mlpol")
META_LEARNER_PLUG_INS = "posl.metalearners"
OPEN_END = 1e30  # As far as squares stay finite.
# By the step's unit: the seasons that there are, in the seconds in which all steps are equally long.
SEASON_SECONDS: dict[StepUnit | None, dict[str, int]] = {
    None: {"hour": 3600, "day": DAY, "week": WEEK, "year": 52 * WEEK},
    "business_day": {"week": 5 * DAY, "year": 52 * WEEK},
    "month": {"year": 12 * MONTH},
    "number": {},
}
_KINDS_OF_CANDIDATE = ("historical", "individual", "outside", "adapted")
_BESIDE_THE_RESULTS = ("kafka", "codes", "folds", "trainer")


class Section(Struct, frozen=True, forbid_unknown_fields=True):
    pass


class RiskSettings(Section, frozen=True):
    loss: Literal["squared", "absolute", "huber", "pinball", "log"] = "squared"
    huber_delta: Positive = 5.0
    quantile: Share = 0.5
    time_weights: Literal["flat", "exponential", "paper"] = "exponential"
    decay: Share = 0.9995
    window: Annotated[int, Meta(ge=1, le=10_000)] | None = None
    prior_steps: Annotated[float, Meta(ge=0)] = 2000.0
    standardize: bool = True
    update_every: Count = 1
    subject_weight: str | None = None
    select_among: Literal["ensembles", "all"] = "ensembles"
    selector: str = "discrete"
    caution: Annotated[float, Meta(ge=0, le=1e6)] | None = None
    wild: Annotated[float, Meta(ge=0)] = 0.0
    restraint: Annotated[float, Meta(ge=0, le=1e6)] = 0.0
    anchor: Annotated[float, Meta(ge=0, le=1e6)] = 0.0

    @property
    def guards(self) -> tuple[float, float, bool]:
        """The restraint, the anchor, and whether a surge's losses count for less. `caution` sets all three."""
        if self.caution is None:
            return self.restraint, self.anchor, False
        return self.caution, self.caution / 4, self.caution > 0


class EnsembleSettings(Section, frozen=True):
    method: str = "convex"
    over: Literal["all", "historical", "individual"] = "all"
    scope: Literal["subject", "group", "everyone"] = "subject"
    group_by: tuple[str, ...] = ()
    step_breaks: tuple[Count, ...] = ()
    prior: Literal["pooled", "equal"] = "pooled"
    prior_steps: Annotated[float, Meta(ge=0)] | None = None
    decay: Share | None = None
    start_weight: Annotated[float, Meta(ge=1e-9, le=1e9)] = 1.0
    options: dict[str, Any] = {}

    def __post_init__(self) -> None:
        if (self.scope == "group") != bool(self.group_by):
            raise ValueError('`scope = "group"` and `group_by` go together')
        if self.scope == "subject" and (self.method == "softmax" or self.step_breaks):
            raise ValueError('softmax weights and `step_breaks` are fitted across subjects: set `scope = "everyone"`')
        if list(self.step_breaks) != sorted(set(self.step_breaks)):
            raise ValueError("`step_breaks` must rise")
        minimises = self.method in MINIMISERS
        if not minimises and self.scope != "subject":
            raise ValueError(f'the method {self.method!r} learns on one subject: leave `scope` as "subject"')
        if minimises and self.options:
            raise ValueError(f"the method {self.method!r} has no `options`")
        if (self.prior, self.prior_steps, self.decay) != ("pooled", None, None) and not (
            minimises and self.scope == "subject"
        ):
            raise ValueError(
                "`prior`, `prior_steps` and `decay` are for a subject's own convex, nnls or discrete weights"
            )


class FoldSettings(Section, frozen=True):
    scheme: Literal["subjects", "rolling_origin", "rolling_window", "subjects_and_time"] = "subjects_and_time"
    subject_folds: Count = 3
    first_window: Count = 60
    validation_size: Count = 60
    batch: Count = 60
    gap: Steps = 0
    max_folds: Count = 5
    clock: Literal["chronological", "since_entry"] = "chronological"


class TrainerSettings(Section, frozen=True):
    every_seconds: Positive = 3600.0
    min_steps: Count = 2000
    max_subjects: Count = 3000
    max_steps: Count = 400_000
    judge_steps: Annotated[int, Meta(ge=100)] = 20_000
    signal_dropout: Annotated[float, Meta(ge=0, le=1)] = 0.4
    quantiles: bool = False
    seed: Steps = 0
    size_free: bool = False


class EpisodeSettings(Section, frozen=True):
    direction: Literal["below", "above"] = "below"
    lasts: Annotated[int, Meta(ge=1, le=720)] = 5
    within: Annotated[int, Meta(ge=1, le=720)] = 15
    raise_at: Share = 0.25
    calibrate: bool = False  # The presets turn it on. Models that were stored without it carry on as they were.


class KafkaSettings(Section, frozen=True):
    topic_prefix: Annotated[str, Meta(pattern=r"^[A-Za-z0-9._-]{1,200}$")] = "posl"
    partitions: Count = 12
    replication_factor: Annotated[int, Meta(ge=-1)] = -1
    # The least leaves room for the largest observation, with its key and headers, to be passed on.
    max_record_bytes: Annotated[int, Meta(ge=1_010_000, le=8 << 20)] = 8 << 20
    compression: Literal["none", "gzip", "snappy", "lz4", "zstd"] = "lz4"
    observations_topic: Annotated[str, Meta(pattern=r"^[A-Za-z0-9._-]{1,249}$")] | None = None


class Settings(Section, frozen=True):
    """All settings. `loading.load_settings` makes them, from a preset and the user's changes."""

    target: str
    step_seconds: Count
    horizons: Annotated[tuple[Annotated[int, Meta(ge=1, le=1440)], ...], Meta(min_length=1, max_length=720)]
    individual: Library
    historical: Library
    ensembles: Annotated[dict[str, EnsembleSettings], Meta(min_length=1)]
    signals: Annotated[dict[str, Range | Signal], Meta(max_length=64)] = {}
    envelope: tuple[str, str] | None = None
    covariates: tuple[str, ...] | None = None
    link_by: str | None = None
    threshold: float | None = None
    min_scale: Positive = 1e-12
    coverage: Share = 0.9
    stale_steps: Steps = 10
    jump_steps: Count = 30
    idle_steps: Count = 1440
    max_subjects: Count = 1_000_000
    risk: RiskSettings = field(default_factory=RiskSettings)
    folds: FoldSettings = field(default_factory=FoldSettings)
    trainer: TrainerSettings = field(default_factory=TrainerSettings)
    kafka: KafkaSettings = field(default_factory=KafkaSettings)
    codes: dict[str, str] = {}
    min_scale_share: Annotated[float, Meta(ge=0, le=1)] = 0.0
    timezone: str | None = None
    seasons: Annotated[tuple[Season, ...], Meta(max_length=8)] = ()
    lags: Annotated[tuple[Annotated[int, Meta(ge=1, le=20_000)], ...], Meta(max_length=64)] = ()
    windows: Annotated[tuple[Annotated[int, Meta(ge=2, le=1440)], ...], Meta(max_length=16)] = ()
    adapted: Library = {}
    lateness_seconds: Annotated[float, Meta(ge=0)] = 0.0
    episodes: EpisodeSettings = field(default_factory=EpisodeSettings)
    step_unit: StepUnit | None = None
    holidays: str | None = None
    quantiles: Annotated[tuple[Share, ...], Meta(max_length=99)] = ()
    knots: Annotated[tuple[Annotated[int, Meta(ge=1, le=1440)], ...], Meta(max_length=MAX_KNOTS)] = ()
    prudent: bool = False  # The presets turn it on. Models that were stored without it carry on as they were.
    threshold_by: str | None = None

    def __post_init__(self) -> None:
        names = [*self.individual, *self.historical, *self.outside, *self.adapted, *self.ensembles]
        names += PATH_CANDIDATES * self.has_path
        if twice := sorted(name for name, count in Counter(names).items() if count > 1):
            raise ValueError(f"learners and ensembles need names of their own, but two are called {twice[0]!r}")
        if not self.individual:
            raise ValueError("at least one individual learner is needed, for the time before a pooled model")
        for what, listed in ("horizon", self.horizons), ("knot", self.knots), ("quantile", self.quantiles):
            if len(set(listed)) < len(listed):
                raise ValueError(f"a {what} is listed twice")
        if len(self.ensemble_horizons) > MAX_KNOTS:
            raise ValueError(f"more than {MAX_KNOTS} horizons need `knots`, at which the ensembles run")
        for name, (low, high) in self.ranges.items():
            if not low < high:
                raise ValueError(f"the range of the signal {name!r} must go from low to high")
        if self.envelope and not set(self.envelope) <= self.signals.keys() - self.context.keys():
            raise ValueError("`envelope` must name two of the `signals`, both measurements")
        if self.lateness_seconds > 3 * self.step_seconds:
            raise ValueError("`lateness_seconds` may be at most three steps")
        if self.target in self.context:
            raise ValueError(f"the target {self.target!r} must be a measurement")
        if self.step_seconds % UNIT_SECONDS[self.step_unit]:
            raise ValueError('`step_seconds` does not go with `step_unit`: in place of both, write like `step = "1mo"`')
        if self.holidays is not None:
            holidays_in(self.holidays, 2000)
            if self.step_unit == "number":
                raise ValueError("`holidays` need dates, and these steps are only numbered")
        for season in self.seasons:
            if isinstance(season, str) and season not in SEASON_SECONDS[self.step_unit]:
                raise ValueError(f"steps of {self.step} have no season {season!r}: give its number of steps")
        for name, seconds in self.season_seconds.items():
            if seconds < 2 * self.step_seconds:
                raise ValueError(f"the season {name!r} is shorter than two steps of {self.step_seconds:,} s")
        try:
            ZoneInfo(self.timezone or "UTC")
        except (KeyError, ValueError, OSError):
            raise ValueError(f"{self.timezone!r} is no time zone; write it like Europe/Paris") from None
        for code, signal in self.codes.items():
            if signal and signal not in self.ranges:
                raise ValueError(f"[codes] maps {code!r} to {signal!r}, which is none of {', '.join(self.ranges)}")
        if self.threshold is not None and not math.isfinite(self.threshold):
            raise ValueError("`threshold` must be a finite number")
        if self.threshold_by and self.threshold is None:
            raise ValueError("`threshold_by` needs a `threshold`, for the subjects that have none of their own")
        if self.risk.loss == "log" and self.ranges[self.target] != (0, 1):
            raise ValueError(f"log loss is for a binary target: set `{self.target} = [0, 1]` under [signals]")

    @property
    def id(self) -> str:
        """A short digest of the settings that shape a worker's results, however numbers and ranges are written."""
        shaping = {name: value for name, value in structs.asdict(self).items() if name not in _BESIDE_THE_RESULTS}
        shaping["signals"] = self.ranges, self.context
        # From Python, a learner's options may hold anything, such as NumPy's numbers.
        text = json.encode(shaping, enc_hook=lambda value: value.tolist() if hasattr(value, "tolist") else repr(value))
        plain = json.Decoder(float_hook=lambda digits: int(x) if (x := float(digits)).is_integer() else x).decode(text)
        return hashlib.sha256(json.encode(plain, order="sorted")).hexdigest()[:12]

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The plausible range of each signal, the target first."""
        given: dict[str, Range] = {self.target: (None, None)}
        given |= {name: each.range if isinstance(each, Signal) else each for name, each in self.signals.items()}
        return {
            name: (-OPEN_END if low is None else max(-OPEN_END, low), OPEN_END if high is None else min(OPEN_END, high))
            for name, (low, high) in given.items()
        }

    @property
    def context(self) -> dict[str, Signal]:
        """The signals that are no measurements: treatments, categories, plans and outside forecasts."""
        return {
            name: each for name, each in self.signals.items() if isinstance(each, Signal) and each.kind != "measurement"
        }

    @property
    def measured(self) -> list[str]:
        """The other signals, the target first."""
        context = self.context
        return [name for name in self.ranges if name not in context]

    @property
    def categories(self) -> frozenset[str]:
        return frozenset(name for name, signal in self.context.items() if signal.kind == "category")

    @property
    def step(self) -> Span:
        return Span(self.step_seconds, self.step_unit)

    @property
    def fixed(self) -> dict[str, str | int | None]:
        """What a stored state rests on. A step that is no plain seconds is text, so that it equals none that is."""
        step = self.step.short if self.step_unit else self.step_seconds
        return {"target": self.target, "step_seconds": step, "link_by": self.link_by}

    def seconds_in(self, steps: float) -> int:
        """The longest that so many steps take, with their weekends or long months, but no change of the clocks."""
        seconds = steps * self.step_seconds
        if self.step_unit == "business_day":
            seconds += 2 * DAY * math.ceil(seconds / (5 * DAY))
        return math.ceil(seconds * 31 * DAY / MONTH if self.step_unit == "month" else seconds)

    @property
    def season_seconds(self) -> dict[str, int]:
        """Each season's length, by its name or its number of steps."""
        return {
            str(each): SEASON_SECONDS[self.step_unit][each] if isinstance(each, str) else each * self.step_seconds
            for each in self.seasons
        }

    @property
    def has_path(self) -> bool:
        """Whether the path networks run, and give each horizon a whole distribution."""
        return bool(self.quantiles or self.knots)

    @property
    def ensemble_horizons(self) -> tuple[int, ...]:
        return self.knots or self.horizons

    @property
    def path_horizons(self) -> tuple[int, ...]:
        return self.horizons + tuple(knot for knot in self.knots if knot not in self.horizons)

    @property
    def main_horizon(self) -> int:
        """The one to show where there is room for only one: of a path, its middle knot."""
        shown = [knot for knot in self.knots if knot in self.horizons]
        return shown[(len(shown) - 1) // 2] if shown else self.horizons[0]

    @property
    def levels(self) -> list[str]:
        """The `quantiles` as they are written in records and, after a q, in the names of columns."""
        return [*map(repr, self.quantiles)]

    @property
    def candidates(self) -> tuple[str, ...]:
        return tuple(self.candidate_kinds)

    @property
    def candidate_kinds(self) -> dict[str, str]:
        return {name: kind for kind in _KINDS_OF_CANDIDATE for name in getattr(self, kind)}

    @property
    def outside(self) -> list[str]:
        """The signals that are others' forecasts of the target."""
        return [name for name, signal in self.context.items() if signal.kind == "prediction"]

    @property
    def uses_prior(self) -> bool:
        return self.risk.prior_steps > 0 or any(
            each.prior == "pooled" and each.prior_steps for each in self.ensembles.values()
        )

    @property
    def pooled_ensembles(self) -> tuple[str, ...]:
        """The ensembles whose weights the trainer fits across subjects."""
        return tuple(name for name, ensemble in self.ensembles.items() if ensemble.scope != "subject")

    @property
    def dark_seconds(self) -> int:
        """After so long with no usable target, a subject counts as dark."""
        return self.seconds_in(self.stale_steps + 1)

    @property
    def idle_seconds(self) -> int:
        return self.seconds_in(self.idle_steps)
