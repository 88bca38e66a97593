"""Set points: no offset, a solved trim, commissioning and preview."""

import pickle

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_neoc import NEOCWarning, NonlinearNEOC, SynthesisError, load, lqr_sensitivity

from ..export.firmware import needs_compiler
from ..servos import NOISE, PERIOD, cart, followed, limited_servo, linear_servo, system
from ..stepping import advanced, first, in_c, in_python

on_servo = pytest.mark.xdist_group("servo")
WRONG, STEPS = {"mass": 1.2, "load": 0.4}, np.repeat([1.5, -1.8], 150)


@pytest.mark.parametrize("options", [{}, {"input_delay": 2}, {"input_move_weight": 0.5}])
def test_a_wrong_model_leaves_no_offset(options):
    design = linear_servo(**options)
    step = in_python(design.output_feedback(RN=NOISE).controller())
    states, _ = followed(step, STEPS.repeat(2), WRONG)
    assert_allclose(states[[300, 600], 0], [1.5, -1.8], atol=1e-4)
    plain = design.output_feedback(1e-6, NOISE, offset_free=False)
    assert abs(followed(in_python(plain.controller()), STEPS, WRONG)[0][-1, 0] + 1.8) > 0.05


def test_in_continuous_and_discrete_time():
    discrete = ct.ss([[0, 1], [0, -0.5]], [[0], [1]], [[1, 0]], 0, outputs="y").sample(PERIOD)
    for plant in system(), discrete:
        servo = lqr_sensitivity(plant, 1, 0.1, setpoints={"y": (-2, 2)}).output_feedback(RN=1e-4)
        run = ct.input_output_response(servo.closed_loop(), PERIOD * np.arange(400), [0.3, 0, 1.2])
        assert run.outputs["y"][-1] == pytest.approx(1.2, abs=2e-3)


def test_offset_free_leaves_the_original_design_alone():
    design = linear_servo(setpoints=None)
    limits = design._family.problem.constraints
    design.output_feedback(RN=NOISE, offset_free=True)
    assert list(limits.quantities.names) == ["mass", "load"]


def test_state_feedback_takes_set_points():
    loop = linear_servo().closed_loop()
    run = ct.input_output_response(loop, PERIOD * np.arange(100), [0, 1.2])
    assert loop.input_labels == ["d_force", "y_ref"]
    assert run.outputs["y"][-1] == pytest.approx(1.2, abs=1e-4)


def test_the_trim_is_solved_for_and_spare_inputs_are_cheapest():
    def tank(t, x, u, params):
        return [u[0] + u[1] - np.sqrt(x[0])]

    plant = ct.nlsys(tank, None, states=["level"], inputs=2)
    guess, R = ([1], [0.5, 0.5]), np.diag([1, 3])
    design = lqr_sensitivity(plant, 1, R, equilibrium=guess, setpoints={"level": (0.5, 4)})
    assert_allclose(design.neoc({"level_ref": 4})([4]), [0.5 + 3 / 4, 0.5 + 1 / 4], atol=1e-6)


def test_the_move_weight_is_that_of_the_riccati_equation():
    K = lqr_sensitivity(ct.ss(0.9, 1, 1, 0, dt=1), 1, 0.1, input_move_weight=2).K
    wanted = ct.dlqr([[0.9, 0], [0, 0]], [[1], [1]], np.diag([1, 2]), 2.1, [[0], [-2]])[0]
    assert_allclose(K, wanted, rtol=1e-8)


def test_it_starts_at_rest_without_a_kick():
    step = in_python(linear_servo().output_feedback(RN=NOISE).controller())
    assert_allclose(followed(step, [1.7] * 10, x=(1.7, 0, 0))[1], 0, atol=1e-6)


