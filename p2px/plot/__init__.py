"""Figures. Rank 0 draws and writes. `solution` and `movie` need all ranks to call them."""

from p2px.plot.animation import movie
from p2px.plot.bifurcation import diagram
from p2px.plot.canvas import figure
from p2px.plot.eigenvalues import spectrum
from p2px.plot.fields import solution
from p2px.plot.orbits import envelope, multipliers, spacetime

__all__ = [
    "diagram",
    "envelope",
    "figure",
    "movie",
    "multipliers",
    "solution",
    "spacetime",
    "spectrum",
]
