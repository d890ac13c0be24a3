"""The topics: their names, their creation, and the partition that a subject belongs to."""

import logging
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import lru_cache
from typing import Any, NamedTuple

from aiokafka.partitioner import murmur2
from confluent_kafka import KafkaError, KafkaException, TopicCollection, Uuid
from confluent_kafka.admin import AdminClient, TopicDescription

from posl_agents.kafka.access import Denied, connect, failure, require_access
from posl_agents.kafka.access import NoBroker as NoBroker
from posl_agents.kafka.clients import Clients
from posl_agents.kafka.creation import CREATE_SECONDS, Creator, Plan
from posl_agents.kafka.topic_settings import TOMBSTONE_SECONDS as TOMBSTONE_SECONDS
from posl_agents.kafka.topic_settings import hazards, wanted_settings
from posl_schemas.errors import PoslError
from posl_schemas.settings import KafkaSettings

_LOOKOUT_SECONDS = 3
NO_ID = str(Uuid(0, 0))  # Every topic has it on a broker that is older than version 10 of the Metadata request.
AFRESH = "start afresh under another `kafka.topic_prefix`"

_PARTITIONED_ALIKE = ("candidates", "learner-changelog", "ensembler-changelog")
_USERS_OF_THE_FEED = {"learner", "status", "operator", "eraser"}
_PREFIXES_SHOWN = 3

_log = logging.getLogger(__name__)


class MissingTopics(PoslError):
    """`may_be_mistyped` if the prefix has no topic at all, while another has posl's."""

    def __init__(self, name: str, prefix: str, existing: Collection[str]) -> None:
        is_begun = any(f"{prefix}.{kind}" in existing for kind in ("observations", *_PARTITIONED_ALIKE))
        others = [] if is_begun else get_close_matches(prefix, _prefixes(existing), _PREFIXES_SHOWN, cutoff=0)
        self.may_be_mistyped = bool(others)
        advice = "start `posl worker`, or give the workers' --brokers and --config"
        if others:
            advice += f". Did you mean `kafka.topic_prefix` = {' or '.join(map(repr, others))}?"
        super().__init__(f"there is no topic {name} that this user may see: {advice}")


def _prefixes(names: Collection[str]) -> list[str]:
    """Two topics must match, since others may call theirs `observations` too."""
    starts = (name.removesuffix(".observations") for name in names if name.endswith(".observations"))
    return [start for start in starts if f"{start}.forecasts" in names]


@dataclass(frozen=True)
class Topic:
    """`id` is Kafka's own, which differs between clusters, and between a deleted topic and its successor."""

    name: str
    id: str
    partitions: int


class Feed(NamedTuple):
    """The topic that `kafka.observations_topic` names, and the changelog of the relay that copies it."""

    topic: Topic
    changelog: Topic


@dataclass(frozen=True)
class Topics:
    prefix: str
    observations: Topic
    candidates: Topic
    forecasts: Topic
    rejects: Topic
    models: Topic
    learner_changelog: Topic
    ensembler_changelog: Topic
    warnings: Topic | None = None  # A cluster that was set up without it may not let us create it, or write to it.
    ensembler_may_reject: bool = True
    feed: Feed | None = None  # Only for the roles that have to do with it, since the others need not be let see it.

    def group(self, role: str) -> str:
        return f"{self.prefix}.{role}"


def may_be_same(one_id: str, other_id: str) -> bool:
    return one_id == other_id or NO_ID in (one_id, other_id)


@lru_cache(maxsize=1 << 17)
def partition_of(key: bytes, partitions: int) -> int:
    """Where Kafka's Java client would put `key`."""
    return (murmur2(key) & 0x7FFFFFFF) % partitions


def ensure_topics(
    clients: Clients,
    settings: KafkaSettings,
    roles: Iterable[str] = (),
    create: bool = True,
    say: Callable[[str], object] = _log.info,
) -> Topics:
    """Create the missing topics, and check the ACLs of `roles`. An existing observations topic sets the partitions."""
    admin, existing = connect(clients)
    creator, roles = Creator(admin), list(roles)
    try:
        topics = _find(clients, admin, existing, settings, roles, creator if create else None)
    finally:
        creator.report(say)
    if {"learner", "ensembler"} & set(roles):
        wanted = {f"{topics.prefix}.{kind}": each for kind, each in _wanted(settings).items()}
        if made_before := {name: each for name, each in wanted.items() if name in existing}:
            for hazard in hazards(admin, made_before):
                _log.warning("%s", hazard)
    return topics


def _wanted(settings: KafkaSettings) -> dict[str, dict[str, str]]:
    return wanted_settings(settings.max_record_bytes, has_feed=settings.observations_topic is not None)


