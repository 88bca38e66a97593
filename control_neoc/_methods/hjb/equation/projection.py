"""Projections of the Hamilton-Jacobi-Bellman residual r(w) on test functions.

Each solves F(w) = T' W r(w) = 0 for the free weights, where W weights the sample points and
J = dr/dw. The paper's scheme tests with the basis itself; least squares tests with T = J.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg

from ...._errors import SynthesisError
from ...._numerics.threads import blocks
from ...._types import Array
from ...tuning.solution import Iteration
from .basis import Functions, Tabulated
from .hamiltonian import Evaluation, Hamiltonian

Solver = Callable[[Array], Array]

_BLOCK_NUMBERS = 1_500_000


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
        state = data(costate)
        cost = state.residual - np.einsum("ip,ip->p", costate, state.velocity)
        return self.norm(state.residual) / (self.norm(cost) or 1)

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


def lu_solver(matrix: Array) -> Solver:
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
        return lu_solver(self._test(partial(self.table.along, velocity)))

    def solve(self, data: Hamiltonian, weights: Array, precision: float) -> Fit:
        fit, previous = Fit(weights), np.inf
        for _ in range(80):
            change = self._record(fit, data, self.newton_step(data, fit.weights)).change
            if change < precision or previous <= change < 1e-6:
                return fit
            if change > 0.1 and len(fit.history) >= 25:
                break
            previous = change
        raise SynthesisError(
            f"policy iteration did not converge: step {len(fit.history)} still changed the law "
            f"by a share of {change:.2g}"
        )
