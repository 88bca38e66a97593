"""The numerical building blocks, against closed forms and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_neoc._numerics import monomials
from control_neoc._numerics.hamiltonian import Hamiltonian, continuous_points
from control_neoc._numerics.simulation import simulate
from control_neoc._problem.differences import jacobian, quadratic_part


@pytest.mark.parametrize("tabulated", [10**8, 0])
@pytest.mark.parametrize(("n", "degree"), [(1, 2), (2, 9), (4, 5)])
def test_monomials(n, degree, tabulated, monkeypatch):
    monkeypatch.setattr(monomials, "_MOST_TABULATED", tabulated)
    degrees, rng = range(2, degree + 1), np.random.default_rng(n)
    exponents = monomials.monomial_exponents(n, degrees, n, np.zeros((0, n), int))
    assert len(np.unique(exponents, axis=0)) == monomials.count_monomials(n, degrees, n)
    basis, z, field = monomials.Monomials(exponents), *rng.uniform(-1, 1, (2, n, 700))
    z[0, 0], weights = 0, rng.normal(size=basis.size)

    def values(points):
        return np.prod(points ** exponents[:, :, None], axis=1)

    slopes, table = values(z + 1e-20j * field).imag / 1e-20, basis.tabulate(z)
    assert_allclose(basis.value(weights, z), weights @ values(z), atol=1e-12)
    assert_allclose(table.along(field, np.arange(700)), slopes, atol=1e-12)
    assert_allclose(table.adjoint(field), slopes.sum(axis=1), atol=1e-10)
    assert_allclose((table.gradient(weights) * field).sum(axis=0), weights @ slopes, atol=1e-11)


def test_limited_hamiltonian_is_the_minimum_and_has_the_stated_derivatives():
    p, v = np.linspace(-9, 9, 400)[None], np.linspace(-1, 2, 3001)[:, None]
    data = Hamiltonian(0 * p + 0.5, np.ones((1, 1, 400)), np.ones(400), np.array([[1.0], [2.0]]))
    state, ahead, behind = data(p), data(p + 1e-6), data(p - 1e-6)
    assert_allclose(state.residual, (p * (0.5 + v) + 1 + v**2).min(axis=0), atol=0.07)
    assert_allclose(state.velocity[0], (ahead.residual - behind.residual) / 2e-6, atol=1e-7)
    assert_allclose(-state.freedom / 2, (ahead.velocity - behind.velocity) / 2e-6, atol=1e-7)


@pytest.mark.parametrize("fast", [2, 1e5])
@pytest.mark.parametrize("warned", [True, False])
def test_simulation_with_stiff_and_diverging_runs(fast, warned):
    def rate(z):
        return np.array([z[0] ** 3 - z[0], -fast * z[1], z[0] ** 2 + z[1] ** 2])

    starts = np.array([[0.5, -0.9, 1.1], [1, 0, 0]])
    runs = simulate(rate, starts, np.array([-1, -fast if warned else -1]))
    exact = -np.log(1 - starts[0, :2] ** 2) / 2 + starts[1, :2] ** 2 / (2 * fast)
    assert runs.settled.tolist() == [True, True, False]
    assert_allclose(runs.cost[:2], exact, rtol=5e-5)


@pytest.mark.parametrize("guess", [1e-3, 1, 1e5])
def test_derivatives_whatever_the_guess_of_scale(guess):
    def function(x):
        return np.array(
            [
                np.exp(np.sin(x[0])) - 1 + x[1] * np.abs(x[1]),
                np.clip(x[0], -0.1, 0.2) + np.sin(x[1]),
            ]
        )

    slopes, unsure = jacobian(function, np.zeros(2), np.full(2, guess))
    assert not unsure.any()
    assert_allclose(slopes, [[1, 0], [1, 1]], atol=1e-4 if guess > 1 else 1e-7)


def test_quadratic_part():
    Q = quadratic_part(
        lambda x: 1 - np.cos(x[0] - 2 * x[1]) + x[0] ** 3 + x[2] ** 4, np.array([1, 3, 2])
    )
    assert_allclose(Q, [[0.5, -1, 0], [-1, 2, 0], [0, 0, 0]], atol=1e-9)


def test_points_that_cross_a_jump_or_a_gap_are_left_out_of_differences():
    z = np.linspace(-1, 1, 21)[None]

    def sampled(shift):
        x = z + shift
        drift = np.where(x < -0.999, np.nan, np.sin(x) + (x > 0.501))
        return Hamiltonian(drift, np.ones((1, 1, 21)), x[0] ** 2)

    kept = continuous_points([sampled(shift) for shift in np.linspace(-0.002, 0.002, 5)])
    assert_allclose(z[0, ~kept], [-1, 0.5])
