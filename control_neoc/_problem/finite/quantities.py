"""The constraints of a manoeuvre, along the way or at its end."""

from typing import Any

import numpy as np

from ..._model.calls import quantities_of, read_constraints, sizes_of
from ..._model.reading.constraint_lists import ConstraintEntry, linear_rows, row_names
from ..._model.reading.parameters import copied, evaluated
from ..._model.rewiring import rewired
from ..._model.symbols import adopt
from ..._model.tracing import entries, is_symbolic
from ..._numerics.arrays import unbounded
from ..._types import Array, Params

_NUDGE = 1e-6  # of a parameter, to see which bounds follow it


class Quantities:
    """A list of constraints as one function and its bounds.

    The list may be a function of the parameters. The bounds stay the nominal ones all the same:
    where one moves, its quantity is moved the other way, and so has a row for each side.
    """

    def __init__(self, given: Any, name: str, t: float, x: Array, u: Array, params: Params) -> None:
        self._source, self._name, self._width = copied(given), name, len(x) + len(u)
        self._entries = self._read(params)
        self._sizes = sizes_of(self._entries, x, u, params, "the initial state", t)
        self._bounds, self._matrix = self._numbers(params)
        self._names = row_names(self._entries, self._sizes)
        self._kept = np.array(np.isfinite(self._bounds).any(axis=0))
        self._moving = np.zeros(len(self._names), bool)
        self._equal = np.equal(*self._bounds)
        for name, value in params.items() if callable(given) else ():
            if isinstance(value, (float, int, list, np.ndarray)) and not isinstance(value, bool):
                self._note_changes(params, name)

    def _read(self, params: Params, symbolic: bool = False) -> list[ConstraintEntry]:
        if symbolic:
            return read_constraints(rewired(self._source)(params), self._name, timed=True)
        return read_constraints(evaluated(self._name, self._source, params), self._name, timed=True)

    def _numbers(self, params: Params) -> tuple[Array, Array]:
        """Return the bounds, and a row for each linear quantity."""
        listed = self._read(params)
        matrix = linear_rows(listed, self._sizes, self._width)
        edges = (entry.edges(size) for entry, size in zip(listed, self._sizes, strict=True))
        return np.hstack([np.zeros((2, 0)), *edges]), matrix

    def _changes(self, bounds: Array, matrix: Array) -> Array:
        return (bounds != self._bounds).any(axis=0) | (matrix != self._matrix).any(axis=1)

    def _note_changes(self, params: Params, name: str) -> None:
        for step in (_NUDGE, -_NUDGE):  # one way may cross two bounds that meet
            try:
                value = np.asarray(params[name], float)
                value = value + step * np.where(value == 0, 1, np.abs(value))
                bounds, matrix = self._numbers(params | {name: value})
            except (TypeError, ValueError, IndexError):  # it is no real quantity, or at its edge
                continue
            self._moving |= self._changes(bounds, matrix)
            self._equal &= np.equal(*bounds)

    def require_form(self, params: Params) -> None:
        """Refuse parameters at which the list is not what its rows describe."""
        bounds, matrix = self._numbers(params)
        wrong = self._changes(bounds, matrix) & ~self._moving
        wrong |= (np.isfinite(bounds) != np.isfinite(self._bounds)).any(axis=0)
        wrong |= self._equal & np.not_equal(*bounds)
        for i in np.flatnonzero(wrong)[:1]:
            raise ValueError(
                f"{self._names[i]} has another form at these parameters than near the nominal "
                "ones; make a new design with params="
            )

    def take_box(self, n: int, inputs: list[str]) -> tuple[Array, list[str]]:
        """Take out the rows that bound one input. Return those bounds, and a name for each pair."""
        box, names = unbounded(len(inputs)), list(inputs)
        single = np.count_nonzero(self._matrix, axis=1) == 1
        for i in np.flatnonzero(single & self._kept & ~self._moving):
            if (j := int(np.flatnonzero(self._matrix[i])[0]) - n) >= 0:
                low, high = np.sort(self._bounds[:, i] / self._matrix[i, n + j])
                box[:, j], self._kept[i] = (max(box[0, j], low), min(box[1, j], high)), False
                names[j] = f"{self._names[i]} (the limits of {inputs[j]})"
                if box[0, j] > box[1, j]:
                    raise ValueError(f"the limits on {inputs[j]}, together, are an empty set")
        return box, names

    def state_box(self, n: int) -> Array:
        """Return the bounds of the rows that are one state."""
        box = unbounded(n)
        for i, j in np.argwhere(
            (self._matrix[:, :n] == 1) & (np.abs(self._matrix).sum(axis=1) == 1)[:, None]
        ):
            box[:, j] = self._bounds[:, i]
        return box

    def _rows(self) -> list[tuple[int, int | None]]:
        """Return each row's quantity, and the side whose move it takes up, if any."""
        rows: list[tuple[int, int | None]] = []
        for i in np.flatnonzero(self._kept).tolist():
            if not self._moving[i]:
                rows.append((i, None))
            elif self._equal[i]:
                rows.append((i, 0))
            else:
                rows += [(i, side) for side in (0, 1) if np.isfinite(self._bounds[side, i])]
        return rows

    def kept(self) -> tuple[list[str], Array]:
        """Return the rows' names and bounds."""
        rows = self._rows()
        bounds = unbounded(len(rows))
        for k, (i, side) in enumerate(rows):
            sides = slice(None) if side is None or self._equal[i] else side
            bounds[sides, k] = self._bounds[sides, i]
        return [self._names[i] for i, _ in rows], bounds

    def __call__(self, t: Any, x: Array, u: Array, params: Params) -> Array:
        if not self._kept.any():
            return x[:0]
        if not callable(self._source):
            return quantities_of(self._entries, x, u, params, t)[self._kept]
        listed = self._read(params, is_symbolic(x))
        values, bounds = quantities_of(listed, x, u, params, t), (list[Any](), list[Any]())
        for entry, size in zip(listed, self._sizes, strict=True):
            for edges, given in zip(bounds, (entry.low, entry.high), strict=True):
                items = list(entries(given))
                edges.extend(items * (size // len(items)))
        moved = [
            values[i] if side is None else values[i] - (bounds[side][i] - self._bounds[side, i])
            for i, side in self._rows()
        ]
        return adopt(np.array(moved, values.dtype))
