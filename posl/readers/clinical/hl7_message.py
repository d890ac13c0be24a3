"""The fields of one HL7 v2 message, and its acknowledgements."""

import re
import secrets
from contextlib import suppress
from datetime import UTC, datetime
from typing import Literal

import hl7

from posl_schemas.errors import PoslError

_HEADER = re.compile(r"MSH([^\w\s])([^\w\s]{4,5}?)\1")
# Some monitors write milliseconds with no point before them.
_TIME = re.compile(
    r"(?P<whole>\d{8}(\d\d){0,3})((?<=\d{14})(\.(?P<fraction>\d{1,9})|(?P<milliseconds>\d{3})))?"
    r"(?P<zone>Z|[+-]([01]\d|2[0-3]):?[0-5]\d)?",
    re.ASCII,
)
# Table 0155: whether a sender wants to hear of a success, and of a failure.
_WISHES = {"AL": (True, True), "NE": (False, False), "SU": (True, False), "ER": (False, True)}
# Table 0357.
_CONDITIONS = {
    100: "Segment sequence error",
    101: "Required field missing",
    102: "Data type error",
    200: "Unsupported message type",
    207: "Application internal error",
}


class UnfitMessage(PoslError):
    """Why a message is not taken. The text quotes nothing from the message, so that it can be logged."""

    def __init__(self, condition: Literal[100, 101, 102, 200, 207], cause: str) -> None:
        super().__init__(cause)
        self.condition = condition


class Segment:
    def __init__(self, fields: hl7.Segment) -> None:
        self._fields = fields
        self._repeats: dict[int, list[list[list[str]]]] = {}
        self.name = self.raw(0).strip().upper()

    def raw(self, field: int) -> str:
        return str(self._fields[field]) if field < len(self._fields) else ""

    def get(self, field: int, component: int = 1) -> str:
        """From the field's first repetition that is not empty. What is absent or null is empty."""
        return next(filter(None, self.all(field, component)), "")

    def all(self, field: int, component: int = 1) -> list[str]:
        return [repeat[component - 1][0] for repeat in self.repeats(field) if len(repeat) >= component]

    def repeats(self, field: int) -> list[list[list[str]]]:
        """The whole field: its repetitions, their components, and the subcomponents of those."""
        if field not in self._repeats:
            _, _, repetition_mark, component_mark, part_mark = self._fields.separators
            self._repeats[field] = [
                [[self._text(part) for part in each.split(part_mark)] for each in repeat.split(component_mark)]
                for repeat in self.raw(field).split(repetition_mark)
            ]
        return self._repeats[field]

    def time(self, field: int) -> datetime | None:
        if not (text := self.get(field)):
            return None
        if found := _TIME.fullmatch(text):
            whole, fraction = found["whole"].ljust(14, "0"), found["fraction"] or found["milliseconds"] or "0"
            with suppress(ValueError):
                return datetime.fromisoformat(f"{whole[:8]}T{whole[8:]}.{fraction}{found['zone'] or ''}")
        raise UnfitMessage(102, f"{self.name}-{field} is no time of the form YYYYMMDDHHMMSS+ZZZZ")

    def _text(self, part: str) -> str:
        return "" if (text := part.strip()) == '""' else self._unescape(text)

    def _unescape(self, text: str) -> str:
        """The delimiters alone: the library's own way logs the text of any sequence that it does not know."""
        if (escape := self._fields.esc) not in text:
            return text
        marks = dict(zip("FRSTE", self._fields.separators[1:] + escape, strict=True))
        return re.sub(f"{re.escape(escape)}([FRSTE]){re.escape(escape)}", lambda found: marks[found[1]], text)


def parse(text: str) -> list[Segment]:
    """The message's segments, of which the first is its MSH."""
    lines = [line.strip() for line in re.split(r"[\r\n]+", text) if line.strip()]
    header = _HEADER.match(lines[0]) if lines else None
    if header is None or len(set(marks := header[1] + header[2])) < len(marks):
        raise UnfitMessage(100, "the message does not begin with an MSH segment and its delimiters")
    return [Segment(fields) for fields in hl7.parse("\r".join(lines))]


def acknowledgements(message: str, refusal: UnfitMessage | None = None) -> list[str]:
    """Those that MSH-15 and MSH-16 ask for; or, where they say nothing, the one of HL7's original mode."""
    try:
        header = parse(re.split(r"[\r\n]", message.lstrip(), maxsplit=1)[0])[0]
    except UnfitMessage:
        header = parse("MSH|^~\\&|")[0]
    if refusal is None:
        commit, application = "CA", "AA"
    else:
        commit, application = "CR" if refusal.condition == 200 else "CE", "AE" if refusal.condition < 200 else "AR"
    wishes = [_WISHES.get(header.get(field).upper()) for field in (15, 16)]
    if not any(wishes):
        return [_acknowledgement(header, application, refusal, enhanced=False)]
    failed = refusal is not None
    codes = [code for code, wish in zip((commit, application), wishes, strict=True) if wish and wish[failed]]
    # A message that was refused at the door has no second answer.
    return [_acknowledgement(header, code, refusal, enhanced=True) for code in codes[: 1 if failed else 2]]


def _acknowledgement(header: Segment, code: str, refusal: UnfitMessage | None, enhanced: bool) -> str:
    bar, caret, echo = header.raw(1), header.raw(2)[0], header.raw
    now = datetime.now(UTC).strftime("%Y%m%d%H%M%S+0000")
    kind = caret.join(("ACK", re.sub(r"\W", "", header.get(9, 2)), "ACK"))
    route = echo(5) or "posl", echo(6), echo(3), echo(4)
    wish = "NE" if enhanced else ""  # Or the sender might acknowledge the acknowledgement.
    own = ["MSH", echo(2), *route, now, "", kind, secrets.token_hex(10), echo(11) or "P", echo(12) or "2.6"]
    segments = [[bar.join([*own, "", "", wish, wish, "", echo(18)]).rstrip(bar)], ["MSA", code, echo(10)]]
    if refusal is not None:
        cause = "".join(" " if letter in f"{bar}{echo(2)}\r\n" else letter for letter in str(refusal))
        condition = caret.join((str(refusal.condition), _CONDITIONS[refusal.condition], "HL70357"))
        segments[-1].append(cause)
        segments.append(["ERR", "", "", condition, "E", "", "", "", cause])
    return "".join(f"{bar.join(fields)}\r" for fields in segments)
