"""Finds out at the start whether Kafka lets us in, and lets each role do its work. Clients would retry for ever."""

import socket
import ssl
import struct
import time
from collections.abc import Iterable
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

from confluent_kafka import KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import AclOperation, AdminClient

from posl_agents.kafka.clients import Address, Clients
from posl_agents.kafka.groups import describe_groups
from posl_agents.kafka.security import Security
from posl_agents.kafka.tokens import NoToken, tokens_of
from posl_schemas.errors import PoslError

_ANSWER_SECONDS = 5.0
_ATTEMPT_SECONDS = (0.5, 1.5, 3.0)  # A refusal shows only when an attempt has run out.
_PROBE_SECONDS = 0.5
# Kafka requests: size, kind, version, correlation id, no client id. Only the first may come before a login.
_API_VERSIONS = struct.pack(">ihh4sh", 10, 18, 0, b"posl", -1)
_METADATA = struct.pack(">ihh4shi?", 15, 3, 4, b"posl", -1, 0, False)
_PASSING = (
    KafkaError._TRANSPORT,
    KafkaError._TIMED_OUT,
    KafkaError._TIMED_OUT_QUEUE,
    KafkaError._ALL_BROKERS_DOWN,
    KafkaError._RESOLVE,
    KafkaError.REQUEST_TIMED_OUT,
    KafkaError.NETWORK_EXCEPTION,
    KafkaError.NOT_CONTROLLER,
    KafkaError.BROKER_NOT_AVAILABLE,
    KafkaError.LEADER_NOT_AVAILABLE,
)


class NoBroker(PoslError):
    """Waiting may help."""


class Denied(PoslError):
    """Waiting will not help."""


class HangsUp(Denied):
    """The protocol is wrong, or else a load balancer has no broker behind it yet."""


def failure(what: str, error: KafkaError) -> PoslError:
    """`NoBroker` if the request was cut off or timed out."""
    return (NoBroker if error.code() in _PASSING else PoslError)(f"{what}: {error.str()}")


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
    "relay": Needs(
        ("relay-changelog",), ("observations", "rejects", "relay-changelog"), ("relay",), ("relay-changelog",)
    ),
    # The ensembler carries on without these two.
    "warner": Needs(writes=("warnings",)),
    "rejecter": Needs(writes=("rejects",)),
    "trainer": Needs(("observations", "models"), ("models",), ("trainer-lease",), ("trainer", "models")),
    "consumer": Needs(reads=("forecasts",), names=("consume",)),
    "deliver": Needs(reads=("warnings",)),  # Its group is named after its receiver, and is checked on joining.
    "watch": Needs(reads=("observations", "forecasts"), names=("watch",)),
    "operator": Needs(reads=("models",), names=("models",)),
    "eraser": Needs(
        reads=("observations", "models", "learner-changelog", "ensembler-changelog"),
        writes=("observations",),
        names=("learner", "ensembler", "models", "erase"),
    ),
    "status": Needs(
        reads=("observations", "candidates", "forecasts", "rejects", "models"),
        names=("learner", "ensembler", "trainer-lease", "models", "status"),
    ),
}
_ON_THE_FEED = {"relay": AclOperation.READ, "status": AclOperation.READ, "eraser": AclOperation.WRITE}


def connect(clients: Clients) -> tuple[AdminClient, set[str]]:
    """An admin client that has been let in, and the names of the topics that it may see."""
    _require_token(clients.security)
    errors: list[KafkaError] = []
    admin = clients.admin(errors.append)
    hang_ups = 0
    for seconds in _ATTEMPT_SECONDS:
        try:
            return admin, set(admin.list_topics(timeout=seconds).topics)
        except KafkaException:
            admin.poll(0)
        for error in errors:
            _raise_if_refusal(clients, error)
        hang_ups += any(_hangs_up(address, clients.security) for address in clients.addresses)
    if hang_ups == len(_ATTEMPT_SECONDS):  # Fewer may be a broker that is stopping.
        raise HangsUp(
            f"{clients.brokers} takes the connection and hangs up: POSL_SECURITY_PROTOCOL is "
            f"{clients.security.protocol}; is that the listener's protocol, and does it want a client certificate?"
        )
    raise NoBroker(f"no Kafka broker answers at {clients.brokers}: start one with `posl broker`, or give --brokers")


