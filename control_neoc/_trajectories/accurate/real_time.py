"""A free final time. The solver's time is stretched by a factor, which is its first state."""

import numpy as np

from ..._problem.finite.manoeuvre import Manoeuvre
from ..._runtime.links.time_varying import TimeVaryingLaw
from ..._types import Array
from .task import Nodes, Optimum, Task


def stretched_task(problem: Manoeuvre, task: Task, stretch: float) -> Task:
    """Return the task with the stretch as a state, for which this is the first guess."""
    assert problem.stretch is not None
    stage, final = problem.stretched
    return task._replace(
        stage=stage,
        final=final,
        start=np.append(np.clip(stretch, *problem.stretch), task.start),
        start_range=np.column_stack([problem.stretch, [task.start, task.start]]),
    )


def _stretched(times: Array, stretch: float) -> Array:
    return times[0] + stretch * (times - times[0])


def optimum_in_real_time(problem: Manoeuvre, optimum: Optimum) -> Optimum:
    """Return the same trajectory, as an optimum of the problem whose duration is fixed at its."""
    if problem.stretch is None:
        return optimum
    task, start = optimum.task, optimum.task.start
    return optimum._replace(
        task=task._replace(
            stage=problem.stage, final=problem.final, start=start[1:], start_range=None
        ),
        nodes=Nodes(_stretched(optimum.nodes.breaks, start[0]), False),
        w=optimum.w[1:],
        costates=optimum.costates[1:],
        sizes=optimum.sizes[1:],
    )


def law_in_real_time(problem: Manoeuvre, law: TimeVaryingLaw) -> TimeVaryingLaw:
    if problem.stretch is None:
        return law
    n, m = law.nstates, len(problem.plant.inputs)
    of_stretch = [0, *range(n + m, n + m + m * n, n)]  # itself, and each input's gain on it
    stretch = float(np.clip(law.coefficients[0, 0, 0], *problem.stretch))
    return TimeVaryingLaw(
        _stretched(law.breaks, stretch), np.delete(law.coefficients, of_stretch, axis=2), n - 1
    )
