"""The second stage: from the candidates' predictions and the outcomes to forecasts."""

from collections import Counter

import msgspec
import numpy as np

from posl_models.candidates import Candidates, Silence
from posl_models.core.batch import EXIT, FIRST, Gathered
from posl_models.core.compiled import Floats
from posl_models.core.delay import Delay, by_row
from posl_models.core.layout import Layout
from posl_models.core.storage import States, pack_state, unpack_state
from posl_models.earlier_formats import with_shared_delays
from posl_models.ensemble.blending import Blender
from posl_models.ensemble.bounds import Bounds
from posl_models.ensemble.published import P_BELOW, WAITING, published_width
from posl_models.ensemble.quantile import QuantileShift
from posl_models.ensemble.uncertainty import Calibrator
from posl_models.episodes.alarm import OUTLOOK, Alarm, sound
from posl_models.episodes.probability import EpisodeRisk
from posl_models.features.thresholds import Thresholds
from posl_models.forecasts import Forecasts, Form
from posl_models.learners.individual.adapted import AdaptedInputs
from posl_models.paths.mixing import PathMixer
from posl_schemas.records import WarningEvent
from posl_schemas.settings import Settings

_decoder = msgspec.msgpack.Decoder(tuple[bytes, bytes])


class EnsemblerStage:
    """`(state, candidates) -> (state, forecasts)`, with no I/O, no clock and no effect of batching."""

    def __init__(self, settings: Settings) -> None:
        self._form = Form(settings)
        self._layout, adapted = Layout(), AdaptedInputs(settings)
        layout, self._labels = self._layout, adapted.labels
        self._delay = delay = Delay(layout, settings.ensemble_horizons)
        said = delay.waiting(delay.keys("published"), WAITING).start
        delay.columns(published_width(len(settings.candidates)) - len(WAITING))
        self._given = slice(*(given := delay.columns(len(self._labels.columns))))
        if (
            settings.has_path or settings.risk.loss == "pinball"
        ):  # Then the ensembles' own forecast is not the last word.
            said = delay.waiting(delay.keys("interval"), WAITING).start
        self._paths = PathMixer(settings, layout, delay, said, given.start) if settings.has_path else None
        self._shift = QuantileShift(settings, layout, delay, said) if said and not self._paths else None
        self._adapted = adapted.library(layout, delay, given.start)
        self._bounds = Bounds(settings, layout, delay)
        self._blender = Blender(settings, layout, delay, given.start, said)
        self._calibrator = Calibrator(settings, layout, delay, said, given.start, self._bounds.sparse)
        self._risk = None if settings.threshold is None else EpisodeRisk(settings, layout)
        self._alarm, self._thresholds = Alarm.of(settings, layout), Thresholds(settings)

    @property
    def state_bytes(self) -> int:
        return 8 * self._layout.size + len(self._layout.description)

    def process(self, states: States[Floats], candidates: Candidates) -> Forecasts:
        candidates = candidates.conform(self._labels)
        if (rows := self._thresholds.in_force(candidates.rows)) is not candidates.rows:
            candidates = msgspec.structs.replace(candidates, rows=rows)
        vectors, ended = self._follow_stays(states, candidates)
        held, outlooks = Gathered(vectors, self._layout.size), np.zeros(len(vectors), OUTLOOK)
        batch = self._delay.open(held.states, held.slots, candidates.rows, candidates.inputs)
        by_row(batch, len(self._labels.horizons))[..., self._given] = candidates.predictions
        self._adapted.run(batch)
        self._bounds.run(batch)
        self._blender.run(batch, candidates.prior)
        self._calibrator.run(batch)
        if self._shift:
            self._shift.run(batch)
        lines = self._paths.run(batch, candidates.paths, candidates.path_share) if self._paths else batch.table
        if self._risk:
            self._risk.run(batch, candidates.episode_weights, outlooks)
        sound(self._alarm, batch, outlooks, lines, self._form.n_horizons, P_BELOW)
        self._delay.close(batch)
        held.write_back()
        changes = {i: self._alarm.end(old, self._form.grid) for i, old in ended}
        return Forecasts(self._form, candidates, batch, lines, outlooks, changes)

    def fall_silent(self, state: Floats, silence: Silence) -> list[WarningEvent]:
        """Raise `no_signal` in the subject's state, until its next step."""
        said = (silence.subject, None, silence.last_value, silence.location)
        return [self._form.event(change, *said) for change in self._alarm.fall_silent(state, silence)]

    def end_warning(self, subject: str, state: Floats) -> list[WarningEvent]:
        """As an exit would, for a state that is about to be dropped."""
        changes = self._alarm.end(state, self._form.grid)
        return [self._form.event(change, subject, None, None, None) for change in changes]

    def encode_state(self, state: Floats) -> bytes:
        return pack_state(self._layout.store(state))

    def decode_state(self, data: bytes) -> Floats:
        version, (description, numbers) = unpack_state(data, _decoder)
        return self._layout.restore(version, description, numbers, with_shared_delays)

    def take_failures(self) -> Counter[str]:
        """Of adapted learners and meta-learners, by name, since this was last called."""
        failures = self._blender.take_failures() + self._adapted.failures
        self._adapted.failures.clear()
        return failures

    def _follow_stays(self, states: States[Floats], given: Candidates) -> tuple[list[Floats], list[tuple[int, Floats]]]:
        """Each row's state, and those of the stays that rows end."""
        vectors, ended = [], []
        for i, (subject, flags) in enumerate(zip(given.subjects, given.rows["flags"].tolist(), strict=True)):
            state = states.pop(subject, None) if flags & EXIT else states.get(subject)
            if state is not None and flags & (FIRST | EXIT):
                ended.append((i, state))
            if state is None or flags & (FIRST | EXIT):
                state = self._layout.new()
            if not flags & EXIT:
                states[subject] = state
            vectors.append(state)
        return vectors, ended
