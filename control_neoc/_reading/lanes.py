"""Numbers that stand for many points at once.

A function written for one point is run on `Lane`s, each of which looks like one number and holds
that number at k points. No operation can mix the points, so a norm or a sum means what it would
at one point.
"""

import math
import operator
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .._types import Array
from .branching import CURRENT, Unbatchable, restrict

_READERS = "sum prod max min mean any all dot clip astype flatten tolist item"  # return no view


def _power(base: Any, exponent: Any) -> Any:
    """Multiply out small whole powers, for which NumPy's general routine is 50 times slower."""
    if isinstance(exponent, (int, float)) and exponent in (2, 3, 4, 5):
        square = base * base
        return (
            square
            if exponent == 2
            else square * (base if exponent == 3 else _power(base, exponent - 2))
        )
    return base**exponent


def _add(first: Any, second: Any) -> Any:
    total = first + second
    if total.dtype == bool:
        restrict(np.zeros(1, bool), Unbatchable("it adds truth values"))  # Python and NumPy differ
    return total


def _binary(operation: Callable[[Any, Any], Any], reflected: bool = False) -> Callable[..., Any]:
    def method(self: Any, other: Any) -> Any:
        if type(other) is Lane:
            other = other.values
        elif type(other) is not float and not isinstance(other, (float, int, np.generic)):
            if not isinstance(other, (np.ndarray, Packed, list, tuple)) or isinstance(
                other, np.matrix
            ):
                return NotImplemented
            other = columns(other)
        values = operation(other, self.values) if reflected else operation(self.values, other)
        return Lane(values) if values.ndim == 1 else Packed(values)

    return method


def _unary(operation: Callable[[Array], Array]) -> Callable[..., Any]:
    return lambda self: type(self)(operation(self.values))


class _Dispatch:
    """Sends NumPy's functions to elementwise forms where they have one."""

    __slots__ = ()

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if len(inputs) == 1 and type(self) is Lane and method == "__call__" and not options:
            values = ufunc(self.values)  # a short cut for sines and their like
            return Lane(values) if ufunc.nout == 1 else tuple(map(Lane, values))
        out = options.pop("out", None)
        if method != "__call__" or options or ufunc.nout > 1:
            result = adopt(getattr(ufunc, method)(*map(_plain, inputs), **options))
        elif any(isinstance(operand, np.matrix) for operand in inputs):
            return NotImplemented
        elif ufunc is np.matmul:
            result = _matmul(*inputs)
        elif ufunc.signature:
            return NotImplemented
        elif ufunc is np.power and isinstance(inputs[1], (int, float)):
            result = from_columns(_power(columns(inputs[0]), inputs[1]))
        else:
            result = elementwise(_add if ufunc is np.add else ufunc, *inputs)
        if out is None:
            return result
        out[0][...] = result
        return out[0]

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in _FUNCTIONS and not options:
            return _FUNCTIONS[function](*args)
        # NumPy's own code, on arrays of objects, is built from the operations of `Lane`.
        return adopt(np.empty(0).__array_function__(function, (np.ndarray,), args, options))


class Lane(_Dispatch):
    """One number, at each of k points."""

    __slots__ = ("values",)
    shape, ndim, size = (), 0, 1

    def __init__(self, values: Array) -> None:
        self.values = values

    def __bool__(self) -> bool:
        return CURRENT.get().decide(self.values)

    def __float__(self) -> float:
        return float(CURRENT.get().single(self.values))

    def __int__(self) -> int:
        return int(CURRENT.get().single(np.trunc(self.values + 0.0)))

    def __index__(self) -> int:
        return operator.index(CURRENT.get().single(self.values))

    def item(self) -> "Lane":
        return self

    copy = conjugate = item


class Packed(_Dispatch):
    """An array at each of k points, held as one array with a last axis for the points.

    Arithmetic on it is as quick as on that array. For anything else it turns into `Lanes`.
    """

    __slots__ = ("values",)

    def __init__(self, values: Array) -> None:
        self.values = values

    shape = property(lambda self: self.values.shape[:-1])
    ndim = property(lambda self: self.values.ndim - 1)
    size = property(lambda self: math.prod(self.shape))

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[Any]:
        return map(Lane, self.values.copy()) if self.values.ndim == 2 else map(Packed, self.values)

    def __bool__(self) -> bool:
        return bool(np.array(self))

    def __float__(self) -> float:
        return float(np.array(self))

    def __getitem__(self, index: Any) -> Any:
        values = self.values[index if type(index) is int else self._index(index)]
        return Lane(values.copy()) if values.ndim == 1 else Packed(values)

    def __setitem__(self, index: Any, value: Any) -> None:
        if any(np.may_share_memory(self.values, lent) for lent in CURRENT.get().lent):
            restrict(np.zeros(1, bool), Unbatchable("it writes to an array that has a view"))
        self.values[self._index(index)] = columns(value)

    @staticmethod
    def _index(index: Any) -> tuple[Any, ...]:
        return (*(index if isinstance(index, tuple) else [index]), slice(None))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        rows = self.values.reshape(-1, self.values.shape[-1]).copy()
        array = np.fromiter(map(Lane, rows), object, len(rows)).reshape(self.shape)
        if not copy:  # a write to either would have to show in the other
            array.flags.writeable = False
            CURRENT.get().lent.append(self.values)
        return array

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(adopt(np.array(self, copy=name in _READERS.split() or None)), name)

    def copy(self) -> "Packed":
        return Packed(self.values.copy())

    def __matmul__(self, other: Any) -> Any:
        return np.matmul(self, other)

    def __rmatmul__(self, other: Any) -> Any:
        return np.matmul(other, self)


