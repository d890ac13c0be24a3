"""Corrects the regression where it says more than it knows: at its high end, and on noise."""

import math

from posl_models.core.compiled import Floats, kernel
from posl_models.features.signs import TERMS

# On the safe side, even the likeliest episode often stays away, so log odds above the knee count for less.
_KNEE, _SLOPE, _TRUST_IN_SLOPE = -1.0, 0.6, 25.0
APPROACH_LOG_ODDS = 0.5
_PERSISTENCE, _LATELY, _USUALLY, _SHARE = map(TERMS.index, ("persistence_15", "mean_5", "mean_240", "beyond_240"))


@kernel
def tempered(logit: float, own: Floats) -> float:
    """`own` holds the subject's log factor on the slope, and the information behind it."""
    return logit if logit < _KNEE else _KNEE + _SLOPE * math.exp(own[0]) * (logit - _KNEE)


@kernel
def learn_slope(own: Floats, said: float, began: bool) -> None:
    """A Newton step on the log loss, so that a subject whose episodes can be foreseen earns its certainty back."""
    above = math.log(said / (1 - said)) - _KNEE
    if 0 < above < math.inf:
        own[1] += said * (1 - said) * above**2
        own[0] = min(max(own[0] + (began - said) * above / (_TRUST_IN_SLOPE + own[1]), -2.0), 2.0)


@kernel
def allowing_for_noise(probability: float, terms: Floats, lasts: int, within: int) -> float:
    """A series that moves no further in 15 steps than in one has episodes only by chance.

    That holds only while its recent mean stays at its usual one, so a calm subject that begins to fall is not excused.
    """
    persistence = math.exp(terms[_PERSISTENCE]) - 0.1
    sunk = math.sinh(terms[_USUALLY]) - math.sinh(terms[_LATELY])  # In usual changes.
    is_noise = _fading(persistence, 1.1, 1.3) * _fading(sunk, 0.5, 1.0)
    share = terms[_SHARE] ** 2
    in_a_row = share**lasts  # After the first step, a new run also needs a safe reading before it.
    by_chance = 1 - (1 - in_a_row) * (1 - (1 - share) * in_a_row) ** (within - 1)
    return probability + is_noise * (by_chance - probability)


@kernel
def _fading(value: float, whole: float, gone: float) -> float:
    return min(max((gone - value) / (gone - whole), 0.0), 1.0)
