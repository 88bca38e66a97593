"""Private copies of the user's functions, in which `math.sin` or `np.zeros` accept symbols.

A copy shares its code with the original. It has its own globals, closure and `self`, with
copies of whatever can be written to, so that no symbol is left among the user's things.
"""

import builtins
import copy
import math
import sys
from collections.abc import Callable
from functools import partial, reduce
from types import BuiltinFunctionType, CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import scipy.linalg
import scipy.special

from .._types import Array
from .symbols import SCALAR, Symbol, Symbols, adopt

_LIBRARIES = {"numpy", "scipy", "control", "control_neoc", "casadi", *sys.stdlib_module_names}
_LONGEST = 10_000  # a longer container is data, or a log that is only ever added to


def _from_math(original: Callable[..., Any], traced: Callable[..., Any]) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        items = [a.item() if type(a) is Symbols else a for a in arguments]
        return traced(*items) if Symbol in map(type, items) else original(*items)

    return function


def _logarithm(value: Any, base: Any = None) -> Any:
    return np.log(value) if base is None else np.log(value) / np.log(base)


def _extreme(original: Callable[..., Any], ufunc: Any) -> Callable[..., Any]:
    def function(*arguments: Any, **options: Any) -> Any:
        items = arguments if len(arguments) > 1 else list(arguments[0])
        if options or Symbol not in map(type, items):
            return original(items, **options)
        return reduce(ufunc, items)

    return function


class _FloatType(type):
    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, (float, Symbol))


class _Float(metaclass=_FloatType):
    dtype = np.dtype(float)

    def __new__(cls, value: Any = 0.0) -> Any:
        value = value.item() if type(value) is Symbols else value
        return value if type(value) is Symbol else float(value)


def _allocating(original: Callable[..., Array]) -> Callable[..., Any]:
    """Make arrays of floats able to hold symbols, but for large matrices, which are constants."""

    def function(*arguments: Any, **options: Any) -> Any:
        array = original(*arguments, **options)
        small = array.ndim < 2 or array.size < _LONGEST
        return adopt(array.astype(object)) if array.dtype == float and small else array

    return function


def _converting(original: Callable[..., Array]) -> Callable[..., Any]:
    def function(value: Any, dtype: Any = None, **options: Any) -> Any:
        array = original(value, **options)
        if array.dtype != object or not (dtype is None or np.dtype(dtype) == float):
            return array if dtype is None else original(value, dtype, **options)
        return array[()] if array.ndim == 0 else adopt(array)

    return function


def _adopting(original: Callable[..., Any]) -> Callable[..., Any]:
    """Let NumPy see the symbols in a list, or in an array that was made without it."""

    def function(*arguments: Any, **options: Any) -> Any:
        arrays = (np.asarray(a) if type(a) in (list, tuple) else a for a in arguments)
        return adopt(original(*map(adopt, arrays), **options))

    return function


_EXCHANGES: dict[Any, Any] = {
    float: _Float,
    np.float64: _Float,
    max: _extreme(max, np.maximum),
    min: _extreme(min, np.minimum),
    **{
        original: _from_math(original, SCALAR[ufunc])
        for name, original in vars(math).items()
        if isinstance(original, BuiltinFunctionType)
        and (ufunc := getattr(np, name, scipy.special.erf if name == "erf" else None)) in SCALAR
        and name not in ("floor", "ceil", "trunc", "remainder")
    },
    math.log: _from_math(math.log, _logarithm),
    **{make: _allocating(make) for make in (np.zeros, np.ones, np.empty, np.eye)},
    **{make: _converting(make) for make in (np.array, np.asarray)},
    **{f: _adopting(f) for f in (np.clip, np.where, np.interp, np.linalg.solve, np.linalg.inv)},
    scipy.linalg.solve: _adopting(np.linalg.solve),
}


def rewired(function: Any) -> Any:
    return _Rewiring().callable(function)


