"""Topics that are made anew, grow, or are restored from a copy under the pipeline."""

from contextlib import closing

import msgspec
import pytest
from confluent_kafka import TopicPartition

from agents.kafka_tools import read, wait_for, write
from posl import Forecaster
from posl.live.gateway import Publisher
from posl_agents.kafka.outbox import Outgoing
from posl_agents.kafka.streams import read_forecasts
from posl_agents.kafka.topics import NO_ID, Lookout, ensure_topics
from posl_agents.runtime.holdings import Holdings
from posl_schemas.errors import PoslError
from streams import at


@pytest.fixture
def without_ids(pipeline):
    pipeline.proxy.hides_ids = True
    assert pipeline.find().observations.id == NO_ID
    return pipeline


def test_topics_made_anew_without_ids_get_nothing_from_the_old_folder_or_offsets(without_ids):
    pipeline, group = without_ids, without_ids.topics.group("learner")
    pipeline.work(len(pipeline.send([1, 2, 3])))
    with closing(pipeline.direct.reader(group)) as operator:
        old = operator.committed([TopicPartition(pipeline.topics.observations.name, n) for n in (0, 1)], 30)
        pipeline.delete()
        pipeline.find()
        operator.commit(offsets=old, asynchronous=False)  # A broker need not drop them with the topic.
    assert "the learner's offsets are past the end of 2 of its partitions" in pipeline.status()[1]
    expected = pipeline.send([1, 2, 3, 4])
    pipeline.work(len(expected))
    assert pipeline.answers() == sorted(expected)


@pytest.mark.parametrize("numbers", [[1], [1, 2, 3]], ids=["shorter", "longer"])
def test_a_checkpoint_of_another_history_is_refused(without_ids, numbers):
    pipeline = without_ids
    pipeline.work(len(pipeline.send([1, 2])))
    pipeline.delete(pipeline.topics.observations)
    pipeline.find()
    pipeline.send(numbers)
    assert "observations was made anew or has lost records" in pipeline.failure()


def test_a_broker_that_gains_or_loses_ids_keeps_the_state(without_ids):
    pipeline, expected = without_ids, []
    for number, hides_ids in enumerate([True, False, True], 1):
        lookout = Lookout(pipeline.clients, pipeline.topics)
        pipeline.proxy.hides_ids = hides_ids
        assert (pipeline.find().observations.id == NO_ID, lookout.faults()) == (hides_ids, [])
        expected += pipeline.send([number])
        pipeline.work(10)
    assert pipeline.answers() == sorted(expected)


def test_a_running_agent_notices_a_topic_that_was_made_anew_and_refilled(without_ids):
    pipeline = without_ids

    def replace_and_refill():
        with pipeline.proxy.cut():
            pipeline.delete(pipeline.topics.observations)
            ensure_topics(pipeline.direct, pipeline.settings)
            pipeline.send([1, 2, 3])

    assert "no longer holds what the learner has seen" in pipeline.failure(len(pipeline.send([1])), replace_and_refill)


def test_kafka_restored_from_a_copy_stops_the_agent_and_its_folder_is_rebuilt(pipeline):
    before = pipeline.find()
    expected = pipeline.send([1])
    pipeline.work(10)
    pipeline.back_up()
    pipeline.work(len(pipeline.send([2, 3, 4])))
    assert "restored from a copy" in pipeline.failure(len(pipeline.send([5])) + 40, pipeline.restore)
    assert pipeline.find() == before
    # Another worker takes the changelog as far as the first folder has it, with other states.
    expected += pipeline.send([2])
    pipeline.work(10, "other")
    expected += pipeline.send([3])
    pipeline.work(10)
    assert pipeline.answers() == sorted(expected)


def test_a_snapshot_of_inputs_that_a_restored_kafka_lacks_is_thrown_away(pipeline, monkeypatch, caplog):
    pipeline.find()
    expected = pipeline.send([1])
    pipeline.work(10)
    pipeline.back_up()
    with monkeypatch.context() as patch:  # So the changelog is the same as in the copy.
        patch.setattr(Holdings, "_upload", lambda *_: None)
        pipeline.work(len(pipeline.send([2, 3])))
    pipeline.restore()
    expected += pipeline.send([2, 3, 4])
    pipeline.work(30)
    assert "Kafka has lost inputs" in caplog.text
    assert pipeline.answers() == sorted(expected)


def test_added_partitions_fail_the_probe_and_the_status(pipeline):
    topics = pipeline.find()
    with pipeline.worker():
        wait_for(lambda: pipeline.readiness() == "ok")
        pipeline.grow(topics.observations)
        wait_for(lambda: f"503 {topics.observations.name} has gained partitions" in pipeline.readiness())
        code, words = pipeline.status()
        assert (code, "Subjects on added partitions get no forecasts" in words) == (1, True)

        pipeline.grow(topics.candidates, topics.learner_changelog, topics.ensembler_changelog)
        wait_for(lambda: "2 of the ensembler's partitions have no worker" in pipeline.status()[1])


@pytest.mark.parametrize("subject", [None, "bed-1"])
def test_a_reader_of_forecasts_follows_added_partitions(pipeline, subject):
    topic, [forecast] = pipeline.find().forecasts, Forecaster().observe(at(0, "bed-1", map=80))
    with closing(read_forecasts(pipeline.clients, pipeline.topics, 0, subject=subject)) as lots:
        assert next(lots) == []
        pipeline.grow(topic)
        wait_for(lambda: pipeline.find().forecasts.partitions == 4)
        write(pipeline.direct, [Outgoing(topic.name, b"bed-1", msgspec.json.encode(forecast), 3)])
        assert wait_for(lambda: next(lots)) == [forecast]


@pytest.mark.parametrize("hides_ids", [False, True])
def test_a_deleted_topic_is_a_fault_and_its_successor_ends_the_worker(pipeline, hides_ids):
    pipeline.proxy.hides_ids = hides_ids
    lookout = Lookout(pipeline.clients, pipeline.find())
    pipeline.delete(pipeline.topics.forecasts)
    if hides_ids:  # With ids, it need not have seen the gap.
        assert lookout.faults() == [f"the topic {pipeline.topics.forecasts.name} is gone"]
    pipeline.find()
    with pytest.raises(PoslError, match="forecasts was deleted and made anew"):
        lookout.faults()


@pytest.mark.parametrize("hides_ids", [False, True])
def test_the_gateway_goes_on_in_a_topic_that_was_made_anew(pipeline, hides_ids):
    pipeline.proxy.hides_ids = hides_ids
    publish = Publisher(pipeline.clients, pipeline.find().observations.name)
    publish([at(0, map=80)])
    pipeline.delete(pipeline.topics.observations)
    topic = pipeline.find().observations
    publish([at(1, map=80)])
    assert len(read(pipeline.direct, topic)) == 1
