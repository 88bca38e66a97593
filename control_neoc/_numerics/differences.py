"""Derivatives with respect to states and inputs, accurate enough to differentiate again.

No single step suits every unit and every function, so each entry is estimated on a ladder
of steps, extrapolated to sixth order, and taken from the rung with the least error.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Array
from .threads import blocks

_LADDER = 4.0 ** np.arange(-20, 1)
_KINK_RUNGS = slice(10, 13)  # near enough to be local, far enough to see past a solver's error
_FAR_RUNGS = slice(-4, None)
_BLOCK_NUMBERS = 2_000_000  # in the points of one call
_EPS = np.finfo(float).eps

Function = Callable[[Array], Array]


class Jacobian(NamedTuple):
    slopes: Array
    missing: Array  # where the function jumps, or is undefined on both sides
    kinked: Array  # where the slopes on the two sides differ; `slopes` holds their mean


def jacobian(function: Function, point: Array, scale: Array) -> Jacobian:
    """Differentiate a batched function. `scale` is a rough size of each variable."""
    size, step = len(point), 2.0 ** np.floor(np.log2(scale))
    centre = function(point[:, None])
    shape = len(centre), size
    result = Jacobian(np.zeros(shape), np.zeros(shape, bool), np.zeros(shape, bool))

    def moved(variables: slice, rungs: Array) -> list[Array]:
        moves = (np.diag(step)[:, variables, None] * rungs).reshape(size, -1)
        sides = (function(point[:, None] + sign * moves) for sign in (1, -1))
        return [side.reshape(len(centre), -1, len(rungs)) for side in sides]

    with np.errstate(all="ignore"):
        ahead, behind = (side[..., 0] - centre for side in moved(slice(None), _LADDER[14:15]))
        # Only a size for rounding: a slope that is undefined is reported as `missing`.
        rough = np.nan_to_num(np.fmax(np.abs(ahead), np.abs(behind)), posinf=0) / _LADDER[14]
        magnitude = np.abs(centre[:, 0]) + rough @ (np.abs(point) / step + 1)
        for block in blocks(size, max(_BLOCK_NUMBERS // (size * len(_LADDER)), 1)):
            ahead, behind = moved(block, _LADDER)
            rows, offsets = np.nonzero(((ahead != behind) | (ahead != ahead[..., :1])).any(axis=-1))
            columns = block.start + offsets
            up, down = (side[rows, offsets] - centre[rows] for side in (ahead, behind))
            entries = _entries(up, down, _EPS * magnitude[rows, None], rough.sum(axis=1)[rows])
            for whole, part in zip(result, entries, strict=True):
                whole[rows, columns] = part
    return result._replace(slopes=result.slopes / step)


def _entries(up: Array, down: Array, rounding: Array, row_size: Array) -> Jacobian:
    """Estimate slopes, per largest step, from the changes at each rung on the two sides."""
    slopes = (up - down) / (2 * _LADDER)
    for absent, other, sign in ((down, up, 1), (up, down, -1)):
        at_edge = ~np.isfinite(absent).any(axis=-1, keepdims=True)
        slopes = np.where(at_edge, sign * other / _LADDER, slopes)
    value, error = _best_rung(slopes, rounding / _LADDER)
    significant = np.maximum(np.abs(value), 0.1 * row_size)
    missing = ~(error <= 0.01 * significant + 1e-300) & (slopes[:, :3] != 0).any(axis=-1)
    # What is left of a slope that dies away with the step, as that of u**3 does, is no slope.
    far = np.fmax.reduce(np.abs(slopes[:, _FAR_RUNGS]), axis=1)
    value[np.abs(value) < np.fmin(4 * error, 1e-3 * far)] = 0
    # The two slopes of a smooth function draw together with the step; those of a kink do not.
    bends = ((up + down) / _LADDER)[:, _KINK_RUNGS]
    steady = np.ptp(bends, axis=1) < 0.3 * np.abs(bends[:, 0])
    noise = 30 * rounding[:, 0] / _LADDER[_KINK_RUNGS][0]
    return Jacobian(value, missing, steady & (np.abs(bends[:, 0]) > 1e-3 * significant + noise))


def quadratic_part(function: Function, scale: Array) -> Array:
    """Return Q such that function(x) = x'Qx + ... for a batched function that is 0 at 0."""
    size = len(scale)
    first, second = np.triu_indices(size)
    ahead, behind = np.empty((2, len(first), len(_LADDER)))
    for block in blocks(len(first), max(_BLOCK_NUMBERS // (size * len(_LADDER)), 1)):
        directions = np.diag(scale)[:, first[block]] + np.diag(scale)[:, second[block]]
        moves = (directions[:, :, None] * _LADDER / 2).reshape(size, -1)
        for side, sign in ((ahead, 1), (behind, -1)):
            side[block] = function(sign * moves).reshape(-1, len(_LADDER))
    with np.errstate(all="ignore"):
        mean = np.where(np.isfinite(behind), behind, ahead) / 2
        mean += np.where(np.isfinite(ahead), ahead, behind) / 2
        magnitude = np.nanmax(np.abs(mean[:, -3]))
        along, _ = _best_rung(mean / _LADDER**2, _EPS * magnitude / _LADDER**2)
    along[np.abs(along) < 1e-11 * magnitude] = 0
    diagonal = along[first == second]
    Q = np.zeros((size, size))
    Q[first, second] = Q[second, first] = 2 * along - (diagonal[first] + diagonal[second]) / 2
    return Q / np.outer(scale, scale)


def _best_rung(estimates: Array, noise: Array) -> tuple[Array, Array]:
    """Pick a value, with its error, along the last axis, on which steps grow fourfold."""
    for factor in (16, 256):
        estimates = estimates[..., :-1] + (estimates[..., :-1] - estimates[..., 1:]) / (factor - 1)
    jumps = np.abs(np.diff(estimates))
    values = estimates[..., 1:-1]
    errors = np.maximum(jumps[..., :-1], jumps[..., 1:] / 64) + noise[..., 1:-3]
    # Far rungs can agree with each other and be wrong: they must agree with all nearer ones too.
    slack = 30 * (errors + jumps[..., 1:])
    low = np.fmax.accumulate(values - slack, axis=-1)
    high = np.fmin.accumulate(values + slack, axis=-1)
    errors = np.where(np.isfinite(errors) & (low <= values) & (values <= high), errors, np.inf)
    best = errors.argmin(axis=-1)[..., None]
    return np.take_along_axis(values, best, -1)[..., 0], errors.min(axis=-1)


def _one_sided(function: Function, points: Array, steps: Array) -> tuple[Array, Array, Array]:
    """Return a function's values, and its differences ahead and behind, with the point first."""
    moves = np.eye(len(points), len(steps)) * steps
    values = _moved(function, points, np.hstack([moves, -moves, 0 * moves[:, :1]]))
    with np.errstate(all="ignore"):
        ahead, behind = np.split((values[:, :-1] - values[:, -1:]).transpose(2, 0, 1), 2, axis=2)
    return values[:, -1], ahead / steps, -behind / steps


def local_jacobians(function: Function, points: Array, steps: Array) -> tuple[Array, Array]:
    """Return a function at the columns of `points`, and its slopes by their leading rows.

    At the edge of where it is defined, they are those of the one side.
    """
    values, ahead, behind = _one_sided(function, points, steps)
    with np.errstate(all="ignore"):
        mean = (ahead + behind) / 2
    return values, np.where(np.isfinite(mean), mean, np.where(np.isfinite(ahead), ahead, behind))


def between_differences(function: Function, points: Array, steps: Array, slopes: Array) -> bool:
    """Return whether `slopes` lie between those on the two sides, wherever these exist."""
    values, ahead, behind = _one_sided(function, points, steps)
    with np.errstate(all="ignore"):
        ahead, behind, changes = ahead * steps, behind * steps, slopes * steps
        terms = np.abs(values.T)
        terms += np.einsum("kij,jk->ki", np.abs(ahead / steps), np.abs(points[: len(steps)]))
        typical = np.fmax.reduce(np.abs(ahead).max(axis=2), axis=0)[:, None]
        allowed = np.abs(ahead - behind) + 1e3 * _EPS * terms[..., None] + 1e-4 * typical
        wrong = ~(np.abs(changes - (ahead + behind) / 2) <= allowed)
        return not (wrong & np.isfinite(allowed)).any()


def local_hessians(
    function: Function, points: Array, weights: Array, directions: Array, steps: Array
) -> Array:
    """Return the second derivatives of ``weights . function`` along `directions`, run first."""
    size, moves = len(steps), directions * (30 * steps)  # rounding counts twice here
    first, second = np.triu_indices(size)
    both = np.hstack([moves[:, first] + moves[:, second], moves, 0 * moves[:, :1]])
    result = np.empty((points.shape[1], size, size))
    for block in blocks(len(result), max(_BLOCK_NUMBERS // both.size, 1)):
        values = np.einsum(
            "ijk,ik->kj", _moved(function, points[:, block], both), weights[:, block]
        )
        pairs, singles, centre = np.split(values, [len(first), -1], axis=1)
        bends = pairs - singles[:, first] - singles[:, second] + centre
        result[block, first, second] = result[block, second, first] = bends
    return result / np.outer(30 * steps, 30 * steps)


def _moved(function: Function, points: Array, moves: Array) -> Array:
    """Return a function at each point after each move, as (results, moves, points)."""
    with np.errstate(all="ignore"):
        values = function((points[:, None] + moves[:, :, None]).reshape(len(points), -1))
    return values.reshape(len(values), moves.shape[1], -1)


def beside(point: Array, scale: Array) -> Array:
    """Return a point and some around it, from very near to far, at which any slope shows."""
    sizes = np.append(0, np.outer([1e-7, 1e-4, 3e-3, 0.1], [1, -1]))
    phases = np.outer(np.arange(1, len(point) + 1), (np.arange(len(sizes)) + 1) // 2)
    return point[:, None] + scale[:, None] * sizes * (np.cos(2.4 * phases) + 0.1)
