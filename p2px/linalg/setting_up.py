"""Setting up a PETSc preconditioner from the user's options, and naming the faults in them."""

import ctypes
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any

from petsc4py import PETSc

from p2px.errors import ProblemError
from p2px.linalg.options import PREFIX, SolverOptions, in_database

# Only for suggestions: PETSc itself decides which options exist.
_COMMON = (
    "ksp_type ksp_max_it ksp_monitor ksp_converged_reason ksp_gmres_restart ksp_rtol pc_type "
    "pc_factor_mat_solver_type pc_factor_levels pc_fieldsplit_type pc_gamg_threshold pc_hypre_type"
)


def set_up(
    mat: Any, settings: Mapping[str, Any], options: SolverOptions, build: Callable[[Any], None]
) -> tuple[Any, list[str]]:
    """A preconditioner on which `build` has run, and the user's options that it has not read."""
    pc = PETSc.PC().create(mat.comm)
    pc.setOptionsPrefix(PREFIX)
    pc.setOperators(mat)
    try:
        with explained(options), in_database(settings):
            pc.setFromOptions()
            build(pc)
            return pc, _unread(options.for_preconditioner, mat.comm)
    except ProblemError:
        pc.destroy()
        raise


@contextmanager
def explained(options: SolverOptions) -> Iterator[None]:
    """Turn PETSc's errors into one that names the options."""
    try:
        yield
    except PETSc.Error as error:
        raise ProblemError(
            f"PETSc cannot solve this problem with petsc_options={options.given}. Check their "
            "spelling, that this PETSc has that solver, and that it works on this number of "
            f"ranks; or leave them out, to use MUMPS. PETSc says:\n{_cause(error)}"
        ) from error


def _cause(error: Exception) -> str:
    """PETSc's message, without the calls in its own source that come before the cause."""
    lines = re.sub(r"(?m)^\[\d+\] ", "", str(error)).splitlines()
    causes = [line for line in lines if not re.match(r"\w+\(\) at |error code |See http", line)]
    return "\n".join(causes or lines)


def warn_of_unread(names: Iterable[str], options: SolverOptions, comm: Any) -> None:
    """Warn of these options, and of those of the Krylov method that PETSc does not know."""
    described = []
    for name in sorted({*names, *_unknown_to_krylov(options, comm)}):
        nearest = [n for n in get_close_matches(name, _COMMON.split(), 1, 0.8) if n != name]
        described.append(f"{name!r} (did you mean {nearest[0]!r}?)" if nearest else repr(name))
    if described:
        solver = options.package if options.direct else options.preconditioner
        warnings.warn(
            f"PETSc has not used {', '.join(described)} in petsc_options. Check the spelling, or "
            f"leave out what does not apply to the solver {solver!r}.",
            RuntimeWarning,
            stacklevel=2,
        )


def _unknown_to_krylov(options: SolverOptions, comm: Any) -> list[str]:
    """The outer method is always flexible GMRES, so the user's own is set up just to ask it."""
    if not options.for_krylov:
        return []
    ksp = PETSc.KSP().create(comm)
    ksp.setOptionsPrefix(PREFIX)
    try:
        with explained(options), in_database(options.for_krylov):
            ksp.setFromOptions()
            unread = _unread(options.for_krylov, comm)
        with explained(options), in_database({**options.for_krylov, "ksp_type": "fgmres"}):
            ksp.setFromOptions()
            return _unread(unread, comm)
    finally:
        ksp.destroy()


def _unread(names: Iterable[str], comm: Any) -> list[str]:
    """Those that no rank has read. A coarse grid's solver, for one, lives on only some."""
    names = list(names)
    if not names:
        return []
    read = comm.tompi4py().allreduce([name for name in names if _was_read(PREFIX + name)])
    return [name for name in names if name not in read]


def _was_read(name: str) -> bool:
    # Older versions of petsc4py do not wrap this function, so it is called in the library.
    answer = ctypes.c_int(0)
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(answer))
    return bool(answer.value)
