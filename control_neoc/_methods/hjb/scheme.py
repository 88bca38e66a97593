"""The projected Hamilton-Jacobi-Bellman equations of a design, and their solution.

With V = w'psi, the equations are F(w, p) = 0 (see `equation.projection`). NEOC is the linear
solve (dF/dw) dw = -(dF/dp) dp, and the law follows as du = -R^-1 g' grad V / 2.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..._numerics.stencil import NODES, Stencil
from ..._problem.laws.feedback import Feedback, Terms
from ..._problem.nonlinear_problem import NonlinearPoint
from ..._problem.regulator import OperatingPoint
from ..._types import Array
from ..lqr.lqr_solution import LQRSolution
from ..refinement import NonlinearSolution
from ..tuning.parameter_steps import ParameterSteps
from ..tuning.solution import Solution, Unknowns
from .affine import Affine, InputGain
from .equation.basis import Extended, Functions
from .equation.hamiltonian import Hamiltonian, continuous_points
from .equation.least_squares import LeastSquares
from .equation.monomials import Monomials
from .equation.projection import Projection, Solver
from .polynomial_feedback import ValueFeedback


@dataclass(frozen=True)
class Scheme:
    """Everything that is held fixed when the parameters change."""

    projection: Projection
    gain: InputGain
    saturated: bool = False  # the input limits are inside the equation, not only on the law
    reach: Array | None = None  # how far from the trim the law follows the polynomial

    @cached_property
    def functions(self) -> Functions:
        """The basis as laws use it."""
        basis = self.projection.basis
        return basis if self.reach is None else Extended(basis, self.reach)

    @property
    def pinned(self) -> bool:
        """Whether the quadratic part of V is the Riccati solution."""
        return len(self.projection.free) < self.projection.basis.size

    def sample(self, point: OperatingPoint) -> Hamiltonian:
        return Affine(point, self.gain).hamiltonian(self.projection.points, self.saturated)

    def data(self, point: OperatingPoint) -> Hamiltonian:
        return self.sample(point).silenced()

    def pin(self, weights: Array, S: Array) -> Array:
        """Return `weights` with the quadratic part z'S z."""
        basis, result = self.projection.basis, weights.copy()
        assert isinstance(basis, Monomials)
        result[basis.exponents.sum(axis=1) == 2] = basis.quadratic_weights(S)
        return result


class HJBSolution(NonlinearSolution):
    """The unknowns are the weights of V, with K and S where its quadratic part is LQR's."""

    def __init__(
        self,
        scheme: Scheme,
        point: OperatingPoint,
        weights: Array,
        local: LQRSolution | None,
        differencing: ParameterSteps,
        solver: Solver | None = None,
    ) -> None:
        assert isinstance(point, NonlinearPoint)
        self.scheme, self.point = scheme, point
        self.differencing, self._solver = differencing, solver
        self.local = local if scheme.pinned else None
        self.unknowns = self._joined(weights, self.local.unknowns if self.local else None)

    def _joined(self, weights: Array, local: Unknowns | None) -> Unknowns:
        if not local:
            return Unknowns(value=weights)
        scale = self.point.problem.scale
        return local._replace(value=self.scheme.pin(weights, local.S * np.outer(scale, scale)))

    @cached_property
    def data(self) -> Hamiltonian:
        return self.scheme.data(self.point)

    @property
    def residual(self) -> float:
        return self.scheme.projection.residual(self.data, self.unknowns.value)

    def variation(
        self, stencil: Stencil[OperatingPoint], first: Unknowns | None = None
    ) -> Unknowns:
        """Solve (dF/dw) w_k = -[t**k] F(w(t), p(t)), where w(t) lacks only the free w_k."""
        projection, weights = self.scheme.projection, self.unknowns.value
        local = self.local.variation(stencil, first) if self.local else None
        term = self._joined(np.zeros_like(weights), local)
        if not len(projection.free):
            return term
        samples, values = [self.scheme.sample(sample) for sample in stencil.samples], []
        kept = continuous_points([*samples[:2], self.data, *samples[2:]])
        for node, sample in zip(NODES, samples, strict=True):
            t = node * stencil.step
            path = weights + t * (first.value + t * term.value if first else term.value)
            values.append(projection.equations(sample.silenced(kept), path))
        if first:
            right = stencil.second(values, projection.equations(self.data.silenced(kept), weights))
        else:
            right = stencil.first(values)
        self._solver = self._solver or projection.solver(self.data, weights)
        term.value[projection.free] = -self._solver(right)
        return term

    def trial(self, point: OperatingPoint, unknowns: Unknowns) -> "HJBSolution":
        local = self.local.trial(point, unknowns) if self.local else None
        return HJBSolution(self.scheme, point, unknowns.value, local, self.differencing)

    def corrected(self, precision: float) -> "HJBSolution":
        local = self.local.corrected(1e-12) if self.local else None
        rebuilt = partial(
            HJBSolution, self.scheme, self.point, local=local, differencing=self.differencing
        )
        start = rebuilt(self.unknowns.value)
        if not len(self.scheme.projection.free):
            return start
        fit = self.scheme.projection.solve(self.data, start.unknowns.value, precision)
        return rebuilt(fit.weights, solver=fit.solver)

    def steadied(self) -> Solution:
        # The slope of a least-squares fit involves its residual, which Euler's errors would swamp.
        projection = self.scheme.projection
        drifts = isinstance(projection, LeastSquares) and len(projection.free)
        return self.corrected(1e-5) if drifts else self

    def relative(self, change: Unknowns, other: Solution) -> float:
        projection = self.scheme.projection
        return min(
            projection.change(change.value, solution.unknowns.value) for solution in (self, other)
        )

    def feedback(self, point: OperatingPoint, offset: Array | None, terms: Terms) -> Feedback:
        basis, gain = self.scheme.functions, self.scheme.gain
        return ValueFeedback(point, terms, basis, gain, self.point, offset, self.differencing)
