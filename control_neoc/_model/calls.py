"""Functions of ours that call the user's, on numbers or on symbols."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .._reading.constraint_lists import Entry
from .._types import Array, Params
from .model import Model, flat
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


def with_parameters(model: Model, nstates: int, names: Sequence[str]) -> Model:
    """Return a model of states and inputs, with these parameters as further states."""
    function = partial(_with_parameters, model.function, model.batches, nstates, tuple(names))
    return Model(function, model.size, model.name, model.names)


def _with_parameters(
    function: object,
    batches: bool,
    n: int,
    names: Sequence[str],
    x: Array,
    u: Array,
    params: Params,
) -> Array:
    values = x[n:] if is_symbolic(x) else x[n:].tolist()
    arguments = (x[:n, None], u[:, None]) if batches else (x[:n], u)
    return vector_of(function, *arguments, params | dict(zip(names, values, strict=True)))
