"""The picture of a trajectory, and the report of its check."""

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from ..._errors import assignments, listed
from ..._methods.checks.following import tried_runs
from ..._model.plant import labels
from ..._numerics.arrays import unbounded
from ..._trajectories.accurate.feedback import TrajectoryFeedback, TrajectoryRun
from ..._trajectories.accurate.planning import KEPT, broken
from ..._types import Array, Params
from .plots import Canvas
from .tables import as_fields

_STRAYED = 0.5  # of a state's range, by which a run has left the trajectory


@dataclass(frozen=True, eq=False, repr=False)
class TrajectoryVerification:
    """How a trajectory's law fares on a plant, from k starts.

    Attributes
    ----------
    initial_states : (n, k) ndarray
        Where the runs start: the range in which the law has been tested.
    cost : (k,) ndarray
        The cost of each run; infinite if it diverges.
    predicted_cost : float
        The law's own.
    deviation : (k,) ndarray
        How far each run strays from the trajectory, as a share of a state's range. By default
        each run's first error is also put to the loop again, at a later time of its own.
    within_limits : (k,) ndarray of bool
        Which runs keep every constraint, along the way and at the end, to 0.1% of its range.
    """

    initial_states: Array
    cost: Array
    predicted_cost: float
    deviation: Array
    within_limits: Array
    _feedback: TrajectoryFeedback
    _rollouts: list[TrajectoryRun]

    @property
    def stable(self) -> bool:
        """Whether every run follows the trajectory, within the constraints."""
        return bool((self.within_limits & (self.deviation < _STRAYED)).all())

    def __repr__(self) -> str:
        problem, good = self._feedback.problem, self.within_limits & (self.deviation < _STRAYED)
        spread = np.abs(self.initial_states.T - self._feedback.planned(problem.times[:1])[0].T).max(
            axis=0
        )
        fields = {
            "starts within": assignments(
                problem.plant.states, map(float, np.char.mod("%.2g", spread))
            ),
            "cost": f"{self.cost.min():.6g} to {self.cost.max():.6g}, "
            f"against {self.predicted_cost:.6g} predicted",
            "strays by": f"up to {self.deviation.max():.2%} of a state's range",
        }
        if names := [name for rollout in self._rollouts for name in broken(problem, rollout, KEPT)]:
            worst = max(np.append(rollout.path, rollout.ends).max() for rollout in self._rollouts)
            fields["broken"] = (
                f"{listed(list(dict.fromkeys(names)))}, by up to {worst:.2%} of the range"
            )
        counts = f"{good.sum()} of {len(good)} runs follow the trajectory within its constraints"
        return as_fields(f"{'Stable' if self.stable else 'Not stable'}: {counts}", fields)

    def plot(self, ax: Any = None) -> ct.ControlPlot:
        """Draw the runs over the trajectory.

        Parameters
        ----------
        ax : array of matplotlib.axes.Axes, optional
            Where to draw, one for each state and input; a new figure by default.
        """
        return draw_trajectory(
            self._feedback, self._rollouts, ax, "Runs under the trajectory's law"
        )


def verify_rollouts(
    feedback: TrajectoryFeedback, cost: float, params: Params, starts: Array | None
) -> TrajectoryVerification:
    starts, rollouts, deviations = tried_runs(feedback, params, starts)
    costs = np.array([each.cost if np.isfinite(each.cost) else np.inf for each in rollouts])
    kept = np.array([not broken(feedback.problem, each, KEPT) for each in rollouts])
    return TrajectoryVerification(starts, costs, cost, deviations, kept, feedback, rollouts)


def draw_trajectory(
    feedback: TrajectoryFeedback, rollouts: list[TrajectoryRun], ax: Any, title: str
) -> ct.ControlPlot:
    problem, times, reference = feedback.problem, feedback.breaks, feedback.problem.reference
    if not problem.timebase.discrete:
        times = np.union1d(times, np.linspace(times[0], times[-1], 400))
    names, n = [*problem.plant.states, *problem.plant.inputs], len(problem.start)
    values, limits = np.vstack(feedback.planned(times)), problem.signal_limits
    wanted = dict(enumerate(reference(times))) if reference else {}
    if reference and reference.rows is not None:
        points = zip(times, values[:n].T, values[n:].T, strict=True)
        outputs = np.transpose([reference.followed(*point, feedback.params) for point in points])
        wanted = {len(names) + k: wanted[k] for k in range(len(outputs))}
        names += [(problem.plant.outputs or labels("y", k + 1))[k] for k in reference.rows]
        values = np.vstack([values, outputs])
        limits = np.hstack([limits, unbounded(len(outputs))])
    canvas = Canvas(ax, (len(names), 1), (6.4, 1.2 + 1.1 * len(names)))
    for i, (axes, lines) in enumerate(zip(canvas.axes[:, 0], canvas.lines[:, 0], strict=True)):
        is_input = n <= i < n + len(problem.plant.inputs)
        held = problem.plant.discrete or (problem.timebase.sampled and is_input)
        style = {"drawstyle": "steps-post" if held else "default"}
        for k, rollout in enumerate(rollouts if i < n or is_input else ()):
            row = np.vstack([rollout.states, rollout.inputs])[i]
            label = "" if k else "runs"
            lines += axes.plot(rollout.times, row, "C1", linewidth=0.8, label=label, **style)
        if i in wanted:
            lines += axes.plot(times, wanted[i], "k--", linewidth=1, label="reference", **style)
        lines += axes.plot(times, values[i], "C0", label="optimum", **style)
        canvas.limits(axes, limits[:, i], values[i])
        axes.set(ylabel=names[i])
        axes.tick_params(labelbottom=i == len(names) - 1)
        axes.grid(visible=True, alpha=0.3)
    canvas.axes[-1, 0].set(xlabel="time")
    if rollouts or reference:
        row = 0 if rollouts else min(wanted)
        canvas.legend[row, 0] = canvas.axes[row, 0].legend()
    return canvas.finish(title)
