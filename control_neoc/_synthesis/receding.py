"""A receding problem as a planner, and as the `Tables` that run in Python and in C."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._errors import SynthesisError, warn
from .._export.links import guarding_of, table_of, with_slopes
from .._export.source import moving_limits
from .._model.model import Model
from .._numerics.approximation.grid import Grid
from .._numerics.approximation.series import Series
from .._numerics.steppers import substeps_for
from .._problem.planning import params_column
from .._problem.receding import RecedingProblem
from .._problem.sensors import root_of
from .._runtime.links.filter import Filter
from .._runtime.links.horizon import Horizon
from .._runtime.online.newton import fastest_pole
from .._runtime.online.plan import CLOCK, EXACT, NewtonEffort, Plans, Stages
from .._runtime.online.planner import Planner
from .._runtime.portable.tables import FilterTables, PlanTables, Tables, TrimEntries, closed
from .._types import Array, Params

_EFFORT = NewtonEffort(20, 3e-3, 1e-5)
_MOST_SUBSTEPS = 200  # of integration in one sample
_REGION = 1e6  # times the size of the states; with no domain, none is out of the ordinary
_ENDLESS = (-1e30, 1e30)


class RecedingPlanner:
    def __init__(self, problem: RecedingProblem, ahead: int) -> None:
        self.problem, self.ahead, nominal = problem, ahead, problem.parameters.nominal
        model, self._names = problem.plan_model()
        self.signals = [name for name in self._names if name != CLOCK]
        substeps = lengths = np.append(problem.lengths, 1)
        if not model.stepping:
            points = (np.vstack(problem.trial_points()).T - model.origin) / model.scale
            pace = fastest_pole(model, points.T, problem.given(model, self._names, [nominal]))
            if substeps_for(pace) > _MOST_SUBSTEPS:
                raise ValueError(
                    "the plant is too stiff for its sample time; leave its fastest modes out"
                )
            substeps = substeps_for(lengths * pace)
        self.planner = Planner(model, Stages(lengths, substeps), _EFFORT)
        self._weights = np.zeros((model.nx * model.nz, 1))
        self.plan(problem.x, [nominal])

    def plan(self, x: Array, coming: list[Params]) -> tuple[Array, Array, Plans]:
        """Return the states and the inputs at each time point, from nothing to convergence."""
        problem, model = self.problem, self.planner.model
        given = problem.given(model, self._names, coming)[..., None]
        plans = self.planner(x[:, None], given, self._weights)
        scaled = self.planner.points(plans)[:-1, :, 0]
        if not np.isfinite(plans.costs).all():
            raise SynthesisError(
                "the plan leaves all bounds: the cost has no minimum, or the plant or the cost is "
                "undefined on the way. Limit the inputs, or give another initial_state"
            )
        if plans.astray.any():
            raise SynthesisError(
                "the cost has no minimum: it falls for ever as the inputs grow. Limit the inputs, "
                "or put a cost on them"
            )
        if not plans.converged.all():
            warn(f"the plan has not converged in {EXACT.steps} steps, so it may not be optimal")
        states, inputs = np.split((model.origin + model.scale * scaled).T, [model.n])
        inputs[:, :1] = plans.inputs
        problem.confirm(coming[0], states, inputs)
        return states, inputs, plans

    def tables(self, ranges: Mapping[str, Any], noise: tuple[Array, Array] | None) -> Tables:
        """Return the controller for signals with these ranges, with any filter's roots of noise."""
        problem, nominal = self.problem, self.problem.parameters.nominal
        ranges = dict(ranges) | ({CLOCK: _ENDLESS} if problem.clocked else {})
        names, grid = tuple(ranges), Grid.spanning(np.reshape(list(ranges.values()), (-1, 2)).T)
        bounds, n, m = problem.bounds(nominal), len(problem.x), len(problem.u)
        inputs, _, quantities = np.split(bounds, [m, 2 * m], axis=1)
        (low, high), none = closed(inputs), np.zeros(0)
        entries = TrimEntries(
            problem.x, problem.u, low, high, 0 * problem.x, none, none, none, none
        )
        x, u = problem.trial_points()
        # Each signal moves a little, to see that its trace follows; further, limits may cross.
        moved = nominal | {k: nominal[k] + 1e-3 * min(np.ptp(v), 1e3) for k, v in ranges.items()}
        points, guarding = [(params, x, u) for params in (nominal, moved)], None
        if count := len(problem.constraints.names):
            entries = entries._replace(
                bounds=closed(quantities).ravel(), resting=np.zeros(count), metric=np.eye(m).ravel()
            )
            guarding = guarding_of(
                problem.constraints.names,
                (problem.rates, problem.constraints.quantities),
                partial(table_of, names=names, points=points),
                (n, n + m + len(names)),
                quantities,
                np.zeros(count, bool),
                Horizon.none(count),
            )
        sources = np.array([names.index(k) if k in names else -1 for k in self._names], int)
        values, weights = (
            params_column(self._names, nominal),
            Series.constant(self._weights, len(names)),
        )
        tables = Tables(
            states=tuple(problem.plant.states),
            inputs=tuple(problem.plant.inputs),
            parameters=names,
            timebase=problem.timebase,
            controlled=problem.controlled,
            limited=np.isfinite(inputs),
            angles=np.isin(range(n), problem.angles),
            integrated=np.zeros((0, n)),
            scale=problem.scale,
            region=_REGION * np.outer([-1, 1], np.ones(n)),
            defaults=params_column(names, nominal)[:, 0],
            grid=grid,
            trim=Series.constant(np.concatenate(entries), len(names)),
            pieces=(),
            memory=self.planner.model.memory,
            rate_limited=np.zeros((2, m), bool),
            guarding=guarding,
            sensing=self._sensing(names, points, *noise) if noise else None,
            planning=PlanTables(self.planner, sources, values[:, 0], weights, self.ahead),
        )
        if problem.constraints.constant or not names:
            return tables
        if not (moving := moving_limits(problem.constraints, bounds, [nominal, moved], tables)):
            raise ValueError(f"the bounds of the constraints cannot be traced in {list(names)}")
        return replace(tables, moving=moving)

    @property
    def _outputs(self) -> list[str]:
        problem = self.problem
        return problem.plant.output_names(problem.x, problem.u, problem.parameters.nominal)

    def noise_roots(self, QN: Any, RN: Any) -> tuple[Array, Array]:
        if self.problem.clocked:
            raise ValueError("a filter has no clock; give what changes with time as signals")
        return root_of(QN, "QN", self.problem.plant.states), root_of(RN, "RN", self._outputs)

    def _sensing(self, names: Any, points: Any, process: Array, noise: Array) -> FilterTables:
        problem, timebase = self.problem, self.problem.timebase
        measure = Model(partial(problem.plant.output, 0.0), len(noise), "the plant's output")
        stepping = (
            (timebase.period, int(self.planner.stages.substeps[-1])) if timebase.sampled else (0, 1)
        )
        kalman = Filter(
            problem.x, np.diag(problem.scale), process, noise, np.zeros((2, 0)), *stepping
        )
        models = (
            with_slopes(m, names, points, 1e-6 * problem.scale) for m in (problem.rates, measure)
        )
        return FilterTables(tuple(self._outputs), (), kalman, *models)
