"""Direct solutions, against collocation by IPOPT and closed forms."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_neoc import lqr_sensitivity

from ...cases import CASES, GALLERY, OPTIMA, percents_above_optimum
from ...helpers import DOUBLE_INTEGRATOR, case_design, system


@pytest.mark.parametrize("name", ["pendulum", "reactor", "ship_roll"])
def test_the_gap_of_lqr_agrees_with_collocation(name):
    case, optimum = CASES[name], OPTIMA[name]["nominal"]
    law = lqr_sensitivity(
        case.plant(), np.diag(case.Q), np.diag(case.R), equilibrium=case.trim
    ).nominal
    report = law.optimality_gap(initial_states=np.transpose(optimum["x0"]))
    assert_allclose(report.optimal_cost, optimum["cost"], rtol=1e-4)
    assert_allclose(
        report.percent, percents_above_optimum(case, case.params, law, optimum), 0.02, 0.02
    )
    assert ("the law fails" in str(report)) == (name == "ship_roll")
    assert isinstance(report.plot(), ct.ControlPlot)


@pytest.mark.xdist_group("masses")
@pytest.mark.slow
def test_the_gap_with_limits_on_a_changed_plant():
    optimum = OPTIMA["masses"]["changed"]
    report = case_design("masses").nominal.optimality_gap(
        GALLERY["masses"].change, initial_states=np.transpose(optimum["x0"])
    )
    assert_allclose(report.optimal_cost, optimum["cost"], rtol=2e-4)
    assert "mean" in str(report)


def test_the_gap_of_a_linear_loop_is_exact():
    law = lqr_sensitivity(0, 1, 1, 1, dB={"b": 1}).nominal
    assert_allclose(law.optimality_gap().percent, 0, atol=1e-9)
    assert_allclose(law.optimality_gap({"b": -0.5}, initial_states=[2]).optimal_cost, [8])
    assert np.isinf(law.optimality_gap({"b": -2}).percent).all()


def test_cross_weights_and_a_start_at_the_trim():
    plant = system(lambda t, x, u, p: DOUBLE_INTEGRATOR.A @ x + DOUBLE_INTEGRATOR.B @ u)
    report = lqr_sensitivity(plant, np.eye(2), 1, [0.5, 0.2]).nominal.optimality_gap(
        initial_states=np.eye(2, 3)
    )
    assert_allclose(report.percent, 0, atol=0.01)
