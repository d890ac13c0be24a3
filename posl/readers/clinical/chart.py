"""What HL7 v2 and FHIR share: coded readings, and the choice between two of one signal at one time."""

import json
import math
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, date, datetime, timedelta
from itertools import product
from typing import NamedTuple

import pandas as pd

from posl.readers.shared.recording import ReadOptions, Recording
from posl.readers.shared.signals import CUFF, convert, signal_name
from posl.readers.shared.vocabulary import (
    GENERIC_PRESSURES,
    MDC_UNITS,
    OTHER_SITE,
    SIGNAL_CODES,
    Circumstances,
    Coding,
    names_other_site,
)
from posl_schemas.errors import PoslError
from posl_schemas.records import Baseline, Observation

_CLOCK_SLACK = timedelta(minutes=30)
_CLOCK_RESET = timedelta(days=1)
_PRESSURES = (*CUFF, *CUFF.values())


class CodedSignal(NamedTuple):
    """The signal that a code stands for. Among a signal's sources, the lowest rank is preferred."""

    signal: str
    rank: int
    code: str
    channel: str = ""  # Which of a monitor's modules measured it.
    favour: int = 0  # Among channels with the same code, the highest is preferred.
    is_generic: bool = False  # Then it may be a cuff's.


class _Reading(NamedTuple):
    value: float
    source: CodedSignal
    plausible: bool
    correction: bool

    @property
    def preference(self) -> tuple[bool, bool, int, int, bool]:
        return self.source.is_generic, not self.plausible, self.source.rank, -self.source.favour, not self.correction


