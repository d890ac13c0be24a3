"""Fits a preset to the task: its seasons to the step, and its learners to what there is."""

from collections.abc import Mapping, Sequence
from typing import Any

from posl_schemas.settings import MAX_KNOTS, SEASON_SECONDS, Settings

FEW_HORIZONS = 8
LIBRARIES = ("individual", "historical", "adapted", "ensembles")


def tailor(task: Settings, offered: list[str], needs: Mapping[str, list[str]], is_vital: bool) -> dict[str, Any]:
    """The changes to `task`. `offered` and `needs` are the preset's seasons and learners that the user left to it."""
    # Vital signs gain nothing from a season within minutes, and one of very many steps is slow to learn.
    offered = [] if is_vital and task.step_seconds < 300 else offered
    seasons = task.seasons or [each for each in offered if _suits(each, task)]
    has_plans = bool(task.holidays) or any(signal.kind == "planned" for signal in task.context.values())
    at_hand = {"seasons": bool(seasons), "context": len(task.context) > len(task.outside), "plans": has_plans}
    changes: dict[str, Any] = {"seasons": seasons}
    for library in LIBRARIES:
        names = getattr(task, library)
        changes[library] = {name: False for name in names if needs.get(name) and not any(map(at_hand.get, needs[name]))}
        at_hand[library] = len(changes[library]) < len(names)
    return changes


def _suits(season: str, task: Settings) -> bool:
    steps = SEASON_SECONDS[task.step_unit].get(season, 0) / task.step_seconds
    return 3 <= steps <= (366 if season == "year" else 1440)


def knots_for(horizons: Sequence[int], has_plans: bool) -> list[int]:
    """Few horizons need none. Nor do some more where there are plans, of which the ensembles make the most.

    >>> knots_for(range(1, 49), False), knots_for(range(1, 25), True), knots_for([5, 15, 30], False)
    ([1, 6, 48], [], [])
    """
    if len(horizons) <= (MAX_KNOTS if has_plans else FEW_HORIZONS):
        return []
    first, last = min(horizons), max(horizons)
    return sorted({first, max(each for each in horizons if each**2 <= first * last), last})
