"""The solution of the extremals method, at any parameters."""

import numpy as np

from .._errors import SynthesisError
from .._lqr.lqr_solution import LQRSolution, stabilising_solution
from .._lqr.refinement import NonlinearSolution
from .._numerics.riccati import Riccati
from .._numerics.stencil import Stencil
from .._problem.condition import Condition
from .._problem.nonlinear_problem import NonlinearCondition
from .._reading.parameters import same
from .._tuning.feedback import Feedback, Terms
from .._tuning.solution import Solution, Unknowns, combined
from .._types import Array, Tick
from .neighbours import Neighbours
from .network_feedback import NetworkFeedback

_WIDER = 3  # a second difference needs wider steps, to rise above the noise of the fits


class ExtremalSolution(NonlinearSolution):
    """The unknowns are K and S, with the weights of the law and of its value."""

    by_differences = True

    def __init__(
        self, neighbours: Neighbours, local: LQRSolution, weights: Unknowns | None = None
    ) -> None:
        assert isinstance(local.condition, NonlinearCondition)
        self.neighbours, self.local = neighbours, local
        self.condition, self.differencing = local.condition, local.differencing
        weights = weights or neighbours.weights(local.condition, local.riccati)
        self.unknowns = weights._replace(K=local.riccati.K, S=local.riccati.S)

    def at(self, condition: Condition) -> "ExtremalSolution":
        """Return the exact solution at another condition."""
        return ExtremalSolution(
            self.neighbours,
            LQRSolution(condition, stabilising_solution(condition), self.differencing),
        )

    def variation(self, stencil: Stencil[Condition], first: Unknowns | None = None) -> Unknowns:
        """Differentiate the parabola through three solutions, a reach apart along the stencil.

        They lie on a grid through the nominal parameters, so that steps along a path share them.
        """
        parameters, neighbours = self.condition.problem.parameters, self.neighbours
        here = parameters.offset(self.condition.params)
        direction = (parameters.offset(stencil.samples[-1].params) - here) / (2 * stencil.step)
        at_nominal = not (here.any() or first or parameters.fixed_changes(self.condition.params))
        if not stencil.change or neighbours.jumps or (neighbours.slopes and at_nominal):
            term = neighbours.learned_change(direction * (first is None))
        else:
            term = self._difference(here, direction, 2 if first else 1, at_nominal)
        return self.local.variation(stencil, first)._replace(value=term.value, law=term.law)

    def _difference(self, here: Array, direction: Array, order: int, central: bool) -> Unknowns:
        along = direction / self.neighbours.reaches
        for shrink in (1 if order == 1 else 1 / _WIDER, 2, 16):
            t = 1 / np.abs(along).max() / shrink
            position = here / self.neighbours.reaches @ along / (along @ along) / t
            away = position - round(position)
            try:
                places = (self._condition((k - away) * t * direction) for k in (-1, 0, 1))
                behind, middle, ahead = (
                    self.neighbours.weights(c, self._riccati(c), central) for c in places
                )
                break
            except (SynthesisError, ValueError):  # the problem may end within a reach
                if shrink == 16:
                    raise
        bend = combined(combined(ahead, behind, 1), middle, -2)
        term = bend if order == 2 else combined(combined(ahead, behind, -1), bend, 2 * away)
        return Unknowns(*(part / (2 * t**order) for part in term))

    def _riccati(self, condition: Condition) -> Riccati:
        known = same(condition.params, self.condition.params) and self.local.riccati.error < 1e-8
        return self.local.riccati if known else stabilising_solution(condition)

    def _condition(self, offset: Array) -> Condition:
        parameters = self.condition.problem.parameters
        total = parameters.offset(self.condition.params) + offset
        total[np.abs(total) < 1e-7 * self.neighbours.reaches] = 0
        return self.differencing.moved(self.condition.problem.nominal, total, strict=True)

    def followed(self, offset: Array, tick: Tick) -> "ExtremalSolution":
        try:
            return self.at(self._condition(offset))
        except ValueError as error:
            raise SynthesisError(str(error)) from None

    def trial(self, condition: Condition, unknowns: Unknowns) -> "ExtremalSolution":
        return ExtremalSolution(self.neighbours, self.local.trial(condition, unknowns), unknowns)

    def corrected(self, precision: float) -> "ExtremalSolution":
        return self.at(self.condition)

    def relative(self, change: Unknowns, other: Solution) -> float:
        moved = self.extrapolated(self.condition, None, change)
        return self.distance(moved, self.law()) / (self.largest(self.inputs(other.law())) or 1)

    def feedback(self, condition: Condition, offset: Array | None, terms: Terms) -> Feedback:
        return NetworkFeedback(condition, terms, self.neighbours.basis, self.neighbours.clipped)
