"""The `params` dict: nominal values, and which of them a design differentiates by."""

import copy
import math
from collections.abc import Iterable, Mapping
from enum import Enum
from functools import partial
from numbers import Real
from types import FunctionType
from typing import Any

import numpy as np

from ..._errors import assignments, listed
from ..._types import Array, Params
from .arguments import nearest

_DEEPEST = 24


def is_real_scalar(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 0 and value.dtype.kind in "fiu"
    return isinstance(value, Real) and not isinstance(value, bool)


def copied(value: Any, whole: bool = False) -> Any:
    """Copy arrays and containers and, if `whole`, any other object that can be edited."""
    if isinstance(value, np.ndarray):
        return value.copy()
    if type(value) is dict:
        return {key: copied(item, whole) for key, item in value.items()}
    if type(value) in (list, tuple, set):
        return type(value)(copied(item, whole) for item in value)
    if whole and _contents(value) and not _has_finaliser(value):
        try:
            return copy.deepcopy(value)
        except Exception:  # a lock or an open file, say: such an object is shared
            return value
    return value


def _has_finaliser(value: Any, depth: int = 0) -> bool:
    """A copy of such an object might close, as it dies, what the original still uses."""
    if hasattr(type(value), "__del__"):
        return True
    parts = getattr(value, "__dict__", {}).values() if depth < 3 else ()
    return any(_has_finaliser(part, depth + 1) for part in parts)


def _contents(value: Any) -> list[Any]:
    """Return what an object is made of, as `copy` sees it; nothing for a constant or a token."""
    if isinstance(value, (Real, str, bytes, type, FunctionType, Enum)) or value is None:
        return []
    try:
        parts = value.__reduce_ex__(4)
    except Exception:
        return []
    if isinstance(parts, str) or (parts[1] == (type(value),) and not any(parts[2:])):
        return []
    return [parts[1:3], *(list(items or ()) for items in parts[3:5])]


def same(first: Any, second: Any, depth: int = 0) -> bool:
    """Compare by content, down to a depth that cuts off any cycle."""
    if first is second or depth > _DEEPEST:
        return True
    deeper = partial(same, depth=depth + 1)
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(deeper(first[k], second[k]) for k in first)
    if isinstance(first, (list, tuple)) and isinstance(second, (list, tuple)):
        return len(first) == len(second) and all(map(deeper, first, second))
    numeric = isinstance(first, (np.ndarray, set)) or isinstance(second, np.ndarray)
    if not numeric and type(first) is type(second) and (contents := _contents(first)):
        return deeper(contents, _contents(second))
    try:
        return bool(np.array_equal(first, second, equal_nan=True))
    except (TypeError, ValueError):  # not numbers
        return bool(np.array_equal(first, second))


def mapping(value: Any, name: str) -> Mapping[str, Any]:
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise TypeError(f"{name} must be a dict keyed by parameter name, not {value!r:.60}")
    return value


def real_number(name: str, value: Any) -> float:
    if not is_real_scalar(value):
        raise TypeError(f"parameter {name!r} must be a real scalar to vary, not {value!r:.60}")
    if not math.isfinite(value):
        raise ValueError(f"parameter {name!r} is {value}; give a finite value")
    return float(value)


class Parameters:
    """Nominal values, and the order of the varied names in offset vectors."""

    def __init__(self, nominal: Mapping[str, Any], vary: Any) -> None:
        self.nominal: Params = copied(dict(nominal), whole=True)
        for name, value in self.nominal.items():
            if is_real_scalar(value) and math.isnan(value):
                real_number(name, value)
        self.sizes: dict[str, float] = {}  # of a large change, where that is not the value itself
        self.explicit = vary is not None
        if vary is None:
            vary = [k for k, v in self.nominal.items() if is_real_scalar(v) and math.isfinite(v)]
        elif isinstance(vary, str):
            vary = [vary]
        elif not isinstance(vary, Iterable):
            raise TypeError(f"vary must list parameter names, not {vary!r}")
        self.restrict(list(dict.fromkeys(vary)))

    def restrict(self, names: list[str]) -> None:
        """Make `names` the varied parameters."""
        for name in names:
            self._require_known(name)
            real_number(name, self.nominal[name])
        self.varied = names
        self.index = {name: i for i, name in enumerate(names)}
        self.values = [float(self.nominal[name]) for name in names]

    def about(self, params: Params, sizes: dict[str, float]) -> "Parameters":
        """Return the parameters with other nominal values, of which those in `sizes` vary."""
        other = copy.copy(self)
        other.nominal, other.explicit = params, True
        other.restrict(list(sizes))
        other.sizes = sizes
        return other

    def _require_known(self, name: str) -> None:
        if name not in self.nominal:
            raise ValueError(
                f"unknown parameter {name!r}{nearest(name, self.nominal)}. A default hidden in "
                "params.get() needs its value given through params= when the design is made"
            )

    def _position(self, name: str) -> int:
        self._require_known(name)
        if name not in self.index:
            remedy = "only real scalars can be, so"
            if is_real_scalar(self.nominal[name]):
                remedy = "add it to vary= when making the design, or"
            raise ValueError(
                f"parameter {name!r} is not among the varied ones, {self.varied}; "
                f"{remedy} use recalculate()"
            )
        return self.index[name]

    def updated(self, params: Any) -> Params:
        """Return all parameters, with any of them replaced."""
        result = dict(self.nominal)
        for name, value in mapping(params, "params").items():
            self._require_known(name)
            if name in self.index or (is_real_scalar(value) and math.isnan(value)):
                real_number(name, value)
            result[name] = copied(value, whole=True)
        return result

    def changed(self, params: Any) -> tuple[Params, Array]:
        """Return all parameters and the offset from nominal; only varied ones may change."""
        result, offset, index = dict(self.nominal), [0.0] * len(self.varied), self.index
        for name, value in (params if type(params) is dict else mapping(params, "params")).items():
            if name in index:
                if not (isinstance(value, float) and math.isfinite(value)):
                    value = real_number(name, value)
                result[name], offset[index[name]] = value, value - self.values[index[name]]
            elif name not in result or not same(value, result[name]):
                self._position(name)
        return result, np.array(offset)

    def offset(self, params: Params) -> Array:
        return np.array([params[name] for name in self.varied], float) - self.values

    def fixed_changes(self, params: Mapping[str, Any]) -> list[str]:
        """List the parameters that differ from nominal although they are not varied."""
        fixed = (name for name in self.nominal if name in params and name not in self.index)
        return [name for name in fixed if not same(params[name], self.nominal[name])]

    def direction(self, direction: Any) -> Array:
        """Return the offset vector of a name or of ``{name: increment}``."""
        increments = {direction: 1} if isinstance(direction, str) else direction
        result = np.zeros(len(self.varied))
        for name, increment in mapping(increments, "direction, if not a name,").items():
            result[self._position(name)] = real_number(name, increment)
        if not result.any():
            raise ValueError("direction must change at least one parameter")
        return result

    def moved(self, params: Params, offset: Array) -> Params:
        result = dict(params)
        for name, increment in zip(self.varied, offset.tolist(), strict=True):
            if increment:
                result[name] = float(params[name]) + increment
        return result

    def describe(self, params: Params) -> str:
        """Name the values that differ from nominal."""
        changed = [name for name in self.nominal if not same(params[name], self.nominal[name])]
        parts = [
            assignments([name], [params[name]]) if is_real_scalar(params[name]) else f"new {name}"
            for name in changed
        ]
        return listed(parts, 6) if parts else "the nominal parameters"


def evaluated(name: str, source: Any, params: Params) -> Any:
    """Return an argument that may be a function of the parameters."""
    if not callable(source):
        return source
    try:
        return source(copied(params))
    except KeyError as error:
        raise ValueError(
            f"{name} reads the unknown parameter {error}; give its value through params="
        ) from error
    except TypeError as error:
        raise TypeError(f"{name}, if a function, is called as {name}(params): {error}") from error
