"""The optimal control problem on a mesh of times, with the input held over each interval.

The cost is integrated by Simpson's rule, and ends with the cost to go z'S z of LQR. Limits on an
input and on its rate are bounds. Any other is a penalty on the square of how far it is passed,
as a share of its room.
"""

import copy
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._numerics.differences import local_hessians
from .._numerics.runs import unchanged
from .._numerics.steppers import Rate
from .._numerics.threads import blocks
from .._problem.motion import Motion, joined
from .._problem.regulator import OperatingPoint
from .._types import Array

VAST = 200  # states; beyond, second derivatives would take longer than the whole search
_NUDGE = 1e-6  # for differences, in scaled units
_BLOCK_NUMBERS = 150_000  # in one call of a step, so that it stays in the processor's cache
_SHARED = 4  # a call for several steps takes this many times fewer numbers, as they are kept longer


class Mesh(NamedTuple):
    times: Array  # (N + 1,)
    substeps: Array  # (N,): the steps of integration in each interval
    directions: Array | None = None  # (n, r), orthonormal: where inputs can move a large plant


class Penalty(NamedTuple):
    stiffness: float  # the running cost of passing a limit by all of its room, in typical costs
    onset: float  # the share of the room at which the penalty starts


class Paths(NamedTuple):
    states: Array  # (N + 1, n, k)
    inputs: Array  # (N, m, k)
    middles: Array  # (N, n, k)
    costs: Array  # (N + 1, k): of each step with its penalties, then the terminal cost
    usages: Array  # (N, 2 q, k): of each limit's room, early and late in each step
    gains: Array  # (N, m, r, k)

    @property
    def cost(self) -> Array:
        total = self.costs.sum(axis=0)
        return np.where(np.isfinite(total), total, np.inf)

    @property
    def overshoot(self) -> Array:
        """By what share of its room each path passes a limit; negative inside."""
        return self.usages.max(axis=(0, 1), initial=0) - 1

    def take(self, runs: Array) -> "Paths":
        return Paths(*(part[..., runs] for part in self))

    def put(self, runs: Array, other: "Paths") -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[..., runs] = theirs


class Expansion(NamedTuple):
    """A step and its cost, by its state along r directions and by its input. The run is first."""

    F: Array  # (k, r, r + m): of the end
    M: Array  # and of the middle
    gradient: Array
    hessian: Array
    middle: Array  # (k, n)
    multipliers: Array  # (k, q): the slope of the penalties by each limited quantity

    @classmethod
    def joined(cls, pieces: list["Expansion"]) -> "Expansion":
        return cls(*map(np.concatenate, zip(*pieces, strict=True)))


