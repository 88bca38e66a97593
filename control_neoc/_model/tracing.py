"""From a function to a `Table`, by calling it on symbols once for each way through it."""

import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._types import Array, Params
from .reading.parameters import copied
from .rewiring import rewired
from .symbols import Symbol, adopt, apply, slot_of
from .table import Table
from .tape import Tape, Untraceable

_MOST_WAYS = 128


class Trace(NamedTuple):
    table: Table  # of the vectors end to end, and then of these parameters
    names: tuple[str, ...]
    params: Params  # the values at which the others were fixed

    def column(self, params: Params) -> Array:
        """Return the traced parameters. Any of them may hold a value for each point."""
        values = [params[name] for name in self.names]
        if np.ndarray in map(type, values):
            values = list(np.broadcast_arrays(*values))
        return np.array(values, float).reshape(len(values), -1 if values else 1)


def is_symbolic(array: Any) -> bool:
    return array.dtype == object


def has_symbols(params: Params) -> bool:
    return Symbol in map(type, params.values())


def trace(
    function: Callable[..., Any], widths: Sequence[int], params: Params, names: Sequence[str]
) -> Trace:
    """Trace ``function(*vectors, params)``, with as many of `names` as can be left as symbols."""
    while True:
        try:
            table = _table(function, widths, params, names)
            return Trace(table, tuple(names), copied(params, whole=True))
        except Untraceable as error:
            if not names:
                raise
            needed = {slot - sum(widths) for slot in error.arguments}
            only_parameters = needed and min(needed) >= 0
            names = [name for j, name in enumerate(names) if only_parameters and j not in needed]


def _table(
    function: Callable[..., Any], widths: Sequence[int], params: Params, names: Sequence[str]
) -> Table:
    tape, ways = Tape(sum(widths) + len(names), params), iter(range(_MOST_WAYS))
    symbols = np.array([Symbol(tape, slot) for slot in range(tape.width)], object)
    *vectors, traced = np.split(symbols, np.cumsum(widths))
    failures = []

    def follow(forced: list[bool]) -> list[Any] | None:
        """Return the results of all ways that begin so; None if the function raises on each."""
        if next(ways, None) is None:
            raise tape.refuse("it branches in too many ways")
        tape.forced, tape.branches, results = forced, {}, None
        given = copied(params, whole=True) | dict(zip(names, traced, strict=True))
        try:
            with np.errstate(all="ignore"):
                results = list(
                    entries(rewired(function)(*(adopt(v.copy()) for v in vectors), given))
                )
        except (TypeError, AttributeError) as error:
            tape.refusal = tape.refusal or _refusal(error)
        except (Exception, Untraceable) as error:
            failures.append(error)
            tape.refusal = error if isinstance(error, Untraceable) else tape.refusal
        if tape.refusal:
            raise tape.refusal
        tests, answers = list(tape.branches), list(tape.branches.values())
        for depth in reversed(range(len(forced), len(tests))):
            results = _merged(
                Symbol(tape, tests[depth]), results, follow([*answers[:depth], False])
            )
        return results

    if (results := follow([])) is None:
        raise _refusal(failures[0])
    try:
        return tape.table([slot_of(tape, item) for item in results])
    except (TypeError, ValueError) as error:  # it returned something other than real numbers
        raise _refusal(error) from None


def _merged(test: Symbol, yes: list[Any] | None, no: list[Any] | None) -> list[Any] | None:
    if not (size := len(yes or no or ())):
        return None
    yes, no = yes or [np.nan] * size, no or [np.nan] * size
    if len(yes) != len(no):
        raise test.tape.refuse("the number of its results varies")
    return [
        a if slot_of(test.tape, a) == slot_of(test.tape, b) else apply("where", test, a, b)
        for a, b in zip(yes, no, strict=True)
    ]


def entries(result: Any) -> Iterator[Any]:
    if isinstance(result, np.ndarray):
        result = np.asarray(result).ravel().tolist()
    for item in result if isinstance(result, (list, tuple)) else [result]:
        if isinstance(item, (list, tuple, np.ndarray)):
            yield from entries(item)
        else:
            yield item


def _refusal(error: BaseException) -> Untraceable:
    return Untraceable(f"a trace raises {error!r:.80}").with_traceback(error.__traceback__)


def explained(error: Untraceable) -> str:
    """Say why a trace stopped, and at which of the user's lines."""
    libraries = ("control_neoc.", "numpy", "scipy")
    places = [
        f" (line {line}, in {frame.f_code.co_name})"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not (frame.f_globals.get("__name__") or "").startswith(libraries)
    ]
    return str(error) + "".join(places[-1:])
