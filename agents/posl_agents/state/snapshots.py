"""When a partition's states are worth writing to the disk, in a snapshot, and when to Kafka, in an upload.

A state is dozens of times the size of an input, and changes with each one. Kafka keeps the inputs anyway, so whoever
takes over after a crash replays them: since the last snapshot on the same folder, and since the last upload on another.
"""

import time
from collections.abc import Collection
from typing import NamedTuple

from posl_agents.state.partition import Partition

UPDATES_PER_UPLOAD = 18  # Of one state.
MAX_AGE_SECONDS = 1200  # Of an upload.
MAX_REPLAY = 80_000  # Updates since the snapshots, over all of a role's partitions.
MAX_UNSAVED_BYTES = 128 << 20
BYTES_PER_COMMIT = 16 << 20  # Large writes take turns, which bounds the memory and the delay that they cost.


class Due(NamedTuple):
    snapshots: list[Partition]
    uploads: list[Partition]


class Schedule:
    """A role's updates pay for its uploads, which go round the partitions. So the traffic is even, and has a bound."""

    def __init__(self) -> None:
        self._credit = 0  # In updates, less those that no snapshot has yet.

    def take(self, partitions: Collection[Partition], leaving: Collection[Partition] = ()) -> Due:
        """The caller must write all that is due."""
        uploads, credit = _uploads(partitions, leaving, max(0, self._credit + _updates(partitions)))
        snapshots = [each for each in uploads if each.can_be_saved]
        snapshots += _crowded([each for each in partitions if each not in snapshots])
        self._credit = credit - _updates(partitions) + _updates(snapshots)
        return Due(snapshots, uploads)


def _uploads(
    partitions: Collection[Partition], leaving: Collection[Partition], credit: int
) -> tuple[list[Partition], int]:
    """Those that cannot wait, then the oldest that the credit pays for. Also returns what is left of that."""
    behind = [each for each in partitions if each.can_be_saved or each.store.unsent]
    urgent = [each for each in behind if each in leaving or each.states.has_erased or _is_old(each)]
    chosen, size = list[Partition](), 0
    for partition in sorted(urgent if urgent or _is_replaying(partitions) else behind, key=_uploaded_at):
        states = partition.states.count_unsent()
        if size >= BYTES_PER_COMMIT or not (urgent or credit >= UPDATES_PER_UPLOAD * states):
            break
        chosen.append(partition)
        size += states * partition.states.bytes_each
        credit = max(0, credit - UPDATES_PER_UPLOAD * states)
    return chosen, credit if len(chosen) < len(behind) else 0


def _crowded(partitions: Collection[Partition]) -> list[Partition]:
    """The busiest, if its changes take too much memory, or a crash would leave too much to replay."""
    unsaved = [each for each in partitions if each.can_be_saved]
    if _updates(unsaved) < MAX_REPLAY or _is_replaying(partitions):
        unsaved = [each for each in unsaved if each.states.unsaved * each.states.bytes_each >= MAX_UNSAVED_BYTES]
    return sorted(unsaved, key=lambda each: each.states.updates)[-1:]


def _updates(partitions: Collection[Partition]) -> int:
    return sum(each.states.updates for each in partitions)


def _is_replaying(partitions: Collection[Partition]) -> bool:
    return any(each.is_replaying for each in partitions)


def _uploaded_at(partition: Partition) -> float:
    return partition.store.matched_at


def _is_old(partition: Partition) -> bool:
    return abs(time.time() - _uploaded_at(partition)) >= MAX_AGE_SECONDS  # The clock may have been set back.
