"""A law along a trajectory: polynomials in time, one to an interval."""

from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._types import Array


@dataclass(frozen=True)
class TimeVaryingLaw:
    """demand = u(t) + K(t) (x - x(t)). Before and after its times, it is as at the nearer end."""

    breaks: Array  # (intervals + 1,)
    coefficients: Array  # (intervals, powers, n + m + m n), of the share of the interval
    nstates: int

    @cached_property
    def _inner(self) -> list[float]:
        return list(self.breaks[1:-1] - 1e-9 * np.diff(self.breaks)[:-1])  # t may be a rounded step

    def at(self, t: float) -> tuple[Array, Array, Array]:
        """Return x, u and K."""
        k, n = bisect_right(self._inner, t), self.nstates
        start, end = self.breaks[k : k + 2].tolist()
        share = min(max((t - start) / (end - start), 0.0), 1.0)
        values = (share ** np.arange(self.coefficients.shape[1])).dot(self.coefficients[k])
        m = (len(values) - n) // (n + 1)
        return values[:n], values[n : n + m], values[n + m :].reshape(m, n)

    def __call__(self, t: float, x: Array) -> Array:
        states, inputs, gain = self.at(t)
        return ((x.T - states).dot(gain.T) + inputs).T
