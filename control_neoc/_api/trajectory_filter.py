"""`TrajectoryOutputFeedback`."""

from typing import Any

import control as ct

from .._errors import listed
from .._model.plant import read_system
from .._model.reading.parameters import mapping
from .._runtime.controller import Controller
from .._runtime.systems import controller_system, loop_system
from .._runtime.wiring import Wiring
from .._synthesis.following import TrajectoryFilter
from .._trajectories.accurate.feedback import TrajectoryFeedback
from .._types import Params
from .portable import PortableLaw, portable_law
from .progress import working
from .reports.tables import as_fields


def plant_params(feedback: TrajectoryFeedback, params: Params | None) -> Params:
    return feedback.problem.parameters.updated(feedback.params | dict(mapping(params, "params")))


def trajectory_loop(
    feedback: TrajectoryFeedback,
    controller: Controller,
    params: Params | None,
    sys: Any,
    name: str | None,
) -> ct.NonlinearIOSystem:
    """Return the closed loop around the design's plant, or around `sys`."""
    problem, n = feedback.problem, len(feedback.problem.start)
    if sys is None:
        plant, params = problem.plant, plant_params(feedback, params)
    else:
        plant = read_system(sys, n, len(problem.plant.inputs))
        params = plant.params | dict(mapping(params, "params"))
    wiring = Wiring.of(plant, controller, problem.start, controller.layout.trim, params)
    return loop_system(controller, wiring, params, feedback.optimum.scale[:n], name)


class TrajectoryOutputFeedback:
    """A trajectory's law behind an extended Kalman filter, from `TrajectoryLaw.output_feedback`.

    The zero state of its systems is the trajectory's start, with the covariance ``P0``.
    """

    __module__ = "control_neoc"

    def __init__(self, feedback: TrajectoryFeedback, QN: Any, RN: Any, P0: Any) -> None:
        with working():
            self._filter = TrajectoryFilter(feedback, QN, RN, P0)

    def __repr__(self) -> str:
        feedback = self._filter.feedback
        fields = {
            "measures": listed(self._filter.outputs),
            "time": f"{feedback.times[0]:g} to {feedback.times[-1]:g}, {feedback.problem.timebase}",
        }
        return as_fields("Output feedback along a trajectory", fields)

    def controller(self, *, applied: bool = False, name: str | None = None) -> ct.NonlinearIOSystem:
        """Return the system from the plant's outputs to its inputs.

        Parameters
        ----------
        applied, name : optional
            As for `OutputFeedback.controller`.
        """
        return controller_system(self._filter.controller(applied), name)

    def closed_loop(
        self, params: Params | None = None, *, plant: Any = None, name: str | None = None
    ) -> ct.NonlinearIOSystem:
        """Return the plant under `controller`, with the signals of `OutputFeedback.closed_loop`.

        Parameters
        ----------
        params, plant, name : optional
            As for `TrajectoryLaw.closed_loop`.
        """
        return trajectory_loop(
            self._filter.feedback, self._filter.controller(), params, plant, name
        )

    def export(self) -> PortableLaw:
        """Return the filter and the law as arrays that need no plant. In C, `p` is the time."""
        with working():
            return portable_law(self._filter.tables())
