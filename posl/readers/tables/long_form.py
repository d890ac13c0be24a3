"""The readings of a long table, where each row names its signal."""

import re
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from posl.readers.shared.recording import ReadOptions, ValuesOf
from posl.readers.shared.signals import (
    CUFF,
    is_wanted,
    may_be_cuff,
    names_cuff,
    plain,
    pressure_channel,
    signal_name,
    split_unit,
)
from posl.readers.shared.vocabulary import Circumstances, Coding
from posl.readers.tables.cells import Place, lenient_numbers, texts
from posl.readers.tables.columns import BODY_SITES, METHODS
from posl.readers.tables.items import FAHRENHEIT_ITEMS, labelled_signal
from posl.readers.tables.wide_form import target_question
from posl_schemas.records import Baseline

_SITES = (*BODY_SITES, "site", "sitecode", "sitename")
# Further codes and names of the reading.
_ALIASES = re.compile(
    r"(alt|alternate|local|source)?(loinc|mdc|snomed|sct|code|display)(ct|code|text|name|display)?\d?|"
    r"label|name|itemid|parameter|description"
)

ReadValues = Callable[[pd.Series, str, str, str], np.ndarray]  # From cells, their signal, label and unit.

# The descriptors with which a file of the PhysioNet Challenge 2012 begins.
_NUMBERS = {"age": "age", "height": "height_cm", "weight": "weight_kg"}
_CATEGORIES = {
    "gender": ("sex", {0: "F", 1: "M"}),
    "icutype": ("icu_type", {1: "CCU", 2: "CSRU", 3: "MICU", 4: "SICU"}),
}


class LongForm:
    def __init__(self, place: Place, options: ReadOptions, values: ReadValues) -> None:
        self._place, self._options, self._values = place, options, values
        self._labels: dict[str, set[str]] = {}
        self._lines: set[str] = set()  # Unread pressure channels that could be the target.

    def read(
        self, cells: pd.DataFrame, roles: dict[str, str], ignored: Counter[str]
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """A column for each signal, and which rows had one."""
        settings, in_mimic = self._options.settings, plain(roles["time"]) == "charttime"
        keys = [
            texts(cells[roles["name"]]),
            texts(cells[roles["code"]]) if "code" in roles else pd.Series("", cells.index),
            texts(cells[roles["unit"]]) if "unit" in roles else pd.Series(split_unit(roles["value"])[1], cells.index),
            texts(cells["error"]) == "1" if in_mimic and "error" in cells else pd.Series(False, cells.index),
        ]
        others = [label for label in cells.columns if label not in roles.values()]
        remarks = [each for each in others if plain(each) in (*_SITES, *METHODS) or _ALIASES.fullmatch(plain(each))]
        keys += [texts(cells[label]) for label in remarks]
        values: dict[str, np.ndarray] = {}
        used = np.zeros(len(cells), bool)
        groups = keys[0].groupby([key.to_numpy() for key in keys]).indices
        for (label, code, unit, wrong, *remarked), rows in groups.items():
            said = [(plain(column), Coding("", text)) for column, text in zip(remarks, remarked, strict=True)]
            around = Circumstances(
                sites=[coding for column, coding in said if column in _SITES],
                methods=[coding for column, coding in said if column not in _SITES],
            )
            signal = labelled_signal(label, self._options, code, in_mimic, around)
            if signal is None and around.is_elsewhere([Coding("", code)]) and labelled_signal(label, self._options):
                label = f"{label} at another site"
            elif plain(label) in CUFF and any(names_cuff(each.code) for column, each in said if column in METHODS):
                signal, label = signal_name(CUFF[plain(label)], self._options), f"{label} by cuff"
            if signal is None or not is_wanted(signal, self._options):
                ignored[ValuesOf(label)] += len(rows)
                if pressure_channel(label)[1] == settings.target:
                    self._lines.add(label)
            elif wrong:
                ignored["readings marked as errors"] += len(rows)
            else:
                self._labels.setdefault(signal, set()).add(label)
                kind = object if signal in settings.categories else float
                unit = unit or "F" * ((code or label) in FAHRENHEIT_ITEMS)
                column = values.setdefault(signal, np.full(len(cells), np.nan, kind))
                column[rows], used[rows] = self._values(cells[roles["value"]].iloc[rows], signal, label, unit), True
        return values, used

    def finish(self) -> Iterator[str]:
        """Notes on names that were merged. Those that may mix a cuff with the target are refused."""
        target = self._options.settings.target
        names = self._labels.get(target, set()) - self._options.settings.codes.keys()
        rivals = sorted(names | (self._lines if names != {target} else set()))
        if target in CUFF and target not in self._options.columns and len(set(map(may_be_cuff, rivals))) == 2:
            raise target_question(self._place.name, rivals, self._options)
        for signal, labels in self._labels.items():
            if len(labels) > 1 and signal in self._options.settings.ranges:
                advice = f"; --column {signal}=NAME takes just one"
                yield f"{' and '.join(map(repr, sorted(labels)))} were all read as {signal}{advice}"


def challenge_descriptors(cells: pd.DataFrame, roles: dict[str, str]) -> tuple[str, Baseline, pd.DataFrame] | None:
    """The id, the baseline and the other rows, if the table names one RecordID."""
    names, values = texts(cells[roles["name"]]).str.lower(), texts(cells[roles["value"]])
    ids = values[names == "recordid"]
    if len(ids) != 1:
        return None
    # Weight is measured again later, and only the first is known at entry.
    at_entry = texts(cells[roles["time"]]).str.fullmatch("[0:]+") & names.isin(["recordid", *_NUMBERS, *_CATEGORIES])
    numbers = lenient_numbers(values[at_entry])
    known = {name: float(value) for name, value in zip(names[at_entry], numbers, strict=True) if value >= 0}
    baseline: Baseline = {ours: known[name] for name, ours in _NUMBERS.items() if name in known}
    for name, (ours, levels) in _CATEGORIES.items():
        if name in known and int(known[name]) in levels:
            baseline[ours] = levels[int(known[name])]
    if known.get("height") and known.get("weight"):
        baseline["bmi"] = round(known["weight"] / (known["height"] / 100) ** 2, 1)
    return ids.iloc[0], baseline, cells[~at_entry]
