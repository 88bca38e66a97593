"""Conversion of the user's arguments to private float arrays, with clear refusals."""

import difflib
import math
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import control as ct
import numpy as np

from ..._errors import TrimError
from ..._types import Array


def real_array(value: Any, name: str, allow_infinite: bool = False) -> Array:
    """Return a float copy of `value`."""
    try:
        raw = np.asarray(value)
        if value is None or raw.dtype.kind in "US" or (raw.dtype.kind == "c" and raw.imag.any()):
            raise TypeError
        array = np.array(raw.real, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be a rectangular array of real numbers, not {value!r:.60}"
        ) from None
    bad = np.isnan(array) if allow_infinite else ~np.isfinite(array)
    if bad.any():
        where = f" at index {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        raise ValueError(f"{name} contains NaN or infinity{where}; give finite values")
    return array


def row_count(value: Any, name: str) -> int:
    return len(np.atleast_2d(real_array(value, name, allow_infinite=True)))


def vector(value: Any, name: str, labels: Sequence[str]) -> Array:
    """Return one entry per label; a scalar serves for all."""
    array = real_array(value, name)
    if array.ndim == 0:
        return np.full(len(labels), array)
    if array.size != len(labels):
        raise ct.ControlDimension(
            f"{name} has shape {array.shape}, but needs one entry for each of {list(labels)}"
        )
    return array.reshape(-1)


def over_states(function: Callable[[Any], Array], x: Any) -> Array:
    """Call a function of one state or of columns. A grid, as from `meshgrid`, keeps its shape."""
    grid = np.array(x, float)
    if grid.ndim <= 2:
        return function(x)
    result = function(grid.reshape(len(grid), -1))
    return result.reshape(*result.shape[:-1], *grid.shape[1:])


def law_states(x: Any, labels: Sequence[str]) -> Array:
    """Read the argument of a law."""
    array = np.array(x, float, ndmin=1)
    if array.ndim > 2 or len(array) != len(labels):
        raise ct.ControlDimension(
            f"x has shape {np.shape(x)}, but must be ({len(labels)},) for one state "
            f"or ({len(labels)}, k) for many, with rows {list(labels)!s:.300}"
        )
    return array


def with_remembered(x: Array, remembered: Any, trim: Array, width: int) -> Array:
    """Extend the argument of a law by the inputs that it remembers, by default those of `trim`."""
    if remembered is None:
        return np.concatenate([x, (np.zeros((*x.shape[1:], 1)) + trim).T]) if len(trim) else x
    if not len(trim):
        raise ValueError("this law has no delay and no limits on rates, so it remembers no input")
    given = real_array(remembered, "remembered")
    if given.size == len(trim) and given.shape[-1:] in ((), (width,), trim.shape, x.shape[1:]):
        return with_remembered(x, None, given.ravel(), width)
    if x.ndim < 2 or given.shape[-1:] != x.shape[1:] or given.size != len(trim) * x.shape[1]:
        shape = len(trim) // width, width
        raise ct.ControlDimension(
            f"remembered has shape {given.shape}, but must be {shape}, with a row of controlled "
            "inputs for each sample, newest first; or that with a last axis for the states"
        )
    return np.concatenate([x, given.reshape(len(trim), -1)])


def state_columns(value: Any, labels: Sequence[str]) -> Array:
    """Read `initial_states`, as (n, k)."""
    given = real_array(value, "initial_states")
    array = given
    if given.ndim < 2 and len(labels) in (1, given.size):
        array = given.reshape(len(labels), -1)
    if array.ndim != 2 or len(array) != len(labels) or not array.size:
        raise ct.ControlDimension(
            f"initial_states has shape {given.shape}, but must be ({len(labels)}, k), with a "
            "column for each start"
        )
    return array


def matrix(value: Any, name: str, rows: int | None, columns: int | None) -> Array:
    """Return a matrix of the given shape, in which None matches any size."""
    given = real_array(value, name)
    is_column = given.ndim == 1 and len(given) == rows and columns in (None, 1)
    array = given[:, None] if is_column else np.atleast_2d(given)
    wanted = (rows or len(array), columns or array.shape[1])
    if array.shape != wanted or not array.size:
        hint = "; use np.diag for a diagonal" if given.ndim == 1 and rows == columns else ""
        raise ct.ControlDimension(f"{name} has shape {given.shape}, but must be {wanted}{hint}")
    return array


