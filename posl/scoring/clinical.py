"""The figures that a clinical paper reports, for the report and for JSON."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from posl.scoring.plain import plain
from posl.scoring.probabilities import Probabilities, score_onsets
from posl.scoring.steps import scored
from posl.scoring.strata import Stratum, score_strata
from posl.scoring.warnings import Episodes, score_episodes
from posl_schemas.records import Baseline
from posl_schemas.settings import Settings


@dataclass(frozen=True)
class Clinical:
    """The dictionaries go by horizon."""

    strata: dict[int, list[Stratum]]
    p_below: dict[int, Probabilities | None]
    episodes: Episodes | None  # With no threshold, there are none.

    def to_dict(self) -> dict[str, Any]:
        strata = [{"horizon": ahead} | plain(each) for ahead, some in self.strata.items() for each in some]
        if self.episodes is None:
            return {"strata": strata}
        p_below = [{"horizon": ahead} | plain(each) for ahead, each in self.p_below.items() if each]
        return {"strata": strata, "p_below": p_below, "episodes": plain(self.episodes)}


def score_clinical(steps: pd.DataFrame, settings: Settings, baselines: Mapping[str, Baseline]) -> Clinical:
    """`steps` are from `replay`, and `baselines` go by subject."""
    cases = {ahead: scored(steps[steps["horizon"] == ahead]) for ahead in settings.horizons}
    return Clinical(
        strata={ahead: score_strata(some, settings, baselines) for ahead, some in cases.items()},
        p_below={ahead: score_onsets(some, settings.threshold) for ahead, some in cases.items()},
        episodes=score_episodes(steps[steps["horizon"] == settings.horizons[0]], settings),
    )
