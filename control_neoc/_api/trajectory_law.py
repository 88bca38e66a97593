"""Laws along a trajectory, with or without a filter, as users hold them."""

import copy
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._errors import listed
from .._export.trajectories import exported_feedback
from .._model.plant import read_system
from .._model.reading.arguments import law_states, over_states, state_columns
from .._model.reading.parameters import copied, mapping
from .._runtime.controller import Controller
from .._runtime.systems import controller_system, loop_system
from .._runtime.wiring import Wiring
from .._synthesis.following import TrajectoryFilter
from .._trajectories.accurate.feedback import TrajectoryFeedback
from .._types import Array, Params
from .law import Law
from .portable import PortableLaw, portable_law
from .progress import working
from .reports.tables import as_fields
from .reports.trajectories import TrajectoryVerification, draw_trajectory, verify_rollouts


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


class TrajectoryLaw:
    """An optimal trajectory, with the neighbouring-extremal feedback around it.

    Before the first time and after the last, the law stays as it is at that end: the same
    state, input and gain. That need not hold the plant there, so hand over with `then`.

    Attributes
    ----------
    time, states, inputs : ndarray
        The trajectory at the design's time points, shaped as by ``solve_optimal_trajectory``.
        With a free final time, those stretch to end at it.
    gains : (m, n, times) ndarray
        The feedback ``du = -K dx`` at those times. It is zero for an input that a limit holds.
    cost : float
        Its cost; after NEOC, to second order in the change.
    success : bool
        True, as a failure raises an error.

    Examples
    --------
    >>> import control as ct
    >>> from control_neoc import TrajectoryNEOC
    >>> law = TrajectoryNEOC.tracking(ct.ss(0, 1, 1, 0), [0, 20], 0, 0, Q=4, R=1).nominal
    >>> law(0, [1.5]).round(2)
    array([-3.])
    """

    __module__ = "control_neoc"
    success = True

    def __init__(
        self, feedback: TrajectoryFeedback, cost: float, kind: str, shaping: Params
    ) -> None:
        self._feedback, self.cost, self._kind = feedback, cost, kind
        states, inputs = feedback.planned(feedback.times)
        self.gains = feedback.gains(feedback.times)
        shaped = ct.TimeResponseData(
            feedback.times.copy(), inputs, states, issiso=feedback.problem.siso, **shaping
        )
        self.time, self.states, self.inputs = map(
            np.array, (shaped.time, shaped.states, shaped.outputs)
        )

    def __repr__(self) -> str:
        where = self._feedback.problem.parameters.describe(self._feedback.params)
        return f"<{self._kind} trajectory law at {where}, with cost {self.cost:.6g}>"

    @property
    def params(self) -> Params:
        """The parameters that the law was made for."""
        return copied(self._feedback.params, whole=True)

    def __call__(self, t: float, x: ArrayLike) -> Array:
        """Return the plant's inputs, within their limits, and guarded for any other constraints.

        Parameters
        ----------
        t : float
            Any time.
        x : (n,) or (n, k) array_like
            States at that time.

        Returns
        -------
        (m,) or (m, k) ndarray
        """
        names = self._feedback.problem.plant.states
        return over_states(lambda x: self._feedback(float(t), law_states(x, names)), x)

    def open_loop(self) -> tuple[Array, Array]:
        """Return times and inputs with which ``input_output_response`` replays the trajectory.

        That function joins its inputs by straight lines, which through `inputs` alone may be far
        from the optimum. These times are close enough for that, and hold any jump.
        """
        times = self._feedback.replay_times()
        return times, self._feedback.inputs(times)

    def then(self, regulator: Law) -> "TrajectoryLaw":
        """Return this law with a regulator that takes over at the final time.

        A filter from `output_feedback` keeps running, so the estimate has no bump. The input has
        none if the terminal cost is the regulator's `Law.value`; otherwise a jump earns a warning.

        Parameters
        ----------
        regulator : Law
            For the same plant and sample time, without integrators or remembered inputs.
        """
        if not isinstance(regulator, Law):
            raise TypeError(
                f"regulator must be a law, such as design.nominal, not {regulator!r:.60}"
            )
        other = copy.copy(self)
        other._feedback = self._feedback.handing_over(regulator._feedback)
        return other

    def output_feedback(
        self, QN: ArrayLike, RN: ArrayLike, *, P0: ArrayLike | None = None
    ) -> TrajectoryOutputFeedback:
        """Return this law behind a filter, which estimates the states from the plant's outputs.

        Parameters
        ----------
        QN, RN : array_like
            Covariances of the noise on the states and on the outputs: for one sample, or in
            continuous time as intensities. A scalar stands for a multiple of the identity.
        P0 : array_like, optional
            That of the start. By default each state is known to 1% of its range.
        """
        return TrajectoryOutputFeedback(self._feedback, QN, RN, P0)

    def controller(self, *, name: str | None = None) -> ct.NonlinearIOSystem:
        """Return the law as a static system, from the plant's state names to its input names.

        Parameters
        ----------
        name : str, optional
            Name of the system.
        """
        return controller_system(self._feedback.controller(), name)

    def closed_loop(
        self, params: Params | None = None, *, plant: Any = None, name: str | None = None
    ) -> ct.NonlinearIOSystem:
        """Return the plant under this law, with the signals of `Law.closed_loop`.

        Parameters
        ----------
        params : dict, optional
            New values for the plant alone.
        plant : InputOutputSystem, optional
            The true plant, in place of the model. `params` are then its own.
        name : str, optional
            Name of the system.
        """
        return trajectory_loop(self._feedback, self._feedback.controller(), params, plant, name)

    def verify(
        self, params: Params | None = None, *, initial_states: ArrayLike | None = None
    ) -> TrajectoryVerification:
        """Simulate the loop, and judge it by its constraints and by how closely it follows.

        Parameters
        ----------
        params : dict, optional
            New values for the plant alone.
        initial_states : (n, k) array_like, optional
            By default, the law's own start, and six within 1% of each state's range of it.
        """
        states = self._feedback.problem.plant.states
        starts = None if initial_states is None else state_columns(initial_states, states)
        with working():
            return verify_rollouts(
                self._feedback, self.cost, plant_params(self._feedback, params), starts
            )

    def plot(self, ax: Any = None) -> ct.ControlPlot:
        """Draw the states and then the inputs, with their limits and any reference.

        Parameters
        ----------
        ax : array of matplotlib.axes.Axes, optional
            Where to draw, one for each signal; a new figure by default.
        """
        return draw_trajectory(
            self._feedback, [], ax, f"Optimal trajectory, with cost {self.cost:.6g}"
        )

    def export(self) -> PortableLaw:
        """Return the law as arrays that need no plant. It is called as ``portable(t, x)``."""
        with working():
            return portable_law(exported_feedback(self._feedback))
