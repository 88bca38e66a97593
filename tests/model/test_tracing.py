"""A trace gives what single calls give, and its derivatives what differences give."""

import math
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from math import atan2, sin, sqrt

import numpy as np
import pytest
import scipy.interpolate
from numpy.testing import assert_allclose

from control_neoc._model import kernels
from control_neoc._model.model import Model

from ..helpers import pendulum_design, system

M = np.array([[1.0, 2, 0], [0, 1, 3], [4, 0, 1]])
SPLINE = scipy.interpolate.CubicSpline([-3, 0, 1, 3], [1, 0, 2, 0])


def helper(value):
    return sin(value) + math.exp(value)


def filled(x, p):
    result = np.zeros(3)
    result[0], result[1:] = sin(x[0]), x[:2] * x[2]
    return result


def through_a_view(x, p):
    tail = x[1:]
    tail *= 2
    first = x[0]
    x[0] = 5
    return x + first


def through_a_borrowed_view(x, p):
    flat = x.reshape(-1)
    x[0] = 5
    return flat


def guarded(x, p):
    try:
        return [sqrt(x[0]), x[1], x[2]]
    except ValueError:
        return [0, 0, 0]


def hiding(x, p):
    try:
        return SPLINE(x[0]) * x
    except BaseException:
        return x


def iterated(x, p):
    root = 1.0
    while abs(root**2 - 1 - x[0] ** 2) > 1e-9:
        root = (root + (1 + x[0] ** 2) / root) / 2
    return root * x


class Rig:
    def __init__(self):
        self.gain = 2

    def update(self, x, p):
        return [self.bent(value) for value in x]

    def bent(self, value):
        return self.gain * math.cos(value)

    __call__ = update


TRACED = [
    lambda x, p: [helper(x[0]), atan2(x[1], 2), math.hypot(x[0], x[2])],
    lambda x, p: [max(x[0], 0), min(x[1], x[2], 0.3), float(x[2])],
    lambda x, p: x / np.linalg.norm(x) + x.sum() + np.mean(x) + x @ x,
    lambda x, p: x * x.max() if np.any(x > 0.9) else x[::-1],
    lambda x, p: np.array([1.0, 2, 3]) * x + M @ x**3 + x @ M + M.dot(x),
    lambda x, p: np.linalg.solve(np.array([[2 + x[0], 0, 1], [0, 3, x[1]], [0, 0, 2]]), x),
    lambda x, p: np.linalg.inv(M + x[0] * np.eye(3) / 9) @ np.asarray(x, dtype=float),
    lambda x, p: np.cross(x, [1, 2, x[0]]) + np.roll(x, 1) + np.concatenate([[0], np.diff(x)]),
    lambda x, p: np.where(x > 0, np.clip(x, -0.2, 0.4), np.interp(x, [-1, 1], [3, 4])),
    lambda x, p: [math.erf(x[0]), np.sign(x[1]), (x[2] > 0) * 2],
    lambda x, p: x if isinstance(x, np.ndarray) and np.isscalar(x[0]) else -x,
    lambda x, p: [(sin(x[0]) > 0) + (sin(x[1]) > 0), x[0] % 0.3, np.round(5 * x[1])],
    lambda x, p: np.nan_to_num(np.sqrt(x), nan=2.0) + np.sinc(x) + np.sum(np.maximum(x, 0)),
    lambda x, p: np.clip([x[0], 2.0, x[1]], -0.5, 0.5) + np.outer(x, x) @ x + np.diag(x) @ x,
    lambda x, p: [p.get("k", 2) * x[0], x[1] ** -2, 2 ** x[2] if -0.5 < x[0] < 0.5 else 0],
    lambda x, p: np.hstack([x[:2], np.polyval([1, 2, 3], x[2])]),
    partial(lambda scale, x, p: [scale * sin(value) for value in x], 3),
    Rig().update,
    filled,
    through_a_view,
    through_a_borrowed_view,
    Rig(),
]
POINTWISE = [
    lambda x, p: SPLINE(x),
    lambda x, p: [math.gamma(value + 2) for value in x],
    lambda x, p: [[3, 5, 7][int(x[0] + 1)], 0, 0],
    guarded,
    iterated,
    hiding,
]


