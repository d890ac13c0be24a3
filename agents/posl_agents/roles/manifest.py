"""Whose steps a record of candidates holds. It travels as a header, so that it outlasts damage to the record."""

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Annotated

import msgspec

from posl_models.candidates import Candidates
from posl_models.core.batch import EXIT
from posl_models.features.subjects import ROWS_PER_INPUT
from posl_models.features.time.grid import EARLIEST, LATEST
from posl_schemas.records import Reject

MANIFEST_HEADER = "posl-rows"
INDEX_BITS = 16  # An input's position is its message's offset, and then its index in that message.

_Time = Annotated[int, msgspec.Meta(ge=EARLIEST, le=LATEST)]
_decoder = msgspec.msgpack.Decoder(tuple[list[str], list[int], list[_Time | None]])
_DETAIL = "the observation was learned from, but has no forecast, since its record of candidates is damaged"


def manifest_of(batch: Candidates) -> bytes:
    """The end of a stay is no step, and has no time."""
    rows = zip(batch.rows["time"].tolist(), batch.rows["flags"].tolist(), strict=True)
    times = [None if flags & EXIT else seconds for seconds, flags in rows]
    return msgspec.msgpack.encode((batch.subjects, batch.rows["position"].tolist(), times))


def rejects_of(manifest: bytes | None, partition: int, watermark: int) -> Iterator[Reject]:
    """For the rows past the watermark. Each names the message that closed its step."""
    try:
        rows = list(zip(*_decoder.decode(manifest or b""), strict=True))
    except (msgspec.DecodeError, ValueError):
        return
    for subject, position, seconds in rows:
        if position > watermark:
            what = {"exit": True} if seconds is None else {"time": datetime.fromtimestamp(seconds, UTC)}
            step = msgspec.json.encode({"subject_id": subject, **what})
            yield Reject(
                "invalid", _DETAIL, subject, step.decode(), partition, position // ROWS_PER_INPUT >> INDEX_BITS
            )
