"""The optional choices of a nonlinear design: basis, projection and initial law."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, runtime_checkable

import control as ct
import numpy as np

from ..._model.calls import vector_of
from ..._model.model import Model, flat
from ..._model.reading.arguments import choice, positive_number, real_array, whole_number
from ..._problem.nonlinear_problem import NonlinearProblem
from ..._types import Array, Params


@runtime_checkable
class Basis(Protocol):
    """N functions of the deviation from the trim, in which to seek the value function.

    Any object with these two methods will do. Every function must be zero, and have zero
    gradient, at ``dx = 0``.

    Examples
    --------
    >>> import numpy as np
    >>> class Hyperbolic:
    ...     def values(self, dx):
    ...         return np.array([dx[0] ** 2, np.cosh(dx[0]) - 1])
    ...     def gradients(self, dx):
    ...         return np.array([[2 * dx[0]], [np.sinh(dx[0])]])
    >>> isinstance(Hyperbolic(), Basis)
    True
    """

    def values(self, dx: Array) -> Array:
        """Return the functions at the k columns of `dx`, with shape (N, k)."""

    def gradients(self, dx: Array) -> Array:
        """Return their gradients, with shape (N, n, k)."""


@dataclass(frozen=True)
class Options:
    projection: str | None
    degree: int | None
    basis: Array | Basis | None  # an array holds exponents
    initial_law: Callable[[Array], Array] | None  # scaled deviations -> du, by columns
    tol: float  # the share of extra cost at which the extremals method stops
    is_node: bool = False  # whether the law is one of those that a schedule blends
    quick: bool = False  # another method will take over if polynomials fall short

    @property
    def galerkin(self) -> bool:
        return self.projection == "galerkin"

    @property
    def imply_hjb(self) -> bool:
        return any(option is not None for option in (self.projection, self.degree, self.basis))


def read_options(
    problem: NonlinearProblem, degree: Any, basis: Any, initial_law: Any, projection: Any, tol: Any
) -> Options:
    choice(projection, "projection", (None, "least-squares", "galerkin"))
    if degree is not None and basis is not None:
        raise ValueError("give either degree or basis, not both")
    if isinstance(basis, (list, tuple)) and basis and all(map(callable, basis)):
        basis = _ListedBasis(basis, problem)
    if isinstance(basis, Basis):
        _check_functions(basis, problem)
    elif basis is not None:
        basis = _exponents(basis, len(problem.states))
    return Options(
        projection,
        None if degree is None else whole_number(degree, "degree", 2),
        basis,
        None if initial_law is None else _InitialLaw(initial_law, problem),
        positive_number(tol, "tol"),
    )


class _ListedBasis:
    """A `Basis` of plain functions of one deviation."""

    def __init__(self, functions: Sequence[Any], problem: NonlinearProblem) -> None:
        self._model = Model(partial(_called, tuple(functions)), len(functions), "basis")
        self._steps, dx = 1e-6 * problem.scale, problem.scale[:, None] * problem.wide_probes
        self._model.require({}, 0 * problem.scale, where=lambda: "dx=0")
        self._model.confirm_slopes({}, self._steps, dx)

    def values(self, dx: Array) -> Array:
        return self._model({}, dx)

    def gradients(self, dx: Array) -> Array:
        return self._model.jacobian({}, self._steps, dx)[1].transpose(1, 2, 0)


def _called(functions: Sequence[Any], dx: Array, params: Params) -> Array:
    return np.concatenate([vector_of(function, dx.copy()) for function in functions])


def _exponents(basis: Any, nstates: int) -> Array:
    try:
        exponents = real_array(list(basis), "basis")
    except TypeError:
        raise TypeError(
            "basis must be a list of exponent tuples of equal length, such as [(2, 0), (1, 1), "
            "(0, 2)], a list of functions of dx, or an object with values(dx) and gradients(dx)"
        ) from None
    if nstates == 1 and exponents.ndim == 1:
        exponents = exponents[:, None]
    if exponents.ndim != 2 or exponents.shape[1] != nstates or not exponents.size:
        raise ct.ControlDimension(
            f"basis has shape {exponents.shape}; each term needs {nstates} exponents, one per state"
        )
    seen = set()
    for row in exponents:
        term = tuple(int(e) if e % 1 == 0 else float(e) for e in row)
        if (row < 0).any() or (row % 1).any() or row.sum() < 2:
            raise ValueError(
                f"basis holds {term}; exponents must be whole, not negative, and sum to at least "
                "2, since the value function and its gradient vanish at the trim"
            )
        if term in seen:
            raise ValueError(f"basis is linearly dependent: {term} appears twice; remove one")
        seen.add(term)
    return exponents.astype(int)


def _check_functions(basis: Basis, problem: NonlinearProblem) -> None:
    n, scale = len(problem.scale), problem.scale[:, None]
    size = len(np.atleast_1d(basis.values(scale * problem.probes)))
    z = problem.domain.in_box(np.random.default_rng(2).uniform(size=(n, 3 * size + 20)))
    z[:, 0] = 0

    def checked(method: str, points: Array, *shape: int) -> Array:
        result = real_array(getattr(basis, method)(scale * points), f"basis.{method}(dx)")
        if result.shape != shape:
            raise ct.ControlDimension(
                f"basis.{method}(dx) has shape {result.shape} for dx of shape {z.shape}, "
                f"but must be {shape}"
            )
        return result

    count = z.shape[1]
    values, gradients = checked("values", z, size, count), checked("gradients", z, size, n, count)
    gradients = gradients * scale
    sizes = np.abs(gradients).max(axis=(1, 2)) + 1e-300
    shrunk = checked("values", (1 - 1e-6) * z, size, count)
    mismatch = np.abs((values - shrunk) / 1e-6 - np.einsum("kip,ip->kp", gradients, z))
    for k in np.flatnonzero(np.median(mismatch, axis=1) > 1e-4 * sizes):
        raise ValueError(f"basis.gradients is not the gradient of basis.values for function {k}")
    for k in np.flatnonzero(
        np.abs(values[:, 0]) + np.abs(gradients[:, :, 0]).sum(1) > 1e-9 * sizes
    ):
        raise ValueError(
            f"basis function {k} or its gradient is not zero at dx=0; subtract its value and "
            "its slope there, so that the law holds the trim"
        )
    remainders = np.diag(np.linalg.qr(gradients.reshape(size, -1).T / sizes, mode="r"))
    for k in np.flatnonzero(np.abs(remainders) < 1e-11):
        raise ValueError(
            f"basis is linearly dependent: function {k} is a combination of those before it "
            "on the domain; remove it"
        )


def _without_params(law: Callable[[Array], Any], x: Array, params: Params) -> Any:
    return law(x)


class _InitialLaw:
    """The user's x -> u, which may give all of the plant's inputs or the controlled ones."""

    def __init__(self, law: Any, problem: NonlinearProblem) -> None:
        if not callable(law):
            raise TypeError(f"initial_law must be a function x -> u, not {law!r:.60}")
        self.problem, x = problem, problem.nominal.x
        full = flat(law(x.copy())).size == len(problem.plant.inputs)
        self.rows = problem.controlled if full else slice(None)
        size = len(problem.plant.inputs if full else problem.controls)
        self.function = Model(partial(_without_params, law), size, "initial_law")
        self.function.require({}, x, where=lambda: "the trim")
        self.function.confirm({}, x[:, None] + problem.scale[:, None] * problem.wide_probes)

    def __call__(self, z: Array) -> Array:
        problem, nominal = self.problem, self.problem.nominal
        inputs = self.function(
            {}, nominal.x[:, None] + problem.scale[:, None] * z[: len(nominal.x)]
        )
        return inputs[self.rows] - nominal.u[problem.controlled, None]
