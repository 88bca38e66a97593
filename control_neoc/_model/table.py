"""A function as a table of scalar operations, which NumPy, CasADi and C can each carry out."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.special

from .._numerics.threads import blocks
from .._types import Array


class Operation(NamedTuple):
    operands: int
    function: Callable[..., Any]
    c: str  # {f} is the suffix of a float's functions


def _library(names: str, operands: int = 1) -> dict[str, Operation]:
    """Return operations that NumPy and C both have under these names."""
    listed = ", ".join(f"{{{i}}}" for i in range(operands))
    return {n: Operation(operands, getattr(np, n), f"{n}{{f}}({listed})") for n in names.split()}


def _truth(test: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda first, second: test(first, second) * 1.0


def _choose(test: Any, yes: Any, no: Any) -> Any:
    return np.where(test, yes, no) if isinstance(test, np.ndarray) else yes if test else no


OPERATIONS = {
    "add": Operation(2, operator.add, "{0} + {1}"),
    "subtract": Operation(2, operator.sub, "{0} - {1}"),
    "multiply": Operation(2, operator.mul, "{0} * {1}"),
    "divide": Operation(2, operator.truediv, "{0} / {1}"),
    "negative": Operation(1, operator.neg, "-{0}"),
    "less": Operation(2, _truth(operator.lt), "{0} < {1}"),
    "less_equal": Operation(2, _truth(operator.le), "{0} <= {1}"),
    "equal": Operation(2, _truth(operator.eq), "{0} == {1}"),
    "where": Operation(3, _choose, "{0} != 0 ? {1} : {2}"),
    "minimum": Operation(2, np.minimum, "{1} < {0} ? {1} : {0}"),
    "maximum": Operation(2, np.maximum, "{1} > {0} ? {1} : {0}"),
    "sign": Operation(1, np.sign, "(real)(({0} > 0) - ({0} < 0))"),
    "erf": Operation(1, scipy.special.erf, "erf{f}({0})"),
    **_library("pow atan2 fmod", 2),
    **_library("fabs sqrt exp expm1 log log1p floor sin cos tan sinh cosh tanh"),
    **_library("asin acos atan asinh acosh atanh"),
}
NUMBER, DOT = "number", "dot"

_GROUP_COST = 4  # calls of NumPy for a group of like operations, against one for each alone
_BLOCK_NUMBERS = 400_000  # in the workspace of a wide table


@dataclass(frozen=True, eq=False)
class Table:
    """The first `width` slots hold the arguments, and each operation fills one more.

    The operands of a `NUMBER` or a `DOT` are a range of `numbers`. A `DOT` is a row of a constant
    matrix: the sum of those numbers, each times the slot that `terms` has in the same place.
    """

    width: int
    operations: tuple[str, ...]
    operands: Array  # (len(operations), 3)
    numbers: Array
    terms: Array
    results: Array  # slots

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, tuple(getattr(self, name) for name in self.__dataclass_fields__)

    @cached_property
    def work(self) -> int:
        """The number of scalar operations."""
        return len(self.operations) + 2 * int(np.count_nonzero(self.terms))

    def sources(self, row: int) -> list[int]:
        """Return the slots that an operation reads."""
        name, operands = self.operations[row], self.operands[row].tolist()
        if name in OPERATIONS:
            return operands[: OPERATIONS[name].operands]
        return self.terms[operands[0] : operands[1]].tolist() if name == DOT else []

    def program(self, functions: Mapping[str, Callable[..., Any]]) -> list[Callable[..., Any]]:
        """Return a step for each operation, with `functions` in place of NumPy's."""
        steps = []
        for row, name in enumerate(self.operations):
            numbers, slots = self.numbers[slice(*self.operands[row, :2])], self.sources(row)
            if name in OPERATIONS:
                steps.append(_step(functions.get(name, OPERATIONS[name].function), *slots))
            else:
                steps.append(_dot(numbers.tolist(), slots) if slots else _constant(numbers[0]))
        return steps

    def run(self, arguments: Sequence[Any], program: list[Any] | None = None) -> list[Any]:
        """Evaluate on anything that has arithmetic: numbers, rows of numbers, or symbols."""
        values = list(arguments)
        for step in program or self._program:
            values.append(step(values))
        return [values[slot] for slot in self.results.tolist()]

    @cached_property
    def _program(self) -> list[Callable[..., Any]]:
        return self.program({})

    @cached_property
    def _wide(self) -> "_Wide | None":
        wide = _Wide(self)
        return wide if _GROUP_COST * (len(wide.groups) + 3) < self.work else None

    def __call__(self, *parts: Array) -> Array:
        """Evaluate at the columns of `parts`, stacked. A part of one column serves for all."""
        count = max(part.shape[1] for part in parts) if all(p.shape[1] for p in parts) else 0
        result = np.empty((len(self.results), count))
        with np.errstate(all="ignore"):
            if (count > 1 or self.width > 50) and self._wide:
                for block in blocks(count, max(_BLOCK_NUMBERS // self._wide.size, 32)):
                    cut = [part[:, block] if part.shape[1] > 1 else part for part in parts]
                    self._wide(cut, result[:, block])
                return result
            rows = [row for p in parts for row in (p[:, 0] if p.shape[1] == 1 else p)]
            for i, value in enumerate(self.run(rows)):
                result[i] = value
        return result


def _step(function: Callable[..., Any], a: int, b: int = -1, c: int = -1) -> Callable[..., Any]:
    if b < 0:
        return lambda v: function(v[a])
    return (lambda v: function(v[a], v[b])) if c < 0 else lambda v: function(v[a], v[b], v[c])


def _constant(number: float) -> Callable[..., Any]:
    return lambda v: number


def _dot(numbers: list[float], slots: list[int]) -> Callable[..., Any]:
    return lambda v: sum(v[slot] * number for number, slot in zip(numbers, slots, strict=True))


class _Wide:
    """A table with like operations side by side, so that one call of NumPy serves many states."""

    def __init__(self, table: Table) -> None:
        depths, members = [0] * table.width, dict[tuple[int, str], list[int]]()
        for row, name in enumerate(table.operations):
            depths.append(1 + max((depths[slot] for slot in table.sources(row)), default=-1))
            members.setdefault((depths[-1], name), []).append(row)
        self.size, self._width = len(depths), table.width
        places, self.groups, start = np.arange(self.size), [], table.width
        for (_, name), rows in sorted(members.items()):
            target = slice(start, start := start + len(rows))
            places[table.width + np.array(rows)] = np.arange(target.start, target.stop)
            operands = table.operands[rows].T
            if name in OPERATIONS:
                reads = [_compact(places[slots]) for slots in operands[: OPERATIONS[name].operands]]
                self.groups.append((target, OPERATIONS[name].function, reads))
            elif name == DOT:
                self.groups.append((target, *_product(table, operands, places)))
            else:
                self.groups.append((target, table.numbers[operands[0], None].view, []))
        self._results = _compact(places[table.results])

    def __call__(self, parts: list[Array], result: Array) -> None:
        values, start = np.empty((self.size, result.shape[1])), 0
        for part in parts:
            values[start : (start := start + len(part))] = part
        for target, function, reads in self.groups:
            values[target] = function(*[values[read] for read in reads])
        result[:] = values[self._results]


def _compact(slots: Array) -> Any:
    """Return an index of these slots that, where it can, makes no copy."""
    steps = np.diff(slots)
    if len(slots) and not steps.any():
        return slice(slots[0], slots[0] + 1)
    return slice(slots[0], slots[-1] + 1) if len(slots) and (steps == 1).all() else slots


def _product(table: Table, ranges: Array, places: Array) -> tuple[Callable[..., Any], list[Any]]:
    entries = np.concatenate([np.arange(start, stop) for start, stop in ranges[:2].T])
    used, columns = np.unique(places[table.terms[entries]], return_inverse=True)
    starts = np.append(0, np.cumsum(ranges[1] - ranges[0]))
    matrix = scipy.sparse.csr_array((table.numbers[entries], columns, starts))
    dense = 12 * matrix.nnz > np.prod(matrix.shape)
    return (matrix.toarray() if dense else matrix).dot, [_compact(used)]
