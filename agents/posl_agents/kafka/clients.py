"""The configuration of every Kafka client that posl opens."""

import logging
import os
import socket
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, Producer
from confluent_kafka.admin import AdminClient

from posl_agents.kafka.addresses import Address, parse_brokers
from posl_agents.kafka.security import Security
from posl_agents.monitoring.logs import Unrepeated
from posl_schemas.settings import KafkaSettings

# A NAT or a load balancer may drop an idle connection without a word. So a client hangs up first, and takes a request
# that has no answer for a dead connection long before librdkafka's minute.
IDLE_SECONDS = 30
_REQUEST_SECONDS = 10

_log = logging.getLogger("posl.kafka")
_log.addFilter(Unrepeated(lambda record: record.getMessage().startswith("FAIL")))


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
