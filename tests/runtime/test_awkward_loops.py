"""Stiff plants, encoders that wrap, lost readings, and float32 far from zero."""

import math
import subprocess
import sys

import control as ct
import numpy as np
import pytest

import control_neoc
from control_neoc import NonlinearNEOC, TrajectoryNEOC, lqr_sensitivity

from ..export.firmware import needs_compiler
from ..stepping import INTEGRATOR, TIMES, effort, first, flown, in_c, in_python

pytestmark = pytest.mark.filterwarnings("ignore:X0 too short")


def test_a_filters_substeps_suit_the_whole_range():
    plant = ct.nlsys(
        lambda t, x, u, p: [x[1], (u[0] - x[1]) / p["tau"]],
        first,
        states=2,
        inputs=1,
        outputs=1,
        params={"tau": 1.0},
    )
    schedule = lqr_sensitivity(plant, 1, 0.1, sample_time=0.1).schedule({"tau": (0.01, 2)})
    noise = 0.01 * np.random.default_rng(0).normal(size=150)
    loop = schedule.output_feedback(1e-4, 1e-4).closed_loop("tau")
    given = [0 * noise, noise, 0.02 + 0 * noise]
    run = ct.input_output_response(loop, 0.1 * np.arange(150), given, [1, 0])
    assert np.abs(run.states[1] - run.outputs[3])[80:].max() < 0.05  # its noise is 0.01


def wrapping_error(sensor, trim):
    plant = ct.nlsys(
        lambda t, x, u, p: [x[1], u[0] - np.sin(x[0])],
        lambda t, x, u, p: [sensor(x[0])],
        states=["angle", "speed"],
        inputs=1,
        outputs=1,
    )
    options = {"sample_time": 0.1, "equilibrium": ([trim, 0], [0]), "angles": "angle"}
    design = lqr_sensitivity(plant, 1, 0.1, **options)
    noise = 0.01 * np.random.default_rng(0).normal(size=150)
    loop = design.output_feedback(1e-4, 1e-4).closed_loop()
    run = ct.input_output_response(loop, 0.1 * np.arange(150), [0 * noise, noise], [trim, 0])
    return np.abs(run.states[0] - trim).max()


def test_encoder_that_wraps():
    assert wrapping_error(lambda angle: angle, np.pi) < 0.1
    assert wrapping_error(lambda angle: np.arctan2(np.sin(angle), np.cos(angle)), np.pi) < 0.1


def test_a_sensor_that_depends_on_time_is_refused():
    plant = ct.nlsys(
        lambda t, x, u, p: u - x,
        lambda t, x, u, p: x + 0.5 * np.sin(t),
        states=1,
        inputs=1,
        outputs=1,
    )
    with pytest.raises(ValueError, match="time-varying"):
        lqr_sensitivity(plant, 10, 1, sample_time=0.1).output_feedback(1e-2, 1e-4)


def test_discrete_feedthrough_earns_a_warning():
    design = lqr_sensitivity(ct.ss(0.9, 1, 1, 0.5, dt=1), 1, 1)
    with pytest.warns(control_neoc.NEOCWarning, match="input of the same step"):
        design.output_feedback(1e-2, 1e-2)


@pytest.mark.slow
def test_verify_at_a_kilohertz():
    plant = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
    adaptive = lqr_sensitivity(plant, 1, 1, sample_time=0.001).output_feedback(1e-8, 1e-6)
    assert adaptive.verify().stable  # by the separation principle


@needs_compiler
@pytest.mark.slow
def test_float32_travel(tmp_path):
    plant = ct.nlsys(lambda t, x, u, p: [x[1], u[0] - 0.01 * x[1]], None, states=2, inputs=1)
    design = lqr_sensitivity(plant, 1, 1, equilibrium=([0, 100], [1]), angles=[0], sample_time=1e-3)
    step = in_c(design.nominal.export(), tmp_path, "float32")
    inputs = [step([math.remainder(0.1 * k, math.tau), 100])[0] for k in range(100_000)]
    assert np.abs(np.subtract(inputs, 1)).max() < 0.01  # the encoder's reading loses nothing


@needs_compiler
@pytest.mark.slow
def test_float32_guard_far_from_zero(tmp_path):
    trim, room = 101325.0, 50.0  # float32 resolves 0.016% of that room

    def rate(t, x, u, params):
        return [x[1], u[0]]

    design = NonlinearNEOC(
        ct.nlsys(rate, None, states=["p", "v"], inputs=1),
        1,
        1,
        domain=[(trim - room, trim + 0.9 * room), (-0.3 * room, 0.3 * room)],
        equilibrium=([trim, 0], [0]),
        state_limits={"p": (None, trim + room)},
        sample_time=0.01,
        tol=0.1,
    )
    portable = design.nominal.export()

    def peak(step):
        return (
            flown(step, rate, 2, [trim + 0.8 * room, 1.2 * room], 0.01, 200)[:, 0].max() - trim
        ) / room

    assert peak(in_c(portable, tmp_path / "double")) < 1.005
    assert peak(in_c(portable, tmp_path / "single", "float32")) < 1.01


