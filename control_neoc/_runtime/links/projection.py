"""The shortest vector that meets some inequalities, in a fixed amount of arithmetic.

This is the dual active-set method of Goldfarb and Idnani. It chooses by `np.where`, not by `if`,
so that it can be traced.
"""

from functools import cache, partial

import numpy as np

from ..._model.model import Model
from ..._types import Array, Params

TINY = 1e-12  # a square length, or an excess, that is rounding
_FAR = 1e30


def iterations(size: int) -> int:
    """Each adds a row or drops one. Problems in `size` unknowns hardly ever need more."""
    return 3 * size - 1


def least_distance(rows: Array, excess: Array, compiled: bool = True) -> Array:
    """Return the shortest y with ``rows @ y + excess <= 0``. The last axis is the problem."""
    count, size, _ = rows.shape
    solver = _solver(count, size)
    return (solver.quickly if compiled else solver.tabled)(
        {}, rows.reshape(count * size, -1), excess
    )


@cache
def _solver(count: int, size: int) -> Model:
    return Model(partial(_solved, size), size, "a projection", batches=True)


def _solved(size: int, flat: Array, excess: Array, params: Params) -> Array:
    rows = flat.reshape(len(excess), size, -1)
    lengths = np.sqrt((rows * rows).sum(axis=1)) + 1 / _FAR
    rows, excess, zero = rows / lengths[:, None], excess / lengths, 0 * excess[0]
    y, multipliers, used, row = (np.stack([zero] * size) for _ in range(4))
    active, left, multiplier, pending = np.stack([y] * size), zero, zero, zero
    for _ in range(iterations(size)):
        gaps, worst, chosen = (rows * y).sum(axis=1) + excess, zero + TINY, 0 * row
        for candidate, gap in zip(rows, gaps, strict=True):
            chosen, worst = np.where(gap > worst, candidate, chosen), np.maximum(gap, worst)
        row, left = np.where(pending, row, chosen), np.where(pending, left, worst)
        gram = (active[:, None] * active).sum(axis=2) + np.eye(size)[:, :, None] * (1 - used)
        shares = _positive_solve(gram, (active * row).sum(axis=1))
        direction = row - (active * shares[:, None]).sum(axis=0)
        square = (direction * direction).sum(axis=0)
        step = np.where(square > TINY, left / np.maximum(square, TINY), _FAR)
        ratios = np.where(shares > TINY, multipliers / np.maximum(shares, TINY), _FAR)
        blocked = ratios.min(axis=0)
        pending, added = blocked < step, (step <= blocked) * (step < _FAR)
        step = np.minimum(step, blocked)
        step = np.where(step < _FAR, step, 0)
        y, multipliers = y - step * direction, multipliers - step * shares
        left, multiplier = left - step * square, multiplier + step
        for i in range(size):
            kept = used[i] * (1 - pending * (ratios[i] <= blocked))
            taken = added * (1 - used[i])
            added, used[i] = added - taken, kept + taken
            active[i] = kept * active[i] + taken * row
            multipliers[i] = kept * multipliers[i] + taken * multiplier
        multiplier = multiplier * pending
    return y


def _positive_solve(matrix: Array, right: Array) -> Array:
    """Eliminate without pivoting, on the upper triangle alone, as such a matrix allows."""
    rows, size = np.concatenate([matrix, right[:, None]], axis=1), len(matrix)
    for i in range(size):
        pivot = rows[i] / np.maximum(rows[i, i], TINY)
        rows[i + 1 :] = rows[i + 1 :] - rows[i, i + 1 : size, None] * pivot
        rows[i] = pivot
    return back_substituted(rows)[:, 0]


def back_substituted(rows: Array) -> Array:
    """Solve equations whose matrix, in the first columns, is unit upper triangular."""
    solution = rows[:, len(rows) :]
    for i in range(len(rows) - 1, 0, -1):
        solution[:i] = solution[:i] - rows[:i, i, None] * solution[i]
    return solution
