"""A filter and the law that it tunes, alone or around their plant, as a python-control system."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import control as ct
import numpy as np

from ..._errors import assignments, warn
from ..._model.model import flat
from ..._problem.regulator import Regulator
from ..._reading.parameters import copied
from ..._runtime.filter import Filter, Sensed
from ..._types import Array, Params
from .systems import Layout, Wiring, advanced, loop_names, system

_RESTING = 25  # samples, or calls in continuous time, for which an estimate must keep to an edge


class Link(NamedTuple):
    """A filter, with the names of what it reads and of the parameters that it estimates."""

    kalman: Filter
    model: Callable[[Params], Sensed]  # at the values of the signals
    outputs: Sequence[str]
    estimated: Sequence[str]


class Moment(NamedTuple):
    law: Any
    estimate: Array
    spread: Array  # the covariance or, in steps, its root
    states: Array  # all of the law's, with the estimate for the plant's
    inputs: Array


class Estimating:
    """The states are the law's own, then the last input, the estimate and its spread.

    All but the first are relative to where they start. The tuner takes the estimates first.
    """

    def __init__(self, tuner: Any, layout: Layout, link: Link) -> None:
        self._wiring, self._layout, self.link = Wiring(tuner, layout), layout, link
        self._discrete, kalman = layout.timebase.discrete, link.kalman
        self.scheduled = list(tuner.scheduled[len(link.estimated) :])
        n, self._lower = len(layout.moving), np.tril_indices(len(kalman.start))
        self.names = [*layout.states[:n], *link.estimated]
        last = layout.controlled[
            : len(layout.controlled) * (self._discrete and not layout.memory.size)
        ]
        parts = [
            self._wiring.states[n:],
            [f"past1_{layout.inputs[j]}" for j in last],
            [f"estimate_{name}" for name in self.names],
            [f"spread[{k}]" for k in range(len(self._lower[0]))],
        ]
        self.states = [name for part in parts for name in part]
        self._cuts = np.cumsum(list(map(len, parts)))[:-1]
        root = kalman.start_root
        self._first = (root if self._discrete else root @ root.T)[self._lower]
        self._latest: tuple[bytes, Moment] | None = None
        self._calls_on_edge, self._warned = 0, False

    def acting(self, x: Array) -> Array:
        """Return the inputs that act as a sample is taken."""
        own, last, _, _ = np.split(x, self._cuts)
        layout, inputs = self._layout, self._layout.trim.copy()
        remembered = layout.memory.of(own[: len(layout.states) - len(layout.moving)])
        inputs[layout.controlled] += np.append(remembered, last)[-len(layout.controlled) :]
        return inputs

    def moment(self, t: float, x: Array, signals: Array, y: Array, final: bool = False) -> Moment:
        """Return what the controller makes of a measurement."""
        key = np.concatenate([[t], x, signals, y]).tobytes()
        if (latest := self._latest) and latest[0] == key and not (final and self.scheduled):
            return latest[1]
        (own, _, estimate, packed), kalman = np.split(x, self._cuts), self.link.kalman
        estimate, spread = kalman.start + estimate, np.zeros((len(estimate),) * 2)
        spread[self._lower], n = self._first + packed, kalman.nplant
        with np.errstate(all="ignore"):
            if self._discrete:
                estimate, spread = kalman.corrected(
                    self._model(signals), estimate, spread, y, self.acting(x)
                )
            else:
                spread += np.tril(spread, -1).T
            law = self._wiring.tuner(
                {}, np.append(kalman.inside(estimate)[n:], signals), None if final else t
            )
            states = np.append(estimate[:n], own)
            seen = self._wiring.relative(law, t, states)
            if not np.isfinite(inputs := law(seen)).all():
                inputs = law(np.append(law.condition.centre[:n], seen[n:]))
        self._latest = key, (found := Moment(law, estimate, spread, states, inputs))
        return found

    def deviations(self, t: float, x: Array, y: Array) -> Array:
        """Return the standard deviation of each estimate, where there are no signals."""
        spread = self.moment(t, x, np.zeros(0), y).spread
        return np.sqrt((spread**2).sum(axis=1) if self._discrete else np.abs(np.diag(spread)))

    def _model(self, signals: Array) -> Sensed:
        return self.link.model(dict(zip(self.scheduled, signals.tolist(), strict=True)))

    def following(self, t: float, x: Array, signals: Array, y: Array, now: Moment) -> Array:
        """Return the update of the controller's states."""
        layout, kalman, model = self._layout, self.link.kalman, self._model(signals)
        own = self._wiring.own_update(now.law, t, now.states, now.inputs)
        self._report(now.estimate)
        with np.errstate(all="ignore"):
            if not self._discrete:
                change, spread = kalman.rates(model, now.estimate, now.spread, y, now.inputs)
                return np.concatenate([own, change, spread[self._lower]])
            acting = self.acting(x) if layout.memory.delay else now.inputs
            estimate, root = kalman.predicted(model, now.estimate, now.spread, acting)
        last = (now.inputs - layout.trim)[layout.controlled][: self._cuts[1] - self._cuts[0]]
        return np.concatenate([own, last, estimate - kalman.start, root[self._lower] - self._first])

    def _report(self, estimate: Array) -> None:
        kalman = self.link.kalman
        edge = kalman.on_edge(estimate)
        self._calls_on_edge = max(self._calls_on_edge + (1 if edge.any() else -1), 0)
        if not self._warned and self._calls_on_edge > _RESTING * (1 if self._discrete else 6):
            values = kalman.inside(estimate)[kalman.nplant :][edge]
            self._warned = warn(
                f"the estimate {assignments(np.array(self.link.estimated)[edge], values)} rests on "
                "the edge of its range, so the true value is likely beyond it; widen P0, or "
                "use a schedule()"
            )

    def _split(self, u: Array) -> tuple[Array, Array]:
        return u[len(self.link.outputs) :], u[: len(self.link.outputs)]

    def update(self, t: float, x: Array, u: Array, params: Params) -> Array:
        given = t, np.asarray(x, float), *self._split(np.asarray(u, float))
        return self.following(*given, self.moment(*given, final=True))

    def output(self, t: float, x: Array, u: Array, params: Params) -> Array:
        return self.moment(
            t, np.asarray(x, float), *self._split(np.asarray(u, float))
        ).inputs.copy()


