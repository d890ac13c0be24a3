"""Creates topics, with as many of their settings as the cluster allows."""

import logging
import time
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from confluent_kafka import KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec
from confluent_kafka.cimpl import NewTopic

from posl_agents.kafka.access import Denied, failure
from posl_agents.kafka.topic_settings import REQUIRED
from posl_schemas.errors import PoslError

CREATE_SECONDS = 30

_UNFIT = (KafkaError.POLICY_VIOLATION, KafkaError.INVALID_CONFIG, KafkaError.INVALID_REQUEST)
_UNAUTHORIZED = (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.CLUSTER_AUTHORIZATION_FAILED)

_log = logging.getLogger(__name__)


class Plan(NamedTuple):
    name: str
    partitions: int
    replicas: int
    config: Mapping[str, str]

    def only(self, keys: Collection[str]) -> "Plan":
        return self._replace(config={key: value for key, value in self.config.items() if key in keys})


class Creator:
    """It remembers what it has done, so that `report` says it once."""

    def __init__(self, admin: AdminClient) -> None:
        self._admin = admin
        self._created: list[str] = []
        self._refused: set[str] = set()

    def create(self, plans: list[Plan]) -> None:
        """Returns once every partition has a leader that answers. A topic that exists by now is no error."""
        if not plans:
            return
        for plan, error in zip(plans, self._ask(plans), strict=True):
            if error is not None and error.code() in _UNFIT:
                error = self._create_with_less(plan)
            if error is None:
                self._created.append(plan.name)
            elif error.code() != KafkaError.TOPIC_ALREADY_EXISTS:
                raise _failure(plan.name, error)
        deadline = time.monotonic() + CREATE_SECONDS
        for plan in plans:
            while not self._is_led(plan.name):
                if time.monotonic() > deadline:
                    _log.warning("The new topic %s still has a partition with no leader", plan.name)
                    break
                time.sleep(0.05)

    def report(self, say: Callable[[str], object]) -> None:
        if self._created:
            say(f"Created the topic{'s' * (len(self._created) > 1)} {', '.join(self._created)}.")
        if self._refused:
            refused = ", ".join(sorted(self._refused))
            _log.warning("Kafka refused these topic settings, so its own apply: %s. See docs/brokers.md", refused)

    def _create_with_less(self, plan: Plan) -> KafkaError | None:
        """Each service words its refusal differently, so each setting is tried in a dry run."""
        allowed = [
            key
            for key in plan.config
            if key in REQUIRED or self._ask([plan.only([*REQUIRED, key])], dry_run=True)[0] is None
        ]
        for keys in (allowed, REQUIRED):  # A dry run may pass what the real one does not.
            [error] = self._ask([plan.only(keys)])
            if error is None:
                self._refused |= plan.config.keys() - set(keys)
            if error is None or error.code() not in _UNFIT:
                break
        return error

    def _ask(self, plans: list[Plan], dry_run: bool = False) -> list[KafkaError | None]:
        topics = [NewTopic(plan.name, plan.partitions, plan.replicas, config=dict(plan.config)) for plan in plans]
        answers = self._admin.create_topics(topics, request_timeout=CREATE_SECONDS, validate_only=dry_run)
        return [error.args[0] if (error := answers[plan.name].exception()) else None for plan in plans]

    def _is_led(self, name: str) -> bool:
        try:
            partitions = self._admin.list_topics(timeout=5).topics[name].partitions
            if not partitions or any(partition.leader < 0 for partition in partitions.values()):
                return False
            # A leader is named a moment before it serves.
            ends = {TopicPartition(name, number): OffsetSpec.latest() for number in partitions}
            for answer in self._admin.list_offsets(ends, request_timeout=5).values():
                answer.result()
        except (KafkaException, KeyError):
            return False
        return True


def _failure(name: str, error: KafkaError) -> PoslError:
    if error.code() in _UNAUTHORIZED:
        return Denied(
            f"Kafka's ACLs let this user neither see nor create the topic {name}: grant Describe on it, "
            "or have an operator create the topics with `posl models create-topics`. See docs/security.md"
        )
    if error.code() in _UNFIT:
        return Denied(
            f"Kafka refuses to create the topic {name}, even without its optional settings: {error.str()}. "
            "Check `kafka.partitions` and `kafka.replication_factor`, or have an administrator create the topics. "
            "See docs/brokers.md"
        )
    return failure(f"cannot create the topic {name}", error)
