"""Processes as their engineers pose them: dead times, names, zones, loads and valves by hand."""

from functools import cache

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

from control_neoc import NonlinearNEOC, SynthesisError, lqr_sensitivity, sample_delayed

from ..stepping import in_python

GAINS, LAGS = np.array([[2.0, -1.2, 0.5], [0.8, 1.5, 0.9]]), np.array([[6, 9, 5], [8, 4, 7.0]])
NAMES = {"inputs": ["steam", "reflux", "feed"], "outputs": ["top", "bottom"]}
G = ct.tf(GAINS[..., None].tolist(), np.dstack([LAGS, 1 + 0 * LAGS]).tolist(), **NAMES)
DEAD = np.array([[1, 2.5, 3.2], [0.4, 0, 2]])
on_column = pytest.mark.xdist_group("column")


@pytest.mark.parametrize(
    "dead", [DEAD, [[5, 5.5, 6], [0, 0, 0.1]], [0.3, 2, 0], 1.5, {"feed": 2.5}]
)
def test_a_sampled_step_response_is_exact(dead):
    plant, t = sample_delayed(G, 0.7, dead), 0.7 * np.arange(40)
    times = np.broadcast_to([0, 0, 2.5] if isinstance(dead, dict) else dead, GAINS.shape)
    exact = GAINS[..., None] * -np.expm1(-(t - times[..., None]).clip(0) / LAGS[..., None])
    assert_allclose(ct.step_response(plant, t).outputs, exact, atol=1e-10)
    assert (plant.input_labels, plant.output_labels) == tuple(NAMES.values())


def test_a_direct_term_is_delayed_too_and_integrators_are_not_doubled():
    direct = ct.step_response(sample_delayed(ct.tf([1, 2], [1, 1]), 1, 1.5), 4).outputs
    assert_allclose(direct, [0, 0, *(2 - np.exp(-np.array([0.5, 1.5, 2.5])))], atol=1e-12)
    level = sample_delayed(ct.tf([[[1]], [[2]]], [[[1, 0]], [[1, 0]]]), 1, [[1], [2.5]])
    assert np.isclose(level.poles(), 1).sum() == 1


@pytest.mark.parametrize(
    ("dead", "cause"),
    [
        (-1, "negative"),
        ([1, 2], "shape"),
        ({"stem": 1}, "did you mean 'steam'"),
        (np.nan, "NaN"),
        (1e7, "a sample time of 500000 would do"),
    ],
)
def test_bad_dead_times(dead, cause):
    with pytest.raises(ValueError, match=cause):
        sample_delayed(G, 1, dead)


def test_weights_by_name_and_on_moves_alone_are_lqrs():
    plant = sample_delayed(G[:, :2], 1, DEAD[:, :2])
    n, Q = plant.nstates, plant.C.T @ np.diag([1, 3]) @ plant.C
    A, B = np.block([[plant.A, plant.B], [np.zeros((2, n)), np.eye(2)]]), np.r_[plant.B, np.eye(2)]
    S = solve_discrete_are(A, B, np.pad(Q, (0, 2)), 0.5 * np.eye(2))
    design = lqr_sensitivity(plant, {"top": 1, "bottom": 3}, 0, input_move_weight=0.5)
    assert_allclose(design.S, S, atol=1e-7)


def test_a_transfer_function_is_a_plant_if_its_output_is_weighted():
    design = lqr_sensitivity(ct.tf(1, [1, 0], outputs="level"), {"level": 4}, 1)
    assert_allclose(design.E, [-2])
    with pytest.raises(ValueError, match="did you mean 'level'"):
        lqr_sensitivity(ct.tf(1, [1, 0], outputs="level"), {"levle": 4}, 1)


def valves(p):
    return [(p["low"], p["high"]), (-1, 1)]


