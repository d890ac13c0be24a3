"""The picture of one forecast."""

from collections.abc import Iterator

import matplotlib.dates
import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure

from posl.report.style import COLOURS, MUTED, label
from posl_schemas.errors import PoslError


def plot(forecasts: pd.DataFrame, past: pd.Series | None = None, subject: str | None = None) -> Figure:
    """Draw a subject's latest forecast as a fan: the mean, and a band for the interval and for each pair of quantiles.

    Parameters
    ----------
    forecasts
        What `predict` or `forecast` returned.
    past
        The subject's readings, by time. Without them, the last values in `forecasts` are drawn.
    subject
        Whose forecast to draw. By default it is the first subject.

    Examples
    --------
    >>> import pandas as pd
    >>> import posl
    >>> load = pd.Series([10, 12, 15, 11] * 50, pd.date_range("2021-01-01", periods=200, freq="h"), name="load")
    >>> figure = posl.plot(posl.predict(load, horizon="1..12", quantiles=[0.25, 0.75]), load)
    >>> len(figure.axes[0].collections)
    2
    """
    ids = forecasts["subject_id"]
    if (own := forecasts[ids == (next(iter(ids), "") if subject is None else str(subject))]).empty:
        raise PoslError("there is no forecast to draw" + ("" if subject is None else f" for the subject {subject!r}"))
    path = own[own["time"] == own["time"].max()].sort_values("horizon")
    past = own.drop_duplicates("time").set_index("time")["last_value"] if past is None else past.sort_index()
    origin, times = path.iloc[0], [path["time"].iloc[0], *path["target_time"]]
    if is_dated := isinstance(origin["time"], pd.Timestamp):
        past = past.set_axis(pd.to_datetime(past.index, utc=True))
    shown = pd.concat(
        [
            past[past.index <= times[0]].tail(max(4 * path["horizon"].max(), 30)),
            past[(past.index > times[0]) & (past.index <= times[-1])],
        ]
    )

    def from_now(column: str) -> list[float]:
        return [origin["last_value"], *path[column]]

    with pyplot.rc_context({"text.parse_math": False}):
        figure, axes = pyplot.subplots(figsize=(9, 3.4), layout="constrained")
        for low, high in _bands(path):
            axes.fill_between(times, from_now(low), from_now(high), color=COLOURS["forecast"], alpha=0.16, linewidth=0)
        axes.plot(shown.index, shown.to_numpy(), color=COLOURS["observed"], linewidth=1, label="Readings")
        axes.plot(times, from_now("forecast"), color=COLOURS["forecast"], label="Forecast")
        doubt = f": no usable reading for {age:g} step(s)" if (age := origin["target_age"]) else ""
        axes.set_title(label(origin["subject_id"]) + doubt, loc="left")
        if is_dated:
            axes.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
        axes.legend(frameon=False, labelcolor=MUTED, loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
        axes.spines[["top", "right"]].set_visible(False)
    pyplot.close(figure)  # Else a notebook would show it twice.
    return figure


def _bands(path: pd.DataFrame) -> Iterator[tuple[str, str]]:
    levels = sorted(path.filter(regex=r"^q\d").columns, key=lambda name: float(name[1:]))
    yield "lower", "upper"
    yield from zip(levels[: len(levels) // 2], reversed(levels), strict=False)
