"""The initial states that matter: a box, or a set of typical ones."""

import math
from typing import Any

import control as ct
import numpy as np

from .._model.reading.arguments import intervals
from .._numerics.sampling import cube_cover, cube_points, cube_trials
from .._types import Array

MOST_STATES = 2000  # beyond this, the Riccati equation alone takes many minutes and gigabytes
MOST_BOX_STATES = 99
_MANY_BOX_STATES = 20  # from here on, a box is mostly noise that no plant will see
_PROBES = 23
_VERY_FEW, _ENOUGH = 5, 30  # typical starts
_SCATTER = 0.6  # of each state's size, around a single one
_INSIDE = 1 - 1e-9  # keeps points off edges on which the plant may be singular
_HINT = "give typical starts as initial_states=, an (n, k) array, in place of domain="


def require_size(nstates: int, domain: Any, initial_states: Any) -> None:
    """Refuse a problem that is too large, before any work is done on it."""
    if (domain is None) == (initial_states is None):
        raise ct.ControlArgument(
            "give exactly one of domain=, a (low, high) pair per state, and initial_states=, "
            "an (n, k) array of typical starts"
        )
    if nstates > MOST_STATES:
        raise ValueError(
            f"{nstates} states are past the size limit of {MOST_STATES}; use a reduced model"
        )
    if domain is not None and nstates > MOST_BOX_STATES:
        raise ValueError(
            f"a box in {nstates} states is too large for the size limit of {MOST_BOX_STATES}; "
            + _HINT
        )


class Domain:
    """Initial deviations from the trim, which move with it, as z = dx / scale."""

    def __init__(
        self, scale: Array, box: Array, samples: Array | None = None, room: Array | None = None
    ) -> None:
        self.scale, self._whole, self.samples = scale, box, samples
        self.box = box if room is None else box.clip(*(_INSIDE * room / scale))
        self._room = None if room is None else _INSIDE * (room / scale)[:, :, None]
        rng = np.random.default_rng(0)
        if samples is None:
            self.probes = self.in_box(rng.uniform(size=(len(scale), _PROBES)))
        else:
            self.probes = self._blends(self._pairs(_PROBES, rng), rng)

    @classmethod
    def from_box(cls, domain: Any, names: list[str], trim: Array) -> "Domain":
        edges = intervals(domain, "domain", names)
        offsets = edges - trim
        scale = np.abs(offsets).max(axis=0)
        low, high = offsets / scale
        for i in np.flatnonzero((low > 1e-6) | (high < -1e-6)):
            raise ValueError(
                f"domain must contain the trim, but {names[i]}={trim[i]:.6g} is "
                f"outside ({edges[0, i]:g}, {edges[1, i]:g}); give the domain in the plant's own "
                "coordinates, or pass equilibrium="
            )
        return cls(scale, _INSIDE * np.array([np.minimum(low, 0), np.maximum(high, 0)]))

    @classmethod
    def from_states(cls, dx: Array, typical: Array) -> "Domain":
        """`typical` sizes stand in for those of states in which all starts are at the trim."""
        spread = np.abs(dx).max(axis=1)
        if not spread.any():
            raise ValueError("initial_states are all at the trim; give starts away from it")
        scale = np.where(spread > 1e-6 * typical, spread, typical)
        z = dx / scale[:, None]
        return cls(scale, np.outer([-1, 1], np.ones(len(z))), z[:, np.abs(z).max(axis=0) > 0])

    def within(self, room: Array | None) -> "Domain":
        """Return the domain without the part of its box that is past the state limits."""
        return Domain(self.scale, self._whole, self.samples, room)

    @property
    def hint(self) -> str:
        """Advice for a box, or very few starts, in many states; empty otherwise."""
        if len(self.scale) <= _MANY_BOX_STATES:
            return ""
        if self.samples is not None:
            few = "the law is known only near these few initial_states; give more, to cover others"
            return few if self.samples.shape[1] < _VERY_FEW else ""
        return f"a box in {len(self.scale)} states is nearly all rough noise; {_HINT}"

    def in_box(self, shares: Array) -> Array:
        """Map points of the unit cube to the box."""
        low, high = self.box[:, :, None]
        return low + (high - low) * shares

    def _pairs(self, count: int, rng: np.random.Generator) -> Array:
        assert self.samples is not None
        return np.array(
            [np.resize(rng.permutation(self.samples.shape[1]), count) for _ in range(2)]
        )

    def _blends(self, pairs: Array, rng: np.random.Generator) -> Array:
        """Return starts like the samples: each is one of them, moved a little towards another."""
        assert self.samples is not None
        (first, second), count = pairs, pairs.shape[1]
        share, size = 0.5 * rng.uniform(size=count) ** 2, rng.uniform(0.85, 1, count)
        return size * ((1 - share) * self.samples[:, first] + share * self.samples[:, second])

    def _scattered(self, points: Array, rng: np.random.Generator) -> Array:
        """A few starts stand for their surroundings too, unless those would be rough noise."""
        assert self.samples is not None
        n, count = self.samples.shape
        if n > _MANY_BOX_STATES or count >= _ENOUGH:
            return points
        points = points + _SCATTER * (count**-0.5 - _ENOUGH**-0.5) * rng.uniform(
            -1, 1, points.shape
        )
        return points if self._room is None else points.clip(*self._room)

    def random(self, count: int, rng: np.random.Generator) -> Array:
        """Return independent starts: even over the box, or like the samples."""
        if self.samples is None:
            return self.in_box(rng.uniform(size=(len(self.scale), count)))
        pairs = rng.integers(self.samples.shape[1], size=(2, count))
        return self._scattered(self._blends(pairs, rng), rng)

    def points(self, count: int, seed: int, outer: int, order: Array) -> Array:
        """Return starts to learn from, the first `outer` of them the most extreme.

        `order` ranks the states, so that the points do not depend on how those are listed.
        """
        if self.samples is None:
            return self.in_box(cube_points(len(order), count, seed, outer)[order])
        rng = np.random.default_rng(seed)
        points = self._scattered(self._blends(self._pairs(count, rng), rng), rng)
        outer = min(3 * outer, count, self.samples.shape[1])
        points[:, :outer] = rng.permutation(self.samples, axis=1)[:, :outer]
        return points

    def test_points(self, order: Array) -> Array:
        """Return the starts from which laws are tested."""
        if self.samples is None:
            return self.in_box(cube_trials(len(order))[order])
        n, count = self.samples.shape
        return self.samples[:, :: math.ceil(count / max(40_000 // n, 64))]

    def cover(self) -> Array:
        """Return points among which a smooth function is near its largest over the domain."""
        return self.in_box(cube_cover(len(self.scale))) if self.samples is None else self.samples
