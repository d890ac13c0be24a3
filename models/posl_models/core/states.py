"""How the stages hold and store their subjects' states."""

from typing import Any, Protocol, TypeVar

import msgspec

from posl_schemas.errors import NewerFormat, PoslError
from posl_schemas.wording import in_plain_words

FORMAT_VERSION = 3

T = TypeVar("T")


class States(Protocol[T]):
    """A dictionary will do. A stage assigns each state that it changes, so a store knows what to write."""

    def __len__(self) -> int: ...
    def __contains__(self, key: object, /) -> bool: ...
    def get(self, key: str, /) -> T | None: ...
    def __setitem__(self, key: str, state: T, /) -> None: ...
    def pop(self, key: str, default: None, /) -> T | None: ...


def pack_state(fields: Any) -> bytes:
    return bytes([FORMAT_VERSION]) + msgspec.msgpack.encode(fields)


def unpack_state(data: bytes, decoder: msgspec.msgpack.Decoder[T]) -> T:
    if data and data[0] > FORMAT_VERSION:
        raise NewerFormat("a stored state", data[0], FORMAT_VERSION)
    try:
        return decoder.decode(memoryview(data)[1:])
    except (msgspec.DecodeError, ValueError, RecursionError, OverflowError) as error:
        raise PoslError(f"a stored state is damaged: {in_plain_words(error)}") from None