def handed_over(step, observe):
    """A PI holds a loaded cart, and then we do. Return the input's jump."""
    x, integral, u, params = np.array([1.0, 0]), 0.0, np.zeros(1), {"mass": 1, "load": 0.4}
    for _ in range(400):
        last, error = u, 1 - x[0]
        integral += PERIOD * error
        u = np.array([2 * error - 2 * x[1] + integral])
        observe(x[:1], last, u)
        x = advanced(cart, x, u, params, PERIOD)
    return abs(step(x[:1], u) - u)[0]


def test_a_hand_over_has_no_bump():
    servo = linear_servo().output_feedback(RN=NOISE)
    told, untold = (in_python(servo.controller(applied=flag)) for flag in (True, False))
    assert handed_over(lambda y, u: told(y, [1, *u]), lambda y, u, _: told(y, [1, *u])) < 1e-3
    step = in_python(servo.controller())
    assert handed_over(lambda y, u: untold(y, [1]), lambda *_: step([1], [1])) > 0.3


@needs_compiler
def test_a_hand_over_in_c(tmp_path):
    step = in_c(linear_servo().output_feedback(RN=NOISE).export(), tmp_path)

    def observe(y, last, u):
        step.library.law_observe(step.state, *((step.real * 1)(*v) for v in (y, [1], u)))

    assert handed_over(lambda y, u: step(y, [1]), observe) < 1e-3


def test_preview_is_the_optimum_with_that_preview():
    """The optimum is LQR on a plant that has the coming set points as further states."""
    A, B, ahead = np.array([[1, 0.1], [0, 0.9]]), np.array([[0.01], [0.1]]), 12
    plant, Q = ct.ss(A, B, [[1, 0]], 0, dt=0.1, outputs="y"), np.diag([10.0, 1])
    design = lqr_sensitivity(plant, Q, 0.5, setpoints={"y": (-2, 2)})
    step = in_python(design.output_feedback(RN=NOISE, preview=ahead).controller())
    # The states are the error, and then each coming change of the set point.
    wide = np.block(
        [[A, -np.eye(2, ahead) * [[1], [0]]], [np.zeros((ahead, 2)), np.eye(ahead, k=1)]]
    )
    K = ct.dlqr(wide, np.pad(B, ((0, ahead), (0, 0))), np.pad(Q, (0, ahead)), 0.5)[0]
    goals, x = np.append(np.zeros(15), np.sin(np.arange(60) / 6)), np.zeros(2)
    for k in range(50):
        coming = goals[k : k + ahead + 1]
        u = step(x[:1], coming)
        assert_allclose(u, -K @ [x[0] - coming[0], x[1], *np.diff(coming)], atol=1e-5)
        x = A @ x + B @ u


def test_preview_takes_the_lag_from_a_ramp():
    """A set point is held between samples, so its mean lags the ramp by half of one."""
    ramp, lags = -1.5 + 0.02 * np.arange(170), []
    for ahead in 0, 30:
        step = in_python(linear_servo().output_feedback(RN=NOISE, preview=ahead).controller())
        goals = [ramp[k : k + ahead + 1] for k in range(120)]
        lags.append(abs(followed(step, goals, rate=cart, x=(-1.5, 0))[0][-1, 0] - ramp[120]))
    assert lags[0] > 0.15
    assert lags[1] == pytest.approx(0.01, abs=0.002)


def test_a_measured_disturbance_is_fed_forward():
    servo, times = linear_servo().output_feedback(RN=NOISE), PERIOD * np.arange(60)
    run = ct.input_output_response(servo.closed_loop("load"), times, [0, 0, 0, 0.5 * (times > 1)])
    assert np.abs(run.outputs["y"]).max() < 1e-6


@on_servo
def test_limits_hold_on_the_model():
    states, inputs = followed(in_python(limited_servo().controller()), STEPS, rate=cart, x=(0, 0))
    assert 0.99 < np.abs(states[:, 1]).max() < 1.001
    assert np.abs(inputs).max() <= 3
    assert states[-1, 0] == pytest.approx(-1.8, abs=1e-4)
    assert "on force" in repr(limited_servo())


