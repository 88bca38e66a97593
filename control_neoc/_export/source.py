"""The laws of a design over a box of parameters, as an export samples them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from .._errors import SynthesisError, TrimError, muted
from .._methods.extremals.feedback import GatedFeedback
from .._methods.tuning.family import Family
from .._model.model import Model, part_of
from .._model.table import NUMBER
from .._numerics.approximation.gated_network import GatedNetwork
from .._numerics.approximation.grid import MOST_FOLLOWED, Grid
from .._numerics.approximation.series import Series, fitted_series
from .._problem.constraints import Constraints
from .._problem.laws.feedback import Feedback
from .._problem.laws.online import OnlineFeedback
from .._problem.planning import params_column
from .._runtime.portable.tables import GatedLaw, MovingLimits, PlanTables, Tables
from .._types import Array, Params
from .links import table_of

_GAIN_ERROR = 1e-7  # of the largest gain on each input, at which its series is long enough
_PLAN_NUMBERS, _PLAN_TERMS, _PLAN_ERROR = 4000, 40, 1e-6  # of the series of a plan's weights
_GAIN_NUMBERS = 1500  # in that series; a small processor must hold them, and sum them each sample


class ExportSource(NamedTuple):
    """Laws over a grid of parameters, which may be none."""

    family: Family
    names: tuple[str, ...]
    grid: Grid
    law_at: Callable[[Params], Feedback]

    @classmethod
    def over(cls, family: Family, ranges: Mapping[str, Any]) -> "ExportSource":
        """Return NEOC's laws. A parameter that the law takes as an input has its own range."""
        explicit = not family.origin.law().plan_size
        if len(ranges) > MOST_FOLLOWED and explicit and not family.problem.targets:
            raise ValueError(
                f"a portable law follows at most {MOST_FOLLOWED} parameters, not {list(ranges)}"
            )
        ends = [family.ranges.get(name, given) for name, given in ranges.items()]
        return cls(family, tuple(ranges), Grid.spanning(np.reshape(ends, (-1, 2)).T), family.neoc)

    def __call__(self, location: Iterable[float]) -> Feedback:
        return self.law_at(dict(zip(self.names, location, strict=True)))

    def _if_trimmed(self, location: Iterable[float]) -> Feedback | None:
        try:
            with muted():
                return self(location)
        except TrimError:
            return None

    def checked_laws(self) -> dict[tuple[float, ...], Feedback]:
        """Return those at the grid's checkpoints that have a trim."""
        laws = {location: self._if_trimmed(location) for location in self.grid.checkpoints}
        return {location: law for location, law in laws.items() if law}

    def _reached(self, place: Array, params: Params) -> Array:
        """A controller looks a series up at the set points that it holds, not those it is given."""
        if not (targets := self.family.problem.targets):
            return place
        return self.grid.scaled(params_column(self.names, targets.reached(params)))[:, 0]

    def series(
        self,
        of: Callable[[Any], Array],
        sizes: Callable[[Array], Array],
        tolerance: float,
        terms: int,
    ) -> tuple[Series, float]:
        def value(place: Array) -> tuple[Array, Array] | None:
            law = self._if_trimmed(self.grid.unscaled(place[:, None])[:, 0].tolist())
            try:
                return None if law is None else (self._reached(place, law.point.params), of(law))
            except SynthesisError:  # there is a trim, but no LQR
                return None

        nominal = [[self.family.problem.parameters.nominal[name]] for name in self.names]
        usual = self.grid.scaled(np.reshape(nominal, (-1, 1)).astype(float))[:, 0].clip(-1, 1)
        return fitted_series(value, usual, sizes, tolerance, terms)


