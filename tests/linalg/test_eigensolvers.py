"""The eigensolvers on small matrices with known spectra."""

import numpy as np
import pytest
from pencils import pencil_of
from scipy import linalg

from p2px.linalg.eigen import davidson
from p2px.linalg.eigen.shift_invert import (
    Request,
    nearest,
    nearest_with_all_copies,
)
from p2px.linalg.eigen.slow import slow_modes
from p2px.linalg.paired import ComplexShifted
from p2px.linalg.shifted import shifted

pytestmark = pytest.mark.parallel
N = 60


def request(count):
    return Request(lambda _: count, lambda values: np.full(len(values), 1e-10), rate=1.0)


def with_rates(*blocks, symmetric=False):
    """-J for these growth rates, filled up with stable ones, in a random basis."""
    matrix = linalg.block_diag(*blocks)
    matrix = linalg.block_diag(matrix, np.diag(-10.0 - np.arange(N - len(matrix)) ** 2))
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((N, N)))[0]
    if symmetric:
        matrix = basis @ matrix @ basis.T
        return -(matrix + matrix.T) / 2
    basis = basis + 0.3 * np.eye(N)
    return -basis @ matrix @ np.linalg.inv(basis)


def pair(real, imaginary):
    return [[real, imaginary], [-imaginary, real]]


def in_order(values):
    return sorted(values, key=lambda value: (round(value.real, 6), value.imag))


def test_the_nearest_modes_of_an_unsymmetric_matrix_are_eigenpairs():
    pencil = pencil_of(with_rates(0.5, pair(-1, 2), -3), np.eye(N))
    modes = nearest(shifted(pencil, 0.0), request(4))
    assert in_order(modes.values) == pytest.approx([-3, -1 - 2j, -1 + 2j, 0.5], abs=1e-9)
    defects = pencil.apply(modes.vectors) + modes.values[:, None] * modes.vectors
    assert pencil.field.norm(defects).max() < 1e-5


def test_the_modes_of_a_nearby_matrix_are_refined_in_fewer_solves():
    old, new = (pencil_of(with_rates(rate, pair(-1, 2)), np.eye(N)) for rate in (0.5, 0.6))
    start = nearest(shifted(old, 0.0), request(3)).start
    assert nearest(shifted(new, 0.0), request(3), start).values[0] == pytest.approx(0.6, abs=1e-9)
    assert new.solver.statistics.solves < old.solver.statistics.solves / 2


def test_every_copy_of_a_multiple_rate_is_found():
    pencil = pencil_of(with_rates(1, -2, -2, -2, -2, symmetric=True), np.eye(N))
    modes = nearest_with_all_copies(shifted(pencil, 0.0), request(5))
    assert modes.values[:5] == pytest.approx([1, -2, -2, -2, -2], abs=1e-9)


def test_a_complex_shift_finds_a_pair_far_up_the_axis():
    pencil = pencil_of(with_rates(-1, -2, pair(0.1, 50)), np.eye(N))
    modes = nearest(ComplexShifted(pencil, 48j), request(1))
    assert modes.values == pytest.approx([0.1 + 50j], abs=1e-9)


def test_a_singular_mass_brings_no_infinite_rate():
    jacobian, mass = with_rates(0.5, pair(-1, 2)), np.diag(np.arange(N) % 3 > 0).astype(float)
    exact = linalg.eigvals(-jacobian, mass)
    exact = exact[np.argsort(np.abs(exact))]
    modes = nearest(shifted(pencil_of(jacobian, mass), 0.0), request(5))
    assert in_order(modes.values) == pytest.approx(in_order(exact[: len(modes.values)]), abs=1e-8)


def test_davidsons_method_finds_an_unstable_mode_that_its_start_lacks():
    rates = np.concatenate([[40.0], -(np.arange(1.0, N) ** 2)])
    pencil = pencil_of(np.diag(-rates), np.eye(N), ksp_type="gmres", pc_type="jacobi")
    start = np.array([pencil.random(seed) for seed in range(3)])
    if pencil.field.comm.rank == 0:
        start[:, 0] = 0
    modes = davidson.most_unstable(shifted(pencil, 0.0), request(2), start)
    assert sorted(modes.values.real)[-3:] == pytest.approx([-4, -1, 40], abs=1e-8)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_the_typical_rate_is_that_of_the_slowest_modes_in_any_unit(unit):
    pencil = pencil_of(unit * with_rates(-2, -3, -5, symmetric=True), np.eye(N))
    assert 1 <= slow_modes(pencil).rate / unit <= 4
