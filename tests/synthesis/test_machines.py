"""Trims and default filters of vehicles and drives, from the model and the noise alone."""

from functools import cache

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint, brentq

from control_neoc import NEOCWarning, NonlinearNEOC, load, lqr_sensitivity

from ..cases.machines import SENSED, motor, quadrotor
from ..export.firmware import needs_compiler
from ..stepping import advanced, in_c, in_python

on_quadrotor = pytest.mark.xdist_group("quadrotor")


@cache
def hovering():
    """There is no guess at the trim, and at zero thrust nothing can be held."""
    params = {"mass": 1.0, "wind": 0.0}
    plant = ct.nlsys(quadrotor, lambda t, x, u, p: x[SENSED], states=12, inputs=4, params=params)
    pose = {"y[0]": (-2, 2), "y[1]": (-2, 2), "y[2]": (-2, 2), "y[5]": (-1, 1)}
    Q = np.diag([10] * 3 + [1] * 6 + [0.1] * 3)
    return lqr_sensitivity(plant, Q, 0.1, setpoints=pose, sample_time=0.02)


def hovered(step, wind):
    x = np.zeros(12)
    for _ in range(350):
        x = advanced(
            quadrotor, x, step(x[SENSED], [0.5, 0, 0, 0]), {"mass": 1.1, "wind": wind}, 0.02
        )
    return x


@on_quadrotor
def test_a_quadrotor_is_trimmed_and_its_default_filter_holds_it():
    assert_allclose(hovering().nominal(np.zeros(12)), 9.81 / 4)
    assert hovering().output_feedback(RN=1e-5).margins().phase > 30


@on_quadrotor
@needs_compiler
def test_a_wind_beyond_the_range_of_its_estimate_leaves_no_offset(tmp_path):
    servo = hovering().output_feedback(RN=1e-5, estimate={"wind": (-1, 1)})
    assert servo.ranges == {"wind": (-1, 1)}
    servo.export().save(tmp_path / "law")
    step = in_c(load(tmp_path / "law"), tmp_path, m=4)
    assert_allclose(hovered(step, 3)[:3], [0.5, 0, 0], atol=2e-3)


def test_a_lesser_set_point_gives_way_so_that_the_field_is_weakened():
    plant = ct.nlsys(motor, None, states=["id", "iq", "speed"], inputs=2, params={"load": 0.0})
    circles = [
        (NonlinearConstraint, lambda x, u: u @ u, None, 24**2),
        (NonlinearConstraint, lambda x, u: x[:2] @ x[:2], None, 20**2),
    ]
    options = {"setpoints": {"id": (-1, 1), "speed": (-500, 500)}, "priority": "speed"}
    Q, options = np.diag([0.01, 0.01, 0.1]), options | {"horizon": 0.01, "stages": 10, "tol": 0.1}
    design = NonlinearNEOC(plant, Q, 1e-3, sample_time=2e-4, constraints=circles, **options)

    def volts(current):
        torque = 1e-4 * 500 / (6 * (0.015 - 2e-4 * current))
        return np.hypot(
            0.15 * current - 1.2 * torque, 0.15 * torque + 2000 * (4e-4 * current + 0.015)
        )

    for speed, current in (200, 0), (500, brentq(lambda i: volts(i) - 24, -20, 0)):
        rest = design.neoc({"speed_ref": speed}).plan([current, 0, speed]).states[:, -1]
        assert rest[[0, 2]] == pytest.approx([current, speed], abs=0.2)
    with pytest.raises(ValueError, match="priority names the unknown"):
        NonlinearNEOC(plant, Q, 1, sample_time=2e-4, **options | {"priority": ["sped"]})


def test_a_plant_that_clips_its_input_has_no_offset():
    def car(t, x, u, p):
        return 1.3 * np.clip(u, 0, 1) - p["hill"] - 3e-4 * x**2

    plant = ct.nlsys(car, None, states=1, inputs=1, outputs="speed", params={"hill": 0.1})
    options = {"equilibrium": (20, 0.17), "input_limits": (0, 1), "sample_time": 0.25, "vary": []}
    servo = NonlinearNEOC(plant, 1, 1, setpoints={"speed": (15, 25)}, **options).output_feedback(
        RN=1e-4
    )
    times = 0.25 * np.arange(200)
    run = ct.input_output_response(servo.closed_loop(), times, [0, 0, 24], 20, params={"hill": 0.4})
    assert run.outputs["speed"][-1] == pytest.approx(24, abs=0.01)


def test_a_loop_that_is_unstable_on_its_model_is_not_exported_in_silence():
    design = lqr_sensitivity([[0]], [[1]], 1, 1, dB={"b": [[1]]}, dA={"a": [[1]]})
    with pytest.warns(NEOCWarning, match="unstable"):
        design.neoc({"a": 1, "b": -0.9}).export()


def test_an_obstacle_dead_ahead_is_passed_and_one_on_the_goal_is_kept_out_of():
    def keep_out(p):
        return [(NonlinearConstraint, lambda x, u: np.hypot(x[0] - p["east"], x[1]), 0.4, np.inf)]

    plant = ct.nlsys(lambda t, x, u, p: [*x[2:], *u], None, states=4, inputs=2)
    options = {"input_limits": (-5, 5), "sample_time": 0.05, "params": {"east": 9.0}}
    box = [(-2, 2)] * 2 + [(-0.3, 0.3)] * 2
    design = NonlinearNEOC(
        plant, np.diag([10, 10, 1, 1]), 0.3, domain=box, constraints=keep_out, **options
    )
    for east, distance in (1, 0), (0.1, 0.3):
        step, run = in_python(design.controller("east")), [np.array([2.0, 0, 0, 0])]
        for _ in range(250):
            run.append(advanced(plant.updfcn, run[-1], step(run[-1], [east]), {}, 0.05))
        assert np.linalg.norm(np.array(run)[:, :2] - [east, 0], axis=1).min() > 0.39
        assert np.linalg.norm(run[-1][:2]) == pytest.approx(distance, abs=0.01)


def test_an_interconnection_closes_its_loop_by_name():
    lag = ct.nlsys(lambda t, x, u, p: 5 * (u - x), None, states=1, inputs="u", outputs="force")
    body = ct.nlsys(lambda t, x, u, p: u, None, states=1, inputs="force", outputs="speed")
    plant = ct.interconnect([lag, body], inputs="u", outputs=["speed", "force"])
    design = lqr_sensitivity(plant, 1, 1)
    loop = ct.interconnect([plant, design.nominal.controller()], inputs=[], outputs="speed")
    A = np.transpose([loop.dynamics(0, unit, []) for unit in np.eye(2)])
    assert_allclose(np.sort(np.linalg.eigvals(A)), np.sort(design.E), rtol=1e-6)


def test_a_law_takes_a_meshgrid_and_a_basis_may_be_plain_functions():
    plant = ct.nlsys(lambda t, x, u, p: [u[0] - x[0], -x[1]], None, states=2, inputs=1)
    functions = [lambda x: x[0] ** 2, lambda x: x[0] * x[1], lambda x: x[1] ** 2]
    law = NonlinearNEOC(plant, 3, 1, domain=(-1, 1), basis=functions).nominal
    first, second = grid = np.meshgrid(np.linspace(-1, 1, 4), np.linspace(-1, 1, 3))
    assert_allclose(law(grid), [-first], atol=1e-7)
    assert_allclose(law.value(grid), first**2 + 1.5 * second**2, atol=1e-7)
    assert_allclose(law.export()(grid), [-first], atol=1e-4)
