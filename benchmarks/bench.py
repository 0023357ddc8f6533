"""Runs one job of one program in a process of its own, and remembers the measurements."""

import json
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
PYOOMPH = ["pyoomph==0.2.2", "mkl", "setuptools"]
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


class JobFailedError(Exception):
    pass


class Bench:
    def __init__(self, *, size, peers, ranks, repeat, clock, launcher):
        self.size, self.peers, self.ranks = size, peers, ranks
        self.repeat, self.clock, self.launcher = repeat, clock, launcher
        self.results = {}

    def __call__(self, program, job, *, size=None, ranks=1, cold=False, **options):
        """The measurements of the fastest repeat. `cold` starts with no compiled forms."""
        size = size or self.size
        settings = {"size": size, "ranks": ranks, **({"cold": True} if cold else {}), **options}
        label = " ".join([program, job, *(f"{name}={value}" for name, value in settings.items())])
        if label not in self.results:
            print(f"  {label}: ", end="", file=sys.stderr, flush=True)
            command = [*self._python(program, ranks), HERE / f"with_{program}.py", job, str(size)]
            runs = [_run(command, options, cold) for _ in range(self.repeat)]
            self.results[label] = self._best(runs, "wall" if ranks > 1 else self.clock)
            print(_summary(self.results[label]), file=sys.stderr)
        return self.results[label]

    def _python(self, program, ranks):
        if program == "pyoomph":
            return [_pyoomph_python()]
        if ranks == 1:
            return [sys.executable]
        rank = HERE.parent / "scripts" / "rank.py"
        return [*shlex.split(self.launcher), "-n", str(ranks), sys.executable, rank]

    @staticmethod
    def _best(runs, clock):
        best = min(runs, key=lambda run: run[clock])
        return best | {"time": best[clock], "step": best[clock] / best.get("steps", 1)}


def _summary(result):
    parts = [f"{result['time']:.3g} s", f"{result['megabytes']:.0f} MB"]
    if "steps" in result:
        parts.append(f"{result['steps']} steps of {result['step']:.3g} s")
    counted = ["unknowns", "factorisations", "solves", "special"]
    return ", ".join(parts + [f"{result[name]} {name}" for name in counted if name in result])


def _run(command, options, cold):
    # Below the current folder: /tmp may be memory, or may not be shared between nodes.
    with tempfile.TemporaryDirectory(prefix=".benchmark-", dir=Path.cwd()) as folder:
        file = Path(folder, "result.json")
        done = subprocess.run(
            [*command, file, json.dumps(options)],
            cwd=folder,
            env=os.environ | ONE_THREAD | ({"XDG_CACHE_HOME": folder} if cold else {}),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            check=False,
        )
        if done.returncode or not file.exists():
            raise JobFailedError(f"status {done.returncode}\n{done.stdout[-4000:]}")
        return json.loads(file.read_text())


def _pyoomph_python():
    """pyoomph brings its own MKL and gmsh, so it gets an environment outside the checkout."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = cache / "p2px" / PYOOMPH[0].replace("==", "-")
    python, ready = folder / "bin" / "python", folder / "ready"
    if not (ready.exists() and python.exists()):
        print(f"(installing pyoomph in {folder}) ", end="", file=sys.stderr, flush=True)
        try:
            subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
            subprocess.run([python, "-m", "pip", "install", "--quiet", *PYOOMPH], check=True)
        except subprocess.CalledProcessError as error:
            raise JobFailedError("pyoomph cannot be installed. Try --peers dolfinx.") from error
        ready.touch()
    return python
