"""The short form of `make soak`, and proof that its verifier sees flaws."""

import json
import random
from collections import Counter, defaultdict

import msgspec
import pytest

import posl
from posl_schemas.records import Reject
from soak import plan
from soak.load import Sent
from soak.run import soak
from soak.verifier import Published, verify
from streams import series

SETTINGS = posl.load_settings(preset="bare")


def test_faults_lose_nothing_and_change_nothing(tmp_path, local_kafka):
    rounds = [
        [plan.in_commit("learner", "after changelog"), *plan.CLOCK],
        [plan.in_commit("ensembler", "before offsets"), *plan.SLOW],
        plan.CORRUPT + plan.CUT,
        plan.DAMAGE + plan.HALF_OPEN,
        plan.TAKEOVER,
    ]
    verdict = soak(plan.PHASES["crashes"], rounds, tmp_path, seed=1, times=defaultdict(list))
    assert verdict.flaws == {}
    assert min(verdict.forecasts, verdict.warnings, verdict.rejects, verdict.damaged_steps, verdict.repeats) > 0


def test_the_plan_has_300_faults_and_no_kind_over_a_tenth():
    phases = plan.PHASES.values()
    rounds = [each for phase in phases for each in plan.rounds_of(phase.faults, phase.spare_rounds, random.Random(0))]
    kinds = Counter(fault.kind for each in rounds for fault in each)
    assert kinds.total() >= max(300, 10 * max(kinds.values()))
    assert all(sum(fault.is_main for fault in each) <= 1 for each in rounds)


def faultless(readings):
    observations, events = series(readings), []
    sent = [Sent(msgspec.json.encode(each), False, 0, offset) for offset, each in enumerate(observations)]
    forecasts = posl.Forecaster(None, SETTINGS, on_warning=events.append).observe_many(observations)
    return sent, list(map(msgspec.json.encode, forecasts)), list(map(msgspec.json.encode, events))


@pytest.mark.parametrize(
    ("topic", "spoil", "flaws"),
    [
        *[(topic, lambda values: values * 2, {}) for topic in Published._fields],
        *[(topic, lambda values: values[1:], {f"missing {topic[:-1]}": 1}) for topic in Published._fields],
        *[
            (topic, lambda values: [*values, values[0] + b" "], {f"repeated {topic[:-1]} differs": 1})
            for topic in Published._fields
        ],
        ("forecasts", lambda values: [values[0] + b" ", *values[1:]], {"wrong forecast": 1}),
        ("warnings", lambda values: [values[0] + b" ", *values[1:]], {"wrong warning": 1}),
        ("warnings", lambda values: [*values, values[0].replace(b'_id":"', b'_id":"x')], {"unexpected warning": 1}),
        ("rejects", lambda values: [values[0].replace(b"not_json", b"late")], {"wrong reject": 1}),
        ("rejects", lambda values: [*values, values[0].replace(b"99", b"98")], {"unexpected reject": 1}),
    ],
)
def test_the_verifier_sees_each_kind_of_flaw(topic, spoil, flaws):
    sent, forecasts, warnings = faultless([80, 81, 79, *[55] * 6])
    published = Published(forecasts, [msgspec.json.encode(Reject("not_json", "", "a", "{", 0, 99))], warnings)
    spoiled = published._replace(**{topic: spoil(getattr(published, topic))})
    assert verify(SETTINGS, [*sent, Sent(b"{", True, 0, 99)], spoiled).flaws == flaws


@pytest.mark.parametrize(
    ("offsets", "is_damaged", "flaws"),
    [
        ([2], True, {}),
        ([], True, {"missing forecast": 1}),
        ([1], True, {"wrong reject": 1}),
        ([2], False, {"missing forecast": 1, "unexpected reject": 1}),
    ],
)
def test_only_a_damaged_step_may_have_a_reject_for_a_forecast(offsets, is_damaged, flaws):
    sent, forecasts, warnings = faultless([80, 81, 79])
    step = {field: json.loads(forecasts[-1])[field] for field in ("subject_id", "time")}
    rejects = [msgspec.json.encode(Reject("invalid", "", None, json.dumps(step), 0, offset)) for offset in offsets]
    damaged = {tuple(step.values())} if is_damaged else set()
    assert verify(SETTINGS, sent, Published(forecasts[:-1], rejects, warnings), damaged=damaged).flaws == flaws


def test_an_earlier_release_may_differ_in_its_bytes_but_not_in_its_numbers():
    sent, forecasts, warnings = faultless([80])
    record = json.loads(forecasts[0])

    def flaws(**changes):
        published = Published([json.dumps(record | changes).encode()], [], warnings)
        return verify(SETTINGS, sent, published, inexact={record["subject_id"]}).flaws

    assert flaws(p_episode=None) == {}
    assert flaws(last_value=80.1) == {"wrong forecast": 1}
