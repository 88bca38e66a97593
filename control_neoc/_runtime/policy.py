"""What a running controller asks of a law, whether it comes from a design or from arrays."""

from typing import NamedTuple, Protocol

from .._types import Array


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
