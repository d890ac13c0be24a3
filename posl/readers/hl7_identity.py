"""Whom an HL7 v2 message is about. An id depends on the message alone, so every file and gateway gives the same."""

from typing import NamedTuple

from posl.readers.hl7_message import Segment, UnfitMessage

_MAX_ID_LENGTH = 256
# Table 0203: a medical record number, a patient's internal or external id, and an id with no type.
_ID_TYPES = ("MR", "PI", "PT", "")
_WARD, _ROOM, _BED, _FACILITY, _STATUS, _KIND = range(6)
# No two of these are equally long, so a short id can stand for one location only.
_SHORT_FORMS = ((_BED,), (_WARD, _BED), (_WARD, _ROOM, _BED), (_FACILITY, _WARD, _ROOM, _BED))
_ESCAPES = str.maketrans({"\\": "\\E\\", "^": "\\S\\", "&": "\\T\\"})
_EXTERNAL_IDS = (("PID", 2), ("MRG", 4))


class Identifier(NamedTuple):
    kind: str
    authority: tuple[str, ...]  # Its local name, and its universal id.
    number: str

    @property
    def names_patient(self) -> bool:
        """Unlike the number of an account, a passport or an insurance."""
        return self.kind in _ID_TYPES

    def shares_authority(self, other: "Identifier") -> bool:
        """As far as both say. The universal id counts for more than the name."""
        stated = [pair for pair in zip(self.authority[:2], other.authority[:2], strict=False) if all(pair)]
        return not stated or stated[-1][0].casefold() == stated[-1][1].casefold()

    def may_be(self, other: "Identifier") -> bool:
        is_alike = self.kind == other.kind if self.kind and other.kind else self.names_patient and other.names_patient
        return self.number == other.number and is_alike and self.shares_authority(other)


def identifiers(segment: Segment | None, *fields: int) -> list[Identifier]:
    """From the first of these fields that has any, with the best first. The order of repeats makes no difference."""
    if segment is None:
        return []
    for field in fields:
        found = []
        for repeat in segment.repeats(field):
            number, _, _, authority, kind, *_ = *repeat, *[[""]] * 4
            if number[0]:
                found.append(Identifier(kind[0].upper(), tuple(authority), number[0]))
        if found:
            found.sort(key=lambda each: (_ID_TYPES.index(each.kind) if each.names_patient else len(_ID_TYPES), each))
            implied = "PT" if (segment.name, field) in _EXTERNAL_IDS else ""
            return [each._replace(kind=each.kind or implied) for each in found]
    return []


def patient_id(segment: Segment | None, *fields: int) -> str:
    found = identifiers(segment, *fields)
    return checked(found[0].number) if found else ""


def bed_id(visit: Segment | None, field: int) -> str:
    """A ward alone is no bed: its patients would be taken for one."""
    for location in visit.repeats(field) if visit else ():
        # A bed's status and kind describe it, and may change while the patient stays.
        parts = {at: each for at, each in enumerate(location) if any(each) and at not in (_STATUS, _KIND)}
        if _ROOM in parts or _BED in parts:
            return checked(f"bed-{_spelled(parts)}")
    return ""


def location(visit: Segment | None) -> str:
    """For people to read: the unit, the room and the bed. Some monitors put all three in subcomponents of one."""
    for place in visit.repeats(3) if visit else ():
        if parts := [text for each in place[:_FACILITY] for text in each[:2] if text]:
            return "/".join(parts)[:_MAX_ID_LENGTH]
    return ""


def _spelled(parts: dict[int, list[str]]) -> str:
    """Joined by hyphens where that is unambiguous, and else as HL7 writes it, which always takes a caret."""
    is_plain = all(not any(rest) and not {"-", "^"} & set(first) for first, *rest in parts.values())
    for form in _SHORT_FORMS:
        if is_plain and set(form) == parts.keys():
            return "-".join(parts[at][0] for at in form)
    components = (parts.get(at, []) for at in range(max(parts) + 1))
    return "^".join("&".join(text.translate(_ESCAPES) for text in each).rstrip("&") for each in components)


def checked(subject: str) -> str:
    if len(subject) > _MAX_ID_LENGTH:
        raise UnfitMessage(102, f"the patient id or bed has more than {_MAX_ID_LENGTH} characters")
    return subject
