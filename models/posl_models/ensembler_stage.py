"""The second stage: from the candidates' predictions and the outcomes to forecasts."""

from collections import Counter
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import msgspec
import numpy as np

from posl_models.candidates import Candidates, Silence
from posl_models.core.compiled import Floats, Ints
from posl_models.core.layout import Layout, Rows
from posl_models.core.states import States, gathered, pack_state, unpack_state
from posl_models.ensemble.blending import Blender
from posl_models.ensemble.quantile import QuantileShift
from posl_models.ensemble.scoring import Scorer
from posl_models.ensemble.uncertainty import Calibrator
from posl_models.episodes.alarm import Alarm
from posl_models.episodes.probability import BLIND_AGE, EpisodeRisk, Outlook
from posl_models.features.subjects import EXIT, FIRST, STALE
from posl_models.forecasts import Forecasts, Warnings, events_of
from posl_models.learners.individual.adapted import AdaptedLibrary
from posl_models.learners.plausible import hold_within
from posl_schemas.records import WarningEvent
from posl_schemas.settings import Settings

_decoder = msgspec.msgpack.Decoder(tuple[bytes, bytes])


class _Stays(NamedTuple):
    states: list[Floats]  # By row.
    ended: dict[int, Floats]  # The state of the stay that a row ends, by the row's number.
    published: list[bool]  # Whether the row gets a record: an outage gets only one.


class EnsemblerStage:
    """`(state, candidates) -> (state, forecasts)`, with no I/O, no clock and no effect of batching."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._settings_id = settings, settings.id
        self._layout = Layout()
        self._adapted = AdaptedLibrary(settings, self._layout)
        self._labels = (settings.candidates, settings.horizons, settings.pooled_ensembles, self._adapted.inputs)
        self._range = settings.ranges[settings.target]
        self._silent = self._layout.block("silent", 1).start
        self._horizons = [_Horizon(settings, self._layout, horizon) for horizon in settings.horizons]
        self._risk = None if settings.threshold is None else EpisodeRisk(settings, self._layout)
        self._alarm = Alarm(settings, self._layout)

    @property
    def state_bytes(self) -> int:
        return 8 * self._layout.size + len(self._layout.description)

    def process(self, states: States[Floats], candidates: Candidates) -> Forecasts:
        every = candidates.conform(*self._labels)
        stays, is_asked = self._follow_stays(states, every), every.flags & (STALE | EXIT) == 0
        asked = every if is_asked.all() else every.take(is_asked)
        published = every if all(stays.published) else every.take(np.array(stays.published))
        with gathered(self._layout, [*compress(stays.states, is_asked.tolist())], asked.steps) as rows:
            if self._settings.adapted:
                asked = self._with_adapted(rows, asked)
            *columns, tallies = zip(*(horizon.run(rows, asked) for horizon in self._horizons), strict=True)
            outlook = self._risk.run(rows, asked) if self._risk else Outlook.unknown(len(asked))
        standing, changes = self._alarm.run(every, stays.states, stays.ended, outlook)
        warnings = Warnings(every, outlook.p_episode, outlook.phases, [*compress(standing, stays.published)], changes)
        forecast, uncertainty, weights, selected = map(_by_horizon, columns)
        if (is_blind := asked.age >= BLIND_AGE).any():
            self._withhold_low_risks(is_blind, outlook.p_episode, uncertainty[..., 2])
        answers = (forecast, uncertainty, weights, selected, [*tallies], warnings)
        return Forecasts(self._settings, published, asked, *answers, self._settings_id)

    def fall_silent(self, state: Floats, silence: Silence) -> list[WarningEvent]:
        """Raise `no_signal` in the subject's state, until its next step."""
        said = (silence.subject, None, silence.last_value, silence.location)
        changes = self._alarm.fall_silent(state, silence)
        return [event for each in changes for event in events_of(self._settings, self._settings_id, each, *said)]

    def encode_state(self, state: Floats) -> bytes:
        return pack_state((self._layout.description, state.tobytes()))

    def decode_state(self, data: bytes) -> Floats:
        return self._layout.restore(*unpack_state(data, _decoder))

    def take_failures(self) -> Counter[str]:
        """Of adapted learners and meta-learners, by name, since this was last called."""
        failures = sum((horizon.blender.take_failures() for horizon in self._horizons), self._adapted.failures.copy())
        self._adapted.failures.clear()
        return failures

    def _withhold_low_risks(self, is_blind: np.ndarray, p_episode: Floats, p_below: Floats) -> None:
        rule = self._settings.episodes
        p_beyond = p_below if rule.direction == "below" else 1 - p_below
        p_below[is_blind[:, None] & (p_beyond < rule.raise_at)] = np.nan
        p_episode[is_blind & (p_episode < rule.raise_at)] = np.nan

    def _with_adapted(self, rows: Rows, batch: Candidates) -> Candidates:
        adapted = self._adapted.run(rows, batch.inputs, batch.outcomes, batch.blend)
        hold_within(self._range, adapted, batch.level)
        others = batch.changes[..., : -adapted.shape[2]]
        return msgspec.structs.replace(batch, changes=np.concatenate([others, adapted], axis=2))

    def _follow_stays(self, states: States[Floats], batch: Candidates) -> _Stays:
        stays = _Stays([], {}, [])
        for row, (subject, flags) in enumerate(zip(batch.subjects, batch.flags.tolist(), strict=True)):
            state = states.pop(subject, None) if flags & EXIT else states.get(subject)
            if state is not None and flags & (FIRST | EXIT):
                stays.ended[row], state = state, None
            state = self._layout.new() if state is None else state
            if not flags & EXIT:
                states[subject] = state
            stale = bool(flags & STALE)
            stays.states.append(state)
            stays.published.append(not (flags & EXIT or (stale and state[self._silent])))
            state[self._silent] = stale
        return stays


class _Horizon:
    def __init__(self, settings: Settings, layout: Layout, horizon: int) -> None:
        self.blender = Blender(settings, layout, horizon)
        self._calibrator = Calibrator(settings, layout, horizon)
        self._shift = QuantileShift(settings, layout, horizon) if settings.risk.loss == "pinball" else None
        self._scorer = Scorer(layout, horizon)

    def run(self, rows: Rows, batch: Candidates) -> tuple[Floats, Floats, Floats, Ints, Floats]:
        """The forecast, its uncertainty, the weights, what was selected, and the tally of earlier forecasts."""
        forecast, weights, selected = self.blender.run(rows, batch)
        uncertainty = self._calibrator.run(rows, batch, forecast)
        if self._shift:
            forecast = self._shift.run(rows, forecast, uncertainty, batch.outcomes)
        return forecast, uncertainty, weights, selected, self._scorer.run(rows, batch, forecast, uncertainty)


def _by_horizon(parts: Sequence[np.ndarray]) -> np.ndarray:
    return parts[0][:, None] if len(parts) == 1 else np.stack(parts, axis=1)