class _Loop:
    """Its inputs are disturbances, the noise on each output, and any signals."""

    def __init__(self, controller: Estimating, problem: Regulator) -> None:
        self.controller, self._problem, self.scheduled = controller, problem, controller.scheduled

    @cached_property
    def _cuts(self) -> Array:
        return np.cumsum([len(self._problem.plant.inputs), len(self.controller.link.outputs)])

    def signals(
        self, t: float, x: Array, u: Array, params: Params, final: bool = False
    ) -> tuple[Moment, Array, Array, Array, Params]:
        """Return the controller's moment, the true and measured outputs, the input and `params`."""
        controller, problem, n = self.controller, self._problem, len(self._problem.scale)
        (disturbance, noise, signals), x = np.split(u, self._cuts), np.asarray(x, float)
        params = params | dict(zip(self.scheduled, signals.tolist(), strict=True))
        discrete = problem.nominal.timebase.discrete
        # A continuous filter's input does not depend on this instant's measurement.
        now = None if discrete else controller.moment(t, x[n:], signals, 0 * noise, final)
        acting = (now.inputs if now else controller.acting(x[n:])) + disturbance
        y = flat(problem.plant.output(t, x[:n].copy(), acting.copy(), params.copy()))
        now = now or controller.moment(t, x[n:], signals, y + noise, final)
        return (
            now,
            y,
            y + noise,
            acting if problem.memory.delay else now.inputs + disturbance,
            params,
        )

    def update(self, t: float, x: Array, u: Array, params: Params) -> Array:
        now, _, measured, applied, params = self.signals(t, x, u, params, True)
        problem, n = self._problem, len(self._problem.scale)
        own = self.controller.following(t, x[n:], u[self._cuts[1] :], measured, now)
        return np.append(
            advanced(problem, problem.nominal.timebase, t, x[:n], applied, params), own
        )

    def output(self, t: float, x: Array, u: Array, params: Params) -> Array:
        now, y, _, applied, _ = self.signals(t, x, u, params)
        return np.concatenate([y, applied, self.controller.link.kalman.inside(now.estimate)])


def controller(functions: Estimating, layout: Layout, name: str | None) -> ct.NonlinearIOSystem:
    inputs = [*functions.link.outputs, *functions.scheduled]
    names = {"inputs": inputs, "outputs": layout.inputs, "states": functions.states}
    return system(functions, False, None, dt=layout.timebase.dt, name=name, **names)


def closed_loop(
    functions: Estimating, problem: Regulator, name: str | None
) -> ct.NonlinearIOSystem:
    outputs = list(functions.link.outputs)
    disturbances, shown = loop_names(problem.plant.inputs, outputs)
    names = {
        "states": [*problem.plant.states, *functions.states],
        "inputs": [*disturbances, *(f"noise_{y}" for y in outputs), *functions.scheduled],
        "outputs": [*shown, *(f"estimate_{name}" for name in functions.names)],
    }
    params, dt = copied(problem.parameters.nominal, whole=True), problem.nominal.timebase.dt
    return system(_Loop(functions, problem), False, params, dt=dt, name=name, **names)
