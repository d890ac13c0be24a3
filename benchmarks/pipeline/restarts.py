"""The worst case for a crash and for a stop: as many inputs wait for a snapshot as may, of as many subjects."""

import time
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from backlog import LAST_COMMIT_SECONDS
from rig import Rig
from ward import Ward

from posl.broker import LocalBroker
from posl_agents.state.snapshots import MAX_REPLAY, UPDATES_PER_UPLOAD


class Seconds(NamedTuple):
    recovery: float
    drain: float
    replayed: int  # Messages, by both roles.


def run(broker: LocalBroker, subjects: int) -> Seconds:
    """The worker is started again at once, and has caught up when under a second of the live load waits."""
    with Rig(broker, f"restarts{subjects}") as rig:
        ward, rate = Ward(subjects, rig.topics.observations.partitions), subjects / 60
        ward.preload(rig.clients, rig.topics)
        [worker] = rig.start_workers()
        messages = ward.messages(range(100))
        before = _lead_up(rig, messages, subjects)

        began, sent = time.monotonic(), 0
        worker.kill()
        rig.programs.remove(worker)
        worker = rig.start_worker(0)

        def has_caught_up() -> bool:
            nonlocal sent
            due = round(rate * (time.monotonic() - began))
            rig.send(islice(messages, due - sent))
            sent = due
            return rig.forecasts() - before > max(sent - rate, 0)

        rig.until(has_caught_up, pause=0.2)
        recovery = time.monotonic() - began
        rig.until(lambda: rig.forecasts() >= before + sent)
        replayed = int(worker.metric("posl_replayed_messages_total"))

        began = time.monotonic()
        worker.process.terminate()
        if worker.process.wait() != 0 or rig.forecasts() != before + sent:
            raise RuntimeError(f"the worker repeated forecasts, or did not stop cleanly:\n{worker.log.read_text()}")
        return Seconds(recovery, time.monotonic() - began, replayed)


def _lead_up(rig: Rig, messages: Iterator[tuple[bytes, bytes]], subjects: int) -> int:
    """Send until the most wait for a snapshot, and return how many were sent.

    With many subjects, that is just short of `MAX_REPLAY`. With few, it is just before the uploads have gone round.
    Those must then come one by one, as under a live load.
    """
    a_round = subjects * UPDATES_PER_UPLOAD
    lot, total = a_round // rig.topics.observations.partitions, min(MAX_REPLAY - 1, a_round - subjects // 2)
    for sent in range(0, total, lot):
        end = min(sent + lot, total)
        rig.send(islice(messages, end - sent))
        rig.until(lambda end=end: rig.forecasts() >= end)
        time.sleep(LAST_COMMIT_SECONDS)
    return total
