"""The trajectory after a change: by one step of NEOC, or along a path of changes."""

import numpy as np

from ..._errors import SynthesisError, listed, warn
from ..._runtime.links.time_varying import TimeVaryingLaw
from ..._types import Array, Params, Tick
from .feedback import TrajectoryFeedback
from .planning import resolved, task_of
from .refining import examined, excesses, law_along
from .sampled import accurately_planned
from .task import Optimum, Task
from .variations import Variations

# What marks a change as too large for one step, each as a share of a range:
_PASSED, _NEWLY_CLIPPED, _DRIFTED = 0.02, 0.05, 0.3
_RELEASED = 0.2  # the share of a constraint's multiplier that may change sign
_SHORTEST_STEP = 1e-3  # of a path


def _change(optimum: Optimum, task: Task) -> Array:
    return np.append(task.start - optimum.task.start, task.theta - optimum.task.theta)


def stepped(
    feedback: TrajectoryFeedback, params: Params, start: Array
) -> tuple[TrajectoryFeedback, float]:
    """Return the law to first order in a change, and its cost to second order."""
    variations, optimum = feedback.variations, feedback.variations.optimum
    change = _change(optimum, task_of(feedback.problem, params, start, optimum))
    law = law_along(variations, change)
    moved = feedback.moved(law, params)
    if change.any() and (fault := _too_large(moved, law, change)):
        warn(f"the change is too large for one step of NEOC: {fault}; use homotopy()")
    return moved, variations.cost(change)


def continued(
    nominal: TrajectoryFeedback, offset: Array, start: Array, end: float, longest: float, tick: Tick
) -> TrajectoryFeedback:
    """Return the optimal law at the share `end` of the way to other parameters and a new start."""
    problem, variations, position, step = nominal.problem, nominal.variations, 0.0, longest
    while position < end:
        tick(position, "following the path")
        share = end if position + 1.01 * step >= end else position + step
        known = variations.optimum
        params = problem.parameters.moved(problem.parameters.nominal, share * offset)
        task = task_of(problem, params, problem.start + share * (start - problem.start), known)
        try:
            guess = known.w + np.einsum("ijk,j->ik", variations.sensitivities, _change(known, task))
            found = Variations(resolved(task, variations, guess))
            found.require_minimum()
            variations, position, step = found, share, min(2 * step, longest)
        except SynthesisError as error:
            if (step := step / 4) < _SHORTEST_STEP:
                raise SynthesisError(
                    f"the path cannot be followed past {position:.1%} of the way, at "
                    f"{problem.parameters.describe(known.task.params)}: just beyond, {error}"
                ) from None
    return accurately_planned(problem, variations.optimum)


def _too_large(feedback: TrajectoryFeedback, law: TimeVaryingLaw, change: Array) -> str:
    """Say what shows that a first-order step has gone too far, if anything does."""
    variations, names = feedback.variations, np.array(feedback.problem.names)
    optimum, n = variations.optimum, len(variations.optimum.task.start)
    if (stretch := feedback.problem.stretch) is not None:
        wanted = law.coefficients[0, 0, 0]
        if abs(wanted - np.clip(wanted, *stretch)) > _PASSED * optimum.task.start[0]:
            return "a bound of final_time would become active"
    _, defects, values = examined(optimum, law, optimum.task.theta + change[n:])
    inputs = optimum.w[n:] + np.einsum("ijk,j->ik", variations.sensitivities[n:], change)
    low, high = optimum.task.box[:, :, None]
    free = (np.minimum(optimum.w[n:] - low, high - optimum.w[n:]) > 1e-4 * optimum.scale[n:, None])[
        :, :-1
    ]
    beyond = (np.maximum(low - inputs, inputs - high) / optimum.scale[n:, None])[:, :-1]
    # A corner that only moves is followed by clipping; a limit that was never reached is not.
    clipped = beyond.max(axis=1) > np.where(free.all(axis=1), _NEWLY_CLIPPED, 6 * _NEWLY_CLIPPED)
    passed = excesses(variations, values[1:]).max(axis=(1, 2)) > _PASSED
    if found := [*names[: len(passed)][passed].tolist(), *names[-len(clipped) :][clipped].tolist()]:
        return f"{listed(found)} would become active"
    if (released := variations.released(change) > _RELEASED).any():
        return f"{listed(names[: len(released)][released].tolist())} would stop being active"
    drift = np.abs(np.cumsum(defects.mean(axis=2), axis=1)).max(axis=1) / optimum.scale[:n]
    drift = drift[-len(feedback.problem.start) :]
    if not drift.max() <= _DRIFTED:
        worst = feedback.problem.plant.states[drift.argmax()]
        return f"the predicted {worst} is far from obeying the plant"
    return ""
