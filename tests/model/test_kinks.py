"""Traced slopes against differences, exactly at the zeros and kinks of random expressions."""

import numpy as np
import pytest

from control_neoc._model.kernels import differentiated
from control_neoc._model.model import Model

PIECES = [
    lambda a, b: np.sign(a) * np.minimum(abs(a), 5),
    lambda a, b: a * np.hypot(a, b),
    lambda a, b: np.sqrt(np.maximum(a - 2, 0)) + b,
    lambda a, b: np.maximum(a, 0) ** 1.5 * np.maximum(a, 0) - b,
    lambda a, b: np.where(a > 0, a, 0) + np.where(a < 0, a, 0),
    lambda a, b: np.maximum(a, b) + np.minimum(a, b),
    lambda a, b: np.where(a == 0, 0, np.sin(a)),
    lambda a, b: np.nan_to_num(np.sqrt(a - 9)) + a,
    lambda a, b: np.clip(a, -1, 1) * b,
    lambda a, b: abs(a - b),
    lambda a, b: a * abs(a) + np.tanh(b),
]
POINTS = np.array(np.meshgrid([0.0, 1, -1, 0.5], [0.0, 1, -1])).reshape(2, -1)


@pytest.mark.parametrize("seed", range(60))
def test_slopes_lie_between_the_two_sides(seed):
    outer, left, right = np.random.default_rng(seed).choice(PIECES, 3)

    def function(x, params=None):
        return [outer(np.tanh(left(x[0], x[1])), right(x[1], x[0])) + 0 * x[0]]

    model, h = Model(function, 1, "f"), 1e-6
    kernel = model.jacobian({}, np.full(2, h), POINTS)[1][:, 0]
    assert not model.pointwise
    table = differentiated(model.trace({}, [POINTS]).table, 2)(POINTS)[:2].T
    with np.errstate(invalid="ignore"):
        for point, *found in zip(POINTS.T, kernel, table, strict=True):
            # Where the function has a gradient, the slopes all around the point agree on it.
            around = point[:, None] + 1e-5 * np.array([np.cos(range(1, 40)), np.sin(range(1, 40))])
            sides = (
                np.array(
                    [
                        function(around + d)[0] - function(around - d)[0]
                        for d in 1e-9 * np.eye(2)[..., None]
                    ]
                )
                / 2e-9
            )
            assert (sides.min(axis=1) - 2e-2 <= found).all()
            assert (found <= sides.max(axis=1) + 2e-2).all()


def test_slopes_that_differ_from_the_functions_are_replaced_by_differences():
    model = Model(lambda x, p: [np.floor(x[0] * 2.0**40) / 2.0**40], 1, "f")
    points, steps = np.array([[0.3, 0.7, 1.1]]), np.array([1e-6])
    assert not model.confirm_slopes({}, steps, points)
    assert model.jacobian({}, steps, points)[1].ravel() == pytest.approx(1, rel=1e-5)
