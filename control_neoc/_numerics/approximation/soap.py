"""The optimiser of both networks.

It is SOAP (Vyas and others, 2024): Adam, in the eigenvectors of the gradient's second moments on
each side of a layer.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._types import Array

BATCH = 256  # points in a step
_MOMENTUM, _MEMORY = 0.95, 0.99
_REFRESH = 40  # steps between updates of the eigenvectors; twice as many after the first thousand
_WARM_UP = 60  # steps


class SoapLayer:
    """One layer's weights, with its biases as the last column, and the optimiser's state."""

    def __init__(self, weights: Array) -> None:
        self.weights, self._count = weights.astype(np.float32), 0
        self._mean, self._square = np.zeros((2, *weights.shape), np.float32)
        self._moments = [np.zeros((size, size), np.float32) for size in weights.shape]
        self._axes = [np.eye(size, dtype=np.float32) for size in weights.shape]

    def step(self, gradient: Array, rate: float) -> None:
        count, self._count = self._count, self._count + 1
        if count % 2 == 0:
            for moment, side in zip(self._moments, (gradient, gradient.T), strict=True):
                moment *= _MEMORY**2
                moment += side.dot(side.T)
        if count % (_REFRESH if count < 1000 else 2 * _REFRESH) == 0 or count in (4, 12):
            self._refresh()
        left, right = self._axes
        turned = left.T.dot(gradient).dot(right)
        self._mean += (1 - _MOMENTUM) * (turned - self._mean)
        self._square += max(1 - _MEMORY, 1 / (count + 1)) * (turned * turned - self._square)
        self.weights -= left.dot(rate * self._mean / np.sqrt(self._square + 1e-24)).dot(right.T)

    def _refresh(self) -> None:
        axes = [np.linalg.eigh(moment)[1] for moment in self._moments]
        left, right = axes[0].T @ self._axes[0], self._axes[1].T @ axes[1]
        self._mean, self._axes = left @ self._mean @ right, axes
        self._square = left**2 @ self._square @ right**2


def pace(step: int, steps: int) -> float:
    """Return the share of the learning rate at a step. It rises, and then falls to nothing."""
    calmer = (1000 / steps) ** 0.3  # a long run needs no long strides
    return calmer * min((step + 1) / _WARM_UP, 1, 1.3 * max(1 - step / steps, 0) + 0.002)


def chances(prior: Array, pull: Array) -> Array:
    """Most points are soon right, so those that still `pull` on the fit are drawn more."""
    pull = pull + 1e-300
    return 0.3 * prior / prior.sum() + 0.7 * pull / pull.sum()


def drawn(cumulative: Array, steps: int, rng: np.random.Generator) -> Array:
    """Return the points of some steps, as nearly in proportion to their chances as can be."""
    size = steps * BATCH
    draws = (np.arange(size) + rng.uniform()) / size * cumulative[-1]
    return rng.permutation(np.searchsorted(cumulative, draws))


class PointTable:
    """Arrays with a column for each point, held so that one look-up finds all that is known."""

    def __init__(self, parts: Sequence[Array]) -> None:
        self._numbers = np.ascontiguousarray(np.vstack(parts).T, np.float32)
        self._cuts = np.cumsum([len(part) for part in parts])[:-1]

    def batches(self, points: Array) -> Iterator[tuple[Array, ...]]:
        numbers = self._numbers.take(points, axis=0).reshape(len(points) // BATCH, BATCH, -1)
        return zip(*np.split(numbers.mT.copy(), self._cuts, axis=1), strict=True)


def unless_zero(rows: Array) -> Array:
    """Return no rows at all in place of zeros, which spares every step the work on them."""
    return rows if rows.any() else rows[:0]


def binding(errors: Array, sides: Array, normals: Array) -> Array:
    """Take out, in place, the errors that a limit hides. Return where a guard hides them."""
    errors *= sides * errors <= 0
    if not len(normals):
        return normals
    free = normals * ((normals * errors).sum(axis=0) > 0)
    drop(errors, free)
    return free


def drop(vectors: Array, directions: Array) -> None:
    """Take from each column its part along a unit direction, if there are any."""
    if len(directions):
        vectors -= directions * (directions * vectors).sum(axis=0)
