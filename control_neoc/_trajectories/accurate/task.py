"""An optimal control problem over a finite time, and the nodes on which it is posed."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..._model.model import Model
from ..._problem.finite.horizon import just_before
from ..._types import Array, Params

RADAU = np.array([0, (4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])  # an interval's start, and its nodes
TO_CUBIC = np.linalg.inv(np.vander(RADAU, increasing=True))  # from values there to coefficients
TO_QUADRATIC = np.linalg.inv(np.vander(RADAU[1:], increasing=True))
SLOPES = (np.arange(4) * RADAU[1:, None] ** np.maximum(np.arange(4) - 1, 0)) @ TO_CUBIC
_WEIGHTS = 1 / np.arange(1, 4) @ TO_QUADRATIC
_FAINT = 1e-9  # the last node's share of the running cost, which settles an input left free there
_NOISE = 1e-7  # of a signal's size
_NUDGE = 1e-6  # of a typical size, for functions without a trace
_MOST_ITERATIONS = 2000  # of a search from all its guesses, and again of a refinement
_FEW_NODES = 250  # an iteration on fewer is hardly quicker


class Budget:
    """The solver's iterations that are left for a job. One on a finer mesh counts as several."""

    def __init__(self) -> None:
        self._left, self._first = float(_MOST_ITERATIONS), 0

    def _price(self, nodes: int) -> float:
        self._first = self._first or max(nodes, _FEW_NODES)
        return max(nodes / self._first, 1)

    def allows(self, nodes: int) -> int:
        return int(self._left / self._price(nodes))

    def spend(self, iterations: int, nodes: int) -> None:
        self._left -= iterations * self._price(nodes)


class Task(NamedTuple):
    """Both models take the states and inputs together, then `theta`, then what is `given`."""

    stage: Model  # the update, the running cost, and the quantities along the path
    final: Model  # the terminal cost, and the quantities at the end
    params: Params
    theta: Array  # the parameters by which it can be differentiated
    given: Callable[[Array], Array]  # some times -> a column for each
    start: Array
    box: Array  # (2, m): bounds on the inputs
    path: Array  # (2, q)
    ends: Array
    discrete: bool
    names: list[str]  # of the quantities along the path, at the end, and then of the inputs' bounds
    budget: Budget
    marks: Array = np.zeros(0)  # times at which the problem is known, and must be seen to be met
    start_range: Array | None = None  # (2, n), if the solver may choose some of the start
    # (2, m): a centre and a weight for each input. The solver adds their square to the running
    # cost, which picks one of the many optima of inputs that cost nothing; it is not reported.
    damping: Array = np.zeros((2, 1))

    def arguments(self, w: Array, times: Array) -> list[Array]:
        return [w, self.theta[:, None], self.given(times)]

    def steps(self, scale: Array, by_theta: bool = False) -> Array:
        if by_theta:
            scale = np.append(scale, np.where(self.theta, np.abs(self.theta), 1))
        return _NUDGE * scale


class Nodes:
    """Three Radau nodes to an interval, or one to a step; then one for the end, with its own input.

    The dynamics are  states X' - updates F' = start.T x0,  with a row for each node.
    """

    def __init__(self, breaks: Array, discrete: bool) -> None:
        self.breaks, self.discrete, self.lengths = breaks, discrete, np.diff(breaks)
        self.each = 1 if discrete else 3
        times = breaks[:-1] if discrete else breaks[:-1, None] + self.lengths[:, None] * RADAU[1:]
        weights = np.ones(len(times)) if discrete else self.lengths[:, None] * _WEIGHTS
        self.times = np.append(times, breaks[-1])
        # What jumps at a break must be read from the interval's own side of it.
        self.inner_times = self.times.copy()
        if not discrete:
            self.inner_times[2::3] = just_before(breaks[1:], self.lengths)
        self.weights = np.append(weights, _FAINT * weights.mean())
        self.count = len(self.times)

    @cached_property
    def equations(self) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array, Array]:
        """The matrices `states` and `updates`, and the vector `start`."""
        count, first = self.count, np.zeros(self.count)
        if self.discrete:
            first[0] = 1
            states, updates = (scipy.sparse.eye_array(count, k=k).tocsr() for k in (0, -1))
            return states, updates, first
        rows = np.arange(count - 1).reshape(-1, 3, 1) + np.zeros(4, int)
        columns, values = rows // 3 * 3 + np.arange(-1, 3), np.broadcast_to(SLOPES, rows.shape)
        kept, first[:3] = columns >= 0, -SLOPES[:, 0]
        entries = np.append(values[kept], [-1, 1])
        places = (
            np.append(rows[kept], [count - 1] * 2),
            np.append(columns[kept], [count - 2, count - 1]),
        )
        lengths = np.append(np.repeat(self.lengths, 3), 0)
        updates = scipy.sparse.diags_array(lengths).tocsr()
        return scipy.sparse.csr_array((entries, places)), updates, first

    def polynomials(self, values: Array, start: Array | None = None) -> Array:
        """Turn (..., nodes) into coefficients, (intervals, 4, ...). States go on from a `start`."""
        inner = np.moveaxis(values[..., :-1], -1, 0).reshape(
            len(self.lengths), self.each, *values.shape[:-1]
        )
        if self.discrete:
            matrix = np.eye(4, 1)
        elif start is None:
            matrix = np.eye(4, 3) @ TO_QUADRATIC
        else:
            firsts = np.concatenate([start[None], inner[:-1, -1]])
            matrix, inner = TO_CUBIC, np.concatenate([firsts[:, None], inner], axis=1)
        return np.einsum("pj,kj...->kp...", matrix, inner)

    def evaluate(self, coefficients: Array, times: Array) -> Array:
        """Return the polynomials at some times, as (..., times)."""
        k = self.breaks[1:-1].searchsorted(times + 1e-9 * self.lengths.min(), "left")
        shares = ((times - self.breaks[k]) / self.lengths[k]).clip(0, 1)
        return np.einsum("kp,kp...->...k", np.vander(shares, 4, increasing=True), coefficients[k])


class Optimum(NamedTuple):
    """A solution on some nodes. A multiplier is that of an upper bound, less a lower one's."""

    task: Task
    nodes: Nodes
    w: Array  # (n + m, nodes)
    cost: float
    costates: Array  # (n, nodes)
    path_multipliers: Array  # (q, nodes)
    end_multipliers: Array
    input_multipliers: Array  # (m, nodes)
    sizes: Array  # of the states and inputs, as the solver was told them
    cost_size: float  # likewise

    @property
    def scale(self) -> Array:
        """The range of each state and input, or a share of its size if it hardly moves."""
        first = np.append(self.task.start, self.w[len(self.task.start) :, 0])
        scale = ranges(np.column_stack([self.w[:, :-1], first]), self.sizes)
        if self.task.start_range is not None:  # what the solver chose might have been anything
            free = np.flatnonzero(np.less(*self.task.start_range))
            scale[free] = np.maximum(scale[free], np.abs(first[free]))
        return scale

    def at(self, times: Array) -> Array:
        n, nodes = len(self.task.start), self.nodes
        parts = nodes.polynomials(self.w[:n], self.task.start), nodes.polynomials(self.w[n:])
        return np.vstack([nodes.evaluate(part, times) for part in parts])


def ranges(values: Array, sizes: Array) -> Array:
    """Return the range of each row; its size, where that range is only the solver's noise."""
    spans = np.maximum(np.ptp(values, axis=1), 1e-2 * np.abs(values).max(axis=1))
    return np.where(spans > _NOISE * sizes, spans, sizes)
