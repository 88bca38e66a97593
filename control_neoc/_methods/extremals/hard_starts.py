"""Where a law has most to learn: on and beside the runs that go worst."""

import numpy as np

from ..._problem.laws.feedback import Feedback
from ..._simulation.model_loop import ModelLoop
from ..._types import Array
from ..nonlinear.refinement import NEAR, Start
from .coordinates import MOST_COORDINATES

_TRIED = 4  # runs for each start that is wanted; a third as many for a large plant
_NEAR_LIMIT = 0.97  # of a limit's room, from where a run counts as hard
_PAST = 0.01  # beyond a limit by this share of its room, a run has nothing to teach
_SCATTER = 0.1  # of each state's usual size; runs crowd on thin sets, and say nothing beside them


def hard_starts(start: Start, law: Feedback, seed: int, count: int, failing: Array) -> Array:
    """Return states near runs that press on a limit, fail, or cost far from what is predicted.

    The starts in `failing` are known to be ones from which a better law would succeed.
    """
    problem, point, rng = start.problem, law.point, np.random.default_rng(seed)
    n = len(point.x)
    many = len(problem.own) > MOST_COORDINATES
    tried = start.points(count * _TRIED // (3 if many else 1), 1000 + seed, count)
    known = count // 2 if failing.size else 0
    if known:
        tried[:, -known:] = rng.choice(failing, known, axis=1) * rng.uniform(
            0.93, 1, (len(tried), known)
        )
    runs = ModelLoop(law, point.params).run(point, tried, rough=True)
    predicted = law.value(problem.wrap(problem.units[:, None] * tried)) + 1e-300
    badness = np.abs(np.log(np.clip(runs.cost / predicted, 0.5, 2)))
    inside = np.ones((len(runs.states), len(badness)), bool)
    if point.room.states is not None:
        room = (point.room.states / problem.scale)[:, :, None]
        usage = (runs.states[:, None, :n] / room).max(axis=(1, 2))
        inside = np.logical_and.accumulate(usage <= 1 + _PAST)
        worst = np.fmax.reduce(usage)
        # Runs that leave the limits far behind mostly start where nothing could keep them.
        pressing = badness + 10 * np.clip(worst - _NEAR_LIMIT, 0, 0.05)
        badness = np.where((worst > 1.3) | ~runs.settled, np.quantile(pressing, 0.4), pressing)
    badness[len(badness) - known :] += 10
    chosen = np.argsort(-badness * rng.uniform(0.2, 1, len(badness)))[:count]
    spent = np.fmin(runs.states[-1, -1, chosen], 2 * predicted[chosen]) * rng.uniform(
        -0.2, 0.85, count
    )
    step = (runs.states[:, -1, chosen] < spent).sum(axis=0)
    last = inside[:, chosen].sum(axis=0) - 1
    step = np.where(step <= last, step, (last * rng.uniform(0.3, 1, count)).astype(int)).clip(0)
    states = problem.fold(runs.states[step, :-1, chosen].T)
    states = np.where(np.isfinite(states).all(axis=0), states, tried[:, chosen])
    if not many:
        sizes = np.median(np.abs(states), axis=1, keepdims=True)
        states = states + _SCATTER * (
            sizes + np.abs(states).mean(axis=1, keepdims=True)
        ) * rng.normal(size=states.shape) * rng.uniform(size=count)
    if point.room.states is not None:
        states[:n] = states[:n].clip(*room)
    if problem.memory.size:
        reach = np.tile(point.authority / problem.input_scale, problem.memory.depth)
        states[n:] = states[n:].clip(*reach[:, :, None])
    return np.where(np.abs(states).max(axis=0) > NEAR, states, tried[:, chosen])
