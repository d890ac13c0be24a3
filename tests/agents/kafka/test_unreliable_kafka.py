"""A broker that is slow or absent, and a network that fails the pipeline."""

import re
import threading
import time

import pytest
from confluent_kafka.admin import AdminClient
from hl7.client import MLLPClient

from agents.kafka_tools import PATIENCE_SECONDS, read, wait_for
from hl7_messages import obx, oru
from posl.live.gateway import Gateway, Limits, Publisher
from posl.readers.shared.recording import ReadOptions
from posl_agents.kafka import clients as clients_module
from posl_agents.kafka.outbox import Outbox, Outgoing
from posl_agents.kafka.survey import take_survey
from posl_agents.kafka.topics import ensure_topics
from posl_agents.monitoring.health import DRAIN_WITHOUT_BROKER_SECONDS
from posl_schemas.errors import PoslError
from posl_schemas.loading import load_settings
from soak import brokers

DESCRIBE_GROUPS, CREATE_TOPICS = 15, 19


def test_a_stopping_worker_waits_for_a_slow_broker(pipeline):
    pipeline.find()
    broker = brokers.jvm_of(pipeline.node)
    with pipeline.worker() as worker:
        wait_for(lambda: pipeline.readiness() == "ok")
        broker.suspend()
        try:
            wait_for(lambda: "Kafka is slow to answer" in pipeline.logged())
            worker.terminate()
            time.sleep(DRAIN_WITHOUT_BROKER_SECONDS + 1.5)
        finally:
            broker.resume()
        assert worker.wait(PATIENCE_SECONDS) == 0, pipeline.log.read_text()
    assert "no broker answers" not in pipeline.log.read_text().lower()


def test_a_stopping_worker_does_not_wait_for_an_absent_broker(pipeline):
    pipeline.find()
    with pipeline.worker() as worker:
        wait_for(lambda: pipeline.readiness() == "ok")
        with pipeline.proxy.cut():
            wait_for(lambda: "No broker answers" in pipeline.logged())
            worker.terminate()
            worker.wait(PATIENCE_SECONDS)
    assert not re.search("slow to answer|in 25 s", pipeline.log.read_text())


def test_a_client_hangs_up_before_an_idle_connection_is_dropped(pipeline, monkeypatch):
    monkeypatch.setattr(clients_module, "IDLE_SECONDS", 1)
    topic, others = pipeline.find().forecasts, set(pipeline.proxy._lines)
    outbox = Outbox(pipeline.clients.producer())
    for _ in range(2):
        outbox.send(Outgoing(topic.name, b"key", b"value"))
        outbox.cut().check()
        used = pipeline.proxy._lines - others
        assert used
        wait_for(lambda used=used: not used & pipeline.proxy._lines)
    assert len(read(pipeline.direct, topic)) == 2


def test_the_gateway_delivers_once_over_a_connection_that_was_dropped_in_silence(pipeline):
    topic = pipeline.find().observations
    publish = Publisher(pipeline.clients, topic.name)
    with Gateway(("127.0.0.1", 0), publish, ReadOptions(load_settings()), Limits(10_000, 8, 60)) as gateway:
        threading.Thread(target=gateway.serve_forever, daemon=True).start()
        with MLLPClient(*gateway.server_address) as monitor:
            replies = [monitor.send_message(oru(obx()))]
            dead = pipeline.proxy.deafen(["worker", "broker"])
            replies.append(monitor.send_message(oru(obx())))
        gateway.shutdown()
    pipeline.proxy.drop(dead)
    assert [b"MSA|AA" in reply for reply in replies] == [True, True]
    assert len(read(pipeline.direct, topic)) == 2


def cutting(times, picks):
    cut = []
    return cut, lambda *request: len(cut) < times and picks(*request) and not cut.append(request)


def test_a_starting_worker_waits_through_cut_connections(pipeline):
    pipeline.proxy.cuts = lambda *_: True  # As a load balancer with no broker behind it.
    with pipeline.worker():
        wait_for(lambda: "hangs up" in pipeline.logged())
        assert "waiting for a broker" in pipeline.readiness()
        creations, cuts_creation = cutting(1, lambda kind, _: kind == CREATE_TOPICS)
        joinings, cuts_faust = cutting(3, lambda _, client: client.startswith(b"posl-"))
        pipeline.proxy.cuts = lambda *request: cuts_creation(*request) or cuts_faust(*request)
        wait_for(lambda: pipeline.readiness() == "ok")
    assert (len(creations), len(joinings)) == (1, 3)


def test_no_group_is_asked_about_through_the_client_that_aborts(pipeline, monkeypatch):
    for name in "describe_consumer_groups", "list_consumer_group_offsets":
        monkeypatch.setattr(AdminClient, name, None)
    topics = pipeline.find()
    cut, pipeline.proxy.cuts = cutting(4, lambda kind, _: kind == DESCRIBE_GROUPS)
    ensure_topics(pipeline.clients, pipeline.settings, ["learner", "status"])
    assert (take_survey(pipeline.clients, topics).trainers, len(cut)) == ([], 4)


def test_status_is_an_error_when_the_workers_cannot_be_seen(pipeline, monkeypatch):
    monkeypatch.setattr("posl_agents.kafka.survey._ANSWER_SECONDS", 2)
    topics = pipeline.find()
    pipeline.proxy.cuts = lambda kind, _: kind == DESCRIBE_GROUPS
    with pytest.raises(PoslError, match="did not describe the group"):
        take_survey(pipeline.clients, topics)
