"""Certificates and margins rest on the plant, agree with each other, and ignore units."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_neoc import NEOCWarning, NonlinearNEOC, lqr_sensitivity

from ..stepping import advanced, in_python


def plant_of(update, output=lambda t, x, u, p: x[0], states=1, **params):
    return ct.nlsys(update, output, states=states, inputs="u", outputs="y", params=params)


LAG = plant_of(lambda t, x, u, p: u - x)


def limited_servo():
    options = {"setpoints": {"y": (-1, 1)}, "sample_time": 0.1, "input_limits": (-3, 3)}
    return NonlinearNEOC(LAG, 10, 0.5, **options).output_feedback(RN=1e-6)


def test_only_the_plant_excuses_a_set_point():
    servo = limited_servo()
    stalling = plant_of(lambda t, x, u, p: 1.3 * u * np.exp(-((u / 2.2) ** 4)) - x)
    counts = servo.certify(plant=stalling, runs=60).counts
    assert counts["offset"] > 10
    assert counts["infeasible"] == 0
    counts = servo.certify(plant=plant_of(lambda t, x, u, p: 0.25 * u - x), runs=60).counts
    assert counts["infeasible"] > 10
    assert counts["good"] + counts["infeasible"] == 60


@pytest.mark.parametrize("seed", range(6))
def test_no_loop_with_an_unstable_pole_is_certified(seed):
    rng = np.random.default_rng(seed)
    growth, felt = 10 ** rng.uniform(-5, -1), 1e-4 * (seed % 2)
    rig = plant_of(
        lambda t, x, u, p: [u[0] - x[0] + felt * x[1], growth * x[1] + 0.01 * u[0]], states=2
    )
    servo = lqr_sensitivity(
        LAG, 10, 0.5, setpoints={"y": (-1, 1)}, sample_time=0.1
    ).output_feedback(RN=1e-6)
    unstable = growth - 0.01 * felt > 0  # the pole of the hidden state, once y is held
    assert (not servo.margins(plant=rig).phase) == unstable
    assert (servo.certify(plant=rig, runs=10).counts["good"] == 0) == unstable


def test_the_runs_that_slowly_diverge_are_told_from_the_others():
    rig = plant_of(
        lambda t, x, u, p: [u[0] - x[0], p["growth"] * x[1] + u[0]], states=2, growth=0.0
    )
    law = lqr_sensitivity(LAG, 10, 0.5, sample_time=0.1).nominal
    found = law.certify({"growth": (-3e-3, 1e-3)}, plant=rig, runs=200)
    assert found.counts["unstable"] == pytest.approx(50, abs=20)
    assert found.failure_params["growth"].min() > -1e-4


def test_margins_see_through_a_quantiser_and_say_so():
    servo = limited_servo()
    with pytest.warns(NEOCWarning, match="no slope in y"):
        found = servo.margins(plant=plant_of(LAG.updfcn, lambda t, x, u, p: np.round(x[0], 3)))
    assert found.gain[1] == pytest.approx(servo.margins().gain[1], rel=0.1)


@pytest.mark.parametrize("fast", [1e3, 1e6, 1e8])
def test_a_fast_actuator_leaves_the_margins_of_a_slow_loop(fast):
    plant = ct.ss([[1e-3, 1e-3], [0, -fast]], [[0], [fast]], np.eye(2), 0)
    margins = lqr_sensitivity(plant, np.diag([1, 0]), 1).nominal.margins()
    assert margins.gain[0] == pytest.approx(2**0.5 - 1, rel=1e-3)
    assert margins.phase == pytest.approx(np.degrees(np.arccos(2**0.5 - 1)), rel=1e-3)


def cart_in(length, force, origin, limited):
    """Return what a servo does, with its position and its force in these units."""

    def update(t, x, u, p):
        return [x[1], length * (u[0] / force + p["slope"]) - 0.5 * x[1]]

    plant = plant_of(update, states=2, slope=0.0)
    weights = np.diag([10, 1]) / length**2, 0.5 / force**2
    options = {
        "setpoints": {"y": origin + length * np.array([-2, 2])},
        "sample_time": 0.1,
        "vary": [],
    }
    if limited:
        design = NonlinearNEOC(plant, *weights, input_limits=(-3 * force, 3 * force), **options)
    else:
        design = lqr_sensitivity(plant, *weights, **options)
    servo = design.output_feedback(RN=(1e-3 * length) ** 2)
    step, x, inputs = in_python(servo.controller()), np.array([origin, 0.0]), []
    for _ in range(60):
        inputs.append(step(x[:1], [origin + length]))
        x = advanced(update, x, inputs[-1], {"slope": 0.4}, 0.1)
    margins, counts = servo.margins(), servo.certify({"slope": (-1, 1)}, runs=10).counts
    return np.ravel(inputs) / force, [margins.phase, margins.gain[1], margins.delay], counts


@pytest.mark.parametrize("limited", [False, True])
def test_a_servo_and_its_verdicts_do_not_depend_on_units_or_offsets(limited):
    inputs, margins, counts = cart_in(1, 1, 0, limited)
    assert counts["good"] == 10
    rng = np.random.default_rng(int(limited))
    cases = [(1e-6, 1e6, 0), (1e6, 1e-6, 0), (1, 1, 1e6), (*10 ** rng.uniform(-6, 6, 2), -300)]
    for length, force, offset in cases:
        other = cart_in(length, force, offset * length, limited)
        assert_allclose(other[0], inputs, atol=5e-3)
        assert_allclose(other[1], margins, rtol=5e-3)
        assert other[2] == counts
