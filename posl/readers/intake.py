"""Gathers recordings, keeps count of what was left out, and hands on observations in time order."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, date, datetime
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any, Self

import msgspec
import numpy as np
import pandas as pd

from posl.engine.choosing import Choice
from posl.output.terminal import printable
from posl.readers.cadence import Cadence
from posl.readers.clinical.chart import demographics
from posl.readers.clinical.wfdb import without_covered
from posl.readers.formats import grid_of, read_source
from posl.readers.guard import Guard
from posl.readers.ordering import Ordering
from posl.readers.plans import Plans
from posl.readers.shared.recording import (
    NO_SUBJECT,
    OTHER_EXITS,
    LostRows,
    OpenExit,
    ReadOptions,
    Recording,
    Stays,
    ValuesOf,
)
from posl.readers.shared.signals import CUFF, plain
from posl.readers.shared.source import NoRecording, Waveform, files_in, open_source
from posl.readers.tables.columns import spellings_of
from posl.readers.tables.frames import with_index_as_columns
from posl.readers.tables.grids import Grid, frame_grid
from posl.readers.tables.reader import TableReader
from posl.readers.tables.subjects import read_subjects
from posl_models.pooled.gaps import missing_covariates
from posl_models.pooled.model import PooledModel, contents_of
from posl_schemas.errors import PoslError
from posl_schemas.records import Baseline, Observation
from posl_schemas.settings import Settings
from posl_schemas.signals import split_lead
from posl_schemas.spans import DAY, Span
from posl_schemas.wording import in_plain_words

ONLY_SUBJECT = "series"  # The id in a frame that names none.
_MAX_NOTES = 20


class Intake:
    """All is read before the first observation comes out, so a bad line stops a run before it has sent anything."""

    def __init__(self, options: ReadOptions, choice: Choice | None = None, is_whole: bool = True) -> None:
        """Where `choice` leaves the target open, the first table may name it. A part of a stream is not whole."""
        self.choice = choice or Choice(config=options.settings)
        remembered = (contents_of(self.choice.model).columns or {}) if self.choice.model else {}
        self.options = replace(options, remembered=remembered)
        self.ordering = Ordering(options.settings)
        self.plans = Plans(options.settings)
        self._guard = Guard(is_whole)
        self.baselines: dict[str, Baseline] = {}
        self.ignored: Counter[str] = Counter()
        self.notes: list[str] = []
        self.without_target: list[str] = []  # Why, for each file that has none.
        self.usable = False
        self._step_found = ""  # Says which step was taken from the data, if one was.
        self._numbered: set[bool] = set()  # Whether times were the numbers of steps.
        self._row_baselines: list[Baseline] = []
        self._given: set[str] = set()
        self._offered: set[str] = set()  # The signals that had a column, even an empty one.
        self._births: dict[str, tuple[date | None, str]] = {}
        self._patients: dict[str, str] = {}  # By stay.
        self._visits: dict[str, list[tuple[datetime, Any]]] = {}
        self._open_exits: list[OpenExit] = []
        self._id_columns: dict[str, None] = {}
        self._asides: list[str] = []  # Why files that need no target have none, in case no other file has one.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.ordering.close()

    def add_files(self, paths: Sequence[Path], subjects: Path | None = None) -> None:
        if subjects is None:
            self._add_recordings(paths, None)
            return
        with open_source(subjects, self.options) as source:
            grid = grid_of(source, "subject_id", self.options)
            if given := self.options.columns.get("subject_id"):
                has_id = any(plain(given) in spellings_of(each.columns) for each in islice(grid.chunks(), 1))
                self.options = replace(self.options, subjects_file_has_id=has_id)
            self._add_recordings(paths, subjects)
            self._add_subjects(grid, exact=False)
            self.notes += [f"{source.name}: {note}" for note in source.notes]

    def _add_recordings(self, paths: Sequence[Path], subjects: Path | None) -> None:
        for path in without_covered(list(paths)):
            if not path.is_dir():
                self._add_file(path)
                continue
            for file in without_covered(files_in(path, self.ignored)):
                try:
                    if not (subjects and subjects.exists() and file.samefile(subjects)):
                        self._add_file(file)
                except NoRecording as error:
                    self.ignored["files that are no recording"] += 1
                    self.notes.append(str(error))
        self._add_open_exits()
        self._add_births()

    def add_frame(self, frame: pd.DataFrame, subjects: Path | None = None) -> None:
        grid = frame_grid(with_index_as_columns(frame, self.options), "the table")
        self._read(lambda: TableReader(grid, ONLY_SUBJECT, self.options, self.notes), "the table")
        if self.options.settings.target not in self._offered:  # With no usable value, a frame may be a quiet window.
            raise PoslError(self.without_target[0])
        self._guard.check(self.ordering, self.options)
        if subjects is not None:
            self.add_files([], subjects)

    def add_subjects_frame(self, subjects: pd.DataFrame) -> None:
        self._add_subjects(frame_grid(subjects, "the table of subjects"), exact=True)

    def add_future(self, future: Path | pd.DataFrame) -> None:
        if isinstance(future, Path):
            with open_source(future, self.options) as source:
                parts, name = list(read_source(source, self.options)), source.name
        else:
            grid = frame_grid(with_index_as_columns(future, self.options), name := "the table of the future")
            parts = list(TableReader(grid, ONLY_SUBJECT, self.options, self.notes))
        self._numbered |= {part.is_numbered for part in parts if len(part.readings)}
        self.plans.add_future(parts, name)

    def settle(self) -> Settings:
        """Once all has been added: the final settings, whose step may be the cadence of what was read."""
        choice, is_numbered = self.choice, True in self._numbered
        if False in self._numbered and (is_numbered or self.options.settings.step_unit == "number"):
            raise PoslError("steps that are only numbered do not go with times: give --time-unit, or --step")
        if choice.follows_cadence or (is_numbered and choice.counts_by_one):
            step = self.cadence.step(is_numbered) if choice.follows_cadence else Span(DAY, "number")
            self.options = replace(
                self.options, settings=replace(choice, task=replace(choice.task, step=step and step.short)).settings()
            )
            if step:
                self._step_found = f"the step is {step}, the usual time between readings; --step sets another"
            if is_numbered:
                self._step_found = "the times are read as the numbers of steps; --time-unit gives them a unit"
        leads = map(partial(split_lead, signals=self.options.settings.context), self._given)
        self.notes += self.plans.gather(self.ordering, {name for name, lead in leads if lead})
        return self.options.settings

    @cached_property
    def cadence(self) -> Cadence:
        """For when all has been added."""
        return Cadence.of(self.ordering, self.options)

    def caveats(self, model: PooledModel | None) -> list[str]:
        return [
            *self.cadence.advice(self.options.settings.step),
            *(missing_covariates(model, self.covariates()) if model else ()),
            *self._unused_context(),
            *self._guard.notes(self.ordering, self.options),
            *self.notes,
        ]

    def _unused_context(self) -> Iterator[str]:
        settings = self.options.settings
        given = [split_lead(key, settings.context) for key in self._given]
        for name, signal in settings.context.items() if self._given else ():
            leads = {lead for each, lead in given if each == name}
            if name in self.plans.signals:
                continue
            if not leads:
                yield f"there is no value of the signal {name!r}"
            elif signal.kind == "prediction" and (lacking := sorted({*settings.horizons} - leads)):
                yield f"there is no column such as {f'{name}+{lacking[0]}'!r}, so {name!r} may never predict"

    def report(self, model: PooledModel | None = None) -> list[str]:
        """What was assumed and what was left out, in lines for the user."""
        planned = [f"{name!r} is planned, so forecasts see its later rows" for name in self.plans.signals]
        notes = [*filter(None, [self._step_found]), *planned, *self.caveats(model)]
        notes += self.without_target if self.usable else ()
        lines = [f"Note: {note}." for note in notes[:_MAX_NOTES]]
        if len(notes) > _MAX_NOTES:
            lines.append(f"Note: there are {len(notes) - _MAX_NOTES:,} more notes; inspect the files one by one.")
        if counts := [f"{what} ({count:,})" for what, count in (+self.ignored).most_common()]:
            lines.append(f"Left out: {'; '.join(counts)}.")
        return list(map(printable, lines))

    def covariates(self) -> set[str]:
        return {name for baseline in (*self.baselines.values(), *self._row_baselines) for name in baseline}

    def require_target(self) -> None:
        if not self.usable:
            raise PoslError("\n".join((self.without_target or self._asides)[:_MAX_NOTES]) or "no recording was found")
        self._guard.check(self.ordering, self.options)

    def observations(self) -> Iterator[Observation]:
        as_read = self._as_read()
        return self.plans.announce(as_read, self.options.settings) if self.plans.signals else as_read

    def _as_read(self) -> Iterator[Observation]:
        ids, signals = list(self.ordering.subjects), self.ordering.signals
        unsent, texts, categories = dict(self.baselines), list(self.ordering.texts), self.options.settings.categories
        ahead: dict[str, float] = {}
        for rows in self.ordering:
            times = pd.DatetimeIndex(rows["time"].astype("datetime64[us]"), tz="UTC").to_pydatetime()
            columns = (rows[name].tolist() for name in ("subject", "values", "baseline", "exit", "lead"))
            for time, code, row, own, leaves, lead in zip(times, *columns, strict=True):
                subject = ids[code]
                values = {name: value for name, value in zip(signals, row, strict=True) if math.isfinite(value)}
                if lead:
                    ahead |= {f"{name}+{lead}": value for name, value in values.items()}
                    continue
                if categories or ahead:
                    values |= {name: texts[int(values[name])] for name in sorted(categories & values.keys())} | ahead
                    ahead = {}
                baseline = unsent.pop(subject, {})
                yield Observation(
                    subject, time, values, baseline | self._row_baselines[own] if own >= 0 else baseline, leaves
                )
                if leaves and subject in self.baselines:  # A further stay needs them again.
                    unsent[subject] = self.baselines[subject]

    def _add_file(self, path: Path) -> None:
        with open_source(path, self.options) as source:
            try:
                self._read(lambda: read_source(source, self.options), source.name)
            except Waveform as error:
                self.ignored["waveform records"] += 1
                self._asides.append(str(error))
            self.notes += [note if note.startswith(source.name) else f"{source.name}: {note}" for note in source.notes]

    def _read(self, reader: Callable[[], Iterable[Recording]], name: str) -> None:
        parts, is_open = reader(), self.choice.has_no_target and not self.ordering.rows
        if is_open and isinstance(parts, TableReader) and (target := parts.own_target()):
            self.choice = choice = replace(self.choice, task=replace(self.choice.task, target=target))
            self.options = replace(self.options, settings=choice.for_reading(), may_be_numbered=choice.may_be_numbered)
            self.ordering.close()
            self.ordering, self.plans = Ordering(self.options.settings), Plans(self.options.settings)
            parts = reader()
        left_out = self._add(parts, name)
        if isinstance(parts, TableReader):
            self._guard.add(parts.excerpt, left_out)

    def _add(self, parts: Iterable[Recording], name: str) -> Counter[str]:
        """Returns what was left out."""
        settings, advice = self.options.settings, ""
        low, high = settings.ranges[settings.target]
        seen: Counter[str] = Counter()
        left_out: Counter[str] = Counter()
        plausible = describes = False
        for part in parts:
            readings = part.readings
            left_out.update(part.ignored)
            advice = advice or part.advice
            self.notes += [f"{name}: {note}" for note in part.notes]
            self._births |= part.births
            self._open_exits += part.open_exits
            for subject, visits in part.visits.items():
                self._visits.setdefault(subject, []).extend(visits)
            self._id_columns[part.id_column] = None
            describes |= bool(part.births or part.baselines)
            if part.stays:
                self._add_stays(part.stays, name)
            for subject, baseline in part.baselines.items():
                self.baselines[subject] = baseline | self.baselines.get(subject, {})
            for signal in readings.columns.difference(["subject_id", "time", "exit", "baseline"]):
                if readings[signal].dtype.kind == "f" and (infinite := np.isinf(readings[signal])).any():
                    left_out[LostRows(f"infinite readings of {signal}")] += int(infinite.sum())
                    readings[signal] = readings[signal].mask(infinite)
                seen[signal] += (count := int(readings[signal].notna().sum()))
                if self.options.signal_in(signal) not in settings.ranges:
                    left_out[ValuesOf(signal)] += count
            if len(readings):
                self._numbered.add(part.is_numbered)
                plausible |= settings.target in readings and bool(readings[settings.target].between(low, high).any())
                self.ordering.add(readings, self._number_baselines(readings, name, left_out))
        self.ignored.update(left_out)
        self._given |= set(+seen)
        self._offered |= seen.keys()
        self.usable |= plausible
        if not plausible:
            only_describes = describes and not +seen and not any(isinstance(what, ValuesOf) for what in +left_out)
            reasons = self._asides if only_describes else self.without_target
            reasons.append(f"{name} has no usable {settings.target!r}: {self._why(+seen, +left_out, advice)}")
        return left_out

    def _add_stays(self, stays: Stays, name: str) -> None:
        for stay, patient in stays.patients:
            if self._patients.setdefault(stay, patient) != patient and "subject_id" not in self.options.columns:
                flag = self.options.column_flag("subject_id", f"{stays.patient_column}+{stays.stay_column}")
                raise PoslError(
                    f"{name}: the {stays.stay_column!r} {stay!r} goes with more than one {stays.patient_column!r}"
                    f"; {flag} keeps them apart"
                )

    def _add_open_exits(self) -> None:
        """Each is judged by the visit that its subject's readings were of at the time, in whichever file."""
        held = []
        for subject, time, holds in sorted(self._open_exits, key=lambda each: each.time):
            visits = self._visits.setdefault(subject, [])
            if holds([visit for since, visit in sorted(visits, key=lambda each: each[0]) if since <= time]):
                visits.append((time, None))
                held.append((subject, time, True))
        self.ignored[OTHER_EXITS] += len(self._open_exits) - len(held)
        self._open_exits = []
        if held:
            self.ordering.add(pd.DataFrame(held, columns=["subject_id", "time", "exit"]), np.full(len(held), -1))

    def _add_births(self) -> None:
        """An age is the one at the subject's first reading, in whichever file that is."""
        waiting = {code: subject for subject, code in self.ordering.subjects.items() if subject in self._births}
        self.ignored["patients with no readings"] += len(self._births) - len(waiting)
        for rows in self.ordering if waiting else ():
            for code, first in zip(*np.unique(rows["subject"], return_index=True), strict=True):
                if (subject := waiting.pop(code, None)) is not None:
                    time = pd.Timestamp(rows["time"][first], unit="us", tz=UTC).tz_convert(self.options.timezone or UTC)
                    baseline = demographics(*self._births[subject], time.date())
                    self.baselines[subject] = baseline | self.baselines.get(subject, {})
        self._births = {}

    def _why(self, seen: Counter[str], left_out: Counter[str], advice: str) -> str:
        target = self.options.settings.target
        if seen[target]:
            low, high = self.options.settings.ranges[target]
            return (
                f"its {seen[target]:,} readings all lie outside {low:g} to {high:g}"
                f"; if they are in another unit, name it with --unit {target}=UNIT, "
                "and if they are of another signal, with --target NAME"
            )
        if seen[cuff := CUFF.get(target, "")]:
            return f"it has only a cuff pressure, {cuff!r}; --column {target}={cuff} uses that"
        found = [
            *map(repr, seen),
            *(what for what in left_out if not (isinstance(what, ValuesOf) and what.label in seen)),
        ]
        if not found:
            return "it has no readings"
        if found == [NO_SUBJECT]:
            return "its rows have no subject; --column subject_id=NAME names another column"
        usual = f"--column {target}=NAME says which of them it is, and --target NAME forecasts another signal"
        return f"it has only {', '.join(found[:20])}; {usual}{advice}"

    def _number_baselines(self, readings: pd.DataFrame, name: str, left_out: Counter[str]) -> np.ndarray:
        numbers = np.full(len(readings), -1)
        if "baseline" in readings:
            for at in np.flatnonzero(readings["baseline"].notna()):
                if not isinstance(baseline := readings["baseline"].iloc[at], dict):
                    left_out[ValuesOf("baseline")] += baseline != ""
                    continue
                try:
                    self._row_baselines.append(msgspec.convert(baseline, Baseline))
                except msgspec.ValidationError as error:
                    cause = in_plain_words(error, name="baseline")
                    raise PoslError(f"{name}, line {readings.index[at]}: this is no baseline: {cause}") from None
                numbers[at] = len(self._row_baselines) - 1
        return numbers

    def _add_subjects(self, grid: Grid, exact: bool) -> None:
        name, present = grid.place.name, self.ordering.subjects
        baselines, of_patients = read_subjects(grid, self.options, self.ignored, self.notes, exact, [*self._id_columns])
        if of_patients and self._patients:  # Each stay gets its patient's row.
            stays = {stay: baselines[patient] for stay, patient in self._patients.items() if patient in baselines}
            others = baselines.keys() - self._patients.values() - self._patients.keys()
            baselines = ({subject: baselines[subject] for subject in others} | stays) if stays else baselines
        for subject in baselines.keys() & present.keys():
            self.baselines[subject] = self.baselines.get(subject, {}) | baselines[subject]
        self.ignored[f"subjects of {name} with no readings"] += len(baselines.keys() - present.keys())
        if absent := sorted(present.keys() - baselines.keys()):
            self.notes.append(f"{len(absent):,} subject(s), such as {absent[0]!r}, are not in {name}")
