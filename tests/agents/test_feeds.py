"""The manual's recipes for a second pipeline, an erasure and a backup, with real workers."""

import json
import shutil
import subprocess
import sys
import uuid
from contextlib import ExitStack

import msgspec
import numpy as np
import pytest

import posl
from agents.kafka_tools import read, wait_for, write
from posl.broker import LocalBroker
from posl.cli import main
from posl.evaluation.pipelines import evaluate_pipelines
from posl.watch.feed import Feed
from posl.watch.ward import Ward
from posl_agents.kafka.clients import Clients
from posl_agents.kafka.model_topic import ModelTopic
from posl_agents.kafka.outbox import Outgoing
from posl_agents.kafka.streams import send_observations
from posl_agents.kafka.topics import ensure_topics, partition_of
from posl_agents.runtime.listener import Listener
from posl_schemas.errors import PoslError
from posl_schemas.records import WarningEvent
from posl_schemas.settings import KafkaSettings
from streams import START, run, series, wandering

SMOOTH = 'individual.smooth = { kind = "linear", first = 20, every = 7 }'


class Pipeline:
    def __init__(self, clients, folder, stack, changes="", **kafka):
        self.clients, self.prefix, self._stack = clients, f"test-{uuid.uuid4().hex[:12]}", stack
        self._folder, config = folder / self.prefix, folder / f"{self.prefix}.toml"
        lines = [
            f"kafka.{name} = {json.dumps(value)}" for name, value in {"topic_prefix": self.prefix, **kafka}.items()
        ]
        config.write_text("\n".join(['preset = "bare"', changes, *lines]))
        self.settings, self.options = (
            posl.load_settings(config),
            ["--config", str(config), "--brokers", clients.brokers],
        )
        self.topics = ensure_topics(clients, self.settings.kafka)

    def start(self):
        words = ["worker", "--roles", "learner,ensembler", "--data", self._folder, *self.options]
        self._worker = self._stack.enter_context(subprocess.Popen([sys.executable, "-m", "posl", *words]))
        self._stack.callback(self._worker.kill)

    def stop(self):
        self._worker.terminate()
        assert self._worker.wait() == 0

    def published(self, kind="forecasts"):
        return [message.value() for message in read(self.clients, getattr(self.topics, kind))]

    def await_forecasts(self, observations):
        """They must be those of one process, byte for byte."""
        wanted = set(map(msgspec.json.encode, posl.Forecaster(None, self.settings).observe_many(observations)))
        wait_for(lambda: self._worker.poll() is not None or wanted <= set(self.published()))
        assert self._worker.poll() is None
        return wanted

    def subjects(self):
        """Those that either state holds."""
        changelogs = self.topics.learner_changelog, self.topics.ensembler_changelog
        states = {(m.topic(), m.key()): m.value() for topic in changelogs for m in read(self.clients, topic)}
        return {key[8:].decode() for (_, key), value in states.items() if value and key.startswith(b"subject/")}


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def beds(names, steps):
    return [each for step in zip(*(series(wandering(steps, ord(n)), n) for n in names), strict=True) for each in step]


