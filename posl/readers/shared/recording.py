"""What every reader is given, and what it gives back."""

import shlex
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import date, datetime
from typing import Any, Literal, NamedTuple
from zoneinfo import ZoneInfo

import pandas as pd

from posl_schemas.records import Baseline
from posl_schemas.settings import Settings
from posl_schemas.signals import split_lead

OTHER_EXITS = "discharges and merges that are of another visit, or another kind of id"


class LostRows(str):
    """Among the things that were left out: rows that had readings."""


NO_SUBJECT, NO_TIME = LostRows("rows with no subject"), LostRows("rows with no time")


class ValuesOf(str):
    """Among the things that were left out: a column, or a signal of a long table."""

    label: str

    def __new__(cls, label: str) -> "ValuesOf":
        text = super().__new__(cls, f"values of {label!r}")
        text.label = label
        return text


class Ticks(NamedTuple):
    """The clock of times that are counted."""

    start: float  # In seconds since 1970.
    per_second: float


class Stays(NamedTuple):
    """Whose stays a table's subjects are, and the columns that said so."""

    stay_column: str
    patient_column: str
    patients: list[tuple[str, str]]  # Pairs of a stay and a patient.


class OpenExit(NamedTuple):
    """The exit of a subject whose readings are elsewhere. `holds` takes the subject's visits until then."""

    subject: str
    time: datetime
    holds: Callable[[list[Any]], bool]


@dataclass
class Recording:
    # subject_id (str), time (UTC, microseconds), a column for each signal (or `signal+K`) under our names and units,
    # and optionally the bool column exit and the column baseline, of covariates that come with a row.
    readings: pd.DataFrame
    baselines: dict[str, Baseline] = field(default_factory=dict)
    ignored: Counter[str] = field(default_factory=Counter)  # What was left out, and how many.
    # Birth date and sex by subject. The age waits for the subject's first reading, which may be in another file.
    births: dict[str, tuple[date | None, str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    id_column: str = ""  # The table's name for its subjects' ids.
    stays: Stays | None = None
    visits: dict[str, list[tuple[datetime, Any]]] = field(default_factory=dict)  # By subject. None is an exit.
    open_exits: list[OpenExit] = field(default_factory=list)
    is_numbered: bool = False  # Its times are the numbers of steps, held as so many days since 1970.
    advice: str = ""  # On a table that lacks the target: how else it may be laid out.


@dataclass(frozen=True)
class ReadOptions:
    settings: Settings
    timezone: ZoneInfo | None = None
    columns: Mapping[str, str] = field(default_factory=dict)  # From our name to the file's.
    units: Mapping[str, str] = field(default_factory=dict)  # From a signal to its unit in the file.
    date_order: Literal["dmy", "mdy"] | None = None
    time_unit: Literal["ms", "s", "min", "h", "excel"] | None = None
    repeated_hour: Literal["first", "second"] | None = None
    missing: tuple[str, ...] = ()
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    drop_extra_cells: bool = False
    panel: bool = False
    as_is: bool = False
    remembered: Mapping[str, str] = field(default_factory=dict)  # A model's `columns`, for the tables that have them.
    subjects_file_has_id: bool = False  # Then `columns["subject_id"]` may be meant for that file alone.
    may_be_numbered: bool = False  # Whole numbers with no unit are then the numbers of steps.

    def __post_init__(self) -> None:
        if self.timezone is None and self.settings.timezone:
            object.__setattr__(self, "timezone", ZoneInfo(self.settings.timezone))

    def signal_in(self, key: str) -> str:
        """The signal of a key such as `promo+7`."""
        return split_lead(key, self.settings.context)[0]

    @staticmethod
    def column_flag(ours: str, theirs: str) -> str:
        """As it has to be typed."""
        return f"--column {ours}={shlex.quote(theirs)}"
