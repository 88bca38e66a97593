"""Controllers and closed loops as python-control systems."""

from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np

from .._checks.loop import Loop
from .._errors import SynthesisError, warn
from .._reading.batching import flat
from .._reading.parameters import copied
from .._reading.plant import labels
from .._tuning.family import Family
from .._tuning.feedback import Feedback
from .._types import Array, Params


class Frozen:
    """Supplies the same law whatever the parameters of the simulation."""

    scheduled: Sequence[str] = ()

    def __init__(self, feedback: Feedback) -> None:
        self.feedback, self.problem = feedback, feedback.condition.problem

    def __call__(self, params: Params, signals: Array) -> Feedback:
        return self.feedback


class Retuning:
    """Supplies the NEOC law for the parameters of the simulation and the scheduled signals."""

    def __init__(self, family: Family, scheduled: Any) -> None:
        self.family, self.problem = family, family.problem
        self.scheduled = [scheduled] if isinstance(scheduled, str) else list(scheduled or ())
        for name in self.scheduled:
            self.problem.parameters.direction(name)
            if self.scheduled.count(name) > 1 or name in self.problem.states:
                raise ValueError(f"scheduled would make two signals named {name!r}; rename one")
        self._latest: tuple[list[Any], Feedback] | None = None

    def __call__(self, params: Params, signals: Array) -> Feedback:
        parameters = self.problem.parameters
        values = {name: params.get(name, parameters.nominal[name]) for name in parameters.varied}
        values.update(zip(self.scheduled, signals.tolist(), strict=True))
        ignored = parameters.fixed_changes(params)
        key, latest = [*values.values(), *ignored], self._latest
        if latest and latest[0] == key:
            return latest[1]
        if ignored:
            warn(
                f"the simulation changes {ignored}, which the controller cannot follow; "
                "add them to vary= when making the design"
            )
        try:
            with np.errstate(all="ignore"):
                feedback = self.family.neoc(values)
        except (ValueError, ArithmeticError, SynthesisError):
            if signals.all():
                raise
            # An interconnection first calls each subsystem with zero on its internal signals.
            return self.family.origin.law()
        if not self.scheduled and not ignored:
            Loop(feedback, feedback.condition.params).warn_if_unstable("the re-tuned loop")
        self._latest = key, feedback
        return feedback


Tuner = Frozen | Retuning


class _Controller:
    def __init__(self, tuner: Tuner) -> None:
        self.tuner, self.nstates = tuner, len(tuner.problem.plant.states)

    def _law_and_state(self, x: Array, u: Array, params: Params) -> tuple[Feedback, Array]:
        return self.tuner(params, u[self.nstates :]), np.concatenate([u[: self.nstates], x])

    def update(self, t: float, x: Array, u: Array, params: Params) -> Array:
        law, state = self._law_and_state(x, u, params)
        return law.condition.integrator_update(state)

    def output(self, t: float, x: Array, u: Array, params: Params) -> Array:
        # A static system is called with a placeholder for its state.
        law, state = self._law_and_state(x[: len(self.tuner.problem.integrated)], u, params)
        return law(state)


class _ClosedLoop:
    def __init__(self, tuner: Tuner) -> None:
        self.tuner, self.plant = tuner, tuner.problem.plant
        self.nstates, self.ninputs = len(self.plant.states), len(self.plant.inputs)

    def _signals(self, x: Array, u: Array, params: Params) -> tuple[Feedback, Array, Params]:
        signals, params = u[self.ninputs :], params.copy()
        law = self.tuner(params, signals)
        if self.tuner.scheduled:
            params.update(zip(self.tuner.scheduled, signals.tolist(), strict=True))
        return law, law(x) + u[: self.ninputs], params

    def update(self, t: float, x: Array, u: Array, params: Params) -> Array:
        law, applied, params = self._signals(x, u, params)
        rates = flat(self.plant.update(t, x[: self.nstates].astype(float), applied, params))
        if len(x) == self.nstates:
            return rates
        return np.concatenate([rates, law.condition.integrator_update(x)])

    def output(self, t: float, x: Array, u: Array, params: Params) -> Array:
        _, applied, params = self._signals(x, u, params)
        outputs = self.plant.output(t, x[: self.nstates].astype(float), applied.copy(), params)
        return np.concatenate([flat(outputs), applied])


def _linear_law(tuner: Tuner) -> Feedback | None:
    """Return the law, if it and the plant together can be a `StateSpace`."""
    if not (isinstance(tuner, Frozen) and tuner.problem.linear and tuner.feedback.is_linear):
        return None
    condition = tuner.feedback.condition
    return None if condition.x.any() or condition.u.any() else tuner.feedback


def controller(tuner: Tuner, name: str | None) -> Any:
    """Return the controller. It has no params, which would override the plant's in a loop."""
    problem, plant = tuner.problem, tuner.problem.plant
    n, functions = len(plant.states), _Controller(tuner)
    names = {"inputs": [*plant.states, *tuner.scheduled], "outputs": plant.inputs}
    names |= {"states": problem.states[n:]} if problem.states[n:] else {}
    if law := _linear_law(tuner):
        identity = np.eye(len(problem.states))
        rows, gain = law.condition.integrator_update(identity), law(identity)
        matrices = rows[:, n:], rows[:, :n], gain[:, n:], gain[:, :n]
        return ct.ss(*matrices, dt=plant.dt, name=name, remove_useless_states=False, **names)
    update = functions.update if problem.states[n:] else None
    return ct.nlsys(update, functions.output, dt=plant.dt, name=name, **names)


def closed_loop(tuner: Tuner, params: Params, name: str | None) -> Any:
    problem, plant = tuner.problem, tuner.problem.plant
    outputs = plant.outputs
    if outputs is None:
        at_trim = plant.output(0.0, problem.trim.x.copy(), problem.trim.u.copy(), copied(params))
        outputs = labels("y", flat(at_trim).size)
    names = {
        "states": problem.states,
        "inputs": [*(f"d_{signal}" for signal in plant.inputs), *tuner.scheduled],
        "outputs": [*outputs, *(f"applied_{u}" if u in outputs else u for u in plant.inputs)],
        "dt": plant.dt,
        "name": name,
    }
    functions = _ClosedLoop(tuner)
    if not _linear_law(tuner):
        return ct.nlsys(functions.update, functions.output, params=copied(params), **names)
    count = len(problem.states)
    unit_columns = np.split(np.eye(count + len(plant.inputs)), [count], axis=1)
    top, bottom = (
        np.array([function(0.0, x, u, params) for x, u in zip(*unit_columns, strict=True)]).T
        for function in (functions.update, functions.output)
    )
    matrices = top[:, :count], top[:, count:], bottom[:, :count], bottom[:, count:]
    return ct.ss(*matrices, remove_useless_states=False, **names)
