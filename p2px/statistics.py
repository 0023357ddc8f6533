"""Where the time of a run went."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass
from time import perf_counter

_COUNTERS = {"factorisation": "factorisations", "solve": "solves", "assembly": "assemblies"}


@dataclass
class Statistics:
    """Counts of the costly operations, with their wall-clock seconds.

    `statistics.solves` and `statistics["solves"]` are the same. A block of right-hand sides
    is one solve. With a Krylov method, a factorisation is a set-up of the preconditioner and a
    solve is one application of it.
    """

    steps: int = 0
    rejected_steps: int = 0
    factorisations: int = 0
    solves: int = 0
    assemblies: int = 0
    factorisation_seconds: float = 0.0
    solve_seconds: float = 0.0
    assembly_seconds: float = 0.0
    locating_seconds: float = 0.0
    """The part of `seconds` spent on locating special points, targets and bounds."""
    seconds: float = 0.0

    def __getitem__(self, name: str) -> float:
        value: float = vars(self)[name]
        return value

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    @contextmanager
    def _timing(self, operation: str) -> Iterator[None]:
        start = perf_counter()
        try:
            yield
        finally:
            vars(self)[f"{operation}_seconds"] += perf_counter() - start
            if operation in _COUNTERS:
                vars(self)[_COUNTERS[operation]] += 1
