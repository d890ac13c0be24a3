"""The picture of an evaluation."""

import matplotlib.dates
import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure

from posl.report.style import COLOURS, MUTED, label
from posl_schemas.errors import PoslError
from posl_schemas.settings import Settings

_STEPS_DRAWN = 200


def draw(
    table: pd.DataFrame, forecasts: pd.DataFrame, settings: Settings, subject: str | None, horizon: int | None
) -> Figure:
    horizon = (
        (settings.main_horizon if settings.knots else int(table["horizon"].iloc[0])) if horizon is None else horizon
    )
    rows, cases = table[table["horizon"] == horizon], forecasts[forecasts["horizon"] == horizon]
    if rows.empty:
        raise PoslError(f"the horizon {horizon!r} is not among those scored, {table['horizon'].unique().tolist()}")
    subject = str(cases["subject_id"].value_counts().index[0] if subject is None else subject)
    if (latest := cases[cases["subject_id"] == subject].tail(_STEPS_DRAWN)).empty:
        raise PoslError(f"the subject {subject!r} has no scored forecast")
    with pyplot.rc_context({"text.parse_math": False}):
        figure, (errors, course) = pyplot.subplots(1, 2, figsize=(11, 3.6), width_ratios=(1, 2.4), layout="constrained")
        places = range(len(rows))
        errors.barh(places, rows["mse_ratio"], color=[COLOURS["forecast"], *["#b8c0cb"] * (len(rows) - 1)])
        errors.hlines(places, rows["mse_ratio_low"], rows["mse_ratio_high"], color=COLOURS["observed"])
        errors.set_yticks(places, [label(name) for name in rows["method"]])
        errors.set_title("Squared error over the last value's", loc="left")
        errors.invert_yaxis()
        times = latest["target_time"]
        course.fill_between(times, latest["lower"], latest["upper"], color=COLOURS["forecast"], alpha=0.2, linewidth=0)
        course.plot(times, latest["forecast"], color=COLOURS["forecast"], label="Forecast, with its interval")
        course.plot(times, latest["outcome"], color=COLOURS["observed"], linewidth=1, label="What happened")
        ahead = settings.step.times(horizon)
        course.set_title(f"{label(settings.target)} of {label(subject)}, {ahead} ahead", loc="left")
        course.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(course.xaxis.get_major_locator()))
        course.legend(frameon=False, labelcolor=MUTED)
    pyplot.close(figure)  # Else a notebook would show it twice.
    return figure
