"""Watches whether the topics are still those that a worker found at its start."""

from confluent_kafka import KafkaError, KafkaException, TopicCollection

from posl_agents.kafka.access import NoBroker, failure
from posl_agents.kafka.clients import Clients
from posl_agents.kafka.topics import AFRESH, Topic, Topics, may_be_same
from posl_schemas.errors import PoslError

_ANSWER_SECONDS = 3


class Lookout:
    def __init__(self, clients: Clients, topics: Topics) -> None:
        self._clients, self._admin = clients, clients.admin()
        self._topics = {topic.name: topic for topic in vars(topics).values() if isinstance(topic, Topic)}
        self._fixed = (topics.observations, topics.candidates)
        self._missed: set[str] = set()

    def faults(self) -> list[str]:
        """Blocks. Raises `NoBroker` if none answers, and another PoslError if the worker must start again."""
        self._admin.poll(0)
        answers = self._admin.describe_topics(TopicCollection(list(self._topics)), request_timeout=_ANSWER_SECONDS)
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
