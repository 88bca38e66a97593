"""A grid of nodes in a box of parameters, and how the laws at its nodes are blended.

Each node brings a law and its slopes. Cubic Hermite interpolation is then a weighted mean of
the NEOC laws of the nodes around a point, each taken only part of the way there:

    u = sum of h(s) (u_node + du_node/dp (p - p_node) / (1 + 2 s)),    h = (1 - s)^2 (1 + 2 s),

where s is the share of the cell between node and point. With several parameters the h multiply.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array

MOST_FOLLOWED = 8  # parameters of one law
_ROUNDING = 1e-13  # an interpolated signal on the edge of a range may pass it by this share


class NodeShare(NamedTuple):
    node: int  # in row-major order
    weight: Array  # at each point
    offset: Array  # (parameters, points): by which that node's law is extrapolated


@dataclass(frozen=True)
class Grid:
    axes: tuple[Array, ...]  # the nodes' values of each parameter, ascending
    logarithmic: tuple[bool, ...]  # laws tend to follow powers of a parameter that is positive

    @classmethod
    def spanning(cls, ranges: Array) -> "Grid":
        """Return the corners of a box, given as rows (low, high)."""
        return cls(
            tuple(ranges.T.copy()),
            tuple(bool(0 < low < high < 1e3 * low) for low, high in ranges.T),
        )

    @property
    def ranges(self) -> Array:
        return np.array([[axis[end] for axis in self.axes] for end in (0, -1)], float)

    @property
    def nodes(self) -> list[tuple[float, ...]]:
        return list(product(*(axis.tolist() for axis in self.axes)))

    def scaled(self, values: Array) -> Array:
        """Map each row of values from its range to (-1, 1). Those beyond it go to its ends."""
        result, (low, high) = np.empty(values.shape), self.ranges.reshape(2, -1)
        for j, row in enumerate(values):
            row = np.minimum(np.maximum(row, low[j]), high[j])
            if self.logarithmic[j]:
                result[j] = np.log(row / low[j]) / math.log(high[j] / low[j])
            else:
                result[j] = (row - low[j]) / (high[j] - low[j])
        return 2 * result - 1

    def unscaled(self, places: Array) -> Array:
        rows = zip(places, self.ranges.reshape(2, -1).T, strict=True)
        values = [
            self.between(j, low, high, (row + 1) / 2).clip(low, high)
            for j, (row, (low, high)) in enumerate(rows)
        ]
        return np.reshape(values, places.shape)

    def between(self, j: int, low: Any, high: Any, share: Any = 0.5) -> Any:
        return low * (high / low) ** share if self.logarithmic[j] else low + share * (high - low)

    @property
    def cells(self) -> list[tuple[tuple[float, float], ...]]:
        return list(product(*(list(pairwise(axis.tolist())) for axis in self.axes)))

    def centre(self, cell: Sequence[tuple[float, float]], share: float = 0.5) -> tuple[float, ...]:
        return tuple(self.between(j, *edges, share) for j, edges in enumerate(cell))

    def cell_of(self, point: Sequence[float]) -> tuple[tuple[float, float], ...]:
        firsts = (axis[1:-1].searchsorted(v) for axis, v in zip(self.axes, point, strict=True))
        return tuple(tuple(a[i : i + 2].tolist()) for a, i in zip(self.axes, firsts, strict=True))

    def scattered(self, count: int, seed: int) -> list[tuple[float, ...]]:
        """Return random points, about equally many in each cell, and some near their faces."""
        rng, cells = np.random.default_rng(seed), self.cells
        spread = len(self.axes) ** -0.5
        shares = rng.beta(spread, spread, (count, len(self.axes)))
        chosen = (cells[k] for k in np.resize(rng.permutation(len(cells)), count))
        return [
            tuple(float(self.between(j, *edges, row[j])) for j, edges in enumerate(cell))
            for cell, row in zip(chosen, shares, strict=True)
        ]

    @property
    def checkpoints(self) -> list[tuple[float, ...]]:
        """The nodes, and the centres of the cells. Of very many corners, a few stand for all."""
        if len(self.axes) <= 3:
            nodes = self.nodes
        else:  # spread evenly through the list of all nodes, which may be far too long to make
            sizes, nodes = [len(axis) for axis in self.axes], []
            for seventh in range(8):
                k = (2 * seventh * (math.prod(sizes) - 1) + 7) // 14
                places = (k // math.prod(sizes[j + 1 :]) % size for j, size in enumerate(sizes))
                nodes.append(tuple(float(a[i]) for a, i in zip(self.axes, places, strict=True)))
        return sorted({*nodes, *map(self.centre, self.cells)})

    def split(self, j: int, value: float) -> "Grid":
        axes = list(self.axes)
        axes[j] = np.union1d(axes[j], value)
        return replace(self, axes=tuple(axes))

    def outside(self, names: Sequence[str], point: Sequence[float] | Array) -> str:
        """Say which parameter is outside its range, if any."""
        for name, axis, value in zip(names, self.axes, point, strict=True):
            slack = _ROUNDING * max(abs(axis[0]), abs(axis[-1]))
            if not axis[0] - slack <= value <= axis[-1] + slack:
                ends = f"({axis[0]:g}, {axis[-1]:g})"
                return f"{name}={value:.6g} is outside the schedule's range {ends}"
        return ""

    def shares(self, points: Array) -> list[NodeShare]:
        """Return the part of each node around some points of the box, which are columns."""
        shares: list[tuple[int, Any, tuple[Array, ...]]] = [(0, 1.0, ())]
        for axis, logarithmic, values in zip(self.axes, self.logarithmic, points, strict=True):
            cells, sides = (axis.searchsorted(values, "right") - 1).clip(0, len(axis) - 2), []
            for index in np.union1d(cells, cells + 1).tolist():
                node, other = axis[index], axis[np.where(cells == index, cells + 1, cells)]
                move = node * np.log(values / node) if logarithmic else values - node
                s = move / (node * np.log(other / node) if logarithmic else other - node)
                s = np.where((cells == index) | (cells + 1 == index), s, 1)
                sides.append((index, (1 - s) ** 2 * (1 + 2 * s), move / (1 + 2 * s)))
            shares = [
                (node * len(axis) + i, weight * h, (*offset, move))
                for node, weight, offset in shares
                for i, h, move in sides
            ]
        return [
            NodeShare(k, weight, np.array(moves)) for k, weight, moves in shares if weight.any()
        ]
