"""The algebraic Riccati equation, in continuous and discrete time, and its variations.

With Z = [A B], E = [I 0] and T = [I; -K], all forms are T' P T = 0 and [0 I] P T = 0 for

    P = W + Z'SE + E'SZ   (continuous)      or      P = W + Z'SZ - E'SE   (discrete).
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.linalg

from .._types import Array
from .arrays import increment
from .linear_quadratic import LinearQuadratic
from .matrix_equations import Lyapunov, attempt_riccati


def growth(poles: Array, discrete: bool) -> Array:
    """Return how far each pole is on the unstable side of the stability boundary."""
    return np.abs(poles) - 1 if discrete else poles.real


def balanced_units(problem: LinearQuadratic) -> Array:
    """Return state units, in powers of two, that balance the Hamiltonian matrix."""
    n, A, B = len(problem.A), np.abs(problem.A), np.abs(problem.B) * problem.input_units()
    coupling = np.block([[A, B @ B.T], [np.abs(problem.Q), A.T]])
    np.fill_diagonal(coupling, 0)
    # A state that nothing drives, or that drives nothing, balances against its own dynamics.
    lonely = np.flatnonzero(~coupling.any(axis=0) | ~coupling.any(axis=1))
    coupling[lonely, lonely] = np.tile(np.diag(A), 2)[lonely]
    factors = scipy.linalg.lapack.dgebal(coupling, scale=1, permute=0)[3]
    return 2.0 ** np.round(np.log2(factors[:n] / factors[n:]) / 2)


class Riccati:
    """The equation at a trial S: the gain that S implies, and the loop that this closes."""

    def __init__(self, problem: LinearQuadratic, S: Array, units: Array, method: str) -> None:
        self.problem, self.S, self.units, self.method = problem, S, units, method
        self.order_hint: Array | None = None  # the poles in python-control's order
        n = len(S)
        self._popov = problem.W + self._product([problem.Z], [S], 0)
        self._input_inverse = np.linalg.inv(self._popov[n:, n:])
        self.K = self._input_inverse @ self._popov[n:, :n]
        self.squares = np.outer(units, units)
        self.loop = self.balance(problem.A - problem.B @ self.K)
        self.lyapunov = Lyapunov(self.loop, problem.discrete, method)

    def balance(self, matrix: Array) -> Array:
        return matrix * self.units / self.units[:, None]

    @property
    def margin(self) -> float:
        """The distance of the least stable pole from instability, relative to the fastest."""
        poles, discrete = self.lyapunov.poles, self.problem.discrete
        size = np.abs(increment(poles, 1, discrete)).max()
        return float(-growth(poles, discrete).max() / (size or 1))

    @property
    def input_hessian(self) -> Array:
        """Puu: an error e in the input adds e'Puu e to the cost, per step or unit of time."""
        return self._popov[len(self.S) :, len(self.S) :]

    def _product(self, Z: Sequence[Array], S: Sequence[Array], order: int) -> Array:
        """Return a Taylor coefficient of P - W from those of Z and S; missing ones are zero."""
        n, size = Z[0].shape
        result = np.zeros((size, size))
        for j, middle in enumerate(S[: order + 1]):
            for k, right in enumerate(Z[: order - j + 1]):
                i = order - j - k
                if self.problem.discrete and i < len(Z):
                    result += Z[i].T @ (middle @ right)
                elif i == 0:
                    result[:n] += middle @ right
        if not self.problem.discrete:
            return result + result.T
        if order < len(S):
            result[:n, :n] -= S[order]
        return result

    def _close(self, popov: Array) -> tuple[Array, Array]:
        """Return T' P T and [0 I] P T."""
        n = len(self.S)
        closed = popov[:, :n] - popov[:, n:] @ self.K
        return closed[:n] - self.K.T @ closed[n:], closed[n:]

    def _solve(self, right: Array) -> Array:
        """Solve the loop's Lyapunov equation in balanced units, overwriting `right`."""
        solution = self.lyapunov(np.multiply(right, self.squares, out=right))
        return np.divide(solution, self.squares, out=solution)

    @cached_property
    def correction(self) -> Array:
        """Newton's step for S."""
        return self._solve(self._close(self._popov)[0])

    @cached_property
    def error(self) -> float:
        """The size of Newton's step, relative to S."""
        size = np.abs(self.S * self.squares).max()
        step = np.abs(self.correction * self.squares).max()
        return float(step / max(size, 1e-30)) if np.isfinite(step) else np.inf

    def variation(
        self, data: Sequence[LinearQuadratic], first: Sequence[Array] = ()
    ) -> tuple[Array, Array]:
        """Return the next Taylor coefficients (K, S) along a path of problems.

        `data` holds the path's coefficients of t and, if `first` is (K1, S1), of t**2:

            T' P1 T = 0,               K1 = Puu^-1 [0 I] P1 T,
            T' P2 T = K1' Puu K1,      K2 = Puu^-1 ([0 I] P2 T - P1uu K1).
        """
        n, problem = len(self.S), self.problem
        Z, known = [problem.Z, *(part.Z for part in data)], [self.S, *first[1:]]
        right, rows = self._close(data[-1].W + self._product(Z, known, len(data)))
        if first:
            right -= first[0].T @ self._popov[n:, n:] @ first[0]
            rows -= (data[0].W + self._product(Z, known, 1))[n:, n:] @ first[0]
        S = self._solve(right)
        response = problem.B.T @ S
        if problem.discrete:
            response = response @ (problem.A - problem.B @ self.K)
        return self._input_inverse @ (rows + response), S

    def refined(self, tolerance: float = 1e-9, most: int = 12) -> "Riccati":
        """Return the best of the Newton-Kleinman iterates from here."""
        best = current = self
        for _ in range(most):
            if best.error < tolerance or current.error == np.inf or current.margin <= 0:
                break
            current = Riccati(self.problem, current.S + current.correction, self.units, self.method)
            if current.margin > 0 and current.error < best.error:
                best = current
            elif best.error < 1e-3:
                break
        best.order_hint = self.order_hint
        return best


def solve_riccati(problem: LinearQuadratic, method: str = "slycot") -> Riccati | None:
    """Return the best stabilising solution to be had: as posed, or else in balanced units."""
    units = balanced_units(problem)
    found = []
    attempts = (
        (np.ones_like(units), np.ones(len(problem.R)), method),
        (units, problem.input_units(), method),
        (units, problem.input_units(), "scipy"),
    )
    for states, inputs, solver in attempts:
        if not (result := attempt_riccati(problem.scaled(states, inputs), solver)):
            continue
        try:
            solution = Riccati(problem, result[0] / np.outer(states, states), units, method)
            solution.order_hint = result[1]
            solution = solution.refined(1e-8)
        except (ValueError, np.linalg.LinAlgError):
            continue
        if solution.margin > 0 and solution.error < 0.1:
            if solution.error < 1e-6:
                return solution
            found.append(solution)
    return min(found, key=lambda solution: solution.error, default=None)
