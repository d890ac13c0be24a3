"""A state's numbers in fewer bytes, with every bit kept.

A third of them repeat one that lies a little earlier: in the other half of a symmetric matrix, in a ring that holds the
same step's inputs as its neighbour, or as a reading that came twice. A repeat is stored as how far back that one lies.
No part of a stage has to say what it repeats, so this also serves a user's own learners.

The bytes are: the numbers that are no repeats, a byte for each repeat, and a bit for each number, set if it is one.

>>> packed = pack(np.array([1.5, 7.0, 1.5, 1.5]))
>>> len(packed), unpack(packed, 4)
(19, array([1.5, 7. , 1.5, 1.5]))
"""

import numpy as np
from numpy.typing import NDArray

from posl_models.core.compiled import Floats, brief_kernel
from posl_schemas.errors import PoslError

_FURTHEST = 255
_HASH_BITS, _GOLDEN_RATIO = 11, 0x9E3779B97F4A7C15  # For Fibonacci hashing.

_Bytes = NDArray[np.uint8]


def pack(numbers: Floats) -> bytes:
    return _pack(numbers).tobytes()


def unpack(packed: bytes, count: int) -> Floats:
    # The length is checked first, since a damaged state may claim any count.
    if count > len(packed) or not _unpack(np.frombuffer(packed, np.uint8), numbers := np.empty(count)):
        raise PoslError("a stored state does not match its own description")
    return numbers


@brief_kernel
def _pack(numbers: Floats) -> _Bytes:
    bits, count, n_whole = numbers.view(np.uint64), len(numbers), 0
    whole, distances, marks = np.empty(count, np.uint64), np.empty(count, np.uint8), np.zeros(-(-count // 8), np.uint8)
    latest = np.zeros(1 << _HASH_BITS, np.uint32)  # By hash: where such a number last stood.
    for i, number in enumerate(bits):
        hashed = number * np.uint64(_GOLDEN_RATIO) >> np.uint64(64 - _HASH_BITS)
        earlier, latest[hashed] = latest[hashed], i
        is_repeat = (bits[earlier] == number) & (0 < i - earlier <= _FURTHEST)
        whole[n_whole], distances[i - n_whole] = number, i - earlier  # Writing both is quicker than choosing.
        marks[i >> 3] |= is_repeat << (i & 7)
        n_whole += not is_repeat
    return np.concatenate((whole[:n_whole].view(np.uint8), distances[: count - n_whole], marks))


@brief_kernel
def _unpack(packed: _Bytes, numbers: Floats) -> bool:
    """Whether the bytes were sound."""
    bits, count, taken = numbers.view(np.uint64), len(numbers), 0
    first_mark = len(packed) - -(-count // 8)
    n_whole, rest = divmod(first_mark - count, 7)  # Each takes seven bytes more than a repeat.
    if rest or not 0 <= n_whole <= count:
        return False
    whole, distances = packed[: 8 * n_whole].copy().view(np.uint64), packed[8 * n_whole : first_mark]
    marks = packed[first_mark:]
    for i in range(count):
        if marks[i >> 3] >> (i & 7) & 1:
            if i - taken == len(distances) or not 0 < distances[i - taken] <= i:
                return False
            bits[i] = bits[i - distances[i - taken]]
        elif taken < n_whole:
            bits[i], taken = whole[taken], taken + 1
        else:
            return False
    return True
