"""Finds out at the start whether Kafka lets us in, and lets each role do its work. Clients would retry for ever."""

from collections.abc import Iterable
from concurrent.futures import Future
from typing import Any, NamedTuple

from confluent_kafka import KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import AclOperation, AdminClient

from posl_agents.clients import Clients
from posl_schemas.errors import PoslError

CONNECT_SECONDS = 5.0

_SLICE_SECONDS = 0.5
_HANG_UPS = ("Disconnected", "Invalid response size", "SSL handshake failed", "reset by peer")
_DENIALS = (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.GROUP_AUTHORIZATION_FAILED)


class NoBroker(PoslError):
    """Waiting may help."""


class Denied(PoslError):
    """Waiting will not help."""


class Needs(NamedTuple):
    reads: tuple[str, ...] = ()
    writes: tuple[str, ...] = ()
    joins: tuple[str, ...] = ()
    names: tuple[str, ...] = ()  # Groups that its readers never join, but that librdkafka looks up.


NEEDS = {
    "producer": Needs(writes=("observations",)),
    "learner": Needs(
        reads=("observations", "models", "learner-changelog"),
        writes=("observations", "candidates", "rejects", "learner-changelog"),
        joins=("learner",),
        names=("models", "learner-changelog"),
    ),
    "ensembler": Needs(
        reads=("candidates", "ensembler-changelog"),
        writes=("forecasts", "ensembler-changelog"),
        joins=("ensembler",),
        names=("ensembler-changelog",),
    ),
    "trainer": Needs(("observations", "models"), ("models",), ("trainer-lease",), ("trainer", "models")),
    "consumer": Needs(reads=("forecasts",), names=("consume",)),
    "operator": Needs(reads=("models",), names=("models",)),
}


def connect(clients: Clients) -> tuple[AdminClient, set[str]]:
    """An admin client that has been let in, and the names of the topics that it may see."""
    hang_ups = 0
    for _ in range(2):  # One hang-up may be a broker that is stopping. A client reports each kind of error once.
        errors: list[KafkaError] = []
        admin = clients.admin(errors.append)
        for _ in range(round(CONNECT_SECONDS / 2 / _SLICE_SECONDS)):
            try:
                return admin, set(admin.list_topics(timeout=_SLICE_SECONDS).topics)
            except KafkaException:
                admin.poll(0)
                for error in errors:
                    _raise_if_refusal(clients, error)
        hang_ups += any(words in error.str() for error in errors for words in _HANG_UPS)
    if hang_ups == 2:
        raise Denied(
            f"{clients.brokers} takes the connection and hangs up: POSL_SECURITY_PROTOCOL is "
            f"{clients.security.protocol}; is that the listener's protocol, and does it want a client certificate?"
        )
    raise NoBroker(f"no Kafka broker answers at {clients.brokers}: start one with `posl broker`, or give --brokers")


def _raise_if_refusal(clients: Clients, error: KafkaError) -> None:
    text = error.str()
    if error.code() == KafkaError._AUTHENTICATION and not any(words in text for words in _HANG_UPS):
        raise Denied(f"Kafka refused the login: check POSL_SECURITY_PROTOCOL and POSL_SASL_* ({text})")
    if "certificate verify failed" in text:
        raise Denied(
            f"the certificate of {clients.brokers} is not trusted: it must be in date, "
            "name that host, and come from an authority in POSL_TLS_CA_FILE"
        )
    if "alert" in text and "certificate" in text:
        raise Denied(f"Kafka wants a client certificate that it trusts: check POSL_TLS_CERT_FILE ({text})")


def require_access(admin: AdminClient, prefix: str, roles: Iterable[str]) -> None:
    """Raise, naming every ACL on a topic or a group that the roles lack."""
    topics: set[tuple[str, AclOperation]] = set()
    groups: set[tuple[str, AclOperation]] = set()
    for needs in (NEEDS[role] for role in roles):
        topics |= {(f"{prefix}.{name}", AclOperation.READ) for name in needs.reads}
        topics |= {(f"{prefix}.{name}", AclOperation.WRITE) for name in needs.writes}
        groups |= {(f"{prefix}.{name}", AclOperation.READ) for name in needs.joins}
        groups |= {(f"{prefix}.{name}", AclOperation.DESCRIBE) for name in needs.names}
    options: dict[str, Any] = {"include_authorized_operations": True, "request_timeout": CONNECT_SECONDS}
    missing: list[str] = []
    if topics:
        answers = admin.describe_topics(TopicCollection(list(dict(topics))), **options)
        missing += [f"{op.name.title()} on the topic {name}" for name, op in topics if _lacks(answers[name], op)]
    if groups:
        answers = admin.describe_consumer_groups(list(dict(groups)), **options)
        missing += [f"{op.name.title()} on the group {name}" for name, op in groups if _lacks(answers[name], op)]
    if missing:
        raise Denied(f"Kafka's ACLs do not allow this user: {'; '.join(sorted(missing))}. See docs/security.md")


def _lacks(answer: Future[Any], operation: AclOperation) -> bool:
    """A broker that cannot say gets the benefit of the doubt."""
    try:
        allowed = answer.result().authorized_operations
    except KafkaException as error:
        return error.args[0].code() in _DENIALS
    return bool(allowed) and operation not in allowed
