"""Schedules, against fresh designs; and the controllers that follow references and signals."""

import pickle

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_neoc import NEOCWarning, SynthesisError, lqr_sensitivity

from ..cases import CASES, design_for
from ..helpers import (
    DOUBLE_INTEGRATOR,
    case_design,
    gap,
    grid,
    pendulum,
    pendulum_design,
    response,
    system,
    trolley_design,
)

I2, X = np.eye(2), grid((-2, 2), (-2, 2), count=7)


def spring(p):
    return [[0, 1], [p["k"] / p["m"], -p["c"] / p["m"]]], [0, 1 / p["m"]]


def spring_design(**options):
    return lqr_sensitivity(spring, I2, 1, params={"m": 1.0, "k": 1.0, "c": 0.3}, **options)


def extra_cost(law, fresh):
    return np.mean(law.verify().cost / fresh.verify().cost) - 1


@pytest.mark.parametrize("tol", [None, 1e-6])
@pytest.mark.parametrize(
    "ranges",
    [{"m": (0.5, 3)}, {"k": (-3, 3), "m": (2, 12)}, {"m": (0.5, 2), "k": (0.5, 3), "c": (0, 1)}],
)
def test_lqr_schedules_cost_what_fresh_designs_do(ranges, tol):
    design, rng = spring_design(), np.random.default_rng(0)
    schedule = design.schedule(ranges, tol=tol)
    for _ in range(12):
        params = {name: rng.uniform(*ends) for name, ends in ranges.items()}
        assert extra_cost(schedule.law(params), design.recalculate(params)) < (tol or 1e-3)
    assert schedule.law(params).K.shape == (1, 2)


def test_a_nonlinear_schedule_is_near_fresh_designs_and_continuous():
    schedule = pendulum_design(degree=None).schedule({"m": (0.5, 3)})
    for m in (0.6, 1.1, 1.7, 2.8):
        assert (
            extra_cost(
                schedule.law({"m": m}), pendulum_design(degree=None, params={"m": m}).nominal
            )
            < 1e-3
        )
    inputs = np.array([schedule.law({"m": m})(X) for m in np.linspace(0.5, 3, 400)])
    assert np.abs(np.diff(inputs, 2, axis=0)).max() < 2e-3
    check = schedule.verify()
    assert check.stable
    assert isinstance(check.plot(), ct.ControlPlot)
    assert gap(pickle.loads(pickle.dumps(schedule)).law({"m": 2}), schedule.law({"m": 2}), X) == 0


@pytest.mark.slow
def test_the_compressor_is_stable_where_one_step_is_not():
    case = CASES["compressor"]
    design = design_for(case, method="hjb")
    assert not design.neoc(case.change).verify().stable
    assert design.schedule({"c": (1.4, 1.8)}, tol=0.01).law(case.change).verify().stable


@pytest.mark.slow
def test_a_schedule_of_extremals_keeps_its_limits():
    law = trolley_design().schedule({"m": (0.5, 3)}).law({"m": 2})
    assert law.verify().stable
    assert law.optimality_gap().percent.mean() < 0.5
    assert law.export().error < 1e-9


def test_set_point_steps_settle_without_offset():
    design = pendulum_design(
        params={"goal": 0.0}, equilibrium=lambda p: ([p["goal"], 0], [-p["m"] * np.sin(p["goal"])])
    )
    schedule, times = design.schedule({"goal": (-1, 1.5)}), np.linspace(0, 40, 81)
    run = response(
        schedule.closed_loop("goal"), times, [0, 0], [0, np.where(times <= 20, 1.2, -0.7)]
    )
    assert_allclose(run.states[0, [40, 80]], [1.2, -0.7], atol=1e-5)
    assert "the domain covers up to 2 at once" in str(schedule)


def test_outside_the_ranges():
    schedule = spring_design().schedule({"m": (0.5, 3)})
    with pytest.raises(ValueError, match=r"m=4 is outside"):
        schedule.law({"m": 4})
    with pytest.raises(ValueError, match="does not cover 'k'"):
        schedule.law({"k": 2})
    controller = schedule.controller("m")
    with pytest.warns(NEOCWarning, match="nearest edge") as caught:
        outputs = [controller.output(0, [], [1, 1, m]) for m in (3.1, 3.2)]
    assert len(caught) == 1
    assert_allclose(outputs, [schedule.law({"m": 3})([1, 1])] * 2)


@pytest.mark.parametrize(
    ("ranges", "kind", "message"),
    [
        ({"b": (-1, 2)}, SynthesisError, "past b=0: .*stabilisability"),
        ({"load": (0, 3)}, SynthesisError, "past load=2: .*its trim"),
        ({"b": (1, 2), "load": (0, 1), "c": (0, 1), "d": (0, 1)}, ValueError, "at most 3"),
        ({"b": (2, 1)}, ValueError, "low must be below high"),
        ({"e": (1, 2)}, ValueError, "unknown parameter 'e'"),
        ({}, ValueError, "at least 1"),
    ],
)
def test_refusals(ranges, kind, message):
    plant = system(
        lambda t, x, u, p: x + p["b"] * np.clip(u, -2, 2) + p["load"],
        1,
        b=1.0,
        load=0.0,
        c=0.0,
        d=0.0,
    )
    with pytest.raises(kind, match=message):
        lqr_sensitivity(plant, 1, 1).schedule(ranges)


def test_a_plain_controller_warns_once_where_it_turns_unstable():
    controller = lqr_sensitivity(system(pendulum, m=1.0), I2, 1).controller("m")
    with pytest.warns(NEOCWarning, match="locally unstable") as caught:
        for m in np.linspace(1.01, -0.5, 30):
            controller.output(0, [], [0, 0, m])
    assert len(caught) == 1


@pytest.mark.parametrize("integral", [None, np.array([[1.0, 0]])])
@pytest.mark.parametrize("plant", [DOUBLE_INTEGRATOR, DOUBLE_INTEGRATOR.sample(0.1)])
def test_a_reference_controller_is_that_of_python_control(plant, integral):
    law = lqr_sensitivity(
        plant, np.eye(2 + (integral is not None)), 1, integral_action=integral
    ).nominal
    ours, theirs = (
        law.controller(reference=True),
        ct.create_statefbk_iosystem(plant, law.K, integral_action=integral)[0],
    )
    assert (ours.input_labels, ours.output_labels, ours.dt) == (
        theirs.input_labels,
        theirs.output_labels,
        theirs.dt,
    )
    for name in "ABCD":
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-12)


def test_a_nonlinear_law_follows_a_reference_within_its_limits():
    law = case_design("van_der_pol_limited").nominal
    controller = law.controller(reference=True)
    assert_allclose(controller.output(0, [], [1, 1, 0.2, 1.3, 1.1]), 0.2 + law([0.3, 0.1]))
    assert controller.output(0, [], [1, 1, -1.4, 1.3, 1.1]) == -1.5
