"""Derivatives with respect to states and inputs, accurate enough to differentiate again.

No single step suits every unit and every function, so each entry is estimated on a ladder
of steps, extrapolated to sixth order, and taken from the rung with the least error.
"""

from collections.abc import Callable

import numpy as np

from .._types import Array

_LADDER = 4.0 ** np.arange(-20, 1)
_EPS = np.finfo(float).eps

Function = Callable[[Array], Array]


def jacobian(function: Function, point: Array, scale: Array) -> tuple[Array, Array]:
    """Return the Jacobian of a batched function, and which entries have no limit.

    `scale` is a rough size of each variable, and the largest step taken.
    """
    size, step = len(point), 2.0 ** np.floor(np.log2(scale))
    centre = function(point[:, None])[:, :, None]
    steps = step[:, None] * _LADDER
    moves = (np.eye(size)[:, :, None] * steps).reshape(size, -1)
    ahead, behind = (
        function(point[:, None] + sign * moves).reshape(-1, *steps.shape) for sign in (1, -1)
    )
    with np.errstate(all="ignore"):
        slopes = (ahead - behind) / (2 * steps)
        for missing, other, sign in ((behind, ahead, 1), (ahead, behind, -1)):
            at_edge = ~np.isfinite(missing).any(axis=-1, keepdims=True)
            slopes = np.where(at_edge, sign * (other - centre) / steps, slopes)
        rough = np.nan_to_num(np.abs(slopes[:, :, 14]), posinf=0)
        magnitude = np.abs(centre[:, 0, 0]) + rough @ (np.abs(point) + step)
        value, error = _best_rung(slopes, _EPS * magnitude[:, None, None] / steps)
        significant = np.maximum(np.abs(value), 0.1 * (rough @ step)[:, None] / step)
        return value, ~(error <= 0.01 * significant + 1e-300) & (slopes[:, :, :3] != 0).any(axis=-1)


def quadratic_part(function: Function, scale: Array) -> Array:
    """Return Q such that function(x) = x'Qx + ... for a batched function that is 0 at 0."""
    size = len(scale)
    first, second = np.triu_indices(size)
    directions = (np.eye(size)[:, first] + np.eye(size)[:, second]) * scale[:, None] / 2
    moves = (directions[:, :, None] * _LADDER).reshape(size, -1)
    ahead, behind = (function(sign * moves).reshape(-1, len(_LADDER)) for sign in (1, -1))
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
