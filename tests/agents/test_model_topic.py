import time

import msgspec
import pytest

from agents.kafka_tools import read, wait_for, write
from posl_agents import model_topic
from posl_agents.model_topic import CurrentModel, publish_model
from posl_agents.outbox import Outgoing
from posl_schemas.settings import load_settings


class Blob(msgspec.Struct):
    id: str

    def encode(self):
        return b"not a model"


@pytest.fixture
def follow(clients, topics):
    followers = []

    def start(settings=None, *given):
        followers.append(CurrentModel(settings or load_settings(), *given))
        followers[-1].follow(clients, topics)
        return followers[-1]

    yield start
    for follower in followers:
        follower.close()


def test_a_model_arrives_in_parts_and_outlasts_bad_successors(clients, topics, model, follow, monkeypatch):
    monkeypatch.setattr(model_topic, "PART_BYTES", len(model.encode()) // 3)
    running = follow()
    assert running.model is None
    publish_model(clients, topics, model)
    wait_for(lambda: running.refresh(0.1) or running.model)
    publish_model(clients, topics, Blob("unreadable"))
    pointer = msgspec.json.encode({"version": 1, "parts": 2, "published_at": time.time()})
    write(clients, [Outgoing(topics.models.name, b"partless", pointer), Outgoing(topics.models.name, b"odd", b"{")])
    for _ in range(6):
        running.refresh(0.1)
    assert running.model.encode() == follow().model.encode() == model.encode()
    assert follow(load_settings({"step_seconds": 7})).model is None


def test_a_given_model_yields_only_to_a_newer_one(clients, topics, model, follow):
    before, given = time.time(), Blob("given")
    publish_model(clients, topics, model)
    assert follow(None, given, time.time()).model is given
    assert follow(None, given, before).model.id == model.id


def test_old_models_are_deleted(clients, topics, monkeypatch):
    monkeypatch.setattr(model_topic, "MODELS_KEPT", 2)
    for name in "abc":
        publish_model(clients, topics, Blob(name))
    compacted = {message.key(): message.value() for message in read(clients, topics.models)}
    assert {key for key, value in compacted.items() if value} == {b"b", b"b/0", b"c", b"c/0"}
