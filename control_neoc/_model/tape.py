"""The record of a trace: the operations so far, and the branches that were taken."""

from collections.abc import Iterable, Sequence

import numpy as np

from .._types import Array, Params
from .table import DOT, NUMBER, OPERATIONS, Table

_MOST_OPERATIONS = 200_000
_MOST_BRANCHES = 24  # on one way through a function


class Untraceable(BaseException):
    """The function needs plain numbers. The user's `except Exception` must not hide that."""

    def __init__(self, why: str, arguments: Iterable[int] = ()) -> None:
        super().__init__(why)
        self.arguments = set(arguments)  # as plain numbers, these might let the trace go on


class Tape:
    """Slots are as in `Table`. An operation that is asked for twice is recorded once."""

    def __init__(self, width: int, params: Params) -> None:
        self.width, self.params = width, params  # the plain values of any that are symbols
        self.rows: list[tuple[str, tuple[int, ...], Array | None]] = []
        self._slots: dict[tuple[object, ...], int] = {}
        self.forced: Sequence[bool] = ()  # the answers to the first branches of this way
        self.branches: dict[int, bool] = {}  # by the slot of each test
        self.refusal: Untraceable | None = None  # kept, since the user's code may catch it

    def record(self, name: str, slots: tuple[int, ...], numbers: Array | None = None) -> int:
        key = name, slots, None if numbers is None else numbers.tobytes()
        if key not in self._slots:
            if len(self.rows) > _MOST_OPERATIONS:
                raise self.refuse("it takes too many scalar operations")
            self._slots[key] = self.width + len(self.rows)
            self.rows.append((name, slots, numbers))
        return self._slots[key]

    def refuse(self, why: str, slots: Iterable[int] = ()) -> Untraceable:
        arguments = (slot for slot in self._ancestors(slots) if slot < self.width)
        self.refusal = Untraceable(why, arguments)
        return self.refusal

    def decide(self, slot: int) -> bool:
        """Answer an `if`. The trace comes back for the other answer."""
        if slot not in self.branches:
            if (taken := len(self.branches)) >= _MOST_BRANCHES:
                raise self.refuse("it branches in too many ways")
            self.branches[slot] = self.forced[taken] if taken < len(self.forced) else True
        return self.branches[slot]

    def _ancestors(self, slots: Iterable[int]) -> set[int]:
        found = set(slots)
        for slot in range(max(found, default=0), self.width - 1, -1):
            if slot in found:
                found.update(self.rows[slot - self.width][1])
        return found

    def table(self, results: Sequence[int]) -> Table:
        """Return the operations that these slots need."""
        kept = sorted(slot for slot in self._ancestors(results) if slot >= self.width)
        places = np.arange(self.width + len(self.rows))
        places[kept] = self.width + np.arange(len(kept))
        rows = [self.rows[slot - self.width] for slot in kept]
        operands, count = np.zeros((len(rows), 3), int), 0
        numbers, terms = [np.zeros(0)], [np.zeros(0, int)]
        for row, (name, slots, constants) in zip(operands, rows, strict=True):
            if name in OPERATIONS:
                row[: len(slots)] = places[list(slots)]
                continue
            assert constants is not None and name in (DOT, NUMBER)
            row[:2] = count, (count := count + len(constants))
            numbers.append(constants)
            terms.append(places[list(slots)] if slots else np.zeros(1, int))
        names, (values, reads) = tuple(r[0] for r in rows), map(np.concatenate, (numbers, terms))
        return Table(self.width, names, operands, values, reads, places[list(results)])
