"""The law that plans at each sample."""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._model.reading.parameters import same
from ..._numerics.riccati import solve_riccati
from ..._numerics.sampling import quadratic_form
from ..._numerics.steppers import ACCURATE, COARSE, STABLE, substeps_for
from ..._runtime.links.memory import Memory
from ..._runtime.links.policy import TrimColumns
from ..._runtime.online.newton import fastest_pole, first_stage
from ..._runtime.online.plan import NewtonEffort, Plans, Stages
from ..._runtime.online.planner import Planner
from ..._types import Array
from ..planning import bounds_at, params_column, plan_model, usable_inputs
from ..regulator import OperatingPoint
from .feedback import Feedback, Terms

_FIRST_STAGES = 2  # in which an error of integration is one in the limits themselves


def graded(stages: int, samples: int) -> Array:
    """Return the whole lengths of stages that grow from one sample, at a steady rate."""
    stages = min(stages, samples)
    low, high = 1.0, float(samples)
    for _ in range(60):
        ratio = math.sqrt(low * high)
        low, high = (low, ratio) if (ratio ** np.arange(stages)).sum() > samples else (ratio, high)
    ends = np.round(np.cumsum(low ** np.arange(stages)))
    return np.sort(np.diff(ends, prepend=0)).astype(int)


@dataclass(frozen=True)
class Planning:
    """All of an online law but its trim and its weights."""

    planner: Planner
    names: tuple[str, ...]  # of the parameters that the model is given
    home: OperatingPoint  # at which the model was traced
    clipped: bool  # whether the plant stops answering an input inside its limits
    exact: bool = False  # whether the weights are solved for at each point, and not moved by NEOC

    @classmethod
    def of(cls, point: OperatingPoint, unit: float, effort: NewtonEffort) -> "Planning":
        model, names = plan_model(point, unit)
        clipped = not np.array_equal(usable_inputs(point), bounds_at(point)[:, : model.m])
        planner = Planner(model, Stages(*np.ones((2, 1), int)), effort)
        return cls(planner, names, point, clipped, point.problem.targets is not None)

    def trying(self, effort: NewtonEffort) -> "Planning":
        return replace(self, planner=replace(self.planner, effort=effort))

    def over(self, lengths: Array, *points: OperatingPoint) -> "Planning":
        """Return this with these stages, integrated finely enough at some points and at home."""
        substeps = lengths
        if not self.planner.model.stepping:
            pace = max(self._pace(point, True) for point in (self.home, *points))
            reach = np.where(np.arange(len(lengths)) < _FIRST_STAGES, ACCURATE, COARSE)
            substeps = substeps_for(lengths * pace, reach)
        return replace(self, planner=replace(self.planner, stages=Stages(lengths, substeps)))

    def previewing(self, samples: int) -> "Planning":
        """Return this with a stage for each sample that is known ahead."""
        stages = self.planner.stages
        single = samples + 1 - self.planner.model.memory.delay
        if not samples or single <= np.count_nonzero(stages.lengths == 1):
            return self
        # What follows the preview is planned as if it began there.
        lengths = np.append(np.ones(single - 1, int), stages.lengths)
        substeps = np.append(np.full(single - 1, stages.substeps[0]), stages.substeps)
        planner = replace(self.planner, stages=Stages(lengths, substeps))
        return replace(self, planner=planner)

    def _pace(self, point: OperatingPoint, across_domain: bool) -> float:
        """Return the size of the fastest pole, in a sample."""
        model, problem, given = self.planner.model, point.problem, self.given(point)
        z = given[: model.n + model.m]
        if across_domain:
            z = z + np.vstack(
                [problem.probes[: model.n], np.zeros((model.m, 1)) * problem.probes[0]]
            )
        return fastest_pole(model, np.hstack([given[: len(z)], z]), given)

    def at(self, point: OperatingPoint) -> "Planning":
        """Return this for another point: traced again, or in finer steps, if it must be."""
        home, planner = self.home, self.planner
        if point is home:
            return self
        fixed = (name for name in point.params if name not in self.names)
        changed = any(not same(point.params[name], home.params[name]) for name in fixed)
        if changed or point.timebase != home.timebase:
            other = Planning.of(point, planner.model.unit, planner.effort)
            return replace(other, exact=self.exact).over(planner.stages.lengths)
        longest = (planner.stages.lengths / planner.stages.substeps).max()
        if planner.model.stepping or longest * self._pace(point, False) < STABLE:
            return self
        return self.over(planner.stages.lengths, point)

    def limits(self, point: OperatingPoint) -> Array | None:
        return usable_inputs(point) if self.clipped else point.limits.inputs

    def given(
        self, point: OperatingPoint, trim: TrimColumns | None = None, margins: Array | float = 0.0
    ) -> Array:
        model, bounds = self.planner.model, bounds_at(point)
        if self.clipped:
            bounds[:, : model.m] = usable_inputs(point)
        bounds[:, 2 * model.m :] += [[1], [-1]] * np.ravel(margins)
        x, u, drift = trim or (point.x[:, None], point.u[:, None], point.drift[:, None])
        params = params_column(self.names, point.params)
        return model.given(
            x[: model.n], u, point.problem.controlled, drift, params, bounds[..., None]
        )

    def weights(self, point: OperatingPoint) -> tuple[Array, Array] | None:
        """Return the root of LQR's cost to go, and the correction; None if there is no LQR.

        Inputs that are held over long stages would not give LQR's gain at the trim. The correction
        is the cost of the first input, in proportion to the state, that makes up the difference.
        """
        model, problem = self.planner.model, point.problem
        local, units = point.local, model.scale[: model.nx]
        if model.memory.delay:  # a plan begins when the delay has passed
            memory = Memory(model.m, 0, model.memory.rated)
            local = memory.extended(point.plain, problem.moving_cost(point.params))
            local = memory.shifting(point.timebase.discretise(local, model.n))
        if not (riccati := solve_riccati(local)):
            return None
        values, vectors = np.linalg.eigh(riccati.S * np.outer(units, units) / model.unit)
        root = vectors * np.sqrt(values.clip(0) + 1e-12 * values[-1].clip(0)) @ vectors.T
        by_inputs, by_states = first_stage(model, self.planner.stages, self.given(point), root)
        gain = riccati.K * units / model.scale[model.n :, None]
        return root, by_inputs @ gain - by_states


