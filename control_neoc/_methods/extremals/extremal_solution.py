"""The solution of the extremals method, at any parameters."""

from functools import cached_property
from typing import Any

import numpy as np

from ..._errors import SynthesisError
from ..._numerics.stencil import Stencil
from ..._problem.laws.feedback import Feedback, Terms
from ..._problem.nonlinear_problem import NonlinearPoint
from ..._problem.operating_point import OperatingPoint
from ..._types import Array
from ..lqr.lqr_solution import LQRSolution, stabilising_solution
from ..nonlinear.refinement import FreshSolution
from ..tuning.solution import Unknowns, combined
from .neighbours import Neighbours
from .samples import TrainingData
from .slopes import ParameterChange


class ExtremalSolution(FreshSolution):
    """The unknowns are K and S, with the weights of the law and of its value."""

    def __init__(
        self, neighbours: Neighbours, local: LQRSolution, weights: Unknowns | None = None
    ) -> None:
        assert isinstance(local.point, NonlinearPoint)
        self.neighbours, self.local = neighbours, local
        self.point, self.differencing = local.point, local.differencing
        weights = weights or neighbours.refit(local, self._data)
        self.unknowns = weights._replace(K=local.riccati.K, S=local.riccati.S)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_data"}

    @cached_property
    def _data(self) -> TrainingData:
        return self.neighbours.data(self.local)

    def release(self) -> None:
        """Free the memory of the sweep, which can be repeated."""
        vars(self).pop("_data", None)

    def at(self, point: OperatingPoint) -> "ExtremalSolution":
        """Return the exact solution at another operating point."""
        parameters, neighbours = point.problem.parameters, self.neighbours
        local = LQRSolution(point, stabilising_solution(point), self.differencing)
        moved = parameters.offset(point.params).any() or parameters.fixed_changes(point.params)
        return ExtremalSolution(neighbours, local, None if moved else neighbours.unknowns)

    def variation(
        self, stencil: Stencil[OperatingPoint], first: Unknowns | None = None
    ) -> Unknowns:
        """The second coefficient is that of the parabola through exact solutions a span away."""
        neighbours, offset = self.neighbours, self.point.problem.parameters.offset
        direction = (offset(stencil.samples[2].params) - offset(self.point.params)) / stencil.step
        names, targets = self.point.problem.parameters.varied, self.point.problem.targets
        known = [*neighbours.structure.names, *(targets.ranges if targets else ())]
        if not direction[~np.isin(names, known)].any():  # the basis itself follows these
            term = self.local.variation(stencil, first)
            return term._replace(value=0 * self.unknowns.value, law=0 * self.unknowns.law)
        t = 1 / np.abs(direction / neighbours.spans).max()
        if not first:
            change, prior = ParameterChange(self.local, stencil, t), neighbours.slope(direction)
            if neighbours.jumps:  # du/dp would undo what runs at other parameters have taught
                return prior._replace(K=change.slope.K, S=change.slope.S)
            return change.solved(self._data, neighbours.structure, self.unknowns, prior)
        term = self.local.variation(stencil, first)
        bend = self._bend(t * direction, 2) if stencil.change else neighbours.slope(0 * direction)
        return term._replace(value=bend.value / (2 * t**2), law=bend.law / (2 * t**2))

    def _bend(self, offset: Array, retries: int) -> Unknowns:
        try:
            ahead, behind = (self.beside(sign * offset).unknowns for sign in (1, -1))
        except SynthesisError:  # the problem may end within a span
            if not retries:
                raise
            return Unknowns(*(16 * part for part in self._bend(offset / 4, retries - 1)))
        return combined(combined(ahead, behind, 1), self.unknowns, -2)

    def trial(self, point: OperatingPoint, unknowns: Unknowns) -> "ExtremalSolution":
        return ExtremalSolution(self.neighbours, self.local.trial(point, unknowns), unknowns)

    def feedback(self, point: OperatingPoint, offset: Array | None, terms: Terms) -> Feedback:
        return self.neighbours.structure.feedback(point, terms)
