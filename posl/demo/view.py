"""The demo's two tables: the ward as it stands, and the final score."""

from rich import box
from rich.table import Table
from rich.text import Text

from posl.demo.scoreboard import Errors, Scoreboard
from posl_schemas.records import Forecast


def ward_table(board: Scoreboard, minute: int, minutes: int) -> Table:
    model = f"pooled model {board.model_ids[-1][:8]}" if board.model_ids else "no pooled model yet"
    table = Table(
        title=f"Minute {minute} of {minutes}: {len(board.admitted)} admitted, {len(board.discharged)} discharged, "
        f"{model}",
        caption="Pressures in mmHg. Error is squared error over that of the last value.",
        box=box.SIMPLE_HEAD,
        padding=(0, 0, 0, 1),
    )
    settings = board.settings
    table.add_column("Patient", no_wrap=True)
    ahead, interval = f"In {settings.horizons[0]} min", f"{settings.coverage:.0%} range"
    for heading in ("MAP", ahead, interval, f"P(<{settings.threshold:g})", "Error"):
        table.add_column(heading, justify="right", no_wrap=True)
    table.add_column("Leading candidate", width=20, no_wrap=True)
    for subject in sorted(board.latest.keys() - board.discharged):
        _add_patient(table, board.latest[subject], board.by_subject[subject])
    return table


def score_table(board: Scoreboard) -> Table:
    table = Table(title=f"Mean squared error, {board.settings.horizons[0]} minutes ahead", box=box.SIMPLE_HEAD)
    table.add_column("")
    for heading in ("Forecasts", "posl", "Last value", "Ratio"):
        table.add_column(heading, justify="right")
    periods = {"Before the pooled model": board.before_model, "With it": board.with_model, "In all": board.overall}
    for name, errors in periods.items():
        if count := errors.count:
            means = (f"{total / count:.1f}" for total in (errors.forecast, errors.last_value))
            table.add_row(name, f"{count:,}", *means, _ratio(errors))
    return table


def _add_patient(table: Table, forecast: Forecast, errors: Errors) -> None:
    if not forecast.horizons:
        table.add_row(Text(forecast.subject_id), "-", style="dim")
        return
    ahead = forecast.horizons[0]
    leader, candidate = max(ahead.candidates.items(), key=lambda item: item[1].weight)
    p_below = ahead.p_below or 0
    table.add_row(
        Text(forecast.subject_id),
        f"{forecast.reading or forecast.last_value:.0f}",
        f"{ahead.forecast:.0f}",
        f"{ahead.lower:.0f}-{ahead.upper:.0f}",
        "?" if ahead.p_below is None else f"{p_below:.0%}",
        _ratio(errors),
        Text(f"{candidate.weight:4.0%} {leader}"),
        style="bold red" if p_below >= 0.5 or forecast.reading else "yellow" if p_below >= 0.2 else None,
    )


def _ratio(errors: Errors) -> str:
    return "-" if errors.ratio is None else f"{errors.ratio:.2f}"
