"""The quantities that a list of constraints bounds, on numbers or on symbols."""

import numpy as np

from .._reading.constraint_lists import Entry
from .._types import Array
from .model import flat
from .rewiring import rewired
from .symbols import adopt
from .tracing import entries, is_symbolic


def vector_of(function: object, *arguments: object) -> Array:
    """Call a function of the user's from within one of ours, which may be being traced."""
    if any(isinstance(item, np.ndarray) and is_symbolic(item) for item in arguments):
        return adopt(np.array(list(entries(rewired(function)(*arguments))), object))
    assert callable(function)
    return flat(function(*arguments))


def quantities_of(listed: list[Entry], x: Array, u: Array) -> Array:
    both = np.concatenate([x, u])
    parts = (
        vector_of(entry.function, x.copy(), u.copy()) if entry.function else entry.matrix @ both
        for entry in listed
    )
    return np.concatenate([x[:0], *parts])


def sizes_of(listed: list[Entry], x: Array, u: Array, where: str) -> list[int]:
    """Return how many quantities each entry has, by trying it at one point."""
    sizes = []
    for entry in listed:
        if entry.function is None:
            sizes.append(len(entry.checked_matrix(len(x) + len(u))))
            continue
        try:
            with np.errstate(all="ignore"):
                sizes.append(vector_of(entry.function, x.copy(), u.copy()).size)
        except Exception as error:
            raise ValueError(
                f"the function of {entry.name} raised {error!r} at {where}; it is called as f(x, u)"
            ) from error
    return sizes
