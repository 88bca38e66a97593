"""The problem behind `TrajectoryNEOC`, read from the arguments of `control.optimal`."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import control as ct
import numpy as np

from ..._model.calls import argument_count, called, vector_of
from ..._model.model import Model
from ..._model.plant import read_system, require_double_precision
from ..._model.reading.arguments import nearest, real_array, row_count, selection, vector
from ..._model.reading.parameters import Parameters, copied, mapping
from ..._model.symbols import adopt
from ..._model.tracing import is_symbolic
from ..._numerics.steppers import classical_step
from ..._runtime.links.filter import wrapped
from ..._runtime.links.timebase import Timebase
from ..._types import Array, Params
from .horizon import just_before, read_stretch, read_times, steps_of
from .quantities import Quantities
from .tracking import Reference

Cost = Callable[[Array, Array, Any, Array, Params], Any]
"""The states, the inputs, the time, any reference then, and the parameters -> a cost."""


class Manoeuvre:
    """`stage` and `final` are as in a `Task`, in the law's own time.

    With a free final time the problem is continuous, and any `sample_time` waits until the
    duration is known.
    """

    def __init__(
        self,
        sys: Any,
        timepts: Any,
        initial_state: Any,
        params: Any,
        vary: Any,
        final_time: Any = None,
        sample_time: Any = None,
        angles: Any = None,
    ) -> None:
        if initial_state is None:
            raise ct.ControlArgument("give the initial_state")
        self.plant = plant = read_system(
            sys, row_count(np.ravel(initial_state)[:, None], "initial_state"), 1
        )
        self.parameters = Parameters(plant.params | dict(mapping(params, "params")), vary)
        self.start = vector(initial_state, "initial_state", plant.states)
        self.angles = np.zeros(0, int)
        if angles is not None and np.size(angles):
            self.angles = selection(angles, "angles", plant.states)
        self.times = read_times(timepts)
        self._counts = plant.discrete and np.asarray(timepts).dtype.kind in "iu"
        self.stretch = read_stretch(final_time, self.times, plant.discrete)
        self.sampling = Timebase.read(plant.dt, sample_time, self.parameters.nominal)
        self.timebase = self.sampling if self.stretch is None else Timebase(plant.dt)
        self.breaks = steps_of(self.times, self.timebase)
        self.substeps = 1  # the Runge-Kutta steps in a sample
        self.reference: Reference | None = None
        self.siso = len(plant.inputs) == 1 == len(plant.outputs or ())

    def pose(self, cost: Cost, terminal: Cost | None, along: Any, at_end: Any, u: Array) -> None:
        """Take the costs and constraints, and try them all at the start, with the input `u`."""
        plant, x, nominal = self.plant, self.start, self.parameters.nominal
        self._cost, self._terminal = cost, terminal
        t, end = map(self._users_time, self.times[[0, -1]])
        self._along = Quantities(along, "trajectory_constraints", t, x, u, nominal)
        self._at_end = Quantities(at_end, "terminal_constraints", end, x, u, nominal)
        self.box, box_names = self._along.take_box(len(x), plant.inputs)
        self.path_names, self.path = self._along.kept()
        self.end_names, self.ends = self._at_end.kept()
        self.signal_limits = np.hstack([self._along.state_box(len(x)), self.box])
        self.end_limits = self._at_end.state_box(len(x))
        self.names = [*self.path_names, *self.end_names, *box_names]
        known = self._known(self.times[:1])[:, 0]
        trials = [("the plant's update", partial(plant.update, t), len(x))]
        trials.append(("integral_cost", partial(self._cost_at, cost, known), 1))
        if terminal:
            trials.append(
                (
                    "terminal_cost",
                    partial(self._cost_at, terminal, self._known(self.times)[:, -1]),
                    1,
                )
            )
        for name, function, size in trials:
            Model(function, size, name).require(
                nominal, x, u.clip(*self.box), where=lambda: "the initial state"
            )
        require_double_precision(plant, nominal, x, u.clip(*self.box), t)
        if self.timebase.discrete:  # the constraints then hold at the last time too
            Quantities(along, "trajectory_constraints", end, x, u, nominal)
        if not self.parameters.explicit:  # a whole number is more likely a count or a switch
            self.parameters.restrict(
                [k for k in self.parameters.varied if self._is_real(k, u.clip(*self.box))]
            )
        self._make_models()

    def require_form(self, params: Params) -> None:
        self._along.require_form(params)
        self._at_end.require_form(params)

    def beside(self, x: Array, planned: Array) -> Array:
        """Return states, (n, ...), with each angle on the turn that is nearest to the planned."""
        if not len(self.angles):
            return x
        near = x.T.copy()
        near[..., self.angles] = planned[self.angles] + wrapped((x.T - planned)[..., self.angles])
        return near.T

    def first_outputs(self, u: Array, move: Array | float = 0.0) -> Array:
        t, params = self._users_time(self.times[0]), copied(self.parameters.nominal)
        return vector_of(self.plant.output, t, self.start + move, u.copy(), params)

    def angular_outputs(self, u: Array) -> Array:
        """Return the places of the outputs that are an angle, wrapped or not."""
        found = set[int]()
        for unit in np.eye(len(self.start))[self.angles]:
            y = self.first_outputs(u)
            moves = [np.abs(wrapped(self.first_outputs(u, size * unit) - y)) for size in (1, 2)]
            found |= set(np.flatnonzero(np.isclose(moves, [[1], [2]]).all(axis=0)).tolist())
        return np.array(sorted(found), int)

    def _make_models(self) -> None:
        size, ends = len(self.start) + 1 + len(self.path_names), 1 + len(self.end_names)
        path, end = "the problem", "the terminal cost and constraints"
        self.stage, self.final = Model(self._stage, size, path), Model(self._final, ends, end)
        self.stretched = (
            Model(self._stretched_stage, size + 1, path),
            Model(self._stretched_final, ends, end),
        )

    def in_samples(self, duration: float, substeps: int) -> "Manoeuvre":
        """Return this problem with its inputs held, over a fixed duration."""
        other = copy.copy(self)
        other.times = self.times_over(duration) if self.stretch is not None else self.times
        other.stretch, other.timebase, other.substeps = None, self.sampling, substeps
        other.breaks = steps_of(other.times, other.timebase)
        other._make_models()
        return other

    def times_over(self, duration: float) -> Array:
        return self.times[0] + (self.times - self.times[0]) / np.ptp(self.times) * duration

    @property
    def latest(self) -> float:
        """A time just before the latest end. A table by the hour has no entry for the end."""
        if self.timebase.stepping_plant:
            return float(self.breaks[-2])
        duration = np.ptp(self.times) * (1 if self.stretch is None else min(self.stretch[1], 1e9))
        return float(just_before(self.times[0] + duration, duration))

    def _is_real(self, name: str, u: Array) -> bool:
        nominal = self.parameters.nominal
        try:
            params = copied(nominal) | {name: nominal[name] + 1e-6}
            self.update(self.times[0], self.start, u, params)
        except Exception:
            return False
        return True

    def _known(self, times: Array) -> Array:
        """Return the times, and any reference at them."""
        return times[None] if self.reference is None else np.vstack([times, self.reference(times)])

    def given(self, times: Array) -> Array:
        """Return what is known at these times, and then wherever the update and cost are read."""
        inner = [times]
        if self.timebase.sampled:
            period = self.timebase.period
            inner = [times + period * k / (2 * self.substeps) for k in range(2 * self.substeps)]
            inner.append(just_before(times + period, period))
        return np.vstack([self._known(t) for t in (times, *np.minimum(inner, self.latest))])

    def _users_time(self, t: Any) -> Any:
        """Whole time points stay whole for a discrete plant, whose functions may index by them."""
        return int(t) if self._counts and isinstance(t, float) and t.is_integer() else t

    def _cost_at(self, cost: Cost, known: Array, x: Array, u: Array, params: Params) -> Array:
        return vector_of(cost, x.copy(), u.copy(), self._users_time(known[0]), known[1:], params)

    def update(self, t: Any, x: Array, u: Array, params: Params) -> Array:
        arguments = (x[:, None], u[:, None]) if self.plant.batches else (x.copy(), u.copy())
        return vector_of(self.plant.update, self._users_time(t), *arguments, params)

    def _moved(self, params: Params, theta: Array) -> Params:
        values = theta if is_symbolic(theta) else theta.tolist()
        return params | dict(zip(self.parameters.varied, values, strict=False))

    def _blocks(self, given: Array) -> list[Array]:
        return np.split(given, 2 * self.substeps + 2 if self.timebase.sampled else 2)

    def _running(self, x: Array, u: Array, known: Array, params: Params) -> Array:
        """Return the update, and then the running cost."""
        cost = self._cost_at(self._cost, known, x, u, params)
        return adopt(np.concatenate([self.update(known[0], x, u, params), cost]))

    def _held(self, x: Array, u: Array, inner: list[Array], params: Params) -> Array:
        """Return the state after a sample, and then the sample's cost."""
        y = adopt(np.concatenate([x, 0 * x[:1]]))
        for k in range(0, 2 * self.substeps, 2):
            stages = iter([inner[k], inner[k + 1], inner[k + 1], inner[k + 2]])

            def rate(y: Array, stages: Any = stages) -> Array:
                return self._running(y[:-1], u, next(stages), params)

            y = classical_step(rate, y, self.timebase.period / self.substeps)[1]
        return y

    def _stage(self, w: Array, theta: Array, given: Array, params: Params) -> Array:
        (x, u), params = np.split(w, [len(self.start)]), self._moved(params, theta)
        now, *inner = self._blocks(given)
        if self.timebase.sampled:
            rows = self._held(x, u, inner, params)
        else:
            rows = self._running(x, u, inner[0], params)
        t = now[0] if self.timebase.discrete else inner[0][0]
        return adopt(np.concatenate([rows, self._along(self._users_time(t), x, u, params)]))

    def _final(self, w: Array, theta: Array, given: Array, params: Params) -> Array:
        (x, u), params = np.split(w, [len(self.start)]), self._moved(params, theta)
        now, cost = self._blocks(given)[0], np.zeros(1)
        if self._terminal:
            cost = self._cost_at(self._terminal, now, x, u, params)
        return np.concatenate([cost, self._at_end(self._users_time(now[0]), x, u, params)])

    def _unstretched(self, w: Array, given: Array) -> Array:
        """The first state is the stretch: the true time that passes in a unit of the solver's."""
        return adopt(self.times[0] + w[0] * (given[[0, 0]] - self.times[0]))

    def _stretched_stage(self, w: Array, theta: Array, given: Array, params: Params) -> Array:
        rows, n = self._stage(w[1:], theta, self._unstretched(w, given), params), len(self.start)
        return adopt(np.concatenate([0 * w[:1], w[0] * rows[: n + 1], rows[n + 1 :]]))

    def _stretched_final(self, w: Array, theta: Array, given: Array, params: Params) -> Array:
        return self._final(w[1:], theta, self._unstretched(w, given), params)

    def timed_update(self, x: Array, u: Array, params: Params) -> Array:
        """The plant with the time as its last state, for a guard."""
        clock = x[-1:] + self.breaks[1] - self.breaks[0] if self.plant.discrete else np.ones(1)
        return np.concatenate([self.update(self._within(x[-1]), x[:-1], u, params), clock])

    def timed_quantities(self, x: Array, u: Array, params: Params) -> Array:
        return self._along(self._users_time(self._within(x[-1])), x[:-1], u, params)

    def _within(self, t: Any) -> Any:
        """A guard looks past the end, where the user's functions may be undefined."""
        return np.minimum(t, self.times[-1] if self.plant.discrete else self.latest)

    def output_signals(self, outputs: Any, u: Array) -> tuple[list[int], Array]:
        """Read a reference for all outputs, or for some by name. Return their places too."""
        names = self.plant.output_names(self.start, u, self.parameters.nominal, self.times[0])
        if not isinstance(outputs, Mapping):
            return list(range(len(names))), self.signal(outputs, "outputs", names)
        for name in outputs.keys() - set(names):
            raise ValueError(f"outputs names the unknown output {name!r}{nearest(name, names)}")
        if not outputs:
            raise ValueError("outputs must name at least one output")
        rows = [
            self.signal(values, f"outputs[{name!r}]", [name]) for name, values in outputs.items()
        ]
        return [names.index(name) for name in outputs], np.vstack(rows)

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


def read_cost(function: Any, name: str) -> Cost:
    if not callable(function):
        raise TypeError(
            f"{name} must be a function of (x, u), (t, x, u) or (t, x, u, params), such as "
            f"quadratic_cost(), not {function!r:.60}"
        )
    return partial(_users_cost, function, argument_count(function))


def _users_cost(
    function: Any, count: int, x: Array, u: Array, t: Any, _: Array, params: Params
) -> Array:
    return called(function, count, t, x, u, params)