class _Rewiring:
    """Makes the copies that one function needs, each once."""

    def __init__(self) -> None:
        self._made: dict[int, tuple[Any, Any]] = {id(k): (k, v) for k, v in _EXCHANGES.items()}

    def __call__(self, value: Any) -> Any:
        """Return what stands for `value` in a copy."""
        if id(value) not in self._made:
            self._made[id(value)] = value, value  # which also ends any cycle
            self._made[id(value)] = value, self._copy(value)
        return self._made[id(value)][1]

    def callable(self, value: Any) -> Any:
        """As above, for what is only called: Python looks for `__call__` in the class."""
        other = self(value)
        return getattr(other, "__dict__", {}).get("__call__", other)

    def _copy(self, value: Any) -> Any:
        if isinstance(value, ModuleType):
            ours = value.__name__ in ("math", "numpy", "numpy.linalg", "scipy", "scipy.linalg")
            return _Namespace(value, self) if ours or _is_users(value.__name__) else value
        if isinstance(value, FunctionType) and type(value.__globals__) is not _Globals:
            return self._function(value) if _is_users(value.__globals__.get("__name__")) else value
        if isinstance(value, MethodType):
            return MethodType(self(value.__func__), self(value.__self__))
        if type(value) is partial:
            return partial(
                self.callable(value.func), *map(self, value.args), **self(value.keywords)
            )
        if isinstance(value, BuiltinFunctionType) and type(value.__self__) in (list, dict):
            return getattr(self(value.__self__), value.__name__)
        if type(value) is dict:
            return {key: self(item) for key, item in value.items()}
        if type(value) in (list, tuple) and len(value) < _LONGEST:
            return type(value)(map(self, value))
        if isinstance(value, type) or not _is_writable(value):
            return value
        try:
            return self._instance(value)
        except Exception:  # a lock or an open file, say: such an object is shared
            return value

    def _instance(self, original: Any) -> Any:
        other = _never_finalised(original) if hasattr(original, "__del__") else copy.copy(original)
        self._made[id(original)] = original, other
        if hasattr(other, "__dict__") and other is not original:
            for kind in reversed(type(other).__mro__):
                methods = {k: v for k, v in vars(kind).items() if isinstance(v, FunctionType)}
                vars(other).update({k: MethodType(self(v), other) for k, v in methods.items()})
            vars(other).update(self(vars(original)))
        return other

    def _function(self, original: FunctionType) -> FunctionType:
        cells = tuple(CellType() for _ in original.__closure__ or ())
        names = _Globals(original.__globals__, self)
        other = FunctionType(original.__code__, names, original.__name__, None, cells)
        self._made[id(original)] = original, other
        for cell, source in zip(cells, original.__closure__ or (), strict=True):
            if source != CellType():
                cell.cell_contents = self(source.cell_contents)
        other.__defaults__ = self(original.__defaults__)
        other.__kwdefaults__ = self(original.__kwdefaults__)
        vars(other).update(self(vars(original)))
        return other


def _never_finalised(original: Any) -> Any:
    """Return a blank stand-in: a copy's `__del__` would close what the original still uses."""
    kind = type(original)
    return object.__new__(type(kind.__name__, (kind,), {"__del__": lambda self: None}))


def _is_users(module: str | None) -> bool:
    return module == "__main__" or (module or "").split(".")[0] not in _LIBRARIES


def _is_writable(value: Any) -> bool:
    module = type(value).__module__
    return _is_users(module) or module in ("collections", "types") or type(value) in (list, set)


class _Globals(dict[str, Any]):
    def __init__(self, original: dict[str, Any], rewiring: _Rewiring) -> None:
        super().__init__(__builtins__=builtins, __name__=original.get("__name__"))
        self._original, self._rewiring = original, rewiring

    def __missing__(self, name: str) -> Any:
        names = self._original
        return self._rewiring(names[name] if name in names else vars(builtins)[name])


class _Namespace:
    """A module, as a copy sees it."""

    def __init__(self, module: ModuleType, rewiring: _Rewiring) -> None:
        self._module, self._rewiring = module, rewiring

    def __getattr__(self, name: str) -> Any:
        return self._rewiring(getattr(self._module, name))
