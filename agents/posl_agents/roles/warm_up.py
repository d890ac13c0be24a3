"""Compiles the kernels before a worker takes partitions over, so that no subject waits for the compiler."""

from datetime import UTC, datetime
from typing import Any

from posl_models.candidates import Candidates
from posl_models.ensembler_stage import EnsemblerStage
from posl_models.learner_stage import LearnerStage
from posl_models.pooled.model import PooledModel
from posl_schemas.records import Observation
from posl_schemas.settings import Settings


def warm_up(settings: Settings, model: PooledModel | None) -> None:
    """Put made-up subjects through stages of their own. A model that fails is left for the learner role to report."""
    values: dict[str, float | str | None] = {
        name: min(max(low, 1.0), high) for name, (low, high) in settings.ranges.items()
    }
    inputs = list(enumerate(Observation(name, datetime.now(UTC), values) for name in "ab"))
    learner = LearnerStage(settings, on_model_failure=lambda *_: None)
    states: dict[str, Any] = {}
    candidates, _ = learner.process(states, inputs, model)
    for state in states.values():
        learner.decode_state(learner.encode_state(state))
    EnsemblerStage(settings).process({}, Candidates.decode(candidates.encode())).tallies()
