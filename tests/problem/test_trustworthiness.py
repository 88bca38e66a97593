"""Ordinary inputs on which a careless design would be silently wrong, with the right values."""

import contextlib
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_neoc import NEOCWarning, NonlinearNEOC, SynthesisError, lqr_sensitivity

from ..cases import CASES, simulated_cost
from ..helpers import DOUBLE_INTEGRATOR, gap, grid, pendulum, system

I2 = np.eye(2)


def lift(t, x, u, p):
    return [x[1], u[0] / p["m"] - 9.81 + p["wind"]]


@pytest.mark.parametrize(
    "model",
    [
        lambda p: ([[0, 1], [-2, 0]], [0, p["g"]]),
        lambda p: ([[0, 1], [0, 0]], [0, p["g"]]),
        lambda p: ct.ss([[0.6, 0.8], [-0.8, 0.6]], [[0], [p["g"]]], I2, 0, 1),
        system(lambda t, x, u, p: [x[1], p["g"] * u[0] - np.sin(x[0])]),
    ],
)
def test_a_loop_without_its_actuator_is_not_stable(model):
    law = lqr_sensitivity(model, I2, 1, params={"g": 1.0}).nominal
    assert not law.verify({"g": 0}).stable
    with pytest.warns(NEOCWarning, match="undamped"):
        law.closed_loop({"g": 0})


@pytest.mark.parametrize(("a", "stable"), [(5e-3, False), (-5e-3, True)])
def test_a_slow_pole_is_judged_apart_from_a_fast_one(a, stable):
    design = lqr_sensitivity(
        lambda p: ([[-1e7, 0], [1, p["a"]]], [1e7, 0]), np.diag([0, 1e-6]), 1, params={"a": -1e-3}
    )
    assert design.nominal.verify({"a": a}).stable == stable


@pytest.mark.parametrize("Q", [np.ones((2, 2)), 0 * I2])
def test_a_stable_mode_that_costs_nothing_settles(Q):
    plant = ct.ss([[0, 1], [-2, -3]], [[0], [1]], I2, 0)
    assert NonlinearNEOC(plant, Q, 1, domain=(-1, 1)).nominal.verify().stable


def test_a_run_of_undefined_cost_still_settles():
    def cost(dx, p):
        return dx @ dx + 0 * np.sqrt(p["edge"] - dx[0])

    law = NonlinearNEOC(DOUBLE_INTEGRATOR, cost, 1, domain=(-1, 1), params={"edge": 9.0}).nominal
    check = law.verify({"edge": 1.05})
    assert check.stable
    assert np.isinf(check.cost).any()


def test_a_norm_in_the_plant_is_not_taken_over_the_batch():
    def update(t, x, u, p):
        speed = np.linalg.norm(x[1])
        return [x[1] * 0.6 / speed if speed > 0.6 else x[1], -x[1] + u[0] / p["m"]]

    assert_allclose(lqr_sensitivity(system(update, m=1.0), I2, 1).K, [[1, 1]], atol=1e-6)


@pytest.mark.parametrize(
    ("update", "name"),
    [
        (lambda t, x, u, p: -x + max(u[0], 0), "u"),
        (lambda t, x, u, p: u + np.interp(x, [-1, 0, 1], [1, 0, -2]), "x"),
    ],
)
def test_a_kink_at_the_trim_is_named(update, name):
    with pytest.warns(NEOCWarning, match=rf"kink in {name}\[0\]"):
        lqr_sensitivity(system(update, 1), 1, 1)


FLAT = [lambda u: u - np.clip(u, -0.05, 0.05), lambda u: u**3, lambda u: np.round(10 * u) / 10]


