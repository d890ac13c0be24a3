"""When a partition's states are worth writing.

A state is fifty times the size of an input, and changes with each one. Kafka keeps the inputs anyway, so the states
are written only now and then, and whoever takes over after a crash replays the inputs since.
"""

import time
from collections.abc import Collection

from posl_agents.state.partition import Partition

UPDATES_PER_WRITE = 10
MAX_AGE_SECONDS = 600
MAX_REPLAY = 150_000  # Updates, over all of a role's partitions. It also spreads their snapshots over time.
MAX_UNSAVED_BYTES = 128 << 20
BYTES_PER_COMMIT = 16 << 20


def due(partitions: Collection[Partition], leaving: Collection[Partition] = ()) -> list[Partition]:
    """Large snapshots take turns, the oldest first, which bounds the memory and the delay that they cost."""
    chosen, size = [], 0
    unsaved = [partition for partition in partitions if partition.can_be_saved]
    ripe = [partition for partition in unsaved if partition in leaving or _is_ripe(partition)]
    is_replaying = any(partition.is_replaying for partition in partitions)
    if not (ripe or is_replaying) and sum(partition.states.updates for partition in unsaved) >= MAX_REPLAY:
        ripe = [max(unsaved, key=lambda partition: partition.states.updates)]
    for partition in sorted(ripe, key=lambda partition: partition.saved_at):
        if size < BYTES_PER_COMMIT:
            chosen.append(partition)
            size += partition.states.unsaved_bytes
    return chosen


def _is_ripe(partition: Partition) -> bool:
    states = partition.states
    return (
        states.has_erased
        or states.updates >= UPDATES_PER_WRITE * states.unsaved
        or states.unsaved_bytes >= MAX_UNSAVED_BYTES
        or time.monotonic() - partition.saved_at >= MAX_AGE_SECONDS
    )
