"""Iterative LQR with bounded inputs, for many runs at once. The last axis is the run.

Along a path, the cost of a step plus the cost to go after it is expanded as

    q'[dz; dv] + [dz; dv]' H [dz; dv] / 2,     q = grad l + F' p,     H = hess l + F' P F,

where F is the Jacobian of the step. Its minimum over the bounds is dv = step + gain dz.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from .._types import Array
from .steppers import Rate
from .threads import blocks

_NUDGE = 1e-6  # for forward differences, in scaled units
_LEAST_DAMPING = 0.05
_ASTRAY = 0.02  # the tolerance for a path that is far from keeping its limits
_SMALL_BATCH = 1500  # numbers; below this, several shares of a step cost no more to try than one
_BLOCK_NUMBERS = 150_000  # in one call of a step, so that it stays in the processor's cache


class Effort(NamedTuple):
    tolerance: float  # a run is done when a step promises less than this share of its cost
    iterations: int
    stragglers: float = 0  # the share of runs that are not worth going on for alone
    damping: float = 0.0  # at first


class Step(NamedTuple):
    end: Array
    middle: Array  # the state at which the cost's quadratic part acts
    cost: Array
    residuals: Array  # (c, k): their squares are the rest of the cost's curvature


class Stages(Protocol):
    """A problem in N steps. Derivatives by the state are taken along r `directions` only."""

    bounds: Array  # (2, m)
    directions: Array | None  # (n, r), orthonormal; None for all
    fold: Rate  # takes whole turns out of angles
    weights: Array  # (N,): the Hessian of a step's cost is this times `hessian`
    hessian: Array  # by the middle state and the input

    def advance(self, i: int, z: Array, v: Array) -> Step: ...

    def advance_nudged(self, i: int, z: Array, v: Array) -> Step:
        """As `advance`, to first order, for points (n, nudges, k) that are close to the last."""

    def terminal(self, z: Array) -> tuple[Array, Array, Array]:
        """Return the cost after the last step, its gradient and its Hessian."""

    def astray(self, paths: "Paths") -> Array:
        """Return which paths pass a limit by so much that precision is of no use."""


class Paths(NamedTuple):
    states: Array  # (N + 1, n, k)
    inputs: Array  # (N, m, k)
    middles: Array  # (N, n, k)
    costs: Array  # (N + 1, k): of each step, then the terminal cost
    gains: Array  # (N, m, r, k)
    curvatures: Array  # (N, m, k): of the cost to go, by each input
    pressures: Array  # (N, m, k): how much further an input at its bound would like to go

    @classmethod
    def through(cls, stages: Stages, states: Array, inputs: Array) -> "Paths":
        """Return a guess to track, which need not obey the dynamics exactly."""
        return _improvement(stages, states, inputs.clip(*stages.bounds[:, :, None]))[0]

    @property
    def cost(self) -> Array:
        total = self.costs.sum(axis=0)
        return np.where(np.isfinite(total), total, np.inf)

    def take(self, runs: Array) -> "Paths":
        return Paths(*(part[..., runs] for part in self))

    def put(self, runs: Array, other: "Paths") -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[..., runs] = theirs


def track(stages: Stages, starts: Array, guess: Paths, steps: Array | float = 0.0) -> Paths:
    """Run from `starts` under the inputs of `guess`, plus `steps`, and its feedback."""
    states, inputs, middles, costs = (np.empty_like(part) for part in guess[:4])
    states[0], planned, (low, high) = starts, guess.inputs + steps, stages.bounds[:, :, None]
    with np.errstate(all="ignore"):
        for i in range(len(inputs)):
            error = _along(stages, stages.fold(states[i] - guess.states[i]))
            demand = planned[i] + np.einsum("jrk,rk->jk", guess.gains[i], error)
            inputs[i] = np.minimum(np.maximum(demand, low), high)
            states[i + 1], middles[i], costs[i], _ = stages.advance(i, states[i], inputs[i])
        costs[-1] = stages.terminal(states[-1])[0]
    return Paths(states, inputs, middles, costs, *(part.copy() for part in guess[4:]))


def optimise(stages: Stages, paths: Paths, effort: Effort) -> None:
    """Improve `paths` in place. A run whose steps fall short of their promise is damped."""
    active, damping = (
        np.flatnonzero(np.isfinite(paths.cost)),
        np.full(len(paths.cost), effort.damping),
    )
    reach = np.minimum(np.abs(stages.bounds).max(axis=0), 1)
    few = math.ceil(effort.stragglers * len(paths.cost)) + (effort.stragglers > 0)
    few = min(few, len(paths.cost) // 4)
    for iteration in range(effort.iterations):
        if len(active) <= few * (iteration > 3):
            break
        before = paths.take(active)
        cost, damped = before.cost, damping[active]
        # At a damping of 1, moving every input by its reach throughout doubles the cost.
        drag = np.outer(2 * damped * cost / stages.weights.sum(), reach**-2.0)
        model, steps, expected = _improvement(stages, before.states, before.inputs, drag)
        best = Paths(*before[:4], *model[4:])
        negligible = cost * np.where(
            stages.astray(before), max(_ASTRAY, effort.tolerance), effort.tolerance
        )
        saving = _line_search(stages, best, steps, expected, negligible)
        paths.put(active, best)
        lowered = np.where(damped > _LEAST_DAMPING, damped / 5, 0)
        raised = np.maximum(5 * damped, _LEAST_DAMPING)
        damping[active] = np.where(
            saving > 0.5 * expected, lowered, np.where(saving < 0.15 * expected, raised, damped)
        )
        relaxing = (damped > 0) & (saving > 0.5 * expected) & (saving > 0.1 * negligible)
        active = active[(expected > negligible) | relaxing]


def _line_search(
    stages: Stages, paths: Paths, steps: Array, expected: Array, negligible: Array
) -> Array:
    """Take the best share of each run's step, in place, and return what that saves."""
    original, cost = paths.take(np.arange(len(expected))), paths.cost
    saving, matters = np.zeros(len(cost)), expected > negligible

    def attempt(wanted: Array, *shares: float) -> None:
        if not (runs := np.flatnonzero(wanted)).size:
            return
        each = np.tile(runs, len(shares))
        guess = original.take(each)
        tried = track(
            stages, guess.states[0], guess, steps[..., each] * np.repeat(shares, len(runs))
        )
        savings = cost[runs] - tried.cost.reshape(len(shares), -1)
        better = np.flatnonzero(savings.max(axis=0) > saving[runs])
        paths.put(runs[better], tried.take(savings.argmax(axis=0)[better] * len(runs) + better))
        saving[runs[better]] = savings.max(axis=0)[better]

    if paths.states[0].size < _SMALL_BATCH:
        attempt(np.isfinite(cost), 2, 1, 0.5, 0.2)
    else:
        attempt(np.isfinite(cost), 1)
        attempt(matters & (saving > 1.3 * expected), 2, 4)
        attempt(matters & (saving < 0.3 * expected), 0.5, 0.2)
    attempt(matters & (saving < 0.05 * expected), 0.07, 0.015)
    return saving


