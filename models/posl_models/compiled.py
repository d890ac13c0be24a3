"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

_Result = TypeVar("_Result")


def kernel(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Compile on first use and cache on disk.

    Kernels work a row at a time, without BLAS or fast-math, so that no result depends on how rows were batched.
    """
    return numba.njit(cache=True, nogil=True, error_model="numpy")(function)
