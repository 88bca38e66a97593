"""Lists of constraints, in the forms that `control.optimal` takes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import control as ct
import numpy as np
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from ..._errors import TrimError
from ..._types import Array
from .arguments import real_array

_NO_BOUND = 1e19  # from here on, as for IPOPT


class ConstraintEntry(NamedTuple):
    """low <= function(x, u) <= high, or the same of matrix @ [x; u]."""

    name: str
    matrix: Any
    function: Callable[..., Any] | None
    low: Any
    high: Any

    def edges(self, size: int) -> Array:
        """Return the rows (low, high) for this many quantities."""
        sides = [real_array(side, self.name, allow_infinite=True).ravel() for side in self[-2:]]
        if any(len(side) not in (1, size) for side in sides):
            raise ct.ControlDimension(
                f"{self.name} has {size} quantities, but its bounds have the shapes "
                f"{np.shape(self.low)} and {np.shape(self.high)}"
            )
        edges = np.array([np.broadcast_to(side, size) for side in sides])
        edges[0, edges[0] <= -_NO_BOUND], edges[1, edges[1] >= _NO_BOUND] = -np.inf, np.inf
        for low, high in edges.T[edges[0] > edges[1]]:
            raise TrimError(f"{self.name} is an empty set: its low {low:g} is above its {high:g}")
        return edges

    def checked_matrix(self, columns: int) -> Array:
        matrix = np.atleast_2d(real_array(self.matrix, self.name))
        if matrix.shape[1:] != (columns,):
            raise ct.ControlDimension(
                f"the matrix of {self.name} has shape {matrix.shape}, but needs a column for each "
                f"state and then each input, {columns} in all"
            )
        return matrix


def row_names(entries: list[ConstraintEntry], sizes: list[int]) -> list[str]:
    """Name each quantity, given how many each entry has."""
    pairs = zip(entries, sizes, strict=True)
    return [e.name if size == 1 else f"{e.name}[{i}]" for e, size in pairs for i in range(size)]


def linear_rows(entries: list[ConstraintEntry], sizes: list[int], columns: int) -> Array:
    """Return a row for each quantity, which is zero if that is not linear."""
    blocks = [
        np.zeros((size, columns)) if entry.function else entry.checked_matrix(columns)
        for entry, size in zip(entries, sizes, strict=False)
    ]
    if len(entries) != len(sizes) or list(map(len, blocks)) != sizes:
        raise ValueError("constraints must have the same form at all parameters")
    return np.vstack([np.zeros((0, columns)), *blocks])


def entries_of(given: Any, name: str) -> list[ConstraintEntry]:
    """Take a list apart, without looking at its numbers."""
    single = isinstance(given, (LinearConstraint, NonlinearConstraint)) or (
        isinstance(given, tuple) and given and isinstance(given[0], type)
    )
    if not (single or given is None or isinstance(given, (list, tuple))):
        raise TypeError(f"{name} must be a list of constraints, not {given!r:.60}")
    return [_entry(c, f"{name}[{k}]") for k, c in enumerate([given] if single else given or ())]


def _entry(item: Any, name: str) -> ConstraintEntry:
    if isinstance(item, LinearConstraint):
        item = LinearConstraint, item.A, item.lb, item.ub
    elif isinstance(item, NonlinearConstraint):
        item = NonlinearConstraint, item.fun, item.lb, item.ub
    if isinstance(item, tuple) and len(item) == 4:
        kind, subject, low, high = item
        low, high = -np.inf if low is None else low, np.inf if high is None else high
        if kind is NonlinearConstraint and callable(subject):
            return ConstraintEntry(name, None, subject, low, high)
        if kind is LinearConstraint:
            matrix = subject.toarray() if scipy.sparse.issparse(subject) else subject
            return ConstraintEntry(name, np.array(matrix, ndmin=2), None, low, high)
    raise TypeError(
        f"{name} must be (LinearConstraint, A, low, high), (NonlinearConstraint, f, low, high) "
        f"with f(x, u), or one of those SciPy objects, not {item!r:.60}"
    )