@on_servo
@needs_compiler
def test_the_pickle_the_file_and_the_c_close_the_same_loop(tmp_path):
    servo = limited_servo()
    servo.export().save(tmp_path / "servo.npz")
    loaded = load(tmp_path / "servo.npz")
    wanted = followed(in_python(servo.controller()), STEPS, WRONG)[1]
    for other in pickle.loads(pickle.dumps(servo)), loaded:
        assert_allclose(followed(in_python(other.controller()), STEPS, WRONG)[1], wanted, atol=1e-6)
    assert_allclose(followed(in_c(loaded, tmp_path / "a"), STEPS, WRONG)[1], wanted, atol=1e-6)
    single = in_c(loaded, tmp_path / "b", "float32")
    assert_allclose(followed(single, STEPS, WRONG)[1], wanted, atol=5e-3)


@needs_compiler
def test_out_of_reach_gives_the_nearest_with_a_flag_and_no_windup(tmp_path):
    def heater(t, x, u, params):
        return [u[0] - x[0] + params["load"]]

    plant = ct.nlsys(heater, first, states=1, inputs=1, outputs="y", params={"load": 0.0})
    options = {"setpoints": {"y": (0.2, 0.9)}, "sample_time": PERIOD, "input_limits": (0, 1)}
    design = NonlinearNEOC(plant, 1, 0.1, equilibrium=(0.5, 0.5), vary=[], tol=0.05, **options)
    step = in_c(design.output_feedback(RN=NOISE).export(), tmp_path)
    cold = {"params": {"load": -0.25}, "rate": heater}
    states, inputs = followed(step, [0.9] * 400, x=[0.5], **cold)
    assert states[-1, 0] == pytest.approx(0.75, abs=0.005)
    assert step.flags & 16
    states, inputs = followed(step, [0.4] * 40, x=states[-1], **cold)
    assert inputs[0, 0] < 0.5
    assert states[-1, 0] == pytest.approx(0.4, abs=0.005)
    assert not step.flags & 16


def test_doyles_example_earns_a_warning():
    plant = ct.ss([[1, 1], [0, 1]], [[0], [1]], [[1, 0]], 0)
    with pytest.warns(NEOCWarning, match="thin margins"):
        lqg = lqr_sensitivity(plant, 60 * np.ones((2, 2)), 1).output_feedback(
            60 * np.ones((2, 2)), 1
        )
    assert lqg.margins().gain[1] == pytest.approx(1.01, abs=0.005)


@pytest.mark.parametrize(
    ("setpoints", "message"),
    [
        ({"z": (0, 1)}, "unknown output 'z'"),
        ({"y": (0, 1), "speed": (0, 1)}, "more set points than inputs"),
        ({"y": (1, 0)}, "setpoints"),
    ],
)
def test_bad_set_points_are_refused(setpoints, message):
    with pytest.raises(ValueError, match=message):
        linear_servo(setpoints=setpoints)


def test_what_cannot_be_held_is_refused():
    washout = ct.ss([[0, 1], [-1, -1]], [[0], [1]], [[0, 1]], 0, outputs="y")
    with pytest.raises(SynthesisError, match="zero at the origin"):
        lqr_sensitivity(washout, 1, 1, setpoints={"y": (-1, 1)})
    bounded = ct.nlsys(lambda t, x, u, p: np.tanh(u) - x, None, states=["y"], inputs=1)
    with pytest.raises(SynthesisError, match="no trim"):
        lqr_sensitivity(bounded, 1, 1, setpoints={"y": (-0.5, 2)})
    hidden = ct.ss(-np.eye(2), [[1], [2]], [[1, 0]], 0)
    with pytest.raises(ValueError, match="has no sensor"):
        lqr_sensitivity(hidden, 1, 1, setpoints={"x[1]": (-1, 1)}).output_feedback(RN=1)
