"""The Hamilton-Jacobi-Bellman residual at sample points.

With the input whitened so that its cost is v'v, and p = grad V,

    r = min over v of  p'(f + g v) + m + v'v  =  p'f + m - |g'p|^2 / 4.

Input limits add the squared distance of the free minimiser from the allowed
interval. That corner is rounded, so that the solution can be differentiated.
An opponent maximises, so its inputs' squares have the other sign: that is Isaacs's equation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...._types import Array

_ROUNDING = 0.3  # half-width of the rounded corner, as a share of the limit


@dataclass(frozen=True)
class Evaluation:
    """The residual and its derivatives with respect to p."""

    residual: Array  # (M,)
    velocity: Array  # (n, M): dr/dp = f + g v
    freedom: Array  # (m, M): d2r/dp2 = -g diag(freedom) g' / 2


@dataclass(frozen=True)
class Hamiltonian:
    """The plant and cost at M points."""

    drift: Array  # (n, M)
    gain: Array  # (m, n, M)
    cost: Array  # (M,)
    limits: Array | None = None  # (2, m): room below and above the trim, both positive
    signs: Array | float = 1.0  # (m, 1): -1 for an opponent's input

    def defined(self) -> Array:
        """Return which points have finite data."""
        return np.isfinite(self.drift.sum(axis=0) + self.gain.sum(axis=(0, 1)) + self.cost)

    def silenced(self, kept: Array | None = None) -> "Hamiltonian":
        """Return a copy in which only the `kept` points, or the defined ones, have a residual."""
        kept = self.defined() if kept is None else kept
        if kept.all():
            return self
        drift, gain, cost = (np.where(kept, a, 0) for a in (self.drift, self.gain, self.cost))
        return replace(self, drift=drift, gain=gain, cost=cost)

    def free_input(self, costate: Array) -> Array:
        return -0.5 * self.signs * np.einsum("jip,ip->jp", self.gain, costate)

    def velocity(self, inputs: Array) -> Array:
        return self.drift + np.einsum("jip,jp->ip", self.gain, inputs)

    def __call__(self, costate: Array) -> Evaluation:
        free = self.free_input(costate)
        inputs, freedom, gained = free, self.signs * np.ones_like(free), self.signs * free**2
        if self.limits is not None:
            for sign, room in zip((-1, 1), self.limits, strict=True):
                excess, slope, curvature = _rounded_square(sign * free, room[:, None])
                inputs, freedom = inputs - sign * slope / 2, freedom - curvature / 2
                gained = gained - excess
        residual = np.einsum("ip,ip->p", costate, self.drift) + self.cost - gained.sum(axis=0)
        return Evaluation(residual, self.velocity(inputs), freedom)


def continuous_points(series: Sequence[Hamiltonian]) -> Array:
    """Return the points at which five evenly spaced samples show no jump and no gap.

    As a trim moves, a point may cross a switch in the plant, or the edge of where it is
    defined. A difference across that would outweigh all other points.
    """
    kept = np.logical_and.reduce([data.defined() for data in series])
    for name in ("drift", "gain", "cost"):
        a, b, c, d, e = (getattr(data, name).reshape(-1, len(kept))[:, kept] for data in series)
        change, bend = np.abs(e - a).max(axis=0), np.abs(a + e - 4 * (b + d) + 6 * c).max(axis=0)
        usual = np.quantile(change, 0.9) + 1e-9 * np.abs(c).mean()
        kept[kept] = bend <= np.maximum(3 * usual, 0.1 * change)
    return kept


def _rounded_square(demand: Array, room: Array) -> tuple[Array, Array, Array]:
    """Return max(demand - room, 0)^2 averaged over a hat window, and two derivatives."""
    width = _ROUNDING * np.where(np.isfinite(room), room, 1)
    y = np.maximum((demand - room) / width, -1)
    inside = np.minimum(y, 1)
    beyond, left, right = y - inside, inside + 1, np.maximum(inside, 0)
    curvature = left**2 - 2 * right**2
    slope = (left**3 - 2 * right**3) / 3
    value = (left**4 - 2 * right**4) / 12
    return width**2 * (value + beyond * (2 + beyond)), width * (slope + 2 * beyond), curvature
