"""HL7 v2: readings from ORU^R01, as in IHE PCD-01, and entries and exits from ADT."""

import re
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import partial, reduce

from posl.readers.clinical.chart import Chart, demographics
from posl.readers.clinical.hl7_identity import (
    Visit,
    bed_id,
    checked,
    discharge_ends,
    identifiers,
    location,
    merge_ends,
    patient_id,
    updated,
)
from posl.readers.clinical.hl7_message import Segment, UnfitMessage, parse
from posl.readers.clinical.hl7_results import Result, results
from posl.readers.shared.recording import OTHER_EXITS, OpenExit, ReadOptions, Recording
from posl.readers.shared.vocabulary import DOUBTFUL, MDC_UNITS, NOT_OF_A_PATIENT, Coding
from posl_schemas.errors import PoslError
from posl_schemas.records import LOCATION

_ADMISSION, _DISCHARGE, _CANCELLED_ADMISSION = "A01", "A03", "A11"
_TRANSFERS = ("A02", "A12", "A17")  # A transfer, its cancellation, and a swap of beds.
_CHANGES_OF_CLASS = ("A06", "A07")  # These are transfers if they name a prior bed.
_MERGES = ("A18", "A30", "A34", "A36", "A39", "A40", "A46", "A47")  # Each retires the id in its MRG segment.
_EVENTS = (_ADMISSION, _DISCHARGE, _CANCELLED_ADMISSION, *_TRANSFERS, *_CHANGES_OF_CLASS, *_MERGES)
_NOT_PRODUCTION = ("D", "T")  # MSH-11, table 0103.
_ENVELOPES = ("FHS", "BHS", "BTS", "FTS")
_WITHDRAWN = ("D", "W")  # OBX-11, table 0085.
_UNOBTAINED = ("X", "I", "N", "O")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|\.\d+)", re.ASCII)
_NO_NUMBER_TYPES = ("NA", "CE", "CWE")
# Mindray's other modules send their heart rates under the ECG's code.
_ECG_NAME, _ECG_CHANNEL = "MDC_ECG_HEART_RATE", "1.7.4.147842"


def read_hl7(text: str, source: str, options: ReadOptions, among_others: bool = False) -> Recording:
    """`among_others` leaves open the exits of subjects whose readings may be in another file."""
    chart = Chart(options)
    feed = Feed(chart, {}, among_others=among_others)
    for line, message in _messages(text):
        try:
            feed.take(message)
        except UnfitMessage as refusal:
            if refusal.condition == 102:
                raise PoslError(f"{source}, the message at line {line}: {refusal}") from None
            chart.ignored[f"messages where {refusal}"] += 1
    # Where every reading names its patient, a bed's exit would only add an empty subject.
    if not feed.has_beds_as_subjects:
        chart.drop_exits(feed.freed_beds)
    return replace(chart.recording(), visits=feed.history, open_exits=feed.open_exits)


def _messages(text: str) -> Iterator[tuple[int, str]]:
    """Each message and its first line, without the marks of MLLP and of batches."""
    start, segments = 1, list[str]()
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        for segment in map(str.strip, re.split("[\x0b\x1c\ufeff]", line)):
            if segment.startswith("MSH"):
                if segments:
                    yield start, "\r".join(segments)
                start, segments = number, []
            if segment and not segment.startswith(_ENVELOPES):
                segments.append(segment)
    if segments:
        yield start, "\r".join(segments)


