"""Which visit a subject's readings belong to, so that news of another visit or another id does not end the stay."""

from typing import NamedTuple

from posl.readers.hl7_identity import Identifier, bed_id, identifiers
from posl.readers.hl7_message import Segment

# Table 0004: emergency, outpatient, preadmit and recurring; then inpatient and obstetrics. The others say nothing.
_NOT_ADMITTED = ("E", "O", "P", "R")
_CLASSES = (*_NOT_ADMITTED, "I", "B")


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
