"""Certificates, margins chosen by simulation and reviews, on a plant that is not the model."""

import math

import control as ct
import numpy as np
import pytest

from control_neoc import NEOCWarning, lqr_sensitivity

from ..servos import (
    NOISE,
    RANGES,
    followed,
    lagging_cart,
    limited_servo,
    linear_servo,
    true_plant,
)
from ..stepping import in_python

on_servo = pytest.mark.xdist_group("servo")


def test_the_counts_are_those_of_a_loop_that_is_known():
    """With k below -1 the loop is unstable. Otherwise, with k above 1 it rests off its trim."""
    law = lqr_sensitivity(ct.ss(0, 1, 1, 0), 1, 1).nominal

    def update(t, x, u, p):
        return u + x * (2.0 * (p["k"] < -1)) + 0.3 * (p["k"] > 1)

    plant = ct.nlsys(update, None, states=1, inputs=1, params={"k": 0.0})
    found = law.certify({"k": (-2, 3)}, plant=plant, runs=2000)
    drawn = found.failure_params["k"]
    assert found.counts["unstable"] == (drawn < -1).sum() == pytest.approx(400, abs=55)
    assert found.counts["offset"] == (drawn > 1).sum() == pytest.approx(800, abs=66)
    assert found.counts["good"] == 2000 - len(drawn)
    assert found.worst_offset == pytest.approx(0.3, rel=0.02)
    assert found.replay(int((drawn > 1).argmax())).states[0, -1] == pytest.approx(0.3, rel=0.02)


def test_noise_alone_is_no_failure():
    plant = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
    lqg = lqr_sensitivity(plant, 1, 1, sample_time=0.1).output_feedback(1e-2, 0.1)
    assert lqg.certify(runs=1000).counts["good"] == 1000


def test_a_plant_without_a_trace_and_with_a_coarse_sensor():
    def update(t, x, u, params):
        return lagging_cart(t, x, [u[0] + 0.1 * math.erf(x[1])], params)

    names = {"states": 3, "inputs": 1, "outputs": 1, "params": {"mass": 1.1, "load": 0.2}}
    plant = ct.nlsys(update, lambda t, x, u, p: np.round(x[:1] * 500) / 500, **names)
    servo = linear_servo().output_feedback(RN=NOISE)
    assert servo.verify(plant=plant).stable
    run = ct.input_output_response(servo.closed_loop(plant=plant), 0.1 * np.arange(150), [0, 0, 1])
    assert run.states[0, -1] == pytest.approx(1, abs=0.004)


@on_servo
@pytest.mark.slow
def test_robustify_keeps_the_limit_on_the_true_plant():
    servo = limited_servo()
    before = servo.certify(RANGES, plant=true_plant(), runs=200)
    assert before.counts["limit"] > 50
    run = before.replay()
    assert 1.001 < np.abs(run.outputs["speed"]).max() <= 1 + before.worst_overshoot + 1e-9

    robust = servo.robustify(RANGES, plant=true_plant())
    assert robust.certificate.counts["good"] >= 990
    assert "speed=" in repr(robust) and "fresh runs" in repr(robust)
    for source in robust, robust.export():
        step = in_python(source.controller())
        states = followed(step, np.repeat([1.8, -1.8], 100), {"mass": 0.9, "load": 0.2})[0]
        assert 0.6 < np.abs(states[:, 1]).max() < 1
    assert robust.export().certify(RANGES, plant=true_plant(), runs=200).counts["good"] >= 196


def test_robustify_says_what_it_cannot_cure():
    servo = linear_servo().output_feedback(1e-4, NOISE, offset_free=False)
    with pytest.warns(NEOCWarning, match=r"there remain \d+ offset.*load in"):
        servo.robustify({"load": (0.3, 0.5)}, share=0.9)


@on_servo
def test_the_review_agrees_with_a_simulation():
    servo = limited_servo()
    review = servo.review(RANGES, plant=true_plant())
    assert review.worst_margins.disk <= review.margins.disk
    assert review.limit_use["force"] == pytest.approx(1) and review.limit_use["speed"] > 1
    assert "PASSED" in repr(review)
    assert review.plot().axes.shape == (3, 2)


def test_the_reviews_step_is_that_of_step_info():
    design = linear_servo(sample_time=0.05)
    held = ct.ss([[0, 1], [0, -0.5]], [[0], [1]], [[1, 0]], 0).sample(0.05)
    loop = ct.ss(held.A - held.B @ design.K, held.B * design.K[0, 0], held.C, 0, 0.05)
    info = ct.step_info(loop, 0.05 * np.arange(200), SettlingTimeThreshold=0.05)
    (step,) = design.output_feedback(RN=1e-10).review().steps.values()
    assert step["rise"] == pytest.approx(info["RiseTime"], abs=0.05)
    assert step["overshoot"] == pytest.approx(info["Overshoot"], abs=0.2)
    assert step["settling"] == pytest.approx(info["SettlingTime"], abs=0.051)
