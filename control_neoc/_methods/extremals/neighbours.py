"""The solution at other parameters: the extremals solved again, and a fit on the frozen basis."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ..._errors import SynthesisError
from ..._numerics.stencil import Stencil
from ..._problem.laws.feedback import Feedback, Terms
from ..._problem.nonlinear_problem import NonlinearPoint
from ..._problem.regulator import OperatingPoint
from ..._trajectories.direct import ROUGH, Extremals, Neighbourhood, solve_from
from ..._trajectories.ilqr import Effort
from ..._trajectories.routes import RivalGuesses, RouteSearch, has_routes
from ..._types import Array
from ..lqr.lqr_solution import LQRSolution, stabilising_solution
from ..refinement import FreshSolution, Start
from ..tuning.solution import Unknowns, combined
from .rounds import ACCURACY, EFFORT, PENALTY, Learned
from .samples import RECOVERABLE, TrainingData
from .slopes import ParameterChange, correction, restaged, spans

_EFFORT = Effort(1e-6, 12, 0.02)
_MOST_NUMBERS = 7000  # states times runs; more runs of a large plant add time and little else
_MOST_RUNS = 400
_PASSES = 6  # of a fit, in which points go in and out of play at their limits


class Neighbours:
    """Everything that is held fixed when the parameters change."""

    def __init__(self, start: Start, learned: Learned) -> None:
        assert start.local
        self.problem = start.problem
        self.structure = learned.structure
        self.unknowns = learned.unknowns
        self._start = start
        self._count = min(max(_MOST_NUMBERS // len(self.problem.states), 24), _MOST_RUNS)
        if learned.extremals:
            chosen = np.linspace(0, learned.extremals.starts.shape[1] - 1, self._count)
            self._extremals = learned.extremals.take(np.unique(chosen.astype(int)))
        self._local, self.spans, self.slopes = start.local, spans(start), learned.slopes
        self.jumps = has_routes(self.problem, start.test_points)

    @cached_property
    def _extremals(self) -> Extremals:
        """Where the law was fitted to exact runs, these are only solved for if they are needed."""
        nominal, count = self.problem.nominal, self._count // 2
        law = self.structure.law(nominal, self.unknowns)
        starts = self._start.points(count, 98, count // 6)
        found = solve_from(law, nominal, starts, self._local.riccati.S, ACCURACY, PENALTY, EFFORT)
        return found.take(np.flatnonzero(found.arrived & (found.overshoot < RECOVERABLE)))

    def slope(self, offset: Array) -> Unknowns:
        """Return the change of the unknowns by their nominal slopes."""
        change = combined(self.unknowns, self.unknowns, -1)
        for slope, move in zip(self.slopes, offset, strict=bool(self.slopes)):
            change = combined(change, slope, move)
        return change

    def data(self, local: LQRSolution) -> TrainingData:
        """Return the extremals at an operating point. They do not depend on earlier calls."""
        point, parameters, extremals = local.point, self.problem.parameters, self._extremals
        offset = parameters.offset(point.params)
        distance = np.abs(offset / self.spans).max(initial=0)
        if self.jumps and point is not self.problem.nominal:
            law = self.structure.law(point, self._predicted(local))
            search = RouteSearch(
                law, point, extremals.starts, local.riccati.S, extremals.stages.penalty
            )
            extremals = search.best(
                RivalGuesses(pushed=1, fresh=0), EFFORT, 1.6 * extremals.duration
            )
        elif point is not self.problem.nominal:
            for k in range(1, math.ceil(distance - 0.3)):
                waypoint = self.problem.at(
                    parameters.moved(parameters.nominal, k * offset / distance)
                )
                extremals = _moved(extremals, waypoint, stabilising_solution(waypoint).S, ROUGH)
            extremals = _moved(extremals, point, local.riccati.S, _EFFORT)
        return TrainingData(Neighbourhood(extremals), local.input_curvature)

    def _predicted(self, local: LQRSolution) -> Unknowns:
        offset = self.problem.parameters.offset(local.point.params)
        first_order = combined(self.unknowns, self.slope(offset), 1)
        return first_order._replace(K=local.riccati.K, S=local.riccati.S)

    def refit(self, local: LQRSolution, data: TrainingData) -> Unknowns:
        return combined(self._fitted(local, data), self._bias, -1)

    @cached_property
    def _bias(self) -> Unknowns:
        """How a fit to these few extremals differs from the nominal law, which had more."""
        point, local = self.problem.nominal, self._local
        settled = _moved(self._extremals, point, local.riccati.S, _EFFORT)
        data = TrainingData(Neighbourhood(settled), local.input_curvature)
        return combined(self._fitted(local, data), self.unknowns, -1)

    def _fitted(self, local: LQRSolution, data: TrainingData) -> Unknowns:
        """Return the weights near NEOC's that fit these extremals best."""
        fit, samples, problem = self._predicted(local), data.samples, self.problem
        features = self.structure.features(local.point, samples.z * problem.units)
        for _ in range(_PASSES if len(samples.z) else 0):
            errors = samples.errors(self.structure.law(local.point, fit))
            errors[:, :-1] = samples.binding(errors[:, :-1])
            scale = problem.input_scale[:, None]
            plain, curved = features
            change = correction(samples, plain, curved, errors, samples.weight, scale)
            fit = combined(fit, change, 1)
        return fit


def _moved(extremals: Extremals, point: OperatingPoint, S: Array, effort: Effort) -> Extremals:
    moved = extremals.moved(restaged(extremals.stages, point, S), effort)
    if moved.arrived.mean() < 0.5:
        raise SynthesisError(
            f"most optimal runs cannot be followed to {point.description}; make a new "
            "design for these parameters, or a schedule()"
        )
    return moved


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
