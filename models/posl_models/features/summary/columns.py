"""The columns of Z. A feature gets its name and its place in one call, so the two cannot part."""

from collections.abc import Iterable

# The features that the stages read too. Every Z begins with them.
LEADING = ("level", "scale", "age", "step", "stuck", "relative_scale")
LEVEL, SCALE, AGE, STEP, STUCK, RELATIVE_SCALE = map(
    LEADING.index, ("level", "scale", "age", "step", "stuck", "relative_scale")
)


class Columns:
    """
    >>> columns = Columns()
    >>> first = columns.add(["lag_1", "lag_2"])
    >>> columns.names[first + 1]
    'lag_2'
    """

    def __init__(self) -> None:
        self.names = list(LEADING)

    def add(self, names: Iterable[str]) -> int:
        """The column of the first name. The others follow it."""
        first = len(self.names)
        self.names += names
        return first


def at_horizon(name: str, horizon: int) -> str:
    """The name of a feature that only the learners of one horizon see."""
    return f"{name}@{horizon}"


def seen_at(horizon: int, features: Iterable[str]) -> dict[str, str]:
    """The features of that horizon's learners, by their names without it.

    >>> seen_at(5, ["level", "temperature.ahead@1", "temperature.ahead@5"])
    {'level': 'level', 'temperature.ahead': 'temperature.ahead@5'}
    """
    seen = {}
    for feature in features:
        name, mark, own = feature.rpartition("@")
        if not (mark and own.isdecimal()) or feature.startswith("baseline."):
            seen[feature] = feature
        elif own == str(horizon):
            seen[name] = feature
    return seen
