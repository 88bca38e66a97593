"""Guards, remembered inputs, filters and trajectories: in files, and in C."""

import json
import re
import subprocess
import sys
from pathlib import Path

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_neoc import load, lqr_sensitivity

from ..helpers import (
    braking_design,
    drone,
    drone_plant,
    grid,
    held,
    late_design,
    round_design,
    sensed_design,
)
from ..stepping import in_python
from .firmware import Firmware, needs_compiler, run_program

SAMPLES = Path(__file__).with_name("version_2")
KINDS = ["late", "round", "sensed", "trajectory"]
DTYPES = ["float64", "float32"]
WILD = """
#include <math.h>
#include "law.h"
int main(void) {
    const law_real values[] = {0, 1, -3, 0.3f, 1e30f, -1e38f, NAN, INFINITY};
    law_real y[LAW_MEASUREMENTS], p[LAW_PARAMETERS + 1], u[LAW_INPUTS];
    law_state state;
    law_reset(&state);
    for (int k = 0; k < 4096; k++) {
        for (int i = 0; i < LAW_MEASUREMENTS; i++) y[i] = values[(k >> 3 * i) & 7];
        p[0] = values[(k >> 6) & 7];
        law_step(&state, y, p, u);
        for (int i = 0; i < LAW_INPUTS; i++) if (!isfinite(u[i])) return 1;
    }
    return 0;
}
"""
LONG = """
#include <stdio.h>
#include "law.h"
int main(void) {
    float x = 1, v = 0, u, y;
    unsigned seed = 1;
    law_state state;
    law_reset(&state);
    for (long k = 0; k < 1000000; k++) {
        seed = 1664525u * seed + 1013904223u;
        y = x + 0.01f * ((float)(seed >> 8) / 16777216 - 0.5f);
        if (law_step(&state, &y, 0, &u) && k > 100) return 1;
        x += 0.1f * v + 0.005f * (u + 0.2f), v += 0.1f * (u + 0.2f);
    }
    printf("%g %g", x, state.estimate[2]);
    for (int i = 0; i < 9; i++) printf(" %g", state.root[i / 3][i % 3]);
    return 0;
}
"""


def saved(source, tmp_path):
    source.save(tmp_path / "law.npz")
    return load(tmp_path / "law.npz")


def drone_cost(step, params, delay, period):
    """Close the loop around a function from the state to the input."""
    x, waiting, cost, rng = (
        np.array([2.8, 0.3]),
        [-0 * np.ones(1)] * delay,
        0,
        np.random.default_rng(0),
    )
    for _ in range(80):
        waiting.append(step(x, 3e-3 * rng.normal()))
        u = waiting.pop(0)
        x, cost = held(drone, params, x, u, period)[-1], cost + x @ x + 0.5 * u @ u
    return cost


def stepping(controller):
    state = np.zeros(controller.nstates)

    def step(y):
        u = controller.output(0, state, y)
        state[:] = controller.dynamics(0, state, y)
        return u

    return step


@needs_compiler
@pytest.mark.xdist_group("late")
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_late_actuator(dtype, tmp_path):
    law = late_design().nominal
    portable, x = saved(law.export(), tmp_path), grid((-4, 4), (-1.3, 1.3), (-2, 2), count=9)
    firmware, expected = Firmware(portable, tmp_path, dtype), law(x[:2], remembered=x[None, 2:])
    assert_allclose(portable(x[:2], remembered=x[None, 2:]), expected, atol=1e-7)
    assert_allclose(np.transpose([firmware(column)[0] for column in x.T]), expected, atol=2e-3)
    steps = (
        stepping(law.controller()),
        stepping(portable.controller()),
        lambda y: firmware.step(y)[0],
    )
    costs = [drone_cost(lambda x, _, step=step: step(x), law.params, 1, 0.2) for step in steps]
    assert_allclose(costs, costs[0], rtol=1e-5)
    assert "speed" in (tmp_path / "law.h").read_text().split("State limits")[1]


