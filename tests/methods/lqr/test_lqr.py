"""`lqr_sensitivity` against python-control, SciPy's Riccati solvers and finite differences."""

import json
from pathlib import Path

import control as ct
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from control_neoc import NEOCWarning, lqr_sensitivity

from ...cases import CASES
from ...helpers import cart_pole_matrices, system

CAREX = Path(__file__).parents[4] / "shared" / "carex" / "systems.json"


def scipy_lqr(A, B, Q, R, N, dt=0):
    if dt:
        S = scipy.linalg.solve_discrete_are(A, B, Q, R, s=N)
        K = np.linalg.solve(R + B.T @ S @ B, B.T @ S @ A + N.T)
    else:
        S = scipy.linalg.solve_continuous_are(A, B, Q, R, s=N)
        K = np.linalg.solve(R, B.T @ S + N.T)
    return K, S, np.linalg.eigvals(A - B @ K)


def derivative(function, step=2e-3):
    """Sixth-order central differences at 0."""
    terms = (w * (function(k * step) - function(-k * step)) for k, w in ((1, 45), (2, -9), (3, 1)))
    return sum(terms) / (60 * step)


def assert_close(actual, expected, tolerance=1e-6):
    assert np.linalg.norm(actual - expected) <= tolerance * np.linalg.norm(expected)


def random_problem(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 7), rng.integers(1, 4)

    def draw(size):
        root = rng.normal(size=(n + m, n + m))
        W = size * (root @ root.T + np.eye(n + m)) / (n + m)
        A, B = size * rng.normal(size=(n, n)) / n**0.5, size * rng.normal(size=(n, m))
        return dict(zip("ABQRN", (A, B, W[:n, :n], W[n:, n:], W[:n, n:]), strict=True))

    return draw(1), draw(0.2)


def both_routes(base, slope, dt=0, method=None):
    """The same family, from given derivatives and from functions."""
    sys = ct.ss(base["A"], base["B"], np.eye(len(base["A"])), 0, dt)
    given = {f"d{k}": {"p": slope[k]} for k in slope}
    yield lqr_sensitivity(sys, *(base[k] for k in "QRN"), method=method, **given)
    at = {k: lambda p, k=k: base[k] + np.sin(p["p"]) * slope.get(k, 0) for k in base}
    yield lqr_sensitivity(
        lambda p: ct.ss(at["A"](p), at["B"](p), sys.C, 0, dt),
        *(at[k] for k in "QRN"),
        params={"p": 0},
        method=method,
    )


@pytest.mark.parametrize("method", ["slycot", "scipy"])
@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("seed", range(6))
def test_derivatives_on_random_systems(seed, dt, method):
    base, slope = random_problem(seed)

    def exact(p):
        return scipy_lqr(*(base[k] + p * slope[k] for k in "ABQRN"), dt)

    for design in both_routes(base, slope, dt, method):

        def poles(p, E=design.E):
            found = exact(p)[2]
            return found[np.abs(E[:, None] - found).argmin(axis=1)]

        assert_close(design.K, exact(0)[0], 1e-9)
        assert_close(design.dK["p"], derivative(lambda p: exact(p)[0]))
        assert_close(design.dS["p"], derivative(lambda p: exact(p)[1]))
        assert_close(design.dE["p"], derivative(poles, 2e-4), 1e-5)


@pytest.mark.skipif(not CAREX.exists(), reason="the CAREX plants are not distributed with us")
@pytest.mark.parametrize(
    "name", ["l1011_aircraft", "distillation_column", "ammonia_reactor", "j100_jet_engine"]
)
def test_derivatives_on_real_plants(name):
    base = {k: np.array(json.loads(CAREX.read_text())[name][k], float) for k in "ABQR"}
    base["N"], rng = 0 * base["B"], np.random.default_rng(0)
    slope = {k: 0.2 * base[k] * rng.uniform(-1, 1, base[k].shape) for k in "AB"}
    slope["R"] = 0.3 * base["R"]
    expected = derivative(lambda p: scipy_lqr(*(base[k] + p * slope.get(k, 0) for k in "ABQRN"))[0])

    def update(t, x, u, p):
        return (base["A"] + p["p"] * slope["A"]) @ x + (base["B"] + p["p"] * slope["B"]) @ u

    plant = system(update, *base["B"].shape, p=0.0)
    linearised = lqr_sensitivity(plant, base["Q"], base["R"], dR={"p": slope["R"]})
    for design in (*both_routes(base, slope), linearised):
        assert_close(design.dK["p"], expected)


