"""The paper's four examples, against independently computed values and closed forms."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

from control_neoc import SynthesisError, lqr_sensitivity

from ...helpers import QUARTIC, cart_pole_matrices, example_2, example_3, example_4, gap, grid

LINE, HALF_LINE = grid((-1, 1), count=2001), grid((0, 1), count=1001)


def exact_2(a):
    return lambda x: a * x - x * np.sqrt(1 + a + a**2 + x**2)


def test_example_1_gains():
    design = lqr_sensitivity(cart_pole_matrices, np.diag([1, 0, 1, 0]), 1, params={"b": 0.1})
    assert_allclose(design.K, [[-1, -1.65671, 18.68540, 3.45944]], atol=6e-6)
    assert_allclose(
        design.recalculate({"b": 0.2}).K, [[-1, -1.76938, 18.73247, 3.46900]], atol=6e-6
    )
    assert_allclose(design.neoc({"b": 0.2}).K, [[-1, -1.76520, 18.71694, 3.46584]], atol=6e-6)


def test_example_2_against_its_closed_form():
    design = example_2()
    assert gap(design.nominal, exact_2(1), LINE) == approx(2.1e-7, abs=0.06e-7)
    assert gap(design.recalculate({"a": 1.5}), exact_2(1.5), LINE) < 1e-6
    variation = LINE - 3 * LINE / (2 * np.sqrt(3 + LINE**2))
    assert_allclose(design.neoc({"a": 1.2})(LINE), exact_2(1)(LINE) + 0.2 * variation, atol=1e-6)
    value = 2 / 3 * ((3 + LINE[0] ** 2) ** 1.5 - 3**1.5) - LINE[0] ** 2
    assert_allclose(design.nominal.value(LINE), value, atol=1e-7)


@pytest.mark.parametrize(("change", "error"), [(0.2, 0.00407), (0.5, 0.02292), (-0.5, 0.03331)])
def test_example_2_neoc_error(change, error):
    design, params = example_2(), {"a": 1 + change}
    assert gap(design.neoc(params), design.recalculate(params), LINE) == approx(error, abs=6e-6)


def test_example_3_against_its_closed_form():
    error = gap(example_3().nominal, lambda x: -x * np.sqrt(1 + x**2), HALF_LINE)
    assert error == approx(0.109, abs=6e-4)


def example_3_input_at_one(a):
    """The paper's iteration, written out for this plant alone."""
    x, measure = np.polynomial.legendre.leggauss(40)
    x, k = (x + 1) / 2, np.arange(2, 11, 2)[:, None]
    tests, slopes, u = x**k * measure, k * x ** (k - 1), -(x**2)
    for _ in range(40):
        cost = a * x**2 + a**2 * x**4 + u**2
        weights = np.linalg.solve(tests @ (slopes * a * x**2 * u).T, -tests @ cost)
        u = -a * x**2 * (weights @ slopes) / 2
    return -a * (weights @ k).item() / 2


@pytest.mark.parametrize(("change", "reference"), [(0.2, 0.00187), (0.5, 0.00986)])
def test_example_3_neoc_error(change, reference):
    design, params, u = example_3(), {"a": 1 + change}, example_3_input_at_one
    error = gap(design.neoc(params), design.recalculate(params), HALF_LINE)
    assert error == approx(reference, rel=0.01)
    slope = (u(1.001) - u(0.999)) / 0.002
    assert error == approx(abs(u(1) + change * slope - u(1 + change)), rel=1e-4)


def test_example_3_homotopy():
    design = example_3()
    exact = design.recalculate({"a": 6})
    errors = [gap(design.homotopy({"a": 6}, steps=N), exact, HALF_LINE) for N in (1, 10, 50, 100)]
    assert errors[:3] == approx([0.340, 0.062, 0.014], abs=6e-4)
    assert errors[3] == approx(0.0072, rel=0.01)


@pytest.mark.parametrize("projection", ["galerkin", "least-squares"])
def test_example_3_refuses_an_inadmissible_start(projection):
    with pytest.raises(SynthesisError, match=r"not admissible.* x\[0\]=-"):
        example_3(domain=(-1, 1), projection=projection)


@pytest.mark.parametrize(
    "options",
    [
        {"domain": (-1, 1), "initial_law": lambda x: -x},
        {"projection": "least-squares"},
        {"projection": "least-squares", "basis": None},
    ],
)
def test_example_3_in_other_settings(options):
    assert gap(example_3(**options).nominal, lambda x: -x * np.sqrt(1 + x**2), HALF_LINE) < 0.25


def test_example_4_weights():
    weights = [4.682789, 4.828735, 1.614587, -0.391193, -0.538965, -0.271055, -0.069137, -0.006796]
    assert example_4().basis == QUARTIC
    assert_allclose(example_4().weights, weights, atol=6e-7)


def test_example_4_errors():
    design, params, x = example_4(), {"m": 0.8, "l": 1.2}, grid((-1, 1), (-1, 1))
    laws = design.nominal, design.neoc(params), design.neoc(params, order=2)
    errors = [gap(law, design.recalculate(params), x) for law in laws]
    assert errors == approx([0.3148, 0.0532, 0.0110], abs=6e-5)


def test_history_shows_quadratic_convergence():
    changes = [step.change for step in example_4().history]
    assert changes[-1] < 1e-10
    assert all(later < earlier**1.5 for earlier, later in pairwise(changes[1:-1]))
