"""What stock Faust does, and what it does with our consumer."""

import ast
import asyncio
import importlib.metadata
import inspect
import re
import runpy
import sys

import faust
import pytest
from aiokafka.consumer import consumer, fetcher
from faust.types import TP

from agents.kafka_tools import Counting, answers, running, send_counts, until
from posl_agents.runtime import faust_internals
from posl_agents.runtime.agent import Agent
from posl_agents.runtime.faust_internals import App, CheckpointConsumer, _Thread
from posl_schemas.errors import PoslError


def test_another_version_is_refused_before_anything_private_is_imported(monkeypatch):
    monkeypatch.setattr(importlib.metadata, "version", (faust_internals.PINNED | {"aiokafka": "99"}).get)
    monkeypatch.setitem(sys.modules, "aiokafka.consumer", None)
    with pytest.raises(PoslError, match=r"pip install aiokafka==[\d.]+$"):
        runpy.run_path(faust_internals.__file__)


def test_stock_faust_drops_queued_inputs_when_it_resumes():
    async def scenario():
        app = faust.App("stock")
        queue = app.topic("inputs").clone(is_iterator=True).queue
        queue.put_nowait("an input")
        app.flow_control.resume()
        return queue.qsize()

    assert asyncio.run(scenario()) == 0


def test_stock_faust_commits_nothing_once_reading_starts_past_the_groups_offset():
    async def scenario():
        consumer, tp = faust.App("stock").consumer, TP("inputs", 0)
        consumer._committed_offset[tp] = 10
        consumer._acked[tp] = [20, 21, 22]
        return consumer._new_offset(tp)

    assert asyncio.run(scenario()) is None


def test_inputs_that_a_resume_clears_are_read_again(clients, topics, tmp_path):
    role = Counting(topics)

    async def scenario():
        async with running(role, clients, topics, tmp_path) as agent:
            expected = send_counts(clients, topics, [1])
            await until(lambda: role.seen == 10)
            queue = next(iter(agent._app.agents["learner"]._actors)).stream.channel.queue
            async with agent._holdings.processing:
                number = 1
                while not queue.qsize():
                    number += 1
                    expected += await asyncio.to_thread(send_counts, clients, topics, [number])
                await agent._app.tables.recovery._resume_streams(agent._app.consumer_generation_id)
            await until(lambda: role.seen == len(expected))
        return expected

    assert sorted(asyncio.run(scenario())) == answers(clients, topics)


def test_a_fetch_dropped_for_any_other_cause_is_noticed(clients, topics, tmp_path, monkeypatch):
    role, process, sizes = Counting(topics), Agent._process, []

    async def drop_the_first(self, fetch):
        sizes.append(len(fetch.records))
        if len(sizes) > 1:
            await process(self, fetch)

    monkeypatch.setattr(Agent, "_process", drop_the_first)

    async def scenario():
        expected = send_counts(clients, topics, range(1, 21))
        async with running(role, clients, topics, tmp_path):
            await until(lambda: sizes)
            expected += send_counts(clients, topics, [21])
            await until(lambda: role.seen == len(expected))
        return expected

    assert sorted(asyncio.run(scenario())) == answers(clients, topics)
    assert max(sizes) > 20, "many records travel as one of Faust's messages"


@pytest.mark.parametrize("ours", [CheckpointConsumer, _Thread, App])
def test_every_method_that_we_override_is_still_there_and_takes_the_same_arguments(ours):
    expected = {
        CheckpointConsumer: "getmany resume_flow perform_seek verify_all_partitions_active _new_consumer_thread",
        _Thread: "_create_worker_consumer on_start",
        App: "_new_consumer",
    }
    for name in expected[ours].split():
        mine, theirs = (inspect.signature(each).parameters for each in (vars(ours)[name], getattr(ours.__base__, name)))
        assert list(mine) == list(theirs), name


def test_every_private_name_that_we_use_is_still_read_by_its_library():
    """Assigning to an attribute that was renamed raises nothing, and would simply have no effect."""
    nodes = list(ast.walk(ast.parse(inspect.getsource(faust_internals))))
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)}
    ours = {"_aiokafka", "_call", "_connects", "_cursors", "_pace", "_seek_to_next_offsets", "_sign_off"}
    libraries = (faust.app.base, faust.transport.consumer, faust.transport.drivers.aiokafka, consumer, fetcher)
    theirs = [node for module in libraries for node in ast.walk(ast.parse(inspect.getsource(module)))]
    read = {node.attr for node in theirs if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Load)}
    assert {"_isolation_level", "_fetch_max_wait_ms", "_read_offset"} <= used
    assert used - ours - read == set()
