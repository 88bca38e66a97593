"""The optimal cost by IPOPT, which had no part in making the law, from several guesses."""

from functools import partial
from typing import Any

import numpy as np

from ..._errors import SynthesisError
from ..._model.model import Model
from ..._numerics.sampling import quadratic_form
from ..._problem.laws.feedback import Feedback
from ..._problem.motion import Motion
from ..._problem.regulator import OperatingPoint
from ..._simulation.model_loop import ModelLoop
from ..._trajectories.accurate.program import solve
from ..._trajectories.accurate.refining import refined
from ..._trajectories.accurate.task import Budget, Nodes, Task
from ..._trajectories.accurate.variations import Variations
from ..._trajectories.mesh import sampled_runs
from ..._types import Array, Params, Tick
from .gap import DirectSolutions, Guess, direct_solutions

_MOST_STATES, _MOST_STEPS = 24, 3000  # beyond either, one start takes IPOPT many seconds
_INTERVALS, _TOLERANCE, _ITERATIONS = 40, 1e-3, 100
_DISTINCT = 2e-3  # guesses whose costs differ by less than this share lead to the same optimum


def judged_costs(
    law: Feedback, actual: OperatingPoint, starts: Array, tick: Tick
) -> tuple[Array, str]:
    """Return the least cost found from each start, and who found it."""
    direct, problem = direct_solutions(law, actual, starts), actual.problem
    if direct.exact:
        return direct.costs, "the Riccati equation"
    own = "the design's own solver, not IPOPT, since "
    if problem.pointwise:
        return direct.costs, own + f"the plant has no trace ({problem.pointwise})"
    if len(problem.own) > _MOST_STATES:
        return direct.costs, own + f"the plant has over {_MOST_STATES} states"
    judge, costs, missed = _IpoptSolver(law, actual, starts, direct), direct.costs.copy(), 0
    for k in filter(direct.guesses.__getitem__, range(len(costs))):
        tick(0.3 + 0.7 * k / len(costs), "IPOPT")
        if (cost := judge(k)) <= (1 + _DISTINCT) * costs[k]:
            costs[k] = cost
        else:
            missed += 1
    return costs, "IPOPT" + (
        f"; from {missed} starts by {own}that found no better" if missed else ""
    )


def _stage(motion: Motion, w: Array, theta: Array, given: Array, params: Params) -> Array:
    problem, timebase = motion.problem, motion.timebase
    z, v = np.split(w, [len(problem.states)])
    inputs = motion.actual.inputs_at(v)
    if timebase.discrete:
        rows = motion.interval(z, inputs, timebase.period, motion.substeps)
        parts = [rows[: len(z)], rows[2 * len(z) :][: 1 + len(problem.constraints.names)]]
    else:
        parts = [motion.stage(z, inputs)]
    if motion.actual.steps is not None:
        parts.append(inputs[problem.controlled] - problem.memory.of(motion.states(z))[: len(v)])
    return np.concatenate(parts)


def _final(motion: Motion, S: Array, w: Array, *rest: Any) -> Array:
    return quadratic_form(S, motion.wrap(motion.problem.units[:, None] * w[: len(S)])).reshape(
        1, -1
    )


def _nothing(times: Array) -> Array:
    return np.zeros((0, len(times)))


class _IpoptSolver:
    """Starts from each direct solution, and from the law's own run."""

    def __init__(
        self, law: Feedback, actual: OperatingPoint, starts: Array, direct: DirectSolutions
    ) -> None:
        self._law, self._starts, self._direct, problem = law, starts, direct, actual.problem
        self._motion = motion = Motion(actual, actual, actual.centre, balanced=True)
        motion.calibrate(starts, law(motion.states(starts)))
        self._runs = ModelLoop(law, actual.params, actual.centre).run(actual, starts)
        path = np.hstack(
            [actual.limits.quantities, *([] if actual.steps is None else [actual.steps])]
        )
        stage = Model(
            partial(_stage, motion), len(starts) + 1 + path.shape[1], "", (), True, problem.models
        )
        final = Model(partial(_final, motion, direct.S), 1, "", batches=True)
        box, none = actual.authority / problem.input_scale, np.zeros((2, 0))
        names = [""] * (path.shape[1] + box.shape[1])
        bounds, discrete = (box, path, none), actual.timebase.discrete
        self._task = Task(
            stage, final, {}, none[0], _nothing, starts[:, 0], *bounds, discrete, names, Budget()
        )

    def __call__(self, k: int) -> float:
        guesses, runs, found = list(self._direct.guesses[k]), self._runs, []
        best, times = self._direct.costs[k], guesses[0].times
        if runs.settled[k] and abs(runs.cost[k] / best - 1) > _DISTINCT:
            states, inputs = sampled_runs(self._law, self._motion, runs, np.array([k]), times)
            guesses.append(Guess(times, states[..., 0], inputs[..., 0]))
        for guess in guesses:
            task = self._task._replace(start=self._starts[:, k], budget=Budget())
            try:
                found.append(self._solved(task, guess, best))
            except (SynthesisError, np.linalg.LinAlgError):
                continue
        return min(found, default=np.inf)

    def _solved(self, task: Task, guess: Guess, cost: float) -> float:
        times, period = guess.times, self._motion.timebase.period
        if period and times[-1] > _MOST_STEPS * period:
            raise SynthesisError("too many samples")
        places = np.linspace(0, len(times) - 1, _INTERVALS + 1)
        if period:
            breaks = period * np.arange(round(times[-1] / period) + 1)
        else:
            breaks = np.interp(places, range(len(times)), times)
        nodes = Nodes(breaks, bool(period))
        held = times[1:-1].searchsorted(nodes.times + period / 2)
        w = np.vstack(
            [[np.interp(nodes.times, times, row) for row in guess.states.T], guess.inputs[held].T]
        )
        sizes = np.abs(w).max(axis=1).clip(1e-2 * np.abs(w).max())
        optimum = solve(task, nodes, w, sizes, cost if np.isfinite(cost) else None, _ITERATIONS)
        if period:
            return optimum.cost
        variations, failure = refined(Variations(optimum), _TOLERANCE, gains=False)
        if failure:
            raise SynthesisError(failure)
        return variations.optimum.cost
