"""Periodic piecewise polynomials on Radau points."""

import numpy as np
import pytest

from p2px.collocation.time_mesh import DIFFERENTIATION, TimeMesh, legendre_squares, pace

UNEVEN = TimeMesh([0, 0.1, 0.15, 0.3, 0.45, 0.5, 0.62, 0.8, 0.9, 1])


def circle(phases):
    return np.column_stack([np.cos(2 * np.pi * phases), np.sin(2 * np.pi * phases)])


def test_a_step_is_the_pade_approximant_of_order_nine():
    def error(z):
        ones = np.ones(5)
        return np.linalg.solve(DIFFERENTIATION - z * np.eye(5), DIFFERENTIATION @ ones)[
            -1
        ] - np.exp(z)

    constant = 24 * 120 / (362880 * 3628800)  # 4! 5! / (9! 10!)
    assert abs(error(0.8j)) == pytest.approx(constant * 0.8**10, rel=0.05)
    assert abs(error(-1e9)) < 1e-8


def test_means_are_exact_up_to_degree_eight():
    assert UNEVEN.weights @ UNEVEN.phases**8 == pytest.approx(1 / 9, abs=1e-14)


def test_slopes_and_samples_are_those_of_the_function():
    slices, phases = circle(UNEVEN.phases), np.linspace(-1, 2, 41)
    slopes = 2 * np.pi * circle(UNEVEN.phases + 0.25)
    assert UNEVEN.derivative(slices) == pytest.approx(slopes, abs=2 * np.pi * 2e-4)
    # The error of interpolation is (ωh)⁶/6! times the nodal polynomial, which stays below 1/500.
    bound = (2 * np.pi * UNEVEN.widths.max()) ** 6 / 720 / 500
    assert UNEVEN.sample(slices, phases) == pytest.approx(circle(phases), abs=bound)
    assert np.array_equal(UNEVEN.sample(slices, [0.0])[0], slices[-1])


def test_the_pace_of_a_harmonic_is_half_the_angle_through_which_it_turns():
    sizes = np.sqrt(legendre_squares(UNEVEN.pieces(circle(UNEVEN.phases)), np.ones(2)))
    for degree in (0, 1):
        assert pace(sizes, sizes[:, degree], degree) == pytest.approx(
            np.pi * UNEVEN.widths, rel=0.05
        )


def test_a_new_mesh_crowds_at_a_front_and_at_its_images():
    paces = np.where(np.arange(20) == 3, 5.0, 0.1)
    for parts in (1, 2, 3):
        new = TimeMesh.uniform(20).equidistributed(paces, 0.5, parts)
        assert [new.has_parts(k) for k in (2, 3)] == [parts == 2, parts == 3]
        for front in 0.15 + np.arange(parts) / parts:
            assert np.count_nonzero((new.edges >= front) & (new.edges <= front + 0.05)) >= 10
        assert len(new) < 32 * parts
