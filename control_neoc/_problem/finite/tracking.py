"""A reference to follow, and the cost of leaving it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from ..._model.calls import vector_of
from ..._model.plant import Plant
from ..._types import Array, Params

_RINGING = 0.02  # of a signal's range: a spline that swings by more is following a step


def unwrapped(values: Array, rows: Array, first: Array) -> Array:
    """Return signals whose `rows` have no jumps by a turn, and start on the turn of `first`."""
    values = values.copy()
    values[rows] = np.unwrap(np.column_stack([first, values])[rows])[:, 1:]
    return values


class Reference:
    """Of the states, or else of the outputs `rows`, and then of the inputs."""

    def __init__(
        self, plant: Plant, times: Array, values: Array, rows: Sequence[int] | None = None
    ) -> None:
        self._plant, self.rows = plant, None if rows is None else list(rows)
        self._smooth = CubicSpline(times, values, axis=1)
        self._monotone = PchipInterpolator(times, values, axis=1)
        middles = (times[1:] + times[:-1]) / 2
        swing = np.abs(self._smooth(middles) - self._monotone(middles)).max(axis=1)
        self._rings = (swing > _RINGING * np.ptp(values, axis=1))[:, None]

    def __call__(self, times: Array) -> Array:
        """Join the samples by splines, but without ringing at a step."""
        return np.where(self._rings, self._monotone(times), self._smooth(times))

    def followed(self, t: Any, x: Array, u: Array, params: Params) -> Array:
        if self.rows is None:
            return x
        return vector_of(self._plant.output, t, x.copy(), u.copy(), params)[self.rows]

    def cost(
        self, Q: Array, R: Array, x: Array, u: Array, t: Any, wanted: Array, params: Params
    ) -> Any:
        error = self.followed(t, x, u, params) - wanted[: len(Q)]
        du = u - wanted[len(Q) :]
        return error @ (Q @ error) + du @ (R @ du)
