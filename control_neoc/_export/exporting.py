"""From a law or a schedule to `Tables`, and the measure of what that loses."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts2, chebvander

from .._checks.verdicts import Verdict
from .._errors import warn
from .._numerics.simulation import HOME
from .._tuning.family import Family
from .._tuning.feedback import Feedback
from .._tuning.grid import Grid
from .._tuning.scheduling import Blend, Scheduling
from .._types import Array, Params, Tick
from .links import guarding_of, table_of
from .pieces import PieceFeedback, extra_cost, piece_of
from .tables import Evaluator, Guarding, Operating, Piece, Tables, closed

_PROMISED = 1e-4  # the share of extra cost beyond which the user is told
_ALIKE = 1e-5  # of an input's range: a smaller error cannot cost more, whatever two runs show
_TRIM_ERROR = 1e-10  # in units of the domain, at which a Chebyshev series is long enough
_NOTICEABLE = 1e-5  # and at which it starts to show as an offset
_MOST_SAMPLES = 5000  # of the trim over the box
_MOST_FOLLOWED = 5  # parameters, for which that many samples still give a series
_REGION_MARGIN = 1.1  # around the runs of the check


class Source(NamedTuple):
    """Laws over a grid of parameters, which may be none."""

    family: Family
    names: tuple[str, ...]
    grid: Grid
    law_at: Callable[[Params], Feedback]

    def __call__(self, point: Iterable[float]) -> Feedback:
        return self.law_at(dict(zip(self.names, point, strict=True)))


def exported_law(law: Feedback, family: Family, tick: Tick) -> Tables:
    pieces = []
    for weight, part in law.parts if isinstance(law, Blend) else [(1.0, law)]:
        piece = piece_of([part], np.zeros(0), family)
        pieces.append(replace(piece, weights=weight * piece.weights))
    return _exported(Source(family, (), Grid((), ()), lambda _: law), pieces, tick)


def exported_neoc(family: Family, ranges: Mapping[str, tuple[float, float]], tick: Tick) -> Tables:
    """Return the first-order laws for these ranges of some varied parameters."""
    if not ranges:
        return exported_law(family.origin.law(), family, tick)
    if len(ranges) > _MOST_FOLLOWED:
        raise ValueError(
            f"a portable law follows at most {_MOST_FOLLOWED} parameters, not {list(ranges)}"
        )
    grid = Grid.spanning(np.array(list(ranges.values())).T)
    source = Source(family, tuple(ranges), grid, family.neoc)
    return _exported(source, [_sloped(family, source)], tick)


def exported_schedule(scheduling: Scheduling, tick: Tick) -> Tables:
    source = Source(scheduling.family, tuple(scheduling.names), scheduling.grid, scheduling.law)
    pieces = []
    for k, node in enumerate(scheduling.nodes):
        tick(0.7 * k / len(scheduling.nodes), f"node {k + 1}")
        pieces.append(_sloped(node, source))
    return _exported(source, pieces, tick)


def _sloped(node: Family, source: Source) -> Piece:
    """Return a design's law, with its slopes by the source's parameters."""
    steps, direction = (
        np.diff(source.grid.ranges, axis=0)[0] / 10,
        node.problem.parameters.direction,
    )
    offsets = (direction({name: step}) for name, step in zip(source.names, steps, strict=True))
    moved = (node.stepped(node.problem.nominal, offset) for offset in offsets)
    return piece_of([node.origin.law(), *moved], steps, node)


def _exported(source: Source, pieces: list[Piece], tick: Tick) -> Tables:
    laws = {point: source(point) for point in source.grid.checkpoints}
    first = next(iter(laws.values()))
    if any(law.condition.timebase != first.condition.timebase for law in laws.values()):
        raise ValueError("the sample time changes across the schedule, and a portable law has one")
    trim = _trim_series(source) if source.names else np.concatenate(_operating(first))
    verdicts = {}
    for k, (point, law) in enumerate(laws.items()):
        tick(0.7 + 0.3 * k / len(laws), "measuring")
        verdicts[point] = Verdict(law, law.condition, source.family.test_points())
    tables = _tables(first, source, trim, pieces)
    return _measured(
        replace(tables, guarding=_guarding(source, list(verdicts.values()))),
        verdicts,
        source.family,
    )


def _operating(law: Feedback) -> Operating:
    condition, problem, none = law.condition, law.condition.problem, np.zeros(0)
    low, high = np.zeros((2, len(problem.controls))) if law.limits is None else closed(law.limits)
    found = Operating(condition.centre, condition.u, low, high, condition.drift, *[none] * 4)
    if law.guard and problem.memory.rated:
        found = found._replace(rates=closed(law.guard.limits.rates).ravel())
    if law.guard and problem.constraints.names:
        _, _, bounds, resting, _, metric = law.guard.limits
        found = found._replace(
            bounds=closed(bounds).ravel(), resting=resting, metric=metric.ravel()
        )
    return found


def visited_points(verdict: Verdict) -> tuple[Params, Array, Array]:
    """Return the parameters of a check, with some of the states and inputs that it met."""
    target, z = verdict.target, verdict.visited[:, :: max(verdict.visited.shape[1] // 100, 1)]
    x = target.centre[:, None] + target.problem.units[:, None] * z
    return target.params, x[: len(target.x)], verdict.feedback(x)


def _guarding(source: Source, verdicts: list[Verdict]) -> Guarding | None:
    law, problem = verdicts[0].feedback, source.family.problem
    if not (law.guard and problem.constraints.names):
        return None
    n, points = len(problem.plant.states), list(map(visited_points, verdicts))
    return guarding_of(
        problem.constraints.names,
        (problem.rates, problem.constraints.quantities),
        partial(table_of, names=source.names, points=points),
        (n, n + len(problem.plant.inputs) + len(source.names)),
        law.guard.limits.quantities,
        law.guard.watch.exact,
        law.sight or problem.outlook.foresight(0),
    )


def _trim_series(source: Source) -> Array:
    """Interpolate the trim and the limits at ever more Chebyshev points, until the series ends."""
    grid, problem, count = source.grid, source.family.problem, len(source.names)
    known = np.concatenate(
        [
            problem.units,
            problem.picks @ problem.input_scale,
            *[problem.input_scale] * 2,
            problem.trim.row_scale,
        ]
    )
    for order in (order for order in (5, 9, 17, 33) if order**count <= _MOST_SAMPLES):
        nodes = chebpts2(order)
        axes = [
            grid.between(j, ends[0], ends[1], (nodes + 1) / 2).clip(*ends).tolist()
            for j, ends in enumerate(grid.ranges.T)
        ]
        laws = (source(point) for point in product(*axes))
        series = np.reshape(
            [np.concatenate(_operating(law)) for law in laws], (*[order] * count, -1)
        )
        # An entry with no scale of its own, such as an input that is not controlled, has its size.
        sizes = np.abs(series).reshape(-1, series.shape[-1]).max(axis=0) + 1e-300
        sizes[: len(known)] = np.where(known > 0, known, sizes[: len(known)])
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


def _tables(law: Feedback, source: Source, trim: Array, pieces: list[Piece]) -> Tables:
    condition, problem, names = law.condition, law.condition.problem, source.names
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
        defaults=defaults,
        grid=source.grid,
        trim=trim,
        pieces=tuple(pieces),
        memory=problem.memory,
        rate_limited=np.isfinite(
            np.inf + 0 * closed(limits) if condition.steps is None else condition.steps
        ),
    )


def _measured(tables: Tables, verdicts: dict[tuple[float, ...], Verdict], family: Family) -> Tables:
    """Add the largest input error, and the region that the runs cover; warn of extra cost."""
    error, excess, (low, high) = 0.0, 0.0, tables.region
    for point, own in verdicts.items():
        portable, law = Evaluator(tables, point), own.feedback
        z = np.hstack([own.visited, family.cover()])
        x = law.condition.centre[:, None] + tables.scale[:, None] * z
        wanted = law(x)
        here = float(np.linalg.norm(portable(x) - wanted, axis=0).max())
        if here > _ALIKE * np.ptp(wanted, axis=1).max():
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
        remedy = (
            'Polynomials follow that law badly; a design by method="extremals" is exported exactly'
            if any(len(piece.tree) for piece in tables.pieces)
            else "Export narrower ranges, over which the trim is smooth"
        )
        warn(f"the portable law {loss}, since its inputs differ by up to {error:.3g}. {remedy}")
    return replace(
        tables, region=_REGION_MARGIN * np.array([low, high]) + [[-HOME], [HOME]], error=error
    )
