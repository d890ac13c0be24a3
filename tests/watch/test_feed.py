"""The feed on a Kafka that goes back in time. It never sees a topic's id, so one that is always zero is no matter."""

import shutil
import sys
import time
import uuid

import msgspec
import pytest
from confluent_kafka.admin import NewPartitions

from agents.kafka_tools import wait_for
from deploy.stack import get
from posl.broker import LocalBroker
from posl.broker.local import free_port
from posl.broker.tether import TetheredProcess
from posl.watch.feed import Feed
from posl.watch.views import patient_view
from posl.watch.ward import Ward
from posl_agents.kafka.clients import Clients
from posl_agents.kafka.topics import ensure_topics
from posl_schemas.loading import load_settings
from posl_schemas.settings import KafkaSettings
from watch.records import forecast, reading


@pytest.fixture(scope="module")
def broker(local_kafka, tmp_path_factory):
    with LocalBroker(tmp_path_factory.mktemp("broker"), properties={"auto.create.topics.enable": "true"}) as broker:
        yield broker


class Pipeline:
    def __init__(self, broker):
        self.clients, self.kafka = Clients(broker.address), KafkaSettings(f"t{uuid.uuid4().hex[:8]}", partitions=1)
        self.topics = ensure_topics(self.clients, self.kafka)
        self.names = [self.topics.observations.name, self.topics.forecasts.name]
        self.ward = Ward(load_settings())
        self.feed = Feed(self.clients, self.topics, self.ward)

    def publish(self, minutes, value, subject="a", partition=0):
        producer = self.clients.producer()
        for minute in minutes:
            records = reading(subject, minute, map=value), forecast(subject, minute, value)
            for name, record in zip(self.names, records, strict=True):
                producer.produce(name, msgspec.json.encode(record), partition=partition)
        assert producer.flush(60) == 0

    def shows(self, value, subject="a"):
        bed = patient_view(self.ward, subject, time.time())
        figures = bed and (bed["value"], [each["forecast"] for each in bed["ahead"]])
        return self.feed.link() == "live" and figures == (value, [value - 1])

    def existing(self):
        return self.clients.admin().list_topics(timeout=30).topics

    def delete_topics(self):
        self.administer("delete_topics", self.names)
        wait_for(lambda: set(self.names).isdisjoint(self.existing()))

    def administer(self, action, *arguments):
        admin = self.clients.admin()
        return [each.result() for each in getattr(admin, action)(*arguments).values()]


@pytest.fixture
def pipeline(broker):
    pipeline = Pipeline(broker)
    with pipeline.feed:
        yield pipeline


def test_it_follows_a_kafka_that_was_restored_from_a_copy(broker, pipeline, tmp_path):
    pipeline.publish(range(5), 80)
    broker.stop()
    shutil.copytree(broker.data / "logs", tmp_path / "copy")
    broker.start()
    pipeline.publish(range(5, 20), 90)
    pipeline.publish([19], 50, "only-in-the-lost-part")
    wait_for(lambda: pipeline.shows(90) and pipeline.shows(50, "only-in-the-lost-part"))
    broker.stop()
    shutil.rmtree(broker.data / "logs")
    shutil.copytree(tmp_path / "copy", broker.data / "logs")
    broker.start()
    pipeline.publish(range(5, 8), 59)
    wait_for(lambda: pipeline.shows(59))
    assert patient_view(pipeline.ward, "only-in-the-lost-part", time.time())["value"] == 50


@pytest.mark.parametrize("count", [3, 15], ids=["shorter", "longer"])
def test_it_follows_topics_that_were_made_anew_between_two_looks(pipeline, count, monkeypatch):
    pipeline.publish(range(10, 20), 90)
    wait_for(lambda: pipeline.shows(90))
    with monkeypatch.context() as patch:
        patch.setattr("posl.watch.feed._PROBE_EVERY_SECONDS", 5)
        wait_for(lambda: pipeline.feed.link() != "live")
        pipeline.delete_topics()
        ensure_topics(pipeline.clients, pipeline.kafka)
        pipeline.publish(range(count), 59)
    wait_for(lambda: pipeline.shows(59))


def test_it_waits_for_deleted_topics_and_does_not_create_them(pipeline):
    wait_for(lambda: pipeline.feed.link() == "live")
    pipeline.delete_topics()
    wait_for(lambda: pipeline.feed.link() == "waiting")
    assert set(pipeline.names).isdisjoint(pipeline.existing())
    ensure_topics(pipeline.clients, pipeline.kafka)
    pipeline.publish([0], 59)
    wait_for(lambda: pipeline.shows(59))


def test_it_reads_partitions_that_were_added(pipeline):
    pipeline.publish([0], 90)
    wait_for(lambda: pipeline.shows(90))
    pipeline.administer("create_partitions", [NewPartitions(name, 2) for name in pipeline.names])
    wait_for(lambda: all(len(pipeline.existing()[name].partitions) == 2 for name in pipeline.names))
    pipeline.publish([1], 59, partition=1)
    wait_for(lambda: pipeline.shows(59))


def test_the_command_reads_a_further_pipeline(broker, tmp_path):
    pipelines, port = {"map": Pipeline(broker), "spo2": Pipeline(broker)}, free_port()
    for target, pipeline in pipelines.items():
        (tmp_path / target).write_text(f'target = "{target}"\n[kafka]\ntopic_prefix = "{pipeline.kafka.topic_prefix}"')
        producer = pipeline.clients.producer()
        records = reading("a", 0, map=80, spo2=85), forecast("a", 0, 85, target=target)
        records[1].warning = "imminent" if target == "spo2" else None
        for name, record in zip(pipeline.names, records, strict=True):
            producer.produce(name, msgspec.json.encode(record))
        assert producer.flush(60) == 0
    flags = [f"--brokers={broker.address}", f"--port={port}", f"--config={tmp_path}/map", f"--also={tmp_path}/spo2"]
    watch = TetheredProcess([sys.executable, "-m", "posl", "watch", *flags], tmp_path / "log", grace=10)
    try:
        wait_for(lambda: watch.exit_code is not None or get(port, "/healthz") == "live")
        [bed] = msgspec.json.decode(get(port, "/api/ward"))["ward"]["beds"]
    finally:
        watch.stop()
    assert (bed["target"], bed["state"], bed["others"][0]["value"], watch.exit_code) == ("spo2", "imminent", 80, 0)
