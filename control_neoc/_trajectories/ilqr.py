"""Iterative LQR with bounded inputs, for many runs at once. The last axis is the run.

Along a path, the cost of a step plus the cost to go after it is expanded as

    q'[dz; dv] + [dz; dv]' H [dz; dv] / 2,     q = grad l + F' p,     H = hess l + F' P F,

where F is the Jacobian of the step. Its minimum over the bounds is dv = step + gain dz. The
search leaves the second derivatives of the step out of H; neighbouring extremals need them.
"""

import math
from typing import NamedTuple

import numpy as np

from .._types import Array
from .transcription import Paths, Transcription

_LEAST_DAMPING = 0.05
_ASTRAY = 0.03  # a path that passes a limit by this share of its room is solved only roughly
_ASTRAY_TOLERANCE = 0.02
# Second derivatives are dropped if they leave an input under this share of its curvature.
_CONVEX = 0.2


class Effort(NamedTuple):
    tolerance: float  # a run is done when a step promises less than this share of its cost
    iterations: int
    stragglers: float = 0  # the share of runs that are not worth going on for alone
    damping: float = 0.0  # at first


class Sweep(NamedTuple):
    """What a backward sweep finds at each step of each run."""

    steps: Array  # (N, m, k)
    gains: Array  # (N, m, r, k)
    curvatures: Array  # (N, m, k): of the cost to go, by each input
    pressures: Array  # (N, m, k): a bound's multiplier, over the input's curvature
    expected: Array  # (k,): the saving
    # The rest only with second derivatives:
    pressure_gains: Array  # (N, m, r, k)
    middle_gains: Array  # (N, r, r, k): of the state in mid-step, under the gains
    bends: Array  # (N, k, r + m, r + m): what they add to H


def through(stages: Transcription, states: Array, inputs: Array) -> Paths:
    """Return a guess to track, which need not obey the dynamics exactly."""
    inputs = np.array([stages.clip(z, v) for z, v in zip(states, inputs, strict=False)])
    unknown = np.full(states.shape[::2], np.inf)
    gains = sweep(stages, states, inputs).gains
    return Paths(
        states, inputs, states[1:], unknown, np.zeros((len(inputs), 0, len(unknown.T))), gains
    )


def track(stages: Transcription, starts: Array, guess: Paths, steps: Array | float = 0.0) -> Paths:
    """Run from `starts` under the inputs of `guess`, plus `steps`, and its feedback."""
    states, inputs, rows = np.empty_like(guess.states), guess.inputs + steps, []
    states[0] = starts
    with np.errstate(all="ignore"):
        for i, (z, v) in enumerate(zip(states, inputs, strict=False)):
            error = stages.along(stages.fold(z - guess.states[i]))
            v[:] = stages.clip(z, v + np.einsum("jrk,rk->jk", guess.gains[i], error))
            rows.append(stages.advance(i, z, v))
            states[i + 1] = rows[-1][: len(z)]
        return stages.paths(states, inputs, np.array(rows), guess.gains.copy())


