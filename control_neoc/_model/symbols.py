"""Numbers that record what is done with them, and NumPy's functions of those."""

import math
import numbers
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NoReturn

import numpy as np
import scipy.special

from .._types import Array
from .table import DOT, NUMBER, OPERATIONS
from .tape import Tape

_LARGE = 400  # entries of a constant matrix; with more, it must stay constant to stay small
_MOST_UNKNOWNS = 12  # of a linear system whose matrix is traced


def apply(name: str, *operands: Any) -> Any:
    """Return an operation of the table on symbols or numbers."""
    tape = next((item.tape for item in operands if type(item) is Symbol), None)
    if tape is None:
        return OPERATIONS[name].function(*map(np.float64, operands))
    first, last = operands[0], operands[-1]
    if len(operands) != OPERATIONS[name].operands:
        raise tape.refuse(f"{name} cannot be traced with {len(operands)} arguments")
    if name == "equal" and type(first) is type(last) and first.slot == last.slot:
        return abs(first) <= math.inf  # a test for NaN, which CasADi would take to be true
    if name == "where" and type(first) is not Symbol:
        return operands[1] if first else last
    if name in ("add", "multiply") and type(first) is not Symbol:
        first, last = operands = last, first
    if type(last) is not Symbol:
        if last == {"add": 0, "subtract": 0, "multiply": 1, "divide": 1}.get(name):
            return first
        if name == "multiply" and last == 0:
            return 0.0
    return Symbol(tape, tape.record(name, tuple(slot_of(tape, item) for item in operands)))


def slot_of(tape: Tape, value: Any) -> int:
    if type(value) is not Symbol:
        return tape.record(NUMBER, (), np.array([float(value)]))
    if value.tape is not tape:
        raise tape.refuse("it keeps a value from an earlier call")
    return value.slot


