"""Controllers and closed loops as python-control systems."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import control as ct
import numpy as np

from .._model.model import flat
from .._model.plant import Plant, labels
from .._problem.condition import Condition
from .._problem.timebase import Timebase
from .._reading.parameters import copied
from .._tuning.feedback import Feedback
from .._types import Array, Params
from .tuners import DIRECT, Frozen, Tuner


def signal_names(names: Iterable[str]) -> list[str]:
    """Return names fit for inputs and outputs, in which python-control allows no dots."""
    return [name.replace(".", "_") for name in names]


class Layout(NamedTuple):
    """What a controller must know besides its law."""

    states: list[str]  # the plant's, then any integrators
    inputs: list[str]
    moving: Array  # for each of the plant's states, whether the trim advances in it
    timebase: Timebase

    @classmethod
    def of(cls, condition: Condition) -> "Layout":
        problem = condition.problem
        return cls(problem.states, problem.plant.inputs, problem.trim.moving, condition.timebase)


class _Wiring:
    """A law with its own states: any integrators, then how far a scheduled trim has moved."""

    def __init__(self, tuner: Any, layout: Layout) -> None:
        self.tuner, self.timebase, self.scheduled = tuner, layout.timebase, tuner.scheduled
        self.nplant, self.nlaw, self._moves = (
            len(layout.moving),
            len(layout.states),
            layout.moving.any(),
        )
        # With dt=True, the time says nothing of how many steps have been taken.
        self._tracked = np.flatnonzero(
            layout.moving & bool(tuner.scheduled or self.timebase.dt is True)
        )
        self.states = layout.states + [f"travel_{layout.states[i]}" for i in self._tracked]

    def relative(self, law: Feedback, t: float, states: Array) -> Array:
        """Return the states that the law reads, in the frame of its trim."""
        if not self._moves:
            return states
        seen = np.array(states[: self.nlaw], float)
        if self._tracked.size:
            seen[self._tracked] -= states[self.nlaw :]
        else:
            seen[: self.nplant] -= t * law.condition.velocity
        return seen

    def own_update(self, law: Feedback, t: float, states: Array) -> Array:
        integrators = law.condition.integrator_update(self.relative(law, t, states))
        travel = self.timebase.accumulate(states[self.nlaw :], law.condition.drift[self._tracked])
        return np.concatenate([integrators, travel])


class _Controller(_Wiring):
    def _law_and_states(
        self, t: float | None, x: Array, u: Array, params: Params
    ) -> tuple[Feedback, Array]:
        # A static system is called with a placeholder for its state.
        own = np.ravel(x)[: len(self.states) - self.nplant]
        return self.tuner(params, u[self.nplant :], t), np.concatenate([u[: self.nplant], own])

    def update(self, t: float, x: Array, u: Array, params: Params) -> Array:
        law, states = self._law_and_states(None, x, u, params)
        return self.own_update(law, t, states)

    def output(self, t: float, x: Array, u: Array, params: Params) -> Array:
        law, states = self._law_and_states(t, x, u, params)
        return law(self.relative(law, t, states))


class _Tracker:
    """A law applied to x - xd around ud. Its inputs are xd, ud and x."""

    def __init__(self, law: Feedback) -> None:
        self.law, self.n = law, len(law.condition.x)

    def _deviation(self, x: Array, u: Array) -> Array:
        problem = self.law.condition.problem
        integrals = np.ravel(x)[: len(problem.integrated)]
        return problem.wrap(np.concatenate([u[-self.n :] - u[: self.n], integrals]))

    def update(self, t: float, x: Array, u: Array, params: Params) -> Array:
        return self.law.condition.integrator_update(
            self.law.condition.centre + self._deviation(x, u)
        )

    def output(self, t: float, x: Array, u: Array, params: Params) -> Array:
        inputs = u[self.n : -self.n] + self.law.deviation(self._deviation(x, u))
        limits = self.law.limits
        return inputs if limits is None else inputs.clip(*limits)


class _ClosedLoop(_Wiring):
    @cached_property
    def plant(self) -> Plant:
        return self.tuner.condition.problem.plant

    def _signals(
        self, t: float, x: Array, u: Array, params: Params, final: bool
    ) -> tuple[Feedback, Array, Params]:
        count = len(self.plant.inputs)
        signals, params = u[count:], params.copy()
        law = self.tuner(params, signals, None if final else t)
        if self.tuner.scheduled:
            params.update(zip(self.tuner.scheduled, signals.tolist(), strict=True))
        return law, law(self.relative(law, t, x)) + u[:count], params

    def update(self, t: float, x: Array, u: Array, params: Params) -> Array:
        law, applied, params = self._signals(t, x, u, params, True)
        state = x[: self.nplant].astype(float)
        if self.timebase.sampled:
            update = self._held(t, state, applied, params)
        else:
            update = flat(self.plant.update(t, state, applied, params))
        return (
            update
            if len(x) == self.nplant
            else np.concatenate([update, self.own_update(law, t, x)])
        )

    def _held(self, t: float, x: Array, applied: Array, params: Params) -> Array:
        def rate(time: float, state: Array) -> Array:
            return flat(self.plant.update(time, state.copy(), applied.copy(), params.copy()))

        problem = self.tuner.condition.problem
        return self.timebase.hold(rate, t, x, problem.scale, problem.linear)

    def output(self, t: float, x: Array, u: Array, params: Params) -> Array:
        _, applied, params = self._signals(t, x, u, params, False)
        outputs = self.plant.output(t, x[: self.nplant].astype(float), applied.copy(), params)
        return np.concatenate([flat(outputs), applied])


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


def _system(functions: Any, linear: bool, params: Params | None, **names: Any) -> Any:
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
    return _system(functions, linear, None, dt=layout.timebase.dt, name=name, **names)


def tracker(law: Feedback, name: str | None) -> Any:
    """Return the controller with the signals of `ct.create_statefbk_iosystem`."""
    problem, plant, n = law.condition.problem, law.condition.problem.plant, len(law.condition.x)
    measured = (
        plant.outputs if plant.outputs and _outputs_are_states(law.condition) else plant.states
    )
    inputs = [*labels("xd", n), *labels("ud", len(problem.controls)), *measured]
    names = {"inputs": inputs, "outputs": problem.controls, "states": problem.states[n:]}
    linear = law.is_linear and not len(problem.angles)
    return _system(_Tracker(law), linear, None, dt=law.condition.timebase.dt, name=name, **names)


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
    names = {
        "states": functions.states,
        "inputs": [*(f"d_{signal}" for signal in plant.inputs), *tuner.scheduled],
        "outputs": [*outputs, *(f"applied_{u}" if u in outputs else u for u in plant.inputs)],
    }
    own = copied(params, whole=True)
    return _system(functions, _is_linear(tuner), own, dt=functions.timebase.dt, name=name, **names)