@pytest.mark.parametrize("dt", [0, 0.1, True])
@pytest.mark.parametrize("seed", range(3))
def test_results_are_those_of_python_control(seed, dt):
    base, _ = random_problem(seed)
    sys = ct.ss(base["A"], base["B"], np.eye(len(base["A"])), 0, dt)
    for weights in ("QR", "QRN"):
        design = lqr_sensitivity(sys, *(base[k] for k in weights))
        expected = ct.lqr(sys, *(base[k] for k in weights))
        for ours, theirs in zip((design.K, design.S, design.E), expected, strict=True):
            assert_allclose(ours, theirs, rtol=1e-5, atol=1e-9)


def test_all_call_forms_agree():
    Q, params = np.diag([1, 0, 1, 0]), {"b": 0.1}
    A, B = map(np.array, cart_pole_matrices(params))
    dA = {"b": np.array(cart_pole_matrices({"b": 1.1})[0]) - A}
    reference = lqr_sensitivity(A, B, Q, 1, dA=dA, params=params)

    def state_space(p):
        return ct.ss(cart_pole_matrices(p)[0], B[:, None], np.eye(4), 0)

    def update(t, x, u, p):
        return state_space(p).dynamics(t, x, u)

    for design in (
        lqr_sensitivity(cart_pole_matrices, Q, 1, params=params),
        lqr_sensitivity(cart_pole_matrices, Q, 1, np.zeros(4), params=params),
        lqr_sensitivity(state_space, Q, 1, params=params),
        lqr_sensitivity(state_space, Q, 1, params=params, dA=dA),
        lqr_sensitivity(state_space(params), Q, 1, params=params, dA=dA),
        lqr_sensitivity(lambda p: cart_pole_matrices(p)[0], lambda p: B, Q, 1, params=params),
        lqr_sensitivity(system(update, 4, b=0.1), lambda p: Q, lambda p: 1),
        lqr_sensitivity(system(update, 4, b=0.1), Q, 1, dA=dA),
        lqr_sensitivity(sys=state_space, Q=Q, R=1, params=params),
        lqr_sensitivity(A, B, R=1, Q=Q, N=None, dA=dA, params=params),
    ):
        assert_close(design.dK["b"], reference.dK["b"], 1e-8)
        assert_close(design.recalculate({"b": 0.5}).K, reference.recalculate({"b": 0.5}).K, 1e-9)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_integral_action(dt):
    C = np.array([[1.0, 0]])

    def model(p):
        sys = ct.ss([[0, 1], [-p["k"], -0.3]], [[0], [1]], np.eye(2), 0)
        return sys.sample(dt) if dt else sys

    def gain(change):
        return ct.lqr(model({"k": 2 + change}), np.eye(3), 1, integral_action=C)[0]

    design = lqr_sensitivity(model, np.eye(3), 1, params={"k": 2}, integral_action=[1, 0])
    assert_close(design.K, gain(0), 1e-9)
    assert_close(design.dK["k"], derivative(gain, 1e-2))
    law, times = design.neoc({"k": 2.5}), np.arange(400) * 0.1
    assert abs(ct.input_output_response(law.closed_loop(), times, 1, 0).states[0, -1]) < 1e-3
    assert law.verify().stable


def test_nonlinear_plant_is_linearised_at_its_moving_trim():
    case = CASES["reactor"]
    Q, R = np.diag(case.Q), np.diag(case.R)
    design = lqr_sensitivity(case.plant(), Q, R, equilibrium=case.trim)

    def gain(change):
        k, cooling = 7.2e10 * np.exp(-25), 2.092 + change
        heating = k / (1 + k) * 8750 / 350**2
        A = [[-1 - k, -heating], [209.2 * k, -1 + 209.2 * heating - cooling]]
        return ct.lqr(A, [[0], [cooling]], Q, R)[0]

    assert_close(design.K, gain(0), 1e-10)
    assert_close(design.dK["cooling"], derivative(gain), 1e-7)
    x_eq, u_eq = case.equilibrium(case.params | case.change)
    assert_allclose(design.neoc(case.change)(x_eq), u_eq, rtol=1e-14)


