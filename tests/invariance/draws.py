"""One draw of the test of invariance, and its long form:

    ./run -n 1 tests/invariance/draws.py FIRST_SEED COUNT

It prints the seed of each failure. With a count of 1 it shows the run and the traceback too.
"""

import sys
import warnings
from contextlib import closing
from dataclasses import dataclass, fields
from functools import cache

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, create_matrix
from families import FAMILIES, Units, problem_of
from numpy.testing import assert_allclose
from scipy import linalg, sparse

import p2px

WIDEST_UNIT, MOST_DECADES = 9, 8  # powers of ten
ACCURACY = {"rtol": 1e-7, "atol": 0}


@dataclass(frozen=True)
class Draw:
    family: str
    units: Units
    decades: int
    """By which one end of the branch is moved."""
    direction: int
    alone: bool
    """Whether each rank solves the problem by itself."""

    @classmethod
    def of(cls, seed):
        random = np.random.default_rng(seed)
        exponents = random.uniform(-WIDEST_UNIT, WIDEST_UNIT, len(fields(Units)))
        return cls(
            list(FAMILIES)[seed % len(FAMILIES)],
            Units(*(10**exponents).tolist()),
            int(random.integers(MOST_DECADES + 1)),
            int(random.choice([-1, 1])),
            bool(random.random() < 0.25),
        )