@needs_compiler
def test_float32_trajectory_at_a_late_time(tmp_path):
    portable = TrajectoryNEOC(INTEGRATOR, 1.7e9 + TIMES, [1], effort).nominal.export()
    with pytest.raises(ValueError, match="cannot tell apart the times"):
        portable.write_c(tmp_path, "law", "float32")


def delayed_follower():
    plant = ct.nlsys(lambda t, x, u, p: u - x, None, states=1, inputs=1, params={"goal": 0.0})
    return lqr_sensitivity(
        plant,
        1,
        1,
        sample_time=0.1,
        input_delay=1,
        equilibrium=lambda p: ([p["goal"]], [p["goal"]]),
    )


@needs_compiler
def test_c_and_python_remember_the_same_first_input(tmp_path):
    portable = delayed_follower().schedule({"goal": (-2, 2)}).export()
    python, c = in_python(portable.controller("goal")), in_c(portable, tmp_path)
    assert c([1.5], [1.5]) == pytest.approx(python([1.5], [1.5]), abs=1e-6)


def test_one_nan_is_forgotten():
    step = in_python(delayed_follower().nominal.export().controller())
    inputs = [step([np.nan if k == 1 else 0.1]) for k in range(20)]
    assert np.isfinite(inputs[-1]).all()


@pytest.mark.slow
def test_a_law_that_would_not_load_is_not_saved(tmp_path):
    plant = ct.ss([[0, 1], [0, -2e5]], [[0], [2e5]], [[1, 0]], 0)
    portable = lqr_sensitivity(plant, 1, 0.1, sample_time=0.1).output_feedback(1e-4, 1e-4).export()
    with pytest.raises(ValueError, match="so it is not saved"):
        portable.save(tmp_path / "law.npz")
    assert not list(tmp_path.iterdir())


def test_a_stiff_plant_has_the_margins_of_its_slow_part():
    stiff = ct.ss([[0, 1], [0, -2e5]], [[0], [2e5]], [[1, 0]], 0)
    law = lqr_sensitivity(INTEGRATOR, 1, 0.1, sample_time=0.1).nominal
    assert law.margins(plant=stiff).gain[1] == pytest.approx(2 / (0.1 * law.K[0, 0]), rel=1e-3)


def megabytes_to_load(folder, **changed):
    lqr_sensitivity([[0]], [[1]], 4, 1).nominal.export().save(folder / "good.npz")
    np.savez_compressed(folder / "bad.npz", **(dict(np.load(folder / "good.npz")) | changed))
    code = (
        "import control_neoc, re, resource\n"
        "resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))\n"
        "peak = lambda: int(re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1])\n"
        "before = peak()\n"
        "try: control_neoc.load('bad.npz')\n"
        "except ValueError: pass\n"
        "print((peak() - before) // 1024)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=folder, capture_output=True, timeout=100
    )
    return int(done.stdout)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_small_file_takes_little_memory_to_refuse(tmp_path):
    assert megabytes_to_load(tmp_path, depths=np.zeros(80_000_000, np.int8)) < 2 * 256


def test_certify_counts_plants_without_a_trim_as_failures():
    plant = ct.nlsys(
        lambda t, x, u, p: [x[1] + max(p["wind"] - 1, 0), u[0]],
        None,
        states=2,
        inputs=1,
        params={"wind": 0.0},
    )
    law = lqr_sensitivity(plant, 1, 1).nominal
    assert law.certify({"wind": (0, 2)}, runs=1000).share < 0.6


def fed_forward(delay, sign=1):
    """The second input is not controlled, and its trim follows the goal."""
    plant = ct.nlsys(
        lambda t, x, u, p: u[0] + sign * u[1] - x, None, states=1, inputs=2, params={"goal": 0.0}
    )
    design = lqr_sensitivity(
        plant,
        1,
        1,
        sample_time=0.2,
        input_delay=delay,
        control_indices=[0],
        equilibrium=lambda p: ([p["goal"]], [0, sign * p["goal"]]),
    )
    loop = design.output_feedback(1e-4, 1e-4).closed_loop("goal")
    return ct.input_output_response(loop, 0.2 * np.arange(120), [0, 0, 0, 1]).states[0, -1]


def test_delay_with_an_uncontrolled_input():
    assert fed_forward(1) == pytest.approx(1, abs=1e-3)


def test_certify_over_a_range_of_fast_plants():
    plant = ct.nlsys(
        lambda t, x, u, p: (u - x) / p["tau"], None, states=1, inputs=1, params={"tau": 1.0}
    )
    law = lqr_sensitivity(plant, 1, 1, sample_time=0.1).nominal
    assert law.certify({"tau": (0.004, 0.005)}, runs=40).failures.shape[1] == 0
