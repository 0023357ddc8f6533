"""Continuation and bifurcation analysis of PDEs on FEniCSx.

The solver stack is imported when a name first needs it, so saved runs open without DOLFINx.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from p2px.errors import ConvergenceError, Error, ProblemError, StorageError
from p2px.results.branch import Branch
from p2px.results.diagram import Diagram
from p2px.results.point import Point
from p2px.results.trajectory import Trajectory

if TYPE_CHECKING:
    from p2px import domains, plot
    from p2px.adaptation.settings import Adapt
    from p2px.api.adapt import adapt
    from p2px.api.explore import explore
    from p2px.api.find_solutions import find_solutions
    from p2px.api.follow import follow, steps, track
    from p2px.api.integrate import integrate
    from p2px.api.normal_form import normal_form
    from p2px.api.periodic_orbit import periodic_orbit
    from p2px.api.resume import load, resume
    from p2px.api.solve import solve
    from p2px.api.spectrum import spectrum
    from p2px.api.switch import switch
    from p2px.api.transfer import transfer
    from p2px.problem.conditions import Dirichlet, Phase
    from p2px.problem.problem import Problem

__version__ = "0.1.0"

__all__ = [
    "Adapt",
    "Branch",
    "ConvergenceError",
    "Diagram",
    "Dirichlet",
    "Error",
    "Phase",
    "Point",
    "Problem",
    "ProblemError",
    "StorageError",
    "Trajectory",
    "adapt",
    "domains",
    "explore",
    "find_solutions",
    "follow",
    "integrate",
    "load",
    "normal_form",
    "periodic_orbit",
    "plot",
    "resume",
    "solve",
    "spectrum",
    "steps",
    "switch",
    "track",
    "transfer",
]

# The names that do not live in a module of `api` of their own name.
_HOMES = {
    "Adapt": "adaptation.settings",
    "Dirichlet": "problem.conditions",
    "Phase": "problem.conditions",
    "Problem": "problem.problem",
    "load": "api.resume",
    "steps": "api.follow",
    "track": "api.follow",
}

if not TYPE_CHECKING:  # so that type checkers still catch a misspelt name

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'p2px' has no attribute {name!r}")
        if name in ("domains", "plot"):
            return import_module(f"p2px.{name}")
        home = _HOMES.get(name, f"api.{name}")
        if home != "api.resume":
            import_module("p2px.problem")  # says what to install, if anything is missing
        return getattr(import_module(f"p2px.{home}"), name)

    def __dir__() -> list[str]:
        return __all__
