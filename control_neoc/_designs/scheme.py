"""The projected Hamilton-Jacobi-Bellman equations of a design, and their solution."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._numerics.basis import Extended, Functions
from .._numerics.hamiltonian import Hamiltonian, continuous_points
from .._numerics.least_squares import LeastSquares
from .._numerics.monomials import Monomials
from .._numerics.projection import Projection, Solver
from .._numerics.sampling import cube_cover
from .._problem.nonlinear import NonlinearCondition
from .._problem.regulator import Condition
from .._problem.stencil import NODES, Stencil
from .._types import Array
from .feedback import Feedback, NonlinearFeedback, Terms
from .local import LocalSolution
from .solution import Parts, Solution
from .stencils import Stencils


def hamiltonian(
    condition: Condition, z: Array, constant_gain: bool = False, saturated: bool = False
) -> Hamiltonian:
    assert isinstance(condition, NonlinearCondition)
    room = condition.room
    limits = np.abs(room) / np.diag(condition.whitening) if saturated and room is not None else None
    return Hamiltonian(*condition.dynamics(z, constant_gain), condition.state_cost(z), limits)


@dataclass(frozen=True)
class Scheme:
    """Everything that is held fixed when the parameters change."""

    projection: Projection
    constant_gain: bool  # g is taken at the trim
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

    def sample(self, condition: Condition) -> Hamiltonian:
        return hamiltonian(condition, self.projection.points, self.constant_gain, self.saturated)

    def data(self, condition: Condition) -> Hamiltonian:
        return self.sample(condition).silenced()

    def pin(self, weights: Array, S: Array) -> Array:
        """Return `weights` with the quadratic part z'S z."""
        basis, result = self.projection.basis, weights.copy()
        assert isinstance(basis, Monomials)
        result[basis.exponents.sum(axis=1) == 2] = basis.quadratic_weights(S)
        return result


class NonlinearSolution(Solution):
    """The parts are (w,), or (w, K, S) where the quadratic part is pinned to `local`."""

    condition: NonlinearCondition

    def __init__(
        self,
        scheme: Scheme,
        condition: Condition,
        weights: Array,
        local: LocalSolution | None,
        stencils: Stencils,
        solver: Solver | None = None,
    ) -> None:
        assert isinstance(condition, NonlinearCondition)
        self.scheme, self.condition = scheme, condition
        self.stencils, self._solver = stencils, solver
        self.local = local if scheme.pinned else None
        self.parts = self._joined(weights, self.local.parts if self.local else ())

    def _joined(self, weights: Array, local: Parts) -> Parts:
        if not local:
            return (weights,)
        scale = self.condition.problem.scale
        return (self.scheme.pin(weights, local[1] * np.outer(scale, scale)), *local)

    @cached_property
    def data(self) -> Hamiltonian:
        return self.scheme.data(self.condition)

    @property
    def residual(self) -> float:
        return self.scheme.projection.residual(self.data, self.parts[0])

    def variation(self, stencil: Stencil[Condition], first: Parts = ()) -> Parts:
        """Solve (dF/dw) w_k = -[t**k] F(w(t), p(t)), where w(t) lacks only the free w_k."""
        projection, weights = self.scheme.projection, self.parts[0]
        local = self.local.variation(stencil, first[1:]) if self.local else ()
        parts = self._joined(np.zeros_like(weights), local)
        if not len(projection.free):
            return parts
        samples, values = [self.scheme.sample(sample) for sample in stencil.samples], []
        kept = continuous_points([*samples[:2], self.data, *samples[2:]])
        for node, sample in zip(NODES, samples, strict=True):
            t = node * stencil.step
            path = weights + t * (first[0] + t * parts[0] if first else parts[0])
            values.append(projection.equations(sample.silenced(kept), path))
        if first:
            right = stencil.second(values, projection.equations(self.data.silenced(kept), weights))
        else:
            right = stencil.first(values)
        self._solver = self._solver or projection.solver(self.data, weights)
        parts[0][projection.free] = -self._solver(right)
        return parts

    def trial(self, condition: Condition, parts: Parts) -> "NonlinearSolution":
        local = self.local.trial(condition, parts[1:]) if self.local else None
        return NonlinearSolution(self.scheme, condition, parts[0], local, self.stencils)

    def corrected(self, precision: float) -> "NonlinearSolution":
        local = self.local.corrected(1e-12) if self.local else None
        rebuilt = partial(
            NonlinearSolution, self.scheme, self.condition, local=local, stencils=self.stencils
        )
        start = rebuilt(self.parts[0])
        if not len(self.scheme.projection.free):
            return start
        fit = self.scheme.projection.solve(self.data, start.parts[0], precision)
        return rebuilt(fit.weights, solver=fit.solver)

    def steadied(self) -> Solution:
        # The slope of a least-squares fit involves its residual, which Euler's errors would swamp.
        projection = self.scheme.projection
        drifts = isinstance(projection, LeastSquares) and len(projection.free)
        return self.corrected(1e-5) if drifts else self

    def relative(self, change: Parts, other: Solution) -> float:
        projection = self.scheme.projection
        return min(projection.change(change[0], solution.parts[0]) for solution in (self, other))

    def feedback(self, condition: Condition, offset: Array | None, terms: Terms) -> Feedback:
        basis, constant_gain = self.scheme.functions, self.scheme.constant_gain
        return NonlinearFeedback(
            condition, terms, basis, constant_gain, self.condition, offset, self.stencils
        )

    def inputs(self, feedback: Feedback) -> Array:
        problem = self.condition.problem
        z = problem.in_box(cube_cover(len(problem.scale)))
        return feedback.deviation(problem.scale[:, None] * z)

    def largest(self, inputs: Array) -> float:
        return float(np.linalg.norm(inputs, axis=0).max())
