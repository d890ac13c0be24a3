"""Figures as JSON holds them."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from posl.scoring.intervals import Estimate


def plain(value: Any) -> Any:
    """A figure that there is not is None, and an interval stands beside its figure.

    >>> plain({"caught": Estimate(0.5), "count": np.int64(2)})
    {'caught': 0.5, 'caught_low': None, 'caught_high': None, 'count': 2}
    """
    if dataclasses.is_dataclass(value):
        value = vars(value)
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        return {key: plain(each) for name, field in value.items() for key, each in _keyed(name, field).items()}
    if isinstance(value, list):
        return [plain(each) for each in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _keyed(name: str, field: Any) -> Mapping[str, Any]:
    return field.named(name) if isinstance(field, Estimate) else {name: field}
