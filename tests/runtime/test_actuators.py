"""Limits on inputs and their rates hold exactly, and a law sees past a delay."""

import pickle

import control as ct
import control.optimal as obc
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, minimize

from control_neoc import NonlinearNEOC, lqr_sensitivity

from ..helpers import DOUBLE_INTEGRATOR, drone, held, late_design, round_design

on_late, on_round = pytest.mark.xdist_group("late"), pytest.mark.xdist_group("round")
PLANT = DOUBLE_INTEGRATOR.sample(0.2)


@pytest.mark.parametrize("delay", [1, 3])
def test_lqr_with_a_delay_acts_on_the_predicted_state(delay):
    law = lqr_sensitivity(PLANT, np.eye(2), 1, input_delay=delay).nominal
    rng = np.random.default_rng(delay)
    x, past = rng.normal(size=2), rng.normal(size=(delay, 1))
    predicted = x
    for u in past[::-1]:
        predicted = PLANT.A @ predicted + PLANT.B @ u
    assert_allclose(law(x, remembered=past), -ct.dlqr(PLANT, np.eye(2), 1)[0] @ predicted)
    assert law.controller().nstates == delay
    assert law.verify().stable


@on_round
@pytest.mark.parametrize("radius", [1, 0.85])
def test_a_circle_and_rates_hold_together_from_any_state(radius):
    law, rng = round_design().neoc({"radius": radius}), np.random.default_rng(0)
    x = rng.normal(size=(2, 3000)) * 10.0 ** rng.uniform(-1, 4, 3000)
    turn = rng.uniform(0, 2 * np.pi, 3000)
    last = radius * rng.uniform(size=3000) ** 0.2 * np.array([np.cos(turn), np.sin(turn)])
    u = law(x, remembered=last[None])
    assert radius * 0.999 < np.hypot(*u).max() <= radius * (1 + 1e-12)
    assert 0.699 < np.abs(u - last).max() <= 0.7 + 1e-12


@on_round
def test_the_cost_within_a_circle_is_that_of_direct_optimal_control():
    A, B = np.array([[0.9, 0.3], [-0.3, 0.9]]), np.diag([0.5, 0.3])

    def cost(flat, x):
        total = 0
        for u in flat.reshape(-1, 2):
            total, x = total + x @ x + 0.1 * u @ u, A @ x + B @ u
        return total

    def room(flat):
        u = flat.reshape(-1, 2)
        steps = np.diff(u, axis=0, prepend=0).ravel()
        return np.concatenate([1 - (u**2).sum(axis=1), 0.7 - steps, 0.7 + steps])

    law = round_design().nominal
    for x0 in np.array([[1.8, 1.5], [-1, 1.9]]):
        run = ct.input_output_response(law.closed_loop(), np.arange(15), 0, [*x0, 0, 0])
        best = minimize(cost, np.zeros(30), (x0,), constraints={"type": "ineq", "fun": room}).fun
        assert cost(np.ravel(run.outputs[2:].T), x0) == pytest.approx(best, rel=0.01)
        report = law.optimality_gap(initial_states=x0)
        assert report.optimal_cost[0] == pytest.approx(best, rel=2e-4)


def test_a_polytope_of_inputs_and_a_limited_output():
    plant = ct.ss([[1, 0.2], [0, 1]], [[0, 0], [0.2, 0.1]], [[0.2, 1]], 0, dt=0.2)
    limits = [
        obc.input_poly_constraint(plant, [[1, 1], [-1, -1], [1, -1], [-1, 1]], [1, 1, 1, 1]),
        obc.output_range_constraint(plant, [-0.7], [np.inf]),
    ]
    limits[0] = LinearConstraint(*limits[0][1:])
    design = NonlinearNEOC(
        plant, 1, 0.2, domain=[(-3, 3), (-0.1, 0.1)], constraints=limits, tol=0.01
    )
    x, lowest = np.random.default_rng(0).uniform([-2.9, -0.1], [3, 0.1], (2000, 2)).T, 0
    assert np.abs(design.nominal(1e3 * x)).sum(axis=0).max() <= 1 + 1e-12
    for _ in range(80):
        x = plant.A @ x + plant.B @ design.nominal(x)
        lowest = min(lowest, (plant.C @ x).min())
    assert lowest == pytest.approx(-0.7, rel=1e-3)


@on_late
@pytest.mark.parametrize("change", [{}, {"wind": 0.2}])
def test_a_late_and_slow_actuator_keeps_a_state_limit(change):
    law = late_design().neoc(change)
    x = np.random.default_rng(0).uniform([-3, -0.5], [3, 0.5], (2000, 2)).T
    last, fastest = np.full((1, 2000), -law.params["wind"]), 0
    for _ in range(80):
        u, path = law(x, remembered=last[None]), held(drone, law.params, x, last, 0.2)
        assert np.abs(u - last).max() <= 1 + 1e-12
        x, last, fastest = path[-1], u, max(fastest, np.abs(path[:, 1]).max())
    assert 0.99 < fastest < 1.001
    assert np.abs(x).max() < 1e-3


@on_late
def test_a_controllers_zero_state_is_the_trim():
    law, times = late_design().neoc({"wind": 0.2}), 0.2 * np.arange(10)
    run = ct.input_output_response(law.controller(), times, 0)
    assert_allclose(run.outputs, -0.2, atol=1e-9)
    assert_allclose(ct.input_output_response(law.closed_loop(), times, 0).states, 0, atol=1e-8)


@on_late
def test_the_rest_of_the_product_follows():
    design = pickle.loads(pickle.dumps(late_design()))
    check, comparison = design.nominal.verify(), design.compare({"wind": 0.2})
    assert check.stable
    assert len(check.initial_states) == 2
    assert comparison.stable["neoc"]
    assert isinstance(comparison.response().plot(), ct.ControlPlot)
    assert design.nominal.optimality_gap(initial_states=[[3, -2], [0, 0.4]]).percent.max() < 0.3
    for text in ("rates", "delay", "horizon"):
        assert text in str(design)