@cache
def column(zone=None):
    """It holds the top with two valves, so one is spare."""
    return NonlinearNEOC(
        sample_delayed(G, 1, DEAD),
        {"top": 1},
        0,
        input_move_weight=1,
        control_indices=["steam", "reflux"],
        setpoints={"top": (-0.5, 0.5)},
        output_limits=zone and {"bottom": zone},
        input_limits=valves,
        params={"low": -1.0, "high": 1.0},
    )


def operated(step, signals, acting=lambda u: u, count=150, gains=1.0):
    """Return the outputs and the inputs. `signals` takes the sample and the last inputs."""
    plant = sample_delayed(G, 1, DEAD)
    x, u, rows = np.zeros(plant.nstates), np.zeros(3), []
    for k in range(count):
        u = acting(step(plant.C @ x, signals(k, u)))
        rows.append([*plant.C @ x, *u])
        x = plant.A @ x + plant.B @ (gains * u)
    return np.transpose(rows)


@on_column
def test_a_zone_holds_and_the_set_point_too():
    controller = column((-0.05, 0.05)).output_feedback(RN=1e-6).controller()
    top, bottom, *_ = operated(in_python(controller), lambda k, u: [0.4])
    assert np.abs(bottom).max() < 0.0502
    assert top[-1] == pytest.approx(0.4, abs=1e-3)


@on_column
def test_a_measured_load_is_met_before_it_shows():
    servo = column().output_feedback(RN=1e-6)
    told = operated(in_python(servo.controller("feed")), lambda k, u: [0, 0.5 * (k > 5)])
    untold = operated(in_python(servo.controller()), lambda k, u: [0], lambda u: np.r_[u[:2], 0.5])
    assert np.abs(told[0]).max() < 0.3 * np.abs(untold[0]).max()
    assert servo.certify(scheduled={"feed": (-0.3, 0.3)}, runs=10).counts["good"] == 10
    with pytest.raises(ValueError, match="name it in scheduled"):
        servo.certify({"feed": (-0.3, 0.3)})


@on_column
def test_a_spare_valve_takes_over_from_one_that_is_set_by_hand():
    servo = column().output_feedback(RN=1e-6)
    limited = in_python(servo.controller(["low", "high"]))
    top, _, steam, *_ = operated(limited, lambda k, u: [0.4, -0.1, -0.1])
    assert (steam == -0.1).all()
    assert top[-1] == pytest.approx(0.4, abs=1e-3)
    watching = in_python(servo.controller(applied=True))
    stuck = operated(watching, lambda k, u: [0.4, *u], lambda u: u * [0, 1, 1], count=400)
    assert stuck[0, -1] == pytest.approx(0.4, abs=2e-3)


@on_column
def test_the_disturbances_and_the_speed_of_the_filter_can_be_given():
    servo = column().output_feedback(RN=1e-6, disturbances=["top", "bottom"], filter_speed=3)
    assert "on top" in str(servo)
    assert "3 (given)" in str(servo)
    worn = operated(in_python(servo.controller()), lambda k, u: [0.4], gains=[1.2, 0.8, 1])
    assert worn[0, -1] == pytest.approx(0.4, abs=1e-3)
    with pytest.raises(ValueError, match="unknown signal 'tops'"):
        column().output_feedback(RN=1e-6, disturbances="tops")
    with pytest.raises(SynthesisError, match="at most one for each sensor"):
        column().output_feedback(RN=1e-6, disturbances=["top", "bottom", "steam"])


def test_a_regulator_without_set_points_follows_a_measured_input():
    plant = ct.ss(0.9, [[1, 2]], 1, 0, 1, inputs=["valve", "load"])
    design = lqr_sensitivity(plant, 1, 1, control_indices=["valve"])
    for controller in (
        design.controller("load"),
        design.export({"load": (-1, 1)}).controller("load"),
    ):
        assert_allclose(controller.output(0, [], [0, 0.3]), [-0.6, 0.3])
    assert design.vary == []
