"""Costs and constraints that follow the parameters, and states that are angles."""

import pickle

import control as ct
import control.optimal as obc
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from control_neoc import TrajectoryNEOC, load

from ..stepping import in_c

MASS = ct.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0)
TIMES = np.linspace(0, 1, 21)


def effort(t, x, u, params):
    return params["price"] * u @ u / 2


def goal(params):
    end = [params["goal"], 0]
    return [obc.state_range_constraint(MASS, end, end)]


def test_a_price_and_a_goal_follow_the_parameters():
    """From rest to rest in a second costs 6 price goal^2."""
    params = {"price": 1.0, "goal": 1.0}
    design = TrajectoryNEOC(MASS, TIMES, [0, 0], effort, None, None, goal, params=params)
    assert "point by point" not in repr(design)
    design = pickle.loads(pickle.dumps(design))
    assert design.nominal.cost == pytest.approx(6, rel=1e-5)
    assert design.neoc({"price": 1.1}).cost == pytest.approx(6.6, rel=1e-4)
    further = design.neoc({"goal": 1.1})
    assert further.cost == pytest.approx(6 * 1.21, rel=1e-4)
    assert further.states[0, -1] == pytest.approx(1.1, rel=1e-5)
    assert design.homotopy({"price": 2, "goal": -1}).cost == pytest.approx(12, rel=1e-5)


@pytest.mark.parametrize(
    "wall",
    [
        lambda p: [(LinearConstraint, [1, 0, 0], -1, p["wall"])],
        lambda p: [LinearConstraint([1, 0, 0], -np.inf, p["wall"])],
        lambda p: [(NonlinearConstraint, lambda x, u: x[0] / p["wall"], -np.inf, 1)],
        [(NonlinearConstraint, lambda t, x, u, p: x[0] - p["wall"], -np.inf, 0)],
    ],
)
def test_a_wall_follows_the_parameters(wall):
    """Bryson and Denham's problem costs 4 / (9 wall)."""
    end = [obc.state_range_constraint(MASS, [0, -1], [0, -1])]
    params = {"price": 1.0, "wall": 1 / 9}
    design = TrajectoryNEOC(MASS, TIMES, [0, 1], effort, wall, None, end, params=params)
    assert design.neoc({"wall": 0.112}).cost == pytest.approx(4 / 9 / 0.112, rel=1e-3)
    law = design.recalculate({"wall": 0.14})
    assert law.cost == pytest.approx(4 / 9 / 0.14, rel=1e-4)
    assert law.states[0].max() == pytest.approx(0.14, rel=1e-3)


def test_an_inputs_limit_follows_the_parameters():
    """x' = u from 3, with |u| at most 1, costs 35/3."""
    plant = ct.ss(0, 1, 1, 0)

    def limits(p):
        return [obc.input_range_constraint(plant, -p["most"], p["most"])]

    cost = obc.quadratic_cost(plant, 1, 1)
    design = TrajectoryNEOC(plant, np.arange(13), [3], cost, limits, params={"most": 2.0})
    law = design.recalculate({"most": 1.0})
    assert law.cost == pytest.approx(35 / 3, rel=1e-4)
    assert -1 <= law(0, [9])[0] < -0.999


def test_constraints_that_change_their_form_are_refused():
    def limits(p):
        return [obc.input_range_constraint(MASS, -9, 9 if p["price"] < 2 else 8)]

    design = TrajectoryNEOC(MASS, TIMES, [0, 0], effort, limits, params={"price": 1.0})
    with pytest.raises(ValueError, match="another form"):
        design.recalculate({"price": 3})


def unicycle(t, x, u, p):
    return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]]


NAMES = ["x", "y", "heading"]
ROBOT = ct.nlsys(unicycle, None, states=NAMES, inputs=2, outputs=NAMES)
LAP = np.linspace(0, 20, 101)
PATH = np.array([2 * np.sin(LAP / 2), 2 - 2 * np.cos(LAP / 2), LAP / 2])
WRAPPED = np.vstack([PATH[:2], np.angle(np.exp(1j * PATH[2]))])
TURN = np.array([0, 0, 2 * np.pi])


def follower(states=WRAPPED, **options):
    return TrajectoryNEOC.tracking(ROBOT, LAP, states, [1, 0.5], 1, 1, angles="heading", **options)


def test_a_heading_counts_modulo_a_turn(tmp_path):
    design = follower()
    law, x = design.nominal, PATH[:, 50] + 0.1
    assert law.states == pytest.approx(PATH, abs=1e-3)
    law.export().save(tmp_path / "law.npz")
    portable, wanted = load(tmp_path / "law.npz"), law(10, x)
    step = in_c(portable, tmp_path, m=2)
    for turns in (-2, 0, 1):
        turned = x + turns * TURN
        assert law(10, turned) == pytest.approx(wanted)
        assert law.controller().output(10, [], turned) == pytest.approx(wanted)
        assert portable(10, turned) == pytest.approx(wanted)
        assert step(turned, [10]) == pytest.approx(wanted)
    assert design.neoc(initial_state=TURN).cost == pytest.approx(law.cost, abs=1e-9)
    assert law.verify(initial_states=TURN[:, None]).stable


def test_a_reference_for_an_angular_output_may_wrap():
    law = follower(None, outputs=WRAPPED).nominal
    assert law.states == pytest.approx(PATH, abs=1e-3)


def test_a_filter_takes_a_wrapped_heading():
    controller = follower(sample_time=0.2).nominal.output_feedback(1e-4, 1e-4).controller()
    state = np.zeros(controller.nstates)
    for t, y in zip(LAP[:-1], WRAPPED.T, strict=False):
        assert controller.output(t, state, y) == pytest.approx([1, 0.5], abs=0.01)
        state = controller.dynamics(t, state, y)


def test_an_unknown_angle_is_refused():
    with pytest.raises(ValueError, match="angles names the unknown signal 'yaw'"):
        TrajectoryNEOC.tracking(ROBOT, LAP, PATH, None, 1, 1, angles=["yaw"])