def _find_feed(admin: AdminClient, existing: set[str], settings: KafkaSettings, roles: list[str]) -> Topic | None:
    """It is never created, since it is another pipeline's."""
    if (name := settings.observations_topic) is None:
        return None
    if name in (f"{settings.topic_prefix}.{kind}" for kind in _wanted(settings)):
        raise PoslError(
            f"`kafka.observations_topic` names {name}, which is this pipeline's own: "
            "give a second pipeline another `kafka.topic_prefix`"
        )
    if roles and _USERS_OF_THE_FEED.isdisjoint(roles):
        return None
    if name not in existing:
        raise PoslError(
            f"`kafka.observations_topic` names {name}, but there is no such topic that this user may see: "
            "check the name, or start the pipeline that it belongs to"
        )
    return _describe(admin, name)


def _find(
    clients: Clients,
    admin: AdminClient,
    existing: set[str],
    settings: KafkaSettings,
    roles: list[str],
    creator: Creator | None,
) -> Topics:
    wanted, source = _wanted(settings), _find_feed(admin, existing, settings, roles)

    def ensure(kinds: dict[str, int]) -> dict[str, Topic]:
        names = {kind: f"{settings.topic_prefix}.{kind}" for kind in kinds}
        missing = [
            Plan(name, kinds[kind], settings.replication_factor, wanted[kind])
            for kind, name in names.items()
            if name not in existing
        ]
        if creator:
            creator.create(missing)
        elif missing:
            raise MissingTopics(missing[0].name, settings.topic_prefix, existing)
        return {kind: _describe(admin, name) for kind, name in names.items()}

    topics = ensure({"observations": settings.partitions})
    count = topics["observations"].partitions
    topics |= ensure(dict.fromkeys((*_PARTITIONED_ALIKE, "forecasts"), count) | {"rejects": 1, "models": 1})
    for topic in (topics[kind] for kind in _PARTITIONED_ALIKE):
        if topic.partitions != count:
            raise PoslError(
                f"{topics['observations'].name} has {count} partitions but {topic.name} has {topic.partitions}. "
                f"Subjects on added partitions get no forecasts, and state cannot follow a new count: {AFRESH}"
            )
    feed = Feed(source, ensure({"relay-changelog": source.partitions})["relay-changelog"]) if source else None
    relay = ["relay"] if feed and "learner" in roles else []
    require_access(clients, admin, settings.topic_prefix, roles + relay, settings.observations_topic)
    if creator or f"{settings.topic_prefix}.warnings" in existing:
        with suppress(Denied):
            warnings = ensure({"warnings": count})
            require_access(clients, admin, settings.topic_prefix, ["warner"] if "ensembler" in roles else [])
            topics |= warnings
    fields: dict[str, Any] = {kind.replace("-", "_"): topic for kind, topic in topics.items()}
    found = Topics(settings.topic_prefix, **fields, feed=feed)
    try:
        require_access(clients, admin, settings.topic_prefix, ["rejecter"] if "ensembler" in roles else [])
    except Denied:
        return replace(found, ensembler_may_reject=False)
    return found


def _describe(admin: AdminClient, name: str) -> Topic:
    deadline = time.monotonic() + CREATE_SECONDS
    while True:
        try:
            answers = admin.describe_topics(TopicCollection([name]), request_timeout=CREATE_SECONDS)
            found: TopicDescription = answers[name].result()
            return Topic(name, str(found.topic_id), len(found.partitions))
        except KafkaException as error:
            # A new topic takes a moment to reach every broker.
            if error.args[0].code() != KafkaError.UNKNOWN_TOPIC_OR_PART or time.monotonic() > deadline:
                raise failure(f"cannot look up the topic {name}", error.args[0]) from None
            time.sleep(0.05)


class Lookout:
    """Watches whether the topics are still those that a worker found at its start."""

    def __init__(self, clients: Clients, topics: Topics) -> None:
        self._clients, self._admin = clients, clients.admin()
        feed = topics.feed or ()
        self._topics = {topic.name: topic for topic in (*vars(topics).values(), *feed) if isinstance(topic, Topic)}
        self._fixed = (topics.observations, topics.candidates, *feed)
        self._missed: set[str] = set()

    def faults(self) -> list[str]:
        """Blocks. Raises `NoBroker` if none answers, and another PoslError if the worker must start again."""
        self._admin.poll(0)
        answers = self._admin.describe_topics(TopicCollection(list(self._topics)), request_timeout=_LOOKOUT_SECONDS)
        faults = []
        for name, topic in self._topics.items():
            try:
                found = answers[name].result()
            except KafkaException as error:
                if error.args[0].code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
                    self._missed.add(name)
                    faults.append(f"the topic {name} is gone")
                elif isinstance(silence := failure(f"cannot look up the topic {name}", error.args[0]), NoBroker):
                    self._admin = self._clients.admin()  # Its connection may be dead without its knowing.
                    raise silence from None
                continue
            if name in self._missed or not may_be_same(topic.id, str(found.topic_id)):
                raise PoslError(f"{name} was deleted and made anew while the worker ran")
            if topic in self._fixed and len(found.partitions) > topic.partitions:
                faults.append(f"{name} has gained partitions, whose subjects get no forecasts: {AFRESH}")
        return faults
