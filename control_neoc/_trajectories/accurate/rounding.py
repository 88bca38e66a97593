"""The problem with its corners rounded, for a solver that needs second derivatives."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ..._errors import SynthesisError
from ..._model.model import Model
from ..._model.symbols import adopt, apply
from ..._model.table import OPERATIONS, Table
from ..._model.tracing import is_symbolic
from ..._types import Array, Params
from .program import solve
from .task import Nodes, Optimum, Task

WIDTH = "(rounding)"  # the parameter that holds a corner's width, as a share of its argument's size
_WIDTHS = (3e-2, 1e-2, 3e-3, 1e-3, 3e-4)
CORNER_ITERATIONS = 200  # after which a problem with corners is taken to be stuck at one
_CORNERS = ("fabs", "minimum", "maximum")


def rounded(task: Task, points: list[Array]) -> Task | None:
    """Return the task with `abs`, `min` and `max` rounded, if it has any and a trace.

    `points` are typical arguments of its models.
    """
    models = [_rounded(model, task.params, points) for model in (task.stage, task.final)]
    if models == [task.stage, task.final]:
        return None
    return task._replace(stage=models[0], final=models[1], params=task.params | {WIDTH: _WIDTHS[0]})


def solve_by_stages(
    task: Task, nodes: Nodes, guess: Array, scale: Array, cost: float | None
) -> Optimum:
    """As `solve`. Rounded corners are sharpened in turn, since Newton overshoots a sharp one."""
    if WIDTH not in task.params:
        return solve(task, nodes, guess, scale, cost)
    found: list[Optimum] = []
    for k, width in enumerate(_WIDTHS):
        if k > 1:  # what rests in a corner lies a fixed share of the width from it
            share = (width - _WIDTHS[k - 1]) / (_WIDTHS[k - 1] - _WIDTHS[k - 2])
            guess = guess + share * (guess - found[-2].w)
        sharper = task._replace(params=task.params | {WIDTH: width})
        try:
            found.append(solve(sharper, nodes, guess, scale, cost, CORNER_ITERATIONS))
        except SynthesisError:
            if not found:
                raise
            break
        guess, cost = found[-1].w, abs(found[-1].cost) or cost
    return found[-1]


def is_blunt(task: Task) -> bool:
    """Return whether sharpening stopped short."""
    return task.params.get(WIDTH, 0) > _WIDTHS[-1]


def _rounded(model: Model, params: Params, points: list[Array]) -> Model:
    found = model.trace(params, points)
    if not found or not set(_CORNERS) & set(found.table.operations):
        return model
    sizes: list[float] = []

    def noting(name: str, first: Array, second: Array | float = 0.0) -> Array:
        sizes.append(float(np.nanmax(np.abs(first - second))))
        return OPERATIONS[name].function(*(first, second)[: OPERATIONS[name].operands])

    with np.errstate(all="ignore"):
        rows = np.vstack([np.broadcast_to(part, (len(part), len(points[0].T))) for part in points])
        found.table.run(list(rows), found.table.program({n: partial(noting, n) for n in _CORNERS}))
    return Model(partial(_evaluated, found.table, sizes), model.size, model.name, [WIDTH], True)


def _evaluated(table: Table, sizes: list[float], *arguments: Any) -> Array:
    *arrays, params = arguments
    symbolic = is_symbolic(arrays[0])
    operations: dict[str, Callable[..., Any]] = {name: partial(apply, name) for name in OPERATIONS}
    widths = (size * params[WIDTH] for size in sizes)
    corners = {name: partial(_corner, widths, name) for name in _CORNERS}
    program = table.program(operations | corners if symbolic else corners)
    if symbolic:
        symbols: Any = table.run(list(np.concatenate(arrays)[:, 0]), program)
        return adopt(np.array(symbols, object)[:, None])
    results = table.run(list(np.concatenate(arrays)), program)
    return np.array([result + 0 * arrays[0][0] for result in results])


def _corner(widths: Iterator[Any], name: str, first: Any, second: Any = 0.0) -> Any:
    distance = np.sqrt((first - second) ** 2 + next(widths) ** 2)
    if name == "fabs":
        return distance
    return (first + second + (distance if name == "maximum" else -distance)) / 2
