"""The optimal control problem on a mesh of times, with the input held over each interval.

The cost is integrated by Simpson's rule, and ends with the cost to go z'S z of LQR. A state
limit is a penalty on the square of how far it is passed, as a share of its room.
"""

import copy
import math
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._numerics.ilqr import Paths, Step
from .._numerics.sampling import quadratic_form
from .._numerics.simulation import unchanged
from .._numerics.steppers import Rate
from .._types import Array
from .condition import Condition
from .limits import SLACK
from .motion import Motion

_SIMPSON = np.array([1, 4, 1]) / 6


class Mesh(NamedTuple):
    times: Array  # (N + 1,)
    parts: Array  # (N,): the steps of integration in each interval
    directions: Array | None = None  # those in which inputs can move a plant of many states


class Penalty(NamedTuple):
    stiffness: float  # the running cost of passing a limit by all of its room, in typical costs
    onset: float  # the share of the room at which the penalty starts


class Transcription:
    """`Stages` in scaled deviations z and scaled inputs v, about the trim of `condition`."""

    def __init__(self, condition: Condition, mesh: Mesh, S: Array, penalty: Penalty) -> None:
        problem, n = condition.problem, len(condition.x)
        self.condition, self.mesh, self.S, self.penalty = condition, mesh, S, penalty
        self.motion = Motion(condition, condition, condition.centre)
        self.directions = mesh.directions
        self.fold: Rate = problem.fold
        self._inputs = problem.picks * problem.input_scale
        # A trim is an equilibrium only to a tolerance; the rest would add up along a run.
        self.motion.bias = problem.rates(
            condition.params, condition.x[:, None], condition.u[:, None]
        )
        self.bounds = condition.authority / problem.input_scale
        self._stepping = condition.timebase.stepping_plant
        self.weights = np.ones(len(mesh.parts)) if self._stepping else np.diff(mesh.times)
        self._W = condition.linearisation.scaled(problem.units, problem.input_scale).W
        self._scaled_S = S * np.outer(problem.units, problem.units)
        basis = np.eye(len(S)) if mesh.directions is None else mesh.directions
        both = scipy.linalg.block_diag(basis, np.eye(len(problem.controls)))
        self.hessian = 2 * both.T @ self._W @ both
        self._basis, self._terminal_hessian = basis, 2 * basis.T @ self._scaled_S @ basis
        room = condition.room.states
        self.limited = (
            np.flatnonzero(np.isfinite(room).any(axis=0)) if room is not None else np.zeros(0, int)
        )
        if room is not None:
            self._nearness = (problem.units[:n] / room)[:, self.limited, None]

    def stiffened(self, factor: float) -> "Transcription":
        other = copy.copy(self)
        other.penalty = self.penalty._replace(stiffness=factor * self.penalty.stiffness)
        return other

    def unwrapped(self) -> "Transcription":
        """Return the problem in which angles must go to zero, and not to any whole turn."""
        other = Transcription(self.condition, self.mesh, self.S, self.penalty)
        other.fold = other.motion.wrap = unchanged
        return other

    def plant_inputs(self, v: Array) -> Array:
        return self.condition.u[:, None] + self._inputs @ v

    def usage(self, z: Array) -> Array:
        """Return the share of its room that each limited state has used, (..., limited, k)."""
        limited = z[..., self.limited, :]
        return np.maximum(self._nearness[0] * limited, self._nearness[1] * limited)

    def advance(self, i: int, z: Array, v: Array) -> Step:
        motion, u = self.motion, self.plant_inputs(v)
        if self._stepping:
            return self._costed(i, z, z, motion.plant_update(z, u), v)
        rate = partial(motion.plant_update, inputs=u)
        return self._costed(i, z, *motion.stepper(rate, z, self.weights[i], self.mesh.parts[i]), v)

    def advance_nudged(self, i: int, z: Array, v: Array) -> Step:
        """With many states, carry the nudges by the Jacobian at mid-interval, in `directions`."""
        flat_z, flat_v, basis = z.reshape(len(z), -1), v.reshape(len(v), -1), self.directions
        if basis is None or self._stepping:
            return self.advance(i, flat_z, flat_v)
        rate, r = (
            partial(self.motion.plant_update, inputs=self.plant_inputs(v[:, -1])),
            basis.shape[1],
        )
        middle, end = self.motion.stepper(rate, z[:, -1], self.weights[i], self.mesh.parts[i])
        moves = z - z[:, -1:]
        rates = self.motion.plant_update(
            (middle[:, None] + moves).reshape(len(z), -1), self.plant_inputs(flat_v)
        )
        rates = (basis.T @ rates).reshape(r, *z.shape[1:]).transpose(2, 0, 1)
        changes = np.nan_to_num(rates - rates[:, :, -1:]) * self.weights[i] / 2
        start = basis.T @ moves[:, :, 0]
        half = _two_steps(changes[:, :, :r] / start[0, 0], start, changes)
        states = (
            base[:, None] + np.tensordot(basis, part.transpose(1, 2, 0), 1)
            for base, part in zip((middle, end), half, strict=True)
        )
        return self._costed(
            i, flat_z, next(states).reshape(len(z), -1), next(states).reshape(len(z), -1), flat_v
        )

    def _costed(self, i: int, z: Array, middle: Array, end: Array, v: Array) -> Step:
        motion, u, h = self.motion, self.plant_inputs(v), self.weights[i]
        if self._stepping:
            cost, watched = motion.running_cost(z, u), [end]
        else:
            costs = motion.running_cost(
                np.concatenate([z, middle, end], 1), np.concatenate([u] * 3, 1)
            )
            cost, watched = h * _SIMPSON @ costs.reshape(3, -1), [middle, end]
            end = motion.close_sample(z, end)
        residuals = z[:0]
        if self.limited.size:
            beyond = np.maximum(self.usage(np.array(watched)) - self.penalty.onset, 0)
            weight = self.penalty.stiffness * self.condition.problem.typical_cost * h / len(watched)
            residuals = math.sqrt(weight) * beyond.reshape(-1, len(cost))
        total = cost + np.einsum("ck,ck->k", residuals, residuals)
        if not self.condition.problem.quadratic_cost:
            modelled = h * quadratic_form(self._W, np.vstack([self.fold(middle), v]))
            steeper = np.sqrt(np.maximum(cost - modelled, 0) + 0.1 * np.abs(modelled))
            residuals = np.vstack([residuals, steeper])
        return Step(end, middle, total, residuals)

    def terminal(self, z: Array) -> tuple[Array, Array, Array]:
        z = self.fold(z)
        half = self._scaled_S @ z
        return np.einsum("ik,ik->k", z, half), 2 * self._basis.T @ half, self._terminal_hessian

    def overshoot(self, paths: Paths) -> Array:
        """Return by what share of its room each path passes a state limit; negative inside."""
        if not self.limited.size:
            return np.full(paths.costs.shape[1], -1.0)
        return (
            np.maximum(*(self.usage(z).max(axis=(0, 1)) for z in (paths.states, paths.middles))) - 1
        )

    def astray(self, paths: Paths) -> Array:
        return self.overshoot(paths) > 3 * SLACK

    def penalties(self, paths: Paths) -> Array:
        """Return what each path pays for passing limits; keeping them would cost that again."""
        if not self.limited.size:
            return np.zeros(paths.costs.shape[1])
        watched = np.array([paths.states[1:]] + [paths.middles] * (not self._stepping))
        beyond = np.maximum(self.usage(watched) - self.penalty.onset, 0)
        rates = (beyond**2).sum(axis=2).mean(axis=0)
        return self.penalty.stiffness * self.condition.problem.typical_cost * self.weights @ rates

    def acting_states(self, paths: Paths) -> Array:
        """Return the states at which a law would apply the inputs of `paths`.

        An input that is held for longer than the law would hold it belongs in mid-interval.
        """
        h = np.diff(self.mesh.times)[:, None, None]
        s = (1 - self.condition.timebase.period / h) / 2
        start, end = paths.states[:-1], paths.states[1:]
        return start + s * (end - start) + 4 * s * (1 - s) * (paths.middles - (start + end) / 2)


def _two_steps(M: Array, start: Array, slope: Array) -> tuple[Array, Array]:
    """Return y at t = 1 and 2, where y' = M y + constant, by the L-stable (1, 2) Pade formula."""
    identity = np.eye(M.shape[1])
    growth = np.linalg.solve(identity - 2 / 3 * M + M @ M / 6, identity - M / 6)
    first = growth @ slope
    return start + first, start + 2 * first + growth @ (M @ first)
