"""From a law or a schedule to `Tables`, and the measure of what that loses."""

from dataclasses import replace
from itertools import product

import numpy as np
from numpy.polynomial.chebyshev import chebpts2, chebvander

from .._checks.verdicts import Verdict
from .._errors import warn
from .._numerics.simulation import HOME
from .._tuning.family import Family
from .._tuning.feedback import Feedback
from .._tuning.grid import Grid
from .._tuning.scheduling import Blend, Scheduling
from .._types import Array, Tick
from .pieces import PieceFeedback, extra_cost, piece_of
from .tables import Evaluator, Operating, Piece, Tables

_PROMISED = 1e-4  # the share of extra cost beyond which the user is told
_TRIM_ERROR = 1e-10  # in units of the domain, at which a Chebyshev series is long enough
_NOTICEABLE = 1e-5  # and at which it starts to show as an offset
_MOST_SAMPLES = 5000  # of the trim over the box
_REGION_MARGIN = 1.1  # around the runs of the check


def exported_law(law: Feedback, family: Family, tick: Tick) -> Tables:
    pieces = []
    for weight, part in law.parts if isinstance(law, Blend) else [(1.0, law)]:
        piece = piece_of([part], np.zeros(0), family)
        pieces.append(replace(piece, weights=weight * piece.weights))
    tables = _tables(law, (), Grid((), ()), np.concatenate(_operating(law)), pieces)
    return _measured(tables, {(): law}, family, tick)


def exported_schedule(scheduling: Scheduling, tick: Tick) -> Tables:
    grid, pieces = scheduling.grid, []
    for k, node in enumerate(scheduling.nodes):
        tick(0.7 * k / len(scheduling.nodes), f"node {k + 1}")
        steps = np.diff(grid.ranges, axis=0)[0] / 10
        moved = (node.stepped(node.problem.nominal, offset) for offset in np.diag(steps))
        pieces.append(piece_of([node.origin.law(), *moved], steps, node))
    laws = {point: scheduling.law(scheduling.params(point)) for point in grid.checkpoints}
    first = next(iter(laws.values()))
    if any(law.condition.timebase != first.condition.timebase for law in laws.values()):
        raise ValueError("the sample time changes across the schedule, and a portable law has one")
    tables = _tables(first, tuple(scheduling.names), grid, _trim_series(scheduling), pieces)
    return _measured(tables, laws, scheduling.family, tick)


def _operating(law: Feedback) -> Operating:
    condition = law.condition
    limits = np.zeros((2, len(condition.problem.controls))) if law.limits is None else law.limits
    low, high = np.nan_to_num(limits, posinf=0, neginf=0)
    return Operating(condition.centre, condition.u, low, high, condition.drift)


def _trim_series(scheduling: Scheduling) -> Array:
    """Interpolate the trim and the limits at ever more Chebyshev points, until the series ends."""
    grid, problem, count = scheduling.grid, scheduling.problem, len(scheduling.names)
    inputs = np.abs(problem.trim.u) + problem.picks @ problem.input_scale + 1e-300
    sizes = np.concatenate(
        [problem.units, inputs, *[problem.input_scale] * 2, problem.trim.row_scale]
    )
    for order in (order for order in (5, 9, 17, 33) if order**count <= _MOST_SAMPLES):
        nodes = chebpts2(order)
        axes = [
            grid.between(j, ends[0], ends[1], (nodes + 1) / 2).clip(*ends).tolist()
            for j, ends in enumerate(grid.ranges.T)
        ]
        laws = (scheduling.law(scheduling.params(point)) for point in product(*axes))
        series = np.reshape(
            [np.concatenate(_operating(law)) for law in laws], (*[order] * count, -1)
        )
        for j in range(count):
            series = np.moveaxis(
                np.tensordot(np.linalg.inv(chebvander(nodes, order - 1)), series, (1, j)), 0, j
            )
        terms = np.abs(series / sizes).max(axis=-1)
        tails = [np.moveaxis(terms, j, 0).reshape(order, -1).max(axis=1) for j in range(count)]
        if (error := max(tail[-2:].max() for tail in tails)) < _TRIM_ERROR:
            break
    if error > _NOTICEABLE:
        warn(
            f"the trim or the limits are not smooth in the parameters, and the portable law may "
            f"miss them by {error:.0e} of the domain; export a narrower schedule"
        )
    return series[
        tuple(slice(np.flatnonzero(tail > _TRIM_ERROR / 100).max(initial=0) + 1) for tail in tails)
    ]


def _tables(
    law: Feedback, names: tuple[str, ...], grid: Grid, trim: Array, pieces: list[Piece]
) -> Tables:
    condition, problem = law.condition, law.condition.problem
    limits = np.full((2, len(problem.controls)), np.inf) if law.limits is None else law.limits
    defaults = np.array([problem.parameters.nominal[name] for name in names], float)
    return Tables(
        states=tuple(problem.states),
        inputs=tuple(problem.plant.inputs),
        parameters=names,
        timebase=condition.timebase,
        controlled=problem.controlled.copy(),
        limited=np.isfinite(limits),
        angles=np.isin(np.arange(len(problem.states)), problem.angles),
        integrated=problem.integrated.copy(),
        scale=problem.units.copy(),
        region=problem.box.copy(),
        defaults=defaults.clip(*grid.ranges),
        grid=grid,
        trim=trim,
        pieces=tuple(pieces),
    )


def _measured(
    tables: Tables, laws: dict[tuple[float, ...], Feedback], family: Family, tick: Tick
) -> Tables:
    """Add the largest input error, and the region that the runs cover; warn of extra cost."""
    error, excess, (low, high) = 0.0, 0.0, tables.region
    for k, (point, law) in enumerate(laws.items()):
        tick(0.7 + 0.3 * k / len(laws), "measuring")
        portable, own = Evaluator(tables, point), Verdict(law, law.condition, family.test_points())
        z = np.hstack([own.visited, family.cover()])
        x = law.condition.centre[:, None] + tables.scale[:, None] * z
        wanted = law(x)
        here = float(np.linalg.norm(portable(x) - wanted, axis=0).max())
        if here > 1e-8 * np.ptp(wanted, axis=1).max():
            excess = max(excess, extra_cost(own, PieceFeedback(law, portable.deviation)))
        error, low, high = (
            max(error, here),
            np.minimum(low, own.span[0]),
            np.maximum(high, own.span[1]),
        )
    if excess > _PROMISED:
        loss = (
            f"costs {excess:.3%} more than its source"
            if np.isfinite(excess)
            else "loses states that its source brings home"
        )
        warn(
            f"the portable law {loss}, since polynomials follow that law badly; its inputs differ "
            f'by up to {error:.3g}. A design by method="extremals" is exported exactly'
        )
    return replace(
        tables, region=_REGION_MARGIN * np.array([low, high]) + [[-HOME], [HOME]], error=error
    )
