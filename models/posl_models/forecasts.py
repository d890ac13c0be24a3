"""A batch of forecasts, as records for the topic or as columns for a table."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import islice, repeat
from math import isnan
from typing import Any

import numpy as np

from posl_models.candidates import POOLED, Candidates
from posl_models.core.batch import NOT_ASKED, UNWANTED, Batch, Records
from posl_models.core.compiled import Floats, Ints
from posl_models.core.delay import by_row
from posl_models.core.labels import relabel
from posl_models.ensemble.published import FORECAST, LOWER, P_BELOW, SELECTED, UPPER, WEIGHTS, published_width, tally
from posl_models.episodes.alarm import KINDS, NO_SIGNAL, Change, Standing, changes_between
from posl_models.episodes.reasons import named
from posl_models.features.quality import QUALITIES
from posl_models.features.thresholds import fallback_of
from posl_models.features.time.grid import Grid
from posl_schemas.records import CandidateForecast, Forecast, HorizonForecast, WarningEvent
from posl_schemas.settings import PATH_CANDIDATES, Settings

NO_SELECTION = "fallback"
_EPOCH = datetime.fromtimestamp(0, UTC)


class Form:
    """What all the records under these settings have in common."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.settings_id = settings, settings.id
        self.names, self.n_horizons = settings.candidates + PATH_CANDIDATES * settings.has_path, len(settings.horizons)
        self.n_candidates, self.n_knots = len(settings.candidates), len(settings.ensemble_horizons)
        self.options = dict(enumerate([*settings.ensembles, *self.names]))
        self.levels = settings.levels
        self.grid, self._horizons = Grid(settings), np.array(settings.horizons)

    def due(self, rows: Records) -> Ints:
        """The times that are foretold, by row and then by horizon."""
        return self.grid.ahead(rows["time"], self._horizons).ravel()

    def event(
        self, change: Change, subject: str, p_episode: float | None, last_value: float | None, location: str | None
    ) -> WarningEvent:
        return WarningEvent(
            subject_id=subject,
            time=_moment(change.time),
            step=change.step,
            target=self.settings.target,
            event="cleared" if change.reason else "raised",
            kind=KINDS[change.warning.kind] or "no_signal",
            reason=change.reason,
            p_episode=p_episode,
            last_value=last_value,
            location=location,
            threshold=None if isnan(change.threshold) else change.threshold,
            settings_id=self.settings_id,
            cause=change.warning.cause,
            reading=change.warning.reading,
            why=named(change.why) or None,
        )


