"""The readings of a long table, where each row names its signal."""

import re
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from posl.readers.cells import Place, texts
from posl.readers.choice import target_question
from posl.readers.columns import BODY_SITES, METHODS
from posl.readers.items import FAHRENHEIT_ITEMS, labelled_signal
from posl.readers.recording import ReadOptions, ValuesOf
from posl.readers.signals import CUFF, may_be_cuff, names_cuff, plain, pressure_channel, signal_name, split_unit
from posl.readers.sites import Circumstances
from posl.readers.vocabulary import Coding
from posl_schemas.signals import split_lead

_SITES = (*BODY_SITES, "site", "sitecode", "sitename")
# Further codes and names of the reading.
_ALIASES = re.compile(
    r"(alt|alternate|local|source)?(loinc|mdc|snomed|sct|code|display)(ct|code|text|name|display)?\d?|"
    r"label|name|itemid|parameter|description"
)

ReadValues = Callable[[pd.Series, str, str, str], np.ndarray]  # From cells, their signal, label and unit.


class LongForm:
    def __init__(self, place: Place, options: ReadOptions, wanted: set[str], values: ReadValues) -> None:
        self._place, self._options, self._wanted, self._values = place, options, wanted, values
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
            if signal is None or split_lead(signal, settings.context)[0] not in self._wanted:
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
