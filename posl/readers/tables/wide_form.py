"""Which column of a wide table each signal comes from, where several could be it."""

import hashlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from posl.readers.shared.recording import ReadOptions
from posl.readers.shared.signals import (
    CUFF,
    bare_name,
    is_wanted,
    may_be_cuff,
    plain,
    pressure_channel,
    signal_name,
    unnumbered,
)
from posl.readers.tables.cells import distinct, is_missing, lenient_numbers
from posl.readers.tables.columns import time_columns
from posl.readers.tables.grids import Grid
from posl.readers.tables.items import labelled_signal
from posl_schemas.errors import PoslError
from posl_schemas.loading import VITAL_SIGNS

_ONLY_ARTERIAL_MMHG = 50  # The other pressures that monitors measure stay below this.


class _Content(NamedTuple):
    readings: int
    digest: bytes
    level: float


class ColumnChoice:
    """The target's column is never guessed. Another signal's is, with a note."""

    def __init__(self, grid: Grid, options: ReadOptions, notes: list[str]) -> None:
        self._grid, self._options, self._notes = grid, options, notes
        self._chosen: dict[tuple[str, ...], dict[str, str]] = {}
        self._contents: dict[str, _Content] = {}

    def of(self, columns: Iterable[str], roles: dict[str, str]) -> dict[str, str]:
        """From each signal to its column."""
        labels = tuple(label for label in columns if label and label not in roles.values())
        if labels not in self._chosen:
            self._chosen[labels] = self._choose(labels, {*map(plain, time_columns(roles))})
        return self._chosen[labels]

    def _choose(self, labels: tuple[str, ...], times: set[str]) -> dict[str, str]:
        options, target = self._options, self._options.settings.target
        found: dict[str, list[str]] = {}
        for label in labels:
            # What eICU calls sao2 is the pulse oximeter's; elsewhere it is a blood gas.
            eicu = plain(label) == "sao2" and "observationoffset" in times
            signal = labelled_signal(label, options) or (signal_name("spo2", options) if eicu else None)
            if signal and is_wanted(signal, options):
                found.setdefault(signal, []).append(label)
        is_open = target not in (*found, *options.columns, *VITAL_SIGNS) and "y" not in found
        if is_open and "y" in labels and "ds" in times:
            found[target] = ["y"]  # Nixtla's and Prophet's name for the target.
        chosen = {}
        if target in found:
            chosen[target] = self._target(self._named(target, found.pop(target)), labels, CUFF.get(target) in found)
            found |= self._of_same_line(chosen[target], labels, found)
        return chosen | {signal: self._other(signal, self._named(signal, each)) for signal, each in found.items()}

    def _named(self, signal: str, labels: list[str]) -> list[str]:
        """The column that has the very name, if one has."""
        name = self._options.columns.get(signal, signal)
        return [label for label in labels if name in (label, unnumbered(label))] or labels

    def _target(self, labels: list[str], every: tuple[str, ...], has_cuff: bool) -> str:
        target = self._options.settings.target
        said = target in self._options.columns or labels == [target] or labels[0] in self._options.settings.codes
        vague = target in CUFF and not said and any(map(may_be_cuff, labels))
        lines = [each for each in every if vague and each not in labels and pressure_channel(each)[1] == target]
        if len(labels) == 1 and not lines:
            if vague and not has_cuff and "bp" in bare_name(labels[0]) and bare_name(labels[0]) != target:
                self._note(f"{labels[0]!r} is read as {target}, though its name leaves open whether it is a cuff's")
            return labels[0]
        contents = self._content([*labels, *lines])
        live = [label for label in lines if contents[label].readings]
        # A Datex-Ohmeda monitor's `Mean BP` is its cuff, and its first channel is the arterial line by default.
        datex = [*map(bare_name, labels + live)] == ["meanbp", "p1mean"]
        if datex and contents[live[0]].level >= _ONLY_ARTERIAL_MMHG:
            self._note_choice(target, live[0], labels)
            return live[0]
        rivals = labels + lines if vague else [label for label in labels if contents[label].readings] or labels
        if len({contents[label].digest for label in rivals}) == 1:
            return rivals[0]
        raise target_question(self._grid.place.name, rivals, self._options)

    def _of_same_line(self, target: str, labels: tuple[str, ...], found: dict[str, list[str]]) -> dict[str, list[str]]:
        """The other pressures of the target's channel, so that a cuff's do not go with a line's."""
        channel, same = pressure_channel(target)[0], dict[str, list[str]]()
        for label in labels if channel else ():
            own, signal = pressure_channel(label)
            free = signal not in (self._options.settings.target, *self._options.columns, *found.get(signal, ()))
            if own == channel and free and is_wanted(signal, self._options) and label != target:
                same.setdefault(signal, []).append(label)
        return same

    def _other(self, signal: str, labels: list[str]) -> str:
        if len(labels) == 1 or self._options.signal_in(signal) not in self._options.settings.ranges:
            return labels[0]
        contents = self._content(labels)
        best = max(labels, key=lambda label: (not may_be_cuff(label), contents[label].readings))
        if others := [each for each in labels if contents[each].readings and contents[each] != contents[best]]:
            self._note_choice(signal, best, others)
        return best

    def _note_choice(self, signal: str, label: str, others: list[str]) -> None:
        advice = f"; {self._options.column_flag(signal, others[0])} changes that"
        self._note(f"{signal} is read from {label!r}, and not from {' or '.join(map(repr, others))}{advice}")

    def _note(self, text: str) -> None:
        if text not in self._notes:
            self._notes.append(text)

    def _content(self, labels: list[str]) -> dict[str, _Content]:
        """What these columns hold over the whole file."""
        new = [label for label in labels if label not in self._contents]
        digests = {label: hashlib.sha256() for label in new}
        readings, levels = dict.fromkeys(new, 0), dict.fromkeys(new, 0.0)
        for cells in self._grid.chunks() if new else ():
            for label in cells.columns.intersection(new):
                codes, text = distinct(cells[label])
                text = text.mask(is_missing(text, self._options), "")
                values = lenient_numbers(text)
                digests[label].update(pd.util.hash_array(text.to_numpy(object))[codes].tobytes())
                readings[label] += int((text != "").to_numpy()[codes].sum())
                if len(given := values[codes][np.isfinite(values[codes])]):
                    levels[label] = max(levels[label], float(np.median(given)))
        self._contents |= {label: _Content(readings[label], digests[label].digest(), levels[label]) for label in new}
        return self._contents


def target_question(file: str, labels: list[str], options: ReadOptions) -> PoslError:
    target = options.settings.target
    vague = [label for label in labels if may_be_cuff(label)]
    cuff = f", and {vague[0]!r} may be a cuff" if vague and vague != labels else ""
    flags = " or ".join(options.column_flag(target, label) for label in sorted(labels, key=may_be_cuff))
    return PoslError(f"{file}: {' and '.join(map(repr, labels))} could each be {target}{cuff}; choose with {flags}")
