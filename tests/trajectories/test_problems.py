"""Ordinary finite-time problems, with their known optima."""

import control as ct
import control.optimal as obc
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import NonlinearConstraint

from control_neoc import TrajectoryNEOC


def system(rates, states, inputs, dt=0):
    return ct.nlsys(lambda t, x, u, p: rates(x, u), None, states=states, inputs=inputs, dt=dt)


def balancing():
    plant = system(lambda x, u: [x[1], 32.7 * np.sin(x[0]) + u[0]], 2, 1)
    times = np.linspace(0, 20, 21)
    return plant, TrajectoryNEOC.tracking(plant, times, 0, None, 1, 1, initial_state=[0.3, 0])


def test_trajectory_verify_agrees_with_simulation():
    """verify() must not call a law stable if the pendulum falls under it from its own start."""
    plant, design = balancing()
    law = design.nominal

    def fallen(t, x):
        return abs(x[0]) - np.pi / 2

    fallen.terminal = True
    run = solve_ivp(
        lambda t, x: plant.dynamics(t, x, law(t, x)),
        [0, 18],
        [0.3, 0],
        method="DOP853",
        rtol=1e-10,
        atol=1e-12,
        events=fallen,
    )
    assert law.verify().stable == (run.status == 0)


def test_tracking_ignores_unweighted_rows_of_the_reference():
    """Zeros for a car's unweighted heading and speed leave IPOPT's optimum of 0.015994."""
    car = system(
        lambda x, u: [x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), x[3] * np.tan(u[1]) / 0.3, u[0]],
        4,
        2,
    )
    t = np.linspace(0, 7, 36)
    path = [2 * np.sin(np.pi * t / 6), 2 - 2 * np.cos(np.pi * t / 6), 0 * t, 0 * t]
    limits = [obc.input_range_constraint(car, [-2, -0.5], [2, 0.5])]
    design = TrajectoryNEOC.tracking(
        car, t, path, None, np.diag([10, 10, 0, 0]), 0.1, limits, initial_state=[0, 0, 0, 1]
    )
    assert design.nominal.cost == pytest.approx(0.015994, rel=0.01)


def test_plant_that_clips_at_its_declared_limits():
    """x' = clip(u) from 3, with the same limits declared, costs 35/3."""
    plant = system(lambda x, u: np.clip(u, -1, 1), 1, 1)
    limits = [obc.input_range_constraint(plant, -1, 1)]
    design = TrajectoryNEOC(plant, np.linspace(0, 12, 13), [3], lambda x, u: x @ x + u @ u, limits)
    assert design.nominal.cost == pytest.approx(35 / 3, rel=1e-4)


def test_plant_that_clips_with_no_limits_declared():
    """With the clip as the only limit, the optimum is still 35/3."""
    plant = system(lambda x, u: np.clip(u, -1, 1), 1, 1)
    design = TrajectoryNEOC(plant, np.linspace(0, 12, 13), [3], lambda x, u: x @ x + u @ u)
    assert design.nominal.cost == pytest.approx(35 / 3, rel=1e-4)


def rest_to_rest(plant, horizon, cost, low, high, guess=None):
    return TrajectoryNEOC(
        plant,
        np.linspace(0, horizon, 21),
        [1, 0],
        cost,
        [obc.input_range_constraint(plant, low, high)],
        terminal_constraints=[obc.state_range_constraint(plant, [0, 0], [0, 0])],
        initial_guess=guess,
    ).nominal.cost


def stretched():
    return system(lambda x, u: [u[1] * x[1], u[1] * u[0]], 2, 2)


@pytest.mark.parametrize("price", [0, 0.01])
def test_least_time_by_a_stretched_clock(price):
    """A unit mass moves one metre in 2 s at best."""
    limits = [-1, 0.1], [1, 10]
    cost = rest_to_rest(
        stretched(), 1, lambda x, u: u[1] * (1 + price * u[0] ** 2), *limits, [0, 2]
    )
    assert cost == pytest.approx(2 * (1 + price), rel=1e-3)


def test_a_discrete_problem_may_index_by_whole_time_points():
    gains, prices = [1.0, 2.0, 3.0], [1.0, 0.5, 2.0]
    plant = ct.nlsys(lambda t, x, u, p: x + gains[t] * u, None, states=1, inputs=1, dt=1)
    design = TrajectoryNEOC(
        plant, np.arange(4), [1], lambda t, x, u: prices[t] * u @ u, None, lambda x, u: x @ x
    )
    assert design.nominal.cost == pytest.approx(1 / (1 + np.sum(np.square(gains) / prices)))


def test_least_fuel():
    """With |u| as the cost, one metre in 3 s takes 3 - sqrt(5)."""
    plant = system(lambda x, u: [x[1], u[0]], 2, 1)
    assert rest_to_rest(plant, 3, lambda x, u: abs(u[0]), -1, 1) == pytest.approx(
        3 - 5**0.5, rel=5e-3
    )


def test_obstacle_dead_ahead_is_not_infeasible():
    """A disc midway between start and goal can be passed for 3.936 (IPOPT)."""
    plant = system(lambda x, u: [x[2], x[3], u[0], u[1]], 4, 2)
    design = TrajectoryNEOC(
        plant,
        np.linspace(0, 5, 26),
        np.zeros(4),
        lambda x, u: u @ u,
        [(NonlinearConstraint, lambda x, u: (x[0] - 2.5) ** 2 + x[1] ** 2, 1, np.inf)],
        terminal_constraints=[obc.state_range_constraint(plant, [5, 0, 0, 0], [5, 0, 0, 0])],
    )
    assert design.nominal.cost == pytest.approx(3.936, rel=2e-3)


@pytest.mark.slow
def test_verify_finds_a_gain_that_is_bad_only_late():
    _, design = balancing()
    course = design.nominal._feedback.time_varying
    course.coefficients[course.breaks[:-1] > 12, :, 3:] *= -1
    assert not design.nominal.verify().stable


def test_steering_with_a_clipped_wheel_is_steering_with_that_limit():
    def car(t, x, u, p):
        return [
            np.cos(x[2]) * u[0],
            np.sin(x[2]) * u[0],
            u[0] / 3 * np.tan(np.clip(u[1], -0.02, 0.02)),
        ]

    plant, goal = ct.nlsys(car, None, states=3, inputs=2), np.array([100, 2, 0])
    cost = obc.quadratic_cost(plant, np.diag([0.1, 10, 0.1]), np.diag([0.1, 1]), goal, [10, 0])
    arguments = plant, np.linspace(0, 10, 11), [0, -2, 0], cost
    ours = TrajectoryNEOC(*arguments, initial_guess=[10, 0]).nominal
    limits = [obc.input_range_constraint(plant, [-np.inf, -0.02], [np.inf, 0.02])]
    declared = TrajectoryNEOC(*arguments, limits, initial_guess=[10, 0]).nominal
    assert ours.cost == pytest.approx(declared.cost, rel=1e-5)
