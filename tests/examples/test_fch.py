from pathlib import Path

import numpy as np
import pytest
from scipy.fft import dct
from scipy.optimize import brentq

pytestmark = pytest.mark.slow

# The straight channel's reference values come from cosine collocation across half of the strip.
EPS, ETA2, MEAN, N = 0.35, 2.5, -0.9, 96
X = np.pi / 2 * (np.arange(N) + 0.5) / N
ONE = np.eye(N)
COSINES = dct(ONE, norm="ortho", axis=0)
DXX = COSINES.T @ np.diag(-4.0 * np.arange(N) ** 2) @ COSINES


def variations(u, eta1, k=0.0):
    """The energy's gradient, and its Hessian for waves cos ky. Valid for u < 1/2."""
    W1, W2, W3 = -6 * u * (u + 1), -6 - 12 * u, -12
    v = EPS**2 * DXX @ u - W1
    L = EPS**2 * (DXX - k**2 * ONE) - np.diag(W2)
    gradient = L @ v + EPS * eta1 * v + EPS * (eta1 - ETA2) * W1
    return gradient, L @ L + EPS * eta1 * L + np.diag(EPS * (eta1 - ETA2) * W2 - W3 * v)


def profile(eta1):
    """The profile, and the multiplier γ."""
    u = -1.15 + 1.45 / np.cosh(4 * X) ** 2
    for _ in range(10):
        gradient, hessian = variations(u, eta1)
        matrix = np.block([[hessian, -EPS * np.ones((N, 1))], [np.ones(N) / N, 0]])
        solution = np.linalg.solve(matrix, np.append(-gradient, MEAN - u.mean()))
        u = u + solution[:-1]
    assert abs(solution[:-1]).max() < 1e-8
    assert u.max() < 0.5
    return u, solution[-1]


def growth(eta1, k):
    return -np.linalg.eigvalsh(variations(profile(eta1)[0], eta1, k)[1])[0]


def onset(k):
    """The η₁ in (1, 2) at which the wave cos ky changes its stability."""
    return brentq(growth, 1, 2, args=(k,), xtol=1e-7)


def nodes(point):
    """The nodes' x and y, and u there."""
    w = point.function()
    return *w.function_space.tabulate_dof_coordinates().T[:2], w.x.array[::2]


def mean(point, area):
    import ufl
    from dolfinx import fem

    return fem.assemble_scalar(fem.form(point.function()[0] * ufl.dx)) / area


def test_the_straight_channel_pearls(example):
    straight, pearled = example("fch").main(length=1, max_unknowns=3000)
    assert straight[0].unknowns > 2000
    for point in (straight[0], straight[-1]):
        assert point["gamma"] == pytest.approx(profile(point["eta1"])[1], 2e-5)
        assert point.unstable == sum(growth(point["eta1"], k) > 0 for k in range(1, 15))
    long, short = straight.special
    assert long["eta1"] == pytest.approx(onset(3), abs=1e-3)
    assert short["eta1"] == pytest.approx(onset(9), abs=5e-3)
    for point in (*straight, *pearled):
        assert mean(point, np.pi**2) == pytest.approx(MEAN, abs=1e-10)

    assert pearled.stop_reason == "bound"
    x, y, u = nodes(pearled[-1])
    centre = abs(x) < 1e-9
    along = u[centre][np.argsort(y[centre])]
    assert np.ptp(along) > 0.2
    assert np.count_nonzero(np.diff(along > along.mean())) == 3  # as for sin 3y
    assert Path("fch.png").stat().st_size > 10_000


def test_the_curved_channel_is_a_quarter_circle(example):
    channel = example("fch").curved(max_unknowns=8000)
    assert mean(channel, 9 * np.pi**2) == pytest.approx(-0.8675, abs=1e-10)
    x, y, u = nodes(channel)
    radii, angles = np.hypot(x, y)[u > 0.35], np.arctan2(y, x)[u > 0.35]
    assert radii.min() > 4.5  # the guess has the radius 4
    assert np.ptp(radii) < 0.5
    assert np.histogram(angles, 20, (0, np.pi / 2))[0].all()
    assert Path("fch_curved.png").stat().st_size > 10_000
