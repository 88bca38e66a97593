"""How a plant's signals meet a controller's. The plant need not be the design's."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import control as ct
import numpy as np

from .._model.plant import Plant
from .._types import Array, Params
from .controller import Controller


class Wiring(NamedTuple):
    plant: Plant
    states: Array  # where the model's states are among the plant's
    inputs: Array  # which of the controller's inputs each of the plant's is
    outputs: Array  # where the measured outputs are among the plant's
    steps: int  # of a discrete plant in one sample

    @classmethod
    def of(
        cls, plant: Plant, controller: Controller, x: Array, u: Array, params: Params
    ) -> "Wiring":
        """Match signals by name, or else by position. `x` and `u` are a point of the model."""
        layout = controller.layout
        if len(plant.inputs) != len(layout.inputs):
            raise ct.ControlDimension(
                f"plant has the inputs {plant.inputs}, but the controller gives {layout.inputs}"
            )
        states = _places(layout.states[: len(x)], plant.states, "states")
        inputs = _places(plant.inputs, layout.inputs, "inputs")
        wiring = cls(plant, states, inputs, np.zeros(0, int), _steps(plant, controller))
        own = plant.output_names(wiring.spread(x, 0), u[inputs], params)
        wiring = wiring._replace(plant=replace(plant, outputs=own))
        if controller.estimator:
            wanted = controller.measured
            if len(own) != len(wanted) and not set(wanted) <= set(own):
                raise ct.ControlDimension(
                    f"plant has the outputs {own}, but the controller reads {wanted}"
                )
            wiring = wiring._replace(outputs=_places(wanted, own, "outputs"))
        return wiring

    def spread(self, x: Array, others: float) -> Array:
        """Return all of the plant's states, given the model's."""
        whole = np.full((len(self.plant.states), *x.shape[1:]), float(others))
        whole[self.states] = x
        return whole


def _places(wanted: Sequence[str], own: Sequence[str], kind: str) -> Array:
    if set(wanted) <= set(own):
        return np.array([own.index(name) for name in wanted], int)
    if len(own) < len(wanted):
        raise ct.ControlDimension(
            f"plant has the {kind} {list(own)}, but needs the model's {list(wanted)}"
        )
    for i, name in enumerate(wanted):
        if name in own and own.index(name) != i:
            raise ValueError(
                f"the {kind} of plant, {list(own)}, fit the model's, {list(wanted)}, "
                "neither by name "
                f"nor by position, since {name!r} has moved; give them the model's names"
            )
    return np.arange(len(wanted))


def _steps(plant: Plant, controller: Controller) -> int:
    timebase = controller.layout.timebase
    if not plant.discrete:
        if timebase.dt is True:
            raise ValueError(
                "plant is continuous, but the model has dt=True, and so no sample time"
            )
        return 1
    if timebase.discrete and (
        plant.dt is True or (timebase.stepping_plant and timebase.dt is True)
    ):
        return 1
    ratio = timebase.period / plant.dt
    if round(ratio) < 1 or abs(ratio - round(ratio)) > 1e-6 * ratio:
        raise ValueError(
            f"plant has dt={plant.dt}, which does not divide the controller's time, {timebase}"
        )
    return round(ratio)
