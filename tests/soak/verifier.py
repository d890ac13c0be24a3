"""Compares what was published with the in-process run of what was acknowledged."""

import json
import math
from collections import Counter
from datetime import UTC, datetime
from itertools import groupby
from typing import NamedTuple

import msgspec
import numpy as np

import posl
from onlooker import Onlooker, false_calms
from posl_models.features.subjects import ROWS_PER_INPUT

_STEP = ("subject_id", "time")
_EVENT = (*_STEP, "event", "kind")


class Published(NamedTuple):
    """The topics' values. `warnings` is None if there is no such topic."""

    forecasts: list[bytes]
    rejects: list[bytes]
    warnings: list[bytes] | None


class Verdict(NamedTuple):
    inputs: int
    forecasts: int
    warnings: int
    rejects: int
    damaged_steps: int
    repeats: int
    models: int
    flaws: dict[str, int]


def verify(settings, sent, published, load_model=None, damaged=frozenset(), inexact=frozenset(), has_stopped=False):
    """Each step is replayed under the model that its record names.

    `damaged` are the steps in damaged records of candidates: only these may have a reject in place of a forecast.
    `inexact` are the subjects that an earlier release has seen, whose records need not have today's bytes.
    If the ward `has_stopped` sending, each bed that is left must be reported as silent, and none at an earlier step.
    """
    forecasts, warnings = _versions(published.forecasts, _STEP), _versions(published.warnings or [], _EVENT)
    excuses = _excuses(published.rejects, damaged)
    excusing = {value for versions in excuses.values() for value in versions}
    rejects = _versions([value for value in published.rejects if value not in excusing], ("partition", "offset"))
    model_ids = {key: json.loads(versions[0])["model_id"] for key, versions in forecasts.items()}
    # A learner that crashed may have sent the step again, whole.
    lost = {step for step in excuses.keys() - forecasts.keys() if step[1]}
    expected, events, reasons = _replay(settings, sent, model_ids, load_model, lost, has_stopped)
    if published.warnings is None:
        events = {}
    # An earlier release warns by rules of its own.
    warnings, events = ({key: each[key] for key in each if key[0] not in inexact} for each in (warnings, events))

    def is_same_forecast(key, value, wanted):
        return _is_near(json.loads(value), json.loads(wanted)) if key[0] in inexact else value == wanted

    flaws = Counter()
    for kind, found, wanted, is_same in (
        ("forecast", forecasts, expected, is_same_forecast),
        ("warning", warnings, events, lambda _, value, wanted: value == wanted),
        ("reject", rejects, reasons, lambda _, value, reason: json.loads(value)["reason"] == reason),
    ):
        flaws[f"missing {kind}"] = len(wanted.keys() - found.keys())
        flaws[f"unexpected {kind}"] = len(found.keys() - wanted.keys())
        flaws[f"repeated {kind} differs"] = _differing(found)
        flaws[f"wrong {kind}"] = sum(not is_same(key, found[key][0], wanted[key]) for key in found.keys() & wanted)
    flaws["repeated reject differs"] += _differing(excuses)
    flaws["wrong reject"] += _misdirected(excuses, sent)
    flaws["false calm"] = len(_false_calms(settings, sent, forecasts, inexact))
    repeats = sum(len(versions) - 1 for found in (forecasts, warnings, rejects) for versions in found.values())
    models = len(set(model_ids.values()) - {None})
    return Verdict(len(sent), len(expected), len(events), len(reasons), len(lost), repeats, models, dict(+flaws))


def _false_calms(settings, sent, forecasts, inexact):
    """The published forecasts are shown to a page at the pace of the readings' own times."""
    onlooker, truths = Onlooker(settings), {}
    for record in (each for each in sent if not each.is_bad):
        observation = msgspec.json.decode(record.value, type=posl.Observation)
        subject, now = observation.subject_id, observation.time.timestamp()
        if subject not in inexact and "map" in observation.values and not observation.exit:
            onlooker.page.note_observations([observation], now)
            if versions := forecasts.get(_key(record.value, _STEP)):
                onlooker.read_forecast(versions[0], now)
            has_news = bool(versions)  # A damaged step has its reject, and leaves the last forecast to grow old.
            truths.setdefault(subject, []).append(
                onlooker.misled(subject, observation.values["map"], now + 59, has_news)
            )
    return false_calms(truths)