class Chart:
    """Collects readings, entries and exits, and counts what it leaves out. No reason quotes a subject or a value."""

    def __init__(self, options: ReadOptions) -> None:
        self.options = options
        self.baselines: dict[str, Baseline] = {}
        self.ignored: Counter[str] = Counter()
        self.notes: dict[str, str] = {}  # One for each topic.
        self._ranges = options.settings.ranges
        self._rows: dict[tuple[str, datetime], dict[str, _Reading]] = {}
        self._exits: set[tuple[str, datetime]] = set()
        self._stated_exits: set[tuple[str, datetime]] = set()
        self._latest: dict[str, datetime] = {}
        self._row_baselines: dict[tuple[str, datetime], Baseline] = {}
        self._names = {usual: signal_name(usual, options) for usual in SIGNAL_CODES}
        chosen = [*((code, signal) for signal, code in options.columns.items()), *options.settings.codes.items()]
        self._chosen = {code: (signal, rank - len(chosen)) for rank, (code, signal) in enumerate(chosen)}

    def signal_or_name(self, codings: list[Coding], around: Circumstances, channel: str = "") -> CodedSignal | str:
        """What a reading is of. What the settings do not use is counted, and comes back as our name or `code:CODE`."""
        code = codings[0].code if codings else ""
        chosen = list(self._chosen_for(codings, channel))
        usual = [each.usual for each in codings if each.usual]
        signals = {signal for signal, _ in (*usual, *(choice for _, choice in chosen))}
        if overruled := not signals.isdisjoint(_PRESSURES) and around.is_elsewhere(codings):
            usual = [each for each in usual if each[0] not in _PRESSURES]
            # Whoever maps the other site's own code means it.
            chosen = [
                (coding, choice)
                for coding, choice in chosen
                if choice[0] not in _PRESSURES or (names_other_site([coding]) and not coding.usual)
            ]
        found = chosen[0][1] if chosen else None
        name, is_generic = "", False
        if found is None and usual:
            name, rank = min(usual, key=lambda each: (each[0] not in CUFF.values(), each[1]))
            is_generic = SIGNAL_CODES[name][rank] in GENERIC_PRESSURES
            name = CUFF[name] if name in CUFF and around.is_by_cuff(codings) else name
            found = self._names[name] or "", rank
        if found is not None and found[0] in self._ranges:
            return CodedSignal(*found, code, channel, is_generic=is_generic)
        if overruled and not name:
            self.ignored[OTHER_SITE] += 1
            own = (each.code for each in codings if each.code and names_other_site([each]))
            return f"code:{next(own, code)[:40]}"
        if name in CUFF.values():
            self.ignored[f"cuff pressures ({name}), which are not taken for arterial ones"] += 1
        elif name:
            self.ignored[f"readings of {name}, which the settings do not use"] += 1
        else:
            self.ignored[f"readings with the code {code[:40]!r}, which [codes] maps to no signal"] += 1
        return name if name and name not in self._ranges else f"code:{code[:40]}"

    def _chosen_for(self, codings: list[Coding], channel: str) -> Iterator[tuple[Coding, tuple[str, int]]]:
        """What flags and settings say of these codes, with the most particular first."""
        for suffix, coding in product((f"@{channel}", ""), codings):
            for spelling, system in product((coding.code, coding.standard), (f"{coding.system}|", "")):
                if choice := self._chosen.get(system + spelling + suffix):
                    yield coding, choice

    def add(self, subject: str, time: datetime, coded: CodedSignal, value: float, unit: str, correction: bool) -> bool:
        """Whether the value could be read."""
        signal = coded.signal
        try:
            value = convert(value, self.options.units.get(signal) or MDC_UNITS.get(unit, unit), signal)
        except PoslError:
            self.ignored[f"readings of {signal} in an unknown unit (--unit {signal}=UNIT states it)"] += 1
            return False
        if not math.isfinite(value):
            self.ignored["values that are no number"] += 1
            return False
        low, high = self._ranges[signal]
        reading = _Reading(value, coded, low <= value <= high, correction)
        self.enter(subject, time)
        row = self._rows[subject, time]
        before = row.setdefault(signal, reading)
        if before is not reading:
            self.ignored[f"second readings of {signal} at one time"] += 1
            if reading.preference < before.preference or (correction and before.source.rank == coded.rank):
                row[signal], reading = reading, before
            self._note_rivals(row[signal], reading)
        return True

    def _note_rivals(self, kept: _Reading, dropped: _Reading) -> None:
        used, other = kept.source, dropped.source
        if used.code == other.code and used.channel != other.channel and kept.value != dropped.value:
            key = json.dumps(f"{used.code}@{used.channel}")
            self.notes.setdefault(
                used.signal,
                f"two sources give {used.signal} under one code, and the one with {used.channel!r} in OBX-4 was used; "
                f'for the one with {other.channel!r}, put {key} = "" under [codes]',
            )

    def withdraw(self, subject: str, time: datetime, coded: CodedSignal) -> None:
        row = self._rows.get((subject, time), {})
        if coded.signal in row and row[coded.signal].source.rank == coded.rank:
            del row[coded.signal]
            self.ignored["readings that were withdrawn later"] += 1
            if not row and (subject, time) not in self._exits:
                del self._rows[subject, time]

    def enter(self, subject: str, time: datetime) -> None:
        self._rows.setdefault((subject, time), {})
        latest = self._latest.get(subject, time)
        # One reading with a wild date must not carry the exit off with it.
        self._latest[subject] = time if latest - time > _CLOCK_RESET else max(latest, time)

    def exit(self, subject: str, time: datetime) -> None:
        """Rows are sorted by time afterwards, so a backdated exit moves up to the last reading that came before it."""
        if (subject, time) in self._stated_exits:
            self.ignored["exits that came again"] += 1
            return
        self._stated_exits.add((subject, time))
        time = max(time, self._latest.get(subject, time))
        self._rows.setdefault((subject, time), {})
        self._exits.add((subject, time))

    def describe_stay(self, subject: str, baseline: Baseline) -> None:
        """Unlike `baselines`, this ends with the stay, as it must for a bed."""
        if subject in self._latest:
            row = subject, self._latest[subject]
            self._row_baselines[row] = baseline | self._row_baselines.get(row, {})

    def drop_exits(self, subjects: set[str]) -> None:
        """Of those that have nothing else here. All stay if there is no reading, as those are then in another file."""
        if any(self._rows.values()):
            unseen = subjects - self._latest.keys()
            for key in [key for key in self._exits if key[0] in unseen]:
                self._exits.remove(key)
                del self._rows[key]

    def in_utc(self, time: datetime, previous: datetime | None) -> datetime:
        """In the hour that daylight saving repeats, a local time is the first that follows on from `previous`."""
        if time.tzinfo is not None:
            return time.astimezone(UTC)
        first, second = (time.replace(tzinfo=self.options.timezone or UTC, fold=n).astimezone(UTC) for n in (0, 1))
        return max(first, second) if previous is not None and previous - first >= _CLOCK_SLACK else first

    def observations(self) -> Iterator[Observation]:
        for (subject, time), row in sorted(self._rows.items(), key=lambda each: each[0][1]):
            values: dict[str, float | str | None] = {name: read.value for name, read in row.items()}
            baseline = self.baselines.get(subject, {}) | self._row_baselines.get((subject, time), {})
            yield Observation(subject, time, values, baseline, (subject, time) in self._exits)

    def recording(self) -> Recording:
        rows = list(self.observations())
        signals = [name for name in self._ranges if any(name in row.values for row in rows)]
        readings = pd.DataFrame(
            {
                "subject_id": pd.Series([row.subject_id for row in rows], dtype=str),
                "time": pd.Series([row.time for row in rows], dtype="datetime64[us, UTC]"),
                **{name: pd.Series([row.values.get(name) for row in rows], dtype=float) for name in signals},
            }
        )
        if self._exits:
            readings["exit"] = [row.exit for row in rows]
        if self._row_baselines:
            readings["baseline"] = [self._row_baselines.get((row.subject_id, row.time)) for row in rows]
        return Recording(readings, self.baselines, self.ignored, notes=list(self.notes.values()))


def demographics(born: date | None, sex: str, today: date) -> Baseline:
    """
    >>> demographics(date(1950, 6, 2), "female", date(2021, 6, 1))
    {'age': 70.0, 'sex': 'F'}
    """
    baseline: Baseline = {}
    if born is not None and born <= today:
        baseline["age"] = float(today.year - born.year - ((today.month, today.day) < (born.month, born.day)))
    if sex.upper() in ("F", "M", "FEMALE", "MALE"):
        baseline["sex"] = sex[0].upper()
    return baseline
