"""Forecast quality as it happens: sums over all subjects, whose rates give errors, coverage and mean weights."""

from prometheus_client import Counter, Gauge

from posl_models.ensemble import published
from posl_models.forecasts import Forecasts
from posl_schemas.settings import Settings

SCORED = Counter("posl_scored_forecasts", "Forecasts whose outcome has come", ["horizon"])
COVERED = Counter("posl_covered_forecasts", "Scored forecasts whose interval held the outcome", ["horizon"])
SQUARED_ERROR = Counter("posl_squared_error", "Summed over the scored forecasts", ["horizon", "forecaster"])
ABSOLUTE_ERROR = Counter("posl_absolute_error", "Summed over the scored forecasts", ["horizon", "forecaster"])
WEIGHT = Counter("posl_weight", "A candidate's weight, summed over the forecasts", ["horizon", "candidate", "kind"])
COVERAGE_TARGET = Gauge("posl_coverage_target_ratio", "Share of outcomes that the intervals should hold", ["horizon"])


class Accuracy:
    def __init__(self, settings: Settings) -> None:
        kinds = settings.candidate_kinds
        self._sums = [_sums(horizon) for horizon in settings.ensemble_horizons]
        self._weights = [
            [WEIGHT.labels(horizon, name, kinds[name]) for name in settings.candidates]
            for horizon in settings.ensemble_horizons
        ]
        for horizon in settings.ensemble_horizons:
            COVERAGE_TARGET.labels(horizon).set(settings.coverage)

    def count(self, forecasts: Forecasts) -> None:
        for counters, tally in zip(self._sums, forecasts.tallies(), strict=True):
            for which, amount in enumerate(tally.tolist()):
                counters[which].inc(amount)
        for by_candidate, weights in zip(self._weights, forecasts.knot_weights.sum(axis=0).tolist(), strict=True):
            for counter, weight in zip(by_candidate, weights, strict=True):
                if weight > 0:
                    counter.inc(weight)


def _sums(horizon: int) -> dict[int, Counter]:
    return {
        published.SCORED: SCORED.labels(horizon),
        published.COVERED: COVERED.labels(horizon),
        published.SQUARED: SQUARED_ERROR.labels(horizon, "posl"),
        published.SQUARED_LAST: SQUARED_ERROR.labels(horizon, "last_value"),
        published.ABSOLUTE: ABSOLUTE_ERROR.labels(horizon, "posl"),
        published.ABSOLUTE_LAST: ABSOLUTE_ERROR.labels(horizon, "last_value"),
    }
