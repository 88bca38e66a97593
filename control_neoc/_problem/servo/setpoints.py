"""The user's set points, read and checked against the plant."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._errors import Infeasible, listed
from ..._model.model import Model
from ..._model.plant import Plant
from ..._numerics.differences import jacobian
from ..._reading.arguments import intervals, nearest
from ..._types import Array, Params
from .disturbances import disturbed, independent, placed, rank

HOLD = "hold"  # in place of set points: keep the first outputs that can be held where they rest


def parameter_of(output: str) -> str:
    return f"{output}_ref"


def read_ranges(setpoints: Any) -> dict[str, Array]:
    if setpoints is None or setpoints is HOLD:
        return {}
    if not isinstance(setpoints, Mapping) or not setpoints:
        raise TypeError(f"setpoints must be a dict, {{output: (low, high)}}, not {setpoints!r:.60}")
    return {name: intervals(ends, "setpoints", [name])[:, 0] for name, ends in setpoints.items()}


def nominal_values(setpoints: Any) -> Params:
    """Return each set point's parameter, at the middle of its range."""
    return {parameter_of(name): float(ends.mean()) for name, ends in read_ranges(setpoints).items()}


class SetPoints:
    """Which signals are held, and the plant with its disturbances. `x` and `u` guess at a trim.

    `rows` are the held signals' places among the outputs and then the states. A state that is no
    output has no sensor.
    """

    def __init__(
        self, given: Any, plant: Plant, params: Params, x: Array, u: Array, controlled: Array
    ) -> None:
        ranges, n = read_ranges(given), len(x)
        self.outputs = plant.output_names(x, u, params)
        plant = replace(plant, outputs=self.outputs)
        signals = [*self.outputs, *plant.states]
        for name in ranges:
            if name not in signals:
                raise ValueError(
                    f"setpoints names the unknown output {name!r}{nearest(name, self.outputs)}"
                )
        if len(ranges) > len(controlled):
            raise ValueError(
                f"there are more set points than inputs: {len(controlled)} controlled "
                f"inputs cannot hold {len(ranges)} outputs"
            )
        values, slopes = _linearised(plant, params, x, u)
        every = np.vstack([slopes[n:], np.eye(n, slopes.shape[1])])
        self.rows = [self._row(signals.index(name), every) for name in ranges]
        self.travelling = ~np.vstack([slopes, every[self.rows]])[:, :n].any(axis=0)
        self.unknowns = np.append(np.flatnonzero(~self.travelling), n + controlled)
        dynamics = slopes[:n][~self.travelling][:, self.unknowns]
        if given is HOLD:
            self.rows = independent(dynamics.T, slopes[n:, self.unknowns].T)
        self.steady = np.vstack([dynamics, every[self.rows][:, self.unknowns]])
        self.names = [signals[row] for row in self.rows]
        if not self.rows or rank(self.steady) < len(self.steady):
            raise Infeasible(
                f"the inputs cannot hold {listed(self.names or self.outputs)} on a set "
                "point: at the "
                "given equilibrium the plant has a zero at the origin, or a mode there "
                "that they do "
                "not reach. Choose other outputs, or a better guess at the equilibrium"
            )
        self.ranges = {parameter_of(name): ends for name, ends in ranges.items()}
        self.resting = np.append(values[n:], x)[self.rows]
        self.disturbances, self.columns = placed(plant, slopes, controlled, self.rows)
        self.plant = disturbed(plant, self.disturbances)

    def _row(self, row: int, slopes: Array) -> int:
        """Return that of an output which is the same signal, if there is one."""
        alike = np.abs(slopes[: len(self.outputs)] - slopes[row]).max(axis=1) < 1e-9
        return row if row < len(self.outputs) or not alike.any() else int(alike.argmax())


def _linearised(plant: Plant, params: Params, x: Array, u: Array) -> tuple[Array, Array]:
    """Return the update and the outputs, and [[A, B], [C, D]], less any identity of a step."""
    parts = ("update", plant.update, len(x)), ("output", plant.output, len(plant.outputs or ()))
    models = [
        Model(partial(function, 0.0), size, f"the plant's {name}") for name, function, size in parts
    ]
    values = [
        model.require(params, x, u, where=lambda: "the given equilibrium") for model in models
    ]
    point = np.append(x, u)

    def both(w: Array) -> Array:
        return np.vstack([model.plain(params, np.split(w, [len(x)])) for model in models])

    slopes = jacobian(both, point, np.where(point, 0.1 * np.abs(point), 1)).slopes
    if plant.discrete:
        slopes[: len(x), : len(x)] -= np.eye(len(x))
        slopes[np.abs(slopes) < 1e-11 * np.eye(*slopes.shape)] = 0
    return np.concatenate(values), slopes
