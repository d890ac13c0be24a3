"""95% intervals for shares and rates, which stay within their bounds. They come from leaving out each subject."""

import math
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from posl.scoring.intervals import Estimate
from posl_models.core.compiled import Floats

Scale = Literal["share", "rate"]


def mean_of(figures: Floats | pd.Series, scale: Scale) -> Estimate:
    """The mean of the subjects' own figures, of those that have one."""
    return quotient(np.asarray(figures, float), np.isfinite(np.asarray(figures, float)).astype(float), scale)


def quotient(above: Floats, below: Floats, scale: Scale) -> Estimate:
    """The sum of `above` over the sum of `below`. Both go by subject.

    >>> quotient(np.array([1, 5, 0]), np.array([4, 6, 0]), "share").value
    0.6
    """
    above, below = above[below > 0], below[below > 0]
    with np.errstate(invalid="ignore"):
        left_out = (above.sum() - above) / (below.sum() - below)
        return jackknife(float(above.sum() / below.sum()), left_out, scale, len(below))


def jackknife(value: float, left_out: Floats, scale: Scale, subjects: int) -> Estimate:
    """A t interval, on the logit of a share or the logarithm of a rate. `subjects` are those that bear on the figure.

    Subjects that all agree, as when none had a false warning, give no interval rather than one of no width.
    """
    slope = value * (1 - value) if scale == "share" else value
    if subjects < 2 or not slope > 0 or not np.isfinite(left_out).all() or np.ptp(left_out) < 1e-12 * slope:
        return Estimate(value)
    reach = special.stdtrit(subjects - 1, 0.975) * math.sqrt((len(left_out) - 1) * left_out.var()) / slope
    there, back = (special.logit, special.expit) if scale == "share" else (np.log, np.exp)
    return Estimate(value, float(back(there(value) - reach)), float(back(there(value) + reach)))
