"""What the network sees of the state."""

import numpy as np

from ..._types import Array
from ..refinement import Start
from .samples import Samples

MOST_COORDINATES = 12  # inputs of the network; more need more runs than there is time for
_FADE = 6  # a law with jumps fades LQR out at this many times the deviation that saturates it
_NEAR_TRIM = 0.07  # the law of a large plant fades LQR out at this share of a typical start
_SHARPNESS = 2  # the usual size of the network's inputs; at 1, it is slow to learn corners
_HELD = 0.98  # the share of the cost that lies in the directions which a large plant's network sees
_COSTLIEST, _MOST_GAINS = (3, 10), 6  # of those; with more, it learns its runs by heart


def fading(start: Start, routes: bool) -> Array:
    """Return how the linear terms fade away from the trim, where the network would cancel them."""
    problem = start.problem
    if routes and start.local:
        room = np.minimum(np.abs(problem.nominal.authority).min(axis=0), problem.input_scale)
        return ((start.local.riccati.K / room[:, None] / _FADE) ** 2).mean(axis=0)
    if len(problem.own) > MOST_COORDINATES:
        size = np.mean((start.test_points**2).sum(axis=0))
        return problem.units**-2.0 / (_NEAR_TRIM**2 * size)
    return 0 * problem.units


def coordinates(samples: Samples, start: Start, gains: list[Array]) -> Array:
    """Return the map to the network's inputs: all states, or the few directions that matter.

    Those hold the most cost, or are among the `gains`, which the network may have to undo.
    """
    problem, share = start.problem, samples.weight.mean(axis=1)
    share = np.minimum(share, np.quantile(share, 0.9))
    covariance = samples.z.T @ (samples.z * (share / share.sum())[:, None])
    if len(problem.own) <= MOST_COORDINATES:
        sizes = np.sqrt(np.diag(covariance))
        return np.diag(_SHARPNESS / (sizes + 1e-3 * sizes.max()))
    rows = np.vstack([gain * problem.units / problem.input_scale[:, None] for gain in gains])
    root = np.linalg.cholesky(start.metric).T
    covariance, rows = root @ covariance @ root.T, np.linalg.solve(root.T, rows.T)
    values, vectors = (part[..., ::-1] for part in np.linalg.eigh(covariance))
    count = np.searchsorted(np.cumsum(values), _HELD * values.sum()) + 1
    costliest = vectors[:, : np.clip(count, *_COSTLIEST)]
    rest, sizes, _ = np.linalg.svd(rows - costliest @ (costliest.T @ rows), full_matrices=False)
    kept = min(np.count_nonzero(sizes > 1e-6 * np.abs(rows).max()), _MOST_GAINS)
    span = np.hstack([costliest, rest[:, :kept]])
    values, vectors = np.linalg.eigh(span.T @ covariance @ span)
    # Scaling the lesser directions only halfway up keeps the network from leaning on them.
    sizes = (values[-1] * values.clip(1e-6 * values[-1])) ** 0.25
    return (span @ vectors).T @ root / sizes[:, None]
