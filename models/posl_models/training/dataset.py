"""A sample's stays as a table for training: the same Z that the learner stage would have made of them."""

from collections.abc import Sequence
from itertools import chain, compress

import numpy as np

from posl_models.candidates import CHANGES, POOLED
from posl_models.core.batch import BATCH_SIZE, rows_of
from posl_models.core.compiled import Flags, Floats, Ints
from posl_models.core.delay import Delay, by_row
from posl_models.core.layout import Layout
from posl_models.features.summary.measurements import other_measurements
from posl_models.features.summary.summariser import Summariser
from posl_models.features.thresholds import Thresholds
from posl_models.features.time.grid import Grid
from posl_models.learners.individual.adapted import AdaptedInputs
from posl_models.learners.individual.library import IndividualLibrary
from posl_models.learners.outside import OutsideForecasts
from posl_models.training.sample import Stay
from posl_schemas.settings import Settings


class Dataset:
    """A row for each step at which the target was read, by stay and then by time."""

    def __init__(self, settings: Settings, stays: Sequence[Stay]) -> None:
        self._settings, self.stays = settings, stays
        slots = np.repeat(np.arange(len(stays)), [len(stay.steps) for stay in stays])
        steps = np.concatenate([np.array(stay.steps, np.int64) for stay in stays])
        readings = np.frombuffer(b"".join(stay.readings for stay in stays)).reshape(len(steps), -1)
        times = np.concatenate([np.array(stay.times, np.int64) for stay in stays])
        layout = Layout()
        summariser = Summariser(settings, layout)
        rows = rows_of(len(steps), step=steps, time=times)
        z = summariser.run(np.zeros((len(stays), layout.size)), slots, rows, readings)

        read = ~np.isnan(readings[:, 0])
        self.features, self.z, self.target = summariser.names, z[read], readings[read, 0]
        self.rows, self.slots, self.steps, self.times = rows[read], slots[read], steps[read], times[read]
        self.numbers = Grid(settings).numbers(self.times)  # Unlike `steps`, they are the same for all at one time.
        self.baselines = [*compress(chain.from_iterable(stay.baseline_of_each_step() for stay in stays), read.tolist())]
        self.rows["threshold"] = (thresholds := Thresholds(settings)).default
        thresholds.fill(self.rows, self.baselines)

    def changes(self, horizon: int) -> Floats:
        """How far the target moved in `horizon` steps, or NaN if it was not read then."""
        later, is_read = self.later(horizon)
        return np.where(is_read, self.target[later] - self.target, np.nan)

    def later(self, steps: int | Ints, rows: Ints | slice = slice(None)) -> tuple[Ints, Flags]:
        """The row so many steps after each, and whether there is one."""
        keys = self.slots << 40 | self.steps
        later = np.minimum(np.searchsorted(keys, keys[rows] + steps), len(keys) - 1)
        return later, keys[later] == keys[rows] + steps

    def drop_signals(self) -> None:
        """Hide the other signals from some rows, so that the learners also serve a monitor that lacks them."""
        random, share = np.random.default_rng(self._settings.trainer.seed), self._settings.trainer.signal_dropout
        target_alone = random.random(len(self.z)) < share
        for signal in other_measurements(self._settings):
            columns = np.array([name.rpartition(".")[0] == signal for name in self.features])
            self.z[np.ix_(target_alone | (random.random(len(self.z)) < share / 6), columns)] = np.nan

    def online_changes(self, with_individual: bool) -> Floats:
        """By row, horizon and individual learner or outside forecast. Being online, they are out of sample."""
        settings, size = self._settings, len(self._settings.individual)
        changes = np.zeros((len(self.z), len(settings.ensemble_horizons), size + len(settings.outside)))
        OutsideForecasts(settings, self.features).fill(self.z, changes, size)
        if with_individual:
            delay = Delay(layout := Layout(), settings.ensemble_horizons)
            first = delay.columns(size).start
            library = IndividualLibrary(
                settings.individual, self.features, layout, delay, first, prudent=settings.prudent
            )
            self._replay(library, layout, delay, self.z, changes[..., :size])
        return changes

    def adapted_changes(self, h: int, rows: Ints, historical: Floats, pooled: Floats) -> Floats:
        """The same for the adapted learners at some rows of one horizon, given out-of-fold changes and their blend."""
        settings, adapted = self._settings, AdaptedInputs(self._settings)
        table = np.full((len(self.z), len(settings.ensemble_horizons), CHANGES + len(settings.candidates)), np.nan)
        table[rows, h, POOLED], table[rows, h, CHANGES : CHANGES + historical.shape[1]] = pooled, historical
        delay = Delay(layout := Layout(), settings.ensemble_horizons)
        library = adapted.library(layout, delay, delay.columns(table.shape[2]).start)
        self._replay(library, layout, delay, adapted.select(self.z, table.reshape(-1, table.shape[2])), table)
        return table[rows, h, -len(settings.adapted) :]

    def _replay(self, library: IndividualLibrary, layout: Layout, delay: Delay, z: Floats, table: Floats) -> None:
        """`table` is the first columns of the delay's, before and after."""
        for stay in np.split(np.arange(len(z)), np.flatnonzero(np.diff(self.slots)) + 1):
            state = layout.new()[None]
            for some in np.split(stay, range(BATCH_SIZE, len(stay), BATCH_SIZE)):
                batch = delay.open(state, np.zeros(len(some), np.int64), self.rows[some], z[some])
                own = by_row(batch, len(delay.horizons))[..., : table.shape[2]]
                own[:] = table[some]
                library.run(batch)
                delay.close(batch)
                table[some] = own
