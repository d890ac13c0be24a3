"""Whom and which visit an HL7 v2 message is about, so that news of another visit or id does not end a stay.

An id depends on the message alone, so every file and gateway gives the same.
"""

from typing import NamedTuple

from posl.readers.clinical.hl7_message import Segment, UnfitMessage

_MAX_ID_LENGTH = 256
# Table 0203: a medical record number, a patient's internal or external id, and an id with no type.
_ID_TYPES = ("MR", "PI", "PT", "")
_WARD, _ROOM, _BED, _FACILITY, _STATUS, _KIND = range(6)
# No two of these are equally long, so a short id can stand for one location only.
_SHORT_FORMS = ((_BED,), (_WARD, _BED), (_WARD, _ROOM, _BED), (_FACILITY, _WARD, _ROOM, _BED))
_ESCAPES = str.maketrans({"\\": "\\E\\", "^": "\\S\\", "&": "\\T\\"})
_EXTERNAL_IDS = (("PID", 2), ("MRG", 4))
# Table 0004: emergency, outpatient, preadmit and recurring; then inpatient and obstetrics. The others say nothing.
_NOT_ADMITTED = ("E", "O", "P", "R")
_CLASSES = (*_NOT_ADMITTED, "I", "B")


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


class Visit(NamedTuple):
    """What one message says of it. Any part may be empty."""

    ids: list[Identifier]  # The patient's, with the subject's first.
    numbers: list[Identifier]
    accounts: list[Identifier]
    bed: str
    patient_class: str
    has_readings: bool = False

    @classmethod
    def of(cls, patient: Segment | None, visit: Segment | None) -> "Visit":
        stated = visit.get(2).upper() if visit else ""
        bed = bed_id(visit, 3) or bed_id(visit, 6)
        numbers, accounts = identifiers(visit, 19), identifiers(patient, 18)
        return cls(identifiers(patient, 3, 2), numbers, accounts, bed, stated if stated in _CLASSES else "")

    def may_be(self, other: "Visit") -> bool:
        """The first thing that both state decides."""
        for ours, theirs in (self.numbers, other.numbers), (self.accounts, other.accounts):
            if ours and theirs:
                return any(one.number == two.number and one.shares_authority(two) for one in ours for two in theirs)
        if self.bed and self.bed == other.bed:
            return True
        if self.ids and other.ids and not any(map(self.ids[0].may_be, other.ids)):
            return False
        return len({self.patient_class, other.patient_class} - {""}) < 2


def updated(known: Visit | None, news: Visit | None) -> Visit | None:
    """Readings show which visit is the monitored one. An admission may add what the monitor does not send."""
    if known is None or news is None:
        return news
    ours, other = (known, news) if known.has_readings > news.has_readings else (news, known)
    if not known.may_be(news):
        return ours
    return ours._replace(
        numbers=ours.numbers or other.numbers,
        accounts=ours.accounts or other.accounts,
        patient_class=ours.patient_class or other.patient_class,
    )


def discharge_ends(subject: str, ended: Visit, known: Visit | None) -> bool:
    """With nothing to compare it with, a patient's monitored visit is taken to be an inpatient's."""
    return known.may_be(ended) if known else subject == ended.bed or ended.patient_class not in _NOT_ADMITTED


def merge_ends(retired: Identifier, survivor: Identifier | None, known: Visit | None) -> bool:
    """Whether the subject with this number goes by this kind of id. The survivor's fills in what is unknown."""
    if known and known.ids:
        own = known.ids[0]
        if survivor and not any(own.authority):
            own = own._replace(authority=survivor.authority)
        return own.may_be(retired)
    return retired.names_patient and (not survivor or survivor._replace(number=retired.number).may_be(retired))
