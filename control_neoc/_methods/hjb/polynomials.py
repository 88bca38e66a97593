"""The polynomial bases that a design may try, and the limits on their size."""

from collections.abc import Iterator

import numpy as np

from ..._types import Array
from .equation.monomials import Monomials, count_monomials, monomial_exponents

MOST_TERMS = 5000
MOST_NODES = 500_000
_MOST_LISTED = 300_000  # monomials enumerated before symmetry thins them
_DEGREES = (4, 6, 8, 10, 12, 16, 20)


def gauss_order(nstates: int, degree: int | None) -> int:
    """Return nodes per axis: exact for a linear plant, and far more where that is cheap."""
    return max(3 * (degree or 4) // 2 + 1, min(int(4100 ** (1 / nstates)), 60))


class Polynomials:
    """Bases without the terms that `flips` rule out, for states of the given `importance`."""

    def __init__(
        self, importance: Array, flips: Array, galerkin: bool, quick: bool = False
    ) -> None:
        self.importance, self.flips, self.galerkin = importance, flips, galerkin
        self.nstates, self._quick = len(importance), quick

    def _terms(self, lowest: int, highest: int, coupling: int, most: int) -> Array | None:
        """List monomials, unless there are more than `most`."""
        even = self.flips.all(axis=1).any()
        degrees = [d for d in range(lowest, min(highest, 200) + 1) if d % 2 == 0 or not even]
        listed = count_monomials(self.nstates, degrees, coupling)
        if highest > 200 or listed > min(_MOST_LISTED, 2 * most * (len(self.flips) + 1)):
            return None
        exponents = monomial_exponents(self.nstates, degrees, coupling, self.flips)
        return exponents if len(exponents) <= most else None

    def _complete(self, degree: int, most: int = MOST_TERMS) -> Array | None:
        if self.galerkin and gauss_order(self.nstates, degree) ** self.nstates > MOST_NODES:
            return None
        return self._terms(2, degree, self.nstates, most)

    def complete(self, degree: int) -> Monomials:
        """Return all monomials up to `degree`, or refuse before anything large is allocated."""
        if (exponents := self._complete(degree)) is not None:
            return Monomials(exponents)
        fits = 1
        while fits < degree and self._complete(fits + 1) is not None:
            fits += 1
        other = 'projection="least-squares"' if self.galerkin else "a reduced model"
        nodes = f" and {MOST_NODES} quadrature nodes" if self.galerkin else ""
        raise ValueError(
            f"degree {degree} in {self.nstates} states is too large for the size limit of "
            f"{MOST_TERMS} terms{nodes}; "
            + (f"degree={fits} would fit" if fits > 1 else f"no degree fits, so use {other}")
        )

    def require_room(self, size: int, degree: int | None) -> None:
        """Refuse a basis of the user's that is past the size limits."""
        if size > MOST_TERMS:
            raise ValueError(
                f"basis has {size} terms, past the size limit of {MOST_TERMS}; use fewer"
            )
        if self.galerkin and gauss_order(self.nstates, degree) ** self.nstates > MOST_NODES:
            self.complete(degree or 4)

    @property
    def budget(self) -> int:
        """The most terms of a default design: about a second for few states, ten for many."""
        n = self.nstates
        if n <= 2 or self.galerkin:
            return 250
        if self._quick and n > 4:  # beyond this, the extremals method gains more in less time
            return 500 if n <= 6 else 800
        return 600 if n <= 4 else min(max(1100, 13 * (n - 1) ** 2), 2600)

    @property
    def limit(self) -> str:
        """What ends `increasing`."""
        if self._complete(_DEGREES[-1], self.budget) is None:
            return f"budget of {self.budget} terms reached"
        return f"degree {_DEGREES[-1]} is the highest that is tried"

    def increasing(self, below: int = 21) -> Iterator[Monomials]:
        """Yield ever larger bases, within the budget."""
        budget = self.budget
        previous, reached = self.complete(2).exponents, 2
        for degree in (d for d in _DEGREES if d < below):
            if (exponents := self._complete(degree, budget)) is None:
                if reached <= 4 and not self.galerkin and len(previous) < 0.9 * budget:
                    extra = self._likeliest(reached + 1, degree, budget - len(previous))
                    yield Monomials(np.vstack([previous, extra]))
                return
            previous, reached = exponents, degree
            yield Monomials(exponents)

    def _likeliest(self, lowest: int, highest: int, count: int) -> Array:
        """Return `count` monomials: those in the fewest states, and of them in the costliest."""
        found = np.zeros((0, self.nstates), int)
        for coupling in range(1, highest + 1):
            more = self._terms(lowest, highest, coupling, _MOST_LISTED)
            found = found if more is None else more
            if more is None or len(found) >= count:
                break
        order = np.lexsort((-found @ self.importance, np.count_nonzero(found, axis=1)))
        return found[np.sort(order[:count])]
