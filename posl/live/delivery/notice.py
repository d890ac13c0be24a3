"""What a receiver is told, and the ways in which telling it can fail."""

import hashlib
import ssl
from collections.abc import Callable
from typing import NamedTuple

import msgspec

from posl_schemas.records import WarningEvent

ANSWER_SECONDS = 15


class Notice(NamedTuple):
    """`warning_id` is the id of the event that raised the warning, as far as that is known."""

    id: str
    warning_id: str
    event: WarningEvent


class Undelivered(Exception):
    """The text is logged, so it quotes neither the event, the receiver's words nor its address."""

    def __init__(self, cause: str, may_have_arrived: bool = False, retry_seconds: float = 0) -> None:
        super().__init__(cause)
        self.may_have_arrived, self.retry_seconds = may_have_arrived, retry_seconds


class Refused(Undelivered):
    """The receiver objects to this event, and may well take others."""


Receiver = Callable[[Notice], None]


def id_of(prefix: str, event: WarningEvent) -> str:
    """It has 20 characters, which fit MSH-10 in every version of HL7."""
    identity = prefix, event.target, event.subject_id, event.time, event.step, event.event, event.kind
    return hashlib.sha256(msgspec.json.encode(identity)).hexdigest()[:20]


def cause_of(error: Exception) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message})"
    if isinstance(error, TimeoutError):
        return f"no answer within {ANSWER_SECONDS} s"
    return getattr(error, "strerror", None) or type(error).__name__
