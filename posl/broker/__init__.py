"""Real Apache Kafka on loopback, without Docker: one KRaft node for the demo, the tests and first steps."""

from posl.broker.local import LocalBroker
from posl.broker.supply import BrokerUnavailable

__all__ = ["BrokerUnavailable", "LocalBroker"]
