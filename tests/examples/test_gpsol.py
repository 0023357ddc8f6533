from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import simpson

pytestmark = pytest.mark.slow


def integrals(point):
    """The norm of each component, and the kinetic, trap and interaction energies."""
    import ufl
    from dolfinx import fem

    u = point.function()
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    densities = [ufl.dot(u[j, :], u[j, :]) for j in range(u.ufl_shape[0])]
    total = sum(densities)
    quartic = (total**2 + sum(density**2 for density in densities)) / 2  # σ = 1/2
    integrands = [*densities, ufl.inner(ufl.grad(u), ufl.grad(u)), ufl.dot(x, x) * total, quartic]
    return [fem.assemble_scalar(fem.form(integrand * ufl.dx)) for integrand in integrands]


def test_gpsol(example):
    levels, quadrupole, pair = example("gpsol").main(cells=10)
    assert [point["mu1"] for point in levels.special] == pytest.approx([2, 3.7, 4.3], abs=1e-4)
    assert [point.multiplicity for point in levels.branch_points] == [2, 2, 2]

    for branch, m, end in ((quadrupole, 2, 0.8), (pair, 1, 0.7)):
        assert branch[-1]["omega"] == end
        for name in branch[0].problem.constraints:
            assert abs(branch[name]).max() < 1e-8
        assert branch[0]["L"] == pytest.approx(0, abs=1e-8)
        assert (np.diff(branch["L"]) > 0).all()

        first, last = integrals(branch[0]), integrals(branch[-1])
        assert 0.9 * m < branch[-1]["L"] / last[0] < m  # almost a vortex of charge m
        for *norms, kinetic, trap, quartic in (first, last):
            assert min(norms) > 1
            assert kinetic == pytest.approx(trap + quartic / 2, 1e-3)  # the virial theorem
        # The action is a quarter of the quartic term, and its derivative in ω is -L/2.
        work = simpson(branch["L"], x=branch["omega"])
        assert first[-1] - last[-1] == pytest.approx(2 * work, 1e-3)
    assert Path("gpsol.png").stat().st_size > 10_000
