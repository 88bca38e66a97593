"""Small arrays that are needed all over."""

from typing import Any

import numpy as np

from .._types import Array


def unbounded(count: int) -> Array:
    """Return the rows (low, high) of so many limits that are all open."""
    return np.outer([-np.inf, np.inf], np.ones(count))


def scattered(rows: int, columns: int) -> Array:
    """Return a fixed pattern in [-1, 1], in which no two rows move together."""
    return np.cos(np.outer(np.arange(1, rows + 1), np.arange(columns)))


def increment(update: Any, state: Any, discrete: bool) -> Any:
    """Return what is zero at rest: a rate, or a next state less the present one.

    For a matrix of slopes, the `state` is the identity. For poles it is 1.
    """
    return update - state if discrete else update
