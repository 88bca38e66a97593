"""A law of the time and the state, alone or around its plant, as a python-control system."""

from collections.abc import Callable, Sequence
from typing import Any

import control as ct
import numpy as np

from ..._model.model import flat
from ..._model.plant import labels
from ..._reading.parameters import copied
from ..._trajectories.accurate.flight import Pilot
from ..._types import Array, Params
from .systems import loop_names, system


class _Controller:
    def __init__(self, law: Callable[[float, Array], Array]) -> None:
        self._law = law

    def output(self, t: float, x: Array, u: Array, params: Params) -> Array:
        return self._law(float(t), np.asarray(u, float))


class _Loop:
    def __init__(self, pilot: Pilot) -> None:
        self._pilot, self._plant = pilot, pilot.problem.plant

    def update(self, t: float, x: Array, u: Array, params: Params) -> Array:
        x = x.astype(float)
        return flat(self._plant.update(t, x, self._pilot(float(t), x) + u, params.copy()))

    def output(self, t: float, x: Array, u: Array, params: Params) -> Array:
        applied = self._pilot(float(t), x.astype(float)) + u
        return np.append(
            flat(self._plant.output(t, x.astype(float), applied.copy(), params.copy())), applied
        )


def controller(
    law: Callable[[float, Array], Array],
    states: Sequence[str],
    inputs: Sequence[str],
    dt: Any,
    name: str | None,
) -> ct.NonlinearIOSystem:
    return system(
        _Controller(law), False, None, dt=dt, name=name, inputs=states, outputs=inputs, states=[]
    )


def closed_loop(pilot: Pilot, params: Params, name: str | None) -> ct.NonlinearIOSystem:
    problem, plant, functions = pilot.problem, pilot.problem.plant, _Loop(pilot)
    count = len(functions.output(problem.times[0], problem.start, np.zeros(1), params)) - len(
        plant.inputs
    )
    inputs, outputs = loop_names(plant.inputs, plant.outputs or labels("y", count))
    names = {"states": plant.states, "inputs": inputs, "outputs": outputs}
    return system(functions, False, copied(params, whole=True), dt=plant.dt, name=name, **names)
