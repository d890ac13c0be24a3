"""A pipeline on real Kafka, behind a proxy that can hide topic ids and cut connections."""

import asyncio
import re
import shutil
import subprocess
import sys
import uuid
from contextlib import contextmanager, suppress
from urllib.error import HTTPError

import pytest
from confluent_kafka.admin import NewPartitions

from agents.kafka_tools import PATIENCE_SECONDS, Counting, answers, running, send_counts, until, wait_for
from loopback import open_url
from posl.cli import main
from posl_agents.kafka.clients import Clients
from posl_agents.kafka.topics import Topic, ensure_topics
from posl_agents.runtime.agent import Agent
from posl_schemas.errors import PoslError
from posl_schemas.settings import KafkaSettings
from soak.network import Network

API_VERSIONS = 18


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

    def back_up(self):
        self.node.stop()
        shutil.copytree(self.node.data / "logs", self.folder / "copy")
        self.node.start()

    def restore(self):
        self.node.stop()
        shutil.rmtree(self.node.data / "logs")
        (self.folder / "copy").rename(self.node.data / "logs")
        self.node.start()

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
