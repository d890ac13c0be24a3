"""An evaluation's figures, as text, as a table in a notebook, as JSON and as a picture."""

import html
import math
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from posl.evaluation.methods import BASELINES, UNPERSONALISED
from posl.output.terminal import printable
from posl.scoring.clinical import Clinical
from posl.scoring.intervals import Estimate
from posl_schemas.settings import Settings
from posl_schemas.tailoring import FEW_HORIZONS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Evaluation:
    """What `posl.evaluate` found. It prints as a table, and displays as one in a notebook.

    Attributes
    ----------
    table
        A row for each horizon and method.
    forecasts
        The scored forecasts of the first method, each with its `outcome`.
    settings
        The settings that the first method ran under.
    method
        Says in words what was trained on and what was scored.
    personalising
        A row for each horizon and part of personalising.
    notes
        Pairs of a horizon and what its figures leave out.
    path
        For many horizons, or with `quantiles`: a row for each method, with its MASE and quantile loss over all of them.

    Examples
    --------
    >>> import pandas as pd
    >>> import posl
    >>> pressure = pd.Series([70, 72, 75, 71] * 25, pd.date_range("2021-01-01", periods=100, freq="min"), name="map")
    >>> evaluation = posl.evaluate(pressure, "starter")
    >>> evaluation.table.loc[0, ["horizon", "method"]].to_dict()
    {'horizon': 5, 'method': 'posl'}
    >>> evaluation.to_dict()["target"]
    'map'
    """

    table: pd.DataFrame
    forecasts: pd.DataFrame
    settings: Settings
    method: str
    personalising: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=["horizon", "part"]))
    notes: list[tuple[int, str]] = field(default_factory=list)
    _clinical: Callable[[], Clinical] | None = None  # Worked out on demand, since only `to_dict` shows them.
    path: pd.DataFrame | None = None

    def to_dict(self) -> dict[str, Any]:
        """What `posl evaluate --json` prints. A figure that there is not is None."""
        return (
            {
                "target": self.settings.target,
                "step_seconds": self.settings.step_seconds,
                "method": self.method,
                "scores": _records(self.table),
                "personalising": _records(self.personalising),
                "notes": [{"horizon": horizon, "note": note} for horizon, note in self.notes],
            }
            | (self._clinical().to_dict() if self._clinical else {})
            | ({} if self.path is None else {"path": _records(self.path)})
        )

    def plot(self, subject: str | None = None, horizon: int | None = None) -> "Figure":
        """A matplotlib figure of the methods' errors, and of one subject's latest forecasts beside what happened.

        Parameters
        ----------
        subject
            Whose forecasts to show. By default it is the subject with the most scored steps.
        horizon
            In steps. By default it is the first.
        """
        from posl.evaluation.figure import draw

        return draw(self.table, self.forecasts, self.settings, subject, horizon)

    def __repr__(self) -> str:
        parts = []
        for title, shown, verdict in self._by_horizon():
            names = [printable(name) for name in shown.index]
            parts += [f"{printable(title)}\n\n{shown.set_axis(names).to_string()}"]
            parts += ["\n".join(map(printable, verdict))]
        return "\n\n".join([*filter(None, parts), textwrap.fill(self._key(), 100)])

    def _repr_html_(self) -> str:
        parts = []
        for title, shown, verdict in self._by_horizon():
            parts += [f"<p><b>{html.escape(title)}</b></p>", shown.to_html()]
            parts += [f"<p>{html.escape(each)}</p>" for each in verdict]
        return "\n".join([*parts, f"<p><small>{html.escape(self._key())}</small></p>"])

    def _by_horizon(self) -> list[tuple[str, pd.DataFrame, list[str]]]:
        parts = [] if self.path is None else [self._whole_path(self.path)]
        for horizon in self.table["horizon"].unique().tolist() if self._shows_horizons else ():
            rows, step = self.table[self.table["horizon"] == horizon].set_index("method"), self.settings.step
            first = rows.iloc[0]
            title = (
                f"{self.settings.target}, {step.times(horizon)} ahead, in steps of {step}: "
                f"{first['steps']:,.0f} forecasts of {first['subjects']:,.0f} subject(s)"
            )
            columns = {
                "MAE": rows["mae"].map(_in_unit),
                "RMSE": rows["rmse"].map(_in_unit),
                "MSE ratio": rows.apply(_ratio, axis=1, args=("mse_ratio",)),
                "First row over this": rows.apply(_ratio, axis=1, args=("relative",)),
                f"In the {self.settings.coverage * 100:g}% interval": rows["coverage"].map(_share),
            }
            verdict = [*_verdict(rows, self.personalising[self.personalising["horizon"] == horizon])]
            verdict += [note for each, note in self.notes if each == horizon]
            parts.append((title, pd.DataFrame(columns).rename_axis(None), verdict))
        return parts

    @property
    def _shows_horizons(self) -> bool:
        return len(self.settings.horizons) <= FEW_HORIZONS

    def _whole_path(self, path: pd.DataFrame) -> tuple[str, pd.DataFrame, list[str]]:
        settings, rows = self.settings, path.set_index("method").rename_axis(None)
        title = (
            f"{settings.target}, at {len(settings.horizons):,} horizon(s) "
            f"up to {settings.step.times(max(settings.horizons))} ahead: "
            f"{len(self.forecasts):,} forecasts of {self.forecasts['subject_id'].nunique():,} subject(s)"
        )
        columns = {
            "MASE": rows["mase"].map(_in_unit),
            "Quantile loss": rows["quantile_loss"].map(_in_unit),
            f"In the {settings.coverage * 100:g}% interval": rows["coverage"].map(_share),
        }
        return title, pd.DataFrame(columns).replace("nan", ""), []

    def _key(self) -> str:
        path = (
            " MASE is the median's error over the subject's mean change in one season. The quantile loss is twice the "
            "pinball loss over the outcomes' size, with a simple method's forecast for each of its quantiles."
        ) * (self.path is not None)
        if not self._shows_horizons:
            return f"{self.method}{path} Less is better. `table`, or --json, has each horizon with its intervals."
        return (
            f"{self.method}{path} MAE and RMSE are in the target's unit. The MSE ratio is the squared error over "
            "the last value's, so under 1 is better. Each subject counts once, and ratios are geometric means. "
            "Brackets are 95% intervals, which allow for shocks that subjects share."
        )


