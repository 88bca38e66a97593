"""What a plan is made of. `newton.py` solves it in NumPy, and `newton.c.in` in C.

A plan has a node at the start of each stage, and one at its end. A node's point is the plant's
states, the last inputs if their moves matter, and the inputs that are held over the stage. All are
scaled deviations from a fixed origin, and costs are in units of a typical run's.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._model.table import NUMBER, Table
from ..._types import Array
from ..links.memory import Memory

# The kinds of limit. The first two give way when they must; the others bind the inputs alone.
ON_STATES, MIXED, ON_INPUTS, BOX = range(4)

TRIES = 3  # sweeps on a guess at the active limits, before the interior-point method starts
MOST_SWEEPS = 40  # of that method, in one Newton step
# Passing a limit by all of its room, at one node, costs this many times what the run does.
SOFT, HARD = 1e5, 1e9
GUESSED = 1e3  # the same for a limit that is guessed to be active, whose multiplier does the rest
LEAST_SHARE = 1e-2  # of a typical run's cost: beside the trim, tolerances shrink no further
CLOCK = "t"  # the parameter by which a receding plan is told the time
OPEN = 1e20  # stands for an infinite bound


class SparseFunction(NamedTuple):
    """Some values and a sparse matrix. The table gives the values, then the entries that vary."""

    table: Table
    rows: Array
    columns: Array
    constants: Array  # the other entries

    @property
    def size(self) -> int:
        return len(self.table.results) + len(self.constants) - len(self.rows)

    @property
    def varies(self) -> bool:
        return len(self.constants) < len(self.rows)


@dataclass(frozen=True, eq=False)
class PlanModel:
    """Each table takes a point, the samples since the last input, what is `given`, and weights."""

    memory: Memory
    stepping: bool  # whether the motion is the next state, and not a rate per sample
    origin: Array  # of the plant's states, and then of its controlled inputs
    scale: Array
    unit: float  # of cost
    move_weight: Array  # (m, m)
    motion: SparseFunction  # with its slopes by the states and the inputs
    bend: Table  # the curvature of the weighted motion, in each input; empty if it has none
    cost: SparseFunction  # of a sample, then its gradient; with a convex Hessian
    limits: SparseFunction  # each at most 0, then their weighted curvatures; with their slopes
    kinds: Array  # of the limits
    linear: bool  # whether one Newton step is exact
    first_bound: int  # where the bounds begin, in what is given
    # Whether it has no trim. Its last stage is then the terminal one, which has a span of zero,
    # and the span of each other is one more than its first sample.
    receding: bool
    turns: Array  # a whole turn, scaled, in each state whose plan may run past one; otherwise 0

    @property
    def m(self) -> int:
        return self.memory.width

    @property
    def n(self) -> int:
        return len(self.origin) - self.m

    @property
    def nx(self) -> int:
        """The states of a node."""
        return self.n + (self.m if self.memory.rated else 0)

    @property
    def nz(self) -> int:
        return self.nx + self.m

    @property
    def nweights(self) -> int:
        return max(self.n, len(self.kinds))

    @property
    def ngiven(self) -> int:
        return self.motion.table.width - self.nz - 1 - self.nweights

    @property
    def ncostates(self) -> int:
        return self.n if len(self.bend.results) else 0

    @property
    def carried(self) -> int:
        """The numbers that each node keeps for the next sample: point, multipliers, costates."""
        return self.nz + len(self.kinds) + self.ncostates

    @cached_property
    def places(self) -> Array:
        """Where the plant's states and the inputs are in a point."""
        return np.r_[: self.n, self.nx : self.nz]

    @cached_property
    def priced(self) -> Array:
        """Which of those the cost reads. A process weights few of its many states."""
        table = self.cost.table
        rows = table.results[1 : 1 + len(self.places)] - table.width
        zero = [
            row >= 0
            and table.operations[row] == NUMBER
            and not table.numbers[table.operands[row, 0]]
            for row in rows
        ]
        return np.union1d(np.flatnonzero(np.logical_not(zero)), self.cost.rows)

    def given(
        self, x: Array, u: Array, controlled: Array, drift: Array, params: Array, bounds: Array
    ) -> Array:
        """Return what a plan must know of a sample, by columns.

        That is the scaled trim, the plant's inputs and drift there, the parameters, and last the
        `bounds`, (2, rows, k): of the inputs, of their moves, and of the limited quantities.
        """
        runs = np.zeros(max(part.shape[-1] for part in (x, u, drift, params, bounds)))
        trim = np.concatenate([x + runs, u[controlled] + runs])
        centre = (trim - self.origin[:, None]) / self.scale[:, None]
        parts = centre, u, drift, params, *bounds.clip(-OPEN, OPEN)
        return np.concatenate([part + runs for part in parts])


class Stages(NamedTuple):
    lengths: Array  # in samples
    substeps: Array  # of the integration; for a plant that steps, its lengths

    @property
    def starts(self) -> Array:
        """The sample at which each node lies."""
        return np.append(0, np.cumsum(self.lengths))


class NewtonEffort(NamedTuple):
    steps: int  # the most Newton steps
    tolerance: float  # a step that moves nothing by more is the last
    precision: float  # of each step, as a share of a limit's room and of the cost


EXACT = NewtonEffort(60, 1e-4, 1e-7)  # for a plan from nothing, to convergence
RUNNING_PRECISION = 1e-4


class Plans(NamedTuple):
    """What is found for some runs, with a column for each."""

    inputs: Array  # the controlled ones, now
    carried: Array  # (nodes * carried, k)
    costs: Array  # (1 + nodes, k): of any delay, of each stage, and after the last
    steps: Array  # that Newton's method took
    converged: Array

    @property
    def astray(self) -> Array:
        """The runs whose plan was dropped, as a worse guess for the next than none."""
        return ~(self.converged.astype(bool) | self.carried.any(axis=0))