@pytest.mark.parametrize("actuator", FLAT)
def test_an_input_that_starts_flat_is_not_taken_for_clipping(actuator):
    plant = system(lambda t, x, u, p: [x[1], -np.sin(x[0]) - 0.1 * x[1] + actuator(u[0])])
    with pytest.raises(ValueError, match="not control-affine"):
        NonlinearNEOC(plant, I2, 1, domain=(-1, 1), method="hjb")
    with pytest.warns(NEOCWarning, match="no effect at the trim"):
        lqr_sensitivity(plant, I2, 1)
    with pytest.raises(SynthesisError, match="dead zone"):
        NonlinearNEOC(system(lambda t, x, u, p: x + actuator(u), 1), 1, 1, domain=(-1, 1))


@pytest.mark.parametrize(
    "actuator",
    [
        lambda u: 1.1 * u**7,
        lambda u: u * abs(u),
        lambda u: u * abs(u) ** 0.5,
        lambda u: u - np.sin(u),
        lambda u: u - np.tanh(u),
        lambda u: np.sin(u) ** 3,
    ],
)
def test_the_error_of_a_difference_is_not_taken_for_a_slope(actuator):
    with pytest.raises(SynthesisError, match="dead zone"):
        lqr_sensitivity(system(lambda t, x, u, p: x + actuator(u), 1), 1, 1)


@pytest.mark.parametrize(("slope", "cubic"), [(1e-18, 0), (1e-6, 1)])
def test_a_small_slope_is_kept(slope, cubic):
    plant = system(lambda t, x, u, p: x + slope * u + cubic * u**3, 1)
    assert_allclose(lqr_sensitivity(plant, 1, 1).K, [[2 / slope]], rtol=1e-5)


def switched(p):
    return [[0, 1], [1, 0]], [0, 0.2 if p["loaded"] == 1 else 1]


def test_a_switch_has_no_sensitivity():
    design = lqr_sensitivity(switched, I2, 1, params={"loaded": 0})
    assert design.vary == []
    assert_allclose(design.recalculate({"loaded": 1}).K, [[10.099, 10.099]], rtol=1e-3)
    with pytest.warns(NEOCWarning, match="'loaded' acts as a switch"):
        lqr_sensitivity(switched, I2, 1, params={"loaded": 0}, vary="loaded")
    with pytest.warns(NEOCWarning, match="ignores the change of loaded"):
        lqr_sensitivity(switched, I2, 1, params={"loaded": 0.0}).neoc({"loaded": 1})


def test_a_parameter_may_turn_on_a_distant_clip():
    def update(t, x, u, p):
        force = np.clip(u[0], -50, 50) if p["limit"] else u[0]
        return [x[1], np.sin(x[0]) - x[1] + np.cos(x[0]) * force]

    design = NonlinearNEOC(system(update, limit=0), I2, 1, domain=(-0.8, 0.8))
    assert_allclose(design.neoc({"limit": 1})([0.5, 0]), [-1.2868], rtol=1e-2)


@pytest.mark.filterwarnings("ignore:the basis")
def test_an_input_gain_may_stop_being_constant():
    def update(t, x, u, p):
        return [x[1], np.sin(x[0]) - x[1] + u[0] / np.maximum(1, np.abs(x[1]) / p["base"])]

    design = NonlinearNEOC(system(update, base=4.0), I2, 1, domain=(-2, 2))
    assert_allclose(design.recalculate({"base": 1.0})([1, 2]), [-3.672], rtol=0.05)
    with pytest.warns(NEOCWarning, match="ignores the change of base"):
        design.neoc({"base": 1.0})


def test_affinity_must_hold_beside_the_nominal_parameters():
    plant = system(lambda t, x, u, p: [x[1], u[0] + p["c"] * u[0] ** 3], c=0.0)
    with pytest.raises(ValueError, match="not control-affine"):
        NonlinearNEOC(plant, I2, 1, domain=(-1, 1), method="hjb")
    with pytest.raises(ValueError, match="not control-affine"):
        NonlinearNEOC(plant, I2, 1, domain=(-1, 1), vary=[]).recalculate({"c": 0.3})


