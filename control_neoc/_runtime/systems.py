"""A controller, alone or around a plant, as a python-control system."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import control as ct
import numpy as np

from .._model.model import flat
from .._model.reading.arguments import choice
from .._model.reading.parameters import copied, same
from .._types import Array, Params
from .controller import Action, Call, Controller
from .signals import DIRECT
from .wiring import Wiring

_RESTING = 25  # samples for which an estimate must keep to an edge before the user is told
_CALLS = 6  # of a continuous update that count as a sample


class ControllerFunctions:
    """The `update` and `output` of a controller, for one run.

    `order` arranges the system's inputs as measurements, signals and any applied inputs, and
    `shown` picks its outputs from the plant's inputs.
    """

    def __init__(
        self, controller: Controller, order: Any = slice(None), shown: Any = slice(None)
    ) -> None:
        self.controller, self._order, self._shown = controller, order, shown
        self._cuts = (
            len(controller.measured),
            len(controller.measured) + len(controller.signal_labels),
        )
        self._latest: tuple[bytes, Params, Action] | None = None
        self._on_edge, self._warned = 0, False

    def action(
        self, call: Call, x: Array, y: Array, signals: Array, applied: Array | None = None
    ) -> Action:
        controller = self.controller
        # A static system is called with a placeholder for its state, and a plan may be left out.
        state = np.asarray(x, float).reshape(-1, 1)[: len(controller.state_labels)]
        if (plan := controller.layout.plan) and len(state) < len(controller.state_labels):
            state = np.pad(state[: len(controller.state_labels) - plan], ((0, plan), (0, 0)))
        if not (controller.estimator or controller.layout.plan):
            with np.errstate(all="ignore"):
                return controller.act(state, call, y, signals)
        if controller.estimator:  # it never reads the simulation's params
            call = call._replace(params={})
        # The work of a filter or a plan is asked for twice in each sample.
        key = np.concatenate(
            [[[call.t]], state, y, signals, y[:0] if applied is None else applied]
        ).tobytes()
        latest = self._latest
        known = latest and latest[0] == key and same(latest[1], call.params)
        if latest and known and not (call.final and len(signals)):
            return latest[2]
        with np.errstate(all="ignore"):
            found = controller.act(state, call, y, signals, applied)
        self._latest = key, copied(call.params), found
        return found

    def following(self, action: Action) -> Array:
        self._report(action)
        with np.errstate(all="ignore"):
            return self.controller.update(action)[:, 0]

    def _report(self, action: Action) -> None:
        if self._warned or not (estimator := self.controller.estimator):
            return
        edge = estimator.kalman.on_edge(action.estimate)[:, 0]
        self._on_edge = max(self._on_edge + (1 if edge.any() else -1), 0)
        if self._on_edge > _RESTING * (1 if self.controller.layout.timebase.discrete else _CALLS):
            self._warned = estimator.warn_of_edge(action.estimate[:, 0], edge)

    def _split(self, u: Array) -> tuple[Array, Array, Array | None]:
        given, (first, second) = np.asarray(u, float)[self._order, None], self._cuts
        applied = given[second:] if self.controller.applied else None
        return given[:first], given[first:second], applied

    def update(self, t: float, x: Array, u: Array, params: Params) -> Array:
        return self.following(self.action(Call(t, params), x, *self._split(u)))

    def output(self, t: float, x: Array, u: Array, params: Params) -> Array:
        return self.action(Call(t, params, False), x, *self._split(u)).inputs[self._shown, 0].copy()


class _LoopFunctions:
    """Its inputs are disturbances, any filter's noise, and signals. It calls the user's plant."""

    def __init__(self, controller: Controller, wiring: Wiring, scale: Array) -> None:
        self.controller = controller
        self._own = ControllerFunctions(controller)
        self._plant = wiring.plant
        self._wiring, self._n = wiring, len(wiring.plant.states)
        self._scale = wiring.spread(scale, scale.min())
        m = len(controller.layout.inputs)
        self._cuts = m, m + len(controller.measured) if controller.estimator else m

    def _outputs(self, t: float, x: Array, inputs: Array, params: Params) -> Array:
        return flat(self._plant.output(t, x.copy(), inputs[self._wiring.inputs], params.copy()))

    def _sample(self, call: Call, x: Array, u: Array) -> tuple[Action, Array, Array, Params]:
        """Return the controller's action, the applied input, a filter's outputs, and params."""
        controller, (first, second), own = self.controller, self._cuts, x[self._n :]
        u, x = np.asarray(u, float), x[: self._n]
        signals, params = u[second:, None], call.params
        if len(signals):
            present = signals[:: controller.ahead + 1, 0].tolist()
            params = params | dict(zip(controller.signals, present, strict=True))
        if not controller.estimator:
            action = self._own.action(call, own, x[self._wiring.states, None], signals)
            return action, action.acting[:, 0] + u[:first], x[:0], params
        noise, discrete = u[first:second, None], controller.layout.timebase.discrete
        if discrete:
            held = controller.held(own[:, None], call._replace(params={}), signals)
        else:  # a continuous filter's input does not depend on this instant's measurement
            held = (action := self._own.action(call, own, 0 * noise, signals)).inputs
        outputs = self._outputs(call.t, x, held[:, 0] + u[:first], params)
        y = outputs[self._wiring.outputs, None] + noise
        action = self._own.action(call, own, y, signals) if discrete else action._replace(y=y)
        return action, action.acting[:, 0] + u[:first], outputs, params

    def update(self, t: float, x: Array, u: Array, params: Params) -> Array:
        x, plant, timebase = np.asarray(x, float), self._plant, self.controller.layout.timebase
        action, applied, _, params = self._sample(Call(t, params), x, u)

        def rate(time: float, state: Array) -> Array:
            return flat(
                plant.update(time, state.astype(float), applied[self._wiring.inputs], params.copy())
            )

        update = x[: self._n]
        if timebase.discrete and not plant.discrete:
            update = timebase.hold(rate, t, update.copy(), self._scale, plant.batches)
        else:
            for k in range(self._wiring.steps):
                update = rate(t + k * timebase.period / self._wiring.steps, update)
        if len(x) == self._n:
            return update
        return np.concatenate([update, self._own.following(action)])

    def output(self, t: float, x: Array, u: Array, params: Params) -> Array:
        x = np.asarray(x, float)
        action, applied, outputs, params = self._sample(Call(t, params, False), x, u)
        if estimator := self.controller.estimator:
            return np.concatenate(
                [outputs, applied, estimator.kalman.inside(action.estimate)[:, 0]]
            )
        return np.concatenate([self._outputs(t, x[: self._n], applied, params), applied])


class ScheduledSystem(ct.NonlinearIOSystem):
    """A system that tells a direct call from an interconnection's."""

    def output(self, *arguments: Any, **keywords: Any) -> Array:
        token = DIRECT.set(True)
        try:
            return super().output(*arguments, **keywords)
        finally:
            DIRECT.reset(token)


