"""A process that plays some of the roles until it is told to stop."""

import asyncio
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Collection, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from confluent_kafka import KafkaException
from filelock import FileLock, Timeout

from posl_agents.kafka.access import HangsUp, failure, is_listening
from posl_agents.kafka.clients import Clients
from posl_agents.kafka.erasures import erasures_ahead
from posl_agents.kafka.model_topic import ModelTopic, Unanswered
from posl_agents.kafka.streams import committed_offsets
from posl_agents.kafka.topics import Feed, Lookout, NoBroker, Topic, Topics, ensure_topics
from posl_agents.monitoring import metrics
from posl_agents.monitoring.health import Health, Work, exit_at_once
from posl_agents.monitoring.mix import state_settings
from posl_agents.roles.current_model import CurrentModel
from posl_agents.roles.ensembler import EnsemblerRole
from posl_agents.roles.learner import LearnerRole
from posl_agents.roles.relay import RelayRole
from posl_agents.roles.trainer_process import Job, supervise_trainer
from posl_agents.roles.warm_up import warm_up
from posl_agents.runtime import process
from posl_agents.runtime.agent import SESSION_SECONDS, Agent
from posl_agents.runtime.peers import announce
from posl_agents.runtime.stopping import is_set_within
from posl_agents.state.partition import Role
from posl_models.pooled.model import is_starter
from posl_schemas.errors import PoslError
from posl_schemas.settings import Settings

_RETRY_SECONDS = 1
# After each kernel, a role waits for the interpreter, by default for 5 ms if a snapshot's thread has taken it.
_SWITCH_SECONDS = 0.0005

