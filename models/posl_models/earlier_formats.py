"""Brings the records of candidates and the ensembler's states of formats 1 and 2 into today's form."""

import re
from typing import Any

import msgspec
import numpy as np

from posl_models.core import arrays
from posl_models.core.batch import rows_of
from posl_models.core.layout import Stored
from posl_models.features.signs import SIGNS, no_weights

# A row's fields were arrays of their own, under these names.
_FIELDS = {"position": "positions", "step": "steps", "time": "times", "outcome": "outcomes"}
_FIELDS |= {name: name for name in ("flags", "quality", "level", "scale", "age", "weight")}
_Record: Any = msgspec.defstruct(
    "Record",
    [
        ("model_id", str | None),
        *((name, list[Any]) for name in ("names", "horizons", "pooled_ensembles", "subjects")),
        *((name, np.ndarray) for name in ("prior", "changes", "guides", "pooled_weights", *_FIELDS.values())),
        *((name, np.ndarray, None) for name in ("blend", "inputs", "signs", "episode_weights")),
        ("input_names", list[str], []),
        ("locations", dict[int, str], {}),
    ],
)
# Each part of the ensembler kept its own copy of what waited. These are the delays that now share one.
_MERGED = {
    "candidates": r"risk( [\d.e-]+)?|mixture (?!selector ).+ \w{8}",
    "options": r"selector|mixture selector \w{8}",
    "published": r"interval|quantile [\d.e-]+",
}


def candidates_of_format(version: int, data: bytes) -> bytes:
    """Raises `ValueError` if its parts do not fit together."""
    old = arrays.decode(data, _Record, "a record of candidates")
    count, shape = len(old.subjects), (len(old.subjects), len(old.horizons))
    if version < 2 or any(each is None for each in (old.blend, old.inputs, old.signs, old.episode_weights)):
        old.blend, old.inputs, old.signs = np.full(shape, np.nan), np.empty((count, 0)), np.empty((count, 0))
        old.episode_weights = no_weights()
    for name in _FIELDS.values():
        arrays.require(
            getattr(old, name), float if name in ("outcomes", "level", "scale", "age", "weight") else int, count
        )
    rows = rows_of(count, **{field: getattr(old, name) for field, name in _FIELDS.items()})
    rows["threshold"] = np.nan
    weights = old.pooled_weights.reshape(*shape, len(old.pooled_ensembles) * len(old.names))
    labels = {"candidates": old.names, "horizons": old.horizons, "pooled_ensembles": old.pooled_ensembles}
    signs = [f"#{name}" for name in SIGNS if old.signs.shape[1:] != (0,)]
    return arrays.encode(
        {name: getattr(old, name) for name in ("model_id", "prior", "episode_weights", "subjects")}
        | {
            "labels": labels | {"inputs": [*old.input_names, *signs]},
            "locations": [old.locations.get(position) for position in old.positions.tolist()],
            "rows": rows.view("<i8"),
            "predictions": np.concatenate([old.blend[..., None], old.guides, old.changes, weights], axis=2),
            "inputs": np.concatenate([old.inputs, old.signs], axis=1),
        }
    )


def with_shared_delays(stored: Stored) -> Stored:
    """A state of today's format is left as it is."""
    for name, (_, numbers) in list(stored.items()):
        if re.fullmatch(r"interval @\d+", name) and numbers.size > 5:  # Its delay lay behind its own five numbers.
            ring = np.insert(numbers[5:].reshape(-1, 4), 2, np.nan, axis=1)
            stored[name] = [5], numbers[:5]
            stored[f"{name} waiting"] = [len(ring), ["#", "forecast", "last", "lower", "upper"]], ring
    merged: dict[str, dict[str, np.ndarray]] = {}
    for heir, pattern in _MERGED.items():
        for name in sorted(stored):
            if (found := re.fullmatch(rf"(?:{pattern}) (?P<rest>@\d+ waiting)", name)) and stored[name][1].ndim == 2:
                (_, labels), ring = stored[name]
                columns = zip(labels if isinstance(labels, list) else (), ring.T, strict=True)
                merged.setdefault(f"{heir} {found['rest']}", {}).update(columns)
    for name, shared in merged.items():
        ring = np.column_stack(list(shared.values()))
        stored.setdefault(name, ([len(ring), list(shared)], ring))
    return stored
