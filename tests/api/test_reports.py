"""Comparison, plots and the progress bar."""

import io
import sys

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_neoc import lqr_sensitivity

from ..cases import CASES
from ..helpers import example_2, example_4, pendulum_design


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