def check(draw, progress=False):
    """Raise unless `follow`, `switch` and `track` give the known diagram, without a warning and in
    at most twice the steps that natural units take."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        steps = checked_steps(draw, progress)
        natural = _natural_steps(draw.family, draw.decades, draw.direction)
    assert (steps <= 2 * natural).all(), f"{steps} steps, and {natural} in natural units"


@cache
def _natural_steps(family, decades, direction):
    return checked_steps(Draw(family, Units(), decades, direction, alone=False), False)


def checked_steps(draw, progress):
    """The numbers of steps of the branch, of its half-branches and of the curve."""
    family, units = FAMILIES[draw.family], draw.units
    problem = problem_of(family, units, MPI.COMM_SELF if draw.alone else MPI.COMM_WORLD)
    ends = np.array(family.ends(10.0**draw.decades), float)
    lam = ends[:: draw.direction][0]
    guess = 1.01 * np.array(family.state(lam)) * [units.U, units.W]
    start = p2px.solve(problem, guess, parameters={"lam": lam * units.lam})
    options = {"bounds": tuple(ends * units.lam), "direction": draw.direction}
    branch = p2px.follow(start, "lam", **options, progress=progress)

    assert branch.stop_reason == "bound"
    assert branch[-1]["lam"] == ends[:: draw.direction][1] * units.lam
    for point in (branch[0], branch[-1]):
        exact = family.state(point["lam"] / units.lam)
        assert_allclose([point["U"], point["W"]], exact, rtol=1e-7, atol=1e-13)
    special = branch.special[:: draw.direction]
    assert [(p.kind, p.multiplicity) for p in special] == [(k, m) for k, _, m in family.special]
    values = [value for _, value, _ in family.special]
    assert_allclose([point["lam"] / units.lam for point in special], values, **ACCURACY)
    if family.frequency:
        assert_allclose(special[0].frequency * units.time, family.frequency, **ACCURACY)

    halves = _half_branches(special[0], family, units, progress) if family.half_branches else []
    curve = p2px.track(special[0], "mu", bounds=(units.mu, 1.5 * units.mu), progress=progress)
    assert (curve.stop_reason, curve[-1]["mu"], curve.special) == ("bound", 1.5 * units.mu, [])
    assert_allclose(curve["lam"] / units.lam, family.curve(curve["mu"] / units.mu), **ACCURACY)

    with closing(Dense(problem, units, family.damping)) as dense:
        for point in (point for each in (branch, *halves, curve) for point in each):
            dense.check(point)
    groups = [branch], halves, [curve]
    return np.array([sum(each.statistics.steps for each in group) for group in groups])


def _half_branches(point, family, units, progress):
    bounds = (0.5 * units.lam, 1.5 * units.lam)
    halves = [p2px.follow(s, "lam", bounds=bounds, progress=progress) for s in p2px.switch(point)]
    assert not any(half.special for half in halves)
    ends = [(half[-1]["lam"] / units.lam, half[-1]["U"], half[-1]["W"]) for half in halves]
    found, exact = (
        sorted(rows, key=lambda row: tuple(np.round(row, 4)))
        for rows in (ends, family.half_branches)
    )
    assert_allclose(found, exact, atol=1e-8)
    return halves


class Dense:
    """The user's own matrices, gathered, put in natural units and given to LAPACK."""

    def __init__(self, problem, units, damping):
        self._problem, self._units, self._damping = problem, units, damping
        mass = problem.mass if damping is None else problem.inertia
        self._forms = [fem.form(f) for f in (ufl.derivative(problem.G, problem.u), mass)]
        self._matrix = create_matrix(self._forms[0])

    def close(self):
        """Free the matrix."""
        self._matrix.destroy()

    def check(self, point):
        """Raise unless the count and the critical modes are those of the whole spectrum."""
        rates = self._rates(point)
        if self._damping == 0:  # these are σ², and stable ones are negative
            count = np.count_nonzero((rates.real > 1e-6) | (np.abs(rates.imag) > 1e-3))
            gaps = np.abs(rates + (point.frequency or 0) ** 2 * self._units.time**2)
            assert point.kind == "regular" or gaps.min() < 1e-3, f"{point} has σ² = {rates[:4]}"
            assert point.unstable == count, f"{point}: σ² = {rates[:4]}"
            return
        if self._damping:
            roots = np.sqrt(rates + self._damping**2 / 4)
            rates = np.append(roots, -roots) - self._damping / 2
        count = point.multiplicity * (2 if point.kind == "hopf" else 1)
        critical, others = np.split(rates[np.argsort(np.abs(rates.real))], [count])
        assert (np.abs(critical.real) < 1e-6).all(), f"{point} has the rates {critical}"
        assert point.unstable == np.count_nonzero(others.real > 0), f"{point}: {others[:4]}"

    def _rates(self, point):
        problem, units = self._problem, self._units
        problem.u.x.array[:] = point.function().x.array
        for name, constant in problem.parameters.items():
            constant.value = point[name]
        jacobian, mass = map(self._gathered, self._forms)
        nodes = len(mass) // 2
        rows = np.tile([units.first_equation, units.second_equation], nodes) * units.length
        jacobian, mass = (
            matrix / rows[:, None] * np.tile([units.U, units.W], nodes)
            for matrix in (jacobian, mass / units.time ** (1 if self._damping is None else 2))
        )
        if problem.constraints:  # the multiplier and the mean act along one vector
            basis = linalg.null_space((mass @ np.tile([1, 0], nodes))[None])
            jacobian, mass = (basis.T @ matrix @ basis for matrix in (jacobian, mass))
        rates = linalg.eigvals(-jacobian, mass)
        return rates[np.argsort(np.abs(rates))[: np.linalg.matrix_rank(mass)]]

    def _gathered(self, form):
        mat = self._matrix
        mat.zeroEntries()
        assemble_matrix(mat, form)
        mat.assemble()
        shape = (mat.getLocalSize()[0], mat.getSize()[1])
        rows = sparse.csr_matrix(mat.getValuesCSR()[::-1], shape).toarray()
        return np.vstack(self._problem.u.function_space.mesh.comm.allgather(rows))


def main(first, count):
    failures = 0
    for seed in range(first, first + count):
        draw = Draw.of(seed)
        try:
            check(draw, progress=count == 1)
        except Exception as error:
            failures += 1
            if MPI.COMM_WORLD.rank == 0:
                cause = " ".join(str(error).split())[:200]
                print(
                    f"Seed {seed} ({draw.family}) fails: {type(error).__name__} {cause}", flush=True
                )
            if count == 1:
                error.add_note(str(draw))
                raise
    if MPI.COMM_WORLD.rank == 0:
        print(f"{count - failures} passed, {failures} failed")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