def gain_series(source: ExportSource, gain: Callable[[Any], Array]) -> Series:
    """Return a gain, which is some function of the law, as one on the scaled deviations."""
    problem = source.family.problem
    m, n = len(problem.controls), len(problem.units)
    if not source.names:
        return Series.constant(gain(source(())) * problem.units, 0)

    def sizes(values: Array) -> Array:
        return np.repeat(np.abs(values).reshape(-1, m, n).max(axis=(0, 2)), n) + 1e-300

    terms = min(_GAIN_NUMBERS // (m * n), 100)
    return source.series(
        lambda law: (gain(law) * problem.units).ravel(), sizes, _GAIN_ERROR, terms
    )[0]


def gated_law(source: ExportSource) -> GatedLaw:
    family, names = source.family, source.names
    law = family.origin.law() if names else source(())
    assert isinstance(law, GatedFeedback)
    structure, (first, *later), n = law.structure, law.basis.layers, len(law.point.centre)
    inputs, biases = np.zeros((len(first), len(names))), first[:, -1].copy()
    for name, column, place in zip(
        structure.names, first[:, n:-1].T, structure.place(law.point), strict=True
    ):
        if name in names:
            inputs[:, names.index(name)] = column
        else:
            biases += column * place
    network = replace(law.basis, layers=(np.column_stack([first[:, :n], inputs, biases]), *later))
    weights = law.total("law")
    slopes = [family.slope(family.problem.parameters.direction(name)).law for name in names]
    gain = gain_series(source, lambda other: other.K)
    return GatedLaw(network, gain, np.stack([weights, *slopes]).transpose(2, 0, 1))


def online_law(source: ExportSource) -> PlanTables:
    """Return the solver's tables, in steps that are fine enough across the ranges."""
    law = source.family.origin.law() if source.names else source(())
    assert isinstance(law, OnlineFeedback)
    planning, weights = law.planning, Series.constant(law.weights, len(source.names))
    if source.names:
        planners = [cast(OnlineFeedback, other).planner for other in source.checked_laws().values()]
        if any(planner.model is not law.planner.model for planner in planners):
            raise ValueError(
                "the sample time changes across the ranges, and a portable law has one"
            )
        finest = max(
            planners, key=lambda planner: planner.stages.substeps.sum(), default=law.planner
        )
        planning = replace(planning, planner=finest)
        size, terms = (
            np.abs(law.weights).max() + 1e-300,
            min(_PLAN_NUMBERS // law.weights.size, _PLAN_TERMS),
        )
        weights = source.series(
            lambda other: other.weights[:, 0], lambda _: np.array(size), _PLAN_ERROR, terms
        )[0]
    sources = [source.names.index(name) if name in source.names else -1 for name in planning.names]
    values = params_column(planning.names, law.point.params)[:, 0]
    return PlanTables(planning.planner, np.array(sources, int), values, weights)


def moving_limits(
    constraints: Constraints, bounds: Array, checked: list[Params], tables: Tables
) -> MovingLimits | None:
    """Return the trace of any limits that follow the parameters, where a series would not do.

    Two ends that meet must do so exactly, and a signal may leave the range that was guessed for it.
    """
    starts, m, names = tables.starts, len(tables.controlled), tables.parameters
    rows = [starts.low + np.arange(2 * m), starts.rates + np.arange(2 * m)]
    rows.append(starts.bounds + np.arange(bounds.size - 4 * m))
    finite = np.isfinite(np.concatenate(np.split(bounds, [m, 2 * m], axis=1), axis=None))

    def limits(_: Array, params: Params) -> Array:
        inputs, rates, quantities = constraints.traced_bounds(params)
        parts = inputs, rates * tables.timebase.period, quantities
        return np.concatenate([part.ravel() for part in parts])[finite]

    model = Model(limits, int(finite.sum()), "the limits", names)
    points = [(params, np.zeros((1, 1))) for params in checked]
    if not (points and (table := table_of(model, names, points))):
        return None
    constant = [row >= 0 and table.operations[row] == NUMBER for row in table.results - table.width]
    moving = ~np.array(constant, bool)
    return MovingLimits(part_of(table, moving), np.concatenate(rows)[finite][moving])


def linear_law(source: ExportSource, gain: Callable[[Any], Array]) -> GatedLaw:
    """Return a law that is a gain alone, with no network and no saturation."""
    m, n = len(source.family.problem.controls), len(source.family.problem.units)
    network = GatedNetwork((), np.zeros((n, n)), np.zeros(m))
    return GatedLaw(network, gain_series(source, gain), np.zeros((1, 1 + len(source.names), m)))