_T = TypeVar("_T")
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Worker:
    settings: Settings
    clients: Clients
    roles: Collection[str]
    data: Path
    current: CurrentModel
    health: Health = field(default_factory=Health)
    session_seconds: float = SESSION_SECONDS

    def __post_init__(self) -> None:
        name = state_settings(self.clients.member_name, self.settings)
        object.__setattr__(self, "clients", replace(self.clients, member_name=name))

    def run(self) -> None:
        """Work until SIGTERM or Ctrl-C, then commit and return. Any error ends the process with code 1."""
        process.share_one_heap()
        sys.setswitchinterval(_SWITCH_SECONDS)
        with ExitStack() as locks:
            for role in set(self.roles) - {"trainer"}:
                self._lock(role, locks)
            with self.health.enforced(), asyncio.Runner(loop_factory=_new_loop) as runner:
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
            exit_at_once(error, traceback=not isinstance(error, PoslError))

    async def _run(self) -> None:
        loop = asyncio.get_running_loop()
        loop.set_default_executor(ThreadPoolExecutor(64))  # They wait on Kafka, one for each partition.
        stop = asyncio.Event()

        def on_signal(*_: object) -> None:
            self.health.begin_drain()  # Not by way of the loop, which may be stuck.
            if not loop.is_closed():
                loop.call_soon_threadsafe(stop.set)

        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, on_signal)
        beating = asyncio.create_task(self._beat())
        await self._work(stop)
        beating.cancel()
        _log.info("The worker has stopped")

    async def _beat(self) -> None:
        last = time.monotonic()
        self.health.watch(lambda: {"the event loop": Work(last, needs_broker=False)})
        while True:
            await asyncio.sleep(0.25)
            last = time.monotonic()

    def _look_out(self, topics: Topics, stopped: threading.Event) -> None:
        lookout, health = Lookout(self.clients, topics), self.health
        while not stopped.wait(0.5):
            try:
                faults, answers = lookout.faults(), True
            except NoBroker:
                faults, answers = health.topic_faults, False
            except Exception as error:
                exit_at_once(error, traceback=not isinstance(error, PoslError))
            is_slow = not answers and is_listening(self.clients)
            if (answers, is_slow) != (health.broker_answers, health.broker_is_slow):
                silence = "Kafka is slow to answer; waiting for it" if is_slow else "No broker answers; waiting for one"
                _log.warning("Kafka answers again" if answers else silence)
            for fault in set(faults) - set(health.topic_faults):
                _log.error("The worker is not ready: %s", fault)
            health.broker_answers, health.broker_is_slow, health.topic_faults = answers, is_slow, faults

    def _announce(self, group: str, topic: str, stop: asyncio.Event) -> None:
        announce(self.clients, group, topic, lambda: stop.is_set() or not self.health.why_unready())

    async def _work(self, stop: asyncio.Event) -> None:
        topics = await _patiently(lambda: ensure_topics(self.clients, self.settings.kafka, self.roles), stop)
        if topics is None:
            return
        self.health.broker_answers, stopped = True, threading.Event()
        process.make_room(sum(source.partitions for source in _sources(topics, self.roles).values()))
        announcing = asyncio.gather(
            *(
                asyncio.to_thread(self._announce, topics.group(f"{role}-starting"), source.name, stop)
                for role, source in _sources(topics, self.roles).items()
            )
        )
        looking = asyncio.create_task(asyncio.to_thread(self._look_out, topics, stopped))
        await self._play_roles(topics, stop)
        stopped.set()
        await asyncio.gather(looking, announcing)

    async def _play_roles(self, topics: Topics, stop: asyncio.Event) -> None:
        jobs: list[Coroutine[Any, Any, None]] = []
        roles: list[Role] = []
        if "learner" in self.roles:
            metrics.MODEL_AGE.set_function(self.current.age)
            if self.current.given is None or is_starter(self.current.given) or "trainer" in self.roles:
                await _patiently(lambda: self.current.follow(ModelTopic(self.clients, topics)), stop)
                if stop.is_set():
                    return
                jobs.append(self._follow_models(stop))
            roles.append(LearnerRole(self.settings, topics, lambda: self.current.model, self.current.drop))
            await self._warm_up(stop)
            if feed := topics.feed:
                relay = await _patiently(lambda: self._relay(topics, feed, stop), stop)
                if relay is None or stop.is_set():
                    return
                roles.append(relay)
        if "ensembler" in self.roles:
            roles.append(EnsemblerRole(self.settings, topics))
        if "trainer" in self.roles:
            given = self.current.given.encode() if self.current.given else None
            jobs.append(supervise_trainer(Job(self.settings, self.clients, topics, given), stop, self.health))
        jobs += [
            Agent(
                role, topics.group(role.name), self.clients, self._folder(role.name), self.health, self.session_seconds
            ).run(stop)
            for role in roles
        ]
        process.collect_seldom()
        self.health.started = True
        await asyncio.gather(*jobs)

    def _relay(self, topics: Topics, feed: Feed, stop: asyncio.Event) -> RelayRole:
        """It first looks through what it has yet to copy, so that a warm-up does not bring an erased subject back."""
        group, source = topics.group("relay"), feed.topic
        try:
            starts = committed_offsets(self.clients, group, source.name, range(source.partitions))
            erasures = erasures_ahead(self.clients, group, source, starts, stop.is_set)
        except KafkaException as error:
            raise failure(f"cannot read {source.name}", error.args[0]) from None
        return RelayRole(self.settings, topics, feed, erasures)

    async def _warm_up(self, stop: asyncio.Event) -> None:
        warming = asyncio.create_task(asyncio.to_thread(warm_up, self.settings, self.current.model))
        while not warming.done():
            if await is_set_within(stop, 0.05):
                _log.info("The worker has stopped")
                os._exit(0)  # The compiler cannot be interrupted, and there is nothing to commit yet.
        await warming

    async def _follow_models(self, stop: asyncio.Event) -> None:
        while not stop.is_set():
            await asyncio.to_thread(self.current.refresh, 0.5)
        await asyncio.to_thread(self.current.close)


async def _patiently(ask: Callable[[], _T], stop: asyncio.Event) -> _T | None:
    """Ask in a thread until Kafka has answered, or the worker is told to stop."""
    while not stop.is_set():
        try:
            return await asyncio.to_thread(ask)
        except (NoBroker, HangsUp, Unanswered) as error:
            _log.warning("Waiting, because %s", error)
            await is_set_within(stop, _RETRY_SECONDS)
    return None


def _sources(topics: Topics, roles: Collection[str]) -> dict[str, Topic]:
    """By agent, the topic that it reads."""
    sources = {"learner": topics.observations, "ensembler": topics.candidates}
    relay = {"relay": topics.feed.topic} if topics.feed and "learner" in roles else {}
    return {role: source for role, source in sources.items() if role in roles} | relay


def _new_loop() -> asyncio.AbstractEventLoop:
    if sys.platform == "win32":
        return asyncio.new_event_loop()
    import uvloop

    return uvloop.new_event_loop()
