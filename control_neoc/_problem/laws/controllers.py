"""A law as a controller, and as a python-control system."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._model.model import flat
from ..._model.plant import labels
from ..._model.reading.parameters import copied
from ..._runtime.controller import Call, Controller, Layout
from ..._runtime.links.policy import TrimColumns
from ..._runtime.systems import ControllerFunctions, as_system, loop_system
from ..._runtime.wiring import Wiring
from ..._types import Array, Params
from ..regulator import OperatingPoint
from .feedback import Feedback


def layout_of(point: OperatingPoint, plan: int = 0) -> Layout:
    problem = point.problem
    names = problem.states, problem.plant.inputs
    rest = problem.controlled, point.u, problem.integrated, problem.angles
    layout = Layout(*names, problem.trim.moving, point.timebase, problem.memory, *rest, plan)
    readings = problem.plant.readings(point.x, point.u, point.params, problem.scale)
    return layout._replace(readings=readings)


class Frozen:
    """Supplies the same law whatever the parameters of the simulation."""

    def __init__(self, feedback: Feedback) -> None:
        self.feedback = feedback

    def __call__(self, values: Array, call: Call) -> Feedback:
        return self.feedback


class Tracking:
    """Supplies a law applied to x - xd around ud, which are the signals. The limits stay."""

    def __init__(self, feedback: Feedback, trim: TrimColumns | None = None) -> None:
        self._feedback = feedback
        self.trim = trim or feedback.trim
        self.deviation = (feedback.about(trim) if trim else feedback).deviation

    def __call__(self, values: Array, call: Call) -> "Tracking":
        point, problem = self._feedback.point, self._feedback.point.problem
        xd, ud = np.split(values, [len(point.x)])
        states = [xd, np.zeros((len(problem.integrated), len(xd.T))), *[ud] * problem.memory.depth]
        trim = TrimColumns(np.vstack(states), point.held[:, None] + problem.picks @ ud, 0 * xd)
        return Tracking(self._feedback, trim)

    def restrained(self, x: Array, demand: Array) -> Array:
        point = self._feedback.point
        return self._feedback.restrained(point.centre[:, None] + point.deviation(x), demand)


def frozen(law: Feedback) -> Controller:
    point = law.point
    at_origin = point.problem.linear and not (point.x.any() or point.u.any())
    linear = law.is_linear and at_origin and not len(point.problem.angles)
    return Controller(layout_of(point, law.plan_size), Frozen(law), linear=linear)


def tracker(law: Feedback, name: str | None) -> Any:
    """Return the controller with the signals of `ct.create_statefbk_iosystem`."""
    problem, plant, n = law.point.problem, law.point.problem.plant, len(law.point.x)
    signals = [*labels("xd", n), *labels("ud", len(problem.controls))]
    layout = layout_of(law.point)._replace(moving=np.zeros(n, bool))
    controller = Controller(layout, Tracking(law), signals)
    functions = ControllerFunctions(
        controller, np.roll(np.arange(len(signals) + n), n), problem.controlled
    )
    measured = plant.outputs if plant.outputs and _outputs_are_states(law.point) else plant.states
    names = {"inputs": [*signals, *measured], "outputs": problem.controls}
    linear = law.is_linear and not len(problem.angles)
    return as_system(functions, linear, None, name=name, states=problem.states[n:], **names)


def _outputs_are_states(trim: OperatingPoint) -> bool:
    x = trim.x + 1e-3 * trim.problem.scale * np.cos(np.arange(len(trim.x)))
    outputs = trim.problem.plant.output(0.0, x.copy(), trim.u.copy(), copied(trim.params))
    return np.array_equal(flat(outputs), x)


def model_loop(
    controller: Controller, point: OperatingPoint, params: Params, name: str | None
) -> Any:
    """Return the closed loop around the design's own plant."""
    problem = point.problem
    layout = controller.layout._replace(timebase=problem.timebase(params))
    controller = replace(controller, layout=layout)
    wiring = Wiring.of(problem.plant, controller, point.x, point.u, params)
    return loop_system(controller, wiring, params, problem.scale, name, problem.linear)
