"""The one way in which kernels are compiled."""

import inspect
import logging
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
from numba.extending import is_jitted
from numpy.typing import NDArray

from posl_schemas.errors import warn_of

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

_Result = TypeVar("_Result")


def kernel(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Compile on first use and cache on disk.

    Kernels work a row at a time, without BLAS or fast-math, so that no result depends on how rows were batched.
    """
    return _compile(function, nogil=True)


def brief_kernel(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """One that takes microseconds, and so keeps the GIL: to get that back from a busy thread takes milliseconds."""
    return _compile(function, nogil=False)


def _compile(function: Callable[..., _Result], nogil: bool) -> Callable[..., _Result]:
    function.__qualname__ += f"_{_fingerprint(function):08x}"
    options: dict[str, Any] = {"nogil": nogil, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # numba found no folder that it may write to.
        _say_uncached()
        return numba.njit(**options)(function)


def record(whole: str, real: str) -> np.dtype[Any]:
    """The type of an array's entries with these fields, which kernels read and write as attributes."""
    fields = [(name, "<i8") for name in whole.split()] + [(name, "<f8") for name in real.split()]
    return np.dtype((np.record, np.dtype(fields, align=True)))


class _Compiling(event.Listener):
    """numba tells of each function that it did not find in the cache."""

    has_spoken = False

    def on_start(self, started: Any) -> None:
        if not self.has_spoken and started.data["dispatcher"].py_func.__module__.startswith("posl"):
            self.has_spoken = True
            logging.getLogger(__name__).warning("posl is compiling, once. That can take a minute.")

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:compile", _Compiling())


@cache
def _say_uncached() -> None:
    warn_of("no cache folder is writable, so every start compiles anew; set NUMBA_CACHE_DIR to one that is")


def _fingerprint(function: Callable[..., object]) -> int:
    """Of all that is compiled into a kernel: numba files it under its name, but watches its own file only.

    The names of the kernels that it may call hold their fingerprints in turn.
    """
    sources = [Path(file).read_bytes() for file in (__file__, function.__code__.co_filename)]
    in_scope = function.__globals__.values()
    callees = [value.py_func.__qualname__ for value in in_scope if is_jitted(value)]
    constants = [value for value in in_scope if isinstance(value, int | float)]
    records = [_fields(value) for value in in_scope if _is_record(value)]
    return zlib.crc32(b"".join(sources) + repr((callees, constants, records)).encode())


def _is_record(value: object) -> bool:
    return isinstance(value, type) and issubclass(value, tuple) and hasattr(value, "_fields")


def _fields(record: type) -> list[object]:
    """Compiled code finds a named tuple's fields by position, so their order is part of it."""
    return [(name, _is_record(kind) and _fields(kind)) for name, kind in inspect.get_annotations(record).items()]
