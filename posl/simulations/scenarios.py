"""The data of the four simulations: 30 historical series, and one to forecast."""

from typing import NamedTuple

import numpy as np

from posl.simulations.processes import AR, MA, draw_mixtures
from posl_models.core.compiled import Floats

SUBJECTS, LENGTH, BREAK, LEVEL = 30, 540, 270, 75.0
HORIZON, UPDATE_EVERY = 10, 20
TITLES = {1: "AR history, MA subject", 2: "With a shared offset", 3: "MA, then AR", 4: "Mixture autoregressions"}


class Cohort(NamedTuple):
    """A row for each subject."""

    series: Floats
    baselines: Floats


def draw(scenario: int, repeat: int) -> tuple[Cohort, Cohort]:
    """The history and the subject. In one repeat, simulations 2 and 3 have the same history."""
    random = np.random.default_rng([history_of(scenario), repeat])
    baselines = np.empty((SUBJECTS + 1, 0))
    if scenario == 4:
        series = draw_mixtures(random, np.array([1.7] * SUBJECTS + [0.1]), LENGTH)
    else:
        series = np.vstack([AR.draw(random, SUBJECTS, LENGTH), MA.draw(random, 1, LENGTH)])
    if scenario in (2, 3):
        size = len(series)
        baselines = np.column_stack(
            [random.binomial(1, 0.5, size), random.uniform(19, 90, size), random.uniform(0, 2, size)]
        )
        if scenario == 3:
            series[-1, BREAK:] = AR.draw(random, 1, LENGTH - BREAK)[0]
        series += (baselines @ [0.5, 0.02, 0.5])[:, None]
    series += LEVEL
    return Cohort(series[:-1], baselines[:-1]), Cohort(series[-1:], baselines[-1:])


def history_of(scenario: int) -> int:
    return 2 if scenario == 3 else scenario


def floor(scenario: int, step: int) -> float:
    """The least possible MSE of a forecast made at `step`. Each mixture has its own, so there it is NaN."""
    if scenario == 4:
        return np.nan
    return (AR if scenario == 3 and step + HORIZON >= BREAK else MA).floor(HORIZON)
