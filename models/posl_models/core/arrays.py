"""MessagePack with NumPy arrays in it, for models and the internal topic. Decoding makes data, never objects."""

import math
from typing import Any, TypeVar

import msgspec
import numpy as np

from posl_schemas.errors import PoslError
from posl_schemas.wording import in_plain_words

T = TypeVar("T")
_TYPES = {"f8": "<f8", "i8": "<i8", "i4": "<i4"}


def encode(value: object) -> bytes:
    return msgspec.msgpack.encode(value, enc_hook=_from_array)


def decode(data: bytes | memoryview, kind: type[T], what: str) -> T:
    try:
        return msgspec.msgpack.decode(data, type=kind, dec_hook=_to_array)
    except (msgspec.DecodeError, ValueError, TypeError, RecursionError, OverflowError) as error:
        raise PoslError(f"{what} is damaged: {in_plain_words(error)}") from None


def require(array: np.ndarray, dtype: type, *shape: int | None) -> None:
    """Kernels check no bounds, so each array that comes from outside is held to its type and shape first."""
    fits = array.ndim == len(shape) and all(want in (None, got) for want, got in zip(shape, array.shape, strict=True))
    if array.dtype != dtype or not fits:
        raise ValueError(f"expected {np.dtype(dtype)} of shape {shape}, got {array.dtype} of shape {array.shape}")


def _from_array(array: Any) -> object:
    if not isinstance(array, np.ndarray):
        raise TypeError(f"a {type(array).__name__} is not plain data")
    code = array.dtype.str[1:]
    return code, array.shape, array.astype(_TYPES[code], copy=False).tobytes()


def _to_array(kind: type, stored: Any) -> np.ndarray:
    code, shape, data = msgspec.convert(stored, tuple[str, list[int], bytes])
    if code not in _TYPES or min(shape, default=0) < 0 or math.prod(shape) * int(code[1]) != len(data):
        raise ValueError("an array does not match its own description")
    return np.frombuffer(data, _TYPES[code]).reshape(shape).copy()
