"""Optimal trajectories and their neighbours, against closed forms and Riccati equations."""

import math
import pickle
from functools import cache

import control as ct
import control.flatsys as fs
import control.optimal as obc
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import NonlinearConstraint

from control_neoc import NEOCWarning, SynthesisError, TrajectoryNEOC

from ..helpers import DOUBLE_INTEGRATOR, braking_design, response, system

TIMES, A, B = np.linspace(0, 5, 21), DOUBLE_INTEGRATOR.A, DOUBLE_INTEGRATOR.B


def squares(x, u):
    return x @ x + u @ u


def van_der_pol(t, x, u, p):
    return [p["mu"] * (1 - x[1] ** 2) * x[0] - x[1] + u[0], x[0]]


@cache
def oscillator():
    plant = system(van_der_pol, mu=1.0)
    return TrajectoryNEOC(
        plant, TIMES, [0, 1], squares, obc.input_range_constraint(plant, [-0.3], [1])
    )


def simulated_cost(law, x0=(0, 1)):
    def rate(t, y):
        u = law(t, y[:2])
        return [*van_der_pol(t, y, u, law.params), squares(y[:2], u)]

    return solve_ivp(rate, (0, 5), [*x0, 0], rtol=1e-8, atol=1e-10).y[2, -1]


def test_a_published_optimum_is_the_cost_of_the_simulated_law(capfd):
    law = oscillator.__wrapped__().nominal
    assert law.cost == pytest.approx(2.8672595, rel=2e-5)  # PROPT's manual
    assert simulated_cost(law) == pytest.approx(law.cost, rel=5e-5)
    assert (law.time.shape, law.states.shape, law.inputs.shape) == ((21,), (2, 21), (1, 21))
    assert capfd.readouterr() == ("", "")


def test_a_state_limit_holds_between_the_nodes():
    law = braking_design().nominal
    run = response(law.closed_loop(), np.linspace(0, 1, 500), [0, 1])
    assert law.cost == pytest.approx(4, rel=1e-4)
    assert run.states[0].max() == pytest.approx(1 / 9, rel=1e-3)
    assert_allclose(run.states[:, -1], [0, -1], atol=1e-3)


def test_the_guard_keeps_a_path_constraint_from_another_start():
    run = response(braking_design().nominal.closed_loop(), np.linspace(0, 1, 500), [0.01, 1.05])
    assert run.states[0].max() < 1.002 / 9


def test_neoc_errs_by_the_square_of_a_change():
    design, errors = oscillator(), []
    for size in (0.1, 0.05):
        change = {"mu": 1 + size}, [size / 2, 1 - size / 2]
        law, exact = design.neoc(*change), design.recalculate(*change)
        errors.append(np.abs(law.states - exact.states).max())
        assert simulated_cost(law, change[1]) == pytest.approx(exact.cost, rel=1e-4)
        assert law.cost == pytest.approx(exact.cost, rel=1e-3)
    assert 3 < errors[0] / errors[1] < 5


def test_a_change_that_meets_a_new_constraint_warns_and_a_homotopy_gets_there():
    plant = system(lambda t, x, u, p: [x[1], u[0]])
    wall = [(NonlinearConstraint, lambda x, u: x[0], -np.inf, 1 / 9)]
    end = [obc.state_range_constraint(plant, [0, -1], [0, -1])]
    design = TrajectoryNEOC(plant, [0, 1], [0, -1], lambda x, u: u @ u / 2, wall, None, end)
    with pytest.warns(NEOCWarning, match="would become active; use homotopy"):
        design.neoc(initial_state=[0, 1])
    assert design.homotopy(initial_state=[0, 1]).cost == pytest.approx(4, rel=1e-4)


def gain(law, t):
    planned = law(t, np.zeros(2))
    return planned - law(t, np.eye(2))


def test_tracking_has_the_gain_of_the_riccati_differential_equation():
    def rate(t, flat):
        P = flat.reshape(2, 2)
        return -(A.T @ P + P @ A - P @ B @ B.T @ P / 0.5 + np.eye(2)).ravel()

    reference = [np.sin(TIMES), np.cos(TIMES)], -np.sin(TIMES)
    law = TrajectoryNEOC.tracking(
        DOUBLE_INTEGRATOR, TIMES, *reference, 1, 0.5, terminal_cost=3
    ).nominal
    P = solve_ivp(
        rate, (5, 0), 3 * np.eye(2).ravel(), dense_output=True, rtol=1e-10, atol=1e-12
    ).sol
    for t in (0, 1.1, 3.3, 4.62, 4.99):
        assert_allclose(gain(law, t), B.T @ P(t).reshape(2, 2) / 0.5, atol=5e-3)
    assert_allclose(law.states, reference[0], atol=1e-3)


@pytest.mark.parametrize("dt", [0, 0.25])
def test_over_a_long_horizon_it_tends_to_lqr(dt):
    plant = DOUBLE_INTEGRATOR.sample(dt) if dt else DOUBLE_INTEGRATOR
    law = TrajectoryNEOC.tracking(plant, np.arange(0, 30, 0.25), 0, 0, 1, 1).nominal
    assert_allclose(gain(law, 2), ct.lqr(plant, np.eye(2), 1)[0], rtol=1e-3)


def test_a_reference_that_cannot_be_followed_is_previewed():
    times = np.linspace(0, 10, 101)
    law = TrajectoryNEOC.tracking(ct.ss(0, 1, 1, 0), times, [times > 5.01], 0, 1, 1).nominal
    exact = np.where(times < 5.05, np.exp(times - 5.05) / 2, 1 - np.exp(5.05 - times) / 2)
    assert_allclose(np.ravel(law.states), exact, atol=0.01)