def test_a_shadow_warms_up_is_compared_and_takes_over_and_an_erasure_reaches_both(clients, tmp_path, stack, capsys):
    def command(*words, code=0):
        assert main([*map(str, words)]) == code
        return "".join(capsys.readouterr())

    def send(observations):
        """One bed's sender gives no key, and another's has the wrong partitioner."""
        write(clients, map(message_of, observations))

    def message_of(observation):
        key = observation.subject_id.encode()
        partition = (partition_of(key, 2) + (key in (b"a", b"b", b"early"))) % 2
        return Outgoing(feed.name, None if key == b"a" else key, msgspec.json.encode(observation), partition)

    first = Pipeline(clients, tmp_path, stack, partitions=2)
    feed, ward = first.topics.observations, beds("abcd", 90)
    send([*ward[:240], *series([50.0] * 9, "early"), *series([50.0] * 9, "late")])
    write(clients, [Outgoing(feed.name, None, b"{", 0), Outgoing(feed.name, b"c", b"[")])
    assert "not confirmed" in command("erase", "nobody", "--timeout", 0.1, *first.options, code=1)
    first.start()
    told = command("erase", "early", *first.options)
    assert f"{feed.name}: its records, until 2" in told and "No published model" in told and "Note" not in told
    assert "early" not in first.subjects()

    second = Pipeline(clients, tmp_path, stack, SMOOTH, partitions=3, observations_topic=feed.name)
    assert "no worker plays the relay" in command("status", *second.options, code=1)
    before = first.published("observations")
    second.start()
    second.await_forecasts(ward[:240])
    assert sorted(first.published("observations")) == sorted(before)
    assert len(second.published("rejects")) == 2
    stamps = [{m.timestamp()[1] for m in read(clients, each.topics.observations)} for each in (first, second)]
    assert stamps[1] <= stamps[0]

    pages = [Ward(first.settings), Ward(first.settings)]
    with Feed(clients, first.topics, pages[0]):
        wait_for(lambda: "late" in pages[0].beds and "late" in str(second.published("warnings")))
        model = posl.train([*ward, *series(wandering(90), "late")], settings=second.settings)
        command("erase", "late", *second.options)
        wait_for(lambda: "late" not in pages[0].beds and "late" not in first.subjects())
    with Feed(clients, first.topics, pages[1]) as restarted:
        wait_for(lambda: restarted.link() == "live")
    assert set(pages[0].beds) == set(pages[1].beds) == set("abcd")
    assert not any(b"early" in each for each in second.published())
    for each in first, second:
        last = {event["subject_id"]: event for event in map(json.loads, each.published("warnings"))}
        assert (last["late"]["event"], last["late"]["reason"]) == ("cleared", "ended")

    compared = ["evaluate", "--pipeline", first.prefix, second.prefix, "--brokers", clients.brokers]
    rows = {row["method"]: row for row in json.loads(command(*compared, "--json", "--hours", 1))["scores"]}
    assert rows[first.prefix]["steps"] == rows[second.prefix]["steps"] == 4 * 55 + 4
    assert "forecasts 'map', not 'hr'" in command(*compared, "--target", "hr", code=1)

    first.stop()
    send(ward[240:])
    second.await_forecasts(ward)
    assert len(second.published()) == len(ward) + 9

    # A subject whose state went as idle has left only its warning.
    ModelTopic(clients, second.topics).publish(model)
    standing = WarningEvent("late", START, 20, "map", "raised", "no_signal", None, None, 50.0, None, cause="silent")
    write(clients, [Outgoing(second.topics.warnings.name, b"late", msgspec.json.encode(standing))])
    assert f"The model {model.id}, which was fitted on it" in command("erase", "late", *second.options)
    last = [event for event in map(json.loads, second.published("warnings")) if event["subject_id"] == "late"][-1]
    assert (last["event"], last["kind"], last["reason"]) == ("cleared", "no_signal", "ended")
    second.stop()
    assert second.subjects() == set("abcd")


def test_a_feed_is_never_created_nor_the_pipeline_s_own(clients, topics):
    with pytest.raises(PoslError, match="no such topic"):
        ensure_topics(clients, KafkaSettings("unmade", observations_topic="unmade-feed.observations"), ["learner"])
    assert not [name for name in clients.admin().list_topics().topics if name.startswith("unmade")]
    with pytest.raises(PoslError, match="this pipeline's own"):
        ensure_topics(clients, KafkaSettings(topics.prefix, observations_topic=topics.observations.name))


def test_what_waits_in_the_feed_is_seen_by_the_watch_for_silence(clients, topics, stack):
    write(clients, [Outgoing(topics.observations.name, None, b"waits", 1)] * 3)
    for relay, end in ((topics.group("relay"), topics.observations.name), 3), (None, 0):
        listener = Listener(clients, topics.group("learner"), topics.candidates.name, relay)
        stack.callback(listener.close)
        offsets = wait_for(lambda listener=listener: len((asked := listener.ask([0], [~1])).ends) == 2 and asked)
        assert offsets.ends == {0: 0, ~1: end}


def test_pipelines_are_scored_on_the_same_steps_however_they_number_them():
    values, settings = wandering(100), posl.load_settings(None, "bare")
    old, new = run(series(values), {"preset": "bare"}), run(series(values)[40:], {"preset": "bare"})
    for record in new:
        record.horizons[0].forecast = 80.0
    result = evaluate_pipelines(
        {"old": [(each, 60 * n) for n, each in enumerate(old)] * 2, "new": [(each, 60 * 50.5) for each in new]},
        settings,
    )
    rows = result.table.set_index("method")
    assert rows.loc[["old", "new"], "steps"].tolist() == [55, 55]
    assert rows.loc["new", "mae"] == pytest.approx(np.abs(values[45:] - 80).mean())
    assert rows.loc["last value", "mae"] == pytest.approx(np.abs(values[45:] - values[40:-5]).mean())
    assert "40 more steps" in str(result) and "'new' published 6 of these over a horizon late" in str(result)


@pytest.mark.slow
def test_the_manual_s_backup_restores(local_kafka, tmp_path, stack):
    broker, ward = stack.enter_context(LocalBroker(tmp_path / "kafka")), beds("ab", 60)
    pipeline = Pipeline(Clients(broker.address), tmp_path, stack, SMOOTH, partitions=1)

    def work_until(first, last):
        pipeline.start()
        broker.start()
        send_observations(pipeline.clients, pipeline.topics, ward[first:last])
        wanted, found = pipeline.await_forecasts(ward[:last]), pipeline.published()
        pipeline.stop()
        broker.stop()
        assert sorted(found) == sorted(wanted)

    work_until(0, 60)
    shutil.copytree(broker.data, tmp_path / "backup")
    work_until(60, 90)
    shutil.rmtree(broker.data)
    shutil.copytree(tmp_path / "backup", broker.data)
    work_until(60, 120)