def step_of(subject, seconds):
    """The end of a stay has no time."""
    if seconds is None:
        return subject, None
    return subject, datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def _key(value, fields):
    record = json.loads(value)
    return tuple(record.get(field) for field in fields)


def _versions(values, fields):
    versions = {}
    for value in values:
        versions.setdefault(_key(value, fields), []).append(value)
    return versions


def _differing(found):
    return sum(len(set(versions)) > 1 for versions in found.values())


def _excuses(rejects, damaged):
    """The rejects that stand for a damaged step, by that step."""
    excuses = {}
    for value in rejects:
        reason, record = _key(value, ("reason", "record"))
        if reason == "invalid" and (step := _key(record, _STEP)) in damaged:
            excuses.setdefault(step, []).append(value)
    return excuses


def _misdirected(excuses, sent):
    """How many name the message of another step. A message that was passed on has a place that we did not send to."""
    at = {(record.partition, record.offset): record.value for record in sent}
    named = {step: at.get(_key(versions[0], ("partition", "offset"))) for step, versions in excuses.items()}
    return sum(value is not None and step not in _steps_in(value) for step, value in named.items())


def _steps_in(observation):
    subject, time, is_exit = _key(observation, (*_STEP, "exit"))
    return [(subject, time), (subject, None)] if is_exit else [(subject, time)]


def _is_near(found, wanted):
    """In all that both releases say. What a subject has learned of episodes begins at the upgrade."""
    if isinstance(found, dict):
        shared = found.keys() - {"version", "p_episode", "warning", "why", "cause", "reading"}
        if wanted.get("p_below", 0) is None:  # Earlier releases gave a low one even while the target was unknown.
            shared.discard("p_below")
        return all(key in wanted and _is_near(found[key], wanted[key]) for key in shared)
    if isinstance(found, list):
        return len(found) == len(wanted) and all(map(_is_near, found, wanted))
    if isinstance(found, float) and isinstance(wanted, float):
        return math.isclose(found, wanted, abs_tol=1e-6)
    return found == wanted


def _withhold(forecaster, lost):
    """The learner has learned from the lost steps, but the ensembler never saw them, nor an exit that came along."""
    ensembler = forecaster._driver.ensembler
    process = ensembler.process

    def process_the_rest(states, batch):
        inputs = batch.rows["position"] // ROWS_PER_INPUT
        is_lost = np.array([step in lost for step in map(step_of, batch.subjects, batch.rows["time"].tolist())], bool)
        return process(states, batch.take(~np.isin(inputs, inputs[is_lost])) if is_lost.any() else batch)

    ensembler.process = process_the_rest


def _replay(settings, sent, model_ids, load_model, lost, has_stopped):
    forecasts, events, reasons = [], [], {}
    forecaster = posl.Forecaster(None, settings, on_warning=events.append)
    _withhold(forecaster, lost)

    def run_of(record):
        """A bad record goes alone, so that its reason can be told."""
        return (record, None) if record.is_bad else (None, model_ids.get(_key(record.value, _STEP)))

    for (bad, model_id), run in groupby(sent, run_of):
        try:
            observations = [msgspec.json.decode(record.value, type=posl.Observation) for record in run]
        except msgspec.DecodeError:
            reasons[bad.partition, bad.offset] = "not_json"
            continue
        if not bad:
            forecaster.model = model_id and load_model(model_id)
        forecaster.rejects.clear()
        forecasts += forecaster.observe_many(observations)
        if forecaster.rejects:
            assert bad, f"the in-process run refused a good record: {forecaster.rejects}"
            [reasons[bad.partition, bad.offset]] = forecaster.rejects
    driver = forecaster._driver
    for subject, state in driver.ensembler_states.items() if has_stopped else ():
        if silence := driver.learner.silence_of(subject, driver.learner_states[subject], 0):
            events += driver.ensembler.fall_silent(state, silence)
    return _by_key(forecasts, _STEP), _by_key(events, _EVENT), reasons


def _by_key(records, fields):
    return {key: value for key, [value] in _versions(map(msgspec.json.encode, records), fields).items()}
