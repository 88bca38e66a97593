"""The constraints of a manoeuvre, along the way or at its end."""

from typing import Any

import numpy as np

from ..._model.calls import quantities_of, read_constraints, sizes_of
from ..._numerics.arrays import unbounded
from ..._reading.constraint_lists import ConstraintEntry, linear_rows, row_names
from ..._reading.parameters import copied
from ..._types import Array, Params


class Quantities:
    """A list of constraints as one function and its bounds."""

    def __init__(self, given: Any, name: str, t: float, x: Array, u: Array, params: Params) -> None:
        self.entries: list[ConstraintEntry] = read_constraints(copied(given), name, timed=True)
        sizes = sizes_of(self.entries, x, u, params, "the initial state", t)
        pairs = list(zip(self.entries, sizes, strict=True))
        self.names = row_names(self.entries, sizes)
        self.bounds = np.hstack([np.zeros((2, 0)), *(entry.edges(size) for entry, size in pairs)])
        self._matrix = linear_rows(self.entries, sizes, len(x) + len(u))
        self._kept = np.isfinite(self.bounds).any(axis=0)

    def take_box(self, n: int, inputs: list[str]) -> tuple[Array, list[str]]:
        """Take out the rows that bound one input. Return those bounds, and a name for each pair."""
        box, names = unbounded(len(inputs)), list(inputs)
        for i in np.flatnonzero((np.count_nonzero(self._matrix, axis=1) == 1) & self._kept):
            if (j := int(np.flatnonzero(self._matrix[i])[0]) - n) >= 0:
                low, high = np.sort(self.bounds[:, i] / self._matrix[i, n + j])
                box[:, j], self._kept[i] = (max(box[0, j], low), min(box[1, j], high)), False
                names[j] = f"{self.names[i]} (the limits of {inputs[j]})"
                if box[0, j] > box[1, j]:
                    raise ValueError(f"the limits on {inputs[j]}, together, are an empty set")
        return box, names

    def state_box(self, n: int) -> Array:
        """Return the bounds of the rows that are one state."""
        box = unbounded(n)
        for i, j in np.argwhere(
            (self._matrix[:, :n] == 1) & (np.abs(self._matrix).sum(axis=1) == 1)[:, None]
        ):
            box[:, j] = self.bounds[:, i]
        return box

    def kept(self) -> tuple[list[str], Array]:
        return np.array(self.names, str)[self._kept].tolist(), self.bounds[:, self._kept]

    def __call__(self, t: Any, x: Array, u: Array, params: Params) -> Array:
        if not self._kept.any():
            return x[:0]
        return quantities_of(self.entries, x, u, params, t)[self._kept]