def _along(stages: Stages, z: Array) -> Array:
    return z if stages.directions is None else stages.directions.T @ z


def _expansion(stages: Stages, i: int, z: Array, v: Array) -> tuple[Array, Array, Array]:
    """Return F, and the gradient and Hessian of the step's cost, with the run first."""
    (n, count), m = z.shape, len(v)
    directions = np.eye(n) if stages.directions is None else stages.directions
    r = directions.shape[1]
    nudges = np.full((r + m, count), _NUDGE)
    nudges[r:] *= np.where(v > 0, -1, 1)  # towards the trim: the plant may clip at the bounds
    states = z[:, None] + _NUDGE * np.hstack([directions, np.zeros((n, m + 1))])[:, :, None]
    inputs = v[:, None] + np.eye(m, r + m + 1, r)[:, :, None] * nudges[r:, None]
    step = stages.advance_nudged(i, states, inputs)
    rows = [_along(stages, step.end), _along(stages, step.middle), step.cost, step.residuals]
    values = np.vstack(rows).reshape(-1, r + m + 1, count)
    slopes = np.ascontiguousarray(((values[:, :-1] - values[:, -1:]) / nudges).transpose(2, 0, 1))
    slopes[~np.isfinite(slopes)] = 0
    middle, residuals, W = slopes[:, r : 2 * r], slopes[:, 2 * r + 1 :], stages.hessian
    product = W[:, :r] @ middle
    product[:, :, r:] += W[:, r:]
    hessian = middle.mT @ product[:, :r]
    hessian[:, r:] += product[:, r:]
    hessian *= stages.weights[i]
    if residuals.any():
        hessian += 2 * residuals.mT @ residuals
    return slopes[:, :r], slopes[:, 2 * r], hessian


