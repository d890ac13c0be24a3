"""Whether all workers have the same settings.

Each states its own in the name under which it joins its groups. Unlike the records that it writes, that name is there
whatever its roles and its beds, and goes when the worker does.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator

from posl_agents.monitoring import metrics
from posl_schemas.settings import Settings

_STATED = re.compile(r"(.*)\.settings-([0-9a-f]+)\.threshold-(none|[0-9e.+-]+)")


def state_settings(name: str, settings: Settings) -> str:
    """Show the settings in the metrics, and return the worker's name with them."""
    threshold = "none" if settings.threshold is None else f"{settings.threshold:.15g}"
    metrics.SETTINGS.labels(settings.id, threshold).set(1)
    return f"{name}.settings-{settings.id}.threshold-{threshold}"


def mixes(names: Collection[str]) -> Iterator[str]:
    workers: dict[str, list[str]] = defaultdict(list)
    for stated in filter(None, map(_STATED.fullmatch, sorted(names))):
        workers[f"{stated[2]} with threshold {stated[3]}"].append(stated[1])
    if len(workers) > 1:
        sides = (f"{settings} on {', '.join(each)}" for settings, each in workers.items())
        yield f"the workers have different settings: {'; '.join(sides)}"


def unknowns(names: Collection[str], settings: Settings) -> Iterator[str]:
    """What cannot be told by one who has these settings."""
    ids = {name: stated[2] for name in names if (stated := _STATED.fullmatch(name))}
    if len(names) > 1 and (silent := sorted(set(names) - ids.keys())):
        yield f"whether the workers' settings agree, since an older release states none: {', '.join(silent)}"
    if ids and settings.id not in ids.values():
        yield f"which beds are dark, as no worker has this command's settings ({settings.id}): give it their --config"
