"""FHIR R4 Observations: one, a Bundle, or NDJSON."""

import json
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import date, datetime
from itertools import count
from typing import Any

import msgspec

from posl.readers.clinical.chart import Chart, CodedSignal, demographics
from posl.readers.clinical.fhir_elements import Observation, Patient
from posl.readers.clinical.fhir_identity import Entry, Patients, subject_ids
from posl.readers.shared.recording import ReadOptions, Recording
from posl.readers.shared.vocabulary import DOUBTFUL, NOT_OF_A_PATIENT, Circumstances
from posl_schemas.errors import PoslError
from posl_schemas.wording import in_plain_words

_CORRECTED = ("amended", "corrected")
_SPACE = re.compile(r"\s*")
_TEST_DATA = "Observations that the label HTEST marks as test data"
_ONE_PAGE = "a Bundle has a `next` link, so it is one page of a longer result; give the other pages too"
_TWO_ISSUERS = "two systems or servers give the same id, so those subjects are named SYSTEM|ID"


def read_fhir(text: str, source: str, options: ReadOptions) -> Recording:
    chart = Chart(options)
    observations: list[tuple[Entry, Observation, Patient]] = []
    listed: list[tuple[Entry, Patient]] = []
    bundles = count(1)
    for where, document in _documents(text, source):
        for entry, resource, is_test in _resources(document, where, bundles):
            kind = str(resource["resourceType"])
            if kind == "Bundle":
                if _has_next_page(resource):
                    chart.notes["pages"] = _ONE_PAGE
                continue
            resource = _without_nulls(resource)
            try:
                if kind == "Observation" and is_test:
                    chart.ignored[_TEST_DATA] += 1
                elif kind == "Observation":
                    observation = msgspec.convert(resource, Observation, strict=False)
                    observations.append((entry, observation, _contained_subject(resource, observation)))
                elif kind == "Patient":
                    listed.append((entry, msgspec.convert(resource | {"isTest": is_test}, Patient)))
                else:
                    chart.ignored[f"{kind[:40]} resources"] += 1
            except msgspec.ValidationError as error:
                what = f"the {kind} {resource.get('id', '')!r}"
                raise PoslError(f"{where}: {what} is not FHIR R4: {in_plain_words(error)}") from None
    patients = Patients(listed)
    found = [patients.find(each.subject, entry.bundle, contained) for entry, each, contained in observations]
    ids = subject_ids([*filter(None, found), *(who for who, _ in patients.described)])
    if any(who.name != subject for who, subject in ids.items()):
        chart.notes["issuers"] = _TWO_ISSUERS
    named = [(entry, each, ids[who] if who else "") for (entry, each, _), who in zip(observations, found, strict=True)]
    entries = _chart_all(named, {ids[who] for who, patient in patients.described if patient.is_test}, chart)
    births: dict[str, tuple[date | None, str]] = {}
    for who, patient in patients.described:
        born, gender = births.get(ids[who], (None, ""))
        births[ids[who]] = _birthday(patient.birth_date) or born, patient.gender or gender
    for subject in births.keys() & entries.keys():
        chart.baselines[subject] = demographics(*births[subject], entries[subject].date())
    return replace(chart.recording(), births=births)


def _contained_subject(resource: dict[str, Any], observation: Observation) -> Patient:
    """Empty if the subject is not contained. A bed's Device or Location is read like a Patient."""
    for each in _objects(resource, "contained"):
        if f"#{each.get('id')}" == observation.subject.reference.strip():
            return msgspec.convert(each | {"isTest": _is_test(each)}, Patient)
    return Patient()


def _chart_all(
    observations: list[tuple[Entry, Observation, str]], test_patients: set[str], chart: Chart
) -> dict[str, datetime]:
    """Takes Observations with their subjects, and returns each subject's first time."""
    # An export may hold an Observation twice: as it was, and as it was voided.
    voided = {(subject, each.id) for _, each, subject in observations if each.id and each.is_void}
    panels = {
        _address(member.reference, entry, subject): each
        for entry, each, subject in observations
        for member in each.has_member
        if member.reference
    }
    first: dict[str, datetime] = {}
    previous: dict[str, datetime] = {}
    for entry, observation, subject in observations:
        if observation.is_void or (subject, observation.id) in voided:
            chart.ignored["Observations that are cancelled or entered in error"] += 1
        elif not subject and observation.subject.reference.strip():
            chart.ignored["Observations whose subject could be anyone, as it has no `identifier`"] += 1
        elif not subject:
            chart.ignored["Observations with no subject"] += 1
        elif subject in test_patients:
            chart.ignored[_TEST_DATA] += 1
        elif len(observation.effective) < len("YYYYMMDD"):
            chart.ignored["Observations with no effective day"] += 1
        else:
            try:
                time = chart.in_utc(datetime.fromisoformat(observation.effective), previous.get(subject))
            except (ValueError, OverflowError):
                cause = "is no FHIR time, such as 2021-01-01T11:05:00Z"
                raise PoslError(f"{entry.where}: {observation.effective!r} {cause}") from None
            previous[subject], first[subject] = time, min(time, first.get(subject, time))
            own = (_address(each, entry, subject) for each in (entry.url, f"Observation/{observation.id}"))
            _chart_values(observation, [panels[each] for each in own if each in panels], subject, time, chart)
    return first


