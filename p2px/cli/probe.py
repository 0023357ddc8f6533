"""A script that `p2px doctor` runs: it loads the named modules, with a line of facts for each."""

import json
import re
import sys
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

_SOLVERS = ("mumps", "superlu_dist", "mkl_pardiso", "strumpack", "suitesparse", "hypre")


def facts(name: str) -> dict[str, Any]:
    """The version of a module, and what else matters about it."""
    module = import_module(name)
    package = import_module(name.partition(".")[0])
    found = {"version": str(getattr(package, "__version__", None) or metadata.version(name))}
    if name == "mpi4py.MPI":
        vendor, version = module.get_vendor()
        library = f"{vendor} {'.'.join(map(str, version))}"
        return {"version": f"{found['version']} on {library}", "library": library}
    if name == "petsc4py.PETSc":
        packages = [solver for solver in _SOLVERS if module.Sys.hasExternalPackage(solver)]
        return {**found, "scalar": module.ScalarType.__name__, "packages": packages, "blas": blas()}
    return found


def blas() -> list[str]:
    """The BLAS libraries in this process, without the one that NumPy's wheel keeps to itself."""
    maps = Path("/proc/self/maps")
    lines = maps.read_text(errors="replace").splitlines() if maps.exists() else []
    paths = {Path(line.split(maxsplit=5)[-1]) for line in lines}
    names = re.compile(r"lib.*(blas|mkl_core|blis|sci_|armpl|essl)")
    return sorted(str(p) for p in paths if names.match(p.name) and p.parent.name != "numpy.libs")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        try:
            result = facts(name)
        except Exception as error:
            absent = isinstance(error, ModuleNotFoundError) and error.name == name.partition(".")[0]
            result = {"error": "not installed" if absent else f"does not load: {error}"}
        print("\np2px", json.dumps({name: result}), flush=True)
