"""What lets a pooled model run and yet give less than its user expects, in words."""

import fnmatch
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from posl_models.features.summary.summariser import feature_names
from posl_models.pooled.model import PooledModel, contents_of
from posl_schemas.settings import Settings


def model_gaps(model: PooledModel, settings: Settings) -> Iterator[str]:
    """What the settings ask of the model that it was not trained for, and what it needs that they lack."""
    trained, fits = model.settings, contents_of(model).fits
    features = feature_names(settings)
    reach = path.reach if settings.has_path and (path := contents_of(model).path) else 0
    if horizons := [each for each in settings.horizons if each not in trained.ensemble_horizons and each > reach]:
        listed = horizons if len(horizons) < 9 else f"from {min(horizons)} to {max(horizons)}"
        others = "individual learners" + " and the simulated path network" * settings.has_path
        yield f"the model was not trained for the horizons {listed}, so only {others} forecast those"
    if learners := [name for name in settings.historical if name not in trained.historical]:
        yield f"the model lacks {len(learners)} historical learner(s), such as {learners[0]!r}, which will abstain"
    for name, table in settings.historical.items():
        if _meaning(trained.historical.get(name, table), features) != _meaning(table, features):
            yield f"the model has the learner {name!r} under other options, which apply until it is trained anew"
    for name in settings.pooled_ensembles:
        if not any(name in fit.ensembles for fit in fits):
            yield f"the model lacks the weights of the ensemble {name!r}, which will abstain"
        elif trained.ensembles.get(name) != settings.ensembles[name]:
            yield f"the model has the ensemble {name!r} under other options, which apply until it is trained anew"
    if (trained.risk.loss, trained.risk.standardize) != (settings.risk.loss, settings.risk.standardize):
        yield "the model was trained with another `risk.loss` or `risk.standardize`, so its prior is not used"
    if trained.seasons and (trained.timezone or "UTC") != (settings.timezone or "UTC"):
        yield f"the model learned its seasons in {trained.timezone or 'UTC'}, not {settings.timezone or 'UTC'}"
    if trained.holidays != settings.holidays:
        yield f"the model learned the holidays of {trained.holidays or 'no place'}, not {settings.holidays or 'none'}"
    in_use = [
        fit
        for horizon, fit in zip(trained.ensemble_horizons, fits, strict=True)
        if horizon in settings.ensemble_horizons
    ]
    inputs = {name for fit in in_use for fitted in fit.learners.values() for name in fitted.inputs}
    if lost := sorted(inputs.intersection(feature_names(trained)).difference(features)):
        yield f"the settings lack {len(lost)} feature(s) that the model uses, such as {lost[0]!r}"


def _meaning(table: Mapping[str, Any], features: Sequence[str]) -> dict[str, Any]:
    """Without the patterns that match no feature, since they change nothing."""
    inputs = table.get("inputs")
    patterns = [each for each in inputs if fnmatch.filter(features, str(each))] if isinstance(inputs, list) else None
    return {**table, "inputs": patterns}


def missing_covariates(model: PooledModel, given: Collection[str]) -> Iterator[str]:
    if absent := sorted({covariate.field for covariate in contents_of(model).covariates}.difference(given)):
        yield f"the model uses baseline covariates that no subject has here: {', '.join(map(repr, absent))}"
