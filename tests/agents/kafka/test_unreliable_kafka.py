"""Topics that change under the pipeline, and a network that fails it, on real Kafka behind a proxy."""

import asyncio
import re
import shutil
import subprocess
import sys
import threading
import time
import uuid
from contextlib import closing, contextmanager, suppress
from urllib.error import HTTPError

import msgspec
import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient, NewPartitions
from hl7.client import MLLPClient

from agents.kafka_tools import PATIENCE_SECONDS, Counting, answers, read, running, send_counts, until, wait_for, write
from hl7_messages import obx, oru
from loopback import open_url
from posl import Forecaster
from posl.cli import main
from posl.live.gateway import Gateway, Limits, Publisher
from posl.readers.shared.recording import ReadOptions
from posl_agents.kafka import clients as clients_module
from posl_agents.kafka.clients import Clients
from posl_agents.kafka.outbox import Outbox, Outgoing
from posl_agents.kafka.streams import read_forecasts
from posl_agents.kafka.survey import take_survey
from posl_agents.kafka.topics import NO_ID, Lookout, Topic, ensure_topics
from posl_agents.monitoring.health import DRAIN_WITHOUT_BROKER_SECONDS
from posl_agents.runtime.agent import Agent
from posl_agents.runtime.holdings import Holdings
from posl_schemas.errors import PoslError
from posl_schemas.loading import load_settings
from posl_schemas.settings import KafkaSettings
from soak import brokers
from soak.network import Network
from streams import at

DESCRIBE_GROUPS, API_VERSIONS, CREATE_TOPICS = 15, 18, 19


class Proxy(Network):
    """It can pass for a broker without topic ids, and hang up on the requests that `cuts` picks by kind and client."""

    hides_ids = False
    cuts = None

    async def _carry(self, reader, sender, receiver):
        [line] = [line for line in self._lines if sender in (line.worker, line.broker)]
        with suppress(OSError, asyncio.IncompleteReadError):
            while True:
                size = await reader.readexactly(4)
                frame = await reader.readexactly(int.from_bytes(size))
                if sender is line.worker:
                    line.asked = int.from_bytes(frame[:2])
                    if self.cuts and self.cuts(line.asked, frame[10 : 10 + int.from_bytes(frame[8:10])]):
                        line.drop()
                        return
                elif self.hides_ids and line.asked == API_VERSIONS:  # Metadata, from version 0 up to 9.
                    frame = re.sub(rb"\x00\x03\x00\x00\x00[\x0a-\x20]", b"\0\3\0\0\0\x09", frame, count=1)
                if sender not in self._deaf:
                    receiver.write(size + frame)
        if sender not in self._deaf:
            receiver.close()


class Pipeline:
    def __init__(self, kafka, folder, capsys):
        [self.node], self.proxy, self.folder, self._capsys = kafka.nodes, kafka.network, folder, capsys
        self.clients, self.direct = Clients(self.proxy.address), Clients(self.node.address)
        self.settings = KafkaSettings(f"test-{uuid.uuid4().hex[:12]}", partitions=2)
        (config := folder / "posl.toml").write_text(
            f'[kafka]\ntopic_prefix = "{self.settings.topic_prefix}"\npartitions = 2'
        )
        self.options = ["--config", str(config), "--brokers", self.proxy.address]

    def find(self):
        self.topics = ensure_topics(self.clients, self.settings)
        return self.topics

    def delete(self, *topics):
        admin = self.direct.admin()
        names = [each.name for each in topics or vars(self.topics).values() if isinstance(each, Topic)]
        for done in admin.delete_topics(names).values():
            done.result()
        wait_for(lambda: not set(names) & set(admin.list_topics(timeout=30).topics))

    def grow(self, *topics):
        admin = self.direct.admin()
        for done in admin.create_partitions([NewPartitions(topic.name, 4) for topic in topics]).values():
            done.result()

    def send(self, numbers):
        return send_counts(self.direct, self.topics, numbers)

    def work(self, inputs, folder="data"):
        role = Counting(self.topics)

        async def scenario():
            async with running(role, self.clients, self.topics, self.folder / folder):
                await until(lambda: role.seen + role.replayed >= inputs)

        asyncio.run(scenario())

    def answers(self):
        return answers(self.direct, self.topics)

    def failure(self, after_inputs=0, then=lambda: None):
        """The error that ends an agent."""

        async def scenario():
            role, stop = Counting(self.topics), asyncio.Event()
            agent = Agent(role, self.topics.group(role.name), self.clients, self.folder / "failing")
            task = asyncio.create_task(agent.run(stop))
            await until(lambda: sum(each.sent_offset for each in agent._partitions.values()) >= after_inputs)
            await asyncio.to_thread(then)
            try:
                with pytest.raises(PoslError) as caught:
                    await asyncio.wait_for(task, PATIENCE_SECONDS)
            finally:
                stop.set()
                await agent._app.stop()
                await agent._handover.close()
            return str(caught.value)

        return asyncio.run(scenario())

    def status(self):
        code = main(["status", *self.options])
        return code, "".join(self._capsys.readouterr())

    @contextmanager
    def worker(self):
        self.log = self.folder / "worker.log"
        command = [sys.executable, "-m", "posl", "worker", "--roles=ensembler", *self.options]
        with self.log.open("w") as log, subprocess.Popen([*command, "--data", self.folder], stderr=log) as self.process:
            try:
                yield self.process
            finally:
                self.process.kill()

    def logged(self):
        assert self.process.poll() is None, self.log.read_text()
        return self.log.read_text()

    def readiness(self):
        address = wait_for(lambda: re.search(r"(http://\S+)/metrics", self.logged()))[1]
        try:
            with open_url(f"{address}/readyz") as answer:
                return answer.read().decode().strip()
        except HTTPError as refusal:
            with refusal:
                return f"{refusal.code} {refusal.read().decode()}"