@needs_compiler
@pytest.mark.xdist_group("round")
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_circle(dtype, tmp_path):
    law, x = round_design().nominal, grid((-9, 9), (-9, 9), (-0.7, 0.7), (-0.7, 0.7), count=5)
    firmware = Firmware(saved(law.export(), tmp_path), tmp_path, dtype)
    u = np.transpose([firmware(column)[0] for column in x.T])
    assert_allclose(u, law(x[:2], remembered=x[None, 2:]), atol=1e-3)
    assert np.hypot(*u).max() <= 1 + 2 * np.finfo(dtype).eps
    assert np.abs(u - x[2:]).max() <= 0.7 + 2 * np.finfo(dtype).eps


@needs_compiler
@pytest.mark.xdist_group("sensed")
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_filter(dtype, tmp_path):
    portable, params = saved(sensed_design().export(), tmp_path), {"mass": 1, "wind": 0.3}
    firmware = Firmware(portable, tmp_path, dtype)
    steps = stepping(sensed_design().controller()), stepping(portable.controller())
    costs = [
        drone_cost(lambda x, noise, step=step: step(x[:1] + noise), params, 0, 0.1)
        for step in (*steps, lambda y: firmware.step(y)[0])
    ]
    assert_allclose(costs, costs[0], rtol=1e-4)
    assert firmware.step([np.nan])[1] == 4


@needs_compiler
def test_a_filter_with_a_signal_and_a_delay(tmp_path):
    def trim(p):
        return [p["goal"], 0], [-p["wind"]]

    options = {"sample_time": 0.1, "input_delay": 2, "equilibrium": trim, "params": {"goal": 0.0}}
    adaptive = lqr_sensitivity(drone_plant(), 1, 1, **options).output_feedback(
        1e-6, 1e-5, estimate="wind"
    )
    portable = saved(adaptive.export({"goal": (-1, 1)}), tmp_path)
    firmware, params = Firmware(portable, tmp_path), {"mass": 1, "wind": -0.2}
    steps = [stepping(source.controller("goal")) for source in (adaptive, portable)]
    steps.append(lambda y: firmware.step(y[:1], y[1:])[0])
    costs = [
        drone_cost(lambda x, e, step=step: step([x[0] + e, 0.5]), params, 2, 0.1) for step in steps
    ]
    assert_allclose(costs, costs[0], rtol=1e-6)
    assert_allclose(firmware.trim([0.5])[0][:2], [0.5, 0], atol=1e-9)


@needs_compiler
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_trajectory(dtype, tmp_path):
    law, x = braking_design().nominal, grid((0.05, 0.115), (-0.3, 0.5), count=4)
    portable = saved(law.export(), tmp_path)
    firmware = Firmware(portable, tmp_path, dtype)
    for t in (-1, 0.13, 0.31, 0.52, 0.77):
        assert_allclose(portable(t, x), law(t, x), rtol=1e-8)
        assert_allclose(np.transpose([firmware(c, [t])[0] for c in x.T]), law(t, x), 0.01, 0.01)
    assert isinstance(portable.controller(), ct.NonlinearIOSystem)


@needs_compiler
def test_a_covariance_stays_positive_over_a_million_steps_in_single_precision(tmp_path):
    load(SAMPLES / "sensed.npz").write_c(tmp_path, "law", "float32")
    position, wind, *root = map(float, run_program(tmp_path, LONG, "-O1").split())
    assert (position, wind) == pytest.approx((0, 0.2), abs=0.03)
    assert np.linalg.svd(np.reshape(root, (3, 3)))[1] == pytest.approx(np.full(3, 5e-3), abs=4.9e-3)


@needs_compiler
@pytest.mark.parametrize("kind", KINDS)
def test_wild_measurements_under_the_sanitisers(kind, tmp_path):
    load(SAMPLES / f"{kind}.npz").write_c(tmp_path, "law", "float32")
    checks = "-fsanitize=address,undefined", "-fno-sanitize-recover=all"
    assert run_program(tmp_path, WILD, *checks) == b""
    assert not re.search(r"double|alloc|while|goto", (tmp_path / "law.c").read_text())


def test_the_generated_c_is_the_golden_file(tmp_path):
    """After a change that is meant, write this law's C over the golden files."""
    load(SAMPLES / "sensed.npz").write_c(tmp_path, "law", "float32")
    for name in ("law.c", "law.h"):
        assert (tmp_path / name).read_text() == (SAMPLES.with_name("golden") / name).read_text()


