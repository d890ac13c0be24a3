import zlib

import msgspec
import numpy as np
import pytest

from posl_models.core.layout import Layout
from posl_models.core.packing import pack, unpack
from posl_schemas.errors import PoslError

ODD = np.array([0.0, -0.0, np.nan, -np.nan, np.inf, 5e-324, np.array(0x7FF8000000000123).view(float)])


@pytest.mark.parametrize("count", [0, 1, 7, 8, 9, 255, 256, 257, 5000, 70_000])
@pytest.mark.parametrize("distinct", [1, 30, 300, 100_000])
def test_every_bit_comes_back(count, distinct):
    rng = np.random.default_rng(count + distinct)
    numbers = rng.choice(np.append(ODD, rng.normal(size=distinct)), count)
    packed = pack(numbers)
    assert unpack(packed, count).tobytes() == numbers.tobytes()
    assert len(packed) <= 8 * count + (count + 7) // 8


@pytest.mark.parametrize(("distance", "saved"), [(1, 7), (255, 7), (256, 0)])
def test_a_repeat_within_reach_takes_one_byte(distance, saved):
    start = [1.0, *[2.0] * (distance - 1)]
    assert len(pack(np.array([*start, 3.0]))) - len(pack(np.array([*start, 1.0]))) == saved


def test_a_symmetric_matrix_takes_little_more_than_its_triangle():
    half = np.random.default_rng(0).normal(size=(11, 11))
    assert len(pack((half + half.T).ravel())) < 1.2 * 8 * 66


@pytest.mark.parametrize(
    ("packed", "count"),
    [
        (b"", 1),
        (bytes(9), 2**60),
        (bytes(10), 1),
        (bytes(8) + b"\1\1", 2),  # The first number repeats an earlier one.
        (bytes(8) + b"\2\2", 2),  # The second reaches back too far,
        (bytes(8) + b"\0\2", 2),  # or to itself.
        (bytes(8) + b"\1\0", 2),  # Too few are marked,
        (bytes(16) + b"\2", 2),  # or too many.
    ],
)
def test_damage_is_refused(packed, count):
    with pytest.raises(PoslError, match="does not match"):
        unpack(packed, count)


@pytest.mark.parametrize(
    "description",
    [b"no zlib", zlib.compress(b"\x81\xa1a"), zlib.compress(msgspec.msgpack.encode({"a": [-1], "b": [2]}))],
)
def test_a_damaged_description_is_refused(description):
    with pytest.raises(PoslError, match="a stored state"):
        Layout().restore(3, description, pack(np.ones(1)))
