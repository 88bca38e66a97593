"""The modes of a linear plant: those that obstruct a design, their coupling and derivatives."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import scipy.linalg
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from .._types import Array
from .arrays import increment
from .linear_quadratic import LinearQuadratic
from .riccati import growth

_MOST_GROUPS = 7  # of coupled states; beyond this many, combinations of groups are not tried


def hidden_mode(A: Array, B: Array, candidates: Array) -> tuple[complex, Array] | None:
    """Return a pole among `candidates` that B does not reach, with its left eigenvector.

    This is the Popov-Belevitch-Hautus test: [A - pole I, B] loses rank.
    """
    size = np.abs(A).max() or 1
    lengths = np.linalg.norm(B, axis=0)
    reach = B[:, lengths > 0] / lengths[lengths > 0]
    for pole in candidates[candidates.imag >= 0]:
        left, values, _ = np.linalg.svd(np.hstack([(A - pole * np.eye(len(A))) / size, reach]))
        if values[-1] < 1e-9:
            return pole, np.abs(left[:, -1])
    return None


def matched(poles: Array, reference: Array) -> Array:
    """Return the permutation that puts `poles` in the order of `reference`."""
    return linear_sum_assignment(np.abs(reference[:, None] - poles) ** 2)[1]


def pole_derivatives(
    A: Array, changes: Sequence[Array], order: Array
) -> tuple[list[Array], list[complex]]:
    """Return y' dA x / y'x for the poles of A as in `order`, and those with no derivative.

    A repeated pole with independent eigenvectors gets the rates at which it splits; a
    defective one moves as a root of the change, and gets NaN.
    """
    poles, left, right = scipy.linalg.eig(A, left=True)
    left = left.conj().T
    pairing = np.einsum("ij,ji->i", left, right)
    alignment = np.abs(pairing)
    separation = np.abs(poles[:, None] - poles) * np.maximum.outer(alignment, alignment)
    count, group = connected_components(separation <= 1e-11 * np.abs(A).max())
    clusters = [c for c in (np.flatnonzero(group == g) for g in range(count)) if len(c) > 1]
    permutation = matched(poles, order)
    derivatives, doubtful = [], {}
    for change in changes:
        moved = change @ right
        with np.errstate(all="ignore"):
            rates = (np.einsum("ij,ji->i", left, moved) / pairing).astype(complex)
        for cluster in clusters:
            block = left[cluster] @ moved[:, cluster]
            noise = 1e-9 * np.abs(change).max()
            if np.linalg.svd(right[:, cluster], compute_uv=False)[-1] > 1e-4:
                block = np.linalg.solve(left[cluster] @ right[:, cluster], block)
                rates[cluster] = np.sort_complex(np.linalg.eigvals(block))
                smooth = np.abs(block - block[0, 0] * np.eye(len(cluster))).max() <= 100 * noise
            else:
                smooth = not change.any()
                rates[cluster] = 0 if smooth else np.nan
            if not smooth:
                doubtful[cluster[0]] = complex(poles[cluster].mean())
        derivatives.append(rates[permutation])
    return derivatives, list(doubtful.values())


def stability_margins(A: Array, discrete: bool) -> tuple[Array, Array, Array]:
    """Return the poles of A, how far each is on the unstable side, and the doubt in that.

    The doubt is each pole's own, so a slow pole is judged apart from a fast one beside it.
    """
    balanced = scipy.linalg.matrix_balance(A, permute=False)[0]
    poles = np.linalg.eigvals(balanced).astype(complex)
    rounding = 30 * np.finfo(float).eps * np.linalg.norm(balanced, 1)
    return poles, growth(poles, discrete), 1e-9 * np.abs(increment(poles, 1, discrete)) + rounding


def measured_poles(A: Array, discrete: bool) -> tuple[Array, Array, Array]:
    """As `stability_margins`, for a matrix whose entries are differences, each with an error."""
    A = scipy.linalg.matrix_balance(A, permute=False)[0]
    poles, left, right = scipy.linalg.eig(A, left=True)
    pairing = np.abs((left.conj() * right).sum(axis=0))
    spread = (np.abs(left) * (np.abs(A) @ np.abs(right))).sum(axis=0) / (pairing + 1e-300)
    size = np.abs(A).max(initial=0)
    return poles, growth(poles, discrete), np.minimum(1e-9 * spread, 1e-5 * size) + 1e-14 * size


def candidate_flips(local: LinearQuadratic) -> Array:
    """List, as rows of 0 and 1, the flips of sign that keep coupled states together."""
    links = (np.abs(part) for part in (local.A, local.B @ local.B.T, local.Q))
    coupling = np.sum([part / (part.max() or 1) for part in links], axis=0)
    count, group = connected_components(coupling > 1e-9 * coupling.max())
    if count <= _MOST_GROUPS:
        choices = np.array(list(product((0, 1), repeat=count))[1:])
    else:
        choices = np.vstack([np.eye(count, dtype=int), np.ones(count, int)])
    return choices[:, group]
