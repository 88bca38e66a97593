"""A controller under test, and the plant that it is put on."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._controller.controller import Controller
from .._controller.wiring import Wiring
from .._model.plant import Plant, read_system
from .._reading.arguments import intervals, nearest
from .._reading.parameters import copied, is_real_scalar, mapping, real_number
from .._types import Array, Params
from .linearised import LinearLoop, linearised
from .plant import SimulatedPlant
from .simulation import ClosedLoop, WrongTrace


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
    limited: list[str]  # the names of the quantities
    bounds: Array  # (2, q)
    quantities: Callable[[Array, Array], Array]
    # Of each signal that is held on a set point: its name, and its place among the outputs and
    # then the states. Those that can move have a range, under the name of their parameter.
    held: dict[str, int] = field(default_factory=dict)
    setpoints: dict[str, Array] = field(default_factory=dict)
    # Parameters -> the trim of the model there; None if the limits leave it none.
    trim_at: Callable[[Params], tuple[Array, Array, Array] | None] | None = None
    hopeless: Callable[[Array], Array] | None = (
        None  # deviations -> whether no input keeps the limits
    )
    running_cost: Callable[[Array, Array], Array] | None = None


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

    @property
    def middle(self) -> Array:
        """The drawn parameters at the middles of their ranges, as a column."""
        return np.array([self.params[name] for name in self.drawn], float)[:, None]

    def previewed(self, signals: Array) -> Array:
        """Return signals that hold still, as the controller takes them."""
        return np.repeat(signals, self.subject.controller.ahead + 1, axis=0)

    def trim(self, values: Array) -> tuple[Array, Array, Array] | None:
        """Return the states, inputs and velocity at which the model rests, at these values."""
        subject = self.subject
        if not subject.trim_at:
            return subject.x, subject.u, 0 * subject.x
        params = self.params | self.signals | dict(zip(self.drawn, values.tolist(), strict=True))
        return subject.trim_at({k: params.get(k, value) for k, value in subject.params.items()})

    def linear(
        self, values: Array | None = None, controller: Controller | None = None
    ) -> LinearLoop:
        subject, values = self.subject, self.middle if values is None else values
        x, u, _ = self.trim(values[:, 0]) or (subject.x, subject.u, None)
        signals = self.previewed(np.array(list(self.signals.values()), float)[:, None])
        loop = ClosedLoop(self.plant, controller or subject.controller)
        while True:
            try:
                return linearised(
                    loop, x[:, None], u[:, None], signals, values, subject.input_scale
                )
            except WrongTrace:
                continue
