"""What is compared with what, and the targets. Each study yields rows of the table."""

from dataclasses import dataclass

import numpy as np

NAMES = {"dolfinx": "the plain script", "pyoomph": "pyoomph"}


@dataclass(frozen=True)
class Row:
    what: str
    value: float
    at_least: float | None = None
    at_most: float | None = None
    is_answer: bool = False  # a wrong answer fails the run; a missed target is only reported

    @property
    def is_met(self):
        return (self.at_least is None or self.value >= self.at_least) and (
            self.at_most is None or self.value <= self.at_most
        )


def agreement(what, ours, theirs):
    """The largest relative difference in each of the answers that `theirs` gives."""
    for name, expected in theirs["answers"].items():
        difference = np.max(np.abs(np.divide(ours["answers"][name], expected) - 1))
        yield Row(f"{name}: difference from {what}", difference, at_most=1e-6, is_answer=True)


def against_peers(bench, job, targets, **options):
    ours = bench("p2px", job, **options)
    for peer in [peer for peer in targets if peer in bench.peers]:
        theirs, name = bench(peer, job, **options), NAMES[peer]
        yield from agreement(name, ours, theirs)
        # Steps beyond the peer's number are not counted, or taking more of them would look faster.
        step = ours["time"] / min(ours["steps"], theirs["steps"])
        yield Row(f"a step: times faster than {name}", theirs["step"] / step, targets[peer])
        yield Row(f"the whole job: times faster than {name}", theirs["time"] / ours["time"])
        limit = 1 if peer == "pyoomph" else None
        memory = ours["megabytes"] / theirs["megabytes"]
        yield Row(f"peak memory against {name}", memory, at_most=limit)


def branch(bench):
    """2D Gelfand round its fold, with unstable counts"""
    yield from against_peers(bench, "branch", {"dolfinx": 2, "pyoomph": 4})
    ours = bench("p2px", "branch")
    # Those of the start and of locating are among them, so a regular step has fewer.
    yield Row("factorisations a step", ours["factorisations"] / ours["steps"], at_most=1.3)


def eigenvalues(bench):
    """the same branch with 6 eigenvalues at each point"""
    yield from against_peers(bench, "branch", {"dolfinx": 4, "pyoomph": 5}, eigenvalues=True)


def fold_curve(bench):
    """its fold, tracked in a second parameter"""
    yield from against_peers(bench, "fold_curve", {"pyoomph": 10})


def hexagons(bench):
    """Schnakenberg's hexagons, not symmetric, with stability and detection"""
    yield from against_peers(bench, "hexagons", {"dolfinx": 3})


def locating(bench):
    """the cost of locating a special point"""
    for job in ["branch", "hexagons"]:
        ours = bench("p2px", job)
        cost = ours["special_step"] / ours["regular_step"] - 1
        yield Row(f"{job}: regular steps for each special point", cost, at_most=4)


def small(bench):
    """200 unknowns"""
    yield Row("milliseconds a step", 1000 * bench("p2px", "branch", size=200)["step"], at_most=5)


def main_job(bench):
    """examples/schnakfold.py, first with no compiled forms"""
    first = bench("p2px", "main_job", cold=True)
    yield Row("seconds of form compilation in a first run", first["compiling"], at_most=15)
    later = bench("p2px", "main_job", ranks=2)
    yield Row("seconds on 2 ranks, less compilation", later["wall"] - later["compiling"], None, 30)


def constraints(bench):
    """periodic and constrained steps against plain ones"""
    plain, periodic = bench("p2px", "strip"), bench("p2px", "strip", periodic="x")
    yield from agreement("Neumann sides", periodic, plain)
    yield Row("periodic step against plain", periodic["step"] / plain["step"], at_most=1.5)
    constrained = bench("p2px", "strip", constrained=True)
    yield Row("constrained step against plain", constrained["step"] / plain["step"], at_most=1.5)


def saving(bench):
    """the cost of save=, and of a long run's last point against its first"""
    plain, saved = bench("p2px", "branch"), bench("p2px", "branch", save=True)
    yield from agreement("the run that is not saved", saved, plain)
    yield Row("saved step against plain, wall clock", saved["wall"] / plain["wall"], at_most=1.1)
    long = bench("p2px", "long_run", size=max(200, bench.size // 50), points=3000)
    yield Row("point 3,000 against the first", long["last"] / long["first"], at_most=1.1)
    yield Row("peak memory at point 3,000 against point 300", long["memory_growth"], at_most=1.1)


def integrate(bench):
    """fixed time steps against the same with a factorisation in each"""
    ours, theirs = bench("p2px", "integrate"), bench("dolfinx", "integrate")
    # An older Jacobian changes the result by a fraction of the step's own error.
    difference = abs(ours["answers"]["max"] / theirs["answers"]["max"] - 1)
    yield Row("max: difference from the plain script", difference, at_most=1e-4, is_answer=True)
    yield Row("a step: times faster than factorising each", theirs["step"] / ours["step"], 10)


def growth(bench):
    """from a tenth of the size to ten times the size"""
    sizes = [bench.size // 10, bench.size, bench.size * 10]
    runs = [bench("p2px", "branch", size=size) for size in sizes]
    bare = [bench("dolfinx", "factorisation", size=size) for size in sizes]
    for i in (1, 2):
        run, last, span = runs[i], runs[i - 1], f"{sizes[i - 1]:,} to {sizes[i]:,}"
        for count in ["steps", "factorisations", "solves"]:
            yield Row(f"{span}: growth of {count}", run[count] / last[count], at_most=1.2)
        for measure, name in [("step", "time"), ("megabytes", "memory")]:
            ratio = (run[measure] / last[measure]) / (bare[i][measure] / bare[i - 1][measure])
            yield Row(f"{span}: growth of {name} against a factorisation's", ratio, at_most=1)


def speed_up(bench, job, size, target):
    one, many = (bench("p2px", job, size=size, ranks=ranks) for ranks in (1, bench.ranks))
    yield from agreement("1 rank", many, one)
    target = target if bench.ranks == 2 else None
    yield Row(f"{bench.ranks} ranks: times faster than 1", one["wall"] / many["wall"], target)


def ranks(bench):
    """the 2D branch on several ranks against 1"""
    yield from speed_up(bench, "branch", bench.size, 1.3)


def krylov(bench):
    """3D Gelfand round its fold by GMRES and GAMG, at ten times the size, on several ranks"""
    ours = bench("p2px", "krylov", size=10 * bench.size, ranks=bench.ranks)
    # The fold is at 9.900, and trilinear elements miss it by O(h²).
    error, allowed = abs(ours["answers"]["fold"] - 9.9), 1e-3 + 20 / ours["unknowns"] ** (2 / 3)
    yield Row("fold: difference from 9.900", error, at_most=allowed, is_answer=True)
    yield Row("minutes", ours["wall"] / 60, at_most=15)
    yield Row("gigabytes, on all ranks together", ours["megabytes"] / 1024, at_most=8)


def krylov_ranks(bench):
    """the 3D branch on several ranks against 1"""
    yield from speed_up(bench, "krylov", 10 * bench.size, 1.6)


USUAL = [branch, eigenvalues, fold_curve, hexagons, locating, small, main_job, constraints, saving]
USUAL += [integrate]
HEAVY = [growth, ranks, krylov, krylov_ranks]