def optimise(stages: Transcription, paths: Paths, effort: Effort) -> None:
    """Improve `paths` in place. A run whose steps fall short of their promise is damped."""
    active = np.flatnonzero(np.isfinite(paths.cost))
    damping = np.full(len(paths.cost), effort.damping)
    few = math.ceil(effort.stragglers * len(paths.cost)) + 1 if effort.stragglers else 0
    few = min(few, len(paths.cost) // 4)
    for iteration in range(effort.iterations):
        if not len(active) or (iteration > 3 and len(active) <= few):
            break
        before = paths.take(active)
        cost, damped = before.cost, damping[active]
        # At a damping of 1, moving every input by its reach throughout doubles the cost.
        drag = np.outer(2 * damped * cost / stages.weights.sum(), stages.reach**-2.0)
        found = sweep(stages, before.states, before.inputs, drag)
        best, expected = before._replace(gains=found.gains), found.expected
        tolerance = np.where(before.overshoot > _ASTRAY, _ASTRAY_TOLERANCE, 0)
        negligible = np.maximum(tolerance, effort.tolerance) * cost
        saving = _line_search(stages, best, found.steps, expected, negligible)
        paths.put(active, best)
        lowered = np.where(damped > _LEAST_DAMPING, damped / 5, 0)
        raised = np.maximum(5 * damped, _LEAST_DAMPING)
        damping[active] = np.where(
            saving > 0.5 * expected, lowered, np.where(saving < 0.15 * expected, raised, damped)
        )
        relaxing = (damped > 0) & (saving > 0.5 * expected) & (saving > 0.1 * negligible)
        active = active[(expected > negligible) | relaxing]


def _line_search(
    stages: Transcription, paths: Paths, steps: Array, expected: Array, negligible: Array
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

    attempt(np.isfinite(cost), 1)
    attempt(matters & (saving > 1.3 * expected), 2, 4)
    attempt(matters & (saving < 0.3 * expected), 0.5, 0.2)
    attempt(matters & (saving < 0.05 * expected), 0.07, 0.015)
    return saving


def sweep(
    stages: Transcription,
    states: Array,
    inputs: Array,
    drag: Array | None = None,
    onsets: Array | None = None,
    bends: Array | None = None,
) -> Sweep:
    """Sweep backwards. Given the penalties' `onsets`, (N, 2 q, k), use second derivatives too.

    Those are the `bends` of an earlier sweep, if there are any.
    """
    (length, m, count), r = inputs.shape, stages.rank
    exact, diagonal = onsets is not None, r + np.arange(m)
    kept = length if exact else 0
    found = Sweep(
        np.empty(inputs.shape),
        np.empty((length, m, r, count)),
        np.empty(inputs.shape),
        np.empty(inputs.shape),
        np.zeros(count),
        np.empty((kept, m, r, count)),
        np.empty((kept, r, r, count)),
        np.empty((kept, count, r + m, r + m)) if bends is None else bends,
    )
    with np.errstate(all="ignore"):
        _, p, P = stages.terminal(states[-1])
        p = p.T[:, :, None]
        for i, local in zip(
            reversed(range(length)), stages.expansions(states, inputs, onsets), strict=False
        ):
            z, v = states[i], inputs[i]
            q, H = local.gradient + local.F.mT @ p, local.hessian + local.F.mT @ (P @ local.F)
            if exact and bends is None:
                found.bends[i] = _convex(stages.curvature(i, v, local, p[:, :, 0]), H, diagonal)
            if exact:
                H += found.bends[i]
            if drag is not None:
                H[:, diagonal, diagonal] += stages.weights[i] * drag
            low, high, follows = stages.room(z, v)
            step, gain = _bounded_minimum(H[:, r:, r:], q[:, r:], H[:, r:, :r], low, high, follows)
            pull, push = q + H[:, :, r:] @ step, H[:, :, :r] + H[:, :, r:] @ gain
            found.expected[:] -= (step * (q[:, r:] + pull[:, r:])).sum(axis=(1, 2)) / 2
            p, P = pull[:, :r] + gain.mT @ pull[:, r:], push[:, :r]
            P = P if follows is None else P + gain.mT @ push[:, r:]
            P = (P + P.mT) / 2
            found.steps[i], found.gains[i] = step[:, :, 0].T, gain.transpose(1, 2, 0)
            found.curvatures[i] = H[:, diagonal, diagonal].T
            found.pressures[i] = -pull[:, r:, 0].T / found.curvatures[i]
            if exact:
                middle = local.M[:, :, :r] + local.M[:, :, r:] @ gain
                found.middle_gains[i] = middle.transpose(1, 2, 0)
                found.pressure_gains[i] = (
                    -push[:, r:].transpose(1, 2, 0) / found.curvatures[i, :, None]
                )
    return found


def _convex(bend: Array, H: Array, inputs: Array) -> Array:
    """Drop the second derivatives of a run that is no minimum, as one that has not converged."""
    block = inputs[:, None], inputs
    trial = ((1 - _CONVEX) * H + bend)[:, block[0], block[1]]
    finite = np.isfinite(trial.sum(axis=(1, 2)) + bend.sum(axis=(1, 2)))
    least = np.linalg.eigvalsh(np.where(finite[:, None, None], trial, 0))[:, 0]
    return np.where((least > 0)[:, None, None], bend, 0)


def _bounded_minimum(
    H: Array, q: Array, cross: Array, low: Array, high: Array, follows: Array | None
) -> tuple[Array, Array]:
    """Minimise q'd + d'H d / 2 within bounds; also return how d follows the state.

    The state changes q by `cross`, and the low and high bounds by `follows`.
    """
    m = H.shape[1]
    if m == 1:
        free = -q / H
        step, held = np.minimum(np.maximum(free, low), high), ~((low < free) & (free < high))
        inverse = ~held / H
    else:
        identity = np.eye(m)
        finite = np.isfinite(H).all(axis=(1, 2), keepdims=True)
        H = np.where(finite, H * (1 + 1e-10 * identity) + 1e-200 * identity, identity)
        step, held = 0 * q, np.zeros(0, bool)
        for _ in range(2 + m):  # projected Newton steps
            slope = q + H @ step
            pressed = ((step <= low) & (slope > 0)) | ((step >= high) & (slope < 0))
            if held.size and (pressed == held).all():
                break
            held = pressed
            inverse = np.linalg.inv(np.where(held | held.mT, identity, H)) * ~held
            step = np.minimum(np.maximum(step - inverse @ slope, low), high)
    if follows is None:
        return step, -inverse @ cross
    carried = held * np.where(step <= low, *follows)
    return step, carried - inverse @ (cross + H @ carried)
