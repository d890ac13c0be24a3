"""The brokers' addresses, and the configuration of every Kafka client that posl opens."""

import logging
import os
import re
import socket
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, Producer
from confluent_kafka.admin import AdminClient

from posl_agents.kafka.security import PROTOCOLS, Security
from posl_agents.monitoring.logs import Unrepeated
from posl_schemas.errors import PoslError
from posl_schemas.settings import KafkaSettings

_ADDRESS = re.compile(r"(?:(?P<scheme>\w+)://)?(?P<host>\[[\w:.%]+\]|[\w.-]*)(?::(?P<port>[0-9]{1,5}))?/?")
_DEFAULT_PORT = 9092
# A NAT or a load balancer may drop an idle connection without a word. So a client hangs up first, and takes a request
# that has no answer for a dead connection long before librdkafka's minute.
IDLE_SECONDS = 30
_REQUEST_SECONDS = 10

_log = logging.getLogger("posl.kafka")
_log.addFilter(Unrepeated(lambda record: record.getMessage().startswith("FAIL")))


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_brokers(brokers: str, protocol: str) -> list[Address]:
    """A scheme may repeat `protocol`, but neither adds security nor takes it away.

    >>> [str(address) for address in parse_brokers("SSL://one:9093, [::1]", "SSL")]
    ['one:9093', '[::1]:9092']
    """
    if "@" in brokers:  # Not quoted, since it may hold a password.
        raise PoslError("a broker's address takes no login: give that in POSL_SASL_USERNAME and POSL_SASL_PASSWORD")
    if not (entries := brokers.replace(",", " ").split()):
        raise PoslError("no broker is named: give --brokers HOST:PORT")
    return [_parse(entry, protocol) for entry in entries]


def _parse(entry: str, protocol: str) -> Address:
    if entry.count(":") > 1 and re.fullmatch("[0-9A-Fa-f:]+", entry):
        raise PoslError(f"{entry!r} is no broker's address: put an IPv6 host in brackets, as in [::1]:9092")
    match = _ADDRESS.fullmatch(entry)
    if not match or not (match["host"] or match["port"]) or not 0 < int(match["port"] or _DEFAULT_PORT) < 2**16:
        raise PoslError(f"{entry!r} is no broker's address: write HOST:PORT, with commas between several")
    scheme = (match["scheme"] or protocol).upper()
    if scheme not in PROTOCOLS:
        raise PoslError(f"the scheme of the broker {entry} is none of {', '.join(PROTOCOLS)}: leave it out")
    if scheme != protocol:
        raise PoslError(
            f"the broker {entry} is given as {scheme}, but POSL_SECURITY_PROTOCOL is {protocol}: make them agree"
        )
    return Address(match["host"].strip("[]") or "localhost", int(match["port"] or _DEFAULT_PORT))


@dataclass(frozen=True)
class Clients:
    """Opens clients of the cluster at `brokers`, which is HOST:PORT, or several with commas between."""

    brokers: str
    security: Security = field(default_factory=Security.from_environment)
    # By which `posl status` tells the workers apart.
    member_name: str = field(default_factory=lambda: f"posl-{socket.gethostname()}-{os.getpid()}")
    settings: KafkaSettings = field(default_factory=KafkaSettings)

    def __post_init__(self) -> None:
        parse_brokers(self.brokers, self.security.protocol)  # A bad address shows now.

    @property
    def addresses(self) -> list[Address]:
        return parse_brokers(self.brokers, self.security.protocol)

    def admin(self, on_error: Callable[[KafkaError], None] = lambda _: None) -> AdminClient:
        """It logs nothing: its callers report failures in their own words."""
        return AdminClient(self._config({"log_level": 0, "error_cb": on_error, "socket.timeout.ms": 30_000}))

    def producer(self, patience_seconds: int = 0) -> Producer:
        """A producer that keeps order and makes no duplicates. By default it never gives up."""
        config = {"message.timeout.ms": patience_seconds * 1000}
        if patience_seconds:  # There must be time to try again on a new connection.
            config["socket.timeout.ms"] = 1000 * min(max(1, patience_seconds // 3), _REQUEST_SECONDS)
        return Producer(self._producer_config(config))

    def transactional_producer(self, transactional_id: str) -> Producer:
        return Producer(
            self._producer_config(
                {"transactional.id": transactional_id, "transaction.timeout.ms": 600_000, "retry.backoff.ms": 20}
            )
        )

    def reader(self, group: str, isolation: str = "read_committed") -> Consumer:
        """A consumer that is assigned its partitions, commits nothing, and reports the end of each partition."""
        return self._reader(group, isolation, {"fetch.wait.max.ms": 100, "queued.max.messages.kbytes": 16_384})

    def peeker(self, group: str, isolation: str = "read_committed") -> Consumer:
        """A reader for single records, which fetches little ahead."""
        config = {"fetch.wait.max.ms": 10, "queued.min.messages": 1, "max.partition.fetch.bytes": 65_536}
        return self._reader(group, isolation, config)

    def member(self, group: str, config: dict[str, Any]) -> Consumer:
        """A consumer that is to join `group`."""
        return Consumer(self._config(config | {"group.id": group, "client.id": self.member_name}))

    def faust_options(self) -> dict[str, Any]:
        return {
            "broker": [f"aiokafka://{address}" for address in self.addresses],
            "broker_client_id": self.member_name,
            "broker_session_timeout": 15,
            "broker_heartbeat_interval": 1,
            "broker_max_poll_records": 2000,
            "consumer_connections_max_idle_ms": IDLE_SECONDS * 1000,
            "consumer_auto_offset_reset": "earliest",
            **self.security.for_faust(),
        }

    def _reader(self, group: str, isolation: str, own: dict[str, Any]) -> Consumer:
        shared = {
            "group.id": group,
            "enable.auto.commit": False,
            "enable.partition.eof": True,
            "auto.offset.reset": "earliest",
            "isolation.level": isolation,
            "fetch.queue.backoff.ms": 20,
        }
        return Consumer(self._config(shared | own))

    def _producer_config(self, own: dict[str, Any]) -> dict[str, Any]:
        shared = {
            "enable.idempotence": True,
            "partitioner": "murmur2_random",  # As Java and aiokafka do; librdkafka's default differs.
            "compression.type": self.settings.compression,
            "message.max.bytes": self.settings.max_record_bytes,
            "batch.size": 500_000,
            "queue.buffering.max.kbytes": 131_072,
        }
        return self._config(shared | own)

    def _config(self, own: dict[str, Any]) -> dict[str, Any]:
        servers = ",".join(map(str, self.addresses))
        shared = {"bootstrap.servers": servers, "client.id": "posl", "logger": _log, "log_level": 3}
        shared |= {
            "connections.max.idle.ms": IDLE_SECONDS * 1000,
            "socket.keepalive.enable": True,
            "socket.timeout.ms": _REQUEST_SECONDS * 1000,
        }
        return shared | self.security.for_librdkafka() | own


def is_end(message: Message) -> bool:
    """Whether a reader's message marks the end of a partition, and so is no record. Any other error is raised."""
    error = message.error()
    if error is not None and error.code() != KafkaError._PARTITION_EOF:
        raise KafkaException(error)
    return error is not None
