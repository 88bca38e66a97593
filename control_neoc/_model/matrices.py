"""Matrices that depend on the parameters, and linear plants made of them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import control as ct
import numpy as np

from .._errors import warn
from .._types import Array, Params
from .plant import Plant, labels, linear_map, read_system, require_state_space_form
from .reading.arguments import matrix, real_array
from .reading.parameters import copied, evaluated, same
from .rewiring import rewired
from .symbols import adopt
from .tracing import has_symbols

MatrixReader = Callable[[Any, str], Array]


class MatrixFunction:
    """A matrix, or a function ``params -> matrix``, with any derivatives that the user knows.

    A given derivative by a parameter that the source does not read defines the dependence:
    the matrix is affine in that parameter.
    """

    def __init__(
        self, name: str, source: Any, read: MatrixReader, nominal: Params, given: Mapping[str, Any]
    ) -> None:
        self.name, self.read, self.nominal = name, read, nominal
        self.function = source if callable(source) else None
        self.value = read(evaluated(name, source, nominal), name)
        self.given = {key: read(value, f"d{name}[{key!r}]") for key, value in given.items()}
        self.implied = [key for key in self.given if not self._responds_to(key)]
        self.constant = not (self.function or self.given)

    def __call__(self, params: Params) -> Array:
        result = self._source(params)
        for key in self.implied:
            change = params[key] - self.nominal[key]
            if has_symbols(params) or change:
                result = result + change * self.given[key]
        return result

    def _source(self, params: Params) -> Array:
        if not self.function:
            return self.value
        if has_symbols(params):
            result = adopt(np.asarray(rewired(self.function)(copied(params))))
            shape = self.value.shape
            return result.reshape(shape) if result.size > 1 else result.item() * np.eye(*shape)
        return self.read(evaluated(self.name, self.function, params), self.name)

    def _responds_to(self, key: str) -> bool:
        if not self.function:
            return False
        step = 1e-5 * (abs(self.nominal[key]) or 1)
        change = self._source(self.nominal | {key: self.nominal[key] + step}) - self.value
        expected = step * self.given[key]
        allowed = 1e-2 * np.abs(expected).max() + 1e-9 * np.abs(self.value).max()
        if change.any() and np.abs(change - expected).max() > allowed:
            warn(
                f"d{self.name}[{key!r}] disagrees with finite differences of {self.name}; it is "
                "used as given, so correct it, or leave it out to have it computed"
            )
        return bool(change.any())


class Remembering:
    """A function of the parameters that keeps its latest result."""

    def __init__(self, function: Callable[[Params], Any]) -> None:
        self.function = function
        self._latest: tuple[Params, Any] | None = None

    def __call__(self, params: Params) -> Any:
        if has_symbols(params):
            return rewired(self.function)(params)
        latest = self._latest
        if latest is None or not same(latest[0], params):
            latest = self._latest = (copied(params), self.function(params))
        return latest[1]


def entry(function: Callable[[Params], Any], position: int, params: Params) -> Any:
    return function(params)[position]


class LinearModel:
    """The matrices A, B, C, D at any parameters, and the plant that they make."""

    def __init__(self, source: Any, nominal: Params, given: Mapping[str, Any]) -> None:
        """`source` is a `StateSpace`, a pair (A, B), or a function that returns either."""
        is_function = callable(source) and not isinstance(source, ct.StateSpace)
        first = evaluated("sys", source, nominal) if is_function else source
        sources, self._model = _matrices_of(first), None
        if is_function:
            self._model = Remembering(source)
            sources = [partial(_matrix_of, self._model, i) for i in range(len(sources))]
        n = len(matrix(evaluated("A", sources[0], nominal), "A", None, None))
        m = matrix(evaluated("B", sources[1], nominal), "B", n, None).shape[1]
        readers = (partial(matrix, rows=n, columns=size) for size in (n, m))
        self.A, self.B = (
            MatrixFunction(name, part, read, nominal, given[name])
            for name, part, read in zip("AB", sources, readers, strict=False)
        )
        self._outputs = [
            MatrixFunction(name, part, real_array, nominal, {})
            for name, part in zip("CD", sources[2:] or (np.eye(n), np.zeros((n, m))), strict=True)
        ]
        self.matrices = Remembering(self._matrices)
        if isinstance(first, ct.StateSpace):
            self.plant = replace(read_system(first), update=self.update, output=self.output)
        else:
            x, u = labels("x", n), labels("u", m)
            self.plant = Plant(self.update, self.output, x, u, x, 0, {}, "plant", True)

    def dt(self, params: Params) -> Any:
        """Return the time base, which a function of the parameters may change."""
        model = evaluated("sys", self._model, params)
        return model.dt if isinstance(model, ct.StateSpace) else self.plant.dt

    def _matrices(self, params: Params) -> list[Array]:
        return [part(params) for part in (self.A, self.B, *self._outputs)]

    def update(self, t: float, x: Array, u: Array, params: Params) -> Array:
        A, B, _, _ = self.matrices(params)
        return linear_map(A, B, t, x, u, params)

    def output(self, t: float, x: Array, u: Array, params: Params) -> Array:
        _, _, C, D = self.matrices(params)
        return linear_map(C, D, t, x, u, params)


def is_pair(result: Any) -> bool:
    """Tell (A, B) from a matrix with two rows."""
    if not isinstance(result, (tuple, list)) or len(result) != 2:
        return False
    return np.size(result[0]) == 1 or np.ndim(result[0]) == 2


def _matrix_of(function: Callable[[Params], Any], position: int, params: Params) -> Any:
    return _matrices_of(function(params))[position]


def _matrices_of(model: Any) -> list[Any]:
    require_state_space_form(model)
    if isinstance(model, ct.StateSpace):
        return [model.A, model.B, model.C, model.D]
    if not isinstance(model, (tuple, list)) or len(model) != 2:
        raise ct.ControlArgument(
            "sys must be a StateSpace, a NonlinearIOSystem, or a function of params that returns "
            f"a StateSpace or (A, B); got {type(model).__name__}"
        )
    return list(model)
