"""The part of Z that one learner sees, and the unit that it predicts in."""

import re
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from posl_models.core.compiled import Floats
from posl_models.features.summary.columns import SCALE, seen_at
from posl_schemas.errors import PoslError, suggest, warn_of
from posl_schemas.loading import preset_patterns

_DISTANCE = re.compile(
    r"(lag|median|min|max|spread|mean|volatility)_\d+|season_\w+\.(lag|profile|ahead|swing|scaled).*|pooled.*@\d+"
    r"|holidays\.(effect|change_(now|guessed)|new_in_\d+)(@\d+)?"
)
VOLATILITY = "volatility_15"


class Design:
    """`inputs` are features' names or patterns. Unless `scaled`, distances are in the target's own unit.

    If `size_free`, they are in the latest mean change, which follows a surge sooner than the scale does.

    >>> Design(["level", "scale", "lag_1", "lag_2"], ["lag_*"], False, horizon=5).select(np.array([[70.0, 2, 1, -3]]))
    array([[ 2., -6.]])
    """

    def __init__(
        self, features: Sequence[str], inputs: Sequence[str], scaled: bool, horizon: int, size_free: bool = False
    ) -> None:
        self.names: list[str] = []
        self._unmatched: list[str] = []
        # An outside forecast is a candidate. It is an input only where it is asked for by its whole name.
        seen = {
            name: full
            for name, full in seen_at(horizon, features).items()
            if not name.endswith(".prediction") or name in inputs
        }
        for pattern in inputs:
            # A category may have * or ? in its name, which must not bring in other columns than were fitted.
            matches = [pattern] if pattern in features else [seen[name] for name in seen if fnmatchcase(name, pattern)]
            if not matches and "*" not in pattern:
                raise PoslError(f"there is no feature {pattern!r}. {suggest(pattern, seen)}")
            if not matches:
                self._unmatched.append(pattern)
            self.names += [name for name in matches if name not in self.names]
        self.columns = np.array([features.index(name) for name in self.names], dtype=np.intp)
        self.distances = np.array([bool(_DISTANCE.fullmatch(name)) for name in self.names], bool)
        self._scaled = scaled
        self._volatility = features.index(VOLATILITY) if size_free and scaled else None
        self._volatility_input = [j for j, name in enumerate(self.names) if name == VOLATILITY]

    def report_unmatched(self, learner: str, table: Mapping[str, Any], *optional: str) -> None:
        """The presets' own patterns may match nothing, since they serve any signals."""
        for pattern in self._unmatched:
            if pattern in table.get("inputs", ()) and pattern not in (*optional, *preset_patterns()):
                warn_of(f"the pattern {pattern!r} among the `inputs` of the learner {learner!r} matches no feature")

    def select(self, z: Floats) -> Floats:
        x = z.take(self.columns, axis=1)
        if not self._scaled:
            x[:, self.distances] *= z[:, SCALE, None]
        elif self._volatility is not None:
            x[:, self.distances] /= (stretch := self._stretch(z)[:, None])
            x[:, self._volatility_input] = np.log(stretch)
        return x

    def unit(self, z: Floats) -> Floats:
        if self._volatility is not None:
            return z[:, SCALE] * self._stretch(z)
        return z[:, SCALE] if self._scaled else np.ones(len(z))

    def _stretch(self, z: Floats) -> Floats:
        return np.nan_to_num(z[:, self._volatility], nan=1.0).clip(0.2, 50)
