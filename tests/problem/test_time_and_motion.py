"""Sampled time, angles and steady motion, against closed forms and python-control."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec
from scipy.linalg import expm

from control_neoc import NonlinearNEOC, lqr_sensitivity

from ..helpers import DOUBLE_INTEGRATOR, pendulum, pendulum_design, response, system

I2 = np.eye(2)


def held_gain(A, B, Q, R, period):
    M, W = np.zeros((3, 3)), np.diag([*np.diag(Q), R])
    M[:2] = np.c_[A, B]
    W = quad_vec(lambda t: expm(M * t).T @ W @ expm(M * t), 0, period, epsabs=1e-13)[0]
    W, Z = (W + W.T) / 2, expm(M * period)[:2]
    return ct.dlqr(Z[:, :2], Z[:, 2:], W[:2, :2], W[2:, 2:], W[:2, 2:])[0]


@pytest.mark.parametrize("damping", [1.0, 3000.0])
@pytest.mark.parametrize("given", [False, True])
def test_sampled_lqr_minimises_the_integral(damping, given):
    def A(p):
        return np.array([[0, 1], [p["k"], -damping]])

    options = {
        "params": {"k": 1.0},
        "sample_time": 0.3,
        "dA": {"k": [[0, 0], [1, 0]]} if given else None,
    }
    design = lqr_sensitivity(A({"k": 1}) if given else A, [0, damping], I2, 0.5, **options)
    K = [held_gain(A({"k": k}), [0, damping], I2, 0.5, 0.3) for k in (0.99, 1, 1.01)]
    assert_allclose(design.K, K[1], rtol=1e-6)
    assert_allclose(design.dK["k"], (K[2] - K[0]) / 0.02, rtol=1e-3, atol=1e-8)
    loop, plant = (
        design.nominal.closed_loop(),
        ct.ss(A({"k": 1}), [[0], [damping]], I2, 0).sample(0.3),
    )
    assert loop.dt == design.controller().dt == 0.3
    assert_allclose(loop.A, plant.A - plant.B @ design.K, atol=1e-10)
    check = design.nominal.verify()
    assert_allclose(check.cost, check.predicted_cost, rtol=1e-7)


def test_a_sampled_loop_steps_a_nonlinear_plant_accurately():
    plant = system(pendulum, m=1.0)
    law = lqr_sensitivity(plant, I2, 1, sample_time=0.5).nominal
    run = ct.input_output_response(law.closed_loop(), np.array([0, 0.5]), 0, [2, 0])
    assert_allclose(
        run.states[:, 1],
        response(plant, [0, 0.5], [2, 0], float(law([2, 0])[0])).states[:, 1],
        rtol=1e-7,
    )
    assert law.verify().stable


def test_sampled_integral_action_removes_an_offset():
    law = lqr_sensitivity(
        system(pendulum, m=1.0), np.eye(3), 1, sample_time=0.1, integral_action=[[1, 0]]
    ).nominal
    run = ct.input_output_response(law.closed_loop(), np.arange(400) * 0.1, 0.3, [0.1, 0, 0])
    assert abs(run.states[0, -1]) < 1e-6
    assert_allclose(np.diff(run.states[2]), 0.1 * run.states[0, :-1], atol=1e-12)
    assert np.abs(law.optimality_gap(initial_states=0.02 * np.eye(3)).percent).max() < 0.02


@pytest.mark.parametrize(
    "make", [lqr_sensitivity, lambda *a, **o: pendulum_design(*a, domain=(-1, 1), **o)]
)
def test_angles_wrap_the_deviation(make):
    law = make(system(pendulum, m=1.0), I2, 1, angles=["x[0]"]).nominal
    assert_allclose(law([0.4 + 4 * np.pi, 0.2]), law([0.4, 0.2]))
    assert_allclose(law.value([0.4 - 2 * np.pi, 0.2]), law.value([0.4, 0.2]))
    assert_allclose(
        response(law.closed_loop(), [0, 30], [6, 0]).states[:, -1], [2 * np.pi, 0], atol=1e-6
    )


def car(t, x, u, p):
    return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[0] * np.tan(u[1]) / 3]


def cruising(**options):
    plant = system(car, 3, 2, speed=10.0)
    return lqr_sensitivity(
        plant, np.eye(3), I2, equilibrium=lambda p: (0, [p["speed"], 0]), **options
    )


def test_a_car_at_constant_speed_has_the_gain_of_its_linearisation():
    def gain(v):
        return ct.lqr(
            [[0, 0, 0], [0, 0, v], [0, 0, 0]], [[1, 0], [0, 0], [0, v / 3]], np.eye(3), I2
        )[0]

    design = cruising()
    assert_allclose(design.K, gain(10), atol=1e-8)
    assert_allclose(design.dK["speed"], (gain(10.01) - gain(9.99)) / 0.02, atol=1e-7)
    assert "steady motion" in str(design)
    assert (
        design.neoc({"speed": 12}).optimality_gap(initial_states=0.01 * np.eye(3)).percent.max()
        < 0.02
    )
    assert_allclose(design.nominal.verify().offset, 0, atol=1e-9)


@pytest.mark.parametrize("sample_time", [None, 0.05])
def test_closed_loops_follow_a_moving_trim(sample_time):
    design, times = cruising(sample_time=sample_time), np.arange(401) * 0.05
    law = design.neoc({"speed": 12})
    assert_allclose(
        response(law.closed_loop(), times, [1, 0.5, 0]).states[:, -1], [240, 0, 0], atol=1e-4
    )
    run = response(
        design.closed_loop("speed"), times, [0, 0.5, 0, 0], [0, 0, np.where(times < 5.01, 10, 14)]
    )
    assert_allclose(run.states[:3, -1], [260, 0, 0], atol=0.25)
    assert_allclose(run.outputs[3, -1], 14, atol=1e-4)


def test_steady_motion_of_a_nonlinear_design():
    plant = system(lambda t, x, u, p: [x[1], u[0] - p["drag"] * x[1] ** 2], drag=0.1)
    design = NonlinearNEOC(plant, I2, 1, domain=[(-1, 1), (2, 4)], equilibrium=([0, 3], [0.9]))
    law = design.neoc({"drag": 0.12})
    assert law.verify().stable
    wired = ct.interconnect([plant, law.export().controller()], inputs=[], outputs="x[0]")
    for loop in (law.closed_loop(), wired):
        assert_allclose(
            response(loop, [0, 30], [1, 2], params=law.params).states[:, -1], [90, 3], atol=1e-5
        )


def test_a_state_that_matters_further_on_may_not_move():
    plant = system(lambda t, x, u, p: [x[1], u[0] - 0.3 * (400 < x[0] < 600)])
    with pytest.raises(ValueError, match="not an equilibrium"):
        lqr_sensitivity(plant, I2, 1, equilibrium=([0, 3], [0]))


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        (
            {"sys": DOUBLE_INTEGRATOR.sample(0.1), "sample_time": 0.1},
            ValueError,
            "already discrete",
        ),
        ({"sample_time": -1}, ValueError, "sample_time must be positive"),
        ({"state_limits": {0: (0, 1)}}, ValueError, r"x\[0\]=0 .*state_limits"),
        ({"state_limits": {"x0": (-1, 1)}}, ValueError, "unknown signal 'x0'; did you mean"),
        ({"state_limits": [(-1, 1)]}, TypeError, "state_limits must be a dict"),
        ({"state_limits": {0: (1, -1)}}, ValueError, "low must be below high"),
        (
            {"state_limits": {0: (-1, 1)}, "degree": 4},
            TypeError,
            "cannot handle state_limits.*extremals",
        ),
        ({"method": "extremals", "degree": 4}, ValueError, "belong to"),
        ({"method": "mpc"}, ValueError, "method must be one of"),
        ({"angles": [2]}, ValueError, "angles holds 2"),
        ({"domain": None}, TypeError, "exactly one of"),
        ({"initial_states": I2}, TypeError, "exactly one of"),
        ({"domain": None, "initial_states": np.ones((5, 2))}, ValueError, r"must be \(2, k\)"),
        ({"domain": None, "initial_states": 0 * I2}, ValueError, "all at the trim"),
        (
            {"domain": None, "initial_states": 2 + I2, "state_limits": {0: (None, 1)}},
            ValueError,
            "no start is feasible",
        ),
        (
            {"domain": (-9, 9), "state_limits": {0: (-0.01, 0.01)}, "input_limits": (-0.1, 0.1)},
            ValueError,
            "feasible",
        ),
    ],
)
def test_refusals(options, kind, message):
    with pytest.raises(kind, match=message):
        NonlinearNEOC(**{"sys": DOUBLE_INTEGRATOR, "Q": I2, "R": 1, "domain": (-1, 1)} | options)


def test_steady_motion_without_a_period_goes_by_steps():
    plant = ct.nlsys(
        lambda t, x, u, p: [x[0] + x[1], x[1] + u[0]], None, states=2, inputs=1, dt=True
    )
    loop = lqr_sensitivity(plant, 1, 1, equilibrium=([0, 2], [0])).nominal.closed_loop()
    run = ct.input_output_response(
        loop, np.linspace(0, 3, 31), 0, [0, 2] + [0] * (loop.nstates - 2)
    )
    assert_allclose(run.states[:2, -1], [60, 2], atol=1e-6)
