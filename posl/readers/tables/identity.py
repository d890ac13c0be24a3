"""Whose the rows of a table are, and when that has to be asked."""

import re
from collections.abc import Collection, Iterable
from functools import cache

import pandas as pd

from posl.readers.shared.recording import ReadOptions
from posl.readers.shared.signals import plain, signal_name
from posl.readers.tables.cells import Place, is_missing, texts
from posl.readers.tables.columns import (
    BEDS,
    BODY_SITES,
    PATIENTS,
    ROLE_NAMES,
    STAYS,
    joined_columns,
    spellings_of,
    time_columns,
)
from posl.readers.tables.times import holds_clocks, holds_dates
from posl_schemas.errors import PoslError

ONE_SUBJECT = "none"  # As in --column subject_id=none.
_ID_WORDS = re.compile(
    r"\b(id|uid|uuid|no|nr|num|number|key|pat|pt|room|bed|case|stay|visit|enc|series|serial|device|monitor|sensor|"
    r"station|store|shop|host|site|ward|study|animal|person|record)\b|patient|subj|participant|encounter|admission|"
    r"(room|bed|case|pat|device|series|study|user)(id|no|nr|num)"
)
_STATE_WORDS = re.compile(
    r"note|comment|remark|event|alarm|alert|rhythm|status|state\b|mode|phase|quality|flag|position|posture|activity|"
    r"annotation|marker|source|method|unit|weekday|day|month|drug|sedation|nurse|caregiver"
)
_TIME_WORDS = re.compile(r"hour|time|minute|period|interval|slot|\b(h|hh|he|hr|min|sec)\b")
_NO_WORD = re.compile(
    r"(?i)[-+\u2212]?[\d.,]+(e[-+]?\d+)?|[-+]?inf|-+|n/?a|nan|null|true|false|yes|no|on|off|"
    r".*\d:\d\d.*|\d+([-/.]\d+){2}"
)


def id_columns(labels: Collection[str], usual: str | None, options: ReadOptions) -> list[str]:
    """The columns that make a subject's id. `--column subject_id=ward+bed` joins two."""
    spelt, given = spellings_of(labels), options.columns.get("subject_id", "")
    if given and plain(given) not in spelt:
        if given.lower() == ONE_SUBJECT:
            return []
        if joined := joined_columns(given, spelt):
            return joined
    if {"_field", "_value"} <= {*spelt.values()} and not usual:  # InfluxDB's other columns are a series' tags.
        return [label for label in labels if label[:1] not in "_" and label not in ("result", "table")]
    return [usual] if usual else []


def subject_ids(cells: pd.DataFrame, labels: list[str]) -> pd.Series:
    """Empty where a part is missing."""
    ids, *parts = (texts(cells[label]) for label in labels)
    for part in parts:
        ids = (ids + "/" + part).where((ids != "") & (part != ""), "")
    return ids


def patient_column(labels: Iterable[str], ids: list[str]) -> str | None:
    """The patient's column, if the subjects are stays."""
    if len(ids) != 1 or plain(ids[0]) not in STAYS.split():
        return None
    spelt = spellings_of(labels)
    return next((spelt[name] for name in PATIENTS.split() if name in spelt), None)


class SubjectDoubts:
    """Looks, chunk by chunk, for a column that may tell apart subjects who would be read as one."""

    def __init__(self, place: Place, options: ReadOptions) -> None:
        self._place, self._options = place, options
        self._first: dict[str, str] = {}

    def check(self, cells: pd.DataFrame, roles: dict[str, str], ids: list[str]) -> None:
        by_bed = len(ids) == 1 and plain(ids[0]) in BEDS.split()  # Each ward has a bed 1.
        if "subject_id" in self._options.columns or (ids and not by_bed) or not len(cells):
            return
        keys = [*ids, *time_columns(roles), *(roles[role] for role in ("name", "code") if role in roles)]
        moments = cache(lambda: cells[keys].astype(str).groupby(keys, sort=False, dropna=False).ngroup())
        shared = cache(lambda: bool(moments().duplicated().any()))
        for label in sorted(cells.columns, key=lambda label: not names_id(label)):
            if not label or label in roles.values() or self._is_known(label, roles):
                continue
            named, wordy = names_id(label), _is_wordy(cells[label])
            if not (named or wordy or (not by_bed and shared())):
                continue
            every = texts(cells[label])
            values = every[~is_missing(every, self._options)]
            if not len(values) or (not named and len(values) < 0.9 * len(cells)):
                continue
            kinds = list(dict.fromkeys([self._first.setdefault(label, values.iloc[0]), *values.unique()]))
            if len(kinds) < 2 or ("name" in roles and _follows(every, texts(cells[roles["name"]]))):
                continue
            if not by_bed and (named or (wordy and not _STATE_WORDS.search(_words(label)))):
                doubt = values.duplicated().any() or shared()  # Else it numbers the rows.
            else:
                doubt = (
                    2 * len(kinds) <= len(values)
                    and splits(moments(), every)
                    and not (holds_dates(every) or is_time_of_day(label, every))
                )
            if doubt:
                raise self._question(label, kinds, ids)

    def _is_known(self, label: str, roles: dict[str, str]) -> bool:
        is_site = plain(label) in BODY_SITES
        return is_site or bool(signal_name(label, self._options)) or ("name" in roles and plain(label) in ROLE_NAMES)

    def _question(self, label: str, kinds: list[str], ids: list[str]) -> PoslError:
        joined = self._options.column_flag("subject_id", "+".join([label, *ids]))
        alone = self._options.column_flag("subject_id", ids[0] if ids else ONE_SUBJECT)
        return PoslError(
            f"{self._place.name}: {label!r} may tell subjects apart, "
            f"as it has {kinds[0][:40]!r} and {kinds[1][:40]!r}"
            f". Give {joined} if it does, or {alone} if it does not"
        )


def names_id(label: str) -> bool:
    return bool(_ID_WORDS.search(_words(label))) and "alarm" not in _words(label)


def is_time_of_day(label: str, cells: pd.Series) -> bool:
    """Whether a column may be the hour or the period within a date."""
    return holds_clocks(cells) or (bool(_TIME_WORDS.search(_words(label))) and not _is_wordy(cells))


def _words(label: str) -> str:
    """
    >>> _words("PatNo_2")
    'pat no 2'
    """
    return re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", label).lower()


def _is_wordy(cells: pd.Series) -> bool:
    kinds = [text for cell in cells.dropna().astype(str).unique()[:100] if (text := cell.strip())]
    return 2 * sum(not _NO_WORD.fullmatch(kind) for kind in kinds) >= max(len(kinds), 1)


def _follows(values: pd.Series, names: pd.Series) -> bool:
    """Whether a column goes with the signal, as the device or the category does in a long table."""
    return bool(values.nunique() > 1 and values.groupby(names.to_numpy()).nunique().max() == 1)


def splits(moments: pd.Series, values: pd.Series) -> bool:
    """Whether many rows share a time, and this column tells nearly all of those apart."""
    shared = moments.duplicated().sum()
    still = pd.DataFrame({"moment": moments.array, "value": values.array}).duplicated().sum()
    return bool(shared >= max(2, 0.1 * len(moments)) and still <= 0.1 * shared)
