"""The numerical building blocks, against closed forms and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_neoc._numerics.differences import jacobian, quadratic_part
from control_neoc._numerics.integration import integrate_through
from control_neoc._numerics.matrix_equations import Lyapunov
from control_neoc._numerics.runs import integrate


@pytest.mark.parametrize("fast", [2, 1e5])
@pytest.mark.parametrize("warned", [True, False])
def test_simulation_with_stiff_and_diverging_runs(fast, warned):
    def rate(z):
        return np.array([z[0] ** 3 - z[0], -fast * z[1], z[0] ** 2 + z[1] ** 2])

    starts = np.array([[0.5, -0.9, 1.1], [1, 0, 0]])
    runs = integrate(rate, starts, np.array([-1, -fast if warned else -1]))
    exact = -np.log(1 - starts[0, :2] ** 2) / 2 + starts[1, :2] ** 2 / (2 * fast)
    assert runs.settled.tolist() == [True, True, False]
    assert_allclose(runs.cost[:2], exact, rtol=5e-5)


@pytest.mark.parametrize("guess", [1e-3, 1, 1e5])
def test_derivatives_whatever_the_guess_of_scale(guess):
    def function(x):
        return np.array(
            [
                np.exp(np.sin(x[0])) - 1 + x[1] * np.abs(x[1]),
                np.clip(x[0], -0.1, 0.2) + np.sin(x[1]),
            ]
        )

    slopes, missing, kinked = jacobian(function, np.zeros(2), np.full(2, guess))
    assert not missing.any()
    assert not kinked.any()
    assert_allclose(slopes, [[1, 0], [1, 1]], atol=1e-4 if guess > 1 else 1e-7)


def test_quadratic_part():
    Q = quadratic_part(
        lambda x: 1 - np.cos(x[0] - 2 * x[1]) + x[0] ** 3 + x[2] ** 4, np.array([1, 3, 2])
    )
    assert_allclose(Q, [[0.5, -1, 0], [-1, 2, 0], [0, 0, 0]], atol=1e-9)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("kind", ["mixed", "real poles", "defective", "nearly defective"])
def test_many_lyapunov_solves_whatever_the_eigenvectors(kind, discrete):
    n, rng = 60, np.random.default_rng(0)
    noise, C = rng.normal(size=(2, n, n)) / n**0.5
    A = {
        "mixed": 0.5 * noise,
        "real poles": 0.2 * (noise + noise.T),
        "defective": 0.5 * np.eye(n, k=1),
        "nearly defective": 0.5 * np.eye(n, k=1) + 1e-9 * noise,
    }[kind] - (not discrete) * np.eye(n)
    solver = Lyapunov(A, discrete)
    solver.expect(100)
    X = solver(C + C.T)
    assert_allclose(A.T @ X @ A - X if discrete else A.T @ X + X @ A, -(C + C.T), atol=1e-9)


@pytest.mark.parametrize("fastest", [1, 1e6])
def test_runs_through_given_times_are_right_and_are_lost_alone(fastest):
    """x' = x^2 blows up at 1 / x(0), and y follows an input that jumps at each of the times."""

    def rate(t, state, runs, interval):
        return np.array([state[0] ** 2, fastest * (interval - state[1])])

    starts, times = np.array([[-1, 0.2, 0.8], [0, 0, 0]]), np.array([0, 1, 2.0])
    x, y = integrate_through(rate, starts, times, np.ones(2), 1e-8)
    exact = starts[0] / (1 - np.outer(times, starts[0]))
    exact[2, 2] = np.nan
    assert_allclose(x, exact, rtol=1e-4)
    assert_allclose(y[2, :2], 1 - np.exp(-fastest), rtol=1e-4)
