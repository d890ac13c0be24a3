"""The look that all of the report's charts share."""

import base64
import io
from collections.abc import Callable
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

# From Okabe and Ito's palette and Tol's, which stay distinct under colour blindness.
COLOURS = {
    "observed": "#1c2430",
    "forecast": "#009e73",
    "historical": "#0072b2",
    "individual": "#e69f00",
    "adapted": "#56b4e9",
    "outside": "#cc79a7",
    "episode": "#d55e00",
    "warning": "#332288",
}
MUTED = "#5b6675"
_STYLE = {
    "text.parse_math": False,
    "font.size": 9,
    "figure.constrained_layout.use": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#b8c0cb",
    "axes.labelcolor": MUTED,
    "axes.titlelocation": "left",
    "axes.titlesize": 9.5,
    "axes.titleweight": "bold",
    "axes.formatter.useoffset": False,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "legend.frameon": False,
}


def picture(draw: Callable[..., Figure], *arguments: Any) -> str:
    """A chart as a data URI. It is a bitmap, so that its size does not grow with the recording."""
    image = io.BytesIO()
    with matplotlib.style.context(["default", _STYLE]):
        draw(*arguments).savefig(image, format="webp", dpi=150, pil_kwargs={"quality": 85, "method": 2})
    return f"data:image/webp;base64,{base64.b64encode(image.getvalue()).decode()}"


def label(name: str, width: int = 28) -> str:
    """A name that leaves room for the chart.

    >>> label("mean arterial pressure", 10)
    'mean …sure'
    """
    name = " ".join(name.split())
    return name if len(name) <= width else f"{name[: width // 2]}…{name[width // 2 + 1 - width :]}"
