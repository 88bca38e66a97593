"""Second order, error bounds and homotopies."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_neoc import NEOCWarning, NonlinearNEOC, SynthesisError, lqr_sensitivity

from ...cases import CASES, design_for
from ...helpers import (
    cart_pole_matrices,
    case_design,
    example_2,
    gap,
    grid,
    pendulum,
    pendulum_design,
    system,
)


def spring(dt=0):
    def model(p):
        sys = ct.ss([[0, 1], [p["k"] / p["m"], -0.2]], [[0], [1 / p["m"]]], np.eye(2), 0)
        return sys.sample(dt) if dt else sys

    return lqr_sensitivity(
        model,
        lambda p: np.diag([p["q"] ** 2, 1]),
        lambda p: 1 / p["q"],
        lambda p: [0.1 * p["k"], 0],
        params={"k": 1.0, "m": 1.0, "q": 2.0},
    )


DESIGNS = {
    "example 2": (example_2, "a"),
    "cart-pole": (
        lambda: lqr_sensitivity(cart_pole_matrices, np.diag([1, 0, 1, 0]), 1, params={"b": 0.1}),
        "b",
    ),
    "spring": (spring, "m"),
    "sampled spring": (lambda: spring(0.2), "q"),
    "given": (lambda: lqr_sensitivity(1, 1, 1, 1, dA={"a": 1}, params={"a": 1}), "a"),
    "least squares": (lambda: case_design("pendulum"), "m"),
}


def error(law, exact):
    if hasattr(law, "K"):
        return np.linalg.norm(law.K - exact.K, 2)
    return gap(
        law, exact, grid((-1, 1), count=401) if "a" in law.params else grid((-4, 4), (-4, 4))
    )


@pytest.mark.parametrize("dt", [0, 0.2])
def test_second_order_with_mixed_terms(dt):
    design = spring(dt)

    def errors(s):
        params = {"k": 1 + s, "m": 1 - s, "q": 2 + 3 * s}
        law, exact = design.neoc(params, order=2), design.recalculate(params)
        return np.array([error(law, exact), np.abs(law.S - exact.S).max()])

    assert_allclose(errors(0.02) / errors(0.01), 8, rtol=0.05)


def test_second_derivatives_are_computed_once_and_on_demand():
    calls = []

    def A(p):
        calls.append(p)
        return p["a"] ** 3

    design = lqr_sensitivity(A, 1, 1, 1, params={"a": 1.0})
    counts = []
    for order in (1, 2, 2):
        calls.clear()
        assert design.neoc({"a": 1.1}, order).K.shape == (1, 1)
        counts.append(len(calls))
    assert counts[0] == counts[2] == 0 < counts[1]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("tol", [1e-4, 1e-2, 0.05])
@pytest.mark.parametrize("name", DESIGNS)
def test_error_at_max_perturbation(name, tol, sign):
    design, parameter = DESIGNS[name][0](), DESIGNS[name][1]
    size = design.max_perturbation(tol, parameter if sign > 0 else {parameter: -1})
    params = {parameter: design.nominal.params[parameter] + sign * size}
    assert 0.4 * tol <= error(design.neoc(params), design.recalculate(params)) <= tol


def test_max_perturbation_looks_along_the_path():
    design = lqr_sensitivity(0, 1, lambda p: (1 + p["p"] ** 4) ** 2, 1, params={"p": 0.0})
    assert 0.4e-2 <= design.max_perturbation(1e-2, "p") ** 4 <= 1e-2  # K = 1 + p**4, so M(0) = 0


def test_max_perturbation_of_a_law_that_is_linear_in_the_parameter():
    design = lqr_sensitivity(0, 1, lambda p: p["p"] ** 2, 1, params={"p": 1.0})
    assert design.max_perturbation(1e-3, "p") == np.inf
    with pytest.warns(NEOCWarning, match="path ends"):
        assert design.max_perturbation(1e-3, {"p": -1}) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("tol", [0.1, 0.01])
@pytest.mark.parametrize("name", DESIGNS)
def test_steps_needed_meet_the_tolerance(name, tol):
    design, parameter = DESIGNS[name][0](), DESIGNS[name][1]
    params = {parameter: (1.4 if name == "least squares" else 3) * design.nominal.params[parameter]}
    law = design.homotopy(params, steps=design.steps_needed(params, tol))
    assert error(law, design.recalculate(params)) <= tol


@pytest.mark.parametrize("name", DESIGNS)
def test_adaptive_homotopy_over_a_200_percent_change(name):
    design, parameter = DESIGNS[name][0](), DESIGNS[name][1]
    params = {parameter: 3 * design.nominal.params[parameter]}
    exact = design.recalculate(params)
    assert error(design.homotopy(params, tol=1e-6), exact) <= 1e-6
    assert error(design.homotopy(params), exact) <= 1e-4


@pytest.mark.parametrize("name", DESIGNS)
def test_one_step_is_neoc_and_no_change_is_nominal(name):
    design, parameter = DESIGNS[name][0](), DESIGNS[name][1]
    params = {parameter: 1.2 * design.nominal.params[parameter]}
    assert error(design.homotopy(params, steps=1), design.neoc(params)) < 1e-12
    for law in (
        design.neoc({}, 2),
        design.homotopy({}, 3),
        design.homotopy({}),
        design.recalculate({}),
    ):
        assert error(law, design.nominal) < 1e-7
    assert design.steps_needed({}, 1e-3) == 1


@pytest.mark.parametrize(
    "name", ["pendulum", "duffing", "van_der_pol", "harvest", "generator", "reactor", "f8"]
)
def test_equal_steps_converge_for_least_squares(name):
    case = CASES[name]
    params = {k: case.params[k] + 2 * (v - case.params[k]) for k, v in case.change.items()}
    errors = case_design(name).error_vs_steps(params, [4, 16]).errors["homotopy"]
    assert errors[1] < errors[0] / 3


@pytest.mark.parametrize("how", [{"steps": 1}, {"steps": 2}, {"steps": 7}, {"tol": 1e-6}])
@pytest.mark.parametrize("nonlinear", [False, True])
def test_path_through_zero_authority(nonlinear, how):
    plant = system(lambda t, x, u, p: [x[1], np.sin(x[0]) + p["b"] * u[0]], b=1.0)
    if nonlinear:
        design = NonlinearNEOC(plant, np.eye(2), 1, domain=(-1, 1), degree=4)
    else:
        design = lqr_sensitivity(plant, np.eye(2), 1)
    with pytest.raises(SynthesisError, match=r"past b=0: .*stabilisability"):
        design.homotopy({"b": -0.7}, **how)


def test_path_through_zero_authority_is_fine_for_a_stable_plant():
    design = lqr_sensitivity(-1, 1, 3, 1, dB={"b": 1})
    assert_allclose(design.homotopy({"b": -2}).K, -design.K)


@pytest.mark.parametrize(
    ("A", "Q", "end", "stop"),
    [(0, lambda p: p["p"] ** 2, -1, "p=0:"), (-1, lambda p: p["p"], -3, "p=-1:")],
)
def test_path_on_which_the_solution_stops_being_smooth(A, Q, end, stop):
    with pytest.raises(SynthesisError, match=stop):
        lqr_sensitivity(A, 1, Q, 1, params={"p": 1.0}).homotopy({"p": end})


def test_recalculation_keeps_to_the_nominal_branch():
    case, params = CASES["pendulum"], {"m": 0.6, "l": 1.4}
    law = case_design("pendulum").recalculate(params)
    fresh = design_for(case, params=params).nominal
    assert gap(law, fresh, grid((-4, 4), (-4, 4))) < 0.1


def test_recalculation_needs_no_path():
    design = pendulum_design(domain=(-1, 1))
    law, x = design.recalculate({"m": -1}), grid((-1, 1), (-1, 1))
    assert gap(law, lambda x: -design.nominal(x), x) < 1e-7


def test_steps_that_are_too_long_are_refused():
    design = lqr_sensitivity(system(pendulum, m=1.0), np.eye(2), 1)
    with pytest.raises(SynthesisError, match="step 1 of 2 is too long"):
        design.homotopy({"m": 40}, steps=2)
