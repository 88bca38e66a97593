"""State feedback, alone or around its plant, as a python-control system."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import control as ct
import numpy as np

from ..._model.model import flat
from ..._model.plant import labels
from ..._problem.condition import Condition
from ..._problem.regulator import Regulator
from ..._problem.timebase import Timebase
from ..._reading.parameters import copied
from ..._runtime.memory import Memory
from ..._tuning.feedback import Feedback
from ..._types import Array, Params
from .tuners import DIRECT, Frozen, Tuner


def signal_names(names: Iterable[str]) -> list[str]:
    """Return names fit for inputs and outputs, in which python-control allows no dots."""
    return [name.replace(".", "_") for name in names]


class Layout(NamedTuple):
    """What a controller must know besides its law."""

    states: list[str]  # the plant's, then any integrators, then any remembered inputs
    inputs: list[str]
    moving: Array  # for each of the plant's states, whether the trim advances in it
    timebase: Timebase
    memory: Memory
    controlled: Array
    trim: Array  # the inputs at the nominal parameters

    @classmethod
    def of(cls, condition: Condition) -> "Layout":
        problem = condition.problem
        return cls(
            problem.states,
            problem.plant.inputs,
            problem.trim.moving,
            condition.timebase,
            problem.memory,
            problem.controlled,
            condition.u,
        )


class Wiring:
    """A law with its own states: any integrators, remembered inputs, and travel of the trim.

    Inputs are remembered relative to the law's trim or, if signals move that, the nominal one.
    """

    def __init__(self, tuner: Any, layout: Layout) -> None:
        self.tuner, self.timebase, self.scheduled = tuner, layout.timebase, tuner.scheduled
        self.nplant, self.nlaw, self._layout = len(layout.moving), len(layout.states), layout
        self._plain = not (layout.moving.any() or layout.memory.size)
        # With dt=True, the time says nothing of how many steps have been taken.
        counted = bool(tuner.scheduled or self.timebase.dt is True)
        self._tracked = np.flatnonzero(layout.moving & counted)
        self.states = layout.states + [f"travel_{layout.states[i]}" for i in self._tracked]

    def _anchor(self, law: Feedback) -> Array:
        layout = self._layout
        trim = layout.trim if self.scheduled else law.condition.u
        return np.tile(trim[layout.controlled], layout.memory.depth)

    def relative(self, law: Feedback, t: float, states: Array) -> Array:
        """Return the states that the law reads, in the frame of its trim."""
        if self._plain:
            return states
        seen = np.array(states[: self.nlaw], float)
        self._layout.memory.of(seen)[:] += self._anchor(law)
        if self._tracked.size:
            seen[self._tracked] -= states[self.nlaw :]
        else:
            seen[: self.nplant] -= t * law.condition.velocity
        return seen

    def own_update(self, law: Feedback, t: float, states: Array, command: Array | None) -> Array:
        seen, memory = self.relative(law, t, states), self._layout.memory
        parts = [law.condition.integrator_update(seen)]
        if memory.size:
            controls = (law(seen) if command is None else command)[self._layout.controlled]
            parts.append(memory.pushed(seen, controls) - self._anchor(law))
        travel = self.timebase.accumulate(states[self.nlaw :], law.condition.drift[self._tracked])
        return np.concatenate([*parts, travel])


class _Controller(Wiring):
    def _law_and_states(
        self, t: float | None, x: Array, u: Array, params: Params
    ) -> tuple[Feedback, Array]:
        # A static system is called with a placeholder for its state.
        own = np.ravel(x)[: len(self.states) - self.nplant]
        return self.tuner(params, u[self.nplant :], t), np.concatenate([u[: self.nplant], own])

    def update(self, t: float, x: Array, u: Array, params: Params) -> Array:
        law, states = self._law_and_states(None, x, u, params)
        return self.own_update(law, t, states, None)

    def output(self, t: float, x: Array, u: Array, params: Params) -> Array:
        law, states = self._law_and_states(t, x, u, params)
        return law(self.relative(law, t, states))


class _Tracker:
    """A law applied to x - xd around ud. Its inputs are xd, ud and x; the limits stay put."""

    def __init__(self, law: Feedback) -> None:
        self.law, self.n, self._problem = law, len(law.condition.x), law.condition.problem

    def _states(self, x: Array, u: Array) -> tuple[Array, Array]:
        """Return all of the law's states, and their deviations from the reference."""
        problem, centre, n = self._problem, self.law.condition.centre, self.n
        states = np.append(u[-n:], centre[n:] + np.ravel(x)[: len(centre) - n])
        remembered = np.tile(u[n:-n], problem.memory.depth)
        reference = np.concatenate([u[:n], np.zeros(len(problem.integrated)), remembered])
        return states, problem.wrap(states - reference)

    def update(self, t: float, x: Array, u: Array, params: Params) -> Array:
        (states, dx), trim, memory = self._states(x, u), self.law.condition, self._problem.memory
        pushed = memory.pushed(states, self.output(t, x, u, params)) - memory.of(trim.centre)
        return np.append(trim.integrator_update(trim.centre + dx), pushed)

    def output(self, t: float, x: Array, u: Array, params: Params) -> Array:
        (states, dx), trim = self._states(x, u), self.law.condition
        demand = u[self.n : -self.n] + self.law.deviation(dx)
        return self.law.restrained(trim.centre + trim.deviation(states), demand)


def advanced(
    problem: Regulator, timebase: Timebase, t: float, x: Array, applied: Array, params: Params
) -> Array:
    """Return the plant's update, by its own function, in the time base of a law."""

    def rate(time: float, state: Array) -> Array:
        return flat(problem.plant.update(time, state.astype(float), applied.copy(), params.copy()))

    if not timebase.sampled:
        return rate(t, x)
    return timebase.hold(rate, t, x.astype(float), problem.scale, problem.linear)