def test_symmetry_must_hold_where_the_runs_go():
    def cost(dx, p):
        return dx[0] ** 2 + dx[1] ** 2 + 1e3 * np.maximum(0, dx[0] - 1.6) ** 3

    design = NonlinearNEOC(DOUBLE_INTEGRATOR, cost, 1, domain=[(-1, 1), (-3, 3)], method="hjb")
    assert "symmetry     none" in str(design)
    assert_allclose(design.nominal([-1, -2]), [4.464], rtol=0.05)  # LQR: that run meets no wall


@pytest.mark.slow
def test_a_narrow_box_gives_a_good_law_inside_it():
    case = CASES["f8"]
    law = NonlinearNEOC(
        case.plant(), 0.25, 1, domain=[(-0.1, 0.62), (-0.1, 0.1), (-0.1, 0.1)]
    ).nominal
    assert simulated_cost(case, case.params, law, [np.radians(30), 0, 0], 60) < 1.02 * 0.2059


def test_a_cost_far_above_the_prediction_warns():
    plant = system(lambda t, x, u, p: u + x**3, 1)
    with pytest.warns(NEOCWarning, match="where its value predicts"):
        NonlinearNEOC(plant, 1, 1, domain=(-0.99, 0.99), degree=2)


@pytest.mark.parametrize("m", [2.5, 0.3, 9.0])
def test_the_trim_is_found_from_inside_a_clipped_region(m):
    def update(t, x, u, p):
        return [x[1], np.clip(u[0], 0.5 * 9.8 * p["m"], 1.5 * 9.8 * p["m"]) / p["m"] - 9.8]

    design = lqr_sensitivity(system(update, m=4.0), I2, 1, equilibrium=([0, 0], [39.2]))
    assert_allclose(design.neoc({"m": m})([0, 0]), [9.8 * m])


def test_no_derivative_by_a_parameter_that_destroys_the_trim():
    def update(t, x, u, p):
        return [x[0] * (1 - x[1] + u[0]), x[1] * (x[0] - p["death"])]

    plant = system(update, death=1.0)
    with pytest.warns(NEOCWarning, match="no derivative by 'death'"):
        assert np.isnan(lqr_sensitivity(plant, I2, 1, equilibrium=([1, 1], [0])).dK["death"]).all()
    design = lqr_sensitivity(plant, I2, 1, equilibrium=lambda p: ([p["death"], 1], [0]))
    assert_allclose(design.dK["death"], [[-0.306, 0]], atol=1e-3)


def test_a_scheduled_zero_hides_no_error():
    plant = system(lift, m=1.0, wind=0.0)
    design = NonlinearNEOC(
        plant, I2, 1, domain=(-1, 1), equilibrium=([0, 0], [9.81]), input_limits=(0, 20), degree=2
    )
    controller = design.controller(scheduled=["m", "wind"])
    with pytest.warns(NEOCWarning, match="input_limits.*nearest trim"):
        assert controller.output(0, [], [0, 0, 2.1, 0]) == pytest.approx(20, rel=1e-4)
    with pytest.raises(ValueError, match="m=0"):
        controller.output(0, [], [0, 0, 0, 0])
    loop = ct.interconnect([plant, controller], inputs=["m", "wind"], outputs="u[0]")
    with pytest.raises(ValueError, match="m=0"):
        ct.input_output_response(loop, np.linspace(0, 1, 5), 0, [1, 0])


def test_an_object_among_the_parameters_may_be_edited():
    cart = SimpleNamespace(m=1.0)
    design = lqr_sensitivity(
        lambda p: ([[0, 1], [0, 0]], [0, 1 / p["cart"].m]), I2, 1, params={"cart": cart}
    )
    assert_allclose(design.neoc({"cart": cart}).K, design.K)
    cart.m = design.nominal.params["cart"].m = 10.0
    assert_allclose(design.nominal.closed_loop().B, [[0], [1]])
    assert_allclose(design.recalculate({"cart": cart}).K, [[1, 21**0.5]], rtol=1e-6)


