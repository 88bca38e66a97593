"""Margins, against LQR's guarantees, LQG built by hand, and simulations that go unstable."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_neoc import lqr_sensitivity

from ..servos import NOISE, PERIOD, cart, followed, linear_servo, system, true_plant
from ..stepping import in_python

A, B, C = np.array([[0, 1], [-1, -0.5]]), np.array([[0], [1]]), np.array([[1, 0]])
OMEGA = np.geomspace(0.05, 20, 12)


def response(loop):
    return ct.frequency_response(loop, OMEGA).frdata


@pytest.mark.parametrize("seed", range(5))
def test_lqr_has_its_guaranteed_margins(seed):
    rng = np.random.default_rng(seed)
    plant = rng.normal(size=(4, 4)), rng.normal(size=(4, 2))
    design = lqr_sensitivity(*plant, 1, 1)
    margins = design.nominal.margins()
    assert margins.phase >= 60 and margins.gain[0] <= 0.5 and margins.gain[1] == np.inf
    assert margins.peak <= 1 + 1e-6
    by_hand = ct.ss(*plant, design.K, 0)
    assert_allclose(response(design.nominal.loop_transfer()), response(by_hand), rtol=1e-6)


def test_continuous_lqg_is_that_built_by_hand():
    plant = ct.ss(A, B, C, 0)
    design, L = lqr_sensitivity(plant, 1, 1), ct.lqe(A, np.eye(2), C, 2 * np.eye(2), 0.1)[0]
    loop = ct.ss(A - B @ design.K - L @ C, L, design.K, 0) * plant
    lqg = design.output_feedback(2, 0.1)
    assert_allclose(response(lqg.loop_transfer()), response(loop), rtol=1e-5)
    assert lqg.margins().phase == pytest.approx(ct.margin(loop)[1], rel=1e-4)


def test_sampled_lqg_uses_the_converged_filter():
    plant = ct.ss(A, B, C, 0)
    design, held = lqr_sensitivity(plant, 1, 1, sample_time=0.1), plant.sample(0.1)
    P = ct.dlqe(held.A, np.eye(2), C, 0.2 * np.eye(2), 0.01)[1]
    M, closed = P @ C.T / (C @ P @ C.T + 0.01), held.A - held.B @ design.K
    kept = np.eye(2) - M @ C
    loop = ct.ss(closed @ kept, closed @ M, design.K @ kept, design.K @ M, 0.1) * held
    lqg = design.output_feedback(0.2, 0.01, P0=100)
    assert_allclose(response(lqg.loop_transfer()), response(loop), rtol=1e-3)


def grows(servo, gain=1.0, delay=0):
    step, queue = in_python(servo.controller()), [np.zeros(1)] * delay

    def altered(y, goal):
        queue.append(gain * step(y, goal))
        return queue.pop(0)

    errors = np.abs(followed(altered, [0.01] * 500, rate=cart, x=(0, 0))[0][:, 0] - 0.01)
    return errors[-100:].max() > errors[100:200].max() + 1e-9


@pytest.mark.parametrize("options", [{}, {"input_move_weight": 0.2}])
def test_a_simulation_goes_unstable_at_the_margins(options):
    servo = linear_servo(**options).output_feedback(RN=NOISE)
    margins = servo.margins()
    assert not grows(servo, 0.95 * margins.gain[1]) and grows(servo, 1.05 * margins.gain[1])
    samples = int(margins.delay / PERIOD)
    assert not grows(servo, delay=samples) and grows(servo, delay=samples + 1)


def test_a_delay_and_an_integrator_are_in_the_loop():
    plant = ct.ss(0.9, 1, 1, 0, dt=1)
    design = lqr_sensitivity(plant, 1, 1, integral_action=[[1]], input_delay=2)
    poles = ct.feedback(design.nominal.loop_transfer()).poles()
    assert_allclose(np.sort(abs(poles))[-2:], np.sort(abs(design.E))[-2:], rtol=1e-6)


def test_a_lag_in_the_true_plant_costs_phase():
    servo = linear_servo().output_feedback(RN=NOISE)
    assert 1 < servo.margins().phase - servo.margins(plant=true_plant()).phase < 15
    assert servo.margins({"mass": -1}).phase == 0


def test_a_plant_whose_signals_do_not_fit_is_refused():
    servo = linear_servo().output_feedback(RN=NOISE)
    with pytest.raises(ValueError, match="input"):
        servo.margins(plant=ct.ss(A, np.eye(2), C, 0))
    with pytest.raises(ValueError, match="state"):
        servo.margins(plant=system(lambda t, x, u, p: u - x, ["z"]))
