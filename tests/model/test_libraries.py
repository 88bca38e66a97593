"""Corners of CasADi, IPOPT, python-control and C."""

import math
import shutil
import signal
import subprocess
from pathlib import Path

import control as ct
import control.optimal as obc
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

from control_neoc import TrajectoryNEOC, lqr_sensitivity

needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")


TIMES = np.linspace(0, 5, 21)


def plant(update, n=1, m=1, output=None, **rest):
    return ct.nlsys(update, output, states=n, inputs=m, **rest)


def cost(x, u):
    return x @ x + u @ u


def overflowing(t, x, u, p):
    return [u[0] - x[0] - np.sqrt(max(x[0] - 2, 0))]  # exactly u - x below the weir at 2


def test_sqrt_of_a_clamp_has_its_slope():
    """A weir that is never reached leaves the linear plant's optimum."""
    expected = TrajectoryNEOC(ct.ss(-1, 1, 1, 0), TIMES, [1], cost).nominal.cost
    assert_allclose(
        TrajectoryNEOC(plant(overflowing), TIMES, [1], cost).nominal.cost, expected, 1e-4
    )


def filtered(sys):
    return lqr_sensitivity(sys, 1, 1, sample_time=0.1).output_feedback(1e-5, 1e-2)


def replies(controller, count=1):
    y = np.zeros((count, 6))
    y[0, 2:] = 0.1
    return ct.input_output_response(controller, 0.1 * np.arange(6), y).outputs


def test_filter_has_the_slope_of_sqrt_of_a_clamp():
    """Below the weir, the filter is that of the linear plant."""
    expected = replies(filtered(ct.ss(-1, 1, 1, 0)).controller())
    assert_allclose(replies(filtered(plant(overflowing)).controller()), expected, atol=1e-5)


def below(quantity, high):
    limit = [(NonlinearConstraint, lambda x, u: quantity(x[0]), -np.inf, high)]
    sys = plant(lambda t, x, u, p: u)
    return TrajectoryNEOC(sys, TIMES, [5], lambda x, u: (x[0] - 9) ** 2 + u @ u, limit).nominal


def test_guard_of_a_trajectory_uses_the_true_function():
    """math.log(x, 10) <= 1 is never active here, so the law gives the optimal input."""
    assert_allclose(below(lambda v: math.log(v, 10), 1)(0, [5]), [4], 1e-2)


@pytest.mark.filterwarnings("ignore:invalid value")
def test_nan_to_num_survives_casadi():
    """nan_to_num(sqrt(x - 2)) is zero along this optimum, which costs tanh(5)."""
    sys = plant(lambda t, x, u, p: u - np.nan_to_num(np.sqrt(x - 2)))
    assert_allclose(TrajectoryNEOC(sys, TIMES, [1], cost).nominal.cost, np.tanh(5), 1e-3)


def interrupted_in_the_solver(work):
    """Raise KeyboardInterrupt once, where Python first sees a signal that came during a solve."""
    fired = []

    def in_casadi(frame):
        return frame is not None and Path(frame.f_code.co_filename).parent.name == "casadi"

    def handler(number, frame):
        entering = frame.f_code.co_name == "eval_buffer" and frame.f_lasti < 8
        if not fired and entering and in_casadi(frame.f_back):
            fired.append(True)
            raise KeyboardInterrupt

    before = signal.signal(signal.SIGALRM, handler)
    signal.setitimer(signal.ITIMER_REAL, 2e-4, 2e-4)
    try:
        for _ in range(40):
            if not fired:
                work()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    if not fired:
        pytest.skip("no signal came during a solve")


def pendulum():
    sys = plant(lambda t, x, u, p: [x[1], np.sin(x[0]) + u[0] / p["m"]], 2, params={"m": 1.0})
    return TrajectoryNEOC(sys, np.linspace(0, 5, 101), [1, 0], cost)


def test_ctrl_c_during_ipopt_stops_the_design():
    """The interrupt reaches the caller, and is not taken for a failed guess."""
    with pytest.raises(KeyboardInterrupt):
        interrupted_in_the_solver(pendulum)


def both(sys, times, x0, running=cost, **options):
    theirs = obc.solve_optimal_trajectory(sys, times, x0, running, print_summary=False, **options)
    assert theirs.success
    return TrajectoryNEOC(sys, times, x0, running, **options).nominal, theirs


def test_discrete_plant_sees_the_users_time_points():
    """A plant that switches after t = 0.3 is given 0.3, as in python-control, not 3 * 0.1."""
    sys = plant(lambda t, x, u, p: x + (t <= 0.3) * u, dt=0.1)
    ours, theirs = both(sys, np.arange(11) / 10, [1])
    assert_allclose(ours.cost, theirs.cost, 1e-4)


def test_tuple_guess_of_a_discrete_plant_is_its_inputs():
    """For a discrete plant, python-control reads initial_guess=(1, -1) as two inputs."""
    sys = plant(lambda t, x, u, p: x + u, 2, 2, dt=1)
    ours, theirs = both(
        sys, np.arange(4), [0, 0], lambda x, u: (u * u - 1) @ (u * u - 1), initial_guess=(1, -1)
    )
    assert_allclose(ours.inputs[:, 0], theirs.inputs[:, 0], atol=1e-2)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_method_keyword_is_accepted():
    """method= only steers python-control's solver, so it is accepted and has no effect."""
    ours, theirs = both(ct.ss(0.5, 1, 1, 0, 1), np.arange(4), [1], method="SLSQP")
    assert_allclose(ours.cost, theirs.cost, 1e-4)


def bounded(size):
    sys = plant(lambda t, x, u, p: [x[1], np.sin(x[0]) + u[0]], 2)
    limits = [obc.input_range_constraint(sys, [-size], [size])]
    return TrajectoryNEOC(sys, TIMES, [1, 0], cost, limits).nominal.cost


def test_input_bound_of_1e20_is_no_bound():
    """IPOPT's customary infinity gives the unconstrained optimum."""
    assert_allclose(bounded(1e20), bounded(np.inf), 1e-4)


def test_redundant_equalities_are_solved_quietly(capfd):
    """Resting at (1, 0) meets all of these equalities, though they outnumber the unknowns."""
    sys = ct.ss([[1, 1], [0, 1]], [[0], [1]], np.eye(2), 0, 1)
    along, end = (
        [(LinearConstraint, [[0, 1, 0]], 0, 0)],
        [obc.state_range_constraint(sys, [1, 0], [1, 0])],
    )
    law = TrajectoryNEOC(sys, np.arange(4), [1, 0], cost, along, None, end).nominal
    assert (round(law.cost, 6), capfd.readouterr().err) == (3, "")


@needs_cc
def test_name_cannot_hide_a_standard_header(tmp_path):
    """NAME.h is refused if, on the include path, it would hide a header of C's."""
    try:
        lqr_sensitivity([[0]], [[1]], 4, 1).nominal.export().write_c(tmp_path, "signal")
    except ValueError:
        return
    (tmp_path / "main.c").write_text("#include <signal.h>\nint number = SIGINT;\n")
    assert not subprocess.run(
        ["cc", "-std=c99", "-I.", "-c", "main.c"], cwd=tmp_path, capture_output=True
    ).returncode
