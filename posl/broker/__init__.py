"""Real Apache Kafka on loopback, without Docker: one KRaft node for the demo, the tests and first steps."""

from posl.broker.errors import BrokerUnavailable
from posl.broker.local import LocalBroker

__all__ = ["BrokerUnavailable", "LocalBroker"]