def weight(value: Any, name: str, size: int) -> Array:
    """Return a symmetric matrix; a scalar stands for that multiple of the identity."""
    if np.isscalar(value):
        return real_array(value, name) * np.eye(size)
    array = matrix(value, name, size, size)
    asymmetry = np.abs(array - array.T)
    if not asymmetry.any():
        return array
    root = np.sqrt(np.abs(np.diag(array)))
    allowed = 1e-6 * np.maximum(np.outer(root, root), np.abs(array)) + 1e-12 * root.max() ** 2
    if (asymmetry > allowed).any():
        raise ValueError(f"{name} must be symmetric; use ({name} + {name}.T) / 2")
    return (array + array.T) / 2


def require_positive_definite(R: Array, allow_singular: bool = False) -> None:
    """Refuse an input weight that leaves some input free or rewards it."""
    root = np.sqrt(np.abs(np.diag(R)))
    root[root == 0] = 1
    if np.linalg.eigvalsh(R / np.outer(root, root))[0] < (-1e-14 if allow_singular else 1e-14):
        raise ValueError(
            f"R must be positive definite, but has the eigenvalue {np.linalg.eigvalsh(R)[0]:.4g}; "
            "give every controlled input a positive weight, or drop it with control_indices"
        )


def intervals(
    value: Any,
    name: str,
    labels: Sequence[str],
    allow_infinite: bool = False,
    may_meet: bool = False,
) -> Array:
    """Return the rows (low, high) from one pair per label, or one pair for all."""
    array = real_array(value, name, allow_infinite)
    if array.shape not in ((2,), (1, 2), (len(labels), 2)):
        raise ct.ControlDimension(
            f"{name} has shape {array.shape}; give a (low, high) pair for each of "
            f"{list(labels)}, or one pair for all"
        )
    array = np.broadcast_to(array, (len(labels), 2))
    for label, (low, high) in zip(labels, array, strict=True):
        if low > high or (low == high and not may_meet):
            fault = TrimError if may_meet else ValueError  # limits that move may come to cross
            raise fault(f"{name} for {label} is ({low:g}, {high:g}); low must be below high")
    return array.T.copy()


def selection(value: Any, name: str, labels: Sequence[str]) -> Array:
    """Return the positions of signals picked by index, name or slice."""
    positions = range(len(labels))
    if value is None or isinstance(value, slice):
        chosen = list(positions[value or slice(None)])
    else:
        items = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
        chosen = [_position(item, name, labels) for item in items]
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"{name} must pick at least one of {list(labels)}, and none twice")
    return np.array(chosen)


def control_selection(value: Any, labels: Sequence[str]) -> Array:
    """Read `control_indices`, where as in python-control a bare k > 0 means the first k."""
    if isinstance(value, Integral) and 0 < abs(int(value)) <= len(labels):
        value = slice(int(value)) if int(value) > 0 else slice(int(value), None)
    return selection(value, "control_indices", labels)


def _position(item: Any, name: str, labels: Sequence[str]) -> int:
    if isinstance(item, str):
        if item not in labels:
            raise ValueError(f"{name} names the unknown signal {item!r}{nearest(item, labels)}")
        return labels.index(item)
    if not isinstance(item, Integral) or isinstance(item, bool):
        raise TypeError(f"{name} must hold indices or signal names, not {item!r}")
    if not -len(labels) <= int(item) < len(labels):
        raise ValueError(f"{name} holds {item}, which is out of range for {list(labels)}")
    return int(item) % len(labels)


def nearest(name: Any, known: Iterable[str]) -> str:
    """Return the end of an error message: the likeliest intended name, and the choices."""
    names = [str(candidate) for candidate in known]
    lowered = {candidate.lower(): candidate for candidate in names}
    close = difflib.get_close_matches(str(name).lower(), lowered, n=1, cutoff=0.4)
    guess = f"; did you mean {lowered[close[0]]!r}?" if close else "."
    return f"{guess} The known names are {names!s:.300}"


def positive_number(value: Any, name: str) -> float:
    if not isinstance(value, Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a positive number, not {value!r}")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}")
    return float(value)


def whole_number(value: Any, name: str, least: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def choice(value: Any, name: str, allowed: Sequence[Any]) -> Any:
    if value not in allowed:
        raise ValueError(f"{name} must be one of {list(allowed)}, not {value!r}")
    return value
