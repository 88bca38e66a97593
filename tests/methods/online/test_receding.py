"""`RecedingNEOC` and `create_mpc_iosystem`, against python-control, SciPy and closed forms."""

import pickle
from functools import cache

import control as ct
import control.optimal as obc
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from control_neoc import RecedingNEOC, SynthesisError, create_mpc_iosystem, load

from ...export.firmware import needs_compiler
from ...helpers import system
from ...stepping import in_c, in_python

CART = ct.ss([[1, 0.5], [0, 1]], [[0.125], [0.5]], np.eye(2), 0, 0.5)
STORE = ct.ss(0.9, 1, 1, 0, 1)
PRICES = np.array([3, 1, 2, 5, 4, 1.5, 2.5])
on_store = pytest.mark.xdist_group("store")


@pytest.mark.parametrize("ending", ["free", "cost", "constraint"])
def test_the_loop_is_that_of_python_controls_mpc(ending):
    ends = {
        "cost": {"terminal_cost": obc.quadratic_cost(CART, 5 * np.eye(2), None)},
        "constraint": {"terminal_constraints": [obc.state_range_constraint(CART, [0, 0], [0, 0])]},
    }
    limits = [
        obc.input_range_constraint(CART, -1, 1),
        obc.state_range_constraint(CART, [-9, -0.8], [9, 9]),
    ]
    problem = CART, 0.5 * np.arange(8), obc.quadratic_cost(CART, np.eye(2), 0.3), limits
    ours, theirs = (
        ct.input_output_response(
            ct.feedback(CART, make(*problem, **ends.get(ending, {})), 1),
            problem[1][:5],
            0,
            [1.5, 0],
        ).outputs
        for make in (create_mpc_iosystem, obc.create_mpc_iosystem)
    )
    assert_allclose(ours, theirs, atol=5e-3)


def test_it_takes_python_controls_keywords():
    cost = obc.quadratic_cost(CART, np.eye(2), 1)
    names = {"name": "mpc", "inputs": ["p", "v"], "outputs": "push"}
    controller = create_mpc_iosystem(CART, [0, 0.5, 1], cost=cost, minimize_method="SLSQP", **names)
    assert (controller.name, controller.input_labels) == ("mpc", ["p", "v"])
    assert_allclose(controller.export()([1, 0]), controller.output(0, [], [1, 0]), atol=1e-8)


def money(t, x, u, p):
    return p["price"] * u[0]


def band(p):
    return [obc.input_range_constraint(STORE, 0, 2), obc.state_range_constraint(STORE, p["low"], 4)]


@cache
def store():
    params = {"price": 1.0, "low": 1.0}
    return RecedingNEOC(STORE, range(7), money, band, initial_state=2, params=params, preview=6)


@on_store
def test_a_plan_for_prices_is_the_linear_programs():
    k = np.arange(6)
    response, free = np.tril(0.9 ** (k[:, None] - k)), 2 * 0.9 ** (k + 1)
    best = linprog(
        PRICES[:6], np.r_[response, -response], np.r_[4 - free, free - 1.8], bounds=(0, 2)
    )
    plan = store().plan([2], {"price": PRICES, "low": 1.8})
    assert_allclose(plan.inputs[0, :6], best.x, atol=1e-3)
    with pytest.raises(ValueError, match="has 3 values, but needs 7"):
        store().plan([2], {"price": [1, 2, 3]})


@on_store
@needs_compiler
def test_the_c_follows_a_forecast_and_flags_a_gap_in_it(tmp_path):
    pickle.loads(pickle.dumps(store())).export({"price": (0, 9), "low": (0, 3)}).save(
        tmp_path / "a"
    )
    ours = in_python(store().controller(["price", "low"]))
    theirs, x = in_c(load(tmp_path / "a"), tmp_path, "float32"), np.array([2.0])
    for k in range(10):
        signals = np.r_[np.roll(PRICES, -k), np.full(7, 1.8)]
        assert_allclose(theirs(x, signals), u := ours(x, signals), atol=2e-3)
        assert theirs.flags == 0
        x = 0.9 * x + u
    signals[[2, 7]] = np.nan
    assert 0 <= theirs(x, signals)[0] <= 2
    assert theirs.flags & 4
    assert 0 <= ours(x, signals)[0] <= 2


def test_a_cost_may_read_the_time():
    design = RecedingNEOC(STORE, range(4), lambda t, x, u: (u[0] - 0.1 * t) ** 2)
    assert_allclose(design.plan([0]).inputs[0, :3], [0, 0.1, 0.2], atol=1e-6)
    assert_allclose(design.controller().output(7, [], [0]), [0.7], atol=1e-6)


def test_a_filter_serves_a_continuous_plant_with_one_sensor():
    plant = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
    cost = obc.quadratic_cost(plant, np.diag([10, 1]), 0.1, x0=[1, 0])
    loop = RecedingNEOC(plant, 0.2 * np.arange(11), cost).output_feedback(1e-4, 1e-6).closed_loop()
    run = ct.input_output_response(
        loop, 0.2 * np.arange(40), 0, np.pad([-1, 0.5], (0, loop.nstates - 2))
    )
    assert_allclose(run.states[:2, -1], [1, 0], atol=1e-3)


def test_an_angle_is_read_modulo_a_turn():
    wheel = system(lambda t, x, u, p: u, 1)
    law = RecedingNEOC(wheel, [0, 1, 2], lambda x, u: x @ x + u @ u, angles=[0]).controller()
    assert_allclose(law.output(0, [], [0.3 + 4 * np.pi]), law.output(0, [], [0.3]))


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ((range(4), lambda x, u: u[0]), SynthesisError, "no minimum"),
        ((range(4), lambda x, u: -(u[0] ** 2) + u[0]), SynthesisError, "no minimum"),
        (([0, 1, 2.5], lambda x, u: u @ u), ValueError, "whole samples"),
        ((range(4), 3), ValueError, "must be a function"),
    ],
)
def test_bad_problems(arguments, error, cause):
    with pytest.raises(error, match=cause):
        RecedingNEOC(STORE, *arguments)
