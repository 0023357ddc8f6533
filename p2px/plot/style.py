"""The look that all pictures share."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288", "#777777")
"""After Okabe and Ito: they stay distinct under the common kinds of colour blindness."""

INK = "#222222"
GUIDE = "#999999"

LINES: dict[str, dict[str, Any]] = {
    "stable": {"linestyle": "-", "linewidth": 2.0, "solid_capstyle": "round"},
    "unstable": {"linestyle": (0, (4, 1.8)), "linewidth": 1.1},
    "stability unknown": {"linestyle": (0, (1, 1.2)), "linewidth": 1.5},
}


class Mark(NamedTuple):
    """How one kind of special point is shown. The shape alone tells the kinds apart."""

    label: str
    marker: str
    symbol: str
    """The same shape in plotly."""
    size: float
    fill: str


MARKS = {
    "fold": Mark("fold", "o", "circle", 5.0, INK),
    "branch": Mark("branch point", "s", "square", 4.8, "#FFFFFF"),
    "hopf": Mark("Hopf point", "D", "diamond", 4.8, "#F0E442"),
    "cusp": Mark("cusp", "^", "triangle-up", 6.5, "#E69F00"),
    "bogdanov_takens": Mark("Bogdanov\N{EN DASH}Takens", "*", "star", 10.0, "#56B4E9"),
    "bautin": Mark("Bautin point", "v", "triangle-down", 6.5, "#CC79A7"),
    "period_doubling": Mark("period doubling", "p", "pentagon", 6.5, "#009E73"),
    "torus": Mark("torus point", "h", "hexagon", 6.5, "#D55E00"),
}

CURVES = {"fold": "fold curve", "branch": "branch-point curve", "hopf": "Hopf curve"}

RC: dict[str, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.labelsize": 10,
    "axes.linewidth": 0.7,
    "axes.formatter.limits": (-4, 5),
    "axes.formatter.use_mathtext": True,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "xtick.major.width": 0.7,
    "ytick.major.width": 0.7,
    "xtick.major.size": 3,
    "ytick.major.size": 3,
    "legend.fontsize": 8,
    "legend.fancybox": False,
    "legend.framealpha": 0.9,
    "legend.columnspacing": 1.0,
    "legend.handlelength": 2.0,
    "legend.handletextpad": 0.5,
    "legend.labelspacing": 0.35,
    "savefig.dpi": 300,
    "savefig.pad_inches": 0.04,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "ps.fonttype": 42,
}


def literal(name: str) -> str:
    """A name that matplotlib shows as it is written, never as mathematics."""
    return name.replace("$", r"\$")


def colour_scale(values: NDArray[np.float64]) -> tuple[str, float, float]:
    """A colour map and its limits: centred on zero where both signs matter."""
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    size = max(-low, high)
    if high - low <= 1e-7 * size:  # constant: rounding errors must not look like a pattern
        margin = 0.05 * size or 1.0
        return "viridis", low - margin, high + margin
    if min(-low, high) > 0.15 * size:
        return "RdBu_r", -size, size
    return "viridis", low, high
