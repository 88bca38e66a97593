"""The user's set points, read and checked against the plant."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._errors import Infeasible, listed
from ..._model.model import Model
from ..._model.plant import Plant
from ..._model.reading.arguments import intervals, nearest, selection
from ..._numerics.differences import jacobian
from ..._types import Array, Params
from .disturbances import disturbed, equilibrating, independent, placed, rank

HOLD = "hold"  # in place of set points: keep the first outputs that can be held where they rest
_MOST_STEPS = 40  # of the search for a first trim, from each start
_FAR = 1e6  # times an input's size: if it has no effect out there, the plant clips it


class Holding(NamedTuple):
    """What the user asks of the trim."""

    setpoints: Any = None
    priority: Any = None
    disturbances: Sequence[str] = ()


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
        self, asked: Holding, plant: Plant, params: Params, x: Array, u: Array, controlled: Array
    ) -> None:
        given, n = asked.setpoints, len(x)
        ranges = read_ranges(given)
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
        if ranges:  # at a poor guess, such as no thrust, the inputs may seem to hold nothing
            wanted = {signals.index(name): params[parameter_of(name)] for name in ranges}
            x, u = _first_trim(plant, params, x, u, controlled, wanted)
        self.start = np.append(x, u)
        values, slopes = linearised(plant, params, x, u)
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
                f"the inputs cannot hold {listed(self.names or self.outputs)} on a set point: at "
                "the trim the plant has a zero at the origin, or a mode there that they do not "
                "reach. Choose other outputs, or a better guess at the equilibrium"
            )
        self.ranges = {parameter_of(name): ends for name, ends in ranges.items()}
        self.resting = np.append(values[n:], x)[self.rows]
        self.yielding = np.zeros(len(self.rows), bool)  # which give way first, at a limit
        if asked.priority is not None:
            first = selection(asked.priority, "priority", list(ranges))
            self.yielding = ~np.isin(range(len(ranges)), first)
        # A disturbance that went through a clip would have no effect where the filter needs one.
        loaded = [j for j in controlled.tolist() if not _clips(plant, params, x, u, j)]
        self.disturbances, self.columns = placed(
            plant, slopes, loaded, self.rows, asked.disturbances
        )
        self.plant = disturbed(plant, self.disturbances)

    def _row(self, row: int, slopes: Array) -> int:
        """Return that of an output which is the same signal, if there is one."""
        alike = np.abs(slopes[: len(self.outputs)] - slopes[row]).max(axis=1) < 1e-9
        return row if row < len(self.outputs) or not alike.any() else int(alike.argmax())


def _clips(plant: Plant, params: Params, x: Array, u: Array, j: int) -> bool:
    """Return whether the update stops answering input j, far away on either side."""
    moves = _FAR * (abs(u[j]) or 1) * np.outer(np.arange(len(u)) == j, [1, 2, -1, -2])
    update = Model(partial(plant.update, 0.0), len(x), "the plant's update")
    rates = update.plain(params, [x[:, None], u[:, None] + moves])
    return bool((rates[:, ::2] == rates[:, 1::2]).all(axis=0).any())


def _first_trim(
    plant: Plant, params: Params, x: Array, u: Array, controlled: Array, wanted: dict[int, float]
) -> tuple[Array, Array]:
    """Return a trim that holds these signals, by Newton's least steps; or else the guess."""
    n, free = len(x), np.append(np.arange(len(x)), len(x) + controlled)

    def equations(w: Array) -> tuple[Array, Array]:
        values, slopes = linearised(plant, params, w[:n], w[n:])
        values = np.append(values - plant.discrete * np.pad(w[:n], (0, len(values) - n)), w[:n])
        slopes, held = np.vstack([slopes, np.eye(n, len(w))]), n + np.array(list(wanted))
        values[held] -= list(wanted.values())
        used = np.abs(slopes[np.append(np.arange(len(slopes) - n), held), :n]).sum(axis=0) != 0
        values[:n] *= used  # a state on which nothing depends may travel
        slopes[:n] *= used[:, None]
        return values[np.r_[:n, held]], slopes[np.r_[:n, held]][:, free]

    guess = np.append(x, u)
    first, nudged = equations(guess), guess.copy()
    nudged[n + controlled] += 1 + np.abs(u[controlled])  # where an input enters as a square
    for w in (guess, nudged):
        step, length = 0 * w, 1.0
        before, rows, size = w, np.ones((len(first[0]), 1)), np.inf
        for _ in range(_MOST_STEPS):
            try:
                residual, slopes = first if w is guess else equations(w)
            except ValueError:  # the model is undefined there
                residual = np.nan * first[0]
            if not np.linalg.norm(rows[:, 0] * residual) < size:
                length /= 4
                if length < 1e-3:
                    break
            else:
                rows, columns = equilibrating(slopes)
                before, size, length = w, float(np.linalg.norm(rows[:, 0] * residual)), 1.0
                terms = np.abs(slopes) @ np.abs(w[free])
                if (np.abs(residual) <= 1e-7 * terms).all() or size < 1e-9 * np.linalg.norm(
                    rows[:, 0] * terms
                ):
                    return w[:n], w[n:]
                scaled = np.linalg.lstsq(rows * slopes * columns, -rows[:, 0] * residual, 1e-9)[0]
                step[free] = columns * scaled
            w = before + length * step
    return x, u


def linearised(plant: Plant, params: Params, x: Array, u: Array) -> tuple[Array, Array]:
    """Return the update and the outputs, and [[A, B], [C, D]], less any identity of a step."""
    count = len(plant.output_names(x, u, params))
    parts = ("update", plant.update, len(x)), ("output", plant.output, count)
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
