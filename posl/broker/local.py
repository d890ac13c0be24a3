"""Start and stop the node."""

import base64
import os
import re
import socket
import time
import uuid
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from filelock import FileLock, Timeout

from posl.broker.config import HOST, JVM_OPTIONS, properties_text, server_properties
from posl.broker.supply import BrokerUnavailable, classpath, find_java
from posl.broker.tether import TetheredProcess
from posl_schemas.errors import PoslError

START_SECONDS = 120


class LocalBroker:
    """One Kafka node on loopback, with its topics in `data`. It can be restarted, and never outlives this process.

    Without a `port` it takes a free one, and keeps it over restarts. `properties` add to the server's, or replace them.
    Nodes that share a `cluster_id` form a cluster, if their `properties` give them ids and name each other as voters.
    """

    def __init__(
        self,
        data: Path,
        port: int | None = None,
        properties: Mapping[str, str] = {},
        *,
        cluster_id: str | None = None,
        heap_mb: int = 512,
    ) -> None:
        if port is not None and not 0 < port < 2**16:
            raise PoslError(f"the port must be between 1 and 65535, not {port}")
        self.data = Path(data).absolute()
        if "," in str(self.data):
            raise PoslError(f"Kafka reads a comma as the end of a folder's name, so it can't use {self.data}")
        self.port = port or free_port()
        self.log = self.data / "broker.log"
        self._properties = dict(properties)
        self._cluster_id = cluster_id or base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
        self._jvm_options = (*JVM_OPTIONS, f"-Xmx{heap_mb}m")
        self._process: TetheredProcess | None = None
        self._held = ExitStack()

    @property
    def address(self) -> str:
        return f"{HOST}:{self.port}"

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.exit_code is None

    def start(self) -> None:
        """Return once the node takes requests. The first start on a machine fetches Kafka."""
        if self.running:
            return
        self.stop()
        try:
            self._lock_folder()
            _require_free(self.port)
            java = [str(find_java()), *self._jvm_options, "-cp", os.pathsep.join(map(str, classpath()))]
            config = self._write_config()
            if not (self.data / "logs" / "meta.properties").exists():
                self._format(java, config)
            self._run([*java, "kafka.Kafka", str(config)], until=lambda: "Kafka Server started" in self._log_text())
        except BaseException:
            self.stop()
            raise

    def stop(self) -> None:
        """Shut down cleanly, and return once the JVM has gone."""
        self._held.close()
        self._process = None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _lock_folder(self) -> None:
        self.data.mkdir(parents=True, exist_ok=True)
        try:
            self._held.enter_context(FileLock(self.data / "broker.lock", timeout=0, thread_local=False))
        except Timeout:
            raise PoslError(f"another broker is using {self.data}; stop it, or choose another folder") from None

    def _write_config(self) -> Path:
        while (controller_port := free_port()) == self.port:
            pass
        properties = server_properties(self.data / "logs", self.port, controller_port) | self._properties
        config = self.data / "server.properties"
        config.write_text(properties_text(properties), encoding="utf-8")
        return config

    def _format(self, java: list[str], config: Path) -> None:
        options = (f"--cluster-id={self._cluster_id}", f"--config={config}")
        command = [*java, "kafka.tools.StorageTool", "format", *options]
        self._run(command, until=lambda: self._process is not None and self._process.exit_code == 0)

    def _run(self, command: list[str], until: Callable[[], bool]) -> None:
        self._process = TetheredProcess(command, self.log)
        self._held.callback(self._process.stop)
        deadline = time.monotonic() + START_SECONDS
        while True:
            ended = not self.running
            if until():
                return
            if ended:
                raise BrokerUnavailable(f"Kafka did not start: {_cause(self._log_text())} (see {self.log})")
            if time.monotonic() > deadline:
                raise BrokerUnavailable(f"Kafka did not start within {START_SECONDS} seconds (see {self.log})")
            time.sleep(0.05)

    def _log_text(self) -> str:
        return self.log.read_text(encoding="utf-8", errors="replace")


def free_port() -> int:
    with socket.create_server((HOST, 0)) as probe:
        return probe.getsockname()[1]


def _require_free(port: int) -> None:
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise PoslError(f"port {port} can't be used ({reason}); stop what listens there, or choose another") from None


def _cause(log: str) -> str:
    """The innermost exception in a Java log, else its last line."""
    lines = re.findall(r"\w+(?:Exception|Error): (.+)", log) or log.strip().splitlines()
    return lines[-1] if lines else "it ended without a word"