@pytest.fixture(scope="module")
def kafka(tmp_path_factory, local_kafka):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(brokers, "Network", Proxy)
        with brokers.one_node(tmp_path_factory.mktemp("proxied")) as kafka:
            yield kafka


@pytest.fixture
def pipeline(kafka, tmp_path, capsys):
    kafka.network.hides_ids, kafka.network.cuts = False, None
    return Pipeline(kafka, tmp_path, capsys)


@pytest.fixture
def without_ids(pipeline):
    pipeline.proxy.hides_ids = True
    assert pipeline.find().observations.id == NO_ID
    return pipeline


def test_topics_made_anew_without_ids_get_nothing_from_the_old_folder_or_offsets(without_ids):
    pipeline, group = without_ids, without_ids.topics.group("learner")
    pipeline.work(len(pipeline.send([1, 2, 3])))
    with closing(pipeline.direct.reader(group)) as operator:
        old = operator.committed([TopicPartition(pipeline.topics.observations.name, n) for n in (0, 1)], 30)
        pipeline.delete()
        pipeline.find()
        operator.commit(offsets=old, asynchronous=False)  # A broker need not drop them with the topic.
    assert "the learner's offsets are past the end of 2 of its partitions" in pipeline.status()[1]
    expected = pipeline.send([1, 2, 3, 4])
    pipeline.work(len(expected))
    assert pipeline.answers() == sorted(expected)


@pytest.mark.parametrize("numbers", [[1], [1, 2, 3]], ids=["shorter", "longer"])
def test_a_checkpoint_of_another_history_is_refused(without_ids, numbers):
    pipeline = without_ids
    pipeline.work(len(pipeline.send([1, 2])))
    pipeline.delete(pipeline.topics.observations)
    pipeline.find()
    pipeline.send(numbers)
    assert "observations was made anew or has lost records" in pipeline.failure()


def test_a_broker_that_gains_or_loses_ids_keeps_the_state(without_ids):
    pipeline, expected = without_ids, []
    for number, hides_ids in enumerate([True, False, True], 1):
        lookout = Lookout(pipeline.clients, pipeline.topics)
        pipeline.proxy.hides_ids = hides_ids
        assert (pipeline.find().observations.id == NO_ID, lookout.faults()) == (hides_ids, [])
        expected += pipeline.send([number])
        pipeline.work(10)
    assert pipeline.answers() == sorted(expected)


def test_a_running_agent_notices_a_topic_that_was_made_anew_and_refilled(without_ids):
    pipeline = without_ids

    def replace_and_refill():
        with pipeline.proxy.cut():
            pipeline.delete(pipeline.topics.observations)
            ensure_topics(pipeline.direct, pipeline.settings)
            pipeline.send([1, 2, 3])

    assert "no longer holds what the learner has seen" in pipeline.failure(len(pipeline.send([1])), replace_and_refill)


