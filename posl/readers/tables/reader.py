"""From the cells of a table, wide or long, to readings."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from posl.readers.shared.recording import NO_SUBJECT, NO_TIME, ReadOptions, Recording, Stays, ValuesOf
from posl.readers.shared.signals import CUFF, convert, plain, signal_name, split_unit, unnumbered
from posl.readers.shared.vocabulary import OTHER_SITE, Coding, names_other_site
from posl.readers.tables.advice import Excerpt, no_column, other_layout
from posl.readers.tables.cells import categories, count_filled, is_missing, lenient_numbers, numbers, texts
from posl.readers.tables.columns import BODY_SITES, find_roles, joined_columns, spellings_of, time_columns
from posl.readers.tables.grids import Grid
from posl.readers.tables.identity import ONE_SUBJECT, SubjectDoubts, id_columns, patient_column, subject_ids
from posl.readers.tables.joined_times import JoinedTimes
from posl.readers.tables.layout import laid_out
from posl.readers.tables.long_form import LongForm, challenge_descriptors
from posl.readers.tables.times import UTC_TIME, settle_repeated_hour, to_utc
from posl.readers.tables.wide_form import ColumnChoice
from posl_schemas.errors import PoslError

PANEL_TARGET = "value"
_COMMENTS = ("# ", "#group", "#datatype", "#default")  # InfluxDB repeats its annotations above each table.


class TableReader:
    """`subject` serves if there is no such column. What had to be assumed is added to `notes`."""

    def __init__(self, grid: Grid, subject: str, options: ReadOptions, notes: list[str]) -> None:
        grid, options, self._labels = laid_out(grid, options, notes)
        self.excerpt = Excerpt(grid.place.name, options)
        self._grid, self._place, self._subject, self._options, self._notes = grid, grid.place, subject, options, notes
        self._times = JoinedTimes(grid.place, options, grid.chunks)
        self._units: dict[str, str] | None = None
        self._choice = ColumnChoice(grid, options, notes)
        self._long = LongForm(grid.place, options, self._values)
        self._doubts = SubjectDoubts(grid.place, options)
        self._repeated: list[pd.DataFrame] = []
        self._shared_times = 0  # Repeats of the target's time, where all rows are taken for one subject.
        self._trend = 0  # Steps forward in time, less those back.

    def __iter__(self) -> Iterator[Recording]:
        for chunk in self._grid.chunks():
            yield self._read(chunk)
        last = pd.DataFrame({"subject_id": pd.Series(dtype=str), "time": pd.Series(dtype=UTC_TIME)})
        if self._repeated:
            last = pd.concat(self._repeated)
            series = [last["subject_id"], last.pop(" series")]
            last["time"] = settle_repeated_hour(last["time"], series, self._trend < 0, self._place, self._options).array
        self._notes += [*self._long.finish(), *self._place.settle_marks()]
        if self._shared_times and "subject_id" not in self._options.columns:
            self._notes.append(
                f"{self._place.name} is read as one subject, {self._subject!r}, but {self._shared_times:,} row(s) "
                "repeat a time; if it holds several, name their column with --column subject_id=NAME"
            )
        yield Recording(last, {}, self._grid.ignored)

    def own_target(self) -> str | None:
        """The target that the layout names, if no column is the settings': Nixtla's `y`, or a panel's values."""
        options, labels = self._options, self._labels
        if options.settings.target in options.columns:
            return None
        if options.panel:
            return PANEL_TARGET
        has_target = any(signal_name(label, options) == options.settings.target for label in labels)
        return "y" if {"ds", "y"} <= spellings_of(labels).keys() and not has_target else None

    def _read(self, cells: pd.DataFrame) -> Recording:
        roles, ids = self._roles(cells)
        recording = Recording(pd.DataFrame(), id_column="+".join(ids))
        rows = cells = self._data_rows(cells, roles, recording.ignored)
        self.excerpt.rows += len(cells) + recording.ignored[NO_TIME]
        if ids:
            subjects = subject_ids(cells, ids)
            self.excerpt.note_nameless(cells, subjects == "", ids)
            recording.ignored[NO_SUBJECT] += int((subjects == "").sum())
            cells, subjects = cells[subjects != ""], subjects[subjects != ""]
            if (long := subjects.str.len() > 256).any():
                raise self._place.error(subjects, long, "is too long for a subject's id")
            if patient := patient_column(cells.columns, ids):
                pairs = pd.DataFrame({0: subjects.array, 1: texts(cells[patient]).array}).drop_duplicates()
                recording.stays = Stays(ids[0], patient, list(pairs[pairs[1] != ""].itertuples(False, None)))
        else:
            if "name" in roles and (stay := challenge_descriptors(cells, roles)):
                self._subject, baseline, cells = stay
                recording.baselines[self._subject] = baseline
            subjects = pd.Series(self._subject, cells.index, str)
        if "name" in roles:
            values, used = self._long.read(cells, roles, recording.ignored)
            cells, subjects = cells[used], subjects[used]
            values = {signal: column[used] for signal, column in values.items()}
        else:
            values = self._wide(cells, roles, recording.ignored)
            if self._options.settings.target not in values:
                recording.advice = other_layout(cells, roles, self._options)
        if values:
            self._doubts.check(rows, roles, ids)
        if "exit" in roles:
            values["exit"] = numbers(cells[roles["exit"]], "exit", self._place, self._options) > 0
        if "baseline" in roles:
            values["baseline"] = cells[roles["baseline"]].to_numpy()
        readings = pd.DataFrame({"subject_id": subjects.array, "time": pd.NaT, **values}, cells.index)
        recording.readings = (
            self._timed(readings, cells, roles, ids) if len(cells) else readings.astype({"time": object})
        )
        recording.is_numbered = self._times.reader.is_numbered
        if not ids and (target := self._options.settings.target) in values:
            distinct = recording.readings[["time", target]].dropna().drop_duplicates()
            self._shared_times += int(distinct["time"].duplicated().sum())
        return recording

    def _roles(self, cells: pd.DataFrame) -> tuple[dict[str, str], list[str]]:
        """The roles, and the columns of the subject's id."""
        options, spelt = self._options, spellings_of(cells.columns)
        roles = find_roles(cells.columns, options)
        usual = roles.pop("subject_id", None)
        ids = id_columns(cells.columns, usual, options)
        time, subject = options.columns.get("time"), options.columns.get("subject_id")
        if "time" not in roles or (time and plain(time) not in spelt and not joined_columns(time, spelt)):
            raise no_column("time", cells, self._place.name, options)
        said = subject and subject.lower() != ONE_SUBJECT and not (ids and options.subjects_file_has_id)
        if said and plain(subject or "") not in spelt and len(ids) < 2:
            raise no_column("subject_id", cells, self._place.name, options)
        roles |= {"subject_id" + "+" * at: label for at, label in enumerate(ids)}
        for role, label in roles.items():
            name = unnumbered(label)
            if label not in (name, *options.columns.values()) and f"{name}#2" in spelt.values() and " " not in role:
                flags = " or ".join(options.column_flag(role, f"{name}#{number}") for number in (1, 2))
                raise PoslError(f"{self._place.name} has two columns named {name!r}; choose with {flags}")
        is_vscapture = {"relativetime", "systemlocaltime"} <= spelt.keys()
        if is_vscapture and texts(cells[roles["time"]][:1]).str.match(r"\d\d-").any():
            self._times.reader.stated = "dd-mm-yyyy"
        if {"admissionid", "measuredat"} <= {*cells.columns}:  # AmsterdamUMCdb
            self._times.reader.stated = "ms"
        if {"op_id", "chart_time"} <= {*cells.columns}:  # INSPIRE
            self._times.reader.stated = "min"
        return roles, ids

    def _data_rows(self, cells: pd.DataFrame, roles: dict[str, str], ignored: Counter[str]) -> pd.DataFrame:
        """Without the row of units, empty rows, comments and repeats of the header."""
        times = cells[roles["time"]]
        if times.dtype.kind in "Mfiu":
            text = pd.Series(np.where(times.isna(), "", "0"), cells.index, str)
        else:
            text = texts(times)
        odd = ~text.str.contains(r"\d").to_numpy(bool)
        if self._options.missing:
            odd |= is_missing(text, self._options).to_numpy()
        drop = texts(cells.iloc[:, 0]).str.startswith(_COMMENTS).to_numpy(bool, copy=True) if len(cells) else odd
        ignored["comment lines"] += int(drop.sum())
        rows = cells[odd & ~drop]
        at = np.flatnonzero(odd & ~drop)
        if len(rows):
            words = pd.DataFrame({i: texts(rows.iloc[:, i]).str.strip("'\"").array for i in range(rows.shape[1])})
            empty = (words == "").all(axis=1).to_numpy()
            header = (text.iloc[at].str.strip("'\"") == unnumbered(roles["time"])).to_numpy()
            units = np.zeros(len(rows), bool)
            first = int((~empty).argmax())
            if self._units is None and at[first] == first and not empty[first] and _are_units(words.iloc[first]):
                units[first] = True
                ignored["lines of units"] += 1
                self._units = dict(zip(cells.columns, words.iloc[first].str.strip("()[]"), strict=True))
                self._times.reader.stated = "".join(self._units[label] for label in time_columns(roles))
            timeless = is_missing(text.iloc[at], self._options).to_numpy() & ~empty & ~units
            ignored.update({"empty rows": int(empty.sum()), "repeats of the header": int(header.sum())})
            ignored[NO_TIME] += int(timeless.sum())
            drop[at] = empty | header | units | timeless
        self._units = self._units or {}
        return cells[~drop] if drop.any() else cells

    def _wide(self, cells: pd.DataFrame, roles: dict[str, str], ignored: Counter[str]) -> dict[str, np.ndarray]:
        chosen, units = self._choice.of(cells.columns, roles), self._units or {}
        taken = {*roles.values(), *chosen.values()}
        for at, label in enumerate(cells.columns):
            if label not in taken:
                ignored[ValuesOf(label)] += count_filled(cells.iloc[:, at], self._options)
        values = {
            signal: self._values(cells[label], signal, label, units.get(label, "")) for signal, label in chosen.items()
        }
        arterial = [each for each in CUFF if each in values and not names_other_site([Coding("", chosen[each])])]
        for sites in (texts(cells[label]) for label in cells.columns if plain(label) in BODY_SITES):
            elsewhere = sites.isin([each for each in sites.unique() if names_other_site([Coding("", each)], True)])
            for signal in arterial:
                ignored[OTHER_SITE] += int(np.isfinite(values[signal][elsewhere]).sum())
                values[signal] = np.where(elsewhere, np.nan, values[signal])
        if self._place.doubt:  # A column that is not read may show the file's decimal mark too.
            unread = (cells.iloc[:, at] for at, label in enumerate(cells.columns) if label not in taken)
            if any(texts(column).str.fullmatch(r"-?\d+,\d\d?").any() for column in unread):
                self._place.marks.add(",")
        return values

    def _values(self, cells: pd.Series, key: str, label: str, unit: str) -> np.ndarray:
        if (signal := self._options.signal_in(key)) in self._options.settings.categories:
            return categories(cells, self._options)
        if signal not in self._options.settings.ranges:
            return lenient_numbers(texts(cells))
        values = numbers(cells, signal, self._place, self._options)
        try:
            return convert(values, self._options.units.get(signal) or unit or split_unit(unnumbered(label))[1], signal)
        except PoslError as error:
            raise PoslError(f"{self._place.name}, {label!r}: {error}") from None

    def _timed(
        self, readings: pd.DataFrame, cells: pd.DataFrame, roles: dict[str, str], ids: list[str]
    ) -> pd.DataFrame:
        times, local = self._times.read(cells, roles, ids)
        if (target := self._options.settings.target) in readings:
            read = readings[target].notna().to_numpy()
            used = [roles["value"] if "name" in roles else self._choice.of(cells.columns, roles)[target]]
            self.excerpt.add(cells[read], readings[read].assign(time=times[read].array), ids, self._times.labels, used)
        readings["time"] = to_utc(times, local, self._place, self._options).array
        self._trend += int(np.sign(np.diff(times.to_numpy().view("int64"))).sum())
        twice = readings["time"].isna().to_numpy()
        if twice.any():  # They wait for the end of the file, since the hour may span two chunks.
            series = texts(cells[roles["name"]]).array[twice] if "name" in roles else ""
            self._repeated.append(readings[twice].assign(**{"time": times.array[twice], " series": series}))
        return readings[~twice]


def _are_units(words: pd.Series) -> bool:
    return not words.str.fullmatch(r"[-+]?[\d.,]*\d").any()
