"""A driver with all of its subjects' states, as bytes. Like a model, they are data and never code."""

import time

from msgspec import Struct, field

from posl.engine.choosing import Choice, SettingsLike
from posl.engine.driver import Driver, Owed
from posl_models.core import arrays
from posl_models.core.storage import Envelope
from posl_models.pooled.model import PooledModel
from posl_schemas.errors import PoslError
from posl_schemas.settings import Settings

FORMAT_VERSION = 3
_ENVELOPE = Envelope(
    b"POSLFCST", FORMAT_VERSION, "the forecaster", "this is not a saved forecaster; `Forecaster.save` makes one"
)


class _Saved(Struct):
    settings: Settings
    model: bytes | None
    learner_states: dict[str, bytes]
    ensembler_states: dict[str, bytes]
    rejects: dict[str, int]
    salvaged: dict[str, int]
    owed: Owed = field(default_factory=Owed)


def encode_driver(driver: Driver) -> bytes:
    saved = _Saved(
        driver.settings,
        driver.model.encode() if driver.model else None,
        {key: driver.learner.encode_state(state) for key, state in driver.learner_states.items()},
        {key: driver.ensembler.encode_state(state) for key, state in driver.ensembler_states.items()},
        driver.rejects,
        driver.learner.counts,
        driver.owed,
    )
    return _ENVELOPE.seal(arrays.encode(saved))


def decode_driver(data: bytes, config: SettingsLike) -> Driver:
    """`config` changes the saved settings. Subjects count as heard from just now."""
    saved = arrays.decode(_ENVELOPE.open(data), _Saved, "the forecaster")
    settings = Choice(config=config, saved=saved.settings).settings()
    for name, before in saved.settings.fixed.items():
        if before != settings.fixed[name]:
            raise PoslError(f"it was saved with {name} = {before!r}, which cannot change")
    driver = Driver(PooledModel.decode(saved.model) if saved.model else None, settings)
    for key, state in saved.learner_states.items():
        driver.learner_states[key] = driver.learner.decode_state(state)
    driver.learner_states.note(time.monotonic())
    driver.ensembler_states = {key: driver.ensembler.decode_state(each) for key, each in saved.ensembler_states.items()}
    driver.rejects.update(saved.rejects)
    driver.learner.counts.update(saved.salvaged)
    driver.owed = saved.owed
    return driver