def test_kafka_restored_from_a_copy_stops_the_agent_and_its_folder_is_rebuilt(pipeline):
    node, copy = pipeline.node, pipeline.folder / "copy"

    def restore():
        node.stop()
        shutil.rmtree(node.data / "logs")
        copy.rename(node.data / "logs")
        node.start()

    before = pipeline.find()
    expected = pipeline.send([1])
    pipeline.work(10)
    node.stop()
    shutil.copytree(node.data / "logs", copy)
    node.start()
    pipeline.work(len(pipeline.send([2, 3, 4])))
    assert "restored from a copy" in pipeline.failure(len(pipeline.send([5])) + 40, restore)
    assert pipeline.find() == before
    # Another worker takes the changelog as far as the first folder has it, with other states.
    expected += pipeline.send([2])
    pipeline.work(10, "other")
    expected += pipeline.send([3])
    pipeline.work(10)
    assert pipeline.answers() == sorted(expected)


def test_a_snapshot_of_inputs_that_a_restored_kafka_lacks_is_thrown_away(pipeline, monkeypatch, caplog):
    node, copy = pipeline.node, pipeline.folder / "copy"
    pipeline.find()
    expected = pipeline.send([1])
    pipeline.work(10)
    node.stop()
    shutil.copytree(node.data / "logs", copy)
    node.start()
    with monkeypatch.context() as patch:  # So the changelog is the same as in the copy.
        patch.setattr(Holdings, "_upload", lambda *_: None)
        pipeline.work(len(pipeline.send([2, 3])))
    node.stop()
    shutil.rmtree(node.data / "logs")
    copy.rename(node.data / "logs")
    node.start()
    expected += pipeline.send([2, 3, 4])
    pipeline.work(30)
    assert "Kafka has lost inputs" in caplog.text
    assert pipeline.answers() == sorted(expected)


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


def test_added_partitions_fail_the_probe_and_the_status(pipeline):
    topics = pipeline.find()
    with pipeline.worker():
        wait_for(lambda: pipeline.readiness() == "ok")
        pipeline.grow(topics.observations)
        wait_for(lambda: f"503 {topics.observations.name} has gained partitions" in pipeline.readiness())
        code, words = pipeline.status()
        assert (code, "Subjects on added partitions get no forecasts" in words) == (1, True)

        pipeline.grow(topics.candidates, topics.learner_changelog, topics.ensembler_changelog)
        wait_for(lambda: "2 of the ensembler's partitions have no worker" in pipeline.status()[1])


@pytest.mark.parametrize("subject", [None, "bed-1"])
def test_a_reader_of_forecasts_follows_added_partitions(pipeline, subject):
    topic, [forecast] = pipeline.find().forecasts, Forecaster().observe(at(0, "bed-1", map=80))
    with closing(read_forecasts(pipeline.clients, pipeline.topics, 0, subject=subject)) as lots:
        assert next(lots) == []
        pipeline.grow(topic)
        wait_for(lambda: pipeline.find().forecasts.partitions == 4)
        write(pipeline.direct, [Outgoing(topic.name, b"bed-1", msgspec.json.encode(forecast), 3)])
        assert wait_for(lambda: next(lots)) == [forecast]


@pytest.mark.parametrize("hides_ids", [False, True])
def test_a_deleted_topic_is_a_fault_and_its_successor_ends_the_worker(pipeline, hides_ids):
    pipeline.proxy.hides_ids = hides_ids
    lookout = Lookout(pipeline.clients, pipeline.find())
    pipeline.delete(pipeline.topics.forecasts)
    if hides_ids:  # With ids, it need not have seen the gap.
        assert lookout.faults() == [f"the topic {pipeline.topics.forecasts.name} is gone"]
    pipeline.find()
    with pytest.raises(PoslError, match="forecasts was deleted and made anew"):
        lookout.faults()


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


@pytest.mark.parametrize("hides_ids", [False, True])
def test_the_gateway_goes_on_in_a_topic_that_was_made_anew(pipeline, hides_ids):
    pipeline.proxy.hides_ids = hides_ids
    publish = Publisher(pipeline.clients, pipeline.find().observations.name)
    publish([at(0, map=80)])
    pipeline.delete(pipeline.topics.observations)
    topic = pipeline.find().observations
    publish([at(1, map=80)])
    assert len(read(pipeline.direct, topic)) == 1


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
