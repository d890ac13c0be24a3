"""Plain text for a terminal."""

from collections.abc import Iterator, Sequence
from itertools import zip_longest

from posl_schemas.records import Forecast

_LEAST_WEIGHT = 0.005  # Less would be shown as 0%.


def printable(text: str) -> str:
    r"""Users' text must not steer the terminal.

    >>> print(printable("bed\x1b[2J"))
    bed\x1b[2J
    """
    return text if text.isprintable() else repr(text)[1:-1]


def columns(rows: Sequence[Sequence[object]], indent: str = "") -> Iterator[str]:
    """Whole numbers are set to the right, and so is the rest of their column."""
    cells = [[f"{cell:,}" if isinstance(cell, int) else printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip_longest(*cells, fillvalue="")]
    sides = [">" if any(isinstance(cell, int) for cell in column) else "<" for column in zip_longest(*rows)]
    for row in cells:
        aligned = (f"{cell:{side}{width}}" for cell, side, width in zip(row, sides, widths, strict=False))
        yield indent + "  ".join(aligned).rstrip()


def duration(seconds: float) -> str:
    """
    >>> duration(-0.2), duration(119), duration(7000), duration(200_000)
    ('0 s', '119 s', '117 min', '2 days')
    """
    for unit, length in ("days", 86_400), ("h", 3600), ("min", 60):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{max(0, seconds):.0f} s"


def forecast_lines(forecast: Forecast) -> Iterator[str]:
    when, target = f"{forecast.time:%Y-%m-%d %H:%M:%S}Z", printable(forecast.target)
    if forecast.warning:
        reading = "" if forecast.reading is None else f", since {target} {figure(forecast.reading)} is out of range"
        yield f"{when}  WARNING {forecast.warning}{reading}"
    if not forecast.horizons:
        yield f"{when}  no usable {target}; forecasts resume with the next reading"
        return
    model = f"model {printable(forecast.model_id)}" if forecast.model_id else "no pooled model"
    yield f"{when}  {target} {figure(forecast.last_value)} ({forecast.quality}), {model}"
    for ahead in forecast.horizons:
        text = f"{figure(ahead.forecast)} ({figure(ahead.lower)} to {figure(ahead.upper)})"
        if ahead.p_below is not None:
            text += f", {ahead.p_below:.0%} chance under the threshold"
        yield f"  step +{ahead.horizon}: {text}, by {printable(ahead.selected)}"
        heaviest_first = sorted(ahead.candidates.items(), key=lambda item: -item[1].weight)
        rows = [
            (f"{each.weight:4.0%}", name, figure(each.prediction))
            for name, each in heaviest_first
            if each.weight >= _LEAST_WEIGHT
        ]
        yield from columns(rows, indent="    ")


def figure(value: float | None) -> str:
    return "-" if value is None else f"{value:.1f}" if abs(value) >= 10 else f"{value:.3g}"
