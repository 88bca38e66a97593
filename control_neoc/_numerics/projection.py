"""Projections of the Hamilton-Jacobi-Bellman residual r(w) on test functions.

Both solve F(w) = T' W r(w) = 0 for the free weights, where W weights the sample points and
J = dr/dw. The paper's scheme tests with the basis itself; least squares tests with T = J.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize

from .._errors import SynthesisError
from .._types import Array
from .basis import Functions, Tabulated, blocks
from .hamiltonian import Evaluation, Hamiltonian
from .threads import parallel_map

Solver = Callable[[Array], Array]

_RIDGE = 1e-12
_BLOCK_NUMBERS = 1_500_000


@dataclass(frozen=True)
class Iteration:
    """One step towards the nominal solution.

    Attributes
    ----------
    degree : int or None
        Degree of the polynomial basis; None for a `Basis` object.
    residual : float
        Weighted r.m.s. HJB residual after the step, relative to the running cost.
    change : float
        Relative change of the value function's gradient in the step.
    """

    degree: int | None
    residual: float
    change: float


@dataclass
class Fit:
    weights: Array
    history: list[Iteration] = field(default_factory=list)
    solver: Solver | None = None  # for dF/dw at `weights`, if the iteration has it


class Projection(ABC):
    """A basis, the weights in it that are `free`, and weighted sample points."""

    def __init__(self, basis: Functions, free: Array, points: Array, measure: Array) -> None:
        self.basis, self.free, self.points, self.measure = basis, free, points, measure

    @cached_property
    def table(self) -> Tabulated:
        return self.basis.tabulate(self.points)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "table"}

    def release(self) -> None:
        """Free the table, which is large and quick to rebuild."""
        vars(self).pop("table", None)

    def evaluate(self, data: Hamiltonian, weights: Array) -> Evaluation:
        return data(self.table.gradient(weights))

    def residual(self, data: Hamiltonian, weights: Array) -> float:
        """Return the r.m.s. residual relative to the r.m.s. running cost."""
        costate = self.table.gradient(weights)
        cost = data.cost + (data.free_input(costate) ** 2).sum(axis=0)
        return self.norm(data(costate).residual) / (self.norm(cost) or 1)

    def norm(self, values: Array) -> float:
        return float(np.sqrt((values**2 @ self.measure).sum()))

    def change(self, step: Array, weights: Array) -> float:
        """Return the size of the gradient of `step`, relative to that of `weights`."""
        return self.norm(self.table.gradient(step)) / (self.norm(self.table.gradient(weights)) or 1)

    def _record(self, fit: Fit, data: Hamiltonian, weights: Array) -> Iteration:
        change = self.change(weights - fit.weights, weights)
        fit.weights = weights
        fit.history.append(Iteration(self.basis.degree, self.residual(data, weights), change))
        return fit.history[-1]

    def _chunks(self, points: Array) -> Iterator[Array]:
        size = max(_BLOCK_NUMBERS // self.basis.size, self.basis.size // 2)
        return (points[block] for block in blocks(len(points), size))

    def newton_step(self, data: Hamiltonian, weights: Array, solver: Solver | None = None) -> Array:
        """Return the next weights. For the data of a fixed law, this evaluates that law."""
        result = weights.copy()
        result[self.free] -= (solver or self.solver(data, weights))(self.equations(data, weights))
        return result

    @abstractmethod
    def equations(self, data: Hamiltonian, weights: Array) -> Array:
        """Return F(w)."""

    @abstractmethod
    def solver(self, data: Hamiltonian, weights: Array) -> Solver:
        """Factorise dF/dw."""

    @abstractmethod
    def solve(self, data: Hamiltonian, weights: Array, precision: float) -> Fit:
        """Iterate from `weights`, at least once, until steps are relatively below `precision`."""


def _solve_scaled(solve: Solver, rows: Array, columns: Array, right: Array) -> Array:
    return columns * solve(rows * right)


def _lu_solver(matrix: Array) -> Solver:
    with np.errstate(all="ignore"):
        columns = 1 / np.abs(matrix).max(axis=0)
        rows = 1 / np.abs(matrix * columns).max(axis=1)
        lu, pivots, singular = scipy.linalg.lapack.dgetrf(rows[:, None] * matrix * columns)
    if singular or not np.isfinite(lu).all():
        raise SynthesisError("the projected equations are singular")
    solve = partial(scipy.linalg.lu_solve, (lu, pivots), check_finite=False)
    return partial(_solve_scaled, solve, rows, columns)


class Galerkin(Projection):
    """Solves <r, psi> = 0 by Newton's method, which is the paper's policy iteration."""

    def _test(self, columns: Callable[[Array], Array]) -> Array:
        def part(points: Array) -> Array:
            return (self.table.values(points) * self.measure[points]) @ columns(points).T

        return np.asarray(sum(map(part, self._chunks(np.arange(len(self.measure))))))

    def equations(self, data: Hamiltonian, weights: Array) -> Array:
        return self._test(self.evaluate(data, weights).residual.__getitem__)

    def solver(self, data: Hamiltonian, weights: Array) -> Solver:
        velocity = self.evaluate(data, weights).velocity
        return _lu_solver(self._test(partial(self.table.along, velocity)))

    def solve(self, data: Hamiltonian, weights: Array, precision: float) -> Fit:
        fit, previous = Fit(weights), np.inf
        for _ in range(80):
            change = self._record(fit, data, self.newton_step(data, fit.weights)).change
            if change < precision or previous <= change < 1e-6:
                return fit
            previous = change
        raise SynthesisError(
            f"policy iteration did not converge: step {len(fit.history)} still changed the law "
            f"by {change:.0%}"
        )


class LeastSquares(Projection):
    """Minimises r'W r / 2, plus a tiny fixed ridge that makes the minimum unique."""

    ridge: Array | None = None

    def _gram(self, terms: list[tuple[Array, Array]]) -> Array:
        """Return the sum of c (grad psi . d)(grad psi . d)' over the points, for pairs (d, c)."""

        def part(task: tuple[Array, Array, float]) -> Array:
            direction, points, _ = task
            columns = self.table.along(direction, points)
            return columns @ columns.T

        tasks = [
            (scaled, points, sign)
            for direction, coefficients in terms
            for scaled in [direction * np.sqrt(np.abs(coefficients))]
            for sign in (1, -1)
            for points in self._chunks(np.flatnonzero(sign * coefficients > 0))
        ]
        total = np.zeros((self.basis.size,) * 2)
        self.table  # noqa: B018 - built here, not by several threads at once
        mapped = parallel_map if len(tasks) > 2 * len(terms) else map
        for (_, _, sign), product in zip(tasks, mapped(part, tasks), strict=True):
            (np.add if sign > 0 else np.subtract)(total, product, out=total)
        return total[np.ix_(self.free, self.free)]

    def _gauss_newton(self, state: Evaluation) -> Array:
        gram = self._gram([(state.velocity, self.measure)])
        diagonal = np.diag(gram)
        if self.ridge is None:
            self.ridge = _RIDGE * np.where(diagonal > 0, diagonal, 1)
        np.fill_diagonal(gram, diagonal + np.maximum(self.ridge, 1e-14 * diagonal))
        return gram

    def _curvature(self, data: Hamiltonian, state: Evaluation) -> Array:
        """Return the sum of W r d2r/dw2: the part of dF/dw that Gauss-Newton leaves out."""
        factors = -0.5 * self.measure * state.residual * state.freedom
        return self._gram(list(zip(data.gain, factors, strict=True)))

    def _objective(self, data: Hamiltonian, weights: Array) -> tuple[float, Array]:
        state, free = self.evaluate(data, weights), weights[self.free]
        weighted, pull = self.measure * state.residual, self.ridge * free
        gradient = self.table.adjoint(weighted * state.velocity)[self.free] + pull
        return (weighted @ state.residual + pull @ free) / 2, gradient

    def equations(self, data: Hamiltonian, weights: Array) -> Array:
        return self._objective(data, weights)[1]

    def solver(self, data: Hamiltonian, weights: Array) -> Solver:
        state = self.evaluate(data, weights)
        hessian = self._gauss_newton(state) + self._curvature(data, state)
        factor = _cholesky(hessian)
        return _lu_solver(hessian) if factor is None else partial(_cholesky_solve, factor)

    def approach(self, data: Hamiltonian, weights: Array, rounds: int) -> Fit:
        """Get near the minimum cheaply, in rounds of Gauss-Newton-preconditioned descent."""
        fit = Fit(weights)
        for _ in range(rounds):
            factor = _cholesky(self._gauss_newton(self.evaluate(data, fit.weights)))
            if self._record(fit, data, self._descend(data, fit.weights, factor, 15)).change < 1e-3:
                break
        return fit

    def solve(self, data: Hamiltonian, weights: Array, precision: float) -> Fit:
        fit = Fit(weights)
        for _ in range(40):
            state = self.evaluate(data, fit.weights)
            gram = self._gauss_newton(state)
            factor = _cholesky(gram + self._curvature(data, state))
            if factor is None:
                weights = self._descend(data, fit.weights, _cholesky(gram), 60)
                self._record(fit, data, weights)
                continue
            weights, solver = fit.weights, partial(_cholesky_solve, factor)
            first = self.change(self.newton_step(data, weights, solver) - weights, weights)
            if first > 1e-7:
                weights = self._descend(data, weights, factor, 40)
            stepped = self.newton_step(data, weights, solver)
            last = self.change(stepped - weights, weights)
            moved = self._record(fit, data, stepped if last < 1e-6 else weights).change
            if last < precision or moved < 1e-7:
                fit.solver = solver if moved < 1e-7 else None
                return fit
        raise SynthesisError("the least-squares iteration did not converge")

    def _descend(self, data: Hamiltonian, start: Array, factor: Array | None, most: int) -> Array:
        """Run L-BFGS in coordinates in which the first step is that of the factorised matrix."""
        if factor is None:
            raise SynthesisError("the least-squares equations are singular")
        triangular = partial(scipy.linalg.blas.dtrsv, factor, lower=1)
        initial, gradient = self._objective(data, start)
        length = np.linalg.norm(triangular(gradient))

        def weights(y: Array) -> Array:
            result = start.copy()
            result[self.free] += length * triangular(y, trans=1)
            return result

        def objective(y: Array) -> tuple[float, Array]:
            value, gradient = self._objective(data, weights(y))
            return (value - initial) / length**2, triangular(gradient) / length

        if not length > 0:
            return start
        options = {"maxiter": most, "maxcor": 20, "ftol": 0, "gtol": 1e-6, "maxfun": 2 * most}
        origin = np.zeros(len(gradient))
        return weights(
            scipy.optimize.minimize(objective, origin, jac=True, method="L-BFGS-B", options=options).x
        )


def _cholesky(matrix: Array) -> Array | None:
    factor, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=1)
    return None if failed or not np.isfinite(np.diag(factor)).all() else factor


def _cholesky_solve(factor: Array, right: Array) -> Array:
    return scipy.linalg.cho_solve((factor, True), right, check_finite=False)