def test_the_sample_time_may_be_a_parameter():
    design = lqr_sensitivity(lambda p: ct.c2d(DOUBLE_INTEGRATOR, p["Ts"]), 1, 1, params={"Ts": 0.1})
    for law in (design.recalculate({"Ts": 0.5}), design.neoc({"Ts": 0.5})):
        assert law.closed_loop().dt == law.controller().dt == 0.5
    with pytest.raises(ValueError, match="cannot change"):
        ct.input_output_response(design.closed_loop(), [0, 0.1], 0, [1, 0], params={"Ts": 0.2})


def test_threads_leave_the_warning_filters_alone():
    A = np.random.default_rng(0).normal(size=(30, 30))

    def job(m):
        return lqr_sensitivity(lambda p: (A, np.eye(30) / p["m"]), 1, 1, params={"m": m})

    job(1.0)
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(job, np.linspace(1, 2, 100)))
    assert list(warnings.filters) == before


@pytest.mark.parametrize(
    "gain", [lambda t, x: not 10 < t < 12, lambda t, x: 1 + (np.sin(t) if x[0] > 0.95 else 0)]
)
def test_a_dependence_on_time_is_seen(gain):
    plant = system(lambda t, x, u, p: [x[1], np.sin(x[0]) + u[0] * gain(t, x)])
    with pytest.raises(ValueError, match="time-varying"):
        NonlinearNEOC(plant, I2, 1, domain=(-1, 1), degree=4)


def test_a_window_too_short_to_find_still_warns():
    plant = system(lambda t, x, u, p: [x[1], u[0] + (7777.1 < t < 7777.1001)])
    with pytest.warns(NEOCWarning, match="uses the time"):
        lqr_sensitivity(plant, I2, 1)


def test_state_names_may_hold_dots():
    plant = ct.nlsys(pendulum, None, states=["arm.angle", "arm.rate"], inputs=1, params={"m": 1.0})
    law = lqr_sensitivity(plant, I2, 1).nominal
    assert (
        law.controller().input_labels
        == law.closed_loop().output_labels[:2]
        == ["arm_angle", "arm_rate"]
    )


def test_stderr_may_be_a_logger():
    with contextlib.redirect_stderr(SimpleNamespace(write=len, flush=lambda: None)):
        assert NonlinearNEOC(DOUBLE_INTEGRATOR, I2, 1, domain=(-1, 1)).nominal([1, 0]) < 0


@pytest.mark.parametrize(
    ("n", "options", "message"),
    [
        (300, {"domain": (-1, 1)}, "initial_states="),
        (300, {"initial_states": np.ones((300, 2))}, "give Q as a matrix"),
        (2001, {"initial_states": np.ones((2001, 2))}, "size limit of 2000"),
    ],
)
def test_a_problem_that_is_too_large_is_refused_at_once(n, options, message):
    plant = system(lambda t, x, u, p: u - x, n)
    tracemalloc.start()
    with pytest.raises(ValueError, match=message):
        NonlinearNEOC(plant, lambda dx, p: dx @ dx, 1, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


def test_the_result_unpacks_as_that_of_lqr_does():
    ours, theirs = (design(DOUBLE_INTEGRATOR, I2, 1) for design in (lqr_sensitivity, ct.lqr))
    for a, b in zip(ours, theirs, strict=True):
        assert_allclose(a, b, rtol=1e-6)


def test_a_gear_is_sent_to_control_indices():
    plant = system(lambda t, x, u, p: [3, 2, 1][int(u[1])] * u[0] - x, 1, 2)
    with pytest.raises(ValueError, match=r"respect to u\[1\].*control_indices"):
        lqr_sensitivity(plant, 1, I2, equilibrium=([2], [1, 1]))


def test_weights_that_are_functions_of_params():
    plant, x = system(pendulum, m=1.0, q=1.0), grid((-1, 1), (-1, 1), count=5)
    forms = (lambda p: p["q"] * I2, lambda dx, p: p["q"] * (dx @ dx))
    laws = [NonlinearNEOC(plant, Q, 1, domain=(-1, 1), degree=4).neoc({"q": 1.2}) for Q in forms]
    assert gap(*laws, x) < 1e-5
