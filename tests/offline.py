"""The two roles on one partition, with real stores and no broker."""

import msgspec
from aiokafka import ConsumerRecord

from posl_agents.kafka.topics import Topic, Topics
from posl_agents.roles.ensembler import EnsemblerRole
from posl_agents.roles.learner import LearnerRole
from posl_agents.state.partition import Partition, read_checkpoint
from posl_agents.state.states import StoredStates
from posl_agents.state.store import CHECKPOINT_KEY, Store

TOPICS = Topics("t", *(Topic(name, name, 1) for name in ("in", "candidates", "out", "rejects", "m", "l", "e", "warn")))


class Seat:
    """A role and its partition. `changelog` is what a compacted changelog would hold."""

    def __init__(self, role, folder, changelog=()):
        self.role, self.changelog = role, dict(changelog)
        store = Store(folder, "id")
        store.write(self.changelog, 0)
        checkpoint = read_checkpoint(store.get(CHECKPOINT_KEY), role.source, role.fixed_settings)
        states = StoredStates(store, role.stage, role.idle_seconds, checkpoint.clock)
        self.partition = Partition(0, None, store, states, checkpoint, checkpoint.next_offset)

    @classmethod
    def learner(cls, settings, folder, changelog=(), model=None):
        return cls(LearnerRole(settings, TOPICS, lambda: model), folder, changelog)

    @classmethod
    def ensembler(cls, settings, folder, changelog=()):
        return cls(EnsemblerRole(settings, TOPICS), folder, changelog)

    def take(self, messages, seconds=0, replay=False):
        """Each message is its key, its value and its headers."""
        checkpoint = self.partition.checkpoint
        records = [
            ConsumerRecord("", 0, offset, seconds * 1000, 1, key, value, None, 0, 0, headers or ())
            for offset, (key, value, headers) in enumerate(messages, checkpoint.next_offset)
        ]
        outputs = (self.role.replay if replay else self.role.process)(self.partition, records)
        checkpoint.next_offset += len(records)
        return outputs

    def commit(self):
        changes = self.partition.snapshot()
        self.partition.store.save(changes)
        self.changelog = {key: value for key, value in (self.changelog | changes).items() if value is not None}
        return self.changelog


def messages(observations, key_of=lambda observation: observation.subject_id):
    return [(key_of(each).encode(), msgspec.json.encode(each), ()) for each in observations]


def passed_on(outputs):
    return [(output.key, output.value, output.headers) for output in outputs if output.topic == "candidates"]


def forecasts_of(outputs):
    return [output.value for output in outputs if output.topic == "out"]


def rejected(outputs):
    rejects = [msgspec.json.decode(output.value) for output in outputs if output.topic == "rejects"]
    return [(reject["subject_id"], reject["reason"]) for reject in rejects]
