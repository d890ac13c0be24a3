"""A lost node must not blind the lag or the watch for silence. The soak's cluster loses real ones."""

from confluent_kafka import OFFSET_END, KafkaError, KafkaException, TopicPartition

from posl_agents.runtime.backlog import offsets_of


class AfterAnElection:
    """As librdkafka behaves: it times out on the former leader until it is asked for the topic's metadata."""

    knows_the_leader = False

    def offsets_for_times(self, asked, _):
        if not self.knows_the_leader:
            raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
        return [TopicPartition(each.topic, each.partition, 7) for each in asked]

    def list_topics(self, *_):
        self.knows_the_leader = True


def test_the_ends_are_known_again_once_another_node_leads():
    reader = AfterAnElection()
    assert [offsets_of(reader, "topic", [0, 1], OFFSET_END) for _ in range(2)] == [{}, {0: 7, 1: 7}]