class OnlineFeedback(Feedback):
    """Called as a function, it plans from nothing. A controller starts from its last plan."""

    laborious = True
    is_linear = False

    def __init__(self, point: OperatingPoint, planning: Planning, terms: Terms) -> None:
        self.point, self._planning, self._terms = point, planning, terms
        self._margins: Array | float = 0.0

    @cached_property
    def planning(self) -> Planning:
        return self._planning.at(self.point)

    @property
    def plan_size(self) -> int:
        return self._planning.planner.size

    @property
    def planner(self) -> Planner:
        return self.planning.planner

    @cached_property
    def limits(self) -> Array | None:
        return self.planning.limits(self.point)

    @cached_property
    def guard(self) -> None:
        return None

    @cached_property
    def given(self) -> Array:
        return self.planning.given(self.point, None, self._margins)

    @cached_property
    def weights(self) -> Array:
        planning = self.planning
        moved = planning.exact and self.point is not planning.home
        parts = planning.weights(self.point) if moved else None
        if parts is None:
            parts = sum(self._terms("value"), np.zeros(())), sum(self._terms("law"), np.zeros(()))
        return np.concatenate(parts, axis=None)[:, None]

    def narrowed(self, margins: Array) -> "OnlineFeedback":
        other = copy.copy(self)
        other._margins = margins
        vars(other).pop("given", None)
        return other

    def weighted(self, weights: Array) -> "OnlineFeedback":
        other = copy.copy(self)
        other.weights = weights
        return other

    def about(self, trim: TrimColumns) -> "OnlineFeedback":
        other = copy.copy(self)
        other.trim, other.given = trim, self.planning.given(self.point, trim, self._margins)
        return other

    def plans(self, dx: Array) -> Plans:
        return self.planner(self.trim.states + dx.reshape(len(dx), -1), self.given, self.weights)

    def planned(self, x: Array, plan: Array, given: Array | None = None) -> Plans:
        return self.planner(x, self.given if given is None else given, self.weights, plan)

    def deviation(self, dx: Array) -> Array:
        du = self.plans(dx).inputs - self.trim.inputs[self.point.problem.controlled]
        return du.reshape(-1, *dx.shape[1:])

    def value(self, dx: Array) -> Array:
        point, model = self.point, self.planner.model
        cost = self.plans(dx).costs.sum(axis=0) * model.unit
        # Inputs that are on their way were paid for when they were given.
        waiting = dx.reshape(len(dx), -1)[model.n :][: model.memory.delay * model.m]
        for du in waiting.reshape(-1, model.m, len(cost)) if len(waiting) else ():
            period = point.timebase.period if point.timebase.sampled else 1
            cost -= period * quadratic_form(point.plain.R, du)
        return cost.reshape(dx.shape[1:])
