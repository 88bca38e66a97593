"""Laws along a trajectory, as users hold them."""

from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._controller.controller import Controller
from .._controller.systems import controller_system, loop_system
from .._controller.wiring import Wiring
from .._export.trajectories import exported_feedback
from .._reading.arguments import law_states, state_columns
from .._reading.parameters import copied, mapping
from .._trajectories.accurate.feedback import TrajectoryFeedback
from .._types import Array, Params
from .portable import PortableLaw, portable_law
from .progress import working
from .reports.trajectories import TrajectoryVerification, draw_trajectory, verify_rollouts


class TrajectoryLaw:
    """An optimal trajectory, with the neighbouring-extremal feedback around it.

    Before the first time and after the last, the law stays as it is at that end: the same
    state, input and gain. That need not hold the plant there, so hand over to a regulator.

    Attributes
    ----------
    time, states, inputs : ndarray
        The trajectory at the design's time points, shaped as by ``solve_optimal_trajectory``.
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
        self._feedback, self.cost, self._kind, problem = feedback, cost, kind, feedback.problem
        states, inputs = feedback.planned(problem.times)
        shaped = ct.TimeResponseData(
            problem.times.copy(), inputs, states, issiso=problem.siso, **shaping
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
        return self._feedback(float(t), law_states(x, self._feedback.problem.plant.states))

    def _plant_params(self, params: Params | None) -> Params:
        return self._feedback.problem.parameters.updated(
            self._feedback.params | dict(mapping(params, "params"))
        )

    def controller(self, *, name: str | None = None) -> ct.NonlinearIOSystem:
        """Return the law as a static system, from the plant's state names to its input names.

        Parameters
        ----------
        name : str, optional
            Name of the system.
        """
        return controller_system(self._feedback.controller(), name)

    def closed_loop(
        self, params: Params | None = None, *, name: str | None = None
    ) -> ct.NonlinearIOSystem:
        """Return the plant under this law, with the signals of `Law.closed_loop`.

        Parameters
        ----------
        params : dict, optional
            New values for the plant alone.
        name : str, optional
            Name of the system.
        """
        return self._loop(self._feedback.controller(), self._plant_params(params), name)

    def _loop(
        self, controller: Controller, params: Params, name: str | None
    ) -> ct.NonlinearIOSystem:
        problem, scale = self._feedback.problem, self._feedback.variations.optimum.scale
        wiring = Wiring.of(problem.plant, controller, problem.start, controller.layout.trim, params)
        return loop_system(controller, wiring, params, scale[: len(problem.start)], name)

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
            return verify_rollouts(self._feedback, self.cost, self._plant_params(params), starts)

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
