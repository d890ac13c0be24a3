"""Silence on real Kafka, where it must be told from readings that wait."""

import asyncio
import json

import msgspec
import pytest

import posl
from agents.kafka_tools import read, running, until, write
from posl_agents.kafka.outbox import Outgoing
from posl_agents.kafka.topics import partition_of
from posl_agents.roles import vigil
from posl_agents.roles.ensembler import EnsemblerRole
from posl_agents.roles.learner import LearnerRole
from streams import at, run, series

SETTINGS = posl.load_settings(None, "bare")
PATIENCE_SECONDS = 4


@pytest.mark.parametrize("is_misplaced", [False, True], ids=["own partition", "passed on from another"])
def test_the_only_bed_is_silent_only_once_nothing_of_it_waits(clients, topics, tmp_path, monkeypatch, is_misplaced):
    monkeypatch.setattr(vigil, "PATIENCE", 0)
    monkeypatch.setattr(vigil, "LEAST_SECONDS", PATIENCE_SECONDS)
    run(series([80.0]), {"preset": "bare"})  # Compiles.
    topic, partition = topics.observations.name, (partition_of(b"a", 2) + is_misplaced) % 2
    readings = [Outgoing(topic, b"a", msgspec.json.encode(at(minute, map=80)), partition) for minute in range(6)]
    write(clients, readings[:3])
    # Another sender's open transaction holds up all that comes after it.
    blocker = clients.transactional_producer(topics.prefix)
    blocker.init_transactions()
    blocker.begin_transaction()
    blocker.produce(topic, b"{", None, partition)
    blocker.flush()
    write(clients, readings[3:])

    async def published(topic, least=0):
        while len(messages := await asyncio.to_thread(read, clients, topic)) < least:
            await asyncio.sleep(0.2)
        return [json.loads(message.value()) for message in messages]

    async def scenario():
        async with (
            running(LearnerRole(SETTINGS, topics, lambda: None), clients, topics, tmp_path / "l") as learner,
            running(EnsemblerRole(SETTINGS, topics), clients, topics, tmp_path / "e"),
        ):
            await published(topics.forecasts, 3)
            await until(lambda: all(p.listened_seconds > 2 * PATIENCE_SECONDS for p in learner._partitions.values()))
            assert await published(topics.warnings) == []
            await asyncio.to_thread(blocker.abort_transaction)
            return await published(topics.warnings, 1)

    [event] = asyncio.run(asyncio.wait_for(scenario(), 200))
    assert (event["event"], event["kind"], event["cause"], event["step"]) == ("raised", "no_signal", "silent", 5)
