"""Output feedback, against python-control's LQG and known changes of the plant."""

import pickle

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_neoc import NEOCWarning, NonlinearNEOC, SynthesisError, lqr_sensitivity

from ..helpers import drone_plant, late_design, sensed_design

on_sensed = pytest.mark.xdist_group("sensed")
A, B, C = np.array([[0, 1], [2, -1.0]]), np.array([[0], [1.0]]), np.array([[1.0, 0]])
QN, TIMES = np.diag([0.1, 0.5]), 0.1 * np.arange(200)


@pytest.mark.slow
def test_in_continuous_time_it_settles_to_lqg():
    K, L = ct.lqr(A, B, np.eye(2), 1)[0], ct.lqe(A, np.eye(2), C, QN, 0.2)[0]
    with pytest.warns(NEOCWarning, match="thin margins .16.6 degrees"):
        ours = lqr_sensitivity(ct.ss(A, B, C, 0), 1, 1).output_feedback(QN, 0.2).controller()
    times = np.linspace(0, 20, 101)
    theirs = ct.forced_response(ct.ss(A - B @ K - L @ C, L, -K, 0), times, np.sin(times))
    tight = {"rtol": 1e-9, "atol": 1e-11}
    run = ct.input_output_response(ours, times, np.sin(times), solve_ivp_kwargs=tight)
    assert_allclose(np.ravel(run.outputs)[-20:], theirs.outputs[-20:], atol=1e-5)


@pytest.mark.parametrize("sampled", [False, True])
def test_in_steps_it_settles_to_lqg_with_the_current_measurement(sampled):
    plant = ct.ss(A, B, C, 0).sample(0.1)
    design = lqr_sensitivity(plant, 1, 1)
    if sampled:
        design = lqr_sensitivity(ct.ss(A, B, C, 0), 1, 1, sample_time=0.1)
    gain = np.linalg.solve(plant.A, ct.dlqe(plant.A, np.eye(2), C, QN, 0.2)[0])
    x, expected = np.zeros(2), []
    for y in np.sin(TIMES):
        x = x + gain @ (y - C @ x)
        expected.append(-design.K @ x)
        x = plant.A @ x + plant.B @ expected[-1]
    run = ct.input_output_response(
        design.output_feedback(QN, 0.2).controller(), TIMES, np.sin(TIMES)
    )
    assert_allclose(np.ravel(run.outputs)[-20:], np.ravel(expected)[-20:], atol=1e-4)


@on_sensed
def test_it_finds_an_unannounced_wind_and_leaves_no_offset():
    loop = pickle.loads(pickle.dumps(sensed_design())).closed_loop()
    run = ct.input_output_response(
        loop, TIMES, 0, [2, 0] + [0] * (loop.nstates - 2), params={"wind": 0.3}
    )
    assert run.outputs["estimate_wind"][-1] == pytest.approx(0.3, abs=1e-4)
    assert np.abs(run.states[:2, -1]).max() < 1e-4
    assert np.abs(run.states[1]).max() < 1.01


@on_sensed
def test_the_controller_never_reads_the_true_parameters():
    controller = sensed_design().controller()
    told, untold = (
        ct.input_output_response(controller, TIMES[:20], 0.1, params=params).outputs
        for params in ({"wind": 0.4, "mass": 2}, None)
    )
    assert np.array_equal(told, untold)
    assert_allclose(ct.input_output_response(controller, TIMES[:20], 0).outputs, 0, atol=1e-12)


@on_sensed
def test_wild_measurements_give_inputs_within_the_limits():
    controller = sensed_design().controller()
    state = np.zeros(controller.nstates)
    with pytest.warns(NEOCWarning, match="edge of its range"):
        for y in [0.1, np.nan, np.inf, 1e200, -1e9, np.nan, *np.linspace(0, 30, 60) ** 2]:
            assert np.abs(controller.output(0, state, [y])) <= 2
            state = controller.dynamics(0, state, [y])
    assert np.isfinite(state).all()


def test_a_channel_that_is_nan_is_as_if_it_were_not_there():
    def controller(C, RN):
        design = lqr_sensitivity(ct.ss(A, B, C, 0), 1, 1, sample_time=0.1)
        return design.output_feedback(QN, RN, P0=1).controller()

    both, one = controller(np.eye(2), [[0.2, 0.1], [0.1, 0.3]]), controller(C, 0.2)
    assert_allclose(
        both.dynamics(0, [0] * both.nstates, [0.3, np.nan]),
        one.dynamics(0, [0] * one.nstates, [0.3]),
    )


