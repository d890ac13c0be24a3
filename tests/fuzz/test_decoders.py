"""Each decoder either refuses damaged bytes with a PoslError, or gives something that can be used to the end."""

import functools
import hashlib
import os
from contextlib import suppress
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

import posl
from fuzz.mutations import fuzzed, mutated
from offline import TOPICS
from posl_agents.kafka.model_topic import Catalogue
from posl_agents.state.partition import read_checkpoint
from posl_agents.state.store import CHECKPOINT_KEY, SUBJECT_PREFIX, TOUCHED
from posl_models.candidates import Candidates
from posl_models.ensembler_stage import EnsemblerStage
from posl_models.learner_stage import LearnerStage
from posl_models.learners.predictors.network import forward
from posl_schemas.decoding import BadRecord, decode_observations
from posl_schemas.errors import PoslError
from stored import Stored

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # NumPy's, about infinities.

V1 = Stored()
OBSERVATIONS = [decode_observations(value)[0] for _, value, _ in V1.observations]
CANDIDATES = V1.candidates[0][1]
WINDOWED = replace(V1.settings, risk=replace(V1.settings.risk, loss="absolute", window=12, select_among="all"))
LEARNER, ENSEMBLER = LearnerStage(V1.settings), EnsemblerStage(V1.settings)


def stored_states(changelog):
    states = {key: value for key, value in sorted(changelog.items()) if key != CHECKPOINT_KEY}
    return {key.removeprefix(SUBJECT_PREFIX).decode(): value[TOUCHED.size :] for key, value in states.items()}


def damage_one(stage, encoded, seed):
    """The states, or none if the damaged one was refused."""
    victim = list(encoded)[seed % len(encoded)]
    encoded = encoded | {victim: encoded[victim][:1] + mutated(encoded[victim][1:], seed)}
    with suppress(PoslError):
        return {key: stage.decode_state(data) for key, data in encoded.items()}
    return {}


def forecast(states, observations):
    """As on Kafka: what the learner sends, the ensembler must be able to read."""
    candidates, _ = LEARNER.process(states, list(enumerate(observations)), V1.model)
    for state in states.values():
        LEARNER.encode_state(state)
    return publish(ENSEMBLER, {}, Candidates.decode(candidates.encode()))


def publish(stage, states, candidates):
    records = stage.process(states, candidates).records()
    assert len(msgspec.json.decode(msgspec.json.encode(records))) <= len(candidates)
    return records


@functools.cache
def windowed():
    stage, states = EnsemblerStage(WINDOWED), {}
    stage.process(states, Candidates.decode(CANDIDATES))
    return stage, {key: stage.encode_state(state) for key, state in states.items()}


@pytest.mark.skipif(not os.environ.get("NUMBA_BOUNDSCHECK"), reason="only `make fuzz` checks the kernels' bounds")
def test_the_kernels_do_check_their_bounds():
    with pytest.raises(IndexError):
        forward(np.ones((1, 5)), np.ones((2, 1)), False)


@fuzzed
def test_observations(seed):
    stay = [each for each in OBSERVATIONS if each.subject_id == OBSERVATIONS[0].subject_id]
    stay[0] = replace(stay[0], baseline={"age": 70, "sex": "F"})
    try:
        observations = decode_observations(mutated(msgspec.json.encode(stay), seed, msgspec.json))
    except BadRecord:
        return False
    for record in forecast({}, observations):
        assert all(20 <= each.lower <= each.forecast <= each.upper <= 200 for each in record.horizons)
    return True


@fuzzed
def test_candidates(seed):
    try:
        candidates = Candidates.decode(mutated(CANDIDATES, seed))
    except PoslError:
        return False
    publish(ENSEMBLER, {}, candidates)
    publish(windowed()[0], {}, candidates)
    return True


@fuzzed
def test_the_learners_states(seed):
    if states := damage_one(LEARNER, stored_states(V1.learner), seed):
        assert forecast(states, OBSERVATIONS)
    return bool(states)


@fuzzed
def test_the_learners_states_in_todays_format(seed):
    encoded = {key: LEARNER.encode_state(LEARNER.decode_state(old)) for key, old in stored_states(V1.learner).items()}
    if states := damage_one(LEARNER, encoded, seed):
        assert forecast(states, OBSERVATIONS)
    return bool(states)


@fuzzed
def test_the_ensemblers_states(seed):
    taken = []
    for stage, encoded in (ENSEMBLER, stored_states(V1.ensembler)), windowed():
        if states := damage_one(stage, encoded, seed):
            assert publish(stage, states, Candidates.decode(CANDIDATES))
        taken.append(bool(states))
    return all(taken)


@fuzzed
def test_checkpoints(seed):
    with suppress(PoslError):
        checkpoint = read_checkpoint(mutated(V1.ensembler[CHECKPOINT_KEY], seed, msgspec.json), TOPICS.candidates)
        assert TOUCHED.pack(checkpoint.clock)
        assert read_checkpoint(msgspec.json.encode(checkpoint), TOPICS.candidates) == checkpoint
        return True
    return False


@fuzzed
def test_model_pointers_and_pins(seed):
    pointer, catalogue = V1.read("pointer.json"), Catalogue()
    pin = b'{"id": "%b", "pointer": %b}' % (b"b" * 16, pointer)
    damaged = {b"a" * 16: mutated(pointer, seed, msgspec.json), b"pin": mutated(pin, seed, msgspec.json)}
    for key, value in ({b"c" * 16: pointer} | damaged).items():
        catalogue.apply(SimpleNamespace(key=lambda key=key: key, value=lambda value=value: value))
    assert "c" * 16 in catalogue.preferred
    assert all(1 <= each.parts <= 10_000 for each in catalogue.models.values())
    return "a" * 16 in catalogue.models


@fuzzed
def test_pooled_models_with_a_good_checksum(seed):
    encoded = V1.model.encode()
    body = mutated(encoded[44:], seed)
    try:
        model = posl.PooledModel.decode(encoded[:12] + hashlib.sha256(body).digest() + body)
    except PoslError:
        return False
    records = []
    for settings in V1.settings, None:
        with suppress(PoslError):
            records += posl.Forecaster(model, settings).observe_many(OBSERVATIONS)
    assert len(msgspec.json.decode(msgspec.json.encode(records))) == len(records)
    return bool(records)
