"""Laws, filters and portable laws as subjects for the simulator."""

from functools import partial

import numpy as np

from .._checks.gap import hopeless
from .._controller.controller import Controller
from .._errors import SynthesisError, muted
from .._export.evaluator import Evaluator, controller_of
from .._export.tables import Tables
from .._numerics.riccati import growth
from .._problem.regulator import Regulator
from .._simulator.subject import Subject
from .._tuning.family import Family
from .._tuning.feedback import Feedback
from .._tuning.loop import Loop
from .._types import Array, Params

_DOMAIN = 0.5  # of the region that a portable law's runs covered: where its own runs start


def subject_of(family: Family, law: Feedback, controller: Controller) -> Subject:
    """`law` is the controller's at the nominal parameters."""
    point, problem, n = law.condition, law.condition.problem, len(law.condition.x)
    free = np.outer([-np.inf, np.inf], np.ones(len(problem.controls)))
    held, setpoints = {}, {}
    if problem.targets and controller.estimator:
        own = problem.targets.setpoints
        held, setpoints = dict(zip(own.names, own.rows, strict=True)), own.ranges

    def cost(dx: Array, du: Array) -> Array:
        rest = np.zeros((len(problem.own) - n, dx.shape[1]))
        return point.running_cost(np.vstack([dx, rest, *[du] * problem.memory.depth]), du)

    def unsaved(dx: Array) -> Array:
        return hopeless(
            law, point, np.pad(dx, ((0, len(problem.states) - n), (0, 0))) / problem.units[:, None]
        )

    decay = -growth(Loop(law, point.params).poles, point.timebase.discrete).max()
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
        problem.constraints.names,
        point.limits.quantities,
        partial(problem.constraints.quantities, point.params),
        held,
        setpoints,
        partial(_trim_at, problem),
        unsaved,
        cost,
    )


def _trim_at(problem: Regulator, params: Params) -> tuple[Array, Array, Array] | None:
    """A plant that has no trim at all is no excuse: it is judged by the nearest thing to one."""
    with muted():
        try:
            point = problem.at(params)
        except SynthesisError:
            point = problem.at(params, strict=False)
            if point.is_trim:
                return None
    return point.x, point.u, point.velocity


def portable_subject(tables: Tables) -> Subject:
    tables, n = tables.sharing(compiled=True), tables.nplant
    law, guarding, targeting = Evaluator.nominal(tables), tables.guarding, tables.targeting
    low, high = (_DOMAIN * tables.region * tables.scale)[:, :n, None]
    held, setpoints, bounds = {}, {}, np.zeros((2, 0))
    if targeting and tables.sensing:
        names = [*tables.sensing.outputs, *tables.states]
        held = {names[row]: row for row in targeting.outputs.tolist()}
        setpoints = {
            tables.parameters[j]: tables.grid.ranges[:, j] for j in targeting.setpoints if j >= 0
        }
    if guarding:
        bounds = np.where(
            guarding.bounded, law.operating.bounds.reshape(2, -1), [[-np.inf], [np.inf]]
        )

    def quantities(x: Array, u: Array) -> Array:
        return tables.evaluate(guarding.quantities, x, u, law.point) if guarding else x[:0]

    gain = np.abs(law.deviation(1e-6 * np.diag(tables.scale))).max(axis=1) / 1e-6
    return Subject(
        controller_of(tables),
        None,
        dict(zip(tables.parameters, law.point[:, 0].tolist(), strict=True)),
        law.trim.states[:n, 0],
        law.trim.inputs[:, 0],
        tables.scale[:n],
        np.minimum(np.where(gain > 0, gain, 1), np.ptp(law.limits[..., 0], axis=0)),
        law.limits[..., 0],
        lambda rng, count: rng.uniform(low, high, (n, count)),
        None,
        list(guarding.names) if guarding else [],
        bounds,
        quantities,
        held,
        setpoints,
        lambda params: (
            law.trim.states[:n, 0],
            law.trim.inputs[:, 0],
            law.trim.drift[:, 0]
            / (tables.timebase.period if tables.timebase.stepping_plant else 1),
        ),
    )