@on_sensed
def test_verify_shows_the_truth_within_the_band():
    check = sensed_design().verify({"wind": -0.25})
    inside = np.abs(check.estimates - check.truth) < 3 * check.deviations
    assert check.stable
    assert inside[:, 20:].mean() > 0.97
    assert "-0.25 true" in str(check)
    assert check.plot().axes.shape == (3, 1)
    with pytest.warns(NEOCWarning, match="edge of its range"):
        assert not sensed_design().verify({"wind": 1.5}).stable


@pytest.mark.xdist_group("late")
def test_with_a_delay_and_a_rate():
    P0 = np.diag([4, 0.1, 0.01])
    check = late_design().output_feedback(1e-6, 1e-5, P0=P0, estimate="wind").verify({"wind": 0.15})
    assert check.stable
    assert_allclose(check.estimates[2, -1], 0.15, atol=0.02)


def lever(**options):
    """Its sensor gives the sine of its angle, and its set point is a parameter."""
    plant = ct.nlsys(
        lambda t, x, u, p: [x[1], u[0] / p["mass"] - 5 * np.cos(x[0]) - x[1]],
        lambda t, x, u, p: np.sin(x[:1]),
        states=["angle", "rate"],
        inputs=1,
        outputs=1,
        params={"mass": 1.0, "goal": 0.0},
    )

    def trim(p):
        return [p["goal"], 0], [5 * p["mass"] * np.cos(p["goal"])]

    return NonlinearNEOC(plant, 10, 1, domain=(-0.5, 0.5), equilibrium=trim, degree=4, **options)


@pytest.mark.parametrize("scheduled", [False, True])
@pytest.mark.slow
def test_a_set_point_arrives_beside_an_estimated_mass(scheduled):
    source = lever().schedule({"mass": (0.6, 2), "goal": (-0.5, 0.5)}) if scheduled else lever()
    P0 = np.diag([0.1, 0.1, 0.02])
    loop = source.output_feedback(1e-3, 1e-4, P0=P0, estimate="mass").closed_loop("goal")
    run = ct.input_output_response(
        loop, [0, 15], [0, 0, 0.3], params={"mass": 1.25}, solve_ivp_kwargs={"rtol": 1e-5}
    )
    assert run.states[0, -1] == pytest.approx(0.3, abs=1e-3)
    assert run.outputs["estimate_mass"][-1] == pytest.approx(1.25, abs=1e-3)


def test_a_parameter_that_only_motion_shows_has_a_bounded_variance():
    design = lqr_sensitivity(drone_plant(), 1, 1, sample_time=0.1)
    with pytest.warns(NEOCWarning, match="mass only in motion"):
        adaptive = design.output_feedback(np.diag([0, 1e-6, 1e-4]), 1e-6, P0=0.01, estimate="mass")
    assert adaptive.verify({"mass": 1.1}).deviations[2].max() <= 0.1 + 1e-12


@pytest.mark.parametrize(("P0", "deviation"), [(None, 0.15), (0.01, 0.1)])
def test_without_qn_the_range_of_an_estimate_is_that_of_p0(P0, deviation):
    design = lqr_sensitivity(drone_plant(), 1, 1, sample_time=0.1)
    with pytest.warns(NEOCWarning, match="mass only in motion"):
        adaptive = design.output_feedback(RN=1e-6, P0=P0, estimate="mass")
    assert_allclose(adaptive.ranges["mass"], [1 - 3 * deviation, 1 + 3 * deviation])


def test_a_state_that_nothing_shows_is_named():
    plant = ct.ss([[0, 1], [0, 0]], B, [[0, 1]], 0, states=["position", "speed"])
    with pytest.raises(SynthesisError, match="cannot reveal position"):
        lqr_sensitivity(plant, 1, 1).output_feedback(1, 1)


def test_too_wide_a_doubt_names_the_schedule():
    with pytest.warns(NEOCWarning, match="schedule"):
        adaptive = lever().output_feedback(1e-3, 1e-4, P0=np.diag([0.1, 0.1, 1]), estimate="mass")
    assert 0 < adaptive.ranges["mass"][0] < 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"QN": np.eye(2)}, "QN.*shape"),
        ({"QN": -1}, "QN.*semidefinite"),
        ({"RN": 0}, "RN.*definite"),
        ({"RN": np.eye(2)}, "RN.*shape"),
        ({"P0": np.nan}, "P0"),
        ({"estimate": "wnd"}, "did you mean 'wind'"),
        ({"estimate": ["wind", "wind"]}, "each once"),
    ],
)
def test_refusals(arguments, message):
    design = lqr_sensitivity(drone_plant(), 1, 1)
    with pytest.raises(ValueError, match=message):
        design.output_feedback(**{"QN": 1, "RN": 1, "estimate": "wind"} | arguments)