@dataclass(slots=True)
class Forecasts:
    """The ensembler's batch when it is done, with each row's outlook, and the warnings that ended with their stays."""

    form: Form
    candidates: Candidates
    batch: Batch
    lines: Floats  # The `published` columns and then the quantiles, for each row and horizon.
    outlooks: Records
    ended: dict[int, list[Change]]

    @property
    def settings(self) -> Settings:
        return self.form.settings

    @property
    def asked(self) -> Ints:
        """The rows that have a forecast which is wanted. `rows`, `table` and `columns` have only those."""
        return np.flatnonzero(self.batch.rows["flags"] & (NOT_ASKED | UNWANTED) == 0)

    @property
    def rows(self) -> Records:
        return self.batch.rows[self.asked]

    def table(self, first: int, count: int | None = None) -> Floats:
        """One of the `published` columns, or several, by row and horizon."""
        lines = self.lines[: len(self.outlooks) * self.form.n_horizons]
        columns = lines[:, first : first + (count or 1)].reshape(len(self.outlooks), self.form.n_horizons, count or 1)
        return columns[self.asked] if count else columns[self.asked, :, 0]

    @property
    def weights(self) -> Floats:
        return self.table(WEIGHTS, len(self.form.names))

    @property
    def predictions(self) -> Floats:
        return self.table(WEIGHTS + len(self.form.names), len(self.form.names))

    @property
    def knot_weights(self) -> Floats:
        """The weights within the ensembles, by row, knot and candidate."""
        return self._at_knots(slice(WEIGHTS, WEIGHTS + self.form.n_candidates))

    @property
    def pooled(self) -> Floats:
        """The historical learners' blend, by row and horizon. Between the knots there is none."""
        at_knots = self._at_knots(published_width(self.form.n_candidates) + POOLED)
        horizons = self.settings.ensemble_horizons, self.settings.horizons
        return relabel(at_knots, np.nan, None, horizons) + self.rows["level"][:, None]

    def _at_knots(self, columns: int | slice) -> Floats:
        return by_row(self.batch, self.form.n_knots)[..., columns][self.asked]

    def tallies(self) -> Floats:
        """By knot: how earlier forecasts turned out at these steps."""
        return tally(self.batch, self.form.n_knots)

    def records(self) -> list[Forecast]:
        return list(self.each_record())

    def each_record(self) -> Iterator[Forecast]:
        """For a caller that drops each before it takes the next, whose memory then stays in the processor's cache."""
        form, given, answers = self.form, self.candidates, self._answers()
        settings, n_horizons, outlooks = form.settings, form.n_horizons, self.outlooks
        rows = zip(given.subjects, given.locations, given.rows.tolist(), outlooks.tolist(), strict=True)
        for subject, location, row, outlook in rows:
            _, step, seconds, flags, quality, _, level, _, age, _, _, threshold = row
            p_episode, _, _, kind, reading, has_record, _, _, _, _, why = outlook
            horizons, is_asked = [*islice(answers, n_horizons)], not flags & NOT_ASKED
            if has_record:
                yield Forecast(  # With more keywords, Python would build a dictionary for each call.
                    subject,
                    _moment(seconds),
                    step,
                    settings.target,
                    "ok" if is_asked else "no_target",
                    None if isnan(level) else level,
                    None if isnan(age) else int(age),
                    QUALITIES[quality] if is_asked else None,
                    given.model_id,
                    horizons if is_asked else [],
                    p_episode=None if isnan(p_episode) else p_episode,
                    warning=KINDS[kind],
                    location=location,
                    threshold=None if isnan(threshold) else threshold,
                    settings_id=form.settings_id,
                    cause=Standing.of(kind, reading).cause if kind == NO_SIGNAL else None,
                    reading=reading or None,
                    threshold_fallback=fallback_of(flags) if settings.threshold_by else None,
                    why=named(why) if why else None,
                )

    def events(self) -> list[WarningEvent]:
        """The warnings that were raised or cleared, in order."""
        given, events = self.candidates, list[WarningEvent]()
        for i in sorted({*self.ended, *np.flatnonzero(self.outlooks["is_news"]).tolist()}):
            # The row that ends a stay knows nothing of it.
            events += [self.form.event(change, given.subjects[i], None, None, None) for change in self.ended.get(i, ())]
            p_episode, _, _, kind, reading, _, is_news, was_silent, kind_before, reading_before, why = (
                self.outlooks.item(i)
            )
            if is_news:
                step, time, level = (given.rows[name].item(i) for name in ("step", "time", "level"))
                before = Standing.of(kind_before, reading_before, was_silent)
                changes = changes_between(
                    before, Standing.of(kind, reading), step, time, given.rows["threshold"].item(i), why
                )
                probability, last_value = _or_none([p_episode, level])
                said = given.subjects[i], probability, last_value, given.locations[i]
                events += [self.form.event(change, *said) for change in changes]
        return events

    def _answers(self) -> Iterator[HorizonForecast]:
        """By row and then by horizon. Mapping over whole columns costs half of what a loop over rows does."""
        names, horizons = self.form.names, self.form.settings.horizons
        lines = self.lines[: len(self.outlooks) * len(horizons)]
        forecast, _, lower, upper, p_below, selected = lines[:, : SELECTED + 1].T.tolist()
        weights = lines[:, WEIGHTS : WEIGHTS + len(names)].ravel().data
        predictions = _or_none(lines[:, WEIGHTS + len(names) : WEIGHTS + 2 * len(names)].ravel().tolist())
        candidates = map(CandidateForecast, predictions, weights)
        return map(
            HorizonForecast,
            horizons * len(self.outlooks),
            map(_moment, self.form.due(self.batch.rows).tolist()),
            forecast,
            lower,
            upper,
            _or_none(p_below),
            map(self.form.options.get, selected, repeat(NO_SELECTION)),
            map(dict, map(zip, repeat(names), repeat(candidates))),  # Each takes as many as there are names.
            self._quantiles(lines) if self.form.levels else repeat(None),
        )

    def _quantiles(self, lines: Floats) -> Iterator[dict[str, float]]:
        return map(dict, map(zip, repeat(self.form.levels), lines[:, -len(self.form.levels) :].tolist()))

    def columns(self, candidates: bool = False) -> dict[str, Any]:
        """A row for each forecast and horizon. With `candidates`, each one's prediction and weight too."""
        given, asked, horizons = self.candidates, self.asked, self.settings.horizons
        rows, said, names = given.rows[asked], self.table(0, WEIGHTS).reshape(-1, WEIGHTS), self.form.names

        def each_horizon(values: Any) -> np.ndarray:
            return np.repeat(values, len(horizons))

        columns = {
            "subject_id": each_horizon(np.array(given.subjects, object)[asked]),
            "time": each_horizon(rows["time"].astype("datetime64[s]")),
            "horizon": np.tile(horizons, len(rows)),
            "forecast": said[:, FORECAST],
            "lower": said[:, LOWER],
            "upper": said[:, UPPER],
            "p_below": said[:, P_BELOW],
            "last_value": each_horizon(rows["level"]),
            "target_age": each_horizon(rows["age"].astype(np.int64)),
            "quality": each_horizon(np.array(QUALITIES, object)[rows["quality"]]),
            "selected": np.array([*self.form.options.values(), NO_SELECTION], object)[said[:, SELECTED].astype(int)],
            "model_id": np.full(len(said), given.model_id, object),
        }
        if candidates:
            for prefix, values in ("prediction", self.predictions), ("weight", self.weights):
                columns |= {f"{prefix}.{name}": values[..., k].ravel() for k, name in enumerate(names)}
        p_episode, kind, reading = (
            each_horizon(self.outlooks[name][asked]) for name in ("p_episode", "kind", "reading")
        )
        return columns | {
            "target_time": self.form.due(rows).astype("datetime64[s]"),
            "p_episode": p_episode,
            "warning": np.array(KINDS, object)[kind],
            "cause": np.array([None, "missing", "out_of_range"], object)[(kind == NO_SIGNAL) * (1 + (reading != 0))],
            "reading": np.where(reading != 0, reading, np.nan),
            "threshold": each_horizon(rows["threshold"]),
            **{
                f"q{level}": self.table(at).ravel()
                for at, level in enumerate(self.form.levels, published_width(len(names)))
            },
        }


@functools.lru_cache(256)  # The rows of a batch share a few times.
def _moment(seconds: int) -> datetime:
    return _EPOCH + timedelta(seconds=seconds)


def _or_none(values: list[float]) -> list[float | None]:
    if not isnan(sum(values)):  # The quickest way to see that there is none.
        return list(values)
    return [None if isnan(value) else value for value in values]
