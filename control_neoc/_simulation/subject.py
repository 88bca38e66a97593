"""A controller under test, and the plant that it is put on."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any, Protocol

import numpy as np

from .._model.plant import Plant, read_system
from .._model.reading.arguments import intervals, nearest
from .._model.reading.parameters import copied, is_real_scalar, mapping, real_number
from .._runtime.controller import Controller
from .._runtime.wiring import Wiring
from .._types import Array, Params
from .linearised import LinearLoop, linearised, stepped_signals
from .plant import SimulatedPlant
from .simulation import WrongTrace

Drawn = Mapping[str, Array]
"""The parameters that differ between runs, each with a value for every column."""


class LimitedQuantities(Protocol):
    """What a controller must keep within bounds. Either may depend on the parameters."""

    names: list[str]

    def values(self, params: Params, drawn: Drawn, x: Array, u: Array) -> Array: ...

    def bounds(self, params: Params, drawn: Drawn) -> Array:
        """Return (2, q, runs), or (2, q, 1) if they are the same for all."""


@dataclass(frozen=True)
class Subject:
    """What a check must know of a controller. Without a `model`, it must be given a plant."""

    controller: Controller
    model: Plant | None
    params: Params  # the model's, and the signals' usual values
    x: Array  # the trim
    u: Array
    scale: Array  # of the states
    input_scale: Array
    input_limits: Array  # (2, m)
    starts: Callable[[np.random.Generator, int], Array]  # deviations, from across the domain
    decay: float | None  # of the law's slowest mode, in a sample or a unit of time
    limited: LimitedQuantities
    # Of each signal that is held on a set point: its name, and its place among the outputs and
    # then the states. Those that can move have a range, under the name of their parameter.
    held: dict[str, int]
    setpoints: dict[str, Array]
    # Parameters -> the model's states, inputs and velocity at rest; None if beyond the limits.
    trim_at: Callable[[Params], tuple[Array, Array, Array] | None]
    # Parameters and deviations -> from which of those no input keeps the limits on the model.
    infeasible: Callable[[Params, Array], Array] | None = None
    running_cost: Callable[[Array, Array], Array] | None = None
    measured: tuple[str, ...] = ()  # the inputs that are parameters of the model too
    yielding: Any = False  # for each held signal, whether it gives way to the others at a limit


class Bench:
    """A subject on a plant. Each of `params` is a value or a `(low, high)` range."""

    def __init__(self, subject: Subject, params: Any, plant: Any) -> None:
        self.subject, controller, self.on_model = subject, subject.controller, plant is None
        if plant is None and subject.model is None:
            raise ValueError("a portable law has no plant of its own; give one as plant=")
        system = (
            subject.model if plant is None else read_system(plant, len(subject.x), len(subject.u))
        )
        assert system
        own = subject.params if plant is None else system.params
        self.params, self.ranges = copied(own, whole=True), dict[str, Array]()
        self.signals = {name: subject.params[name] for name in controller.signals}
        for name, value in mapping(params, "params").items():
            if name not in own and name not in self.signals:
                raise ValueError(f"unknown parameter {name!r} of the plant{nearest(name, own)}")
            if name in subject.measured and name not in self.signals:
                raise ValueError(
                    f"{name} is an input; name it in scheduled= for it to have a value"
                )
            if is_real_scalar(own.get(name, 0)) and np.ndim(value):
                self.ranges[name] = intervals(value, "a range in params", [name])[:, 0]
                value = float(self.ranges[name].mean())
            self.params[name] = (
                real_number(name, value) if is_real_scalar(value) else copied(value, whole=True)
            )
            if name in self.signals:
                self.signals[name] = self.params[name]
        self.wiring = Wiring.of(system, controller, subject.x, subject.u, self.params)
        self.drawn = [name for name in self.ranges if name not in subject.setpoints]
        self.plant = SimulatedPlant(self.wiring, self.params, self.drawn, subject.scale)
        # The limits at the middle of the ranges, (2, q), and the limited quantities at the trim.
        self.usual = self.model_params(self.middle[:, 0])
        self.bounds = subject.limited.bounds(self.usual, {})[..., 0]
        trim = subject.x[:, None], subject.u[:, None]
        self.resting = subject.limited.values(self.usual, {}, *trim)[:, 0]

    @property
    def middle(self) -> Array:
        """The drawn parameters at the middles of their ranges, as a column."""
        return np.array([self.params[name] for name in self.drawn], float)[:, None]

    def corners(self, most: int) -> list[Array]:
        """Return some of the corners of the drawn parameters' ranges, as columns."""
        if not self.drawn:
            return []
        corners = np.array(list(product(*(self.ranges[name] for name in self.drawn))))
        return list(corners[:: math.ceil(len(corners) / most), :, None])

    def previewed(self, signals: Array) -> Array:
        """Return signals that hold still, as the controller takes them."""
        return np.repeat(signals, self.subject.controller.ahead + 1, axis=0)

    def model_params(self, values: Array) -> Params:
        """Return the model's parameters. Those that the plant has too take the plant's values."""
        params = self.params | self.signals | dict(zip(self.drawn, values.tolist(), strict=True))
        return {name: params.get(name, value) for name, value in self.subject.params.items()}

    def linear(
        self,
        values: Array | None = None,
        controller: Controller | None = None,
        signals: Array | None = None,
    ) -> LinearLoop:
        """Return the loop at rest, by default at the middle of the ranges."""
        subject, values = self.subject, self.middle if values is None else values
        params, controller = self.model_params(values[:, 0]), controller or subject.controller
        if signals is not None:
            params |= dict(zip(self.signals, signals.tolist(), strict=True))
        x, u, _ = subject.trim_at(params) or (subject.x, subject.u, None)
        told = self.previewed(np.array([params[name] for name in self.signals], float)[:, None])
        near = x[:, None], u[:, None], told, values, subject.input_scale
        while True:
            try:
                loop = linearised(self.plant, controller, *near)
                if self.on_model:
                    return loop
                at_rest = loop.state[: self.plant.size], u[:, None], values, subject.input_scale
                stepped = stepped_signals(self.plant, controller, *at_rest)
                return linearised(self.plant, controller, *near, stepped) if stepped else loop
            except WrongTrace:
                continue

    def state_offset(self, errors: Array) -> Array:
        """Return the least offset of the states that explains those of the judged signals."""
        subject = self.subject
        if not subject.held:
            return errors
        outputs = self.linear().C[len(subject.input_scale) :, self.wiring.states] / subject.scale
        signals = np.vstack([outputs, np.eye(len(subject.x))])
        return np.linalg.pinv(signals[list(subject.held.values())]) @ errors
