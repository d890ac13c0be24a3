"""A bound on what a fetch expands to. aiokafka has none, and a megabyte of zstd can hold many gigabytes."""

import mmap
import struct

import cramjam
from aiokafka.record.default_records import DefaultRecordBatchBuilder

MAX_BATCH_BYTES = 32 << 20
OVERSIZED_HEADER = "posl-oversized"

# Of a batch's header: its first offset, its length from there on, the magic, the attributes, the distance to its
# last offset, and its latest timestamp.
_HEADER = struct.Struct(">qi4xb4xhi8xq18x")
_LENGTH_END = 12
_CODECS = {1: cramjam.gzip, 3: cramjam.lz4, 4: cramjam.zstd}
_SNAPPY = 2
_SNAPPY_RATIO = 22  # Its format allows no more: three bytes copy at most 64.

_scratch = mmap.mmap(-1, MAX_BATCH_BYTES)  # Written and never read, so threads may share it.


def bounded(data: bytes) -> bytes:
    """The first batches of a fetch; the next fetch brings the rest. One that is too large becomes a mere mark."""
    view, at, total = memoryview(data), 0, 0
    while at + _HEADER.size <= len(data) and total < MAX_BATCH_BYTES:
        first, length, magic, attributes, span, timestamp = _HEADER.unpack_from(data, at)
        end = at + _LENGTH_END + length
        if magic != 2 or not at < end <= len(data):
            break
        size = _expanded_size(attributes & 7, view[at + _HEADER.size : end])
        if size is None:
            return data[:at] + _mark(first, first + span, timestamp)
        at, total = end, total + size
    return data if total < MAX_BATCH_BYTES else data[:at]


def _expanded_size(codec: int, payload: memoryview) -> int | None:
    if codec not in _CODECS:
        return len(payload) * (_SNAPPY_RATIO if codec == _SNAPPY else 1)
    try:
        return int(_CODECS[codec].decompress_into(payload, _scratch))
    except cramjam.DecompressionError:  # The broker has checked that it is well formed, so it did not fit.
        return None


def _mark(first: int, last: int, timestamp: int) -> bytes:
    builder = DefaultRecordBatchBuilder(2, 0, False, -1, -1, -1, 1024)
    builder.append(0, timestamp, None, None, [(OVERSIZED_HEADER, b"%d" % first)])
    return struct.pack(">q", last) + bytes(builder.build())[8:]  # The checksum does not cover the offset.
