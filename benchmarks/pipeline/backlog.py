"""How fast a backlog is worked off, one observation a message, by posl and by its peers."""

import math
import sys
import time
from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import NamedTuple

from common import environment, note
from rig import Rig, cpu_seconds
from ward import Ward

from posl.broker import LocalBroker
from posl_agents.state.snapshots import MAX_REPLAY

HERE = Path(__file__).parent
QUIX_PACKAGES = ("quixstreams==3.28.1", "river==0.27.0")
LAST_COMMIT_SECONDS = 1.5
STEPS = 10

_runs = count(1)  # Each has topics and groups of its own.


class Cost(NamedTuple):
    """Microseconds for each observation."""

    cpu: float
    wall: float
    broker_cpu: float

    def __str__(self) -> str:
        return f"{self.cpu:.0f} µs of CPU, {self.wall:.0f} of wall time, {self.broker_cpu:.0f} of the broker's CPU"


def of_posl(broker: LocalBroker, subjects: int, workers: int = 1) -> Cost:
    """Each observation bears its share of writing the states.

    Uploads keep pace with the updates by themselves. Snapshots do once `MAX_REPLAY` updates wait, so the warm-up goes
    on until then, and the timed steps leave no more unsaved than they found.
    """
    with Rig(broker, f"backlog{next(_runs)}") as rig:
        ward = Ward(subjects, rig.topics.observations.partitions)
        ward.preload(rig.clients, rig.topics)
        programs = rig.start_workers(workers)

        def writes() -> float:
            return sum(each.metric(f"posl_{kind}_total") for each in programs for kind in ("snapshots", "uploads"))

        return _work_off(rig, ward, STEPS, math.ceil(MAX_REPLAY / subjects), writes)


def of_faust(broker: LocalBroker, subjects: int, steps: int) -> Cost:
    return _of_peer(broker, subjects, steps, Path(sys.executable), "faust_relay")


def of_quix(broker: LocalBroker, subjects: int, steps: int) -> Cost:
    return _of_peer(broker, subjects, steps, environment("quix", QUIX_PACKAGES), "quix_river")


def _of_peer(broker: LocalBroker, subjects: int, steps: int, python: Path, name: str) -> Cost:
    with Rig(broker, f"{name}{next(_runs)}") as rig:
        rig.start(python, HERE / f"{name}.py", broker.address, rig.name)
        return _work_off(rig, Ward(subjects, rig.topics.observations.partitions), steps)


def _work_off(rig: Rig, ward: Ward, steps: int, first: int = 1, writes: Callable[[], float] = lambda: 0) -> Cost:
    """The `first` steps warm up. Then the programs are held while the backlog is written, so that this is not timed."""

    def has_settled() -> bool:
        before = writes()
        time.sleep(LAST_COMMIT_SECONDS)
        return writes() == before

    processes, subjects = [program.process for program in rig.programs], len(ward.keys)
    rig.send(ward.messages(range(first)))
    rig.until(lambda: rig.forecasts() >= subjects * first)
    rig.until(has_settled)
    for process in processes:
        process.suspend()
    rig.send(ward.messages(range(first, first + steps)))
    cpu, broker_cpu, began = cpu_seconds(*processes), cpu_seconds(rig.jvm), time.perf_counter()
    for process in processes:
        process.resume()
    rig.until(lambda: rig.forecasts() >= subjects * (first + steps))
    wall = time.perf_counter() - began
    rig.until(has_settled)
    seconds = cpu_seconds(*processes) - cpu, wall, cpu_seconds(rig.jvm) - broker_cpu
    cost = Cost(*(1e6 * each / (subjects * steps) for each in seconds))
    note(f"{rig.name}: {cost}")
    return cost
