"""Factorisations, bordered solves and eigenvalues, on PETSc and SLEPc."""

from importlib import import_module

from p2px.errors import ProblemError


def require_stack(*modules: str) -> None:
    """Import the solver stack, or say how to get it."""
    try:
        # The order matters: the DOLFINx wheel needs MPI loaded first.
        for name in ("mpi4py.MPI", *modules, "petsc4py.PETSc", "slepc4py.SLEPc"):
            import_module(name)
    except ImportError as error:
        raise ProblemError(
            f"Solving needs DOLFINx with PETSc and SLEPc, and importing them failed: {error}. "
            "Install p2px with its [solver] extra, use ./run in a checkout, or activate an "
            "environment that has DOLFINx."
        ) from error
    scalar = import_module("petsc4py.PETSc").ScalarType
    if scalar.__name__ != "float64":
        raise ProblemError(
            f"This PETSc is built for {scalar.__name__} numbers, and p2px needs real ones in "
            "double precision. Use a real build, and write a complex field as two real ones."
        )


require_stack()