def _in_place(operation: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def method(self: Packed, other: Any) -> Packed:
        self[...] = operation(self, other)
        return self

    return method


for _kind in (Lane, Packed):
    for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor"):
        _operation = {"add": _add, "pow": _power}.get(_name) or getattr(operator, f"__{_name}__")
        setattr(_kind, f"__{_name}__", _binary(_operation))
        setattr(_kind, f"__r{_name}__", _binary(_operation, reflected=True))
        setattr(Packed, f"__i{_name}__", _in_place(getattr(operator, f"__{_name}__")))
    for _name in ("lt", "le", "gt", "ge", "eq", "ne"):
        setattr(_kind, f"__{_name}__", _binary(getattr(operator, _name)))
    for _name in ("neg", "pos", "abs", "invert"):
        setattr(_kind, f"__{_name}__", _unary(getattr(operator, _name)))
    _kind.__hash__ = None  # type: ignore[assignment]
# On an array of objects, np.sin calls each one's method of that name.
for _ufunc in (np.sin, np.cos, np.tan, np.arctan, np.tanh, np.exp, np.log, np.sqrt):
    setattr(Lane, _ufunc.__name__, _unary(_ufunc))


class Lanes(_Dispatch, np.ndarray):
    """An array of objects, each a `Lane` or a plain number."""

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:
        return self * 1.0 if np.dtype(dtype) == float else super().astype(dtype, *args, **options)

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return _dot(self, other)

    def clip(self, low: Any = None, high: Any = None) -> Any:  # type: ignore[override]
        return _clip(self, low, high)


def adopt(value: Any) -> Any:
    """Return an array of objects as `Lanes`, and anything else as it is."""
    return value.view(Lanes) if type(value) is np.ndarray and value.dtype == object else value


def _plain(value: Any) -> Any:
    return np.array(value) if isinstance(value, _Dispatch) else value


def columns(value: Any) -> Array:
    """Return the numbers, with a last axis for the points; its length is 1 for constants."""
    if type(value) in (Lane, Packed):
        return value.values
    array = np.asarray(value)
    if array.dtype != object:
        return array[..., None]
    items = array.ravel().tolist()
    rows = [item.values if type(item) is Lane else np.array([item]) for item in items]
    if len({row.shape for row in rows}) > 1:
        rows = list(np.broadcast_arrays(*rows))
    return np.array(rows).reshape(*array.shape, -1)


def from_columns(values: Array) -> Any:
    """Undo `columns`."""
    if values.shape[-1] == 1:
        return values[0] if values.ndim == 1 else adopt(values[..., 0].astype(object))
    return Lane(values) if values.ndim == 1 else Packed(values)


def elementwise(function: Callable[..., Array], *arguments: Any) -> Any:
    return from_columns(function(*map(columns, arguments)))


def _matmul(first: Any, second: Any) -> Any:
    left, right = columns(first), columns(second)
    if left.shape[-1] == 1 and right.ndim == 2 and left.ndim in (2, 3):
        return from_columns(left[..., 0] @ right)
    subscripts = {2: ("j", "j"), 3: ("ij", "jl")}
    a, b = subscripts[left.ndim][0], subscripts[right.ndim][1]
    if left.shape[-2] != right.shape[0]:
        raise ValueError("the matrices do not fit")
    return from_columns(np.einsum(f"{a}...,{b}...->{a[:-1]}{b[1:]}...", left, right))


def _dot(first: Any, second: Any) -> Any:
    return _matmul(first, second) if np.ndim(first) and np.ndim(second) else first * second


def _clip(value: Any, low: Any, high: Any) -> Any:
    value = value if low is None else elementwise(np.maximum, value, low)
    return value if high is None else elementwise(np.minimum, value, high)


def _concatenate(arrays: Any) -> Any:
    parts = [columns(array) for array in arrays]
    count = max(part.shape[-1] for part in parts)
    if min(part.ndim for part in parts) < 2:
        raise ValueError("zero-dimensional arrays cannot be concatenated")
    return from_columns(np.concatenate([np.broadcast_to(p, (*p.shape[:-1], count)) for p in parts]))


def _interpolate(x: Any, *table: Any) -> Any:
    knots, values, *ends = (np.asarray(part, float) for part in table)
    return from_columns(np.interp(columns(x), knots, values, *map(float, ends)))


def _solve(matrix: Any, right: Any) -> Any:
    a, b = (np.moveaxis(columns(part), -1, 0) for part in (matrix, right))
    solution = np.linalg.solve(a, b if b.ndim == 3 else b[..., None])
    return from_columns(np.moveaxis(solution if b.ndim == 3 else solution[..., 0], 0, -1))


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: lambda test, yes, no: elementwise(np.where, test, yes, no),
    np.sinc: partial(elementwise, np.sinc),
    np.round: lambda value, digits=0: from_columns(columns(value).round(digits)),
    np.clip: _clip,
    np.dot: _dot,
    np.concatenate: _concatenate,
    np.ndim: lambda value: value.ndim,
    np.shape: lambda value: value.shape,
    np.interp: _interpolate,
    np.linalg.solve: _solve,
    np.linalg.inv: lambda matrix: _solve(matrix, np.eye(len(matrix))),
}
