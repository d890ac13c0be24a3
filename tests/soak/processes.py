"""The workers and the Kafka nodes that faults are done to. All are children of this process, on loopback."""

import os
import re
import subprocess
import sys
import time
import urllib.error
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
from prometheus_client.parser import text_string_to_metric_families

from loopback import open_url
from posl.broker import LocalBroker
from posl.broker.config import HOST
from posl.broker.local import free_port

SESSION_SECONDS = 3
STALL_SECONDS = 10
PATIENCE_SECONDS = 120

_PROPERTIES = {"group.min.session.timeout.ms": "1000", "log.cleaner.backoff.ms": "500"}


def wait_for(condition, what):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return result


class Worker:
    def __init__(self, folder, options):
        folder.mkdir(parents=True, exist_ok=True)
        self.data, self.trap, self.log = folder / "data", folder / "trap", folder / "log"
        self.process = None
        self._options, self._log_start = options, 0

    @property
    def running(self):
        return self.process is not None and self.process.poll() is None

    def start(self):
        self.trap.unlink(missing_ok=True)
        timeouts = ["--session-timeout", str(SESSION_SECONDS), "--stall-timeout", str(STALL_SECONDS)]
        command = [sys.executable, "-P", "-m", "soak.launcher", self.trap, "worker", "--data", self.data, *timeouts]
        path = os.pathsep.join(filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")]))
        with self.log.open("ab") as log:
            self._log_start = log.tell()
            self.process = subprocess.Popen(
                [*command, *self._options], stderr=log, env=os.environ | {"PYTHONPATH": path}
            )

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def terminate(self):
        self.process.terminate()
        return self.wait()

    def wait(self):
        return self.process.wait(PATIENCE_SECONDS)

    def said(self):
        """The log since the last start."""
        return self.log.read_bytes()[self._log_start :].decode(errors="replace")

    def get(self, path):
        """The status and the text, or (None, "") without an answer."""
        if not (address := re.search(r"metrics at (http://[^/]+)", self.said())):
            return None, ""
        try:
            with open_url(address[1] + path, timeout=5) as answer:
                return answer.status, answer.read().decode()
        except urllib.error.HTTPError as error:
            with error:
                return error.code, error.read().decode()
        except OSError:
            return None, ""

    def is_ready(self):
        return self.running and self.get("/readyz")[0] == 200

    def metric(self, name):
        families = text_string_to_metric_families(self.get("/metrics")[1])
        return sum(sample.value for family in families for sample in family.samples if sample.name == name)


def one_node(folder):
    return [LocalBroker(folder, properties=_PROPERTIES)]


def three_nodes(folder):
    ports = set()
    while len(ports) < 6:
        ports.add(free_port())
    pairs = {node: (ports.pop(), ports.pop()) for node in (1, 2, 3)}
    shared = _PROPERTIES | {
        "controller.quorum.voters": ",".join(f"{node}@{HOST}:{port}" for node, (_, port) in pairs.items()),
        "default.replication.factor": "3",
        "offsets.topic.replication.factor": "3",
        "transaction.state.log.replication.factor": "3",
        "transaction.state.log.min.isr": "2",
        "min.insync.replicas": "2",
    }
    return [
        LocalBroker(
            folder / str(node),
            port,
            shared | {"node.id": str(node), "listeners": f"PLAINTEXT://{HOST}:{port},CONTROLLER://{HOST}:{controller}"},
            cluster_id="cG9zbC1zb2FrLWNsdXN0ZQ",
            heap_mb=256,
        )
        for node, (port, controller) in pairs.items()
    ]


def on_all(nodes, action):
    """At once, since no node starts without a majority."""
    with ThreadPoolExecutor(len(nodes)) as pool:
        list(pool.map(action, nodes))


def kill_node(node):
    [jvm] = psutil.Process(node._process._keeper.pid).children()
    jvm.kill()
    node.stop()