def _improvement(
    stages: Stages, states: Array, inputs: Array, drag: Array | None = None
) -> tuple[Paths, Array, Array]:
    """Sweep backwards. Return the paths with their gains, the steps, and the saving expected."""
    (length, m, count), n = inputs.shape, states.shape[1]
    r = len(stages.hessian) - m
    gains, expected = np.empty((length, m, r, count)), np.zeros(count)
    steps, curvatures, pressures = np.empty((3, *inputs.shape))
    diagonal = r + np.arange(m)
    parts = list(blocks(count, max(_BLOCK_NUMBERS // (n * (r + m + 1)), 16)))
    with np.errstate(all="ignore"):
        _, p, P = stages.terminal(states[-1])
        p = p.T[:, :, None]
        for i in reversed(range(length)):
            pieces = [
                _expansion(stages, i, states[i][:, part], inputs[i][:, part]) for part in parts
            ]
            F, gradient, hessian = map(np.concatenate, zip(*pieces, strict=True))
            q, H = gradient[:, :, None] + F.mT @ p, hessian + F.mT @ (P @ F)
            if drag is not None:
                H[:, diagonal, diagonal] += stages.weights[i] * drag
            room = stages.bounds[:, None, :, None] - inputs[i].T[:, :, None]
            step, gain = _bounded_minimum(H[:, r:, r:], q[:, r:], H[:, r:, :r], *room)
            pull = q + H[:, :, r:] @ step
            expected -= (step * (q[:, r:] + pull[:, r:])).sum(axis=(1, 2)) / 2
            p, P = pull[:, :r] + gain.mT @ pull[:, r:], H[:, :r, :r] + H[:, :r, r:] @ gain
            P = (P + P.mT) / 2
            steps[i], gains[i] = step[:, :, 0].T, gain.transpose(1, 2, 0)
            curvatures[i] = np.einsum("kjj->jk", H[:, r:, r:])
            pressures[i] = -pull[:, r:, 0].T / curvatures[i]
    unknown = np.full((length + 1, count), np.inf)
    paths = Paths(states, inputs, states[1:], unknown, gains, curvatures, pressures)
    return paths, steps, np.nan_to_num(expected)


def _bounded_minimum(
    H: Array, q: Array, cross: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Minimise q'd + d'H d / 2 within bounds; also return how d follows q's change by `cross`."""
    m = H.shape[1]
    if m == 1:
        free = -q / H
        return free.clip(low, high), -cross / H * ((low < free) & (free < high))
    identity = np.eye(m)
    H = np.where(
        np.isfinite(H).all(axis=(1, 2), keepdims=True), H * (1 + 1e-10 * identity), identity
    )
    step, held = 0 * q, None
    for _ in range(2 + m):  # projected Newton steps
        slope = q + H @ step
        pressed = ((step <= low) & (slope > 0)) | ((step >= high) & (slope < 0))
        if held is not None and (pressed == held).all():
            break
        held = pressed
        inverse = np.linalg.inv(np.where(held | held.mT, identity, H + 1e-200 * identity)) * ~held
        step = (step - inverse @ slope).clip(low, high)
    return step, -inverse @ cross
