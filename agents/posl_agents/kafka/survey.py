"""What Kafka knows of a pipeline at one moment. It joins no group and writes nothing."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

import msgspec
from confluent_kafka import KafkaException, Message
from confluent_kafka.admin import ConfigResource

from posl_agents.kafka.clients import Clients
from posl_agents.kafka.groups import describe_groups
from posl_agents.kafka.logs import Logs
from posl_agents.kafka.model_topic import Catalogue, ModelTopic, Unanswered
from posl_agents.kafka.streams import committed_offsets, decode_forecast
from posl_agents.kafka.topics import Topic, Topics
from posl_schemas.errors import PoslError
from posl_schemas.records import Forecast, Reject

RECENT_SECONDS = 600
REJECTS_READ = 1000
OBSERVATIONS_READ = 240_000

_ANSWER_SECONDS = 10

T = TypeVar("T")


class Dated(NamedTuple, Generic[T]):
    age: float
    record: T


class TopicState(NamedTuple):
    """Records are counted by offsets, which include the marks of transactions and what compaction has removed."""

    name: str
    partitions: int
    short_of_replicas: int
    records: int
    recent: int
    replicas: int = 1  # Of the partition that has the fewest.
    min_in_sync: int | None = None  # Unknown where ACLs hide the topic's settings.


class Member(NamedTuple):
    name: str
    partitions: int


class RoleState(NamedTuple):
    """`longest_wait` is the age in seconds of the oldest message that waits."""

    members: list[Member]
    lag: int
    longest_wait: float
    is_held: bool = False  # That message is in a transaction that is still open.
    starting: Sequence[Member] = ()
    unassigned: int = 0  # Partitions that no member has, while the members have others.
    overshot: int = 0  # Partitions that end before the group's offset.


@dataclass(frozen=True)
class Survey:
    topics: dict[str, TopicState]
    roles: dict[str, RoleState]
    trainers: list[Member]
    catalogue: Catalogue
    newest_forecast: Dated[Forecast] | None
    oldest_recent_observation: float  # Its age.
    rejects: list[Dated[Reject]]  # The latest, oldest first.
    observations: list[Dated[bytes]] = field(default_factory=list)  # The latest messages, each partition's in order.
    brokers: int = 1


def take_survey(clients: Clients, topics: Topics, look_back: float = 0) -> Survey:
    """It has the observations of the last `look_back` seconds, or as many of them as `OBSERVATIONS_READ`."""
    try:
        group = topics.group("status")
        with closing(clients.reader(group)) as reader, closing(clients.reader(group, "read_uncommitted")) as peeker:
            return _Surveyor(clients, topics, Logs(reader), Logs(peeker)).survey(look_back)
    except KafkaException as error:
        raise PoslError(f"Kafka did not answer: {error.args[0].str()}") from None
    except Unanswered as error:
        raise PoslError(str(error)) from None


class _Surveyor:
    def __init__(self, clients: Clients, topics: Topics, logs: Logs, uncommitted: Logs) -> None:
        self._clients, self._topics, self._admin = clients, topics, clients.admin()
        self._logs, self._uncommitted = logs, uncommitted
        self._recently = time.time() - RECENT_SECONDS

    def survey(self, look_back: float) -> Survey:
        topics = self._topics
        latest = sorted(self._logs.latest(topics.forecasts, 1), key=_age)
        forecasts = (Dated(_age(message), record) for message in latest if (record := decode_forecast(message)))
        observations = self._logs.read(topics.observations, self._logs.offsets(topics.observations, self._recently), 1)
        return Survey(
            oldest_recent_observation=max(map(_age, observations), default=0),
            newest_forecast=next(forecasts, None),
            topics={kind: self._topic(topic) for kind, topic in vars(topics).items() if isinstance(topic, Topic)},
            roles={
                "learner": self._role("learner", topics.observations),
                "ensembler": self._role("ensembler", topics.candidates),
            }
            | ({"relay": self._role("relay", topics.feed.topic)} if topics.feed else {}),
            trainers=self._members("trainer-lease"),
            catalogue=ModelTopic(self._clients, topics).catalogue(),
            rejects=sorted(self._rejects(), key=lambda reject: -reject.age),
            observations=list(self._observations(look_back)),
            brokers=len(self._admin.list_topics(topics.observations.name, _ANSWER_SECONDS).brokers),
        )

    def _observations(self, look_back: float) -> Iterator[Dated[bytes]]:
        topic = self._topics.observations
        firsts, ends = (self._logs.offsets(topic, moment) for moment in (time.time() - look_back, math.inf))
        count = OBSERVATIONS_READ // topic.partitions
        starts = {n: max(firsts[n], end - count) for n, end in ends.items() if end > firsts[n]}
        messages, now = (
            list(self._logs.read(topic, starts, count)),
            time.time(),
        )  # One moment, or ages would reorder them.
        return (Dated(max(0, now - message.timestamp()[1] / 1000), message.value() or b"") for message in messages)

    def _topic(self, topic: Topic) -> TopicState:
        partitions = self._admin.list_topics(topic.name, _ANSWER_SECONDS).topics[topic.name].partitions.values()
        first, recent, end = (
            sum(self._logs.offsets(topic, moment).values()) for moment in (0, self._recently, math.inf)
        )
        short = sum(len(partition.isrs) < len(partition.replicas) for partition in partitions)
        replicas = min(len(partition.replicas) for partition in partitions)
        return TopicState(
            topic.name, topic.partitions, short, end - first, end - recent, replicas, self._min_in_sync(topic)
        )

    def _min_in_sync(self, topic: Topic) -> int | None:
        asked = [ConfigResource("topic", topic.name)]
        with suppress(KafkaException, KeyError, TypeError, ValueError):
            [answer] = self._admin.describe_configs(asked, request_timeout=_ANSWER_SECONDS).values()
            return int(answer.result()["min.insync.replicas"].value)
        return None

    def _role(self, role: str, source: Topic) -> RoleState:
        done = committed_offsets(self._clients, self._topics.group(role), source.name, range(source.partitions))
        ends, written = self._logs.offsets(source, math.inf), self._uncommitted.offsets(source, math.inf)
        overshot = [done.pop(number) for number, end in written.items() if done[number] > end]
        nexts = {number: max(first, done.get(number, 0)) for number, first in self._logs.offsets(source, 0).items()}
        # Offsets alone would take the mark that ends a transaction for a message that waits.
        waiting = list(self._logs.read(source, {n: offset for n, offset in nexts.items() if offset < ends[n]}, 1))
        held = list(self._uncommitted.read(source, {n: end for n, end in ends.items() if end < written[n]}, 1))
        firsts = {message.partition() or 0: message.offset() or 0 for message in held + waiting}
        lag = sum(max(0, written[number] - offset) for number, offset in firsts.items())
        wait, hold = (max(map(_age, messages), default=0) for messages in (waiting, held))
        members, starting = self._members(role), self._members(f"{role}-starting")
        assigned = sum(member.partitions for member in members)
        unassigned = max(0, source.partitions - assigned) if assigned else 0
        return RoleState(members, lag, max(wait, hold), hold > wait, starting, unassigned, len(overshot))

    def _members(self, role: str) -> list[Member]:
        name = self._topics.group(role)
        if (group := describe_groups(self._clients, [name], _ANSWER_SECONDS).get(name)) is None:
            raise PoslError(f"Kafka did not describe the group {name} within {_ANSWER_SECONDS} s")
        return sorted(Member(member.name, len(member.partitions)) for member in group.members)

    def _rejects(self) -> Iterator[Dated[Reject]]:
        for message in self._logs.latest(self._topics.rejects, REJECTS_READ):
            with suppress(msgspec.DecodeError, UnicodeDecodeError):  # Somebody else's record.
                yield Dated(_age(message), msgspec.json.decode(message.value() or b"", type=Reject))


def _age(message: Message) -> float:
    return time.time() - message.timestamp()[1] / 1000
