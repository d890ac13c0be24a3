"""Plans as tables hold them, with each value in the row of the time that it is for, made into `NAME+K`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from msgspec.structs import replace

from posl.readers.ordering import Ordering
from posl.readers.shared.recording import Recording, ValuesOf
from posl_models.features.time.grid import Grid, seconds
from posl_schemas.errors import PoslError
from posl_schemas.records import Observation
from posl_schemas.settings import Settings

_MOST_AT_ONCE = 256  # An observation has at most 512 values.


@dataclass
class _Stay:
    origin: int
    plans: dict[str, dict[int, float]]  # By signal and step.
    told: int = 0  # The last step whose plan has been sent.


class Plans:
    """Only signals of the kind `planned` are ever taken from a later row."""

    def __init__(self, settings: Settings) -> None:
        self._planned = [name for name, signal in settings.context.items() if signal.kind == "planned"]
        self._values: dict[str, dict[str, dict[float, float]]] = {}  # By signal, subject and time.
        self._future: list[Recording] = []
        self._stays: dict[str, _Stay] = {}

    @property
    def signals(self) -> list[str]:
        return list(self._values)

    def add_future(self, parts: Iterable[Recording], name: str) -> None:
        """A table that names no subjects is for all of them."""
        self._future = [*parts]
        if not any(signal in part.readings for part in self._future for signal in self._planned):
            unread = [what.label for part in self._future for what in +part.ignored if isinstance(what, ValuesOf)]
            raise PoslError(
                f"{name} has no planned signal. Say which columns are known ahead, also when you train: under "
                f'[signals] in the settings, write {next(iter(unread), "NAME")} = {{ kind = "planned" }}'
            )

    def gather(self, ordering: Ordering, with_leads: set[str]) -> Iterator[str]:
        """Once all has been read, with notes. Columns such as `promo+7` say for themselves what was known when."""
        ids, plain = (
            np.array(list(ordering.subjects), object),
            [each for each in self._planned if each not in with_leads],
        )
        for rows in ordering if plain else ():
            for signal in plain:
                values = rows["values"][:, ordering.signals.index(signal)]
                self._add(signal, ids[rows["subject"]], rows["time"] / 1e6, values)
        strangers: set[str] = set()
        for part in self._future:
            table = part.readings
            for signal in table.columns.intersection(self._planned) if len(table) else ():
                times = (table["time"] - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy()
                for subjects in [table["subject_id"]] if part.id_column else ([each] * len(table) for each in ids):
                    self._add(signal, np.asarray(subjects, object), times, table[signal].to_numpy(float))
                strangers |= set(table["subject_id"] if part.id_column else ()) - ordering.subjects.keys()
        if strangers:
            yield f"{len(strangers):,} subject(s) of --future, such as {min(strangers)!r}, have no readings"

    def _add(self, signal: str, subjects: Any, times: Any, values: Any) -> None:
        given = np.isfinite(values)
        for subject, time, value in zip(subjects[given], times[given].tolist(), values[given].tolist(), strict=True):
            self._values.setdefault(signal, {}).setdefault(subject, {})[time] = value

    def announce(self, observations: Iterable[Observation], settings: Settings) -> Iterator[Observation]:
        """Each value goes with the first reading whose longest horizon reaches it."""
        grid, reach, measured = Grid(settings), max(settings.horizons), frozenset(settings.measured)
        stays = self._stays = {}
        for observation in observations:
            subject, time = observation.subject_id, seconds(observation.time)
            if not measured.isdisjoint(observation.values):
                stay = stays[subject] = stays.get(subject) or self._begin(subject, grid, grid.origin(time))
                now = grid.step_of(stay.origin, time)
                steps, stay.told = range(max(now, stay.told) + 1, now + reach + 1), now + reach
                news = [
                    (f"{name}+{at - now}", plan[at]) for name, plan in stay.plans.items() for at in steps if at in plan
                ]
                while len(news) > _MOST_AT_ONCE:
                    yield Observation(subject, observation.time, dict(news[:_MOST_AT_ONCE]), observation.baseline)
                    del news[:_MOST_AT_ONCE]
                observation = replace(observation, values=dict(news) | observation.values)
            if observation.exit:
                stays.pop(subject, None)
            yield observation

    def shortfalls(self) -> Iterator[str]:
        """Once all has been announced: the plans that do not reach as far as the last forecasts."""
        for name in self._values:
            if short := [subject for subject, stay in self._stays.items() if stay.told not in stay.plans[name]]:
                yield (
                    f"the plan of {name!r} ends before the longest horizon for {len(short):,} subject(s), such as "
                    f"{short[0]!r}: give the rest in `future`"
                )

    def _begin(self, subject: str, grid: Grid, origin: int) -> _Stay:
        """Of several values in a step, the first counts, so that Sunday's does not pass for Friday's."""
        latest_first = {
            name: sorted(each.get(subject, {}).items(), reverse=True) for name, each in self._values.items()
        }
        return _Stay(
            origin, {name: {grid.step_of(origin, time): x for time, x in each} for name, each in latest_first.items()}
        )