class Feed:
    """Puts messages on a chart. A live feed gives the time `now`, and knows only the `visits` of earlier ones."""

    def __init__(
        self,
        chart: Chart,
        visits: MutableMapping[str, Visit | None],
        now: datetime | None = None,
        among_others: bool = False,
    ) -> None:
        # For each subject, when readings came that could not be used, and what they were.
        self.unusable: dict[str, list[tuple[datetime, str]]] = {}
        self.freed_beds: set[str] = set()
        self.has_beds_as_subjects = False
        self.history: dict[str, list[tuple[datetime, Visit | None]]] = {}
        self.open_exits: list[OpenExit] = []
        self._chart = chart
        self._visits = visits  # By subject. None is one that has ended.
        self._among_others = among_others
        self._monitored: set[str] = set()
        self._now = now
        self._times: list[datetime] = []  # Of one patient's rows of the settings' signals, in this message.
        self._previous: dict[str, datetime] = {}

    def take(self, message: str) -> None:
        header, *segments = parse(message)
        if any(segment.name == "MSH" for segment in segments):
            raise UnfitMessage(100, "there is a second MSH segment")
        kind, event = header.get(9).upper(), header.get(9, 2).upper()
        if kind != "ADT" and (kind != "ORU" or event not in ("R01", "")):
            raise UnfitMessage(200, "the type is neither ORU R01 nor ADT")
        if header.get(11).upper() in _NOT_PRODUCTION:
            self._chart.ignored["messages that MSH-11 marks as demo, test or training data"] += 1
        elif kind == "ADT":
            self._take_event(header, segments, event)
        else:
            for patient in _by_patient(segments, "OBX"):
                self._take_results(header, patient)

    def _take_results(self, header: Segment, segments: list[Segment]) -> None:
        subject = _subject(segments)
        self.has_beds_as_subjects |= not patient_id(_first(segments, "PID"), 3, 2)
        self._times = []
        for result in results(segments):
            unusable = self._take_result(subject, result, header)
            if unusable and self._now and not NOT_OF_A_PATIENT & _flags(result.row):
                with suppress(UnfitMessage):  # A row that is not used cannot spoil its message.
                    time = self._time(subject, header, *result.times)
                    self.unusable.setdefault(subject, []).append((time, unusable))
        if self._times:  # A laboratory's results may be of another visit.
            self._monitored.add(subject)
            self._learn(subject, min(self._times), _visit(segments)._replace(has_readings=True))
        if subject in self._previous:
            self._describe(subject, segments)

    def _take_result(self, subject: str, placed: Result, header: Segment) -> str | None:
        """Returns what came, if it was a reading that cannot be used."""
        chart, result, status = self._chart, placed.row, placed.row.get(11).upper()
        value = result.get(5)
        if result.get(2) == "SN":  # A comparator, a number, and perhaps a second number.
            value = "".join(result.get(5, component) for component in (1, 2, 3, 4)).removeprefix("=")
        if not value and status not in _WITHDRAWN:
            chart.ignored["OBX rows with no value"] += 1
            return None
        is_single = len(result.all(5)) <= 1 and result.get(2) not in _NO_NUMBER_TYPES
        source = chart.signal_or_name(placed.codings, placed.circumstances, result.get(4))
        if isinstance(source, str):
            is_reading = is_single and status not in _WITHDRAWN and _NUMBER.fullmatch(value.strip("[](){}<>?"))
            return source if is_reading else None
        time = self._time(subject, header, *placed.times)
        self._times.append(time)
        if status in _WITHDRAWN:
            chart.withdraw(subject, time, source)
        if status in _WITHDRAWN + _UNOBTAINED:
            chart.ignored["values that OBX-11 marks as invalid or withdrawn"] += 1
        elif NOT_OF_A_PATIENT & _flags(result):
            chart.ignored["values that the monitor marks as demo or test data"] += 1
        elif value[0] + value[-1] in ("[]", "()", "{}", "<>") or "?" in value or DOUBTFUL & _flags(result):
            chart.ignored["values that the monitor marks as doubtful"] += 1
        elif not (is_single and _NUMBER.fullmatch(value)):
            chart.ignored["values that are no number"] += 1
        else:
            favour = (source.channel == _ECG_CHANNEL) + (result.get(3, 2).upper() == _ECG_NAME)
            number = float(value.replace(",", "."))
            if chart.add(subject, time, source._replace(favour=favour), number, _unit(result), status == "C"):
                return None
        return None if status in _WITHDRAWN else f"doubtful:{source.signal}"

    def _take_event(self, header: Segment, segments: list[Segment], event: str) -> None:
        record = _first(segments, "EVN")
        event = event or (record.get(1).upper() if record else "")
        if event not in _EVENTS:
            self._chart.ignored["ADT messages that are no admission, transfer, merge or discharge"] += 1
            return
        # A swap or a merge may be about several patients.
        for patient in _by_patient(segments, "PID", "PV1", "MRG") or [segments]:
            subject, visit = _subject(patient), _first(patient, "PV1")
            stated = {_ADMISSION: [(visit, 44)], _DISCHARGE: [(visit, 45)]}.get(event, [])
            time = self._time(subject, header, *stated, (record, 6), (record, 2))
            if event == _ADMISSION:
                self._learn(subject, time, _visit(patient))
                self._chart.enter(subject, time)
                self._describe(subject, patient)
            elif event in (_DISCHARGE, _CANCELLED_ADMISSION):
                ended = _visit(patient)
                self._exit_if(subject, time, partial(discharge_ends, subject, ended))
                # The monitor may have known the bed alone, and the next patient must not inherit this one's past.
                if ended.bed != subject and discharge_ends(ended.bed, ended, self._visits.get(ended.bed)):
                    self._free({ended.bed}, time)
            elif event in _MERGES:
                self._retire(subject, patient, time)
            else:
                self._free(self._beds_that_change_hands(visit, event), time)

    def _learn(self, subject: str, time: datetime, news: Visit | None) -> None:
        self._visits[subject] = updated(self._visits.get(subject), news)
        history = self.history.setdefault(subject, [])
        if not history or history[-1][1] != news:
            history.append((time, news))

    def _exit(self, subject: str, time: datetime) -> None:
        self._chart.exit(subject, time)
        self._learn(subject, time, None)

    def _exit_if(self, subject: str, time: datetime, ends: Callable[[Visit | None], bool]) -> None:
        if self._among_others and subject not in self._monitored:
            self.open_exits.append(OpenExit(subject, time, lambda visits: ends(reduce(updated, visits, None))))
            self._visits[subject] = None
        elif ends(self._visits.get(subject)):
            self._exit(subject, time)
        else:
            self._chart.ignored[OTHER_EXITS] += 1

    def _free(self, beds: set[str], time: datetime) -> None:
        for bed in sorted(beds - {""}):
            self._exit(bed, time)
        self.freed_beds |= beds

    def _retire(self, survivor: str, segments: list[Segment], time: datetime) -> None:
        kept = next(iter(_visit(segments).ids), None)
        prior = (each for segment in segments if segment.name == "MRG" for each in identifiers(segment, 1, 4))
        if not (retired := [each for each in prior if each.number != survivor]):
            self._chart.ignored["merges whose MRG segment retires no patient id"] += 1
        for each in retired:
            self._exit_if(checked(each.number), time, partial(merge_ends, each, kept))

    def _beds_that_change_hands(self, visit: Segment | None, event: str) -> set[str]:
        entered, left = bed_id(visit, 3), bed_id(visit, 6)
        if entered == left or (event in _CHANGES_OF_CLASS and not left):
            self._chart.ignored["ADT messages that name no change of bed"] += 1
            return set()
        self._chart.ignored["transfers, which end the beds' stays but not the patient's"] += 1
        return {entered, left}

    def _time(self, subject: str, header: Segment, *places: tuple[Segment | None, int]) -> datetime:
        """The first time that is stated, or else the message's. That also lends its zone to one without."""
        stated = (segment.time(field) for segment, field in (*places, (header, 7)) if segment)
        if (time := next(filter(None, stated), None)) is None:
            raise UnfitMessage(101, "there is no time, not even in MSH-7")
        if time.tzinfo is None and (sent := header.time(7)):
            time = time.replace(tzinfo=sent.tzinfo)
        try:
            self._previous[subject] = self._chart.in_utc(time, self._now or self._previous.get(subject))
        except OverflowError:
            raise UnfitMessage(102, "a time is outside the calendar") from None
        return self._previous[subject]

    def _describe(self, subject: str, segments: list[Segment]) -> None:
        if place := location(_first(segments, "PV1")):
            self._chart.describe_stay(subject, {LOCATION: place})
        if (patient := _first(segments, "PID")) is None:
            return
        try:
            born = patient.time(7)
        except UnfitMessage:
            born = None
            self._chart.ignored["dates of birth that name no day"] += 1
        baseline = demographics(born.date() if born else None, patient.get(8), self._previous[subject].date())
        if baseline and (self._now or patient_id(patient, 3, 2)):
            self._chart.baselines[subject] = baseline | self._chart.baselines.get(subject, {})
        elif baseline:
            self._chart.describe_stay(subject, baseline)


