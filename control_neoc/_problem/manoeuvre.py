"""The problem behind `TrajectoryNEOC`, read from the arguments of `control.optimal`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import control as ct
import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from .._model.calls import quantities_of, read_constraints, sizes_of, vector_of
from .._model.model import Model
from .._model.plant import read_system, require_double_precision
from .._model.symbols import adopt
from .._model.tracing import is_symbolic
from .._reading.arguments import real_array, row_count, vector
from .._reading.constraint_lists import Entry
from .._reading.parameters import Parameters, copied, mapping
from .._runtime.timebase import Timebase
from .._types import Array, Params

Cost = Callable[[Array, Array, Array], Any]
"""The states, the inputs, and what is given at that time -> a cost."""

_RINGING = 0.02  # of a signal's range: a spline that swings by more is following a step


class Quantities:
    """A list of constraints as one function and its bounds."""

    def __init__(self, given: Any, name: str, t: float, x: Array, u: Array, params: Params) -> None:
        self.entries: list[Entry] = read_constraints(copied(given), name)
        sizes = sizes_of(self.entries, x, u, params, "the initial state", t)
        pairs = list(zip(self.entries, sizes, strict=True))
        self.names = [
            entry.name + f"[{i}]" * (size > 1) for entry, size in pairs for i in range(size)
        ]
        self.bounds = np.hstack([np.zeros((2, 0)), *(entry.edges(size) for entry, size in pairs)])
        width = len(x) + len(u)
        blocks = (
            np.zeros((size, width)) if e.function else e.checked_matrix(width) for e, size in pairs
        )
        self._matrix = np.vstack([np.zeros((0, width)), *blocks])
        self._kept = np.isfinite(self.bounds).any(axis=0)

    def take_box(self, n: int, inputs: list[str]) -> tuple[Array, list[str]]:
        """Take out the rows that bound one input. Return those bounds, and a name for each pair."""
        box, names = np.outer([-np.inf, np.inf], np.ones(len(inputs))), list(inputs)
        for i in np.flatnonzero((np.count_nonzero(self._matrix, axis=1) == 1) & self._kept):
            if (j := int(np.flatnonzero(self._matrix[i])[0]) - n) >= 0:
                low, high = np.sort(self.bounds[:, i] / self._matrix[i, n + j])
                box[:, j], self._kept[i] = (max(box[0, j], low), min(box[1, j], high)), False
                names[j] = f"{self.names[i]} (the limits of {inputs[j]})"
                if box[0, j] > box[1, j]:
                    raise ValueError(f"the limits on {inputs[j]}, together, are an empty set")
        return box, names

    def state_box(self, n: int) -> Array:
        """Return the bounds of the rows that are one state."""
        box = np.outer([-np.inf, np.inf], np.ones(n))
        for i, j in np.argwhere(
            (self._matrix[:, :n] == 1) & (np.abs(self._matrix).sum(axis=1) == 1)[:, None]
        ):
            box[:, j] = self.bounds[:, i]
        return box

    def kept(self) -> tuple[list[str], Array]:
        return np.array(self.names, str)[self._kept].tolist(), self.bounds[:, self._kept]

    def __call__(self, t: Any, x: Array, u: Array, params: Params) -> Array:
        if not self._kept.any():
            return x[:0]
        return quantities_of(self.entries, x, u, params, t)[self._kept]


class Manoeuvre:
    """`point` and `final` are as in a `Task`. What is given at a time starts with that time."""

    def __init__(self, sys: Any, timepts: Any, initial_state: Any, params: Any, vary: Any) -> None:
        if initial_state is None:
            raise ct.ControlArgument("give the initial_state")
        self.plant = plant = read_system(
            sys, row_count(np.ravel(initial_state)[:, None], "initial_state"), 1
        )
        self.parameters = Parameters(plant.params | dict(mapping(params, "params")), vary)
        self.start = vector(initial_state, "initial_state", plant.states)
        self.times = times = real_array(timepts, "timepts")
        if times.ndim != 1 or len(times) < 2 or (np.diff(times) <= 0).any():
            raise ValueError("timepts must be an ascending sequence of at least two times")
        self.breaks = times
        if plant.discrete:
            period = np.diff(times).min() if plant.dt is True else plant.dt
            steps = (times - times[0]) / period
            if np.abs(steps - np.round(steps)).max() > 1e-6:
                raise ValueError(
                    f"timepts must be whole steps of {period:g} apart, for a discrete plant"
                )
            self.breaks = times[0] + period * np.arange(round(steps[-1]) + 1)
            self.breaks[np.round(steps).astype(int)] = times  # the plant may compare them exactly
        self.timebase = Timebase(plant.dt)
        self.reference: Callable[[Array], Array] | None = None
        self.siso = len(plant.inputs) == 1 == len(plant.outputs or ())

    def pose(self, cost: Cost, terminal: Cost | None, along: Any, at_end: Any, u: Array) -> None:
        """Take the costs and constraints, and try them all at the start, with the input `u`."""
        plant, x, nominal = self.plant, self.start, self.parameters.nominal
        self._cost, self._terminal = cost, terminal
        self._along = Quantities(along, "trajectory_constraints", self.times[0], x, u, nominal)
        self._at_end = Quantities(at_end, "terminal_constraints", self.times[-1], x, u, nominal)
        self.box, box_names = self._along.take_box(len(x), plant.inputs)
        (self.path_names, self.path), (self.end_names, self.ends) = (
            self._along.kept(),
            self._at_end.kept(),
        )
        self.signal_limits = np.hstack([self._along.state_box(len(x)), self.box])
        self.end_limits = self._at_end.state_box(len(x))
        self.names = [*self.path_names, *self.end_names, *box_names]
        t, given = self.times[0], self.given(self.times[:1])[:, 0]
        trials = [("the plant's update", partial(plant.update, t), len(x))]
        trials += [
            (name, partial(_at, f, given), 1)
            for name, f in (("integral_cost", cost), ("terminal_cost", terminal))
            if f
        ]
        for name, function, size in trials:
            Model(function, size, name).require(
                nominal, x, u.clip(*self.box), where=lambda: "the initial state"
            )
        require_double_precision(plant, nominal, x, u.clip(*self.box), t)
        if not self.parameters.explicit:  # a whole number is more likely a count or a switch
            self.parameters.restrict(
                [k for k in self.parameters.varied if self._is_real(k, u.clip(*self.box))]
            )
        self.point = Model(self._point, len(x) + 1 + len(self.path_names), "the problem")
        self.final = Model(
            self._final, 1 + len(self.end_names), "the terminal cost and constraints"
        )

    def _is_real(self, name: str, u: Array) -> bool:
        nominal = self.parameters.nominal
        try:
            self.plant.update(
                self.times[0],
                self.start.copy(),
                u.copy(),
                copied(nominal) | {name: nominal[name] + 1e-6},
            )
        except Exception:
            return False
        return True

    def given(self, times: Array) -> Array:
        return times[None] if self.reference is None else np.vstack([times, self.reference(times)])

    def update(self, t: Any, x: Array, u: Array, params: Params) -> Array:
        arguments = (x[:, None], u[:, None]) if self.plant.batches else (x.copy(), u.copy())
        return vector_of(self.plant.update, t, *arguments, params)

    def _moved(self, params: Params, theta: Array) -> Params:
        values = theta if is_symbolic(theta) else theta.tolist()
        return params | dict(zip(self.parameters.varied, values, strict=False))

    def _point(self, w: Array, theta: Array, given: Array, params: Params) -> Array:
        (x, u), params, t = np.split(w, [len(self.start)]), self._moved(params, theta), given[0]
        cost = vector_of(self._cost, x.copy(), u.copy(), given)
        return adopt(
            np.concatenate([self.update(t, x, u, params), cost, self._along(t, x, u, params)])
        )

    def _final(self, w: Array, theta: Array, given: Array, params: Params) -> Array:
        x, u = np.split(w, [len(self.start)])
        cost = (
            vector_of(self._terminal, x.copy(), u.copy(), given) if self._terminal else np.zeros(1)
        )
        return np.concatenate([cost, self._at_end(given[0], x, u, self._moved(params, theta))])

    def timed_update(self, x: Array, u: Array, params: Params) -> Array:
        """The plant with the time as its last state, for a guard."""
        clock = x[-1:] + self.breaks[1] - self.breaks[0] if self.plant.discrete else np.ones(1)
        return np.concatenate([self.update(x[-1], x[:-1], u, params), clock])

    def timed_quantities(self, x: Array, u: Array, params: Params) -> Array:
        return self._along(x[-1], x[:-1], u, params)

    def signal(self, value: Any, name: str, labels: list[str]) -> Array:
        """Read one value for each label, or a row of them with a column for each time point."""
        array, shape = np.atleast_1d(real_array(value, name)), (len(labels), len(self.times))
        if array.ndim == 1 and array.size in (1, len(labels)):
            return np.broadcast_to(array[:, None], shape).copy()
        if np.atleast_2d(array).shape != shape:
            raise ct.ControlDimension(
                f"{name} has shape {array.shape}, but must be {shape[:1]} or {shape}"
            )
        return array.reshape(shape)


def _at(cost: Cost, given: Array, x: Array, u: Array, params: Params) -> Any:
    return cost(x, u, given)


def timeless(function: Callable[[Array, Array], Any], x: Array, u: Array, given: Array) -> Array:
    return vector_of(function, x, u)


def tracking_cost(Q: Array, R: Array, x: Array, u: Array, given: Array) -> Any:
    dx, du = x - given[1 : len(x) + 1], u - given[len(x) + 1 :]
    return dx @ (Q @ dx) + du @ (R @ du)


class Interpolated:
    """Signals between their samples: by splines, but without ringing at a step."""

    def __init__(self, times: Array, values: Array) -> None:
        self._smooth, self._calm = (
            kind(times, values, axis=1) for kind in (CubicSpline, PchipInterpolator)
        )
        middles = (times[1:] + times[:-1]) / 2
        swing = np.abs(self._smooth(middles) - self._calm(middles)).max(axis=1)
        self._rings = (swing > _RINGING * np.ptp(values, axis=1))[:, None]

    def __call__(self, times: Array) -> Array:
        return np.where(self._rings, self._calm(times), self._smooth(times))
