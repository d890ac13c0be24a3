"""A worker on a machine with few file descriptors, no writable cache, or no broker."""

import asyncio
import logging
import subprocess
import sys

import numba.core.caching
import psutil
import pytest

from agents.kafka_tools import until
from posl_agents.monitoring.health import Health
from posl_agents.monitoring.logs import _Outage
from posl_agents.roles import trainer_process
from posl_models.core import compiled
from posl_schemas.loading import load_settings

LIMITED = """import resource
from posl_agents.runtime.process import make_room
resource.setrlimit(resource.RLIMIT_NOFILE, (256, {hard}))
make_room(24)
print(resource.getrlimit(resource.RLIMIT_NOFILE)[0])
"""


@pytest.mark.parametrize(("hard", "warning"), [(1000, ""), (300, "may open 300 files, and may need 820")])
def test_the_soft_limit_on_files_is_raised_and_a_low_hard_one_is_named(hard, warning):
    done = subprocess.run([sys.executable, "-c", LIMITED.format(hard=hard)], capture_output=True, text=True, check=True)
    assert int(done.stdout) == hard
    assert warning in done.stderr if warning else not done.stderr


def test_kernels_compile_with_no_writable_cache(monkeypatch):
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    with pytest.warns(UserWarning, match="NUMBA_CACHE_DIR"):
        assert compiled.kernel(lambda x: x + 1)(1) == 2


def test_an_outage_is_one_line_and_other_errors_still_show():
    lines = [
        ("posl.kafka", "FAIL [posl#consumer-2] Connection refused", 0),
        ("aiokafka.client", "Unable to update metadata from [1]", 1),
        ("aiokafka.consumer.fetcher", "Failed fetch messages from 1: NodeNotReadyError", 200),
        ("aiokafka.consumer.fetcher", "Invalid CRC", 201),
        ("posl.kafka", "FAIL [posl#consumer-2] Connection refused", 400),
    ]
    outage = _Outage()
    records = [logging.makeLogRecord({"name": name, "msg": text, "created": at}) for name, text, at in lines]
    assert [outage.filter(record) for record in records] == [True, False, False, True, True]


def command_of(process):
    try:
        return process.cmdline()
    except psutil.Error:  # It has just ended.
        return []


def test_a_hung_trainer_fails_the_probe_and_is_started_again(clients, topics, monkeypatch):
    monkeypatch.setattr(trainer_process, "_RESTART_SECONDS", 0)
    health, stop = Health(stall_seconds=10), asyncio.Event()

    def trainers():
        return [each for each in psutil.Process().children() if "posl_agents.roles.trainer" in command_of(each)]

    def marks():
        return [work.mark for work in health._under_way().values()]

    async def hang():
        health.broker_answers = True
        job = trainer_process.Job(load_settings(None, "bare"), clients, topics)
        supervising = asyncio.create_task(trainer_process.supervise_trainer(job, stop, health))
        await until(marks)
        first, [child] = marks(), trainers()
        await until(lambda: marks() != first)
        child.suspend()
        await asyncio.sleep(0.5)
        for seconds in 0, trainer_process.GRACE_SECONDS + 11:
            assert not health.why_unhealthy()
            health.advance(seconds)
        assert health.why_unhealthy() == ["the trainer has made no progress for 11 s"]
        health.advance(5)
        assert not health.why_give_up()
        await until(lambda: not child.is_running() and marks() and trainers())
        [successor] = trainers()
        await asyncio.sleep(0.5)
        assert successor.is_running()
        health.advance(1)
        assert not health.why_unhealthy()
        stop.set()
        await supervising

    asyncio.run(hang())
