"""The bases and the Hamiltonian, against closed forms and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_neoc._methods.hjb.equation import monomials
from control_neoc._methods.hjb.equation.hamiltonian import Hamiltonian, continuous_points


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


def test_points_that_cross_a_jump_or_a_gap_are_left_out_of_differences():
    z = np.linspace(-1, 1, 21)[None]

    def sampled(shift):
        x = z + shift
        drift = np.where(x < -0.999, np.nan, np.sin(x) + (x > 0.501))
        return Hamiltonian(drift, np.ones((1, 1, 21)), x[0] ** 2)

    kept = continuous_points([sampled(shift) for shift in np.linspace(-0.002, 0.002, 5)])
    assert_allclose(z[0, ~kept], [-1, 0.5])
