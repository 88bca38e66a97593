"""Functions of ours that call the user's, on numbers or on symbols."""

import inspect
from collections.abc import Sequence
from functools import partial
from typing import Any

import control as ct
import numpy as np

from .._types import Array, Params
from .model import Model, flat
from .plant import Plant, read_system
from .reading.constraint_lists import ConstraintEntry, entries_of
from .rewiring import rewired
from .symbols import adopt
from .tracing import entries, is_symbolic


def vector_of(function: object, *arguments: object) -> Array:
    """Call a function of the user's from within one of ours, which may be being traced."""
    if any(isinstance(item, np.ndarray) and is_symbolic(item) for item in arguments):
        return adopt(np.array(list(entries(rewired(function)(*arguments))), object))
    assert callable(function)
    return flat(function(*arguments))


def quantities_of(
    listed: list[ConstraintEntry], x: Array, u: Array, params: Params, t: Any = 0.0
) -> Array:
    parts = (_quantities(entry, t, x.copy(), u.copy(), params) for entry in listed)
    return np.concatenate([x[:0], *parts])


def _quantities(entry: ConstraintEntry, t: Any, x: Array, u: Array, params: Params) -> Array:
    if entry.function is None:
        return entry.matrix @ np.concatenate([x, u])
    if isinstance(entry.function, (Outputs, _Timed)):
        return entry.function(t, x, u, params)
    return vector_of(entry.function, x, u)


class Outputs:
    """A constraint's function: of a plant's outputs. python-control's own would ignore `params`."""

    def __init__(self, plant: Plant, matrix: Array | None) -> None:
        self._output, self._defaults, self._matrix = plant.output, plant.params, matrix

    def __call__(self, t: Any, x: Array, u: Array, params: Params) -> Array:
        outputs = vector_of(self._output, t, x, u, self._defaults | params)
        return outputs if self._matrix is None else self._matrix @ outputs


class _Timed:
    """A constraint's function of (t, x, u), and perhaps of the parameters."""

    def __init__(self, function: Any) -> None:
        self._function, self._count = function, argument_count(function)

    def __call__(self, t: Any, x: Array, u: Array, params: Params) -> Array:
        return called(self._function, self._count, t, x, u, params)


def argument_count(function: Any) -> int:
    """Return how many arguments a function needs: (x, u), (t, x, u) or (t, x, u, params)."""
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # a built-in need not say
        return 2
    positional = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    needed = sum(each.kind in positional and each.default is each.empty for each in arguments)
    return max(needed, 2)


def called(function: Any, count: int, t: Any, x: Array, u: Array, params: Params) -> Array:
    """Call a cost or a constraint with as many arguments as it takes."""
    return vector_of(function, *{2: (x, u), 3: (t, x, u)}.get(count, (t, x, u, params)))


def read_constraints(given: Any, name: str, timed: bool = False) -> list[ConstraintEntry]:
    """As `entries_of`, with constraints on outputs made to follow the design's parameters."""
    entries = entries_of(given, name)
    for k, entry in enumerate(entries):
        function = entry.function
        if argument_count(function) > 2:
            if not timed:
                raise ValueError(
                    f"the function of {entry.name} takes the time, but a regulator's limits "
                    "are functions of (x, u); only TrajectoryNEOC takes those of (t, x, u)"
                )
            entries[k] = entry._replace(function=_Timed(function))
        if inspect.isfunction(function) and function.__module__ == "control.optimal":
            known = inspect.getclosurevars(function).nonlocals.values()
            systems = [item for item in known if isinstance(item, ct.NonlinearIOSystem)]
            matrices = [item.copy() for item in known if isinstance(item, np.ndarray)]
            if systems:
                entries[k] = entry._replace(
                    function=Outputs(read_system(systems[0], 1, 1), next(iter(matrices), None))
                )
    return entries


def sizes_of(
    listed: list[ConstraintEntry], x: Array, u: Array, params: Params, where: str, t: float = 0.0
) -> list[int]:
    """Return how many quantities each entry has, by trying it at one point."""
    sizes = []
    for entry in listed:
        if entry.function is None:
            sizes.append(len(entry.checked_matrix(len(x) + len(u))))
            continue
        try:
            with np.errstate(all="ignore"):
                sizes.append(quantities_of([entry], x, u, params.copy(), t).size)
        except Exception as error:
            raise ValueError(
                f"the function of {entry.name} raised {error!r} at {where}; it is called as "
                + (f"f(t, x, u), at t={t:g}" if isinstance(entry.function, _Timed) else "f(x, u)")
            ) from error
    return sizes


def with_parameters(model: Model, nstates: int, names: Sequence[str]) -> Model:
    """Return a model of states and inputs, with these parameters as further states."""
    function = partial(_with_parameters, model.function, model.batches, nstates, tuple(names))
    return Model(function, model.size, model.name, model.names)


def _with_parameters(
    function: object,
    batches: bool,
    n: int,
    names: Sequence[str],
    x: Array,
    u: Array,
    params: Params,
) -> Array:
    values = x[n:] if is_symbolic(x) else x[n:].tolist()
    arguments = (x[:n, None], u[:, None]) if batches else (x[:n], u)
    return vector_of(function, *arguments, params | dict(zip(names, values, strict=True)))


def timed_models(plant: Plant, names: Sequence[str], noutputs: int) -> tuple[Model, Model]:
    """Return the update and the output, of (x, u, given): the time, then the parameters `names`."""
    update = partial(_with_given, plant.update, plant.batches, names)
    output = partial(_with_given, plant.output, False, names)
    return Model(update, len(plant.states), "the plant's update"), Model(
        output, noutputs, "the plant's output"
    )


def _with_given(
    function: Any,
    batches: bool,
    names: Sequence[str],
    x: Array,
    u: Array,
    given: Array,
    params: Params,
) -> Array:
    t, *values = given if is_symbolic(given) else given.tolist()
    arguments = (x[:, None], u[:, None]) if batches else (x, u)
    return vector_of(function, t, *arguments, params | dict(zip(names, values, strict=True)))
