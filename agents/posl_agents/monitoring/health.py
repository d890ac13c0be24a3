"""Judges a worker by its progress, from a thread of its own, and ends one that is stuck for good."""

import faulthandler
import logging
import math
import os
import threading
import time
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple, NoReturn

STALL_SECONDS = 90.0
DRAIN_SECONDS = 25  # Within the 30 s that Kubernetes allows by default.
DRAIN_WITHOUT_BROKER_SECONDS = 5

_TICK_SECONDS = 0.5

_log = logging.getLogger(__name__)


class Work(NamedTuple):
    """Something under way. It has made progress whenever `mark` changes."""

    mark: Hashable
    needs_broker: bool = True
    delays_readiness: bool = False
    grace_seconds: float = 0  # For so long it may stand still before that counts.


class Health:
    """Work that stands still for `stall_seconds` makes the worker unhealthy, and for twice as long ends it."""

    def __init__(self, stall_seconds: float = STALL_SECONDS) -> None:
        self.started = False
        self.broker_answers = False
        self.broker_is_slow = False  # It does not answer in time, but it is there.
        self.topic_faults: list[str] = []
        self._stall_seconds = stall_seconds
        self._sources: list[Callable[[], Mapping[str, Work]]] = []
        self._standing: dict[str, tuple[Work, float]] = {}
        self._draining_for: float | None = None
        self._draining_alone_for = 0.0  # Since the last sign of a broker.

    def watch(self, source: Callable[[], Mapping[str, Work]]) -> None:
        """`source` names the work that is under way. Other threads call it."""
        self._sources.append(source)

    def begin_drain(self) -> None:
        self._draining_for = self._draining_for or 0.0

    def why_unhealthy(self) -> list[str]:
        return self._stuck_for(self._stall_seconds)

    def why_unready(self) -> list[str]:
        conditions = {
            "starting": not self.started,
            "waiting for a broker": not self.broker_answers,
            "stopping": self._draining_for is not None,
        }
        conditions |= {f"waiting for {name}": work.delays_readiness for name, work in self._under_way().items()}
        return self.why_unhealthy() + self.topic_faults + [reason for reason, holds in conditions.items() if holds]

    def is_nearly_fatal(self, name: str) -> bool:
        """Whether that work has failed the probe for a while, so that its owner had better start it anew."""
        judged, stood = self._standing.get(name, (None, 0.0))
        # Work that has moved on since the last judgement, or begun anew, is not to blame for the standstill.
        return stood >= 1.5 * self._stall_seconds and judged == self._under_way().get(name)

    def why_give_up(self) -> list[str]:
        if self._draining_alone_for >= DRAIN_WITHOUT_BROKER_SECONDS:
            how = f"in {DRAIN_WITHOUT_BROKER_SECONDS} s, as no broker answers"
        elif (self._draining_for or 0) >= DRAIN_SECONDS:
            how = f"in {DRAIN_SECONDS} s" + ", as Kafka is slow to answer" * self.broker_is_slow
        else:
            return self._stuck_for(2 * self._stall_seconds)
        return [f"it could not finish {how}; what it has not committed will be processed again"]

    def advance(self, seconds: float) -> None:
        """Time counts only as it is given here, so a process that was paused is not taken for stuck."""
        standing = {}
        for name, work in self._under_way().items():
            before, stood = self._standing.get(name, (None, 0.0))
            is_excused = work.needs_broker and not self.broker_answers
            standing[name] = work, -work.grace_seconds if work != before or is_excused else stood + seconds
        self._standing = standing
        if self._draining_for is not None:
            self._draining_for += seconds
            has_broker = self.broker_answers or self.broker_is_slow
            self._draining_alone_for = 0 if has_broker else self._draining_alone_for + seconds

    @contextmanager
    def enforced(self) -> Iterator[None]:
        done = threading.Event()
        watchdog = threading.Thread(target=self._enforce, args=(done,), daemon=True)
        watchdog.start()
        try:
            yield
        finally:
            done.set()
            watchdog.join()

    def _enforce(self, done: threading.Event) -> None:
        before = time.monotonic()
        while not done.wait(_TICK_SECONDS):
            # Native code that never frees the interpreter stops this thread too. This timer needs no interpreter.
            faulthandler.dump_traceback_later(math.ceil(4 * self._stall_seconds), exit=True)
            now = time.monotonic()
            self.advance(min(now - before, 4 * _TICK_SECONDS))
            before = now
            if reasons := self.why_give_up():
                exit_at_once("; ".join(reasons))
        faulthandler.cancel_dump_traceback_later()

    def _under_way(self) -> dict[str, Work]:
        return {name: work for source in self._sources for name, work in source().items()}

    def _stuck_for(self, limit: float) -> list[str]:
        stuck = {name: stood for name, (_, stood) in self._standing.items() if stood >= limit}
        return [f"{name} has made no progress for {stood:.0f} s" for name, stood in stuck.items()]


def exit_at_once(cause: object, traceback: bool = False) -> NoReturn:
    """No clean-up: threads may wait on Kafka for ever, and the next start recovers as from any crash."""
    _log.error("The worker stops: %s", cause, exc_info=traceback)
    os._exit(1)
