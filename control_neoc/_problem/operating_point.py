"""A problem at one set of parameters."""

from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import scipy.linalg

from .._model.input_shapes import Response, clip_levels, dead_bands
from .._numerics.arrays import unbounded
from .._numerics.linear_quadratic import LinearQuadratic
from .._runtime.links.timebase import Timebase
from .._types import Array, Params
from .constraints import Bounds
from .trim import TOLERANCE

if TYPE_CHECKING:
    from .regulator import RegulatorProblem


class OperatingPoint:
    """A problem at one set of parameters, with its trim `x`, `u`."""

    def __init__(self, problem: "RegulatorProblem", params: Params, x: Array, u: Array) -> None:
        self.problem, self.params, self.x, self.u = problem, params, x, u

    @cached_property
    def timebase(self) -> Timebase:
        return self.problem.timebase(self.params)

    @cached_property
    def limits(self) -> Bounds:
        return self.problem.constraints(self.params)

    @cached_property
    def room(self) -> Bounds:
        """The limits, as deviations from the trim."""
        trims = self.u[self.problem.controlled], self.x, 0, self.resting
        pairs = zip(self.limits, trims, strict=True)
        return Bounds._make(None if edges is None else edges - trim for edges, trim in pairs)

    @cached_property
    def resting(self) -> Array:
        """The limited quantities at the trim."""
        x, u = self.x[:, None], self.u[:, None]
        return self.problem.constraints.quantities(self.params, x, u)[:, 0]

    @property
    def excluded(self) -> bool:
        """Whether the trim is beyond a limit."""
        rooms = (edges for edges in (self.room.inputs, self.room.quantities) if edges is not None)
        return any((low > 0).any() or (high < 0).any() for low, high in rooms)

    @cached_property
    def nearness(self) -> Array:
        """One over the room of each quantity, (2, q, 1)."""
        return 1 / self.room.quantities[:, :, None]

    def usage(self, quantities: Array) -> Array:
        """Return the share of its room that each quantity, (..., q, k), has used."""
        moved = quantities - self.resting[:, None]
        return np.maximum(self.nearness[0] * moved, self.nearness[1] * moved)

    @cached_property
    def plant_poles(self) -> Array:
        return np.linalg.eigvals(self.linearisation.A[: len(self.x), : len(self.x)])

    @cached_property
    def steps(self) -> Array | None:
        """How far each input may move from one sample to the next."""
        return None if self.limits.rates is None else self.limits.rates * self.timebase.period

    @cached_property
    def held(self) -> Array:
        """The plant's inputs at the trim, with zeros for the controlled ones."""
        return self.u - self.problem.picks @ self.u[self.problem.controlled]

    @cached_property
    def authority(self) -> Array:
        """How far each controlled input can usefully move: to its limit, or to a clip."""
        problem, room = self.problem, self.room.inputs
        levels = unbounded(len(problem.controls))
        if not problem.linear:
            dx = problem.scale[:, None] * problem.probes
            levels = clip_levels(
                self.response(dx), problem.input_scale, problem.trim.row_scale[:, None]
            )
        if room is None:
            return levels
        return np.array([np.maximum(levels[0], room[0]), np.minimum(levels[1], room[1])])

    @cached_property
    def plain(self) -> LinearQuadratic:
        """The linearisation in the user's own states."""
        return self.problem.linearise(self)

    @cached_property
    def R(self) -> Array:
        return self.plain.R

    @cached_property
    def linearisation(self) -> LinearQuadratic:
        return self.problem.memory.extended(self.plain, self.problem.moving_cost(self.params))

    @cached_property
    def local(self) -> LinearQuadratic:
        """The linear-quadratic problem that the law solves near the trim."""
        return self.in_steps(self.linearisation)

    @cached_property
    def gamma(self) -> float:
        assert self.problem.opponent
        return self.problem.opponent.gamma(self.params)

    @cached_property
    def saddle(self) -> LinearQuadratic:
        """As `local`. In a game, its inputs end with the opponent's, whose weight is negative."""
        return self.game_at(self.gamma) if self.problem.opponent else self.local

    @cached_property
    def _opponent_slopes(self) -> Array:
        return self.problem.opponent_slopes(self)

    def game_at(self, gamma: float) -> LinearQuadratic:
        own, slopes = self.linearisation, self._opponent_slopes
        Z = np.hstack([own.Z, np.pad(slopes, ((0, len(own.Z) - len(slopes)), (0, 0)))])
        W = scipy.linalg.block_diag(own.W, -(gamma**2) * np.eye(slopes.shape[1]))
        return self.in_steps(LinearQuadratic(Z, W, own.discrete))

    def in_steps(self, linearisation: LinearQuadratic) -> LinearQuadratic:
        return self.problem.memory.shifting(self.timebase.discretise(linearisation, len(self.x)))

    @cached_property
    def centre(self) -> Array:
        """The trim, then zeros for any integrators, and its inputs for any that are remembered."""
        problem = self.problem
        remembered = [self.u[problem.controlled]] * problem.memory.depth
        return np.concatenate([self.x, np.zeros(len(problem.integrated)), *remembered])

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

    def states_at(self, z: Array) -> Array:
        """Return the states at scaled deviations, by columns."""
        return self.centre[:, None] + self.problem.units[:, None] * z

    def inputs_at(self, v: Array) -> Array:
        """Return all of the plant's inputs, at scaled deviations of the controlled ones."""
        return self.u[:, None] + (self.problem.picks * self.problem.input_scale) @ v

    def deviation(self, states: Array) -> Array:
        """Return dx at one state of the problem or at many."""
        return self.problem.wrap((states.T - self.centre).T)

    def integrator_update(self, states: Array) -> Array:
        """Return the update of the integrators, at one state of the problem or at many."""
        n = len(self.x)
        errors = self.problem.integrated @ self.deviation(states)[:n]
        return self.timebase.accumulate(states[n : len(self.problem.own)], errors)

    def response(self, dx: Array, moved: Array | None = None) -> Response:
        """Return how the plant answers the `moved` inputs, or the controlled ones, at these dx."""
        picks = self.problem.picks if moved is None else np.eye(len(self.u))[:, moved]
        return partial(self._rates_under, self.x[:, None] + dx, picks)

    def _rates_under(self, states: Array, picks: Array, du: Array) -> Array:
        inputs = (self.u + picks @ du)[:, None].repeat(states.shape[1], axis=1)
        return self.problem.rates(self.params, states, inputs)

    @cached_property
    def dead_bands(self) -> Array:
        """How far each input must move before the plant, at its trim, answers."""
        problem, B = self.problem, self.plain.B[: len(self.x)]
        rows = problem.trim.row_scale[:, None]
        if problem.linear or (np.abs(B * problem.input_scale) > 1e-9 * rows).any(axis=0).all():
            return np.zeros(B.shape[1])
        return dead_bands(self.response(0 * rows), problem.input_scale, rows)

    def running_cost(self, dx: Array, du: Array) -> Array:
        both = np.vstack([dx, du])
        return np.einsum("ik,ik->k", both, self.linearisation.W @ both)

    def fingerprint(self, units: Array) -> list[Array]:
        """Return groups of comparable numbers that show any change in the problem."""
        scaled, problem = self.saddle.scaled(units, self.saddle.input_units()), self.problem
        held = np.abs(problem.trim.u)
        held[problem.controlled] = problem.input_scale
        trim = [self.x / problem.scale, self.u / np.where(held > 0, held, 1), np.ones(1)]
        if not problem.linear or self.x.any() or self.u.any():
            trim.append(problem.trim.residual(self.params, self.x, self.u) / problem.trim.row_scale)
        else:
            trim.append(np.zeros(len(self.x)))
        rooms = np.abs(problem.nominal.room.quantities).min(axis=0)
        kinds = (self.limits.inputs, problem.input_scale), (self.steps, problem.input_scale)
        for edges, scale in (*kinds, (self.limits.quantities, rooms)):
            if edges is not None:
                trim.append((np.where(np.isfinite(edges), edges, 0) / scale).ravel())
        return [scaled.Z, scaled.W, np.concatenate(trim)]

    @property
    def is_trim(self) -> bool:
        """Whether the plant rests here, be it within the limits or not."""
        return self.imbalance <= TOLERANCE

    @property
    def imbalance(self) -> float:
        """How far the trim is from being one, relative to the terms in the update."""
        trim = self.problem.trim
        if self.problem.linear and not (self.x.any() or self.u.any()):
            return 0.0
        return float(trim.imbalance(trim.residual(self.params, self.x, self.u)).max())
