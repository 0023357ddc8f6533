"""Starting other processes from a test, with a time-out and nothing left behind."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

# What a launcher or MPI_Init leaves in the environment would tie a new job to this process.
INHERITED = ("OMPI_", "OPAL_", "PMI_", "PMIX_", "PRTE_", "HYDRA_", "HYDI_", "MPI_LOCAL")
SETTINGS = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "UCX_TLS": "self,sm",
    "OMPI_MCA_btl": "self,sm",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    # More ranks than cores, for Open MPI 4 and 5. MPICH allows that anyway.
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    # Jobs that run side by side would all be bound to the first cores.
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}


def environment(extra=None):
    """The environment for a child that starts MPI afresh and can import p2px and `models`."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(INHERITED)}
    path = [str(ROOT), str(ROOT / "tests"), *filter(None, [os.environ.get("PYTHONPATH")])]
    return kept | SETTINGS | {"PYTHONPATH": os.pathsep.join(path)} | (extra or {})


def mpi_command(ranks, *arguments):
    """The command that runs this Python under its own mpirun."""
    launcher = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    # MPICH's ranks spin while they wait, which is slow when they share cores.
    throttle = "MPIR_CVAR_CH4_PROGRESS_THROTTLE"
    naps = ["env", f"{throttle}=1", f"{throttle}_NO_PROGRESS_COUNT=100"]
    prefix = naps if ranks > len(os.sched_getaffinity(0)) else []
    return [*prefix, launcher, "-n", str(ranks), sys.executable, *map(str, arguments)]


def write_script(path, source):
    path.write_text(textwrap.dedent(source), encoding="utf-8")
    return path


@contextlib.contextmanager
def started(command, *, cwd=None, env=None):
    """A `Popen` in a process group of its own, with piped text output, ended on leaving."""
    with subprocess.Popen(
        command,
        cwd=cwd,
        env=environment(env),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
        errors="replace",
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            kill(process)


def kill(process):
    """SIGKILL a process from `started` and all below it. Launchers give ranks their own groups."""
    if process.poll() is None:
        for pid in _family(process.pid):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)


def _family(pid):
    parents = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            parents[int(stat.parent.name)] = int(stat.read_bytes().rpartition(b")")[2].split()[1])
    family = [pid]
    for member in family:
        family.extend(child for child, parent in parents.items() if parent == member)
    return family


def run(command, *, timeout=120, cwd=None, check=True, env=None):
    """Like `subprocess.run`, but a time-out or a bad status fails the test, showing the output."""
    with started(command, cwd=cwd, env=env) as process:
        try:
            stdout, stderr = process.communicate(timeout=timeout)
            fault = f"ended with status {process.returncode}" if check and process.poll() else None
        except subprocess.TimeoutExpired:
            kill(process)
            stdout, stderr = process.communicate(timeout=10)
            fault = f"did not end within {timeout} s"
    if fault:
        pytest.fail(f"{command} {fault}\n--- stdout\n{stdout}\n--- stderr\n{stderr}", pytrace=False)
    return subprocess.CompletedProcess(command, process.returncode, stdout, stderr)
