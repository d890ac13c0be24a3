"""Sends events over MLLP as HL7 v2 alerts, in the shape of IHE PCD-04."""

import re
import socket
import ssl
from datetime import UTC, datetime

from posl.live.delivery.notice import ANSWER_SECONDS, Notice, Refused, Undelivered, cause_of
from posl.live.mllp import decode, framed, frames
from posl.readers.clinical.hl7_message import UnfitMessage, parse
from posl_schemas.records import WarningEvent

_MAX_ANSWER_BYTES = 65_536
_PROFILE = "IHE_PCD_ACM_001^IHE PCD^1.3.6.1.4.1.19376.1.6.1.4.1^ISO"
_ALARM = "196616^MDC_EVT_ALARM^MDC"
_ESCAPES = {"|": "F", "^": "S", "~": "R", "\\": "E", "&": "T"}
# Besides the delimiters: what ends a segment or a frame, and the two quotes that HL7 reads as null.
_SPECIAL = re.compile(r'[|^~\\&\x00-\x1f\x7f]|^"(?="$)')
_CAUSES = {"silent": "the feed is silent", "missing": "it is missing", "out_of_range": "it is out of range"}


class AlertManager:
    """Each message has a connection of its own, so none meets a dead one, or the late answer to another."""

    def __init__(self, address: tuple[str, int], direction: str, tls: ssl.SSLContext | None) -> None:
        self._address, self._direction, self._tls = address, direction, tls

    def __call__(self, notice: Notice) -> None:
        with self._connect() as connection:
            try:
                connection.sendall(framed(alert(notice, self._direction).encode()))
                answer = next(frames(connection, _MAX_ANSWER_BYTES, ANSWER_SECONDS), b"")
                segments = parse(decode(answer).text)
            except OSError as error:
                raise Undelivered(cause_of(error), may_have_arrived=True) from None
            except UnfitMessage:
                segments = []
        code, about = next(((each.get(1), each.get(2)) for each in segments if each.name == "MSA"), ("", ""))
        if code in ("AE", "AR", "CE", "CR"):  # A receiver that cannot read a message cannot name it either.
            raise Refused(f"MSA-1 is {code}")
        if code not in ("AA", "CA") or about != notice.id:
            raise Undelivered("no acknowledgement of this message came", may_have_arrived=True)

    def _connect(self) -> socket.socket:
        try:
            connection = socket.create_connection(self._address, ANSWER_SECONDS)
            return self._tls.wrap_socket(connection, server_hostname=self._address[0]) if self._tls else connection
        except OSError as error:
            raise Undelivered(cause_of(error)) from None


def alert(notice: Notice, direction: str) -> str:
    """`direction` is the unsafe side of the threshold, `below` or `above`."""
    event = notice.event
    is_start, time = event.event == "raised", _time(event.time)
    priority, kind = _priority(event, direction), "ST" if event.kind == "no_signal" else "SP"
    facets = [
        ("CWE", _ALARM, f"{event.kind}^{_text(_words(event, direction))}^99POSL"),
        ("ST", "68480^MDC_ATTR_ALERT_SOURCE^MDC", _text(event.target)),
        ("ST", "68481^MDC_ATTR_EVENT_PHASE^MDC", "start" if is_start else "end"),
        ("ST", "68482^MDC_ATTR_ALARM_STATE^MDC", "active" if is_start else "inactive"),
        ("ST", "68483^MDC_ATTR_ALARM_INACTIVATION_STATE^MDC", "enabled"),
        ("ST", "68484^MDC_ATTR_ALARM_PRIORITY^MDC", priority),
        ("ST", "68485^MDC_ATTR_ALERT_TYPE^MDC", kind),
    ]
    header = {3: "posl", 7: _time(datetime.now(UTC)), 9: "ORU^R40^ORU_R40", 10: notice.id, 11: "P", 12: "2.6"}
    header |= {2: "^~\\&", 15: "AL", 16: "NE", 18: "UNICODE UTF-8", 21: _PROFILE}
    parent = "" if is_start else f"^{notice.warning_id}&posl"
    segments = [
        _segment("MSH", header),
        _segment("PID", {3: f"{_text(event.subject_id)}^^^^PI", 5: "^^^^^^U"}),
        _segment("PV1", {2: "U", 3: _place(event.location or "")}),
        _segment("OBR", {1: "1", 3: f"{notice.id}^posl", 4: _ALARM, 7: time, 29: parent}),
    ]
    for number, (value_type, code, value) in enumerate(facets, 1):
        fields = {1: str(number), 2: value_type, 3: code, 4: f"1.0.0.0.{number}", 5: value, 11: "R"}
        segments.append(_segment("OBX", fields | ({8: f"{priority}~{kind}", 14: time} if number == 1 else {})))
    return "".join(segments)


def _priority(event: WarningEvent, direction: str) -> str:
    """High for an episode, and for a patient who was lost beyond the threshold."""
    is_urgent = event.kind == "ongoing"
    if event.kind == "no_signal" and (threshold := event.threshold) is not None:
        values = [value for value in (event.last_value, event.reading) if value is not None]
        is_urgent = any(value < threshold if direction == "below" else value > threshold for value in values)
    return "PH" if is_urgent else "PM"


def _words(event: WarningEvent, direction: str) -> str:
    limit = "its threshold" if event.threshold is None else f"{event.threshold:g}"
    claim = {
        "imminent": f"may soon be {direction} {limit}",
        "ongoing": f"is {direction} {limit}",
        "no_signal": f"is not known, as {_CAUSES[event.cause or 'missing']}",
    }[event.kind]
    details = {"reading": event.reading, "last value": event.last_value}
    values = "".join(f", {name} {value:g}" for name, value in details.items() if value is not None)
    if event.event == "raised":
        return f"{event.target} {claim}{values}"
    return f"Cleared ({event.reason}): {event.target} {claim}"


def _place(location: str) -> str:
    """A unit, a room and a bed, of which `UNIT/BED` leaves out the room."""
    parts = [_text(part) for part in location.split("/", 2)]
    return "^^".join(parts) if len(parts) == 2 else "^".join(parts)


def _segment(name: str, fields: dict[int, str]) -> str:
    first = 2 if name == "MSH" else 1  # MSH-1 is the bar itself.
    return "|".join([name, *(fields.get(at, "") for at in range(first, max(fields) + 1))]).rstrip("|") + "\r"


def _text(text: str) -> str:
    return _SPECIAL.sub(lambda found: "\\" + _ESCAPES.get(found[0], f"X{ord(found[0]):02X}") + "\\", text)


def _time(time: datetime) -> str:
    return time.strftime("%Y%m%d%H%M%S%z")