def _address(reference: str, entry: Entry, subject: str) -> tuple[str, int, str]:
    name = reference.partition("/_history/")[0].rpartition("Observation/")[2]
    return subject, entry.bundle if name.startswith("urn:") else 0, name


def _chart_values(
    observation: Observation, panels: list[Observation], subject: str, time: datetime, chart: Chart
) -> None:
    wholes = (observation, *panels)
    around = Circumstances(
        sites=next((each.sites for each in wholes if each.sites), []),
        methods=next((each.method.codings for each in wholes if each.method.codings), []),
        panels=[coding for each in wholes for coding in each.code.codings],
    )
    for part in (observation, *observation.component):
        quantity = part.value_quantity
        value = part.value_integer if quantity.value is None else quantity.value
        if value is None:
            if part is not observation or not observation.component:  # A panel has no value of its own.
                chart.ignored["values that are absent or no quantity"] += 1
        elif quantity.comparator:
            chart.ignored["values that are only a bound, such as <30"] += 1
        elif (observation.flags | part.flags) & (DOUBTFUL | NOT_OF_A_PATIENT):
            chart.ignored["values that `interpretation` marks as doubtful, or as demo, test or calibration data"] += 1
        elif isinstance(source := chart.signal_or_name(part.code.codings, around), CodedSignal):
            unit = re.sub(r"\{.*?\}", "", quantity.code) or quantity.unit  # UCUM's braces hold remarks.
            chart.add(subject, time, source, value, unit, observation.status in _CORRECTED)


def _documents(text: str, source: str) -> Iterator[tuple[str, Any]]:
    decoder, position, line, counted = json.JSONDecoder(parse_int=_integer), 0, 1, 0
    while (space := _SPACE.match(text, position)) and (start := space.end()) < len(text):
        line, counted = line + text.count("\n", counted, start), start
        try:
            document, position = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            raise PoslError(f"{source}, line {error.lineno}: this is not JSON: {error.msg}") from None
        except RecursionError:
            raise PoslError(f"{source}, line {line}: the JSON is nested too deeply") from None
        yield f"{source}, line {line}", document


def _integer(digits: str) -> float:
    """One that is too long for a float is infinite, like 1e999, and is counted where it is a reading."""
    return int(digits) if math.isfinite(number := float(digits)) else number


def _resources(document: Any, where: str, bundles: Iterator[int]) -> Iterator[tuple[Entry, dict[str, Any], bool]]:
    """Each resource, and whether it or its Bundle is test data. `bundles` numbers the Bundles."""
    pending = [(Entry(where, 0, ""), document, False)]
    while pending:
        entry, item, is_test = pending.pop()
        if isinstance(item, list):
            pending += [(entry._replace(url=""), each, is_test) for each in reversed(item)]
            continue
        if not isinstance(item, dict) or "resourceType" not in item:
            raise PoslError(f"{where}: this is no FHIR resource, as it has no resourceType")
        is_test |= _is_test(item)
        yield entry, item, is_test
        if item["resourceType"] == "Bundle":
            entries, bundle = item.get("entry") or [], next(bundles)
            if not isinstance(entries, list) or not all(isinstance(each, dict) for each in entries):
                raise PoslError(f"{where}: the Bundle's `entry` must be a list of objects")
            pending += [
                (Entry(where, bundle, str(each.get("fullUrl") or "")), each["resource"], is_test)
                for each in entries[::-1]
                if "resource" in each
            ]


def _is_test(resource: dict[str, Any]) -> bool:
    return any(label.get("code") == "HTEST" for label in _objects(resource.get("meta"), "security"))


def _has_next_page(bundle: dict[str, Any]) -> bool:
    return any(link.get("relation") == "next" for link in _objects(bundle, "link"))


def _objects(parent: Any, key: str) -> list[dict[str, Any]]:
    found = parent.get(key) if isinstance(parent, dict) else None
    return [each for each in (found if isinstance(found, list) else [found]) if isinstance(each, dict)]


def _without_nulls(item: Any, depth: int = 8) -> Any:
    """FHIR has no null, but serialisers write it for what is absent. Nothing deeper than `depth` is read."""
    if isinstance(item, dict) and depth:
        return {key: _without_nulls(value, depth - 1) for key, value in item.items() if value is not None}
    if isinstance(item, list) and depth:
        return [_without_nulls(value, depth - 1) for value in item if value is not None]
    return item


def _birthday(text: str) -> date | None:
    """A year or a month alone stands for its middle."""
    try:
        return date.fromisoformat({4: f"{text}-07-01", 7: f"{text}-15"}.get(len(text), text[:10]))
    except ValueError:
        return None
