"""Constant disturbances that let a model explain any steady measurement, and where they enter."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._model.calls import vector_of
from ..._model.plant import Plant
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


def rank(matrix: Array) -> int:
    """Return the rank, whatever the units of the rows and columns."""
    for axis in (1, 0) * 4:
        matrix = matrix / np.sqrt(np.abs(matrix).max(axis=axis, keepdims=True, initial=0) + 1e-300)
    return int(np.count_nonzero(np.linalg.svd(matrix, compute_uv=False) > _DEPENDENT))


def independent(known: Array, candidates: Array) -> list[int]:
    """Return the columns that add to the rank of `known`, taking the earliest first."""
    chosen: list[int] = []
    for j in range(candidates.shape[1]):
        if rank(np.hstack([known, candidates[:, [*chosen, j]]])) > rank(known) + len(chosen):
            chosen.append(j)
    return chosen


def placed(
    plant: Plant, slopes: Array, controlled: Array, held: Sequence[int]
) -> tuple[list[Disturbance], Array]:
    """Return one disturbance for each sensor, and their columns in the steady-state equations.

    `slopes` is [[A, B], [C, D]], less the identity for a discrete plant. Loads are most often
    near the actuators, so the inputs come first, and then the states that they reach soonest. An
    output gets a bias only if it repeats others, and last of all if it is `held` on a set point.
    """
    n, outputs = len(plant.states), plant.outputs or []
    reached, distance = slopes[:n, n + controlled].any(axis=1), np.zeros(n)
    for _ in range(n):
        distance += ~reached
        reached = reached | slopes[:n, :n][:, reached].any(axis=1)
    sensors = sorted(range(len(outputs)), key=lambda k: k in held)
    options = [("input", j, plant.inputs[j], slopes[:, n + j]) for j in controlled.tolist()]
    unit = np.eye(len(slopes))
    options += [
        ("update", i, plant.states[i], unit[i])
        for i in np.argsort(distance, kind="stable").tolist()
    ]
    options += [("output", k, outputs[k], unit[n + k]) for k in sensors]
    kept = np.append(slopes[:, :n].any(axis=0), np.ones(len(outputs), bool))  # the rest may travel
    columns = np.transpose([option[3] for option in options])
    chosen = independent(slopes[kept, :n], columns[kept])
    found = []
    for kind, index, signal, _ in (options[j] for j in chosen):
        name = f"bias_{signal}" if kind == "output" else f"disturbance_{signal}"
        found.append(Disturbance(name, kind, index, signal))
    return found, columns[:, chosen]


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
