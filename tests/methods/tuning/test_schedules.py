"""Schedules, against fresh designs; and the controllers that follow references and signals."""

import pickle

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_neoc import NEOCWarning, NonlinearNEOC, SynthesisError, lqr_sensitivity
from control_neoc._methods.tuning import schedules

from ...cases import CASES, design_for
from ...helpers import (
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


@pytest.mark.slow
def test_nodes_take_over_where_one_law_misses(monkeypatch):
    # A plant that really defeats one law takes minutes, so let any law count as a miss.
    monkeypatch.setattr(schedules, "_FAR", -np.inf)
    schedule = trolley_design().schedule({"m": (0.8, 1.6)})
    assert "nodes" in str(schedule)
    law = schedule.law({"m": 1.3})
    assert law.verify().stable
    assert law.optimality_gap().percent.mean() < 0.5
    assert law.export().error < 1e-9
    states = grid((-2, 2), (-0.5, 0.5), count=7)
    assert_allclose(schedule.export()(states, {"m": 1.3}), law(states), atol=1e-6)


def test_set_points_are_scheduled_over_a_wide_angle():
    plant = ct.nlsys(
        pendulum, lambda t, x, u, p: x[0], states=2, inputs=1, outputs="y", params={"m": 1.0}
    )
    options = {"angles": [0], "sample_time": 0.2, "setpoints": {"y": (-0.5, 0.5)}}
    design = NonlinearNEOC(plant, I2, 1, domain=[(-2.2, 2.2), (-1, 1)], **options)
    schedule = design.schedule({"m": (0.8, 1.3)})
    law = schedule.law({"m": 1.1})
    assert law.optimality_gap().percent.mean() < 0.1
    states = grid((-2, 2), (-1, 1), count=7)
    assert_allclose(schedule.export()(states, {"m": 1.1}), law(states), atol=1e-5)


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


def worst_excess(schedule, model, points):
    """Return the largest share by which a scheduled gain costs more than LQR, from any state."""
    excesses = []
    for params in points:
        (A, B), K = map(np.array, model(params)), schedule.law(params).K
        assert np.linalg.eigvals(A - B @ K).real.max() < 0
        cost = ct.lyap((A - B @ K).T, np.eye(2) + K.T @ K)
        excesses.append(
            np.linalg.eigvals(np.linalg.solve(ct.lqr(A, B, np.eye(2), 1)[1], cost)).real.max()
        )
    return max(excesses) - 1


@pytest.mark.parametrize(
    "stiffness",
    [
        lambda a: 10 * np.sin(np.pi * a),
        lambda a: 10 * np.sin(2 * np.pi * a) ** 2,
        lambda a: a + 40 * max(a - 0.6, 0) ** 2,
        lambda a: 5 * np.exp(-((a / 0.06) ** 2)),
    ],
)
def test_periodic_one_sided_and_narrow_dependence(stiffness):
    def model(p):
        return [[0, 1], [stiffness(p["a"]), -1]], [[0], [1]]

    schedule = lqr_sensitivity(model, 1, 1, params={"a": 0.0}).schedule({"a": (-1, 1)}, tol=1e-3)
    assert worst_excess(schedule, model, [{"a": a} for a in np.linspace(-1, 1, 201)]) < 2e-3


def test_two_parameters_keep_the_tolerance_everywhere():
    def model(p):
        return [[0, 1], [10 / p["l"], 0]], [[0], [1 / (p["m"] * p["l"] ** 2)]]

    design = lqr_sensitivity(model, 1, 1, params={"l": 1.0, "m": 1.0})
    points = np.random.default_rng(0).uniform([0.4, 0.3], [2, 4], (200, 2)).tolist()
    schedule = design.schedule({"l": (0.4, 2), "m": (0.3, 4)}, tol=1e-3)
    assert worst_excess(schedule, model, [dict(zip("lm", p, strict=True)) for p in points]) < 2e-3


def test_the_edge_of_a_range_is_inside_it():
    design = lqr_sensitivity(system(lambda t, x, u, p: x + u / p["m"], 1, m=1.0), 1, 1)
    loop, times = design.schedule({"m": (0.7, 1.9)}).closed_loop("m"), np.linspace(0, 20, 77)
    assert (
        abs(ct.input_output_response(loop, times, [0, 1.9 + 0 * times], [1]).states[0, -1]) < 1e-3
    )


def test_a_set_point_that_no_input_holds_gives_the_nearest_trim():
    plant, times = system(lambda t, x, u, p: u - x, 1, goal=0.0), np.linspace(0, 12, 61)
    options = {"equilibrium": lambda p: ([p["goal"]], [p["goal"]]), "input_limits": (-2, 2)}
    loop = NonlinearNEOC(plant, 1, 1, domain=(-1, 1), **options).closed_loop("goal")
    with pytest.warns(NEOCWarning) as caught:
        run = ct.input_output_response(loop, times, [0, 5.0 * (times > 1)], [0])
    assert len(caught) == 1
    assert run.states[0, -1] == pytest.approx(2, abs=0.1)
