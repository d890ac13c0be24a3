"""Tables as notebooks hold them, brought to one plain pandas frame."""

from typing import Any

import pandas as pd
from narwhals.stable import v2 as narwhals

from posl.readers.shared.recording import ReadOptions
from posl.readers.shared.signals import plain, signal_name
from posl.readers.tables.columns import TIME_PARTS, find_roles

UNNAMED = "y"


def as_pandas(data: Any) -> pd.DataFrame | None:
    """None for what is no table or series."""
    if isinstance(data, pd.Series):
        return data.to_frame(UNNAMED if data.name is None else str(data.name))
    if isinstance(data, pd.DataFrame):
        return data
    frame = narwhals.from_native(data, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        return None
    try:
        return frame.to_pandas()
    except ImportError:  # That way goes through pyarrow.
        return pd.DataFrame(frame.to_dict(as_series=False))


def own_target(data: Any, options: ReadOptions) -> str | None:
    """A series is its own target."""
    if options.settings.target in options.columns or not isinstance(data, pd.Series):
        return None
    name = UNNAMED if data.name is None else str(data.name)
    return None if signal_name(name, options) == options.settings.target else name


def with_index_as_columns(frame: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """An index gives the time and the subject, where the columns do not."""
    roles = find_roles(map(str, frame.columns), options)
    levels = [frame.index.get_level_values(at) for at in range(frame.index.nlevels)]
    levels = [level.to_timestamp() if isinstance(level, pd.PeriodIndex) else level for level in levels]
    times = [level for level in levels if level.inferred_type in ("datetime64", "datetime", "date")]
    others = [level for level in levels if not any(level is each for each in times)]
    columns = {}
    # Beside an index of times, a column such as `month` or `hour` is only a part of them.
    is_whole = "time" in roles and not any(plain(roles["time"]) in names.split() for names in TIME_PARTS.values())
    if times and not is_whole and not (roles.get("time") and "time" in options.columns):
        columns[options.columns.get("time", "ds" if times[0].name == "ds" else "time")] = times[0]
    if "subject_id" not in roles and times and len(others) == 1:
        columns[options.columns.get("subject_id", "subject_id")] = others.pop()
    if not {"time", "subject_id"} <= {*roles, *columns}:
        columns |= {str(level.name): level for level in others if level.name is not None and level.name not in frame}
    return frame.assign(**{name: level.array for name, level in columns.items()})


def subjects_frame(data: Any) -> pd.DataFrame | None:
    frame = as_pandas(data)
    is_indexed = frame is not None and frame.index.name is not None and frame.index.name not in frame
    return frame.reset_index() if frame is not None and is_indexed and "subject_id" not in frame else frame
