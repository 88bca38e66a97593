"""Slopes, scales and meshes that are easy to get silently wrong."""

import gc
import math

import control as ct
import control.optimal as obc
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from control_neoc import (
    NEOCWarning,
    TrajectoryNEOC,
    lqr_sensitivity,
)
from tests.stepping import INTEGRATOR, TIMES, effort, first, flown, in_c, in_python

pytestmark = pytest.mark.filterwarnings("ignore:X0 too short")


def gain(law, t, x):
    return (law(t, np.add(x, 1e-3 * np.eye(len(x))[0])) - law(t, x))[0] / 1e-3


def test_a_small_cost_is_minimised_too():
    law = TrajectoryNEOC(INTEGRATOR, TIMES, [1e-4], effort).nominal
    assert law.cost / 1e-8 == pytest.approx(math.tanh(2), rel=1e-3)


def test_the_gain_is_lqrs_however_few_the_time_points():
    A, B = np.array([[0, 1], [32.7, 0]]), np.array([[0], [1.0]])
    plant, K = ct.ss(A, B, np.eye(2), 0), ct.lqr(A, B, np.eye(2), 1)[0]
    law = TrajectoryNEOC.tracking(plant, np.linspace(0, 20, 21), 0, 0, 1, 1).nominal
    assert gain(law, 5.0, [0, 0]) == pytest.approx(-K[0, 0], rel=0.05)


def test_sign_times_size_has_a_slope_at_zero():
    plant = ct.nlsys(
        lambda t, x, u, p: [np.sign(u[0]) * min(abs(u[0]), 5)], None, states=1, inputs=1
    )
    law = TrajectoryNEOC(plant, TIMES, [1], effort).nominal
    assert law.cost == pytest.approx(math.tanh(2), rel=1e-3)


def test_an_inactive_fractional_penalty_leaves_the_gain():

    def cost(x, u):
        return effort(x, u) + max(x[0] - 5, 0) ** 1.5

    law = TrajectoryNEOC(INTEGRATOR, TIMES, [1], cost).nominal
    assert gain(law, 0, [1]) == pytest.approx(-math.tanh(2), rel=0.02)


def test_an_output_constraint_follows_params():
    plant = ct.nlsys(
        lambda t, x, u, p: u,
        lambda t, x, u, p: p["g"] * x,
        states=1,
        inputs=1,
        outputs=1,
        params={"g": 1.0},
    )
    limit = [obc.output_range_constraint(plant, [-1], [1])]

    def cost(x, u):
        return (x[0] - 2) ** 2 + u @ u

    law = TrajectoryNEOC(plant, TIMES, [0], cost, limit, params={"g": 2.0}).nominal
    assert 2 * law.states.max() <= 1.01


def test_a_disc_of_inputs_holds_off_the_trajectory():
    plant = ct.ss(np.zeros((2, 2)), np.eye(2), np.eye(2), 0)
    circle = [(NonlinearConstraint, lambda x, u: u @ u, -np.inf, 1)]
    law = TrajectoryNEOC(plant, 2 * TIMES, [2, 1], effort, circle).nominal
    assert np.linalg.norm(law(2, [10, 5])) <= 1.01


@pytest.mark.slow
@pytest.mark.lengthy
def test_a_short_feature_of_a_long_reference_is_followed():
    t = np.linspace(0, 200, 20001)
    reference = 0.2 + 0.2 * np.sin(t / 20) + np.exp(-(((t - 100.185) / 0.012) ** 2))
    with pytest.warns(NEOCWarning):  # the loop is too fast for its gain to converge
        law = TrajectoryNEOC.tracking(INTEGRATOR, t, reference[None], None, 1, 1e-6).nominal
    assert np.abs(law.states - reference).max() < 0.1  # the optimum smooths over only 0.001


def test_units_far_apart_give_the_same_law():
    a, b = 1e4, 1e-4

    def designed(a, b):
        plant = ct.ss([[1, 0.2 * a], [0, 1]], [[0], [0.2 / b]], np.eye(2), 0, dt=0.2)
        limits = [
            obc.input_range_constraint(plant, [-b], [b]),
            obc.state_range_constraint(plant, [-5 * a, -0.4], [5 * a, 5]),
        ]
        cost = obc.quadratic_cost(plant, np.diag([a**-2, 1]), 0.1 / b**2)
        law = TrajectoryNEOC(plant, 0.2 * np.arange(21), [a, 0], cost, limits).nominal
        return [law(t, x * np.array([a, 1]))[0] / b for t, x in ((0, [1.1, 0]), (1, [0.8, -0.42]))]

    assert designed(a, b) == pytest.approx(designed(1, 1), abs=0.02)


def test_the_c_filter_has_the_slope_of_drag_at_rest(tmp_path):

    def rate(t, x, u, params):
        speed = np.hypot(x[2], x[3])
        return [x[2], x[3], u[0] - 0.3 * speed * x[2], u[1] - 0.3 * speed * x[3]]

    plant = ct.nlsys(rate, lambda t, x, u, p: x[:2], states=4, inputs=2, outputs=2)
    adaptive = lqr_sensitivity(plant, 1, 0.1, sample_time=0.1).output_feedback(1e-4, 1e-4)
    source = flown(in_python(adaptive.controller()), rate, 2, [1, 0.5, 0, 0], 0.1, 150)
    assert np.abs(source[-1]).max() < 1e-3
    step = in_c(adaptive.export(), tmp_path, m=2)
    assert np.abs(flown(step, rate, 2, [1, 0.5, 0, 0], 0.1, 150)[-1]).max() < 1e-3


def speed_error(extra, start):
    def rate(t, x, u, params):
        return [x[1], u[0] - extra(x[0]) + extra(0.0)]

    plant = ct.nlsys(rate, first, states=2, inputs=1, outputs=1)
    loop = lqr_sensitivity(plant, 1, 0.1, sample_time=0.1).output_feedback(1e-4, 1e-4).closed_loop()
    run = ct.input_output_response(loop, 0.1 * np.arange(100), 0, [start, 0])
    return np.abs(run.states[1] - run.outputs[3])[5:].max()


@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_filters_model_keeps_nan_to_num():
    assert speed_error(lambda x: np.sqrt(x - 0.5) if x > 0.5 else 0, 1) < 0.05
    assert speed_error(lambda x: np.nan_to_num(np.sqrt(x - 0.5)), 1) < 0.05


def test_tracing_does_not_finalise_the_users_object(tmp_path):

    class Rig:
        def __init__(self):
            self.log, self.k = (tmp_path / "log").open("w"), 1.0

        def update(self, t, x, u, params):
            return u - self.k * x

        def __del__(self):
            self.log.close()

    rig = Rig()
    lqr_sensitivity(ct.nlsys(rig.update, None, states=1, inputs=1), 1, 1)
    gc.collect()
    assert not rig.log.closed