def _require_token(security: Security) -> None:
    """librdkafka would hide why there is none."""
    if security.token_source is None:
        return
    for seconds in _ATTEMPT_SECONDS:
        try:
            tokens_of(security.token_source).current()
            return
        except NoToken as error:
            cause = str(error)
            time.sleep(seconds)
    raise NoBroker(cause)


def is_listening(clients: Clients) -> bool:
    """Whether a broker takes a connection and keeps it, as one does that is too busy to answer. Blocks."""
    for address in clients.addresses:
        with suppress(OSError, ValueError):
            socket.create_connection(address, _ATTEMPT_SECONDS[-1]).close()
            if not _hangs_up(address, clients.security):
                return True
    return False


def _hangs_up(address: Address, security: Security) -> bool:
    """Whether something listens, but drops a request. librdkafka reports that just as it does a broker that is down."""
    with ExitStack() as stack:
        try:
            line = stack.enter_context(socket.create_connection(address, _PROBE_SECONDS))
        except (OSError, ValueError):
            return False
        try:
            if context := security.tls_context():
                line = stack.enter_context(context.wrap_socket(line, server_hostname=address.host))
            line.sendall(_API_VERSIONS if security.mechanism else _METADATA)
            return stack.enter_context(line.makefile("rb")).read(8)[4:] != b"posl"
        except OSError as error:
            return isinstance(error, ConnectionError | ssl.SSLError)


def _raise_if_refusal(clients: Clients, error: KafkaError) -> None:
    text = error.str()
    was_cut_off = "transport failure" in text or "Disconnected" in text
    if error.code() == KafkaError._AUTHENTICATION and not was_cut_off:
        raise Denied(f"Kafka refused the login: check POSL_SECURITY_PROTOCOL and POSL_SASL_* ({text})")
    if "certificate verify failed" in text:
        raise Denied(
            f"the certificate of {clients.brokers} is not trusted: it must be in date, "
            "name that host, and come from an authority in POSL_TLS_CA_FILE"
        )
    if "alert" in text and "certificate" in text:
        raise Denied(f"Kafka wants a client certificate that it trusts: check POSL_TLS_CERT_FILE ({text})")


def require_access(
    clients: Clients, admin: AdminClient, prefix: str, roles: Iterable[str], feed: str | None = None
) -> None:
    """Raise, naming every ACL on a topic or a group that the roles lack."""
    topics: set[tuple[str, AclOperation]] = set()
    groups: set[tuple[str, AclOperation]] = set()
    for role in roles:
        needs = NEEDS[role]
        if feed and role in _ON_THE_FEED:
            topics.add((feed, _ON_THE_FEED[role]))
        topics |= {(f"{prefix}.{name}", AclOperation.READ) for name in needs.reads}
        topics |= {(f"{prefix}.{name}", AclOperation.WRITE) for name in needs.writes}
        groups |= {(f"{prefix}.{name}", AclOperation.READ) for name in needs.joins}
        groups |= {(f"{prefix}.{name}", AclOperation.DESCRIBE) for name in needs.names}
    options: dict[str, Any] = {"include_authorized_operations": True, "request_timeout": _ANSWER_SECONDS}
    missing: list[str] = []
    if topics:
        answers = admin.describe_topics(TopicCollection(list(dict(topics))), **options)
        missing += [f"{op.name.title()} on the topic {name}" for name, op in topics if _lacks(answers[name], op)]
    if groups:
        found = describe_groups(clients, dict(groups), _ANSWER_SECONDS)
        allowed = {name: group.operations for name, group in found.items() if group.operations is not None}
        lacking = [(name, op) for name, op in groups if name in allowed and op.value not in allowed[name]]
        missing += [f"{op.name.title()} on the group {name}" for name, op in lacking]
    if missing:
        raise Denied(f"Kafka's ACLs do not allow this user: {'; '.join(sorted(missing))}. See docs/security.md")


def _lacks(answer: Future[Any], operation: AclOperation) -> bool:
    """A broker that cannot say gets the benefit of the doubt."""
    try:
        allowed = answer.result().authorized_operations
    except KafkaException as error:
        return bool(error.args[0].code() == KafkaError.TOPIC_AUTHORIZATION_FAILED)
    return bool(allowed) and operation not in allowed
