"""What cannot work is refused, in words that name the cause and the remedy."""

import math
import tracemalloc

import control as ct
import numpy as np
import pytest

from control_neoc import NEOCWarning, NonlinearNEOC, SynthesisError, lqr_sensitivity

from ..cases import CASES, design_for
from ..helpers import pendulum, pendulum_design, system

I2 = np.eye(2)
A, B = [[0, 1], [0, 0]], [0, 1]


def forced(term, inputs=1):
    return system(lambda t, x, u, p: [x[1], term(t, x, u)], 2, inputs)


def nonlinear(plant, Q=I2, R=1, **options):
    return NonlinearNEOC(plant, Q, R, **{"domain": (-1, 1), "degree": 2} | options)


def lqr(plant, Q=I2, R=1, **options):
    return lqr_sensitivity(plant, Q, R, **options)


PLANT = ct.nlsys(pendulum, None, states=["theta", "omega"], inputs="torque", params={"m": 1.0})


@pytest.mark.parametrize("design", [nonlinear, lqr])
@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        (
            {"plant": forced(lambda t, x, u: u[0] + np.sin(t) * x[0])},
            ValueError,
            r"time-varying.*x\[1\]",
        ),
        ({"plant": forced(lambda t, x, u: u[0] + (10 < t < 20))}, ValueError, "time-varying"),
        ({"plant": ct.tf(1, [1, 0, 0])}, TypeError, r"ct\.ss\(sys\)"),
        ({"plant": "pendulum"}, TypeError, "sys must be|missing"),
        (
            {"plant": forced(lambda t, x, u: u[0] - 9.8)},
            ValueError,
            r"not an equilibrium.*x\[1\] is -9.8",
        ),
        ({"equilibrium": ([0.5, 0], [0])}, ValueError, "theta=0.5.*omega is 0.479"),
        ({"equilibrium": ([0, 0, 0], [0])}, ValueError, "x_eq.*shape"),
        ({"equilibrium": ([0, np.nan], [0])}, ValueError, "x_eq.*NaN"),
        ({"equilibrium": 3}, TypeError, "equilibrium must be"),
        (
            {"plant": system(lambda t, x, u, p: [2 * x[0], u[0]])},
            SynthesisError,
            r"not stabilisable.*mode at 2 \(mainly x\[0\]",
        ),
        (
            {"plant": system(lambda t, x, u, p: [x[1], -4 * x[0]])},
            SynthesisError,
            r"not stabilisable.*0 \+/- 2j",
        ),
        (
            {"plant": forced(lambda t, x, u: u[0]), "Q": np.diag([0, 1])},
            SynthesisError,
            "not detectable.*weight in Q",
        ),
        ({"plant": forced(lambda t, x, u: u[0] - x[0]), "Q": 0}, SynthesisError, "not detectable"),
        (
            {"plant": forced(lambda t, x, u: u[0] - np.sign(x[1]))},
            ValueError,
            r"no finite derivative.*x\[1\]",
        ),
        (
            {"plant": forced(lambda t, x, u: u[0] + x[1] / x[0])},
            ValueError,
            r"NaN or infinity.*x\[0\]=0",
        ),
        ({"plant": system(lambda t, x, u, p: [x[1], u[0], 0])}, ValueError, "returned 3 values"),
        ({"plant": system(pendulum)}, ValueError, r"KeyError\('m'\).*params="),
        ({"plant": system(lambda t, x, u, p: np.float32([x[1], u[0]]))}, ValueError, "float32"),
        ({"R": 0}, ValueError, "R must be positive definite"),
        ({"R": -1}, ValueError, "R must be positive definite"),
        ({"R": I2}, ValueError, r"R has shape \(2, 2\), but must be \(1, 1\)"),
        ({"R": np.inf}, ValueError, "R contains NaN or infinity"),
        ({"R": "one"}, TypeError, "R must be"),
        ({"Q": np.eye(3)}, ValueError, "Q has shape"),
        ({"Q": [1, 1]}, ValueError, "np.diag"),
        ({"Q": [[1, 1], [0, 1]]}, ValueError, "Q must be symmetric"),
        ({"Q": [[1, 0], [0, np.nan]]}, ValueError, r"Q contains NaN.*\[1, 1\]"),
        ({"Q": [[1, 0], [0]]}, TypeError, "Q must be a rectangular"),
        ({"Q": 1j * I2}, TypeError, "real numbers"),
        ({"vary": ["M"]}, ValueError, "unknown parameter 'M'; did you mean 'm'"),
        ({"params": {"m": np.nan}}, ValueError, "'m' is nan"),
        ({"params": [1]}, TypeError, "params must be a dict"),
        ({"params": {"mode": "up"}, "vary": ["mode"]}, TypeError, "'mode' must be a real scalar"),
        ({"control_indices": ["torq"]}, ValueError, "did you mean 'torque'"),
        ({"control_indices": [3]}, ValueError, "out of range"),
    ],
)
def test_both_designs(design, arguments, kind, message):
    with pytest.raises(kind, match=message):
        design(**{"plant": PLANT} | arguments)