class PlanningSystem(ScheduledSystem):
    """A controller whose only state is its plan. Without one, it is a plain function."""

    def __call__(self, u: Any, params: Params | None = None, squeeze: bool | None = None) -> Array:
        def output(t: float, x: Array, u: Array, params: Params) -> Array:
            return self.output(t, [], u, params)

        sizes = {"inputs": self.ninputs, "outputs": self.noutputs}
        return ct.NonlinearIOSystem(None, output, **sizes)(u, params, squeeze)


def _signal_names(names: Iterable[str]) -> list[str]:
    """Return names fit for inputs and outputs, in which python-control allows no dots."""
    return [name.replace(".", "_") for name in names]


def as_system(functions: Any, linear: bool, params: Params | None, **names: Any) -> Any:
    """Return the system with these `update` and `output` functions."""
    count, names["dt"] = len(names["states"]), functions.controller.layout.timebase.dt
    names |= {key: _signal_names(names[key]) for key in ("inputs", "outputs")}
    if not count:
        del names["states"]
    if not linear:
        kind = ScheduledSystem if functions.controller.signals else ct.NonlinearIOSystem
        if count and count == functions.controller.layout.plan:
            kind = PlanningSystem
        return kind(functions.update if count else None, functions.output, params=params, **names)
    unit_columns = np.split(np.eye(count + len(names["inputs"])), [count], axis=1)
    top, bottom = (
        np.array([function(0.0, x, u, params or {}) for x, u in zip(*unit_columns, strict=True)]).T
        for function in (functions.update, functions.output)
    )
    matrices = top[:, :count], top[:, count:], bottom[:, :count], bottom[:, count:]
    return ct.ss(*matrices, remove_useless_states=False, **names)


def controller_system(controller: Controller, name: str | None) -> Any:
    """Return the controller. It has no params, which would override the plant's in a loop."""
    if choice(controller.applied, "applied", (True, False)):
        if not controller.estimator:
            raise ValueError("applied needs a filter that acts in steps")
        if not controller.layout.timebase.discrete:
            raise ValueError("applied needs a discrete-time plant or a sample_time")
    outputs = controller.layout.inputs
    applied = [f"applied_{u}" for u in outputs] if controller.applied else []
    inputs = [*controller.measured, *controller.signal_labels, *applied]
    names = {"inputs": inputs, "outputs": outputs, "states": controller.state_labels}
    return as_system(ControllerFunctions(controller), controller.linear, None, name=name, **names)


def loop_names(inputs: Sequence[str], outputs: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return those of a closed loop's disturbances, and of its outputs."""
    applied = (f"applied_{u}" if u in outputs else u for u in inputs)
    return [f"d_{u}" for u in inputs], [*outputs, *applied]


def loop_system(
    controller: Controller,
    wiring: Wiring,
    params: Params,
    scale: Array,
    name: str | None,
    linear: bool = False,
    keeps_plan: bool = False,
) -> Any:
    """Return the closed loop. `scale` sizes the model's states; `linear` says that the plant is."""
    plant = wiring.plant
    # Where it can, it has the states that it would under any other law.
    if not (keeps_plan or controller.estimator or controller.lookahead):
        controller = replace(controller, layout=controller.layout._replace(plan=0))
    assert plant.outputs is not None
    disturbances, outputs = loop_names(controller.layout.inputs, plant.outputs)
    noise = [f"noise_{y}" for y in controller.measured] if controller.estimator else []
    names = {
        "states": [*plant.states, *controller.state_labels],
        "inputs": [*disturbances, *noise, *controller.signal_labels],
        "outputs": [*outputs, *(f"estimate_{name}" for name in controller.estimated)],
    }
    functions, linear = _LoopFunctions(controller, wiring, scale), linear and controller.linear
    return as_system(functions, linear, copied(params, whole=True), name=name, **names)