class _ClosedLoop(Wiring):
    def _signals(
        self, t: float, x: Array, u: Array, params: Params, final: bool
    ) -> tuple[Feedback, Array, Array, Params]:
        """Return the law, its command, the input that acts, and the plant's parameters."""
        problem = self.tuner.condition.problem
        count = len(problem.plant.inputs)
        signals, params = u[count:], params.copy()
        law = self.tuner(params, signals, None if final else t)
        if self.tuner.scheduled:
            params.update(zip(self.tuner.scheduled, signals.tolist(), strict=True))
        command = law(seen := self.relative(law, t, x))
        return law, command, problem.applied(seen, command) + u[:count], params

    def update(self, t: float, x: Array, u: Array, params: Params) -> Array:
        law, command, applied, params = self._signals(t, x, u, params, True)
        update = advanced(
            law.condition.problem, self.timebase, t, x[: self.nplant], applied, params
        )
        if len(x) == self.nplant:
            return update
        return np.concatenate([update, self.own_update(law, t, x, command)])

    def output(self, t: float, x: Array, u: Array, params: Params) -> Array:
        law, _, applied, params = self._signals(t, x, u, params, False)
        plant = law.condition.problem.plant
        outputs = plant.output(t, x[: self.nplant].astype(float), applied.copy(), params)
        return np.concatenate([flat(outputs), applied])


def loop_names(inputs: list[str], outputs: list[str]) -> tuple[list[str], list[str]]:
    """Return those of a closed loop's disturbances, and of its outputs."""
    applied = (f"applied_{u}" if u in outputs else u for u in inputs)
    return [f"d_{u}" for u in inputs], [*outputs, *applied]


def _is_linear(tuner: Tuner) -> bool:
    """Return whether the law and the plant together can be a `StateSpace`."""
    condition = tuner.condition
    straight = (
        isinstance(tuner, Frozen) and tuner.feedback.is_linear and not len(condition.problem.angles)
    )
    return straight and condition.problem.linear and not (condition.x.any() or condition.u.any())


class ScheduledSystem(ct.NonlinearIOSystem):
    """A system that tells a direct call from an interconnection's."""

    def output(self, *arguments: Any, **keywords: Any) -> Array:
        token = DIRECT.set(True)
        try:
            return super().output(*arguments, **keywords)
        finally:
            DIRECT.reset(token)


def system(functions: Any, linear: bool, params: Params | None, **names: Any) -> Any:
    """Return the system with these `update` and `output` functions."""
    count = len(names["states"])
    names |= {key: signal_names(names[key]) for key in ("inputs", "outputs")}
    if not count:
        del names["states"]
    if not linear:
        kind = ScheduledSystem if getattr(functions, "scheduled", ()) else ct.NonlinearIOSystem
        return kind(functions.update if count else None, functions.output, params=params, **names)
    unit_columns = np.split(np.eye(count + len(names["inputs"])), [count], axis=1)
    top, bottom = (
        np.array([function(0.0, x, u, params or {}) for x, u in zip(*unit_columns, strict=True)]).T
        for function in (functions.update, functions.output)
    )
    matrices = top[:, :count], top[:, count:], bottom[:, :count], bottom[:, count:]
    return ct.ss(*matrices, remove_useless_states=False, **names)


def controller(tuner: Any, name: str | None, layout: Layout | None = None) -> Any:
    """Return the controller. It has no params, which would override the plant's in a loop."""
    linear, layout = not layout and _is_linear(tuner), layout or Layout.of(tuner.condition)
    functions, n = _Controller(tuner, layout), len(layout.moving)
    names = {
        "inputs": [*layout.states[:n], *tuner.scheduled],
        "outputs": layout.inputs,
        "states": functions.states[n:],
    }
    return system(functions, linear, None, dt=layout.timebase.dt, name=name, **names)


def tracker(law: Feedback, name: str | None) -> Any:
    """Return the controller with the signals of `ct.create_statefbk_iosystem`."""
    problem, plant, n = law.condition.problem, law.condition.problem.plant, len(law.condition.x)
    measured = (
        plant.outputs if plant.outputs and _outputs_are_states(law.condition) else plant.states
    )
    inputs = [*labels("xd", n), *labels("ud", len(problem.controls)), *measured]
    names = {"inputs": inputs, "outputs": problem.controls, "states": problem.states[n:]}
    linear = law.is_linear and not len(problem.angles)
    return system(_Tracker(law), linear, None, dt=law.condition.timebase.dt, name=name, **names)


def _outputs_are_states(trim: Condition) -> bool:
    x = trim.x + 1e-3 * trim.problem.scale * np.cos(np.arange(len(trim.x)))
    return np.array_equal(
        flat(trim.problem.plant.output(0.0, x.copy(), trim.u.copy(), copied(trim.params))), x
    )


def closed_loop(tuner: Tuner, params: Params, name: str | None) -> Any:
    problem, plant = tuner.condition.problem, tuner.condition.problem.plant
    outputs = plant.outputs
    if outputs is None:
        at_trim = plant.output(0.0, problem.trim.x.copy(), problem.trim.u.copy(), copied(params))
        outputs = labels("y", flat(at_trim).size)
    functions = _ClosedLoop(
        tuner, Layout.of(tuner.condition)._replace(timebase=problem.timebase(params))
    )
    disturbances, outputs = loop_names(plant.inputs, outputs)
    names = {
        "states": functions.states,
        "inputs": [*disturbances, *tuner.scheduled],
        "outputs": outputs,
    }
    own = copied(params, whole=True)
    return system(functions, _is_linear(tuner), own, dt=functions.timebase.dt, name=name, **names)