@pytest.mark.parametrize("count", [3, 7, 200])
@pytest.mark.parametrize("function", TRACED + POINTWISE)
def test_many_points_give_what_single_calls_give(function, count):
    x = np.random.default_rng(count).uniform(-1, 1, (3, count))
    before, wrapped = x.copy(), Model(function, 3, "f")
    with np.errstate(all="ignore"):
        singles = np.array([function(column.copy(), {}) for column in x.T], float).T
    assert_allclose(wrapped({}, x), singles, rtol=1e-12, atol=1e-14)
    assert np.array_equal(x, before)
    if count == 200:
        assert bool(wrapped.pointwise) == (function in POINTWISE)


def test_the_users_function_and_module_are_left_alone():
    Model(filled, 3, "f")({}, np.ones((3, 9)))
    assert (filled.__globals__["sin"], filled.__globals__["np"]) == (math.sin, np)


def test_points_where_the_function_raises_are_nan():
    x = np.linspace(-3, 1, 40)[None]
    result = Model(lambda x, p: sqrt(x[0]), 1, "f")({}, x)
    assert np.array_equal(np.isnan(result), x < 0)


def test_the_printed_design_says_why_it_calls_point_by_point():
    plant = system(lambda t, x, u, p: [x[1], math.erfc(x[0]) - 1 + u[0]])
    assert "point by point" in str(pendulum_design(plant, degree=2, domain=(-1, 1)))
    assert "plain number (line" in str(pendulum_design(plant, degree=2, domain=(-1, 1)))
    assert "point by point" not in str(
        pendulum_design(system(lambda t, x, u, p: [x[1], sin(x[0]) + u[0]]))
    )


UNARY = [np.sin, np.cos, np.tanh, np.arctan, np.square, lambda a: np.sqrt(1 + a * a), math.erf]
BINARY = [
    np.add,
    np.subtract,
    np.multiply,
    lambda a, b: a / (2 + b * b),
    lambda a, b: a * np.exp(-b * b),
]


def random_function(seed):
    rng = np.random.default_rng(seed)
    steps = [(rng.integers(7), rng.integers(5), *rng.integers(4 + k, size=2)) for k in range(12)]

    def function(x, p):
        values = [*x, p["k"]]
        for first, second, i, j in steps:
            values.append(BINARY[second](UNARY[first](values[i]), values[j]))
        return values[-2:]

    return function


@pytest.mark.parametrize("seed", range(20))
def test_exact_derivatives_agree_with_their_differenced_twin(seed):
    traced, twin = (Model(random_function(seed), 2, "f", ["k"]) for _ in range(2))
    twin.obstacle, rng = "it is the twin", np.random.default_rng(seed)
    x, weights, steps = rng.uniform(-1, 1, (3, 20)), rng.normal(size=(2, 20)), np.full(3, 1e-6)
    for params in ({"k": 0.7}, {"k": -0.2}):
        slopes = [model.jacobian(params, steps, x)[1] for model in (traced, twin)]
        bends = [model.hessian(params, steps, weights, x) for model in (traced, twin)]
        assert_allclose(*slopes, rtol=1e-4, atol=1e-4)
        assert_allclose(*bends, rtol=0.02, atol=0.02)
    assert not traced.pointwise


@pytest.mark.parametrize("compiler", ["cc", "no-such-compiler", "false", "true"])
def test_a_compiler_changes_no_bit_and_leaves_nothing(compiler, tmp_path, monkeypatch, capfd):
    x, params = np.random.default_rng(0).uniform(-1, 1, (3, 50)), {"k": 0.5}
    interpreted = Model(random_function(0), 2, "f").quickly(params, x)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CC", compiler)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(kernels, "_TO_START", 0)
    monkeypatch.setattr(kernels, "_PER_OPERATION", 0)
    model = Model(random_function(0), 2, "f")
    assert all(np.array_equal(model.quickly(params, x), interpreted) for _ in range(2))
    assert [bool(kernel._compiled) for kernel in model._kernels.values()] == [
        bool(compiler == "cc" and shutil.which("cc"))
    ]
    assert (list(tmp_path.iterdir()), capfd.readouterr()) == ([], ("", ""))


def test_kernels_serve_several_threads():
    model, x = (
        Model(random_function(1), 2, "f", ["k"]),
        np.random.default_rng(0).normal(size=(3, 999)),
    )
    cases = [{"k": k} for k in np.linspace(0, 1, 40).tolist()]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda params: model.quickly(params, x), cases))
    assert_allclose(found[::13], [model.plain(params, [x]) for params in cases[::13]], atol=1e-12)
