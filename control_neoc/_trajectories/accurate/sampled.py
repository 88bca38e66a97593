"""Optima whose inputs are held for a sample."""

import math
from functools import partial

import numpy as np

from ..._errors import Infeasible, SynthesisError
from ..._model.model import Model
from ..._numerics.differences import local_jacobians
from ..._numerics.steppers import substeps_for
from ..._problem.finite.manoeuvre import Manoeuvre
from ..._types import Array, Params
from .feedback import TrajectoryFeedback
from .planning import first_optimum, planned, resolved, task_of
from .task import Optimum
from .variations import Variations

_ACCURATE = 1e-5  # of a state's range or of the cost: the error of all the steps together
_MOST_SUBSTEPS = 64
_EXTRA_SAMPLES = (0, 1, 2, 4, 8)  # that holding the inputs may need, beyond the least time


def first_substeps(problem: Manoeuvre, u: Array) -> int:
    """Return how many Runge-Kutta steps a sample needs at the start."""
    x, params = problem.start, problem.parameters.nominal
    update = Model(partial(problem.update, problem.times[0]), len(x), "the plant's update")
    at, steps = x[:, None], 1e-6 * (1 + np.abs(x))
    (slopes,) = local_jacobians(lambda z: update.plain(params, [z, u[:, None]]), at, steps)[1]
    fastest = np.abs(np.linalg.eigvals(slopes)).max() if np.isfinite(slopes).all() else 0
    return min(int(substeps_for(fastest * problem.sampling.period)), _MOST_SUBSTEPS)


def accurately_planned(problem: Manoeuvre, optimum: Optimum) -> TrajectoryFeedback:
    """As `planned`. A sample's steps are doubled first, until twice as many give the same."""
    while problem.timebase.sampled:
        finer = problem.in_samples(np.ptp(problem.times), 2 * problem.substeps)
        params = {name: optimum.task.params[name] for name in problem.parameters.nominal}
        tasks = [task_of(each, params, optimum.task.start) for each in (problem, finer)]
        n, variations = len(problem.start), Variations(optimum)
        at_optimum = optimum.w, optimum.nodes.times
        coarse, fine = (task.stage.quickly(params, *task.arguments(*at_optimum)) for task in tasks)
        errors = np.abs(fine - coarse)[: n + 1, :-1].sum(axis=1)
        errors /= np.append(optimum.scale[:n], variations.unit)
        if errors.max() <= _ACCURATE or (
            problem.substeps >= _MOST_SUBSTEPS and errors.max() < 1e-2
        ):
            break
        if problem.substeps >= _MOST_SUBSTEPS:
            raise SynthesisError(
                f"the plant cannot be integrated over a sample in {problem.substeps} steps; "
                "shorten sample_time, or leave the plant's fastest modes out of the model"
            )
        problem, optimum = finer, resolved(tasks[1], variations, optimum.w)
    return planned(problem, optimum)


def in_whole_samples(feedback: TrajectoryFeedback, params: Params) -> TrajectoryFeedback:
    """Round a free duration up to the fewest samples that will do, and solve with held inputs."""
    free, period = feedback.problem, feedback.problem.sampling.period
    assert free.stretch is not None
    states, inputs = feedback.planned(feedback.times)
    longest = math.inf
    if np.isfinite(free.stretch[1]):
        longest = math.floor(free.stretch[1] * np.ptp(free.times) / period + 1e-6)
    least = math.ceil(np.ptp(feedback.times) / period - 1e-3)
    substeps = first_substeps(free, inputs[:, 0])
    failure: SynthesisError = Infeasible("final_time allows no whole number of samples")
    for count in sorted({min(least + extra, longest) for extra in _EXTRA_SAMPLES} - {0}):
        problem = free.in_samples(count * period, substeps)
        task = task_of(problem, params, states[:, 0])
        try:
            return accurately_planned(
                problem, first_optimum(problem, task, states, inputs, sure=True)
            )
        except SynthesisError as error:
            failure = error
    raise type(failure)(f"with the inputs held for {period:g}, {failure}")
