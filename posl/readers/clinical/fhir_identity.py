"""Whom a FHIR reference stands for. `#id` holds within one resource, and a `urn:` within one Bundle."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from posl.readers.clinical.fhir_elements import Identifier, Patient, Reference
from posl_schemas.errors import PoslError


class Who(NamedTuple):
    issuer: str  # An identifier's system, or a server's address. It may be unknown.
    name: str


class Entry(NamedTuple):
    """Where a resource stands in its file."""

    where: str
    bundle: int  # 0 is outside any.
    url: str


class Patients:
    def __init__(self, patients: list[tuple[Entry, Patient]]) -> None:
        self.described: list[tuple[Who, Patient]] = []
        self._in_bundle: dict[tuple[int, str], Who] = {}
        self._in_file: defaultdict[str, set[Who]] = defaultdict(set)
        reused = _reused_names(patients)
        for entry, patient in patients:
            who = Who(_addressed(entry.url).issuer, _addressed(str(patient.id) or entry.url).name)
            if _is_local(entry) and (not patient.id or who.name in reused):
                who = _identified(patient.identifiers) or who
            self.described.append((who, patient))
            for reference in {entry.url, f"Patient/{patient.id}"} - {"", "Patient/"}:
                self._in_bundle[entry.bundle, reference] = who
                self._in_file[reference].add(who)

    def find(self, subject: Reference, bundle: int, contained: Patient) -> Who | None:
        """None if the reference names nobody, or could name several."""
        reference, stated = subject.reference.strip(), _identified([subject.identifier])
        if reference.startswith("#"):
            if who := _identified(contained.identifiers) or stated:
                self.described.append((who, contained))
            return who
        if who := self._in_bundle.get((bundle, reference)):
            return who
        if found := self._in_file.get(reference):
            return next(iter(found)) if len(found) == 1 else stated
        if reference.startswith("urn:") and stated:
            return stated
        return _addressed(reference) if reference else stated


def subject_ids(everyone: Iterable[Who]) -> dict[Who, str]:
    """The name alone, unless two issuers have given it."""
    issuers: defaultdict[str, set[str]] = defaultdict(set)
    for issuer, name in everyone:
        issuers[name].add(issuer)
    return {
        Who(issuer, name): f"{issuer}|{name}" if issuer and len(several - {""}) > 1 else name
        for name, several in issuers.items()
        for issuer in several
    }


def _is_local(entry: Entry) -> bool:
    """Whether no server vouches for the resource's id."""
    return entry.bundle > 0 and not entry.url.startswith("http")


def _reused_names(patients: list[tuple[Entry, Patient]]) -> set[str]:
    """The ids and urns that stand for one patient in one Bundle, and for another in the next."""
    first: dict[str, Patient] = {}
    reused = set()
    for entry, patient in patients:
        if _is_local(entry) and (name := _addressed(str(patient.id) or entry.url).name):
            other = first.setdefault(name, patient)
            ours, theirs = ({_identified([one]) for one in each.identifiers} - {None} for each in (patient, other))
            if ours and theirs:
                reused |= set() if ours & theirs else {name}
            elif patient.differs_from(other):
                raise PoslError(
                    f"{entry.where}: {name!r} also stands for a Patient of another sex, name or date of birth"
                    "; give each Patient an `identifier`"
                )
    return reused


def _identified(identifiers: list[Identifier]) -> Who | None:
    """By the medical record number, if there is one. The order makes no difference."""
    ranked = [
        (not each.is_record_number, each.use == "old", Who(each.system.strip(), value))
        for each in identifiers
        if (value := str(each.value).strip())
    ]
    return min(ranked)[-1] if ranked else None


def _addressed(reference: str) -> Who:
    """
    >>> _addressed("https://example.org/fhir/Patient/007/_history/2")
    Who(issuer='example.org/fhir', name='007')
    """
    server, _, name = reference.partition("/_history/")[0].rpartition("Patient/")
    return Who(server.rpartition("://")[2].rstrip("/"), name.removeprefix("urn:uuid:"))
