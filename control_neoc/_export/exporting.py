"""From a law or a schedule to `Tables`, and the measure of what that loses."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._errors import warn
from .._methods.checks.verdicts import Verdict
from .._methods.extremals.feedback import GatedFeedback
from .._methods.tuning.family import Family
from .._methods.tuning.schedules import Schedules
from .._methods.tuning.scheduling import Blend, NodeSchedule
from .._numerics.approximation.grid import Grid
from .._numerics.approximation.series import Series
from .._numerics.runs import HOME
from .._problem.guard_design import guard_limits
from .._problem.laws.feedback import Feedback
from .._problem.laws.online import OnlineFeedback
from .._problem.nonlinear_problem import NonlinearPoint
from .._problem.planning import bounds_at
from .._runtime.links.horizon import Horizon
from .._runtime.portable.evaluator import PortablePolicy
from .._runtime.portable.tables import (
    GatedLaw,
    GuardTables,
    NodeLaw,
    PlanTables,
    Tables,
    TrimEntries,
    closed,
)
from .._types import Array, Params, Tick
from .links import Probes, guarding_of, table_of
from .pieces import PieceFeedback, extra_cost, piece_of
from .source import ExportSource, gated_law, moving_limits, online_law

_PROMISED = 1e-4  # the share of extra cost beyond which the user is told
_ALIKE = 1e-5  # an input error below this share of its range is not worth a simulation
_ALIKE_PLANS = 1e-3  # the same for plans, which are solved to about this
_TRIM_ERROR = 1e-10  # in units of the domain, at which a Chebyshev series is long enough
_NOTICEABLE = 1e-5  # an error of the trim, in units of the domain, that starts to show as an offset
_TRIM_TERMS = 1000
_REGION_MARGIN = 1.1  # around the runs of the check

PortableParts = list[NodeLaw] | GatedLaw | PlanTables


def exported_law(law: Feedback, family: Family, tick: Tick) -> Tables:
    source, pieces = ExportSource(family, (), Grid((), ()), lambda _: law), []
    if isinstance(law, OnlineFeedback):
        return _exported(source, online_law(source), tick)
    if isinstance(law, GatedFeedback):
        return _exported(source, gated_law(source), tick)
    for weight, part in law.parts if isinstance(law, Blend) else [(1.0, law)]:
        piece = piece_of([part], np.zeros(0), family)
        pieces.append(replace(piece, weights=weight * piece.weights))
    return _exported(source, pieces, tick)


def exported_neoc(family: Family, ranges: Mapping[str, tuple[float, float]], tick: Tick) -> Tables:
    """Return the first-order laws for these ranges of some varied parameters."""
    if not ranges:
        return exported_law(family.origin.law(), family, tick)
    source = ExportSource.over(family, ranges)
    return _exported(source, law_of(source), tick)


def law_of(source: ExportSource) -> PortableParts:
    if isinstance(source.family.origin.law(), OnlineFeedback):
        return online_law(source)
    gated = isinstance(source.family.origin.law(), GatedFeedback)
    return gated_law(source) if gated else [_sloped(source.family, source)]


def exported_schedule(scheduling: Schedules, tick: Tick) -> Tables:
    if not isinstance(scheduling, NodeSchedule):
        ranges = dict(zip(scheduling.names, scheduling.grid.ranges.T, strict=True))
        return exported_neoc(scheduling.family, ranges, tick)
    source = ExportSource(
        scheduling.family, tuple(scheduling.names), scheduling.grid, scheduling.law
    )
    pieces = []
    for k, node in enumerate(scheduling.nodes):
        tick(0.7 * k / len(scheduling.nodes), f"node {k + 1}")
        pieces.append(_sloped(node, source))
    return _exported(source, pieces, tick)


def _sloped(node: Family, source: ExportSource) -> NodeLaw:
    """Return a design's law, with its slopes by the source's parameters."""
    steps = np.diff(source.grid.ranges, axis=0)[0] / 10
    direction = node.problem.parameters.direction
    offsets = (direction({name: step}) for name, step in zip(source.names, steps, strict=True))
    moved = (node.stepped(node.problem.nominal, offset) for offset in offsets)
    return piece_of([node.origin.law(), *moved], steps, node)


def _exported(source: ExportSource, law: PortableParts, tick: Tick) -> Tables:
    laws, verdicts = source.checked_laws(), {}
    first = next(iter(laws.values()))
    if any(law.point.timebase != first.point.timebase for law in laws.values()):
        raise ValueError("the sample time changes across the schedule, and a portable law has one")
    if source.names:
        trim = _trim_series(source)
    else:
        trim = Series.constant(np.concatenate(operating_of(first)), 0)
    starts = source.family.test_points()
    if first.plan_size:  # a plan costs more to run, and hardly anything of it is approximated
        starts = starts[:, :: len(laws)]
    for k, (location, own) in enumerate(laws.items()):
        tick(0.7 + 0.3 * k / len(laws), "measuring")
        verdicts[location] = Verdict(own, own.point, starts)
    guarding = guard_of(first, source.names, list(map(visited_points, verdicts.values())))
    tables = replace(tables_of(first, source, trim, law), guarding=guarding)
    return _measured(tables, verdicts, source.family)


def operating_of(law: Feedback) -> TrimEntries:
    point, problem, none = law.point, law.point.problem, np.zeros(0)
    low, high = np.zeros((2, len(problem.controls))) if law.limits is None else closed(law.limits)
    found = TrimEntries(point.centre, point.u, low, high, point.drift, *[none] * 4)
    if law.guard:
        limits = law.guard.limits
    elif isinstance(point, NonlinearPoint) and law.plan_size:
        limits = guard_limits(point, law.limits)
    else:
        return found
    if problem.memory.rated:
        found = found._replace(rates=closed(limits.rates).ravel())
    if problem.constraints.names:
        _, _, bounds, resting, _, metric = limits
        found = found._replace(
            bounds=closed(bounds).ravel(), resting=resting, metric=metric.ravel()
        )
    return found


def visited_points(verdict: Verdict) -> tuple[Params, Array, Array]:
    """Return the parameters of a check, with some of the states and inputs that it met."""
    actual, z = verdict.actual, verdict.visited[:, :: max(verdict.visited.shape[1] // 100, 1)]
    x = actual.states_at(z)
    return actual.params, x[: len(actual.x)], verdict.feedback(x)


def guard_of(
    law: Feedback, names: Sequence[str], points: Probes, tabled: Any = table_of
) -> GuardTables | None:
    problem = law.point.problem
    if not ((law.guard or law.plan_size) and problem.constraints.names):
        return None
    # A plan keeps the limits itself, so its guard only names them.
    exact = np.zeros(len(problem.constraints.names), bool)
    horizon = Horizon.none(len(exact))
    if law.guard:
        design, exact = problem.guard_design, law.guard.safety_filter.exact
        others = (problem.at(params, strict=False) for params, *_ in points)
        horizon = design.suiting(law.horizon or design.horizon(0), *others)
    n = len(problem.plant.states)
    return guarding_of(
        problem.constraints.names,
        (problem.rates, problem.constraints.quantities),
        partial(tabled, names=names, points=points),
        (n, n + len(problem.plant.inputs) + len(names)),
        law.point.limits.quantities,
        exact,
        horizon,
    )


def _trim_series(source: ExportSource) -> Series:
    """Return the trim and the limits as a series in the parameters."""
    problem = source.family.problem
    known = [problem.units, problem.picks @ problem.input_scale, *[problem.input_scale] * 2]
    scales = np.concatenate([*known, problem.trim.row_scale])

    def sizes(values: Array) -> Array:
        # An entry with no scale of its own, such as an input that is not controlled, has its size.
        found = np.abs(values).max(axis=0) + 1e-300
        found[: len(scales)] = np.where(scales > 0, scales, found[: len(scales)])
        return found

    nominal = source.family.origin.law()
    usual = operating_of(nominal)
    unused = {"resting": usual.resting, "metric": usual.metric} if nominal.plan_size else {}
    series, error = source.series(
        lambda law: np.concatenate(operating_of(law)._replace(**unused)),
        sizes,
        _TRIM_ERROR,
        _TRIM_TERMS,
    )
    if error > _NOTICEABLE:
        warn(
            f"the trim or the limits are not smooth in the parameters, and the portable law may "
            f"miss them by {error:.0e} of the domain; export a narrower schedule"
        )
    return series


def tables_of(law: Feedback, source: ExportSource, trim: Series, parts: PortableParts) -> Tables:
    point, problem, names = law.point, law.point.problem, source.names
    limits = np.full((2, len(problem.controls)), np.inf) if law.limits is None else law.limits
    defaults = np.array([problem.parameters.nominal[name] for name in names], float)
    tables = Tables(
        states=tuple(problem.states),
        inputs=tuple(problem.plant.inputs),
        parameters=names,
        timebase=point.timebase,
        controlled=problem.controlled.copy(),
        limited=np.isfinite(limits),
        angles=np.isin(np.arange(len(problem.states)), problem.angles),
        integrated=problem.integrated.copy(),
        scale=problem.units.copy(),
        region=problem.box.copy(),
        defaults=defaults,
        grid=source.grid,
        trim=trim,
        pieces=tuple(parts) if isinstance(parts, list) else (),
        planning=parts if isinstance(parts, PlanTables) else None,
        gated=parts if isinstance(parts, GatedLaw) else None,
        memory=problem.memory,
        rate_limited=np.isfinite(
            np.inf + 0 * closed(limits) if point.steps is None else point.steps
        ),
    )
    if (
        isinstance(law, OnlineFeedback)
        and names
        and not (law.planning.clipped or problem.constraints.constant)
    ):
        checked = [other.point.params for other in source.checked_laws().values()]
        moving = moving_limits(problem.constraints, bounds_at(point), checked, tables)
        return replace(tables, moving=moving)
    return tables


def _measured(tables: Tables, verdicts: dict[tuple[float, ...], Verdict], family: Family) -> Tables:
    """Add the largest input error, and the region that the runs cover; warn of extra cost."""
    error, excess, (low, high) = 0.0, 0.0, tables.region
    for location, own in verdicts.items():
        portable, law = PortablePolicy(tables, location), own.feedback
        z = own.visited if tables.planning else np.hstack([own.visited, family.cover()])
        x = law.point.states_at(z)
        wanted = law(x)
        errors, alike = np.linalg.norm(portable(x) - wanted, axis=0), _ALIKE
        if tables.planning:  # where nothing keeps the limits, a plan may fall either way
            errors, alike = np.quantile(errors, 0.98), _ALIKE_PLANS
        if (here := float(errors.max())) > alike * np.ptp(wanted, axis=1).max():
            stand_in: Feedback = PieceFeedback(law, portable.deviation)
            if isinstance(law, OnlineFeedback):  # only its weights and its trim are approximated
                stand_in = law.weighted(portable.weights)
            excess = max(excess, extra_cost(own, stand_in))
        error = max(error, here)
        low = np.minimum(low, own.span[0])
        high = np.maximum(high, own.span[1])
    if excess > _PROMISED:
        loss = "loses states that its source brings home"
        if np.isfinite(excess):
            loss = f"costs {excess:.3%} more than its source"
        remedy = (
            'Polynomials follow that law badly; a design by method="extremals" is exported exactly'
            if any(len(piece.tree) for piece in tables.pieces)
            else "Export narrower ranges, over which the trim is smooth"
        )
        warn(f"the portable law {loss}, since its inputs differ by up to {error:.3g}. {remedy}")
    return replace(
        tables, region=_REGION_MARGIN * np.array([low, high]) + [[-HOME], [HOME]], error=error
    )
