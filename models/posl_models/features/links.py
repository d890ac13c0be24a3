"""Network dependence: subjects that share the baseline field `link_by` see each other's past."""

import math
import struct
from collections.abc import Callable

from msgspec import Struct
from msgspec.structs import replace

from posl_models.features.covariates import as_level
from posl_models.features.time.clock import Step
from posl_models.features.time.grid import Grid
from posl_schemas.records import Baseline, Observation
from posl_schemas.settings import Settings

MAX_MEMBERS = 256
_DOUBLE = struct.Struct("<d")


class Group(Struct, array_like=True, tag="group"):
    """Each member's last two readings of the target, with their times."""

    members: dict[str, list[tuple[int, float]]] = {}


def group_of(settings: Settings, baseline: Baseline) -> str | None:
    value = baseline.get(settings.link_by) if settings.link_by else None
    return None if value in (None, "") else as_level(value)


def link(settings: Settings, grid: Grid, group: Group | None, subject: str, step: Step) -> Step:
    """Note the subject's reading, and add to its step the mean of the others' latest readings.

    Only earlier steps count, so it does not matter who of a group reports first within a step.
    """
    others = []
    if group is not None:
        oldest = grid.after(step.time, -settings.stale_steps - 1)
        for member, readings in group.members.items():
            if member != subject:
                others += [value for time, value in readings if oldest <= time < step.time][-1:]
        is_newest = all(time <= step.time for time, _ in group.members.get(subject, ())) or not step.revision
        if is_newest and not math.isnan(target := _DOUBLE.unpack_from(step.readings)[0]):
            earlier = [reading for reading in group.members.pop(subject, []) if reading[0] != step.time]
            group.members[subject] = [*earlier[-1:], (step.time, target)]
            if len(group.members) > MAX_MEMBERS:
                del group.members[next(iter(group.members))]  # The one that has been silent longest.
    mean = math.fsum(others) / len(others) if others else math.nan
    return replace(step, readings=step.readings + _DOUBLE.pack(mean))


def message_keys(settings: Settings) -> Callable[[Observation], str]:
    """Gives each observation of a stream its key: its subject's group, as last stated, or else its subject."""
    groups: dict[str, str] = {}

    def key_of(observation: Observation) -> str:
        if group := group_of(settings, observation.baseline):
            groups[observation.subject_id] = group
        return groups.get(observation.subject_id, observation.subject_id)

    return key_of
