"""How closely the loop of a trajectory's law follows that trajectory."""

import numpy as np

from ..._trajectories.accurate.feedback import TrajectoryFeedback, TrajectoryRun
from ..._types import Array, Params

_OTHER_STARTS = 6  # beside the law's own
_SPREAD = 0.01  # of each state's range, within which they lie


def tried_runs(
    feedback: TrajectoryFeedback, params: Params, given: Array | None
) -> tuple[Array, list[TrajectoryRun], Array]:
    """Return the `given` starts or else our own, their runs, and how far each run strays."""
    scale, breaks = feedback.optimum.scale[: len(feedback.problem.start), None], feedback.breaks

    def strayed(rollout: TrajectoryRun) -> float:
        largest = np.abs((rollout.states - feedback.planned(rollout.times)[0]) / scale).max()
        return float(largest) if np.isfinite(largest) else np.inf

    errors = scale * np.random.default_rng(0).uniform(
        -_SPREAD, _SPREAD, (len(scale), 1 + _OTHER_STARTS)
    )
    errors[:, 0] = 0
    own = feedback.planned(feedback.problem.times[:1])[0]
    starts = own + errors if given is None else feedback.problem.beside(given, own[:, 0])
    rollouts = [feedback.rollout(start, params) for start in starts.T]
    deviations = np.array([strayed(rollout) for rollout in rollouts])
    if given is None:
        # An error at the start may have died away before the loop turns bad, so each comes again.
        for k in range(1, len(rollouts)):
            first = int(breaks.searchsorted(np.interp(k, [0, len(rollouts)], breaks[[0, -1]]))) - 1
            start = feedback.planned(breaks[[first]])[0][:, 0] + errors[:, k]
            deviations[k] = max(deviations[k], strayed(feedback.rollout(start, params, first)))
    return starts, rollouts, deviations