def _verdict(rows: pd.DataFrame, parts: pd.DataFrame) -> Iterator[str]:
    # One that made no error has no `relative`, and is the hardest of all to beat.
    baselines = rows[rows.index.isin(BASELINES)]
    hardest = baselines["relative"].fillna(math.inf).idxmax()
    beside = f"Beside {hardest!r}, the best of the simple methods, {rows.index[0]}"
    yield from _change(beside, _estimate(rows.loc[hardest], "relative"))
    if UNPERSONALISED in rows.index:
        # On noise, personalising does no more than repair a pooled model that is worse than a simple method.
        proviso = "" if rows.loc[hardest, "relative_high"] < 1 else f", but not clearly below that of {hardest!r}"
        yield from _change("Personalising", _estimate(rows.loc[UNPERSONALISED], "relative"), proviso)
    for _, part in parts.iterrows():
        yield from _change(f"- The subjects' {part['part']}", _estimate(part, "ratio"))


def _change(cause: str, ratio: Estimate, proviso: str = "") -> Iterator[str]:
    if abs(ratio.value - 1) < 0.0005:
        yield f"{cause} changed the squared error by less than 0.1%."
    elif not math.isnan(ratio.value):
        way, doubt = "lowered" if ratio.value <= 1 else "raised", ", which may be chance"
        if math.isnan(ratio.low):
            doubt += ": too few steps were scored to tell"
        elif ratio.high < 1:
            doubt = proviso
        elif ratio.low > 1:
            doubt = ""
        yield f"{cause} {way} the squared error by {abs(ratio.value - 1):.1%}{doubt}."


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    return table.astype(object).where(table.notna() & table.ne(math.inf), None).to_dict("records")


def _estimate(row: pd.Series, name: str) -> Estimate:
    return Estimate(row[name], row[f"{name}_low"], row[f"{name}_high"])


def _ratio(row: pd.Series, name: str) -> str:
    return f"{_estimate(row, name):.3f}"


def _in_unit(value: float) -> str:
    return f"{value:,.0f}" if 999 < value < 1e12 else f"{value:.4g}"


def _share(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.1%}"
