import asyncio

import pytest
from confluent_kafka import TopicPartition
from prometheus_client import REGISTRY

from agents.kafka_tools import Counting, answers, running, send_counts, until
from posl_agents.monitoring.health import DRAIN_SECONDS, DRAIN_WITHOUT_BROKER_SECONDS, Health, Work
from posl_agents.roles.current_model import CurrentModel
from posl_agents.roles.learner import LearnerRole
from posl_models.learner_stage import LearnerStage
from posl_models.pooled.library import HistoricalLibrary
from posl_schemas.loading import load_settings


def watching(work):
    health = Health(stall_seconds=10)
    health.started = health.broker_answers = True
    health.watch(lambda: work)
    health.advance(0)
    return health


def test_work_that_stands_still_is_unhealthy_and_then_fatal():
    health = watching({"the commit": Work(1)})
    health.advance(9)
    assert health.why_unready() == []
    health.advance(1)
    assert health.why_unhealthy() == health.why_unready() == ["the commit has made no progress for 10 s"]
    assert health.why_give_up() == []
    health.advance(10)
    assert health.why_give_up()


def test_a_long_restore_is_alive_but_not_ready():
    work = {}
    health = watching(work)
    for mark in range(10):
        work["the restore"] = Work(mark, delays_readiness=True)
        health.advance(9)
    assert (health.why_unhealthy(), health.why_unready()) == ([], ["waiting for the restore"])


def test_a_missing_broker_excuses_only_the_work_that_needs_it():
    health = watching({"the commit": Work(1), "the loop": Work(1, needs_broker=False)})
    health.broker_answers = False
    health.advance(15)
    assert health.why_unhealthy() == ["the loop has made no progress for 15 s"]
    assert "waiting for a broker" in health.why_unready()


@pytest.mark.parametrize(("answers", "limit"), [(True, DRAIN_SECONDS), (False, DRAIN_WITHOUT_BROKER_SECONDS)])
def test_a_drain_is_bounded(answers, limit):
    health = watching({})
    health.broker_answers = answers
    health.begin_drain()
    health.advance(limit - 1)
    health.begin_drain()
    assert health.why_give_up() == []
    health.advance(1)
    assert health.why_give_up()


def test_a_drain_ends_early_only_once_the_broker_has_been_absent_for_a_while():
    health = watching({})
    health.broker_answers = False
    health.begin_drain()
    for is_slow, seconds in (True, 10), (False, DRAIN_WITHOUT_BROKER_SECONDS - 1), (True, 1), (False, 1):
        health.broker_is_slow = is_slow
        health.advance(seconds)
        assert health.why_give_up() == []
    health.broker_is_slow = True
    health.advance(DRAIN_SECONDS)
    assert f"in {DRAIN_SECONDS} s, as Kafka is slow to answer" in health.why_give_up()[0]


def deleted():
    return REGISTRY.get_sample_value("posl_inputs_deleted_total", {"role": "learner"}) or 0


def test_aborted_inputs_are_not_used_nor_taken_for_lag_or_loss(clients, topics, tmp_path):
    role, producer, before = Counting(topics), clients.transactional_producer(topics.prefix), deleted()
    producer.init_transactions()
    for value in b"aborted", b"first", b"aborted", b"second", b"aborted":
        producer.begin_transaction()
        producer.produce(topics.observations.name, value, b"key", 0)
        producer.flush()
        producer.abort_transaction() if value == b"aborted" else producer.commit_transaction()

    async def scenario():
        async with running(role, clients, topics, tmp_path) as agent:
            await until(lambda: role.seen >= 2 and agent._backlog.ends.get(0) == 10 and not agent._under_way())

    asyncio.run(scenario())
    assert answers(clients, topics) == [(b"key", b"first=1"), (b"key", b"second=2")]
    assert deleted() == before


def test_inputs_deleted_before_they_were_read_are_counted_and_logged(clients, topics, tmp_path, caplog):
    role, admin, before = Counting(topics), clients.admin(), deleted()
    sent = send_counts(clients, topics, range(1, 11))
    for done in admin.delete_records([TopicPartition(topics.observations.name, 0, 7)]).values():
        done.result()

    async def scenario():
        async with running(role, clients, topics, tmp_path):
            await until(lambda: role.seen == len(sent) - 7)

    asyncio.run(scenario())
    assert deleted() == before + 7
    assert "Offsets 0 to 6 of partition 0" in caplog.text


def test_a_model_that_fails_at_work_is_dropped_and_its_learners_abstain(topics, model, ward, monkeypatch):
    settings, inputs, run = load_settings(), list(enumerate(ward[:200])), HistoricalLibrary.run
    monkeypatch.setattr(HistoricalLibrary, "run", lambda self, *args: 1 / 0 if self.model else run(self, *args))
    current = CurrentModel(settings, model)
    learner = LearnerRole(settings, topics, lambda: current.model, current.drop)
    candidates, _ = learner.stage.process({}, inputs, current.model)
    assert candidates.encode() == LearnerStage(settings).process({}, inputs, None)[0].encode()
    assert current.model is None
