"""The guard keeps state limits on every run, judged by simulations of the tests' own."""

import math
from functools import cache

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from control_neoc import NEOCWarning, NonlinearNEOC
from control_neoc._runtime.links.projection import least_distance

from ..helpers import drone, drone_plant, grid, held, response, system, trolley, trolley_design

on_trolley = pytest.mark.xdist_group("trolley")
on_wall = pytest.mark.xdist_group("wall")


@pytest.mark.parametrize("size", [1, 2, 4])
def test_the_projection_is_the_nearest_allowed_point(size):
    rng = np.random.default_rng(size)
    rows, allowed = rng.normal(size=(7, size, 40)), rng.normal(size=(size, 40))
    excess = -(rows * allowed).sum(axis=1) - rng.uniform(0.01, 1, (7, 40))
    for k, y in enumerate(least_distance(rows, excess).T):
        limit = {"type": "ineq", "fun": lambda y, k=k: -rows[..., k] @ y - excess[:, k]}
        best = minimize(lambda y: y @ y, allowed[:, k], constraints=limit, tol=1e-12)
        assert_allclose(y, best.x, atol=1e-5)


@on_trolley
@pytest.mark.parametrize("change", [{}, {"m": 1.3}, {"top": 0.52}, {"top": 0.75, "m": 0.8}])
def test_thousands_of_runs_keep_a_limit_that_neoc_moves(change):
    law = trolley_design().neoc(change)
    x, lowest = np.random.default_rng(1).uniform([-2, -0.5], [2, 0.5], (3000, 2)).T, 0
    for _ in range(100):
        x = np.array(trolley(0, x, law(x), law.params))
        lowest = min(lowest, x[1].min())
    assert -lowest == pytest.approx(law.params["top"], rel=1e-3)
    assert np.abs(x).max() < 1e-4


@on_trolley
def test_away_from_the_limit_nothing_changes_and_near_it_nothing_jumps():
    law = trolley_design().nominal
    free, crossing = grid((-2, 2), (0, 0.5)), np.linspace([1.5, -0.3], [1.5, -0.9], 2000).T
    assert np.array_equal(law(free), law._feedback.deviation(free).clip(-0.8, 0.8))
    assert np.abs(np.diff(law(crossing))).max() < 0.005


@on_trolley
def test_any_state_gets_an_input_that_leads_back():
    law, far = trolley_design().nominal, grid((-1e3, 1e3), (-50, -1))
    further = np.random.default_rng(0).uniform([-1e3, -5e3], [1e3, -1], (5000, 2)).T
    assert (law(np.hstack([far, further])) == 0.8).all()
    run = ct.input_output_response(law.closed_loop(), 0.25 * np.arange(120), 0, [2, -1.5])
    assert run.states[1, 6:].min() > -0.6006
    assert np.abs(run.states[:, -1]).max() < 1e-4


@on_trolley
def test_a_reference_does_not_move_the_limit():
    design = trolley_design()
    tracker, x = design.nominal.controller(reference=True), np.array([0.0, -0.2])
    for _ in range(8):
        x = trolley(0, x, tracker.output(0, [], [-5, -0.3, 0, *x]), design.nominal.params)
    assert x[1] == pytest.approx(-0.6, rel=1e-3)


def cart(t, x, u, p):
    return [x[1], u[0] / p["m"]]


@cache
def wall_design(sample_time):
    """The input reaches the limit through two integrators."""
    return NonlinearNEOC(
        system(cart, m=1.0, goal=0.0),
        np.diag([1, 0]),
        0.05,
        domain=[(-2, 0.1), (-1, 0.6)],
        equilibrium=lambda p: ([p["goal"], 0], [0]),
        input_limits=(-3, 3),
        state_limits={0: (None, 0.2)},
        sample_time=sample_time,
    )


@on_wall
@pytest.mark.parametrize("change", [{}, {"m": 1.2}, {"goal": 0.02}])
def test_a_wall_holds_between_the_samples_too(change):
    law = wall_design(0.1).neoc(change)
    x, furthest = np.random.default_rng(2).uniform([-2, -1], [0.1, 0.6], (2000, 2)).T, -1.0
    for _ in range(100):
        path = held(cart, law.params, x, law(x), 0.1)
        x, furthest = path[-1], np.maximum(furthest, path[:, 0].max(axis=0))
    usage = (furthest - law.params["goal"]) / (0.2 - law.params["goal"])
    assert 0.8 < usage.max() < 1.01
    assert np.mean(usage > 1.001) <= 0.002
    assert_allclose(x[0], law.params["goal"], atol=1e-4)


@pytest.mark.slow
def test_a_continuous_loop_is_guarded_without_crawling():
    calls = []

    def counted(t, x, u, p):
        calls.append(t)
        return drone(t, x, u, p)

    limits = {"state_limits": {"speed": (-1, 1)}, "input_limits": (-2, 2)}
    box = [(-4, 4), (-0.5, 0.5)]
    design = NonlinearNEOC(drone_plant(counted), np.diag([1, 0]), 0.1, domain=box, **limits)
    loop = design.neoc({"mass": 0.8}).closed_loop()
    calls.clear()
    run = response(loop, np.linspace(0, 10, 500), [4, 0])
    assert 0.99 < -run.states[1].min() < 1.001
    assert len(calls) < 10_000


def test_a_plant_without_a_trace_is_guarded_in_python_and_exports_with_a_warning():
    def update(t, x, u, p):
        return [x[0] + 0.25 * x[1], x[1] + 0.25 * u[0] * math.erfc(0.1 * x[1])]

    plant = ct.nlsys(update, None, states=2, inputs=1, dt=0.25)
    limits = {"state_limits": {1: (-0.6, 0.6)}, "input_limits": (-1, 1), "tol": 0.02}
    design = NonlinearNEOC(plant, 1, 0.5, domain=[(-2, 2), (-0.5, 0.5)], **limits)
    run = ct.input_output_response(design.nominal.closed_loop(), 0.25 * np.arange(60), 0, [2, 0])
    assert "point by point" in str(design)
    assert -run.states[1].min() == pytest.approx(0.6, rel=1e-3)
    with pytest.warns(NEOCWarning, match="guard is left out"):
        portable = design.nominal.export()
    assert_allclose(portable([0.2, 0.1]), design.nominal([0.2, 0.1]))
