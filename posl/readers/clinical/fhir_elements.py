"""The parts of FHIR's resources that are read."""

from typing import Any

import msgspec

from posl.readers.shared.vocabulary import Coding

_VOID = ("cancelled", "entered-in-error")


class _Element(msgspec.Struct, rename="camel"):
    pass


class _Coding(_Element):
    system: str = ""
    code: str | int = ""
    display: str = ""


class _Concept(_Element):
    coding: list[_Coding] = []
    text: str = ""

    @property
    def codings(self) -> list[Coding]:
        coded = [Coding(each.system.strip(), str(each.code).strip(), each.display) for each in self.coding]
        return [*coded, Coding("", "", self.text)] if self.text else coded


class _Quantity(_Element):
    value: float | None = None
    comparator: str = ""
    unit: str = ""
    code: str = ""


class Identifier(_Element):
    system: str = ""
    value: str | int = ""
    use: str = ""
    type: _Concept | str = ""

    @property
    def is_record_number(self) -> bool:
        return any(each.code == "MR" for each in _codings(self.type))


class Reference(_Element):
    reference: str = ""
    identifier: Identifier = msgspec.field(default_factory=Identifier)


class _Period(_Element):
    start: str = ""
    end: str = ""


class _Component(_Element):
    code: _Concept
    value_quantity: _Quantity = msgspec.field(default_factory=_Quantity)
    value_integer: float | None = None
    interpretation: list[_Concept] | _Concept = []  # Before R4 there was only one.

    @property
    def flags(self) -> set[str]:
        return {each.code.upper() for each in _codings(self.interpretation)}


class Observation(_Component):
    id: str | int = ""
    status: str = ""
    subject: Reference = msgspec.field(default_factory=Reference)
    method: _Concept = msgspec.field(default_factory=_Concept)
    effective_date_time: str = ""
    effective_instant: str = ""
    effective_period: _Period = msgspec.field(default_factory=_Period)
    component: list[_Component] = []
    body_site: list[_Concept] | _Concept | str = []
    has_member: list[Reference] = []

    @property
    def sites(self) -> list[Coding]:
        return _codings(self.body_site)

    @property
    def is_void(self) -> bool:
        return self.status.strip().lower() in _VOID

    @property
    def effective(self) -> str:
        period = self.effective_period
        return (self.effective_date_time or self.effective_instant or period.end or period.start).strip()


class Patient(_Element):
    id: str | int = ""
    gender: str = ""
    birth_date: str = ""
    identifier: list[Identifier] | Identifier = []
    name: Any = None
    is_test: bool = False

    @property
    def identifiers(self) -> list[Identifier]:
        return self.identifier if isinstance(self.identifier, list) else [self.identifier]

    def differs_from(self, other: "Patient") -> bool:
        pairs = (self.gender, other.gender), (self.birth_date, other.birth_date), (self.name, other.name)
        return any(ours and theirs and ours != theirs for ours, theirs in pairs)


def _codings(stated: list[_Concept] | _Concept | str) -> list[Coding]:
    if isinstance(stated, str):
        return [Coding("", stated)]
    return [coding for concept in (stated if isinstance(stated, list) else [stated]) for coding in concept.codings]
