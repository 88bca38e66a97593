"""A problem at one set of parameters."""

from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from .._numerics.linear_quadratic import LinearQuadratic
from .._types import Array, Params
from .inputs import Response, clip_levels, dead_bands
from .limits import Bounds
from .timebase import Timebase

if TYPE_CHECKING:
    from .regulator import Regulator


class Condition:
    """A problem at one set of parameters, with its trim `x`, `u`."""

    def __init__(self, problem: "Regulator", params: Params, x: Array, u: Array) -> None:
        self.problem, self.params, self.x, self.u = problem, params, x, u

    @cached_property
    def timebase(self) -> Timebase:
        return self.problem.timebase(self.params)

    @cached_property
    def limits(self) -> Bounds:
        return self.problem.limits(self.params)

    @cached_property
    def room(self) -> Bounds:
        """The limits, as deviations from the trim."""
        trims = self.u[self.problem.controlled], self.x
        pairs = zip(self.limits, trims, strict=True)
        return Bounds(*(None if edges is None else edges - trim for edges, trim in pairs))

    @cached_property
    def authority(self) -> Array:
        """How far each controlled input can usefully move: to its limit, or to a clip."""
        problem, room = self.problem, self.room.inputs
        levels = np.outer([-np.inf, np.inf], np.ones(len(problem.controls)))
        if not problem.linear:
            dx = problem.scale[:, None] * problem.probes
            levels = clip_levels(
                self.response(dx), problem.input_scale, problem.trim.row_scale[:, None]
            )
        return (
            levels
            if room is None
            else np.array([np.maximum(levels[0], room[0]), np.minimum(levels[1], room[1])])
        )

    @cached_property
    def linearisation(self) -> LinearQuadratic:
        return self.problem.linearise(self)

    @cached_property
    def local(self) -> LinearQuadratic:
        """The linear-quadratic problem that the law solves near the trim."""
        return self.timebase.discretise(self.linearisation, len(self.x))

    @cached_property
    def centre(self) -> Array:
        """The trim, with zeros for any integrators."""
        return np.concatenate([self.x, np.zeros(len(self.problem.integrated))])

    @cached_property
    def drift(self) -> Array:
        """The update of the trim itself, which is zero except in steady motion."""
        return self.problem.trim.drift(self.params, self.x, self.u)

    @property
    def velocity(self) -> Array:
        """How far the trim advances in a unit of time."""
        return self.drift / (self.timebase.period if self.timebase.stepping_plant else 1)

    @property
    def description(self) -> str:
        return self.problem.parameters.describe(self.params)

    def deviation(self, states: Array) -> Array:
        """Return dx at one state of the problem or at many."""
        return self.problem.wrap((states.T - self.centre).T)

    def integrator_update(self, states: Array) -> Array:
        """Return the update of the integrators, at one state of the problem or at many."""
        n = len(self.x)
        errors = self.problem.integrated @ self.deviation(states)[:n]
        return self.timebase.accumulate(states[n:], errors)

    def response(self, dx: Array) -> Response:
        """Return how the plant answers its inputs at these deviations from the trim."""
        return partial(self._rates_under, self.x[:, None] + dx)

    def _rates_under(self, states: Array, du: Array) -> Array:
        inputs = (self.u + self.problem.picks @ du)[:, None].repeat(states.shape[1], axis=1)
        return self.problem.rates(self.params, states, inputs)

    @cached_property
    def dead_bands(self) -> Array:
        """How far each input must move before the plant, at its trim, answers."""
        problem, B = self.problem, self.linearisation.B[: len(self.x)]
        rows = problem.trim.row_scale[:, None]
        if problem.linear or (np.abs(B * problem.input_scale) > 1e-9 * rows).any(axis=0).all():
            return np.zeros(B.shape[1])
        return dead_bands(self.response(0 * rows), problem.input_scale, rows)

    def running_cost(self, dx: Array, du: Array) -> Array:
        both = np.vstack([dx, du])
        return np.einsum("ik,ik->k", both, self.linearisation.W @ both)

    def fingerprint(self, units: Array) -> list[Array]:
        """Return groups of comparable numbers that show any change in the problem."""
        scaled, problem = self.local.scaled(units, self.local.input_units()), self.problem
        held = np.abs(problem.trim.u)
        held[problem.controlled] = problem.input_scale
        trim = [self.x / problem.scale, self.u / np.where(held > 0, held, 1), np.ones(1)]
        if not problem.linear or self.x.any() or self.u.any():
            trim.append(problem.trim.residual(self.params, self.x, self.u) / problem.trim.row_scale)
        for edges, scale in zip(self.limits, (problem.input_scale, problem.scale), strict=True):
            if edges is not None:
                trim.append(np.nan_to_num(edges / scale, posinf=0, neginf=0).ravel())
        return [scaled.Z, scaled.W, np.concatenate(trim)]

    @property
    def imbalance(self) -> float:
        """How far the trim is from being one, relative to the terms in the update."""
        trim = self.problem.trim
        if self.problem.linear and not (self.x.any() or self.u.any()):
            return 0.0
        return float(trim.imbalance(trim.residual(self.params, self.x, self.u)).max())
