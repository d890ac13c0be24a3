"""Whether the settings that come inside a model or a saved forecaster may be used."""

from collections.abc import Iterator

from posl_models.ensembler_stage import EnsemblerStage
from posl_models.learner_stage import LearnerStage
from posl_models.learners.historical.base import KINDS as HISTORICAL_KINDS
from posl_models.learners.individual.library import KINDS as INDIVIDUAL_KINDS
from posl_schemas.errors import PoslError
from posl_schemas.settings import META_LEARNERS, MINIMISERS, Settings

MAX_MODEL_LEARNERS = 64
MAX_MODEL_STATE_BYTES = 6_000_000


def harm_in(settings: Settings, own: Settings | None = None) -> str | None:
    """A model is data, from anyone. Were its import paths or plug-ins followed, it could run code.

    Code that the user's `own` settings name in the same place, with the same options, would run anyway.
    """
    if len(settings.candidates) + len(settings.ensembles) > MAX_MODEL_LEARNERS:
        return f"they have more than {MAX_MODEL_LEARNERS} learners and ensembles"
    vouched = [*_code_in(own)] if own else []
    for code in _code_in(settings):
        if code not in vouched:
            return f"{code[0]} imports code, which only your own settings may do"
    try:
        size = LearnerStage(settings).state_bytes + EnsemblerStage(settings).state_bytes
    except (PoslError, TypeError, ValueError, ArithmeticError) as error:
        return str(error)
    return f"a subject's state would have {size:,} bytes, which is too many" if size > MAX_MODEL_STATE_BYTES else None


def _code_in(settings: Settings) -> Iterator[tuple[str, str, object]]:
    """What to call each part that is not built in, its place, and all that it is given."""
    for library in "individual", "adapted", "historical":
        built_in = HISTORICAL_KINDS if library == "historical" else INDIVIDUAL_KINDS
        for name, table in getattr(settings, library).items():
            if str(table.get("kind")) not in built_in or "estimator" in table:
                yield f"the learner {name!r}", library, table
    ensembles = [(each.method, f"ensembles.{name}", each.options) for name, each in settings.ensembles.items()]
    for method, place, options in (settings.risk.selector, "risk", {}), *ensembles:
        if method not in (*MINIMISERS, *META_LEARNERS):
            yield f"the method {method!r}", place, options
