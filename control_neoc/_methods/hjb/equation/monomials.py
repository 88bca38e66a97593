"""Polynomial bases."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from itertools import combinations
from math import comb

import numpy as np

from ...._numerics.threads import blocks
from ...._types import Array
from .basis import Functions, Tabulated

_ONE = np.ones(1)
_CACHE_SIZED = 60_000  # numbers in a block that stays in the processor's cache
_MOST_TABULATED = 100_000_000  # numbers kept; the rest of a table is recomputed at each use


def count_monomials(nstates: int, degrees: Sequence[int], coupling: int) -> int:
    """Count, without listing them, the monomials in at most `coupling` states each."""
    sizes = range(1, min(coupling, nstates) + 1)
    return sum(comb(nstates, size) * comb(d - 1, size - 1) for d in degrees for size in sizes)


def monomial_exponents(nstates: int, degrees: Sequence[int], coupling: int, flips: Array) -> Array:
    """List by degree the monomials in at most `coupling` states that no sign flip changes."""
    kept = [np.zeros((0, nstates), int)]
    for degree in degrees:
        parts = []
        for size in range(1, min(coupling, nstates, degree) + 1):
            supports = np.eye(nstates, dtype=int)[list(combinations(range(nstates), size))]
            cuts = [(0, *inner, degree) for inner in combinations(range(1, degree), size - 1)]
            parts.append((np.diff(cuts) @ supports).reshape(-1, nstates))
        exponents = np.concatenate(parts)
        for flip in flips:
            exponents = exponents[exponents @ flip % 2 == 0]
        kept.append(exponents[np.lexsort(-exponents.T[::-1])])
    return np.concatenate(kept)


class _Products:
    """Evaluates monomials as products of two halves, in log2(degree) array operations."""

    def __init__(self, exponents: Array) -> None:
        self.size = len(exponents)
        width = max(2, 1 << int(exponents.sum(axis=1).max() - 1).bit_length())
        # Each row lists its factors; the index past the last state is the constant 1.
        factors = (np.arange(width) >= exponents.cumsum(axis=1)[:, :, None]).sum(axis=1)
        self.levels: list[tuple[Array, Array]] = []
        while factors.shape[1] > 2:
            halves = np.concatenate([factors[:, 0::2], factors[:, 1::2]])
            factors, index = np.unique(halves, axis=0, return_inverse=True)
            left, right = index.reshape(2, -1)
            self.levels.insert(0, (left, right))
        self.levels.insert(0, (factors[:, 0].copy(), factors[:, 1].copy()))

    def __call__(self, z: Array) -> Array:
        if z.ndim == 1:
            table = np.concatenate((z, _ONE))
            for left, right in self.levels:
                table = table[left] * table[right]
            return table
        table = np.concatenate((z, np.ones((1, z.shape[1]))))
        for left, right in self.levels:
            product = table.take(left, 0)
            product *= table.take(right, 0)
            table = product
        return table

    def blocks(self, count: int) -> Iterator[slice]:
        return blocks(count, max(32, _CACHE_SIZED // self.size))

    def combine(self, coefficients: Array, z: Array) -> Array:
        """Return ``coefficients @ self(z)`` in bounded memory."""
        if z.ndim == 1 or z.shape[1] * self.size <= _CACHE_SIZED:
            return coefficients.dot(self(z))
        parts = [coefficients @ self(z[:, block]) for block in self.blocks(z.shape[1])]
        return np.concatenate(parts, axis=-1)


class Monomials(Functions):
    """The monomials z**e for each row e of `exponents`."""

    degree: int

    def __init__(self, exponents: Array) -> None:
        self.exponents = exponents
        self.size, self.nstates = exponents.shape
        self.degree = int(exponents.sum(axis=1).max())
        # d psi[term] / d z[state] = power * lowered[row]
        self.term, self.state = np.nonzero(exponents)
        self.power = exponents[self.term, self.state].astype(float)

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        derivatives = self.exponents[self.term] - np.eye(self.nstates, dtype=int)[self.state]
        lowered, row = np.unique(derivatives, axis=0, return_inverse=True)
        return lowered, row.reshape(-1)

    @property
    def lowered_exponents(self) -> Array:
        return self._derivatives[0]

    @property
    def row(self) -> Array:
        return self._derivatives[1]

    @cached_property
    def lowered(self) -> _Products:
        return _Products(self.lowered_exponents)

    @cached_property
    def products(self) -> _Products:
        return _Products(self.exponents)

    def quadratic_weights(self, S: Array) -> Array:
        """Return the weights of z'Sz on the quadratic members, in their order."""
        quadratic = self.exponents[self.exponents.sum(axis=1) == 2]
        first, last = quadratic.argmax(axis=1), quadratic.cumsum(axis=1).argmax(axis=1)
        return np.where(first == last, 1, 2) * S[first, last]

    def contains(self, other: "Monomials") -> bool:
        return set(map(bytes, other.exponents)) <= set(map(bytes, self.exponents))

    def gradient_coefficients(self, weights: Array) -> Array:
        coefficients = np.zeros((*weights.shape[:-1], self.nstates, self.lowered.size))
        coefficients[..., self.state, self.row] = self.power * weights[..., self.term]
        return coefficients.reshape(-1, self.lowered.size)

    def value(self, weights: Array, z: Array) -> Array:
        return self.products.combine(weights, z)

    def gradient_function(self, weights: Array) -> Callable[[Array], Array]:
        return partial(self.lowered.combine, self.gradient_coefficients(weights))

    def tabulate(self, z: Array) -> Tabulated:
        return _TabulatedMonomials(self, z)


class _TabulatedMonomials(Tabulated):
    def __init__(self, basis: Monomials, z: Array) -> None:
        self.basis = basis
        self.z = np.where(np.abs(z) < 1e-30, 1e-30, z)  # `along` divides by z
        self.powers = basis.exponents.astype(float)
        self.blocks = list(basis.lowered.blocks(z.shape[1]))
        room = _MOST_TABULATED // (basis.lowered.size * self.blocks[0].stop)
        self.kept = [basis.lowered(self.z[:, block]) for block in self.blocks[:room]]

    @property
    def tables(self) -> Iterator[tuple[slice, Array]]:
        for i, block in enumerate(self.blocks):
            kept = i < len(self.kept)
            yield block, self.kept[i] if kept else self.basis.lowered(self.z[:, block])

    def gradient(self, weights: Array) -> Array:
        coefficients = self.basis.gradient_coefficients(weights)
        return np.concatenate([coefficients @ table for _, table in self.tables], axis=1)

    def adjoint(self, field: Array) -> Array:
        basis = self.basis
        moments = np.zeros((basis.lowered.size, basis.nstates))
        for block, table in self.tables:
            moments += table @ field[:, block].T
        return np.bincount(basis.term, basis.power * moments[basis.row, basis.state], basis.size)

    def along(self, field: Array, points: Array) -> Array:
        # grad(z**e) . d = z**e (e . d / z): one matrix product serves all states.
        z = self.z[:, points]
        result = self.powers @ (field[:, points] / z)
        for part in self.basis.products.blocks(z.shape[1]):
            result[:, part] *= self.basis.products(z[:, part])
        return result

    def values(self, points: Array) -> Array:
        return self.basis.products(self.z[:, points])
