"""The design, its loaded file and its C give the same input at every sample."""

from functools import cache
from itertools import product

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_neoc import NonlinearNEOC, load, lqr_sensitivity

from ..export.firmware import needs_compiler
from ..stepping import first, in_c, in_python

SAMPLES, GOALS = 40, {"goal": (-0.3, 0.3)}


def cart(t, x, u, params):
    """The second input is not controlled, and its trim cancels the spring."""
    return [x[1], u[0] + u[1] - x[0] - 0.5 * x[1]]


def trim(params):
    return [params["goal"], 0], [0.5 * params["goal"], 0.5 * params["goal"]]


def plant(inputs):
    update = cart if inputs == 2 else lambda t, x, u, p: cart(t, x, [u[0], 0], p)
    return ct.nlsys(update, first, states=2, inputs=inputs, outputs=1, params={"goal": 0.0})


def common(delay, inputs):
    held = trim if inputs == 2 else lambda p: ([p["goal"], 0], [p["goal"]])
    return {"sample_time": 0.25, "input_delay": delay, "equilibrium": held, "control_indices": [0]}


@cache
def linear(delay, inputs, integrators):
    action = [[1, 0]] if integrators else None
    return lqr_sensitivity(plant(inputs), 1, 1, integral_action=action, **common(delay, inputs))


@cache
def limited(delay, inputs, rates, guard):
    limits = {"input_rate_limits": (-2, 2) if rates else None, "input_limits": (-1.5, 1.5)}
    limits["state_limits"] = {1: (-0.6, 0.6)} if guard else None
    domain = [(-1, 1), (-0.2, 0.2)]
    return NonlinearNEOC(
        plant(inputs), 1, 0.1, domain=domain, tol=0.2, **limits, **common(delay, inputs)
    )


def assert_alike(design, filtered, signals, folder):
    scheduled = "goal" if signals else None
    if filtered:
        source = design.output_feedback(1e-3, 1e-3)
        portable = source.export(GOALS if signals else None)
    else:
        source = design.schedule(GOALS, tol=0.2) if signals else design.nominal
        portable = source.export()
    portable.save(folder / "law.npz")
    own = source.controller(scheduled) if signals else source.controller()
    steps = [in_python(own), in_python(load(folder / "law.npz").controller(scheduled))]
    steps.append(in_c(portable, folder, m=own.noutputs))
    for k in range(SAMPLES):
        y = np.array([0.8 * np.cos(k / 5), -0.64 * np.sin(k / 5)])[: 1 if filtered else 2]
        y[0] = np.nan if k == 17 else y[0]
        goal = [0.25 * np.sign(np.cos(k / 7))] if signals else []
        first, *others = (step(y, goal) for step in steps)
        assert np.isfinite(first).all()
        assert_allclose(others, [first, first], atol=1e-6, err_msg=f"sample {k}")


@needs_compiler
@pytest.mark.parametrize(
    ("delay", "inputs", "integrators", "filtered", "signals"),
    list(product((0, 2), (1, 2), (False, True), (False, True), (False, True))),
)
def test_linear_laws(delay, inputs, integrators, filtered, signals, tmp_path):
    assert_alike(linear(delay, inputs, integrators), filtered, signals, tmp_path)


def limited_cases():
    """Only a design with every link is in the quick tests."""
    for design in product((0, 2), (1, 2), (False, True), (False, True)):
        marks = [pytest.mark.xdist_group(f"limited {design}")]
        if design != (2, 2, True, True):
            marks.append(pytest.mark.slow)
        yield pytest.param(design, marks=marks, id=str(design))


@needs_compiler
@pytest.mark.parametrize(("filtered", "signals"), list(product((False, True), repeat=2)))
@pytest.mark.parametrize("links", list(limited_cases()))
def test_laws_with_rates_and_a_guard(links, filtered, signals, tmp_path):
    assert_alike(limited(*links), filtered, signals, tmp_path)