def test_discrete_nonlinear_plant():
    def update(t, x, u, p):
        return x + 0.1 * (u - p["a"] * x**2)

    plant = ct.nlsys(update, None, states=1, inputs=1, dt=0.1, params={"a": 1.0})
    design = lqr_sensitivity(plant, 1, 1, equilibrium=([2], [4]))
    assert_close(design.dK["a"], derivative(lambda h: ct.dlqr(0.6 - 0.4 * h, 0.1, 1, 1)[0]))
    law = design.neoc({"a": 1.2})
    assert_allclose(law([2]), [4.8])
    assert law.verify().stable


def test_uncontrolled_inputs_stay_at_trim():
    sys = ct.ss(-1, [[2, 1]], 1, 0, inputs=["slope", "force"])
    design = lqr_sensitivity(sys, 3, 1, equilibrium=([1], [2, -3]), control_indices=["force"])
    assert_allclose(design.K, [[1]])
    assert_allclose(design.nominal([1.5]), [2, -3.5])


def test_defective_poles_have_no_derivative_but_the_gain_does():
    A, B = [[0, 1], [0, 0]], [0, 1]
    design = lqr_sensitivity(A, B, np.diag([1, 2]), 1, dQ={"q": np.diag([0, 1])})
    assert_allclose(design.dK["q"], [[0, 0.25]], atol=1e-12)
    with pytest.warns(NEOCWarning, match="repeated closed-loop poles at -1"):
        assert np.isnan(design.dE["q"]).all()


def test_repeated_poles_that_split_or_move_together():
    A, identity = np.zeros((2, 2)), np.eye(2)
    together = lqr_sensitivity(A, identity, 1, 1, dQ={"q": identity})
    assert_allclose(together.dE["q"], [-0.5, -0.5])
    with pytest.warns(NEOCWarning, match="repeated"):
        apart = lqr_sensitivity(A, identity, 1, 1, dQ={"q": np.diag([1, 0])}).dE["q"]
    assert_allclose(apart, [-0.5, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("A", "B", "Q", "R", "dt"),
    [
        ([[-1, 0], [0, -2]], [[1], [0]], np.zeros((2, 2)), 1, 0),  # nothing to do
        ([[1, 0], [0, -2]], [[1], [0]], np.zeros((2, 2)), 1, 0),  # least energy
        ([[-1, 0], [0, -2]], [[1], [1]], np.diag([1, -0.1]), 1, 0),  # indefinite Q
        ([[-1, 0], [0, -2]], [[0], [0]], np.eye(2), 1, 0),  # no authority
        ([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 1e-12, 0),  # cheap control
        ([[0, 1], [-1, 0]], [[0], [1]], np.eye(2), 1e10, 0),  # barely damped
        ([[-1e6, 0], [1, 1e-3]], [[1e6], [0]], np.eye(2), 1, 0),  # stiff
        ([[-1e6, 0], [0, -1e-4]], [[1e6], [0]], np.diag([1, 0]), 1, 0),  # slow, hidden, stable
        ([[1, 1], [0, 1]], [[0], [1]], np.diag([1, 0]), 0, 1),  # deadbeat
        ([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 1, 1),  # singular A
    ],
)
def test_whatever_python_control_solves(A, B, Q, R, dt):
    sys = ct.ss(A, B, np.eye(2), 0, dt)
    design = lqr_sensitivity(sys, Q, R, dA={"a": 0.1 * np.eye(2)})
    assert_allclose(design.K, ct.lqr(sys, Q, R)[0], rtol=1e-4, atol=1e-9)
    assert np.isfinite(design.dK["a"]).all()


def test_wrong_given_derivative_is_noticed():
    with pytest.warns(NEOCWarning, match=r"dA\['a'\] disagrees"):
        lqr_sensitivity(lambda p: p["a"], 1, 1, 1, params={"a": 1}, dA={"a": 2})
