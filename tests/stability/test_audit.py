"""Counts against dense LAPACK, on matrices that hide their unstable modes."""

import numpy as np
import pytest
from pencils import pencil_of
from scipy import linalg

from p2px.continuation.system import Purpose
from p2px.linalg.eigen.arnoldi import Arnoldi
from p2px.linalg.shifted import shifted
from p2px.stability import audit
from p2px.stability.monitor import StabilityMonitor


def pair(growth, frequency):
    return np.array([[growth, frequency], [-frequency, growth]])


def hidden(seed, *, coupling=0.0, algebraic=0, slow=150):
    """J and M with many slow real modes, damped pairs, and up to three unstable modes far away."""
    rng = np.random.default_rng(seed)
    blocks = [[[-rate]] for rate in np.arange(1, slow + 1) ** rng.uniform(0.7, 2)]
    blocks += [pair(-w * 10 ** rng.uniform(-4, -0.5), w) for w in 10 ** rng.uniform(0.5, 5, 8)]
    for frequency in 10 ** rng.uniform(1.5, 5, seed % 4):
        growth = frequency * 10 ** rng.uniform(-5, -1)
        blocks += [pair(growth, frequency)] * rng.choice([1, 1, 2])
    blocks += [[[10 ** rng.uniform(2, 4)]]] * int(rng.random() < 0.3)
    A = linalg.block_diag(*blocks)
    size = len(A)
    # The similarity keeps the eigenvalues, and makes the modes far from orthogonal.
    rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
    basis = (
        rotation * np.geomspace(1, 10**coupling, size) @ np.linalg.qr(rng.normal(size=A.shape))[0]
    )
    M = np.diag(rng.uniform(0.5, 2, size))
    J = -M @ basis @ A @ np.linalg.inv(basis)
    if algebraic:  # multipliers, as a pressure is, that hold as many further unknowns at zero
        B, C = rng.normal(size=(2, size, algebraic))
        unit, zero = np.eye(algebraic), np.zeros((algebraic, algebraic))
        J = np.block([[J, B, 0 * B], [C.T, unit, unit], [0 * C.T, unit, zero]])
        M = linalg.block_diag(M, unit, zero)
    return J, M


def counted(J, M):
    operator = shifted(pencil_of(J, M), 0.0)
    return StabilityMonitor().observe(operator, 1.0, [], Purpose.START)


def unstable_by_lapack(J, M):
    values = linalg.eigvals(-J, M)
    return np.sort_complex(values[(np.abs(values) < 1e7) & (values.real > 0)])


@pytest.mark.parametrize("kind", [{}, {"coupling": 2}, {"algebraic": 10}], ids=str)
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(1, marks=pytest.mark.parallel),
        2,
        *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 9)),
    ],
)
def test_every_hidden_mode_is_counted(seed, kind):
    J, M = hidden(seed, **kind)
    exact, seen = unstable_by_lapack(J, M), counted(J, M)
    assert seen.count == len(exact) >= 2 * (seed % 4)
    for value in exact:
        assert np.abs(seen.values - value).min() < 0.1 * value.real


@pytest.mark.parallel
def test_arnoldis_bound_holds_for_every_mode():
    J, M = hidden(0, coupling=2, slow=40)
    pencil = pencil_of(J, M)
    run = Arnoldi(shifted(pencil, 5.0), np.empty((0, 0)), seed=7)
    run.extend(15)
    values, left, _ = linalg.eig(-np.linalg.solve(M, J), left=True)
    start = np.sqrt(3) * np.random.default_rng(7).uniform(-1, 1, len(J))
    shares = np.abs(left.conj().T @ start)
    assert (shares <= 1.001 * run.exclusion().bound(values)).all()
    assert run.exclusion().bound(np.array([1j, 3, 5j])).max() < 1e-2


@pytest.mark.parallel
def test_a_search_that_cannot_be_finished_gives_no_count(monkeypatch):
    monkeypatch.setattr(audit, "_AUDIT", audit._Audit(work=(1, 10), longest=(20, 20)))
    with pytest.warns(RuntimeWarning, match="counts are unknown.*frequency above"):
        assert counted(*hidden(1)).count is None
