"""One pipeline under load, with a supervisor that restarts its workers."""

import functools
import json
import random
import signal
import time
from contextlib import ExitStack, closing

import msgspec
from confluent_kafka import OFFSET_BEGINNING, TopicPartition

import posl
from agents.kafka_tools import read
from posl_agents.kafka.clients import Clients
from posl_agents.kafka.topics import ensure_topics
from posl_agents.roles.manifest import MANIFEST_HEADER
from posl_models.candidates import Candidates
from posl_schemas.errors import PoslError
from soak.load import Load
from soak.processes import Worker, wait_for
from soak.verifier import Published, step_of, verify

CONFIG = """
preset = "bare"
horizons = [1, 5]
[individual]
smooth = { kind = "linear", first = 20, every = 7 }
[historical]
pooled = { kind = "linear" }
[trainer]
every_seconds = 2
min_steps = 300
max_steps = 3000
judge_steps = 300
[kafka]
partitions = 3
"""
CONTEXT = """
[individual.treated]
kind = "ridge"
inputs = ["lag_1", "norepinephrine.*", "bolus.*"]
[signals]
norepinephrine = { range = [0, 5], kind = "held" }
bolus = { kind = "event" }
vendor = { kind = "prediction" }
"""


class Rig(ExitStack):
    config, has_context = CONFIG + CONTEXT, True

    def __init__(self, kafka, folder, seed):
        super().__init__()
        self.kafka, self.nodes, self.network = kafka, kafka.nodes, kafka.network
        self.random, self.workers, self.inexact = random.Random(seed), [], set()
        self.restarts = 0
        self.struck_at = self.recovered_at = None
        self._folder, self._seed = folder, seed
        self.config_file = folder / "posl.toml"
        self.config_file.write_text(self.config)
        self.settings = posl.load_settings(self.config_file)
        self.clients = Clients(",".join(node.address for node in self.nodes))
        self.topics = self.create_topics()
        self._model_of, self._has_model = {}, False

    def create_topics(self):
        return ensure_topics(self.clients, self.settings.kafka)

    def __enter__(self):
        topic = self.topics.forecasts
        self._reader = self.enter_context(closing(self.clients.reader("soak")))
        self._reader.assign([TopicPartition(topic.name, n, OFFSET_BEGINNING) for n in range(topic.partitions)])
        self.load = Load(self.clients, self.topics.observations, self._seed, self.has_context)
        self.callback(self.load.stop)
        self.start_workers()
        return self

    def start_workers(self):
        """Only the first worker is behind the proxy, so that others can take over from it."""
        self.worker = self.add_worker("first", brokers=self.network and self.network.address)

    def add_worker(self, name, roles="learner,ensembler", brokers=None, environment=None, release=None):
        options = ["--roles", roles, "--config", self.config_file, "--brokers", brokers or self.clients.brokers]
        worker = Worker(self._folder / name, options, environment or {}, release)
        self.callback(worker.kill)
        self.workers.append(worker)
        worker.start()
        return worker

    def retire(self, worker):
        self.workers.remove(worker)
        assert worker.terminate() == 0, worker.said()

    def supervise(self):
        for worker in self.workers:
            if not worker.running:
                assert worker.process.returncode not in (-signal.SIGABRT, -signal.SIGSEGV), worker.said()
                self.restarts += 1
                worker.start()

    def until(self, condition, what):
        return wait_for(lambda: self.supervise() or condition(), what)

    def start_clock(self):
        """The next recovery stops it."""
        self.struck_at, self.recovered_at = time.monotonic(), None

    def recover(self):
        """Wait until every partition has caught up and every worker is ready. Returns the ids of the models in use."""
        probes = self.load.probe()

        def has_recovered():
            for message in self._reader.consume(5000, timeout=0.02):
                if not message.error() and message.key().startswith(b"probe"):
                    self._model_of[message.key().decode()] = json.loads(message.value())["model_id"]
            return self._model_of.keys() >= set(probes) and all(worker.is_ready() for worker in self.workers)

        self.until(has_recovered, "the pipeline to recover")
        self.recovered_at = self.recovered_at or time.monotonic()
        models = {self._model_of[probe] for probe in probes}
        assert not (self._has_model and None in models), "the last good model is no longer in use"
        return models

    def await_model(self):
        self._has_model = self.until(lambda: time.sleep(1) or None not in self.recover(), "a model")

    def verdict(self):
        self.load.stop()
        self.recover()
        self.recover()  # Records that were passed on came after the first probes.
        if self.topics.warnings:
            self.until(self._are_all_reported, "the silence of the beds that have not left")
        for worker in list(self.workers):
            self.retire(worker)
        for changelog in (self.topics.learner_changelog, self.topics.ensembler_changelog) * bool(self.load.erased):
            states = {message.key(): message.value() for message in read(self.clients, changelog)}
            assert not any(states.get(f"subject/{each}".encode()) for each in self.load.erased), "an erasure was undone"
        parts = {m.key().decode(): m.value() for m in read(self.clients, self.topics.models) if m.value()}

        @functools.cache
        def load_model(name):
            count = json.loads(parts[name])["parts"]
            return posl.PooledModel.decode(b"".join(parts[f"{name}/{number}"] for number in range(count)))

        topics = self.topics.forecasts, self.topics.rejects, self.topics.warnings
        published = Published(*(topic and [m.value() for m in read(self.clients, topic)] for topic in topics))
        damaged = set(self._damaged_steps())
        return verify(self.settings, self.load.acknowledged(), published, load_model, damaged, self.inexact, True)

    def _are_all_reported(self):
        time.sleep(1)
        events = [json.loads(message.value()) for message in read(self.clients, self.topics.warnings)]
        lost = {each["subject_id"]: (each["event"], each["kind"]) == ("raised", "no_signal") for each in events}
        return all(lost.get(subject) for subject in self.load.present())

    def _damaged_steps(self):
        for message in read(self.clients, self.topics.candidates):
            try:
                Candidates.decode(message.value() or b"")
            except PoslError:
                subjects, _, times = msgspec.msgpack.decode(dict(message.headers())[MANIFEST_HEADER])
                yield from map(step_of, subjects, times)

    def settle(self):
        """Wait until faults may begin."""
        self.recover()


class TrainedRig(Rig):
    """With a trainer, whose first model is in use before any fault."""

    def start_workers(self):
        super().start_workers()
        self.trainer = self.add_worker("trainer", "trainer")

    def settle(self):
        self.await_model()
