"""The closed-loop check of a law."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_neoc import lqr_sensitivity

from ...cases import CASES, simulated_cost
from ...helpers import case_design, pendulum_design, system


def test_verified_costs_are_those_of_an_independent_simulation():
    case = CASES["reactor"]
    law = case_design("reactor").neoc(case.change)
    check = law.verify()
    expected = [simulated_cost(case, law.params, law, x0, 12) for x0 in check.initial_states.T[:5]]
    assert check.stable
    assert_allclose(check.cost[:5], expected, rtol=1e-4)
    assert_allclose(check.predicted_cost, law.value(check.initial_states))
    assert "Stable" in str(check)


def test_verify_sees_a_steady_offset():
    check = case_design("reactor").nominal.verify({"feed": 345})
    assert not check.stable
    assert check.unsettled.shape == check.initial_states.shape
    assert check.poles.real.max() < 0
    assert abs(check.offset[1]) > 0.5
    assert "off trim" in str(check)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("as_function", [False, True])
def test_verify_of_an_exact_law(dt, as_function):
    A, B = np.array([[1, 0.1], [0, 0.9]]), np.array([[0], [1]])
    plant = ct.ss(A, B, np.eye(2), 0, dt)
    if as_function:
        plant = ct.nlsys(lambda t, x, u, p: A @ x + B @ u, None, states=2, inputs=1, dt=dt)
    design = lqr_sensitivity(plant, np.eye(2), 1)
    check = design.nominal.verify()
    assert_allclose(check.cost, check.predicted_cost, rtol=1e-4)
    assert_allclose(np.sort(check.poles), np.sort(design.E))
    assert check.hjb_residual < 1e-8


def test_verify_on_a_stiff_loop():
    plant = system(lambda t, x, u, p: [np.sin(x[0]) + x[1], 1e5 * (u[0] - x[1])])
    check = pendulum_design(plant, np.diag([1, 0]), domain=(-1, 1)).nominal.verify()
    assert check.stable
    assert_allclose(check.cost, check.predicted_cost, rtol=1e-2, atol=1e-5)


def test_lqr_pvtol_after_a_mass_change():
    case = CASES["pvtol"]
    design = lqr_sensitivity(case.plant(), np.eye(6), np.eye(2), equilibrium=case.trim)
    assert not design.nominal.verify({"m": 4.8}).stable
    assert design.neoc({"m": 4.8}).verify().stable
