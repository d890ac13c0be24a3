"""When a partition's states are worth writing.

A state is fifty times the size of an input, and changes with each one. Kafka keeps the inputs anyway, so the states
are written only now and then, and whoever takes over after a crash replays the inputs since.
"""

import time
from collections.abc import Iterable

from posl_agents.partition import Partition

UPDATES_PER_WRITE = 10
MAX_AGE_SECONDS = 600
MAX_UNSAVED_BYTES = 128 << 20
BYTES_PER_COMMIT = 16 << 20


def due(partitions: Iterable[Partition]) -> list[Partition]:
    """Large snapshots take turns, the oldest first, so that forecasts never wait for more than one."""
    chosen, size = [], 0
    for partition in sorted(filter(_is_ripe, partitions), key=lambda partition: partition.saved_at):
        if size < BYTES_PER_COMMIT or partition.states.unsaved_bytes >= MAX_UNSAVED_BYTES:
            chosen.append(partition)
            size += partition.states.unsaved_bytes
    return chosen


def _is_ripe(partition: Partition) -> bool:
    states = partition.states
    return partition.can_be_saved and (
        states.updates >= UPDATES_PER_WRITE * states.unsaved
        or states.unsaved_bytes >= MAX_UNSAVED_BYTES
        or time.monotonic() - partition.saved_at >= MAX_AGE_SECONDS
    )
