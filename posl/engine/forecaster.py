"""The public face of the driver: observations in, records out."""

import os
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Self

from posl.engine.choosing import Choice, ModelLike, SettingsLike, as_model
from posl.engine.driver import Driver, Owed
from posl.engine.saving import decode_driver, encode_driver
from posl_models.pooled.gaps import model_gaps
from posl_models.pooled.model import PooledModel
from posl_schemas.decoding import to_observation
from posl_schemas.errors import PoslError, warn_of
from posl_schemas.files import atomic_path
from posl_schemas.records import Forecast, Observation, WarningEvent


class Forecaster:
    """Forecasts any number of subjects as their observations come, exactly as the Kafka pipeline would.

    Parameters
    ----------
    model
        A `PooledModel`, the path of one, or "starter". With none, each subject learns from its own past alone. Assign
        to `model` later to take up another.
    settings
        Changes on top of the model's own settings, or of the default ones if there is no model: a dictionary or the
        path of a TOML file. Whole `Settings` are taken as they are.
    on_warning
        Is called with each `WarningEvent` that the pipeline would publish on `posl.warnings`. If it raises, it still
        gets the other events; then its error is raised, and the next call returns the forecasts.

    Attributes
    ----------
    rejects
        Counts the observations that were not used, by reason.

    Examples
    --------
    >>> forecaster = Forecaster()
    >>> [record] = forecaster.observe({"subject_id": "bed-7", "time": "2021-01-01T11:05:00Z", "values": {"map": 71.5}})
    >>> round(record.horizons[0].forecast, 1)
    71.5
    """

    def __init__(
        self,
        model: ModelLike = None,
        settings: SettingsLike = None,
        on_warning: Callable[[WarningEvent], object] | None = None,
    ) -> None:
        self.on_warning = on_warning
        pooled = as_model(model)
        self._take(Driver(pooled, Choice(pooled, settings).settings()))
        for gap in model_gaps(pooled, self.settings) if pooled and settings is not None else ():
            warn_of(gap)

    def _take(self, driver: Driver) -> None:
        self._driver, self._categories = driver, driver.settings.categories
        self.settings = driver.settings

    @property
    def model(self) -> PooledModel | None:
        """The pooled model in use. One that does not fit the settings is refused, and the one before it stays."""
        return self._driver.model

    @model.setter
    def model(self, model: ModelLike) -> None:
        pooled, settings = as_model(model), self._driver.settings
        if pooled and pooled is not self.model:
            pooled.check(settings)
            for gap in model_gaps(pooled, settings):
                warn_of(gap)
        self._driver.model = pooled

    @property
    def rejects(self) -> Counter[str]:
        return self._driver.rejects

    @rejects.setter
    def rejects(self, counts: Mapping[str, int]) -> None:
        self._driver.rejects = counts if isinstance(counts, Counter) else Counter(counts)

    @property
    def salvaged(self) -> Counter[str]:
        """Old observations that were no loss: exact repeats, as `resent`, and those for a gap, as `backfilled`."""
        return self._driver.learner.counts

    def observe(self, observation: Observation | Mapping[str, Any]) -> list[Forecast]:
        """Take one observation, and return a record for each step that it closes: as a rule, one.

        Parameters
        ----------
        observation
            An `Observation`, or a mapping with the same fields.

        Examples
        --------
        >>> forecaster = Forecaster(settings={"horizons": [1, 10]})
        >>> [record] = forecaster.observe({"subject_id": "a", "time": "2021-01-01T11:05:00Z", "values": {"map": 70}})
        >>> [ahead.target_time.strftime("%H:%M") for ahead in record.horizons]
        ['11:06', '11:15']
        """
        return self.observe_many([observation])

    def observe_many(self, observations: Iterable[Observation | Mapping[str, Any]]) -> list[Forecast]:
        """The same records as `observe` would give one by one, at a fraction of the cost.

        Parameters
        ----------
        observations
            Of any subjects, each subject's in time order.

        Examples
        --------
        >>> beds = [{"subject_id": bed, "time": "2021-01-01T11:05:00Z", "values": {"map": 70}} for bed in "ab"]
        >>> [record.subject_id for record in Forecaster().observe_many(beds)]
        ['a', 'b']
        """
        checked = [to_observation(observation, self._categories) for observation in observations]
        driver = self._driver
        forecasts, events = driver.owed.forecasts, deque(driver.owed.events)
        driver.owed = Owed()  # `on_warning` may itself observe, copy or save.
        try:
            for batch in driver.batches(checked):
                forecasts += batch.records()
                events += batch.events() if self.on_warning else ()
            self._tell(events)
        except BaseException as error:
            driver.owed = Owed(forecasts + driver.owed.forecasts, [*events, *driver.owed.events])
            error.add_note(f"The next call returns the {len(forecasts):,} forecast(s) made, even `observe_many([])`.")
            raise
        return forecasts

    def _tell(self, events: deque[WarningEvent]) -> None:
        """The first error is raised as it is, not in a group, so that the caller's `except` knows it."""
        errors: list[Exception] = []
        while events and self.on_warning:
            try:
                self.on_warning(events.popleft())
            except Exception as error:
                errors.append(error)
        if errors:
            for later, count in Counter(map(repr, errors[1:])).items():
                errors[0].add_note(f"`on_warning` then raised {later} for {count:,} more event(s).")
            raise errors[0]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the settings, the model and every subject's state to one file. It holds ids and recent readings.

        Parameters
        ----------
        path
            A file that is there is replaced only once the new one is whole.
        """
        data = encode_driver(self._driver)
        try:
            decode_driver(data, self._driver.settings)
        except PoslError as error:
            raise PoslError(f"{path} is left as it was, because what was to be saved would not load: {error}") from None
        with atomic_path(Path(path)) as draft:
            draft.write_bytes(data)

    @classmethod
    def load(cls, path: str | os.PathLike[str], settings: SettingsLike = None) -> Self:
        """A forecaster that carries on where the saved one was.

        Parameters
        ----------
        path
            A file that `save` wrote.
        settings
            Changes to the saved settings, or whole `Settings`. Settings that name code must be passed again.

        Examples
        --------
        >>> from tempfile import TemporaryDirectory
        >>> with TemporaryDirectory() as folder:
        ...     Forecaster(settings={"horizons": [10]}).save(f"{folder}/ward.posl")
        ...     Forecaster.load(f"{folder}/ward.posl").settings.horizons
        (10,)
        """
        try:
            return cls._of(decode_driver(Path(path).read_bytes(), settings))
        except PoslError as error:
            raise PoslError(f"{path}: {error}") from None

    def copy(self) -> Self:
        """An independent forecaster in the same state, as for trying out what would follow from an observation."""
        twin = self._of(decode_driver(encode_driver(self._driver), self._driver.settings))
        twin.on_warning = self.on_warning
        return twin

    def __copy__(self) -> Self:
        return self.copy()

    def __deepcopy__(self, _: object) -> Self:
        return self.copy()

    @classmethod
    def _of(cls, driver: Driver) -> Self:
        forecaster = cls.__new__(cls)
        forecaster.on_warning = None
        forecaster._take(driver)
        return forecaster
