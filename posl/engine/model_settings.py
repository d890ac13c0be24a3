"""Whether the settings that come inside a model or a saved forecaster may be used."""

from posl_models.ensembler_stage import EnsemblerStage
from posl_models.learner_stage import LearnerStage
from posl_models.learners.historical.base import KINDS as HISTORICAL_KINDS
from posl_models.learners.individual.library import KINDS as INDIVIDUAL_KINDS
from posl_schemas.errors import PoslError
from posl_schemas.settings import META_LEARNERS, MINIMISERS, Settings

MAX_MODEL_LEARNERS = 64
MAX_MODEL_STATE_BYTES = 6_000_000


def harm_in(settings: Settings) -> str | None:
    """A model is data, from anyone. Were its import paths or plug-ins followed, it could run code."""
    if len(settings.candidates) + len(settings.ensembles) > MAX_MODEL_LEARNERS:
        return f"they have more than {MAX_MODEL_LEARNERS} learners and ensembles"
    for name, table in (settings.individual | settings.adapted | settings.historical).items():
        built_in = HISTORICAL_KINDS if name in settings.historical else INDIVIDUAL_KINDS
        if str(table.get("kind")) not in built_in or "estimator" in table:
            return f"the learner {name!r} imports code, which only your own settings may do"
    for method in settings.risk.selector, *(ensemble.method for ensemble in settings.ensembles.values()):
        if method not in (*MINIMISERS, *META_LEARNERS):
            return f"the method {method!r} imports code, which only your own settings may do"
    try:
        size = LearnerStage(settings).state_bytes + EnsemblerStage(settings).state_bytes
    except (PoslError, TypeError, ValueError, ArithmeticError) as error:
        return str(error)
    return f"a subject's state would have {size:,} bytes, which is too many" if size > MAX_MODEL_STATE_BYTES else None