def _power(base: Any, exponent: Any) -> Any:
    """Multiply out small whole powers, for which the general routine is 50 times slower."""
    if type(exponent) is Symbol or exponent not in range(-8, 9):
        return apply("pow", base, exponent)
    if exponent < 2:
        return 1 / _power(base, -exponent) if exponent < 0 else base if exponent else 1.0
    half = _power(base, exponent // 2)
    return half * half * (base if exponent % 2 else 1)


def _floor(value: Any) -> Any:
    return apply("floor", value)


def _true(value: Any) -> Any:
    return 1 - apply("equal", value, 0)


def _is_nan(value: Any) -> Any:
    return 1 - apply("equal", value, value)


SCALAR: dict[Any, Callable[..., Any]] = {
    **{getattr(np, name): partial(apply, name) for name in OPERATIONS if hasattr(np, name)},
    scipy.special.erf: partial(apply, "erf"),
    scipy.special.expit: lambda a: (1 + apply("tanh", a / 2)) / 2,
    np.power: _power,
    np.float_power: _power,
    np.absolute: partial(apply, "fabs"),
    np.fmin: partial(apply, "minimum"),
    np.fmax: partial(apply, "maximum"),
    np.positive: lambda a: a,
    np.conjugate: lambda a: a,
    np.square: lambda a: a * a,
    np.reciprocal: lambda a: 1 / a,
    np.cbrt: lambda a: apply("sign", a) * abs(a) ** (1 / 3),
    np.hypot: lambda a, b: apply("sqrt", a * a + b * b),
    np.exp2: lambda a: 2**a,
    np.log2: lambda a: apply("log", a) / math.log(2),
    np.log10: lambda a: apply("log", a) / math.log(10),
    np.logaddexp: lambda a, b: apply("maximum", a, b) + np.log1p(np.exp(-abs(a - b))),
    **dict.fromkeys((np.radians, np.deg2rad), lambda a: a * (math.pi / 180)),
    **dict.fromkeys((np.degrees, np.rad2deg), lambda a: a * (180 / math.pi)),
    np.copysign: lambda a, b: apply("where", b < 0, -abs(a), abs(a)),
    np.heaviside: lambda a, b: apply("where", a == 0, b, a > 0),
    np.ceil: lambda a: -_floor(-a),
    np.trunc: lambda a: apply("sign", a) * _floor(abs(a)),
    np.rint: lambda a: _floor(a + 0.5) - (a % 2 == 0.5),
    np.floor_divide: lambda a, b: _floor(a / b),
    np.remainder: lambda a, b: a - b * _floor(a / b),
    np.greater: lambda a, b: apply("less", b, a),
    np.greater_equal: lambda a, b: apply("less_equal", b, a),
    np.not_equal: lambda a, b: 1 - apply("equal", a, b),
    **dict.fromkeys((np.logical_and, np.bitwise_and), lambda a, b: _true(a) * _true(b)),
    **dict.fromkeys((np.logical_or, np.bitwise_or), lambda a, b: _true(_true(a) + _true(b))),
    **dict.fromkeys((np.logical_not, np.invert), lambda a: apply("equal", a, 0)),
    np.isnan: _is_nan,
    np.isfinite: lambda a: abs(a) < math.inf,
}


class _Dispatch:
    """Sends NumPy's functions to their forms on symbols."""

    __slots__ = ()

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        out = options.pop("out", None)
        if ufunc is np.matmul and method == "__call__":
            result = _matmul(*inputs)
        elif ufunc not in SCALAR:
            return _refuse(f"{ufunc.__name__} cannot be traced", *inputs)
        elif any(isinstance(operand, np.matrix) for operand in inputs):
            return NotImplemented
        elif method == "__call__":
            result = elementwise(SCALAR[ufunc], *inputs)
        else:
            options.pop("dtype", None)
            each = np.frompyfunc(SCALAR[ufunc], ufunc.nin, 1, identity=ufunc.identity)
            result = adopt(getattr(each, method)(*map(_boxed, inputs), **options))
        if isinstance(result, (float, int)):  # the user's code may call .item() on it
            result = np.float64(result)
        if out is None or out[0].dtype != object:  # as in `total += x`, which rebinds the name
            return result
        out[0][...] = result
        return out[0]

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in _FUNCTIONS:
            return _FUNCTIONS[function](*args, **options)
        # NumPy's own code, on arrays of objects, is built from the operations of `Symbol`.
        return adopt(np.empty(0).__array_function__(function, (np.ndarray,), args, options))


class Symbol(_Dispatch):
    """One number, known by its slot on a tape."""

    __slots__ = ("slot", "tape")
    shape, ndim, size, imag = (), 0, 1, 0.0

    def __init__(self, tape: Tape, slot: int) -> None:
        self.tape, self.slot = tape, slot

    def __bool__(self) -> bool:
        return self.tape.decide(self.slot)

    def _plain(self, *arguments: Any) -> NoReturn:
        _refuse("it needs a state or an input as a plain number", self)

    __float__ = __int__ = __index__ = __complex__ = __hash__ = __round__ = _plain

    def item(self, *arguments: Any) -> Any:
        return self

    copy = astype = squeeze = sum = __copy__ = __deepcopy__ = item
    real = T = property(item)


numbers.Real.register(Symbol)  # for `np.isscalar`


def _operator(ufunc: Any, reflected: bool = False) -> Callable[..., Any]:
    def method(self: Symbol, *other: Any) -> Any:
        operands = (*other, self) if reflected else (self, *other)
        if not other or isinstance(other[0], (Symbol, float, int, np.generic)):
            return SCALAR[ufunc](*operands)
        is_array = isinstance(other[0], (np.ndarray, list, tuple))
        return elementwise(SCALAR[ufunc], *operands) if is_array else NotImplemented

    return method


_ARITHMETIC = "add:add sub:subtract mul:multiply truediv:divide pow:power mod:remainder "
_ARITHMETIC += "floordiv:floor_divide and:logical_and or:logical_or"
_OTHERS = "lt:less le:less_equal gt:greater ge:greater_equal eq:equal ne:not_equal neg:negative "
_OTHERS += "pos:positive abs:absolute invert:logical_not floor:floor ceil:ceil"
for _pair in f"{_ARITHMETIC} {_OTHERS}".split():
    _method, _name = _pair.split(":")
    setattr(Symbol, f"__{_method}__", _operator(getattr(np, _name)))
    if _pair in _ARITHMETIC:
        setattr(Symbol, f"__r{_method}__", _operator(getattr(np, _name), reflected=True))
for _ufunc in SCALAR:  # on a plain array of objects, np.sin calls each one's method of that name
    setattr(Symbol, _ufunc.__name__, _operator(_ufunc))


class Symbols(_Dispatch, np.ndarray):
    """An array of objects, each a `Symbol` or a plain number."""

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:
        return self.copy() if np.dtype(dtype) == float else super().astype(dtype, *args, **options)

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return _dot(self, other)

    def clip(self, *args: Any, **options: Any) -> Any:
        return _clip(self, *args, **options)


def adopt(value: Any) -> Any:
    """Return an array of objects as `Symbols`, and anything else as it is."""
    return value.view(Symbols) if type(value) is np.ndarray and value.dtype == object else value


def _boxed(value: Any) -> Array:
    return np.asarray(value, object)


def _refuse(why: str, *values: Any) -> NoReturn:
    found = [item for value in values for item in _boxed(value).flat if type(item) is Symbol]
    if not found:
        raise TypeError(why)
    raise found[0].tape.refuse(why, [symbol.slot for symbol in found])


def elementwise(function: Callable[..., Any], *arguments: Any) -> Any:
    constant = [a for a in arguments if isinstance(a, np.ndarray) and a.dtype != object]
    if any(a.ndim == 2 and min(a.shape) > 1 and a.size > _LARGE for a in constant):
        _refuse("it scales a large matrix", *(a for a in arguments if type(a) in (Symbol, Symbols)))
    return adopt(np.frompyfunc(function, len(arguments), 1)(*map(_boxed, arguments)))


def weighted_sum(weights: Array, items: Array) -> Any:
    """Return one entry of a product with a constant matrix."""
    used = np.flatnonzero(weights)
    weights, items = weights[used].astype(float), items[used]
    traced = np.array([type(item) is Symbol for item in items], bool)
    if np.count_nonzero(traced) < 3:
        return sum(map(operator.mul, items, weights.tolist()), 0.0)
    tape = items[traced][0].tape
    slot = tape.record(DOT, tuple(slot_of(tape, s) for s in items[traced]), weights[traced])
    return operator.add(Symbol(tape, slot), float(weights[~traced] @ items[~traced].astype(float)))


def _matmul(first: Any, second: Any) -> Any:
    left, right = np.asarray(first), np.asarray(second)
    constant = left.dtype != object, right.dtype != object
    if not (any(constant) and {left.ndim, right.ndim} <= {1, 2}):
        return adopt(np.matmul(left, right))
    if left.shape[-1] != len(right):
        raise ValueError(f"matrices of shapes {left.shape} and {right.shape} do not fit")
    pairs = [(a, b) for a in np.atleast_2d(left) for b in np.atleast_2d(right.T)]
    entries = [weighted_sum(*(pair if constant[0] else pair[::-1])) for pair in pairs]
    return adopt(_boxed(entries).reshape(left.shape[:-1] + right.shape[1:])[()])


def _dot(first: Any, second: Any) -> Any:
    return _matmul(first, second) if np.ndim(first) and np.ndim(second) else first * second


def _clip(value: Any, a_min: Any = None, a_max: Any = None, **ends: Any) -> Any:
    for ufunc, end in (np.maximum, ends.get("min", a_min)), (np.minimum, ends.get("max", a_max)):
        value = value if end is None else elementwise(SCALAR[ufunc], value, end)
    return value


def _where(test: Any, yes: Any, no: Any) -> Any:
    return elementwise(partial(apply, "where"), test, yes, no)


def _interpolate(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    knots, values = list(xp), list(fp)

    def search(low: int, high: int) -> Any:
        if high - low > 1:
            middle = (low + high) // 2
            return _where(x < knots[middle], search(low, middle), search(middle, high))
        slope = (values[high] - values[low]) / (knots[high] - knots[low])
        return slope * (x - knots[low]) + values[low]

    inside = _where(x > knots[-1], values[-1] if right is None else right, search(0, len(xp) - 1))
    return _where(x < knots[0], values[0] if left is None else left, inside)


def _solve(matrix: Any, right: Any) -> Any:
    """Gaussian elimination, in which the pivot is chosen by `where`."""
    matrix, n = np.asarray(matrix), len(matrix)
    if not any(type(item) is Symbol for item in matrix.flat):
        return _matmul(np.linalg.inv(matrix.astype(float)), right)
    if n > _MOST_UNKNOWNS:
        _refuse("it solves a large linear system", matrix)
    rows = list(adopt(np.column_stack([matrix, _boxed(right)])))
    for i in range(n):
        for k in range(i + 1, n):
            swap = abs(rows[k][i]) > abs(rows[i][i])
            rows[i], rows[k] = _where(swap, rows[k], rows[i]), _where(swap, rows[i], rows[k])
        rows[i] = rows[i] / rows[i][i]
        rows = [row if k == i else row - row[i] * rows[i] for k, row in enumerate(rows)]
    return adopt(_boxed(rows)[:, n:].reshape(np.shape(right)))


def _extreme(ufunc: Any, values: Any, axis: int | None = None) -> Any:
    return reduce(
        ufunc, adopt(_boxed(values).ravel() if axis is None else values.swapaxes(0, axis))
    )


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.sinc: lambda x: _where(x == 0, 1.0, np.sin(np.pi * x) / (np.pi * x)),
    np.round: lambda x, decimals=0: np.rint(x * 10.0**decimals) / 10.0**decimals,
    np.nan_to_num: lambda x, nan=0.0, **rest: _where(np.isnan(x), nan, x),
    np.max: partial(_extreme, np.maximum),
    np.min: partial(_extreme, np.minimum),
    np.clip: _clip,
    np.dot: _dot,
    np.interp: _interpolate,
    np.linalg.solve: _solve,
    np.linalg.inv: lambda matrix: _solve(matrix, np.eye(len(matrix))),
}
