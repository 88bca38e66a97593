"""A law as arrays and names, and the arithmetic that evaluates it.

    u = clip(u_eq(p) + sum over nodes of weight(p) W_node(p) features_node(z)),  z = dx / scale

The features are 1, z, the last layer of a network and some monomials; a node has either of the
last two, or neither. Outside the polytope ``reach @ z <= 1`` its part grows linearly along rays.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from .._numerics.network import unit
from .._problem.regulator import wrapped
from .._problem.timebase import Timebase
from .._tuning.grid import Grid, Share
from .._types import Array


@dataclass(frozen=True)
class Piece:
    """The law of one node."""

    reach: Array  # (faces, n)
    layers: tuple[Array, ...]  # each (units, inputs + 1), with the biases last
    fade: Array  # (n,): the linear features are z / (1 + fade . z^2)
    tree: Array  # (terms, 2): each monomial is the latest of one degree less, times one state
    weights: Array  # (features, 1 + parameters, m): the law, then its slope by each parameter

    @cached_property
    def _levels(self) -> list[tuple[Array, Array, Array]]:
        """For each degree: the rows of its monomials, of their parents, and their last factors."""
        degrees, latest, parents = self.tree[:, 0], {0: 0}, []
        for row, degree in enumerate(degrees.tolist(), 1):
            parents.append(latest[degree - 1])
            latest[degree] = row
        members = (np.flatnonzero(degrees == degree) for degree in np.unique(degrees))
        return [(rows + 1, np.array(parents)[rows], self.tree[rows, 1]) for rows in members]

    def features(self, z: Array) -> Array:
        """Return the features at the columns of z, as they are continued beyond `reach`."""
        stretch = (self.reach @ z).max(axis=0, initial=1)
        hidden = z = z / stretch
        for layer in self.layers:
            hidden = unit(layer[:, :-1] @ hidden + layer[:, -1:])
        monomials = np.ones((len(self.tree) + 1, z.shape[1]))
        for rows, parents, factors in self._levels:
            monomials[rows] = monomials[parents] * z[factors]
        return stretch * np.concatenate(
            [
                monomials[:1],
                z / (1 + self.fade @ z**2),
                hidden[: len(hidden) * bool(self.layers)],
                monomials[1:],
            ]
        )


class Operating(NamedTuple):
    """What goes with the trim. In `Tables.trim` these lie end to end."""

    x: Array  # with zeros for any integrators
    u: Array  # all of the plant's inputs
    low: Array  # the limits of the controlled ones; zero where there is none
    high: Array
    drift: Array  # of the plant's states, in steady motion


@dataclass(frozen=True)
class Tables:
    states: tuple[str, ...]  # the plant's, then any integrators
    inputs: tuple[str, ...]
    parameters: tuple[str, ...]
    timebase: Timebase
    controlled: Array  # (m,) indices
    limited: Array  # (2, m) of bool
    angles: Array  # (n,) of bool
    integrated: Array  # (integrators, plant's states)
    scale: Array  # (n,)
    region: Array  # (2, n): the extent of the tested runs, in z
    defaults: Array  # (parameters,)
    grid: Grid
    trim: Array  # (orders of each parameter..., entries): Chebyshev coefficients of `Operating`
    pieces: tuple[Piece, ...]  # one for each node; without parameters, any number, which add up
    error: float = 0.0

    @property
    def nplant(self) -> int:
        return self.integrated.shape[1]

    def coordinate(self, j: int, value: float) -> float:
        """Map a parameter's range to (-1, 1)."""
        low, high = self.grid.axes[j][[0, -1]]
        if self.grid.logarithmic[j]:
            return 2 * math.log(value / low) / math.log(high / low) - 1
        return float(2 * (value - low) / (high - low) - 1)

    def operating(self, point: Iterable[float]) -> Operating:
        entries = self.trim
        for j, value in enumerate(point):
            entries = np.tensordot(
                chebvander(self.coordinate(j, value), len(entries) - 1)[0], entries, 1
            )
        sizes = [len(self.states), len(self.inputs), len(self.controlled), len(self.controlled)]
        return Operating(*np.split(entries, np.cumsum(sizes)))


class Evaluator:
    """The law of some `Tables` at one point of their parameters."""

    def __init__(self, tables: Tables, point: Iterable[float]) -> None:
        self.tables, self.trim = tables, tables.operating(point)
        self.limits = np.where(
            tables.limited, [self.trim.low, self.trim.high], [[-np.inf], [np.inf]]
        )
        fixed = (Share(node, 1, np.zeros(0)) for node in range(len(tables.pieces)))
        shares = tables.grid.shares(point) if tables.parameters else fixed
        self._parts = [
            (tables.pieces[node], weight * (np.append(1, offset) @ tables.pieces[node].weights).T)
            for node, weight, offset in shares
        ]

    def wrapped(self, x: Array) -> Array:
        dx = (x.T - self.trim.x).T
        dx[self.tables.angles] = wrapped(dx[self.tables.angles])
        return dx

    def deviation(self, dx: Array) -> Array:
        z = dx.reshape(len(dx), -1) / self.tables.scale[:, None]
        du = sum((weights @ piece.features(z) for piece, weights in self._parts), np.zeros(()))
        return du.reshape(-1, *dx.shape[1:])

    def __call__(self, x: Array) -> Array:
        controlled, u = self.tables.controlled, np.tile(self.trim.u, (*x.shape[1:], 1))
        u[..., controlled] = (u[..., controlled] + self.deviation(self.wrapped(x)).T).clip(
            *self.limits
        )
        return u.T
