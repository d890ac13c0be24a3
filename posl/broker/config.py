"""How the node and its JVM are set up."""

from collections.abc import Mapping
from pathlib import Path

HOST = "127.0.0.1"

JVM_OPTIONS = (
    "-Xms64m",
    # The quick compiler and the simple collector start sooner, and leave the cores to the workers.
    "-XX:TieredStopAtLevel=1",
    "-XX:+UseSerialGC",
    "-XX:-UsePerfData",
    "-XX:+ExitOnOutOfMemoryError",
    "-Djava.awt.headless=true",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
    "-Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info",
    "-Dorg.slf4j.simpleLogger.showDateTime=true",
    "-Dorg.slf4j.simpleLogger.dateTimeFormat=yyyy-MM-dd'T'HH:mm:ssXXX",
)


def server_properties(logs: Path, port: int, controller_port: int) -> dict[str, str]:
    return {
        "process.roles": "broker,controller",
        "node.id": "1",
        "listeners": f"PLAINTEXT://{HOST}:{port},CONTROLLER://{HOST}:{controller_port}",
        "advertised.listeners": f"PLAINTEXT://{HOST}:{port}",
        "controller.listener.names": "CONTROLLER",
        "controller.quorum.voters": f"1@{HOST}:{controller_port}",
        "log.dirs": str(logs),
        # The internal topics default to 50 partitions with three replicas.
        "offsets.topic.replication.factor": "1",
        "offsets.topic.num.partitions": "2",
        "transaction.state.log.replication.factor": "1",
        "transaction.state.log.min.isr": "1",
        "transaction.state.log.num.partitions": "2",
        "share.coordinator.state.topic.replication.factor": "1",
        "share.coordinator.state.topic.min.isr": "1",
        "group.initial.rebalance.delay.ms": "0",
        # A topic made by accident would have the wrong partitions and clean-up policy.
        "auto.create.topics.enable": "false",
        "log.cleaner.dedupe.buffer.size": str(16 * 2**20),
        "num.network.threads": "2",
        "num.io.threads": "4",
    }


def properties_text(properties: Mapping[str, str]) -> str:
    r"""Java's properties format, in which a backslash escapes and the text is not UTF-8.

    >>> print(properties_text({"log.dirs": "C:\\Zoë"}), end="")
    log.dirs=C:\u005cZo\u00eb
    """
    return "".join(f"{key}={''.join(map(_escape, str(value)))}\n" for key, value in properties.items())


def _escape(character: str) -> str:
    if " " <= character <= "~" and character != "\\":
        return character
    return "".join(f"\\u{unit}" for unit in character.encode("utf-16-be").hex(" ", 2).split())