def test_a_flat_trajectory_is_followed_exactly():
    flat = fs.flatsys(ct.ss(A, B, [[1, 0]], 0))
    path = fs.point_to_point(flat, 5, [0, 0], [0], [2, 0], [0])
    law = TrajectoryNEOC.tracking(flat, TIMES, path, None, 1, 1).nominal
    assert_allclose(law.states, path.eval(TIMES)[0], atol=1e-4)


def test_a_discrete_plant_has_python_controls_optimum():
    plant, times = DOUBLE_INTEGRATOR.sample(0.5), 0.5 * np.arange(8)
    arguments = (
        plant,
        times,
        [2, 0],
        obc.quadratic_cost(plant, np.eye(2), 1),
        [obc.input_range_constraint(plant, [-0.6], [0.6])],
        obc.quadratic_cost(plant, 5 * np.eye(2), None),
    )
    ours, theirs = TrajectoryNEOC(*arguments).nominal, obc.solve_optimal_trajectory(*arguments)
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-5)
    assert_allclose(ours.states, theirs.states, atol=5e-3)


@pytest.mark.parametrize(
    "ramp", [lambda t: t, lambda t: math.erfc(0) * math.gamma(t + 1) / math.gamma(t)]
)
def test_a_time_varying_plant_on_uneven_points_with_or_without_a_trace(ramp):
    """The least effort that takes x' = t u from 1 at t = 1 to 0 at t = 2 is 3 / 7."""
    plant = system(lambda t, x, u, p: ramp(t) * u, 1)
    end = [obc.state_range_constraint(plant, [0], [0])]
    law = TrajectoryNEOC(plant, [1, 1.1, 1.7, 2], [1], lambda x, u: u @ u, None, None, end).nominal
    assert law.cost == pytest.approx(3 / 7, rel=1e-5)
    assert_allclose(np.ravel(law.inputs), -3 / 7 * law.time, rtol=1e-3)


def test_the_members_of_a_law():
    law = pickle.loads(pickle.dumps(oscillator())).nominal
    assert_allclose(law(99, [0.1, 0.2]), law(5, [0.1, 0.2]))
    assert_allclose(
        law(1, 1e3 * np.array([[1, -1], [0, 0]])).ravel().clip(-0.3, 1),
        law(1, [[1e3, -1e3], [0, 0]])[0],
    )
    loop = ct.interconnect(
        [system(van_der_pol, mu=1.0), law.controller()], inputs=[], outputs=["x[0]", "x[1]"]
    )
    assert_allclose(response(loop, TIMES, [0, 1]).outputs, law.states, atol=1e-3)
    check = law.verify({"mu": 1.05})
    assert check.stable
    assert check.plot().axes.shape == law.plot().axes.shape == (3, 1)


def test_an_infeasible_problem_names_its_constraint():
    plant = DOUBLE_INTEGRATOR
    weak = [obc.input_range_constraint(plant, [-0.1], [0.1])]
    end = [obc.state_range_constraint(plant, [5, 0], [5, 0])]
    with pytest.raises(SynthesisError, match=r"infeasible.*terminal_constraints\[0\]"):
        TrajectoryNEOC(plant, TIMES, [0, 0], squares, weak, None, end)
    with pytest.raises(SynthesisError, match="at the initial state"):
        TrajectoryNEOC(
            plant, TIMES, [0, 0], squares, obc.state_range_constraint(plant, [1, -1], [2, 1])
        )


def test_a_saddle_is_left_for_a_minimum():
    plant = system(lambda t, x, u, p: u, 1)
    arguments = plant, TIMES, [0], lambda x, u: (x @ x - 1) ** 2 + u @ u
    for guess in 0.1, None:
        cost = TrajectoryNEOC(*arguments, initial_guess=guess).nominal.cost
        assert cost == pytest.approx(4 / 3, rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"timepts": [0, 2, 1]}, "timepts"),
        ({"initial_state": [1, 2, 3]}, "initial_state"),
        ({"integral_cost": np.eye(2)}, "integral_cost"),
        ({"initial_guess": np.zeros((2, 5))}, "initial_guess"),
        ({"horizon": 3}, "horizon"),
    ],
)
def test_refusals(changes, message):
    arguments = {"timepts": TIMES, "initial_state": [1, 0], "integral_cost": squares}
    with pytest.raises((ValueError, TypeError), match=message):
        TrajectoryNEOC(DOUBLE_INTEGRATOR, **arguments | changes)


def test_a_limit_is_kept_however_far_its_other_side_is():
    plant, times = DOUBLE_INTEGRATOR.sample(0.2), 0.2 * np.arange(30)
    limits = obc.state_range_constraint(plant, [-9, -0.6], [9, 9])
    law = TrajectoryNEOC(plant, times, [2, 0], squares, limits).nominal
    run = ct.input_output_response(law.closed_loop(), times, 0, [2.4, 0])
    assert run.states[1].min() == pytest.approx(-0.6, rel=1e-3)


def test_a_reference_that_costs_nothing_to_follow():
    plant = system(lambda t, x, u, p: [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]], 3, 2)
    times = np.linspace(0, 6, 100)
    circle, limits = (
        [np.sin(times), -np.cos(times), times],
        obc.input_range_constraint(plant, [0, -2], [2, 2]),
    )
    law = TrajectoryNEOC.tracking(
        plant, times, circle, [1, 1], np.diag([1, 1, 0]), 1, limits
    ).nominal
    assert_allclose(law.states, circle, atol=1e-4)
