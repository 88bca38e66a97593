"""The numerical building blocks, against closed forms and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_neoc._numerics.differences import jacobian, quadratic_part
from control_neoc._numerics.simulation import simulate


@pytest.mark.parametrize("fast", [2, 1e5])
@pytest.mark.parametrize("warned", [True, False])
def test_simulation_with_stiff_and_diverging_runs(fast, warned):
    def rate(z):
        return np.array([z[0] ** 3 - z[0], -fast * z[1], z[0] ** 2 + z[1] ** 2])

    starts = np.array([[0.5, -0.9, 1.1], [1, 0, 0]])
    runs = simulate(rate, starts, np.array([-1, -fast if warned else -1]))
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
