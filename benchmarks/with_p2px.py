"""The jobs in p2px. Apart from the prescribed step, every option has its default."""

import runpy
import sys
import time
from dataclasses import asdict
from itertools import pairwise
from pathlib import Path
from statistics import mean, median

from mpi4py import MPI

import equations
import ffcx.codegeneration.jit
import protocol

import p2px

REHEARSAL = 1500  # unknowns of the run that compiles the forms


def start(model, **options):
    problem = p2px.Problem(model.G, model.u, model.bcs, parameters=model.parameters, **options)
    return p2px.solve(problem)


def follow(point, step, bounds, **options):
    options |= {"step": step, "max_step": step, "weight": protocol.WEIGHT}
    return p2px.follow(point, "lam", bounds=bounds, progress=False, **options)


class Stopwatch:
    """As the option `stop`, notes when each point arrives."""

    def __init__(self):
        self.arrivals = {}

    def __call__(self, point):
        self.arrivals[point] = time.perf_counter()
        return False

    def steps(self, branch):
        """The typical seconds of a regular step, and the mean of those with a special point."""
        arrivals = self.arrivals
        waits = {b: arrivals[b] - arrivals[a] for a, b in pairwise(branch[1:])}
        special = mean(waits[point] for point in branch.special)
        return {"regular_step": median(waits.values()), "special_step": special}


def complete(found):
    if found.stop_reason != "bound":
        raise RuntimeError(f"the branch ended with {found.stop_reason!r}:\n{found}")
    return found


def measure(size, prepare, run):
    """Time `run(prepare(size))`, after a small rehearsal. Gives the measurements and the branch."""
    point = prepare(min(size, REHEARSAL))
    complete(run(point))
    point = prepare(size) if size > REHEARSAL else point
    MPI.COMM_WORLD.Barrier()
    with protocol.clock() as result:
        found = complete(run(point))
    counts = asdict(found.statistics) | {"unknowns": point.unknowns, "special": len(found.special)}
    return result | counts, found


def branch(size, eigenvalues=False, save=False):
    watch = Stopwatch()
    options = {"stop": watch, "eigenvalues": protocol.EIGENVALUES if eigenvalues else 0}
    if save:
        options |= {"save": "run", "overwrite": True}
    bounds = {"max": (None, protocol.GELFAND_END)}
    result, found = measure(
        size,
        lambda size: start(equations.gelfand(size)),
        lambda point: follow(point, protocol.GELFAND_STEP, bounds, **options),
    )
    answers = {"lam": found[-1]["lam"], "fold": found.folds[0]["lam"]}
    if eigenvalues:
        answers["eigenvalues"] = sorted(found[-1].eigenvalues.real, reverse=True)
    return result | watch.steps(found) | {"answers": answers}


def fold_curve(size):
    def fold(size):
        point = start(equations.perturbed_gelfand(size))
        return follow(point, protocol.GELFAND_STEP, None, stop="fold").folds[0]

    result, curve = measure(
        size, fold, lambda fold: p2px.track(fold, "mu", bounds=(0, protocol.MU_END), progress=False)
    )
    return result | {"answers": {"lam": curve[-1]["lam"]}}


def hexagons(size):
    bounds, watch = {"min": (None, protocol.HEXAGONS_END)}, Stopwatch()
    result, found = measure(
        size,
        lambda size: start(equations.hexagons(size)),
        lambda point: follow(point, protocol.HEXAGONS_STEP, bounds, stop=watch),
    )
    answers = {"lam": found[-1]["lam"], "max": found[-1]["max"]}
    return result | watch.steps(found) | {"answers": answers}


def strip(size, periodic=None, constrained=False):
    def prepare(size):
        model = equations.strip(size)
        constraints = {"mean": (model.u - model.parameters["mean"]) * equations.dx}
        return start(model, periodic=periodic, constraints=constraints if constrained else None)

    result, found = measure(
        size, prepare, lambda point: follow(point, protocol.GELFAND_STEP, {"max": (None, 2.5)})
    )
    return result | {"answers": {"fold": found.folds[0]["lam"]}}


def integrate(size):
    def prepare(size):
        model = equations.hexagons(size)
        return p2px.Problem(model.G, model.u, parameters=model.parameters)

    def run(problem, steps):
        return p2px.integrate(problem, steps * protocol.DT, dt=protocol.DT, progress=False)

    run(prepare(min(size, REHEARSAL)), 2)
    problem = prepare(size)
    with protocol.clock() as result:
        trajectory = run(problem, protocol.TIME_STEPS)
    answers = {"max": trajectory[protocol.COMPARED_STEPS]["max"]}
    counts = asdict(trajectory.statistics) | {"unknowns": trajectory[0].unknowns}
    return result | counts | {"answers": answers}


def krylov(size):
    options = {"ksp_type": "gmres", "pc_type": "gamg"}
    result, found = measure(
        size,
        lambda size: start(equations.gelfand_3d(size), petsc_options=options),
        lambda point: p2px.follow(point, "lam", bounds={"max": (None, 2)}, progress=False),
    )
    return result | {"answers": {"fold": found.folds[0]["lam"]}}


def long_run(size, points):
    """Many short steps, saved. Gives the typical seconds of the first tenth and of the last."""
    point = start(equations.gelfand(size))
    stamps, memory = [], []

    def note(_):
        stamps.append(time.perf_counter())
        memory.append(protocol.peak_megabytes())
        return False

    with protocol.clock() as result:
        follow(point, 15 / points, None, max_steps=points, stop=note, save="run")
    seconds = [after - before for before, after in pairwise(stamps)]
    tenth = points // 10
    return result | {
        "steps": len(seconds),
        "unknowns": point.unknowns,
        "first": median(seconds[:tenth]),
        "last": median(seconds[-tenth:]),
        "memory_growth": memory[-1] / memory[tenth],
    }


def main_job(_size):
    """examples/schnakfold.py, with the seconds that it spends in the form compiler."""
    spent = []

    def timed(compile_objects):
        def wrapper(*args, **kwargs):
            with protocol.clock() as times:
                compiled = compile_objects(*args, **kwargs)
            spent.append(times["wall"])
            return compiled

        return wrapper

    jit = ffcx.codegeneration.jit
    jit.compile_forms, jit.compile_expressions = map(
        timed, [jit.compile_forms, jit.compile_expressions]
    )
    sys.argv = [str(Path(__file__).parents[1] / "examples" / "schnakfold.py")]
    with protocol.clock() as result:
        runpy.run_path(sys.argv[0], run_name="__main__")
    if not spent:
        raise RuntimeError("the form compiler was not seen at work")
    return result | {"compiling": sum(spent)}


if __name__ == "__main__":
    jobs = [branch, fold_curve, hexagons, strip, integrate, krylov, long_run, main_job]
    protocol.main(jobs, MPI.COMM_WORLD)
