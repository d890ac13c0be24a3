"""A process that plays some of the roles until it is told to stop."""

import asyncio
import logging
import os
import signal
import sys
from collections.abc import Collection, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from posl_agents import metrics
from posl_agents.agent import Agent
from posl_agents.clients import Clients
from posl_agents.current_model import CurrentModel
from posl_agents.ensembler import Ensembler
from posl_agents.learner import Learner
from posl_agents.model_topic import ModelTopic
from posl_agents.partition import Role
from posl_agents.topics import NoBroker, Topics, ensure_topics
from posl_agents.trainer_process import Job, supervise_trainer
from posl_schemas.errors import PoslError
from posl_schemas.settings import Settings

DRAIN_SECONDS = 60

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Worker:
    settings: Settings
    clients: Clients
    roles: Collection[str]
    data: Path
    current: CurrentModel

    def run(self) -> None:
        """Work until SIGTERM or Ctrl-C, then commit and return. Any error ends the process with code 1."""
        with ExitStack() as locks:
            for role in set(self.roles) - {"trainer"}:
                self._lock(role, locks)
            with asyncio.Runner(loop_factory=_new_loop) as runner:
                runner.run(self._run_or_exit())

    def _folder(self, role: str) -> Path:
        return self.data / f"{self.settings.kafka.topic_prefix}.{role}"

    def _lock(self, role: str, locks: ExitStack) -> None:
        folder = self._folder(role)
        folder.mkdir(parents=True, exist_ok=True)
        try:
            locks.enter_context(FileLock(folder / "lock", timeout=0))
        except Timeout:
            raise PoslError(f"another worker is using {folder}: give each its own --data") from None

    async def _run_or_exit(self) -> None:
        try:
            await self._run()
        except Exception as error:
            _log.error("The worker stops: %s", error, exc_info=not isinstance(error, PoslError))
            # No clean-up: threads may wait on Kafka for ever, and the next start recovers as from any crash.
            os._exit(1)

    async def _run(self) -> None:
        loop = asyncio.get_running_loop()
        loop.set_default_executor(ThreadPoolExecutor(64))  # They wait on Kafka, one for each partition.
        stop = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop.set))
        overdue = asyncio.create_task(_limit_drain(stop))
        working = asyncio.create_task(self._work(stop))
        done, _ = await asyncio.wait([working, overdue], return_when=asyncio.FIRST_COMPLETED)
        for task in done:
            task.result()
        _log.info("The worker has stopped")

    async def _work(self, stop: asyncio.Event) -> None:
        topics = await self._wait_for_kafka(stop)
        if topics is None:
            return
        jobs: list[Coroutine[Any, Any, None]] = []
        roles: list[Role] = []
        if "learner" in self.roles:
            metrics.MODEL_AGE.set_function(self.current.age)
            if self.current.given is None or "trainer" in self.roles:
                await asyncio.to_thread(self.current.follow, ModelTopic(self.clients, topics))
                jobs.append(self._follow_models(stop))
            roles.append(Learner(self.settings, topics, lambda: self.current.model))
        if "ensembler" in self.roles:
            roles.append(Ensembler(self.settings, topics))
        if "trainer" in self.roles:
            given = self.current.given.encode() if self.current.given else None
            jobs.append(supervise_trainer(Job(self.settings, self.clients, topics, given), stop))
        jobs += [
            Agent(role, topics.group(role.name), self.clients, self._folder(role.name)).run(stop) for role in roles
        ]
        await asyncio.gather(*jobs)

    async def _wait_for_kafka(self, stop: asyncio.Event) -> Topics | None:
        while not stop.is_set():
            try:
                return await asyncio.to_thread(ensure_topics, self.clients, self.settings.kafka, self.roles)
            except NoBroker as error:
                _log.warning("Waiting, because %s", error)
        return None

    async def _follow_models(self, stop: asyncio.Event) -> None:
        while not stop.is_set():
            await asyncio.to_thread(self.current.refresh, 0.5)
        await asyncio.to_thread(self.current.close)


async def _limit_drain(stop: asyncio.Event) -> None:
    await stop.wait()
    await asyncio.sleep(DRAIN_SECONDS)
    raise PoslError(f"the last commit did not end in {DRAIN_SECONDS} s; its inputs will be processed again")


def _new_loop() -> asyncio.AbstractEventLoop:
    if sys.platform == "win32":
        return asyncio.new_event_loop()
    import uvloop

    return uvloop.new_event_loop()
