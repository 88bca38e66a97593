"""Laws, filters and portable laws as subjects for the simulator."""

from functools import cache, partial
from typing import Any

import numpy as np

from .._errors import SynthesisError, muted
from .._methods.checks.gap import infeasible_starts
from .._methods.tuning.family import Family
from .._model.calls import with_parameters
from .._numerics.arrays import unbounded
from .._numerics.riccati import growth
from .._problem.constraints import Constraints
from .._problem.laws.feedback import Feedback
from .._problem.regulator import OperatingPoint, RegulatorProblem
from .._runtime.controller import Controller
from .._runtime.portable.evaluator import PortablePolicy, controller_of, opened
from .._runtime.portable.tables import Tables
from .._simulation.model_loop import ModelLoop
from .._simulation.subject import Drawn, Subject
from .._types import Array, Params

_DOMAIN = 0.5  # of the region that a portable law's runs covered: where its own runs start
_CONFIRMED = 16  # points of each batch, at which the constraints' trace is compared with them


def subject_of(family: Family, law: Feedback, controller: Controller) -> Subject:
    """`law` is the controller's at the nominal parameters."""
    point, problem, n = law.point, law.point.problem, len(law.point.x)
    free = unbounded(len(problem.controls))
    held, setpoints = {}, {}
    if problem.targets and controller.estimator:
        own = problem.targets.setpoints
        held, setpoints = dict(zip(own.names, own.rows, strict=True)), own.ranges

    def cost(dx: Array, du: Array) -> Array:
        rest = np.zeros((len(problem.own) - n, dx.shape[1]))
        return point.running_cost(np.vstack([dx, rest, *[du] * problem.memory.depth]), du)

    def infeasible(params: Params, dx: Array) -> Array:
        actual = _nearest_trim(problem, params)
        padded = np.pad(dx, ((0, len(problem.states) - n), (0, 0)))
        return infeasible_starts(
            law, actual if actual and actual.is_trim else point, padded / problem.units[:, None]
        )

    decay = -growth(ModelLoop(law, point.params).poles, point.timebase.discrete).max()
    return Subject(
        controller,
        problem.plant,
        point.params,
        point.x,
        point.u,
        problem.scale,
        problem.input_scale,
        free if law.limits is None else law.limits,
        lambda rng, count: (problem.units[:, None] * family.random_points(rng, count))[:n],
        float(abs(decay)),
        _DesignLimits(problem.constraints, n),
        held,
        setpoints,
        partial(_trim_at, problem),
        infeasible,
        cost,
        tuple(problem.measured.values()),
        problem.targets.setpoints.yielding if problem.targets else False,
    )


def _nearest_trim(problem: RegulatorProblem, params: Params) -> OperatingPoint | None:
    """Return None if the trim is beyond the limits.

    A plant that has no trim at all is no excuse: it is judged by the nearest thing to one.
    """
    with muted():
        try:
            return problem.at(params)
        except SynthesisError:
            point = problem.at(params, strict=False)
            return None if point.is_trim else point


def _trim_at(problem: RegulatorProblem, params: Params) -> tuple[Array, Array, Array] | None:
    point = _nearest_trim(problem, params)
    return (point.x, point.u, point.velocity) if point else None


class _DesignLimits:
    """The limits of a design, from the user's own functions."""

    def __init__(self, constraints: Constraints, nstates: int) -> None:
        self._constraints, self.names = constraints, constraints.names
        self._model = cache(partial(with_parameters, constraints.quantities, nstates))

    def values(self, params: Params, drawn: Drawn, x: Array, u: Array) -> Array:
        if len(self.names) == len(self._constraints.limited):
            return x[self._constraints.limited]
        model, both = self._model(tuple(drawn)), np.vstack([x, *drawn.values()])
        usable = np.flatnonzero(np.abs(x).max(axis=0) < 1e9)
        few = usable[:: max(len(usable) // _CONFIRMED, 1)]
        model.confirm(params, both[:, few], u[:, few])
        return model(params, both, u)

    def bounds(self, params: Params, drawn: Drawn) -> Array:
        if self._constraints.constant or not drawn:
            return self._constraints(params).quantities[..., None]
        runs = (dict(zip(drawn, run, strict=True)) for run in zip(*drawn.values(), strict=True))
        return np.dstack([self._constraints(params | run).quantities for run in runs])


class _PortableLimits:
    """The limits of a portable law, from its own tables."""

    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self.names = list(tables.guarding.names) if tables.guarding else []

    def _columns(self, params: Params, drawn: Drawn) -> Array:
        rows = [np.atleast_1d(drawn.get(name, params[name])) for name in self._tables.parameters]
        return np.array(np.broadcast_arrays(*rows), float) if rows else np.zeros((0, 1))

    def values(self, params: Params, drawn: Drawn, x: Array, u: Array) -> Array:
        if not (guarding := self._tables.guarding):
            return x[:0]
        return self._tables.evaluate(guarding.quantities, x, u, self._columns(params, drawn))

    def bounds(self, params: Params, drawn: Drawn) -> Array:
        if not (guarding := self._tables.guarding):
            return np.zeros((2, 0, 1))
        rows = PortablePolicy(self._tables, self._columns(params, drawn)).operating.bounds
        return opened(guarding.bounded, rows)


def portable_subject(tables: Tables, scheduled: Any = None) -> Subject:
    tables, n = tables.sharing(compiled=True), tables.nplant
    law, targeting = PortablePolicy.nominal(tables), tables.targeting
    low, high = (_DOMAIN * tables.region * tables.scale)[:, :n, None]
    held, setpoints = {}, {}
    if targeting and tables.sensing:
        names = [*tables.sensing.outputs, *tables.states]
        held = {names[row]: row for row in targeting.outputs.tolist()}
        setpoints = {
            tables.parameters[j]: tables.grid.ranges[:, j] for j in targeting.setpoints if j >= 0
        }
    x, u, velocity = law.trim.states[:n, 0], law.trim.inputs[:, 0], law.trim.drift[:, 0]
    if tables.timebase.stepping_plant:
        velocity = velocity / tables.timebase.period

    def trim_at(params: Params) -> tuple[Array, Array, Array]:
        if not held:
            return x, u, velocity
        trim = PortablePolicy(tables, [params[name] for name in tables.parameters]).trim
        return trim.states[:n, 0], trim.inputs[:, 0], velocity

    gain = np.abs(law.deviation(1e-6 * np.diag(tables.scale))).max(axis=1) / 1e-6
    return Subject(
        controller_of(tables, scheduled),
        None,
        dict(zip(tables.parameters, law.parameters[:, 0].tolist(), strict=True)),
        x,
        u,
        tables.scale[:n],
        np.minimum(np.where(gain > 0, gain, 1), np.ptp(law.limits[..., 0], axis=0)),
        law.limits[..., 0],
        lambda rng, count: rng.uniform(low, high, (n, count)),
        None,
        _PortableLimits(tables),
        held,
        setpoints,
        trim_at,
        yielding=targeting.yielding if targeting else False,
    )