class Dependent:
    def values(self, dx):
        return np.array([dx[0] ** 2, dx[1] ** 2, dx[0] ** 2 - dx[1] ** 2])

    def gradients(self, dx):
        return 2 * np.array([[dx[0], 0 * dx[0]], [0 * dx[0], dx[1]], [dx[0], -dx[1]]])


class WrongGradient(Dependent):
    def gradients(self, dx):
        return super().gradients(dx) / 2


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        (
            {"plant": forced(lambda t, x, u: u[0] + 0.01 * u[0] ** 3)},
            ValueError,
            r"not control-affine.*u\[0\]",
        ),
        ({"plant": forced(lambda t, x, u: np.tanh(u[0]))}, ValueError, "not control-affine"),
        (
            {"plant": forced(lambda t, x, u: u[0] + x[0] * u[0] ** 2)},
            ValueError,
            "not control-affine",
        ),
        (
            {"plant": forced(lambda t, x, u: u[0] * (1 + 0.1 * abs(u[0])))},
            ValueError,
            "not control-affine",
        ),
        (
            {"plant": forced(lambda t, x, u: np.clip(u[0], 0, 1))},
            ValueError,
            "trim inside the limits",
        ),
        (
            {"plant": forced(lambda t, x, u: u[0] + u[0] * u[1], 2)},
            ValueError,
            r"u\[0\] and u\[1\] together",
        ),
        ({"plant": ct.ss(A, np.c_[B], I2, 0, 0.1)}, TypeError, "discrete-time.*lqr_sensitivity"),
        (
            {"plant": forced(lambda t, x, u: u[0] + math.log(1 + 2 * x[0]))},
            ValueError,
            r"at x\[0\]=-0\.\d+, x\[1\]=",
        ),
        (
            {"plant": forced(lambda t, x, u: u[0] + np.log(1 + 1.01 * x[0]))},
            ValueError,
            r"NaN or infinity at x\[0\]=-",
        ),
        (
            {"domain": [(1, 2), (-1, 1)]},
            ValueError,
            r"contain the trim.*theta=0 is outside \(1, 2\)",
        ),
        ({"domain": [(-1, 1)] * 3}, ValueError, "domain has shape"),
        ({"domain": (1, -1)}, ValueError, "low must be below high"),
        ({"domain": (-np.inf, 1)}, ValueError, "domain contains NaN or infinity"),
        ({"input_limits": (0.5, 1)}, ValueError, "torque=0.*input_limits"),
        ({"Q": lambda dx, p: 1 + dx @ dx}, ValueError, "must be 0 at dx=0"),
        (
            {"Q": lambda dx, p: dx[0] ** 2 * np.sqrt(0.5 + dx[1])},
            ValueError,
            "state cost.*NaN.*omega=-",
        ),
        ({"Q": -I2}, ValueError, "state cost is negative"),
        ({"degree": 1}, ValueError, "degree must be at least 2"),
        ({"degree": 4.5}, TypeError, "degree must be an integer"),
        ({"basis": [(2, 0)]}, ValueError, "either degree or basis"),
        (
            {"degree": None, "basis": [(2, 0), (0, 2), (2, 0)]},
            ValueError,
            r"linearly dependent: \(2, 0\)",
        ),
        ({"degree": None, "basis": Dependent()}, ValueError, "linearly dependent: function 2"),
        ({"degree": None, "basis": WrongGradient()}, ValueError, "not the gradient"),
        ({"degree": None, "basis": [(1, 0), (0, 2)]}, ValueError, "sum to at least 2"),
        ({"degree": None, "basis": [(2,), (4,)]}, ValueError, "2 exponents"),
        ({"projection": "collocation"}, ValueError, "projection must be one of"),
        ({"initial_law": [1, 2]}, TypeError, "initial_law must be a function"),
        ({"initial_law": lambda x: x}, ValueError, "initial_law returned 2 values"),
        ({"initial_law": lambda x: 0 * x[0]}, SynthesisError, "not admissible"),
    ],
)
def test_nonlinear_design(arguments, kind, message):
    with pytest.raises(kind, match=message):
        nonlinear(**{"plant": PLANT} | arguments)