class Transcription:
    """The steps in scaled deviations z and scaled inputs v, about the trim of `point`."""

    def __init__(
        self, point: OperatingPoint, mesh: Mesh, S: Array, penalty: Penalty, wraps: bool = True
    ) -> None:
        self.problem = problem = point.problem
        self.point, self.mesh, self.S, self.penalty = point, mesh, S, penalty
        self.motion = Motion(point, point, point.centre, balanced=True, wraps=wraps)
        self.directions, timebase = mesh.directions, point.timebase
        self.fold: Rate = problem.fold if wraps else unchanged
        self.bounds = point.authority / problem.input_scale
        self.reach = np.minimum(np.abs(self.bounds).max(axis=0), 1)
        self._lengths = np.diff(mesh.times)
        self.weights = np.ones(len(mesh.substeps)) if timebase.stepping_plant else self._lengths
        # An input that is held for longer than the law would hold it belongs in mid-interval.
        self.lateness = (1 - timebase.period / self._lengths).clip(0)[:, None, None]
        self._basis = basis = np.eye(len(S)) if mesh.directions is None else mesh.directions
        self.rank, m = basis.shape[1], len(problem.controls)
        self._both = scipy.linalg.block_diag(basis, np.eye(m))
        self._W = point.linearisation.scaled(problem.units, problem.input_scale).W
        self._hessian = 2 * self._both.T @ self._W @ self._both
        self._scaled_S = S * np.outer(problem.units, problem.units)
        self._terminal_hessian = 2 * basis.T @ self._scaled_S @ basis
        self._last = slice(len(S) - problem.memory.size, len(S) - problem.memory.size + m)
        self._per_input = (
            problem.memory.of(problem.units)[:m] / problem.input_scale[: problem.memory.size]
        )[:, None]

    def stiffened(self, factor: float) -> "Transcription":
        other = copy.copy(self)
        other.penalty = self.penalty._replace(stiffness=factor * self.penalty.stiffness)
        return other

    def unwrapped(self) -> "Transcription":
        """Return the problem in which angles must go to zero, and not to any whole turn."""
        return Transcription(self.point, self.mesh, self.S, self.penalty, wraps=False)

    def along(self, z: Array) -> Array:
        return z if self.directions is None else self.directions.T @ z

    def box(self, z: Array) -> Array:
        """Return the bounds on v at some states, (2, ..., m, k)."""
        shape = (2, *[1] * (z.ndim - 2), -1, 1)
        bounds = self.bounds.reshape(shape)
        if (rates := self.point.steps) is None:
            return bounds
        last = z[..., self._last, :] * self._per_input
        reach = last + (rates / self.problem.input_scale).reshape(shape)
        return np.minimum(np.maximum(reach, bounds[0]), bounds[1])

    def clip(self, z: Array, v: Array) -> Array:
        low, high = self.box(z)
        return np.minimum(np.maximum(v, low), high)

    def room(self, z: Array, v: Array) -> tuple[Array, Array, Array | None]:
        """Return how far v may move, with the run first, and how those bounds follow the state."""
        box = self.box(z)
        low, high = (box - v).mT[..., None]
        if self.point.steps is None:
            return low, high, None
        inside = (box > self.bounds[0, :, None]) & (box < self.bounds[1, :, None])
        return low, high, inside.mT[..., None] * (self._basis[self._last] * self._per_input)

    def advance(self, i: int, z: Array, v: Array) -> Array:
        """Return the rows of a step, as `Flow` has them."""
        return self.motion.interval(
            z, self.point.inputs_at(v), self._lengths[i], self.mesh.substeps[i]
        )

    def _watched(self, values: Array, lateness: Array) -> tuple[Array, Array]:
        """Return the quantities early and late in a step, from those at its three points."""
        by_input = self.problem.constraints.on_inputs
        start, middle, end = (
            values[..., k * len(by_input) :, :][..., : len(by_input), :] for k in range(3)
        )
        early = end if self.point.timebase.stepping_plant else middle
        if not by_input.any():
            return early, end
        acting = start + lateness * (middle - start)
        return np.where(by_input[:, None], acting, early), np.where(by_input[:, None], acting, end)

    def _stiffness(self, h: Array) -> Array:
        return self.penalty.stiffness * self.problem.typical_cost * h / 2

    def paths(self, states: Array, inputs: Array, rows: Array, gains: Array) -> Paths:
        """Return the paths that have these rows at each step."""
        n = states.shape[1]
        usages = map(self.point.usage, self._watched(rows[:, 2 * n + 1 :], self.lateness))
        costs = np.vstack([rows[:, 2 * n], self.terminal(states[-1])[0]])
        found = Paths(states, inputs, rows[:, n : 2 * n], costs, np.hstack(list(usages)), gains)
        costs[:-1] += self.penalties(found)
        return found

    def penalties(self, paths: Paths) -> Array:
        """Return what each step pays for passing limits; keeping them would cost that again."""
        beyond = np.maximum(paths.usages - self.penalty.onset, 0)
        return self._stiffness(self.weights)[:, None] * (beyond**2).sum(axis=1)

    def terminal(self, z: Array) -> tuple[Array, Array, Array]:
        """Return the cost after the last step, its gradient and its Hessian."""
        z = self.fold(z)
        half = self._scaled_S @ z
        return np.einsum("ik,ik->k", z, half), 2 * self._basis.T @ half, self._terminal_hessian

    def acting_states(self, paths: Paths) -> Array:
        """Return the states at which a law would apply the inputs of `paths`."""
        s, start, end = self.lateness / 2, paths.states[:-1], paths.states[1:]
        return start + s * (end - start) + 4 * s * (1 - s) * (paths.middles - (start + end) / 2)

    def expansions(self, states: Array, inputs: Array, onsets: Array | None) -> Iterator[Expansion]:
        """Yield that of each step, from the last. Traced steps are expanded many at a time.

        The exact ones are told the `onsets` of the pressed penalties, (N, 2 q, k); others are NaN.
        In the others, a cost that is not quadratic gets a safe guess at its curvature.
        """
        (length, m, count), substeps = inputs.shape, self.mesh.substeps
        size = max(_BLOCK_NUMBERS // (len(self.S) * (self.rank + m + 1)), 16)
        given = [states, inputs] if onsets is None else [states, inputs, onsets]
        for (_, traced), run in groupby(
            reversed(range(length)), lambda i: (substeps[i], self._traced[i])
        ):
            alike = np.array(list(run))
            together = max(size // (_SHARED * count), 1) if traced else 1
            for group in blocks(len(alike), together):
                steps = alike[group].repeat(count)
                columns = [np.concatenate(part[alike[group]], axis=1) for part in given]
                pieces = [
                    self._expansion(steps[k], *(part[:, k] for part in columns))
                    for k in blocks(len(steps), size)
                ]
                whole = pieces[0] if len(pieces) == 1 else Expansion.joined(pieces)
                for runs in blocks(len(steps), count):
                    yield Expansion._make([part[runs] for part in whole])

    @cached_property
    def _traced(self) -> list[bool]:
        lengths = self._lengths / self.mesh.substeps
        return [self.directions is None and self.motion.is_traced(h) for h in lengths]

    def _expansion(self, i: Array, z: Array, v: Array, onsets: Array | None = None) -> Expansion:
        """Each column has its own step, `i`."""
        n, r, h = len(z), self.rank, self.weights[i]
        if self._traced[i[0]]:
            values, slopes = self._traced_slopes(i, z, v)
        else:
            values, slopes = self._differenced_slopes(i[0], z, v)
        M, gradient, middle = slopes[:, r : 2 * r], slopes[:, 2 * r, :, None], values[n : 2 * n]
        hessian = _between(self._hessian, M) * h[:, None, None]
        if onsets is None and not self.problem.quadratic_cost:
            both = np.vstack([self.fold(middle), v])
            half = self._W @ both
            modelled, lean = h * (both * half).sum(axis=0), (2 * h * (self._both.T @ half)).T
            lean = (
                M.mT @ lean[:, :r, None] + (np.arange(len(lean.T)) >= r)[:, None] * lean[..., None]
            )
            extra = np.maximum(values[2 * n] - modelled, 0)[:, None, None]
            slope = (extra > 0) * (gradient - lean) + 0.1 * lean
            hessian += (
                slope * slope.mT / (2 * (extra + 0.1 * np.abs(modelled)[:, None, None]) + 1e-300)
            )
        multipliers = np.zeros((len(z.T), len(self.point.resting)))
        if multipliers.size:
            point, lateness = self.point, self.lateness[i]
            watched = self._watched(values[2 * n + 1 :], lateness[:, 0, 0])
            for j, slope in enumerate(self._watched(slopes[:, 2 * r + 1 :], lateness)):
                onset = self.penalty.onset if onsets is None else np.split(onsets, 2)[j]
                beyond = point.usage(watched[j]) - onset
                active = beyond > 0 if onsets is None else np.isfinite(onset)
                if (k := np.flatnonzero(active.any(axis=0))).size:
                    low, high = point.nearness
                    nearness = np.where(watched[j][:, k] > point.resting[:, None], high, low)
                    stiffness, lean = 2 * self._stiffness(h[k, None]), (nearness * active[:, k]).T
                    force, rows = stiffness * lean * np.where(active, beyond, 0)[:, k].T, slope[k]
                    multipliers[k] += force
                    gradient[k] += rows.mT @ force[..., None]
                    hessian[k] += rows.mT @ ((stiffness * lean**2)[..., None] * rows)
        return Expansion(slopes[:, :r], M, gradient, hessian, middle.T, multipliers)

    def _traced_slopes(self, i: Array, z: Array, v: Array) -> tuple[Array, Array]:
        """Return a step's rows, and their exact slopes, with the run first."""
        motion, model, n = self.motion, self.problem.step, len(z)
        inputs, substeps = self.point.inputs_at(v), self.mesh.substeps[i[0]]
        assert model
        steps, chain, nudges = [z], list[Array](), np.full(n + len(v), _NUDGE)
        for _ in range(substeps):
            arguments = motion.arguments(steps[-1][:n], inputs, self._lengths[i] / substeps)
            values, slopes = model.jacobian(motion.params, nudges, *arguments)
            slopes[:, :, n:] *= self.problem.input_scale
            if chain:
                total = slopes[:, :, :n] @ chain[-1].transpose(1, 0, 2)[:, :n]
                total[:, :, n:] += slopes[:, :, n:]
                slopes = total
            steps.append(values)
            chain.append(slopes.transpose(1, 0, 2))
        slopes = joined(chain, n).transpose(1, 0, 2)
        if size := self.problem.memory.size:
            slopes[:, n - size : n] = self.problem.memory.pushed(*np.split(self._both, [n]))
        return joined(steps[1:], n), slopes

    def _differenced_slopes(self, i: int, z: Array, v: Array) -> tuple[Array, Array]:
        (n, count), m, r = z.shape, len(v), self.rank
        nudges = np.full((r + m, count), _NUDGE)
        nudges[r:] *= np.where(v > 0, -1, 1)  # towards the trim: the plant may clip at the bounds
        states = z[:, None] + _NUDGE * np.hstack([self._basis, np.zeros((n, m + 1))])[:, :, None]
        inputs = v[:, None] + np.eye(m, r + m + 1, r)[:, :, None] * nudges[r:, None]
        if self.directions is None or self.point.timebase.stepping_plant:
            rows = self.advance(i, states.reshape(n, -1), inputs.reshape(m, -1))
        else:
            rows = self._advance_nudged(i, states, inputs)
        seen = np.vstack([self.along(rows[:n]), self.along(rows[n : 2 * n]), rows[2 * n :]])
        seen = seen.reshape(-1, r + m + 1, count)
        slopes = ((seen[:, :-1] - seen[:, -1:]) / nudges).transpose(2, 0, 1)
        return rows[:, -count:], np.ascontiguousarray(slopes)

    def _advance_nudged(self, i: int, z: Array, v: Array) -> Array:
        """Carry points (n, nudges, k) near the last by the Jacobian at mid-interval."""
        motion, basis, h, n = self.motion, self._basis, self.weights[i], len(z)
        flat_z, inputs = z.reshape(n, -1), self.point.inputs_at(v.reshape(len(v), -1))
        rate = partial(motion.plant_update, inputs=self.point.inputs_at(v[:, -1]))
        middle, end = motion.stepper(rate, z[:, -1], h, self.mesh.substeps[i])
        moves = z - z[:, -1:]
        rates = motion.plant_update((middle[:, None] + moves).reshape(n, -1), inputs)
        rates = (basis.T @ rates).reshape(self.rank, *z.shape[1:]).transpose(2, 0, 1)
        changes = (rates - rates[:, :, -1:]) * h / 2
        start = basis.T @ moves[:, :, 0]
        half = _two_steps(changes[:, :, : self.rank] / start[0, 0], start, changes)
        middle, end = (
            (base[:, None] + np.tensordot(basis, part.transpose(1, 2, 0), 1)).reshape(n, -1)
            for base, part in zip((middle, end), half, strict=True)
        )
        return motion.close_sample(flat_z, inputs, motion.outcome(flat_z, middle, end, inputs, h))

    def curvature(self, i: int, v: Array, local: Expansion, costate: Array) -> Array:
        """Return the second derivatives that `expansion` leaves out, by the midpoint rule."""
        problem, motion, h, r = self.problem, self.motion, self.weights[i], self.rank
        if len(self.S) > VAST:
            return 0 * local.hessian
        if not self.point.timebase.stepping_plant:  # the costate at mid-interval
            costate = (costate + (local.gradient + local.F.mT @ costate[..., None])[:, :r, 0]) / 2
        extra = np.full((1, len(costate)), 0.0 if problem.quadratic_cost else h)
        weights = np.vstack([h * self._basis @ costate.T, extra, local.multipliers.T])
        z, inputs = local.middle.T, self.point.inputs_at(v)
        units = np.append(np.ones(r), problem.input_scale)
        if self.directions is None and problem.stage and not problem.pointwise:
            arguments = motion.arguments(z, inputs, h)
            bend = problem.stage.hessian(motion.params, _NUDGE * units, weights, *arguments)
            bend *= np.outer(units, units)
        else:
            bend = local_hessians(
                self._stage, np.vstack([z, v]), weights, self._both, np.full(len(units), _NUDGE)
            )
        return _between(bend - extra[0, 0] * self._hessian, local.M)

    def _stage(self, both: Array) -> Array:
        n = len(self.S)
        return self.motion.stage(both[:n], self.point.inputs_at(both[n:]))


def _between(hessian: Array, M: Array) -> Array:
    """Turn a Hessian by the middle state and the input into one by the first state and it."""
    r = M.shape[1]
    product = hessian[..., :r] @ M
    product[..., r:] += hessian[..., r:]
    result = M.mT @ product[:, :r]
    result[:, r:] += product[:, r:]
    return result


def _two_steps(M: Array, start: Array, slope: Array) -> tuple[Array, Array]:
    """Return y at t = 1 and 2, where y' = M y + constant, by the L-stable (1, 2) Pade formula."""
    identity = np.eye(M.shape[1])
    growth = np.linalg.solve(identity - 2 / 3 * M + M @ M / 6, identity - M / 6)
    first = growth @ slope
    return start + first, start + 2 * first + growth @ (M @ first)
