"""From the bytes of a message to observations, or to the reason why not."""

import re
from collections.abc import Collection, Mapping
from datetime import datetime
from typing import Any

import msgspec

from posl_schemas.errors import PoslError
from posl_schemas.records import Observation, Reason
from posl_schemas.wording import in_plain_words

MAX_RECORD_BYTES = 1_000_000
MAX_OBSERVATIONS = 10_000

_FRAME_BYTES = 5  # Schema Registry's: a zero, and the schema's id. No JSON starts with a zero.

_decoder = msgspec.json.Decoder(Observation | list[Observation])
_single_decoder = msgspec.json.Decoder(Observation)


class BadRecord(PoslError):
    def __init__(self, reason: Reason, detail: str) -> None:
        super().__init__(detail)
        self.reason: Reason = reason
        self.detail = detail


def decode_observations(value: bytes | None, categories: Collection[str] = ()) -> list[Observation]:
    """Decode one observation, or an array of one subject's. Only the `categories` may have text as their values.

    >>> decode_observations(b'{"subject_id": "bed-7", "time": "2021-01-01T11:05:00Z", "exit": true}')[0].exit
    True
    """
    if not value or value.isspace():
        raise BadRecord("empty", "the message has no value")
    if len(value) > MAX_RECORD_BYTES:
        raise BadRecord("too_large", f"the message has {len(value):,} bytes; the limit is {MAX_RECORD_BYTES:,}")
    is_framed = value[0] == 0
    try:
        decoded = _decoder.decode(value[_FRAME_BYTES:] if is_framed else value.removeprefix(b"\xef\xbb\xbf"))
    except msgspec.ValidationError as error:
        raise _no_observation(error) from None
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        if b"NaN" in value or b"Infinity" in value:
            raise BadRecord("not_json", "JSON has no NaN or Infinity: send null for a missing reading") from None
        framed = "the message starts as Schema Registry's do, but no JSON follows; Avro and Protobuf are not read"
        cause = framed if is_framed else "the message cannot be read"
        raise BadRecord("not_json", f"{cause}: {in_plain_words(error)}") from None
    observations = _checked(decoded) if isinstance(decoded, list) else [decoded]
    for observation in observations:
        _check_text(observation, categories)
    return observations


def _check_text(observation: Observation, categories: Collection[str]) -> Observation:
    if str in map(type, observation.values.values()):
        for name, value in observation.values.items():
            if isinstance(value, str) and name not in categories:
                cause = f"`values` has text for {name[:80]!r}, which is no signal of the kind category"
                raise BadRecord("invalid", f"this is not an observation: {cause}")
    return observation


def _checked(observations: list[Observation]) -> list[Observation]:
    if not observations:
        raise BadRecord("empty", "the array has no observations")
    if len(observations) > MAX_OBSERVATIONS:
        raise BadRecord("too_large", f"the array has more than {MAX_OBSERVATIONS:,} observations")
    if any(observation.subject_id != observations[0].subject_id for observation in observations):
        raise BadRecord("key_mismatch", "an array must hold the observations of one subject")
    return observations


def to_observation(observation: Observation | Mapping[str, Any], categories: Collection[str] = ()) -> Observation:
    """Hold an observation made in Python to the rules of one from the topic. NaN is a missing reading."""
    try:
        encoded = _encoder.encode(observation)
        if len(encoded) <= MAX_RECORD_BYTES:
            return _check_text(_single_decoder.decode(encoded), categories)
    except (msgspec.MsgspecError, TypeError, ValueError, OverflowError, RecursionError) as error:
        raise _no_observation(error) from None
    raise BadRecord("too_large", f"the observation has {len(encoded):,} bytes; the limit is {MAX_RECORD_BYTES:,}")


def _no_observation(error: Exception) -> BadRecord:
    reason: Reason = "too_large" if re.match(r"Expected `\w+` of length <=", str(error)) else "invalid"
    return BadRecord(reason, f"this is not an observation: {in_plain_words(error, Observation)[:500]}")


def _plain(value: Any) -> Any:
    if isinstance(value, datetime):  # Such as the Timestamp of pandas.
        return datetime.fromisoformat(value.isoformat())
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "item"):  # A NumPy scalar.
        return value.item()
    raise TypeError(f"a {type(value).__name__} has no place in it")


_encoder = msgspec.json.Encoder(enc_hook=_plain)
