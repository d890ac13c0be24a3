"""Suits the process to a worker: many open files, many long-lived states, and batches that come and go."""

import ctypes
import gc
import logging
import platform
import sys
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_ALLOCATIONS_PER_COLLECTION = 50_000
_FIXED, _A_PARTITION = 100, 30  # Each has a store's files, and a producer's connections to three brokers.
_TRIED = (65_536, 10_240)  # macOS calls its hard limit unlimited, and yet refuses more than the second.

_log = logging.getLogger(__name__)


def make_room(partitions: int) -> None:
    """Raise the limit on open files as far as is allowed, and say so if that may be too few for so many partitions."""
    if sys.platform == "win32":
        return
    import resource

    def finite(limit: int) -> int:
        return sys.maxsize if limit == resource.RLIM_INFINITY else limit

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in _TRIED:
        if (wanted := min(wanted, finite(hard))) > finite(soft):
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                soft = wanted
    if finite(soft) < (needed := _FIXED + _A_PARTITION * partitions):
        _log.warning(
            "This process may open %d files, and may need %d if it gets every partition. "
            "Raise the hard limit (ulimit -Hn), or run more workers, or fewer roles in each",
            soft,
            needed,
        )


def share_one_heap() -> None:
    """glibc gives each new thread a heap, where what a restore has freed lies unused for good.

    It also hands freed memory back at once, which the next batch or snapshot then has to fault in again.
    """
    if platform.libc_ver()[0] == "glibc":
        for option in (_M_ARENA_MAX, 1), (_M_MMAP_THRESHOLD, 32 << 20), (_M_TRIM_THRESHOLD, 256 << 20):
            ctypes.CDLL(None).mallopt(*option)


def collect_seldom() -> None:
    """Call once all is imported. A full collection would walk every library, and each batch would set one off."""
    gc.freeze()
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