@pytest.mark.parametrize(
    ("args", "options", "kind", "message"),
    [
        ((A, B, lambda dx, p: dx @ dx, 1), {}, TypeError, r"called as Q\(params\)"),
        ((A, B, I2), {}, TypeError, r"missing \['R'\]"),
        ((A, B, I2, 1), {"da": {}}, TypeError, r"unexpected \['da'\]"),
        ((A, [0, 1, 0], I2, 1), {}, ValueError, "B has shape"),
        (([[0, 1]], B, I2, 1), {}, ValueError, "A has shape"),
        (([[0, np.inf], [0, 0]], B, I2, 1), {}, ValueError, "A contains NaN or infinity"),
        ((A, B, I2, 1, I2), {}, ValueError, "N has shape"),
        ((A, B, I2, 1), {"dA": {"k": np.eye(3)}}, ValueError, r"dA\['k'\] has shape"),
        ((A, B, I2, 1), {"dA": I2}, TypeError, "dA must be a dict"),
        ((A, B, I2, 1), {"method": "matlab"}, ValueError, "method must be one of"),
        ((A, B, I2, 1), {"integral_action": [[1, 0]]}, ValueError, r"must be \(3, 3\)"),
        (
            ([[0, 1, 0], [-1, 0, 0], [0, 0, 1]], [0, 1, 1], np.diag([0, 0, 1]), 1),
            {},
            SynthesisError,
            "1j.*not detectable",
        ),
        ((A, B, -I2, 1), {}, SynthesisError, "no stabilising solution"),
        ((lambda p: ct.tf(1, [1, 0]), 1, 1), {}, TypeError, "state space form"),
        ((lambda p: p["a"], 1, 1, 1), {}, ValueError, "unknown parameter 'a'.*params="),
        ((PLANT, I2, 1), {"dA": {"k": I2}}, ValueError, "does not depend on 'k'"),
        ((ct.ss(2, 0, 1, 0, 1), 1, 1), {}, SynthesisError, "not stabilisable.*mode at 2"),
    ],
)
def test_lqr_design(args, options, kind, message):
    with pytest.raises(kind, match=message):
        lqr_sensitivity(*args, **options)


@pytest.mark.parametrize("make", [nonlinear, lqr])
@pytest.mark.parametrize(
    ("use", "kind", "message"),
    [
        (lambda d: d.neoc({"mas": 2}), ValueError, "did you mean 'mass'"),
        (lambda d: d.recalculate({"mas": 2}), ValueError, "did you mean 'mass'"),
        (lambda d: d.nominal.closed_loop({"mas": 2}), ValueError, "did you mean 'mass'"),
        (lambda d: d.controller(["mas"]), ValueError, "did you mean 'mass'"),
        (lambda d: d.max_perturbation(0.1, "mas"), ValueError, "did you mean 'mass'"),
        (lambda d: d.neoc({"fixed": 2}), ValueError, "not among the varied.*recalculate"),
        (lambda d: d.neoc({"mass": np.inf}), ValueError, "'mass' is inf"),
        (lambda d: d.neoc({"mass": "heavy"}), TypeError, "real scalar"),
        (lambda d: d.neoc({"r": -1}), ValueError, "R must be positive definite"),
        (lambda d: d.neoc({"wind": 0.5}), SynthesisError, "no input holds.*as a function"),
        (lambda d: d.neoc({"wind": 0.5}), ValueError, "no input holds"),
        (lambda d: d.neoc({}, order=3), ValueError, "order must be"),
        (lambda d: d.homotopy({}, steps=0), ValueError, "steps must be at least 1"),
        (lambda d: d.homotopy({}, steps=2, tol=1), ValueError, "either steps or tol"),
        (lambda d: d.steps_needed({}, -1), ValueError, "tol must be positive"),
        (lambda d: d.max_perturbation(1, {"mass": 0}), ValueError, "direction must change"),
        (lambda d: d.nominal([1, 2, 3]), ValueError, r"x has shape \(3,\)"),
    ],
)
def test_using_a_design(make, use, kind, message):
    def update(t, x, u, p):
        return [x[1] + p["wind"], u[0] / p["mass"]]

    plant = system(update, mass=1.0, wind=0.0, r=1.0, fixed=1.0)
    with pytest.raises(kind, match=message):
        use(
            make(plant, R=lambda p: p["r"], vary=["mass", "r"])
            if "holds" not in message
            else make(plant)
        )


def test_equilibrium_function_that_forgets_a_parameter():
    design = design_for(CASES["pvtol"], degree=4, equilibrium=lambda p: (0, [0, 39.2]))
    with pytest.raises(ValueError, match=r"at m=5 is not an equilibrium.*x\[4\]"):
        design.neoc({"m": 5})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"degree": 12}, "degree=5 would fit"),
        ({"degree": 10**9}, "degree=5 would fit"),
        ({"degree": 4, "projection": "galerkin"}, "no degree fits.*least-squares"),
    ],
)
def test_size_limits_are_enforced_before_allocating(options, message):
    tracemalloc.start()
    with pytest.raises(ValueError, match=message):
        design_for(CASES["allen_cahn"], **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


@pytest.mark.parametrize("design", [nonlinear, lqr])
def test_parameter_without_effect_warns_only_if_named(design):
    plant = system(pendulum, m=1.0, unused=3.0)
    assert design(plant).vary == ["m", "unused"]
    with pytest.warns(NEOCWarning, match="'unused' in vary has no effect") as caught:
        design(plant, vary=["m", "unused"])
    assert caught[0].filename == __file__


def test_kink_in_a_parameter_warns():
    with pytest.warns(NEOCWarning, match="not smooth in 'a'"):
        lqr_sensitivity(lambda p: abs(p["a"]), 1, 1, 1, params={"a": 0}, vary="a")


def test_basis_that_is_worse_than_lqr_warns():
    with pytest.warns(NEOCWarning, match="more than LQR"):
        pendulum_design(
            basis=[(2, 0), (1, 1), (0, 2)],
            degree=None,
            domain=(-0.9, 0.9),
            projection="galerkin",
            Q=I2 / 100,
        )