def answers(law, kind):
    """Return the inputs of a sample law for some fixed arguments."""
    if kind == "trajectory":
        return [law(t, [0.1, 0.2]) for t in (0, 0.3, 0.6, 2)]
    controller = law.controller()
    step = stepping(controller)
    return [step(np.cos(np.arange(controller.ninputs) + k / 30)) for k in range(8)]


@pytest.mark.parametrize("kind", KINDS)
def test_files_of_version_2_open_for_ever(kind):
    """Never write these files again: add a folder for a new version."""
    expected = json.loads((SAMPLES / "expected.json").read_text())[kind]
    assert_allclose(answers(load(SAMPLES / f"{kind}.npz"), kind), expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("kind", ["servo", "ranged", "sensed_trajectory"])
def test_files_of_version_3_open_for_ever(kind):
    folder = SAMPLES.with_name("version_3")
    expected = json.loads((folder / "expected.json").read_text())[kind]
    assert_allclose(first_inputs(load(folder / f"{kind}.npz")), expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("kind", ["plan", "servo", "receding"])
def test_files_of_version_4_open_for_ever(kind):
    folder = SAMPLES.with_name("version_4")
    expected = json.loads((folder / "expected.json").read_text())[kind]
    assert_allclose(first_inputs(load(folder / f"{kind}.npz")), expected, rtol=1e-5, atol=1e-7)


def first_inputs(law):
    signals = [name for name in law.parameters if name == "m"]
    step = in_python(controller := law.controller(signals or None))
    given = 0.9 + 0.05 * np.cos(np.arange(controller.ninputs) + np.arange(8)[:, None] / 30)
    if signals:  # near the trim, where no limit hides the law
        given[:, :2] -= 0.7
    return [step(row, t=k * controller.dt) for k, row in enumerate(given)]


def test_matrices_and_loaded_laws_need_no_casadi():
    script = f"""
import sys, control_neoc
control_neoc.lqr_sensitivity([[0]], [[1]], 4, 1, dA={{"a": 1}}).neoc({{"a": 0.1}}).verify()
control_neoc.load({str(SAMPLES / "late.npz")!r})([3, -1])
control_neoc.load({str(SAMPLES / "sensed.npz")!r}).controller().output(0, [0] * 10, [1])
sys.exit("casadi" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def entries(kind):
    with np.load(SAMPLES / f"{kind}.npz") as archive:
        return dict(archive)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("guard_update_names", lambda names: ["system", *names[1:]], "unknown operation 'system'"),
        ("guard_update_codes", lambda codes: codes + 100, "guard_update_codes"),
        ("guard_update_operands", lambda operands: operands + 1000, "guard_update_operands"),
        ("filter_update_results", lambda results: -1 - results, "filter_update_results"),
        ("guard_parts", lambda parts: parts * 10**5, "absurd size"),
        ("filter_parts", lambda parts: 10**12, "filter_parts"),
        ("delay", lambda delay: 10**9, "delay"),
        ("links", lambda links: ["guard", "shell"], "links"),
    ],
)
def test_a_bad_table_is_refused(name, change, message, tmp_path):
    good = entries("sensed")
    np.savez(tmp_path / "bad.npz", **good | {name: change(good[name])})
    with pytest.raises(ValueError, match=message):
        load(tmp_path / "bad.npz")


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::control_neoc.NEOCWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_any_whole_number_in_a_file_is_refused_or_harmless(kind, tmp_path):
    rng, good, refused = np.random.default_rng(0), entries(kind), 0
    names = [name for name, value in good.items() if value.dtype.kind == "i" and value.size]
    for name in names * 3:
        value = good[name].copy()
        value.flat[rng.integers(value.size)] = rng.choice([-(2**62), -1, 0, 1, 2, 7, 2**62])
        np.savez(tmp_path / "fuzz.npz", **good | {name: value})
        try:
            law = load(tmp_path / "fuzz.npz")
        except ValueError:
            refused += 1
        else:
            law.write_c(tmp_path, "law")
            assert np.size(answers(law, kind))
    assert refused > len(names)