def _by_patient(segments: list[Segment], *needed: str) -> list[list[Segment]]:
    """One message may be about several patients, or several beds. Each group has one of the `needed` segments."""
    groups: list[list[Segment]] = [[]]
    for segment in segments:
        if segment.name == "PID" or (segment.name == "PV1" and _first(groups[-1], "PV1")):
            groups.append([])
        groups[-1].append(segment)
    return [group for group in groups if any(segment.name in needed for segment in group)]


def _first(segments: list[Segment], name: str) -> Segment | None:
    return next((segment for segment in segments if segment.name == name), None)


def _subject(segments: list[Segment]) -> str:
    if subject := patient_id(_first(segments, "PID"), 3, 2) or bed_id(_first(segments, "PV1"), 3):
        return subject
    raise UnfitMessage(101, "there is neither a patient id (PID-3) nor a bed (PV1-3)")


def _visit(segments: list[Segment]) -> Visit:
    return Visit.of(_first(segments, "PID"), _first(segments, "PV1"))


def _flags(result: Segment) -> set[str]:
    return {flag.upper() for flag in result.all(8)}


def _unit(result: Segment) -> str:
    """An MDC code or a UCUM unit. Beside a private code there is mostly a text."""
    code, text, system = (result.get(6, component) for component in (1, 2, 3))
    if (standard := Coding(system, code).standard) != code and standard in MDC_UNITS:
        return standard
    unit = code if code and (system.upper() in ("MDC", "UCUM") or not text) else text
    return (
        re.sub(r"\{.*?\}|^MDC_DIM_|(RESP|PULS)(?=_PER_|/)", "", unit)
        .replace("_PER_", "/")
        .replace("KILO_PASCAL", "kPa")
    )
