"""The condensed linear algebra, on M y' + J(t) y = f with a monodromy that is known.

J is a constant matrix, seen from a frame in which each pair of unknowns turns once in a period.
"""

from mpi4py import MPI

import numpy as np
import pytest
from scipy import linalg

from p2px.collocation import floquet, stages
from p2px.collocation.monodromy import Monodromy
from p2px.collocation.pattern import Pattern
from p2px.collocation.time_mesh import TimeMesh
from p2px.linalg.layout import Layout
from p2px.linalg.options import SolverOptions
from p2px.statistics import Statistics

pytestmark = pytest.mark.parallel

COMM, SIZE = MPI.COMM_WORLD, 40
OWN = np.array_split(np.arange(SIZE), COMM.size)[COMM.rank]
TURN = np.kron(np.eye(SIZE // 2), [[0.0, -1.0], [1.0, 0.0]]) * 2 * np.pi
MIXING = np.eye(SIZE) + 0.1 * np.random.default_rng(0).standard_normal((SIZE, SIZE))


def random(seed):
    return np.random.default_rng(seed).standard_normal(SIZE)[OWN]


class Turning:
    """The multipliers are 1, the exponentials of `rates`, and many small ones."""

    def __init__(self, rates, kind, intervals=12):
        blocks = [[[r.real, -r.imag], [r.imag, r.real]] if r.imag else [[r]] for r in [0.0, *rates]]
        given = linalg.block_diag(*blocks)
        growth = linalg.block_diag(given, np.diag(-np.geomspace(3, 1e4, SIZE - len(given))))
        growth[0, 1] = 1.0  # a Jordan block, if the first rate is 0
        self.mesh = TimeMesh.uniform(intervals)
        frames = [linalg.expm(TURN * phase) for phase in self.mesh.phases]
        self.jacobians = np.array([MIXING @ (-TURN - f @ growth @ f.T) for f in frames])[:, OWN]
        self.neutral = np.array([[frame[OWN, 0] for frame in frames]])
        self.layout = Layout(COMM, len(OWN))
        rows, columns = np.indices((len(OWN), SIZE)).reshape(2, -1)
        self.pattern, self.statistics = Pattern(self.layout, rows, columns), Statistics()
        if kind == "coupled":
            self.stages = stages.CoupledStages(self.pattern, self.statistics)
        else:
            self.stages = stages.IteratedStages(self.pattern, self.statistics, SolverOptions({}, 1))
        weights = np.full(len(OWN), 1 / SIZE)
        entries = self.jacobians.reshape(len(frames), -1)
        self.stages.update(self.mesh.widths, entries, MIXING[OWN].ravel(), weights)
        starts = floquet.first_starts(random, None, 0)
        self.monodromy = Monodromy(self.stages, weights, self.neutral, starts)

    def multipliers(self, recorded):
        found = floquet.multipliers(self.monodromy, random, recorded)
        self.stages.destroy()
        return found

    def apply(self, slices):
        whole = self.pattern.gathered(slices)
        slopes = self.mesh.derivative(whole)
        return slopes @ MIXING[OWN].T + np.einsum("kij,kj->ki", self.jacobians, whole)


def test_products_and_used_columns_are_those_of_the_whole_matrix():
    matrix = np.diag(np.arange(SIZE) % 3) @ (np.eye(SIZE, k=SIZE // 2) + np.eye(SIZE, k=-3))
    rows, columns = np.nonzero(matrix[OWN])
    pattern = Pattern(Layout(COMM, len(OWN)), rows, columns)
    entries = np.zeros(len(pattern))
    entries[pattern.places(rows, columns)] = matrix[OWN][rows, columns]
    block = np.random.default_rng(1).standard_normal((2, 3, SIZE))
    product = pattern.apply(pattern.matrix(entries), block[..., OWN])
    assert product == pytest.approx((block @ matrix.T)[..., OWN])
    assert np.array_equal(pattern.used_columns(entries), matrix.any(axis=0)[OWN])


@pytest.mark.parametrize("kind", ["coupled", pytest.param("iterated", marks=pytest.mark.slow)])
def test_the_multipliers_are_found_with_one_factorisation_for_each_interval(kind):
    case = Turning([0.3, -0.1 + 2j, -0.5], kind)
    found = case.multipliers(4)
    assert found.values[:4] == pytest.approx(np.exp([0.3, -0.1 + 2j, -0.1 - 2j, -0.5]), abs=1e-5)
    assert found.trivial_error < 1e-5
    assert case.statistics.factorisations == 12


def test_a_multiplier_1_beside_the_trivial_one_is_exact_although_they_are_a_jordan_block():
    assert Turning([0.0], "coupled").multipliers(1).values[0] == pytest.approx(1, abs=1e-8)


def test_every_copy_of_a_multiple_unstable_multiplier_is_counted():
    values = Turning([0.2] * 11, "coupled").multipliers(0).values
    assert np.count_nonzero(np.abs(values) > 1) == 11


def test_a_huge_multiplier_does_not_spoil_those_near_the_unit_circle():
    case = Turning([40.0, -0.01, -0.3 + np.pi * 1j], "coupled", intervals=40)
    expected = np.exp([40.0, -0.01, -0.3, -0.3]) * [1, 1, -1, -1]
    assert case.multipliers(4).values[:4] == pytest.approx(expected, rel=1e-6)
    assert len(case.monodromy.segments) > 8


def test_a_coarse_mesh_shows_in_the_pace_of_a_fast_mode():
    # The frame adds one turn to the mode's own 30 radians, or takes one away.
    found = Turning([-0.2, -0.1 + 30j], "coupled", intervals=12).multipliers(3)
    assert found.paces.min() > 1


@pytest.mark.parametrize(
    ("rate", "kind"),
    [(-0.2, "coupled"), (25.0, "coupled"), pytest.param(8.0, "iterated", marks=pytest.mark.slow)],
)
def test_a_bordered_system_is_solved(rate, kind):
    case = Turning([rate], kind, intervals=16)
    monodromy, layout, accuracy = case.monodromy, case.layout, case.stages.accuracy
    slices = np.outer(np.cos(2 * np.pi * case.mesh.phases), random(5)) + random(6)
    column = case.pattern.gathered(case.neutral) @ MIXING[OWN].T
    rows = case.neutral * case.mesh.weights[:, None]
    right = monodromy.forced(case.apply(slices) + 0.7 * column, accuracy)
    target = np.array([layout.sum((rows * slices).sum())])
    solution, numbers = monodromy.solve(
        right, monodromy.forced(column, accuracy), rows, np.zeros((1, 1)), target, accuracy
    )
    case.stages.destroy()
    assert numbers == pytest.approx([0.7], abs=1e3 * accuracy)
    assert solution == pytest.approx(slices, abs=1e3 * accuracy)
