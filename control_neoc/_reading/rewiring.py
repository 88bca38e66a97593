"""Private copies of the user's functions, in which `math.sin` or `np.zeros` accept lanes.

A copy shares its code with the original, and looks up each global name there when it is used.
Only what the name stands for is exchanged, so the original and its module stay as they are.
"""

import builtins
import dis
import math
import operator
import sys
from collections.abc import Callable
from functools import partial, reduce
from types import BuiltinFunctionType, CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from .._types import Array
from .branching import Undefined, restrict
from .lanes import Lane, Packed, adopt

_LIBRARIES = {"numpy", "scipy", "control", "control_neoc", *sys.stdlib_module_names}
_TOTAL = "sin cos tan atan atan2 tanh asinh fabs hypot copysign degrees radians"
_PARTIAL = "sqrt cbrt exp expm1 log log1p log2 log10 pow asin acos acosh atanh sinh cosh fmod"


def _from_math(name: str, can_fail: bool) -> Callable[..., Any]:
    original = getattr(math, name)
    ufunc = getattr(np, name)

    def function(*arguments: Any) -> Any:
        kinds = list(map(type, arguments))
        if Lane not in kinds or len(arguments) != ufunc.nin:
            return original(*arguments)
        values = ufunc(*[a.values if type(a) is Lane else float(a) for a in arguments])
        if can_fail and not (defined := np.isfinite(values)).all():
            restrict(defined, Undefined())
        return Lane(values)

    return function


def _extreme(original: Callable[..., Any], beats: Any) -> Callable[..., Any]:
    def function(*arguments: Any, **options: Any) -> Any:
        if options or len(arguments) < 2 or Lane not in map(type, arguments):
            return original(*arguments, **options)
        return reduce(lambda a, b: np.where(beats(b, a), b, a), arguments)

    return function


class _FloatType(type):
    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, (float, Lane))


class _Float(metaclass=_FloatType):
    dtype = np.dtype(float)

    def __new__(cls, value: Any = 0.0) -> Any:
        return Lane(value.values * 1.0) if isinstance(value, Lane) else float(value)


def _is_real(dtype: Any) -> bool:
    return dtype is None or np.dtype(dtype) == float


def _allocating(original: Callable[..., Array]) -> Callable[..., Any]:
    """Make arrays of floats able to hold lanes."""

    def function(*arguments: Any, **options: Any) -> Any:
        array = original(*arguments, **options)
        return adopt(array.astype(object)) if array.dtype == float else array

    return function


def _converting(original: Callable[..., Array]) -> Callable[..., Any]:
    def function(value: Any, dtype: Any = None, **options: Any) -> Any:
        if (
            type(value) is Packed
            and value.values.dtype == float
            and _is_real(dtype)
            and not options
        ):
            return value.copy() if original is np.array else value
        array = original(value, **options)
        if array.dtype != object or not _is_real(dtype):
            return array if dtype is None else original(value, dtype, **options)
        return array[()] if array.ndim == 0 else adopt(array)

    return function


_EXCHANGES: dict[Any, Any] = {
    float: _Float,
    max: _extreme(max, operator.gt),
    min: _extreme(min, operator.lt),
    **{
        getattr(math, name): _from_math(name, names is _PARTIAL)
        for names in (_TOTAL, _PARTIAL)
        for name in names.split()
        if hasattr(math, name)
    },
    **{make: _allocating(make) for make in (np.zeros, np.ones, np.empty, np.eye)},
    **{make: _converting(make) for make in (np.array, np.asarray)},
}


class Rewiring:
    """Makes the copies that one function needs, each once."""

    def __init__(self) -> None:
        self._made: dict[Any, Any] = dict(_EXCHANGES)

    def __call__(self, value: Any) -> Any:
        """Return what stands for `value` in a copy."""
        if not isinstance(value, (FunctionType, BuiltinFunctionType, ModuleType, type)):
            return self._wrapper(value) if type(value) in (partial, MethodType) else value
        if (made := self._made.get(value)) is None:
            made = self._made[value] = value
            if isinstance(value, ModuleType):
                if value in (math, np) or _is_users(value.__name__):
                    made = self._made[value] = _Namespace(value, self)
            elif isinstance(value, FunctionType) and _is_users(value.__globals__.get("__name__")):
                made = self._made[value] = self._function(value)
        return made

    def _wrapper(self, value: Any) -> Any:
        if isinstance(value, MethodType):
            return MethodType(self(value.__func__), value.__self__)
        keywords = {name: self(item) for name, item in value.keywords.items()}
        return partial(self(value.func), *map(self, value.args), **keywords)

    def _function(self, original: FunctionType) -> FunctionType:
        writes = {"STORE_GLOBAL", "DELETE_GLOBAL", "STORE_DEREF"}
        steps = dis.get_instructions(original)
        own = original.__code__.co_cellvars
        if vars(original) or any(s.opname in writes and s.argval not in own for s in steps):
            return original  # it keeps some state, which a copy would not share
        cells = tuple(map(self._cell, original.__closure__ or ()))
        defaults = tuple(map(self, original.__defaults__ or ()))
        names = _Globals(original.__globals__, self)
        copy = FunctionType(original.__code__, names, original.__name__, defaults, cells)
        copy.__kwdefaults__ = original.__kwdefaults__
        return copy

    def _cell(self, cell: CellType) -> CellType:
        if cell == CellType():
            return cell
        exchanged = self(cell.cell_contents)
        return cell if exchanged is cell.cell_contents else CellType(exchanged)


def _is_users(module: str | None) -> bool:
    return module == "__main__" or (module or "").split(".")[0] not in _LIBRARIES


class _Globals(dict[str, Any]):
    def __init__(self, original: dict[str, Any], rewiring: Rewiring) -> None:
        super().__init__(__builtins__=builtins)
        self._original, self._rewiring = original, rewiring

    def __missing__(self, name: str) -> Any:
        names = self._original
        return self._rewiring(names[name] if name in names else vars(builtins)[name])


class _Namespace:
    """A module, as a copy sees it."""

    def __init__(self, module: ModuleType, rewiring: Rewiring) -> None:
        vars(self).update(_module=module, _rewiring=rewiring)

    def __getattr__(self, name: str) -> Any:
        value = self._rewiring(getattr(self._module, name))
        if self._module in (math, np):
            vars(self)[name] = value
        return value

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._module, name, value)
