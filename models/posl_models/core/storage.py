"""How states and files are stored: with their format's version, and a file also with its kind and a checksum."""

import hashlib
import struct
from typing import Any, NamedTuple, Protocol, TypeVar

import msgspec

from posl_schemas.errors import NewerFormat, PoslError
from posl_schemas.wording import in_plain_words

FORMAT_VERSION = 3
_VERSION_BYTE = bytes([FORMAT_VERSION])

T = TypeVar("T")


class States(Protocol[T]):
    """A dictionary will do. A stage assigns each state that it changes, so a store knows what to write."""

    def __len__(self) -> int: ...
    def __contains__(self, key: object, /) -> bool: ...
    def get(self, key: str, /) -> T | None: ...
    def __setitem__(self, key: str, state: T, /) -> None: ...
    def pop(self, key: str, default: None, /) -> T | None: ...


def pack_state(fields: Any) -> bytes:
    return _VERSION_BYTE + msgspec.msgpack.encode(fields)


def unpack_state(data: bytes, decoder: msgspec.msgpack.Decoder[T]) -> tuple[int, T]:
    """Its format's version, and its fields."""
    if data and data[0] > FORMAT_VERSION:
        raise NewerFormat("a stored state", data[0], FORMAT_VERSION)
    try:
        fields = decoder.decode(memoryview(data)[1:])
    except (msgspec.DecodeError, ValueError, RecursionError, OverflowError) as error:
        raise PoslError(f"a stored state is damaged: {in_plain_words(error)}") from None
    return data[0], fields


_HEADER = struct.Struct("<8sI32s")


class Envelope(NamedTuple):
    magic: bytes
    version: int
    what: str  # As messages call it.
    not_one: str  # The message for a file of another kind.

    def seal(self, body: bytes) -> bytes:
        return _HEADER.pack(self.magic, self.version, hashlib.sha256(body).digest()) + body

    def open(self, data: bytes) -> memoryview:
        if len(data) < _HEADER.size or not data.startswith(self.magic):
            raise PoslError(self.not_one)
        _, version, digest = _HEADER.unpack_from(data)
        if version > self.version:
            raise NewerFormat(self.what, version, self.version)
        body = memoryview(data)[_HEADER.size :]
        if hashlib.sha256(body).digest() != digest:
            raise PoslError(f"{self.what} is cut short or damaged: its checksum does not match")
        return body


def checksum_of(sealed: bytes) -> str:
    return str(_HEADER.unpack_from(sealed)[2].hex())
