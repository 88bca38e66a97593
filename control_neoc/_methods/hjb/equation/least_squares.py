"""The least-squares projection of the Hamilton-Jacobi-Bellman residual.

F(w) = J' W r(w) + ridge w = 0, where J = dr/dw = grad psi . (f + g v) at the sample points.
"""

from functools import partial

import numpy as np
import scipy.linalg
from scipy.optimize import minimize

from ...._errors import SynthesisError
from ...._numerics.threads import parallel_map
from ...._types import Array
from .hamiltonian import Evaluation, Hamiltonian
from .projection import Fit, Projection, Solver, lu_solver

_RIDGE = 1e-11  # relative; with less, rounding shows in the corners of a degree-20 law
# The pull towards the search's fit, relative to the curvature that the residual can cancel.
_TETHER = 1.0
_SMALL_STEP = 1e-7  # relative; rounding can keep steps from getting much smaller


class LeastSquares(Projection):
    """Minimises r'W r / 2, plus fixed terms that make the minimum unique."""

    ridge: Array | None = None  # set at the first factorisation
    tether: tuple[Array, Array] | None = None  # weights, and a matrix that pulls towards them
    robust = False  # whether `approach` has reweighted the points

    def sharing_table(self) -> "LeastSquares":
        """Return a copy whose measure can change without changing this one's."""
        other = LeastSquares(self.basis, self.free, self.points, self.measure)
        other.table = self.table
        return other

    def _gram(self, terms: list[tuple[Array, Array]]) -> Array:
        """Return the sum of c (grad psi . d)(grad psi . d)' over the points, for pairs (d, c)."""
        table = self.table

        def part(task: tuple[Array, Array, int]) -> Array:
            direction, points, _ = task
            columns = table.along(direction, points)
            return columns @ columns.T

        tasks = [
            (scaled, points, sign)
            for direction, coefficients in terms
            for scaled in [direction * np.sqrt(np.abs(coefficients))]
            for sign in (1, -1)
            for points in self._chunks(np.flatnonzero(sign * coefficients > 0))
        ]
        total = np.zeros((self.basis.size,) * 2)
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
        return gram + self.tether[1] if self.tether else gram

    def _tie(self, data: Hamiltonian, weights: Array) -> None:
        """Hold the law near that of `weights` wherever only the residual's curvature decides it.

        That curvature, -W r (g . grad psi)^2 / 2, is negative where r is positive. Beside thin
        runs it can outweigh J'W J, and the fit then has several minima to choose among.
        """
        errors = np.sqrt(self.measure) * np.abs(self.evaluate(data, weights).residual)
        factors = _TETHER / 2 * np.sqrt(self.measure) * (errors + np.sqrt(np.mean(errors**2)))
        self.tether = weights[self.free], self._gram([(column, factors) for column in data.gain])

    def _curvature(self, data: Hamiltonian, state: Evaluation) -> Array:
        """Return the sum of W r d2r/dw2: the part of dF/dw that Gauss-Newton leaves out."""
        factors = -0.5 * self.measure * state.residual * state.freedom
        return self._gram(list(zip(data.gain, factors, strict=True)))

    def _objective(self, data: Hamiltonian, weights: Array) -> tuple[float, Array]:
        state, free = self.evaluate(data, weights), weights[self.free]
        weighted, pull = self.measure * state.residual, self.ridge * free
        gradient = self.table.adjoint(weighted * state.velocity)[self.free] + pull
        value = weighted @ state.residual + pull @ free
        if self.tether:
            held = self.tether[1] @ (away := free - self.tether[0])
            value, gradient = value + held @ away, gradient + held
        return value / 2, gradient

    def equations(self, data: Hamiltonian, weights: Array) -> Array:
        return self._objective(data, weights)[1]

    def solver(self, data: Hamiltonian, weights: Array) -> Solver:
        state = self.evaluate(data, weights)
        hessian = self._gauss_newton(state) + self._curvature(data, state)
        factor = _cholesky(hessian)
        return lu_solver(hessian) if factor is None else partial(_cholesky_solve, factor)

    def approach(self, data: Hamiltonian, weights: Array, damping: Array | None) -> Fit:
        """Get near the minimum cheaply, in rounds of Gauss-Newton-preconditioned descent.

        With `damping`, each round first lowers the measure of points with outsize residuals, by
        that power of their size: 1 is a Cauchy fit, and 0.5 is like least absolute values.
        """
        fit, measure, self.robust = Fit(weights), self.measure, damping is not None
        for _ in range(3):
            state = self.evaluate(data, fit.weights)
            if damping is not None:
                errors = measure * state.residual**2
                usual = np.median(errors) + 1e-14 * np.mean(measure * data.cost**2) + 1e-300
                self.measure = measure * (1 + errors / (10 * usual)) ** -damping
            factor = _cholesky(self._gauss_newton(state))
            if self._record(fit, data, self._descend(data, fit.weights, factor)).change < 1e-3:
                break
        return fit

    def solve(self, data: Hamiltonian, weights: Array, precision: float) -> Fit:
        fit = Fit(weights)
        if self.tether is None:
            self._tie(data, weights)
        for _ in range(60):
            state = self.evaluate(data, fit.weights)
            gram = self._gauss_newton(state)
            factor = _cholesky(gram + self._curvature(data, state))
            if factor is None:
                weights, last = self._descend(data, fit.weights, _cholesky(gram)), np.inf
            else:
                weights, last = self._newton_round(data, fit.weights, factor)
            moved = self._record(fit, data, weights).change
            if last < precision or (last < _SMALL_STEP and moved < _SMALL_STEP):
                if moved < _SMALL_STEP:  # so the factor is that of the solution
                    fit.solver = partial(_cholesky_solve, factor)
                return fit
            if not moved:
                break
        raise SynthesisError("the least-squares iteration did not converge")

    def _newton_round(
        self, data: Hamiltonian, weights: Array, factor: Array
    ) -> tuple[Array, float]:
        """Descend on a factorised Hessian; return the weights and the size of the last step."""
        solver = partial(_cholesky_solve, factor)
        stepped = self.newton_step(data, weights, solver)
        if self.change(stepped - weights, weights) > _SMALL_STEP:
            weights = self._descend(data, weights, factor)
            stepped = self.newton_step(data, weights, solver)
        # Near the minimum the objective is flat to rounding, and only the gradient can lead.
        last = self.change(stepped - weights, weights)
        before, after = (self._objective(data, w)[0] for w in (weights, stepped))
        return stepped if last < _SMALL_STEP or after < before * (1 + 1e-9) else weights, last

    def _descend(self, data: Hamiltonian, start: Array, factor: Array | None) -> Array:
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
        most = max(15, len(gradient) // 60)  # beyond that, a new factorisation is cheaper
        options = {"maxiter": most, "maxcor": 20, "ftol": 0, "gtol": 1e-6, "maxfun": 2 * most}
        origin = np.zeros(len(gradient))
        return weights(minimize(objective, origin, jac=True, method="L-BFGS-B", options=options).x)


def _cholesky(matrix: Array) -> Array | None:
    factor, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=1)
    return None if failed or not np.isfinite(np.diag(factor)).all() else factor


def _cholesky_solve(factor: Array | None, right: Array) -> Array:
    return scipy.linalg.cho_solve((factor, True), right, check_finite=False)
