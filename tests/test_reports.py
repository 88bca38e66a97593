"""Verification, comparison, plots and the progress bar."""

import io
import sys

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_neoc import lqr_sensitivity

from .cases import CASES, simulated_cost
from .helpers import case_design, example_2, example_4, pendulum_design, system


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


def test_comparison_figures_and_tables():
    comparison = example_4().compare({"m": 0.8, "l": 1.2})
    assert list(comparison.input_error.values()) == pytest.approx([0.3148, 0.0532, 0], abs=1e-4)
    assert comparison.cost["nominal"] > comparison.cost["neoc"] > comparison.cost["recalculated"]
    assert all(comparison.stable.values())
    for table in (str(comparison), comparison._repr_html_()):
        for word in ("nominal", "NEOC", "recalculated", "cost", "input error", "stable", "time"):
            assert word in table


def test_one_state_is_drawn_as_curves():
    design, axes = example_2(), plt.subplots(2)[1]
    plot = design.compare({"a": 1.2}).plot(ax=axes)
    assert isinstance(plot, ct.ControlPlot)
    assert plot.figure is axes[0].figure
    x, u = plot.lines[0, 0][1].get_data()
    assert_allclose(u, design.neoc({"a": 1.2})(x[None])[0])
    assert (axes[0].get_xlabel(), axes[0].get_ylabel()) == ("x[0]", "u[0]")


def test_more_states_are_drawn_as_slices():
    case = CASES["pvtol"]
    design = lqr_sensitivity(case.plant(), np.eye(6), np.eye(2), equilibrium=case.trim)
    comparison = design.compare({"m": 4.4}, states=["x[1]", 4])
    axes = comparison.plot(input="u[1]").axes
    assert (axes[0, 0].get_xlabel(), axes[0, 0].get_ylabel()) == ("x[1]", "x[4]")
    assert axes[1, 2].get_ylabel() == "error in u[1]"
    assert comparison.cost["nominal"] == np.inf


@pytest.mark.parametrize("dt", [0, 0.1])
def test_responses(dt):
    design = lqr_sensitivity(ct.ss(0.9, 1, 1, 0, dt), 1, 1, dA={"a": 1})
    responses = design.compare({"a": 0.2}).response(initial_state=[2])
    assert_allclose(
        [r.outputs[1, 0] for r in responses[:2]],
        [design.nominal(2)[0], design.neoc({"a": 0.2})(2)[0]],
    )
    assert abs(responses[2].states[0, -1]) < 0.05
    assert isinstance(responses.plot(), ct.ControlPlot)


def test_error_curves():
    curve = example_2().error_vs_change("a", [0.2, 0.5])
    assert curve.errors["neoc"] == pytest.approx([0.00407, 0.02292], abs=1e-5)
    assert curve.plot().axes[0, 0].get_xlabel() == "change in a"
    steps = example_2().error_vs_steps({"a": 1.5}, [1, 8])
    assert steps.errors["homotopy"][0] == pytest.approx(0.02292, abs=1e-5)
    assert_allclose(steps.plot().lines[0, 0][0].get_ydata(), steps.errors["homotopy"])
    assert "homotopy steps" in str(steps)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_progress_is_silent_unless_interactive_or_asked_for(capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    pendulum_design()
    assert capsys.readouterr() == ("", "")
    pendulum_design(progress=True)
    assert "NonlinearNEOC" in capsys.readouterr().err
    monkeypatch.setattr(sys, "stderr", Terminal())
    pendulum_design(progress=False)
    assert not sys.stderr.getvalue()
