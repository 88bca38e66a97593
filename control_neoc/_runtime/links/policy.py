"""What a running controller asks of a law, whether it comes from a design or from arrays."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._types import Array
from ..online.plan import Plans


class TrimColumns(NamedTuple):
    """Each has a column for every run, or one for all."""

    states: Array  # all of the law's
    inputs: Array  # all of the plant's
    drift: Array  # the update of the plant's states, in steady motion


class Policy(Protocol):
    @property
    def trim(self) -> TrimColumns: ...

    def deviation(self, dx: Array) -> Array:
        """Return du for the controlled inputs, before any limits."""

    def restrained(self, x: Array, demand: Array) -> Array:
        """Return the controlled inputs nearest to `demand` that keep the limits."""


class Planned(Policy, Protocol):
    """A law that plans at each sample."""

    @property
    def given(self) -> Array:
        """What a plan must know of a sample at which this is the law."""

    def planned(self, x: Array, plan: Array, given: Array | None = None) -> Plans:
        """Improve the last plan. `given` has an axis for the samples, if some are known ahead."""


class PerRun:
    """A law for each run."""

    def __init__(self, laws: Sequence[Any]) -> None:
        self._laws = laws
        self.trim = TrimColumns(*map(np.hstack, zip(*(law.trim for law in laws), strict=True)))

    def deviation(self, dx: Array) -> Array:
        return np.hstack([law.deviation(dx[:, [k]]) for k, law in enumerate(self._laws)])

    @property
    def given(self) -> Array:
        return np.hstack([law.given for law in self._laws])

    def planned(self, x: Array, plan: Array, given: Array | None = None) -> Plans:
        parts = (
            law.planned(x[:, [k]], plan[:, [k]], None if given is None else given[..., [k]])
            for k, law in enumerate(self._laws)
        )
        return Plans(*(np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)))

    def restrained(self, x: Array, demand: Array) -> Array:
        return np.hstack(
            [law.restrained(x[:, [k]], demand[:, [k]]) for k, law in enumerate(self._laws)]
        )
