"""Answers `./run`'s questions about the Python that runs this file.

Usage: python probe.py QUESTION [MODULE...]. Status 0 means yes. After a no, the output says
what is wrong. This has to run on old Pythons too, and quickly, so it imports no solver.
"""

import os
import shlex
import shutil
import sys
import sysconfig
from importlib.util import find_spec
from pathlib import Path

VERSION = "{}.{}".format(*sys.version_info)


def stack():
    """Does it have a DOLFINx that p2px can use?"""
    spec = find_spec("dolfinx")
    if spec is None or spec.origin is None:
        sys.exit(1)
    if sys.version_info < (3, 11):  # noqa: UP036
        return f"its DOLFINx runs on Python {VERSION}, and p2px needs 3.11 or later"
    from importlib.metadata import distributions

    for found in distributions(name="fenics-dolfinx"):
        if [int(part) for part in found.version.split(".")[:2]] < [0, 9]:
            return f"its DOLFINx is {found.version}, and p2px needs 0.9 or later"
    absent = modules("mpi4py", "petsc4py", "slepc4py")
    return absent and f"it has DOLFINx but no {absent}"


def base():
    """Can .venv be made from it?"""
    if not (3, 12) <= sys.version_info[:2] <= (3, 14) or sysconfig.get_config_var(
        "Py_GIL_DISABLED"
    ):
        sys.exit(1)
    if not (find_spec("ensurepip") or find_spec("pip") or shutil.which("uv")):
        return f"it has no pip (Debian: apt install python{VERSION}-venv)"
    return _headers()


def compiler():
    """Can it compile forms?"""
    command = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    if not shutil.which(command):
        return (
            f"the C compiler {command!r} is missing. Install it (Debian: apt install gcc libc6-dev;"
            " conda: conda install c-compiler), or name another in CC"
        )
    return _headers()


def modules(*names):
    """Does it have these modules?"""
    return " ".join(name for name in names if find_spec(name) is None)


def _headers():
    if Path(sysconfig.get_path("include"), "Python.h").exists():
        return None
    return f"Python's C headers are missing (Debian: apt install python{VERSION}-dev)"


if __name__ == "__main__":
    questions = {"stack": stack, "base": base, "compiler": compiler, "modules": modules}
    fault = questions[sys.argv[1]](*sys.argv[2:])
    if fault:
        print(fault)
        sys.exit(1)
