"""Constant disturbances that let a model explain any steady measurement, and where they enter."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._errors import Infeasible
from ..._model.calls import vector_of
from ..._model.plant import Plant
from ..._model.reading.arguments import nearest
from ..._model.symbols import adopt
from ..._model.tracing import is_symbolic
from ..._types import Array, Params

_DEPENDENT = 1e-7  # the least singular value of an equilibrated matrix of full rank


class Disturbance(NamedTuple):
    name: str  # of its parameter
    kind: str  # "input", "update" or "output"
    row: int
    signal: str

    def __str__(self) -> str:
        return f"the update of {self.signal}" if self.kind == "update" else self.signal


def equilibrating(matrix: Array) -> tuple[Array, Array]:
    """Return factors for the rows and for the columns that take their units out of a matrix."""
    rows, columns = np.ones((len(matrix), 1)), np.ones(matrix.shape[1])
    for axis in (1, 0) * 8:
        sizes = np.abs(rows * matrix * columns).max(axis=axis, initial=0)
        factors = np.where(sizes > 0, sizes, 1) ** -0.5
        rows, columns = (rows * factors[:, None], columns) if axis else (rows, columns * factors)
    return rows, columns


def rank(matrix: Array) -> int:
    """Return the rank, whatever the units of the rows and columns."""
    rows, columns = equilibrating(matrix)
    values = np.linalg.svd(rows * matrix * columns, compute_uv=False)
    return int(np.count_nonzero(values > _DEPENDENT))


def independent(known: Array, candidates: Array) -> list[int]:
    """Return the columns that add to the rank of `known`, taking the earliest first."""
    chosen, first = list[int](), rank(known)
    for j in range(candidates.shape[1]):
        if first + len(chosen) == len(known):
            break
        if rank(np.hstack([known, candidates[:, [*chosen, j]]])) > first + len(chosen):
            chosen.append(j)
    return chosen


def placed(
    plant: Plant, slopes: Array, loaded: Sequence[int], held: Sequence[int], wanted: Sequence[str]
) -> tuple[list[Disturbance], Array]:
    """Return one disturbance for each sensor, and their columns in the steady-state equations.

    `slopes` is [[A, B], [C, D]], less the identity for a discrete plant. After those that are
    `wanted` come the `loaded` inputs, since loads are most often near the actuators, and then the
    states that the inputs reach soonest. An output gets a bias only if it repeats others, and last
    of all if it is `held` on a set point.
    """
    n, outputs = len(plant.states), plant.outputs or []
    reached, distance = slopes[:n, n:].any(axis=1), np.zeros(n)
    if len(loaded):
        reached = slopes[:n, n:][:, loaded].any(axis=1)
    for _ in range(n):
        distance += ~reached
        reached = reached | slopes[:n, :n][:, reached].any(axis=1)
    on_inputs, on_outputs, on_states = (
        [Disturbance(f"{prefix}_{name}", kind, row, name) for row, name in enumerate(names)]
        for prefix, kind, names in (
            ("disturbance", "input", plant.inputs),
            ("bias", "output", outputs),
            ("disturbance", "update", plant.states),
        )
    )
    kept = np.append(slopes[:, :n].any(axis=0), np.ones(len(outputs), bool))  # the rest may travel

    def columns(options: Sequence[Disturbance]) -> Array:
        every, firsts = np.hstack([slopes[:, n:], np.eye(len(slopes))]), len(plant.inputs)
        starts = {"input": 0, "update": firsts, "output": firsts + n}
        return every[:, [starts[each.kind] + each.row for each in options]]

    def distinct(options: list[Disturbance]) -> list[Disturbance]:
        return [options[j] for j in independent(slopes[kept, :n], columns(options)[kept])]

    found: list[Disturbance] = []
    for name in wanted:
        options = [each for each in on_inputs + on_outputs + on_states if each.signal == name]
        if not options:
            known = dict.fromkeys([*plant.inputs, *outputs, *plant.states])
            raise ValueError(
                f"disturbances names the unknown signal {name!r}{nearest(name, known)}"
            )
        if not (new := distinct(found + options)[len(found) :]):
            raise Infeasible(
                f"the outputs cannot tell a disturbance on {name} from the plant's own state and "
                "the disturbances before it; name another signal, and at most one for each sensor"
            )
        found.append(new[0])
    usual = [on_inputs[j] for j in loaded] + [on_states[i] for i in distance.argsort(kind="stable")]
    found = distinct(found + usual + sorted(on_outputs, key=lambda each: each.row in held))
    return found, columns(found)


def disturbed(plant: Plant, disturbances: Sequence[Disturbance]) -> Plant:
    """Return the plant with these disturbances among its parameters."""
    update, output = (
        partial(_disturbed, getattr(plant, part), plant.batches, tuple(disturbances), part)
        for part in ("update", "output")
    )
    return replace(plant, update=update, output=output)


def _disturbed(
    function: Any,
    batches: bool,
    disturbances: Sequence[Disturbance],
    part: str,
    t: Any,
    x: Array,
    u: Array,
    params: Params,
) -> Array:
    def added(values: Array, kind: str) -> Array:
        values = adopt(np.array(values, object if is_symbolic(x) else float))
        for name, own, index, _ in disturbances:
            if own == kind:
                values[index] = values[index] + params.get(name, 0.0)
        return values

    if batches:
        return added(function(t, x, added(u, "input"), params), part)
    return added(vector_of(function, t, x, added(u, "input"), params), part)
