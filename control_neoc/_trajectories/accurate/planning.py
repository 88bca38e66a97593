"""From a first guess to an optimal trajectory whose law, when simulated, does what is reported."""

import math
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..._errors import Infeasible, SynthesisError, listed, warn
from ..._numerics.arrays import scattered
from ..._problem.finite.manoeuvre import Manoeuvre
from ..._types import Array, Params
from .feedback import TrajectoryFeedback, TrajectoryRun
from .guesses import detours, grown, plain_guesses, typical_sizes, within_clips
from .program import solve
from .real_time import optimum_in_real_time, stretched_task
from .refining import LONGEST, law_along, refined, unresolved
from .rounding import CORNER_ITERATIONS, WIDTH, is_blunt, rounded, solve_by_stages
from .task import Budget, Nodes, Optimum, Task
from .variations import Variations

KEPT = 1e-3  # of a quantity's range, by which a run may pass its bounds
_TOLERANCES = (3e-4, 3e-5, 3e-6)  # of the mesh, in turn
# The mesh is refined until the simulated cost is within this share of the reported.
_AS_REPORTED = 5e-5
_NEAR_ENOUGH = 1e-3  # a larger difference that is left earns a warning
_MISJUDGED = 1e3  # a size that was wrong by this factor has spoilt the solver's tolerances
_LEAP = 0.25  # of an input's range, from one node to the next
_CALMINGS, _CALMING = 3, 30  # how often the damping of a chattering input is raised, and how much
_WORTH_CHATTERING = 0.02  # of the cost: a greater gain is no error of the first mesh
_FEWEST, _MOST = 24, 600  # intervals of the first mesh


def task_of(problem: Manoeuvre, params: Params, start: Array, near: Optimum | None = None) -> Task:
    """Any free final time is first guessed as that of `near`."""
    problem.require_form(params)
    theta = np.array([params[name] for name in problem.parameters.varied], float)
    bounds = problem.box, problem.path, problem.ends
    posed = problem.stage, problem.final, params, theta, problem.given, start
    task = Task(*posed, *bounds, problem.timebase.discrete, problem.names, Budget(), problem.times)
    if problem.stretch is None:
        return task
    return stretched_task(problem, task, near.task.start[0] if near else 1)


def first_optimum(
    problem: Manoeuvre,
    task: Task,
    states: Array | None,
    inputs: Array,
    doubtful: Array | None = None,
    sure: bool = False,
) -> Optimum:
    """Solve from a guess at the time points and, if that fails, from guesses of our own.

    The `doubtful` rows of `states` may mean nothing, so a guess without them is tried too.
    If we are `sure` of the guess, no other is tried.
    """
    breaks = problem.breaks
    if not task.discrete:
        count = len(breaks) - 1
        places = np.arange(count * math.ceil(_FEWEST / count) + 1) / math.ceil(_FEWEST / count)
        places = places if count <= _MOST else np.linspace(0, count, _MOST + 1).round()
        breaks = np.interp(places, range(len(breaks)), breaks)
    nodes, inputs = Nodes(breaks, task.discrete), inputs.clip(*problem.box[:, :, None])
    _require_feasible_start(problem, task, inputs[:, 0])
    errors: list[SynthesisError] = []

    def on_nodes(guess: Array) -> Array:
        stretch = np.outer(task.start[: -len(guess)], np.ones(len(problem.times)))
        rows = (*stretch, *guess, *inputs)
        return np.array([np.interp(nodes.times, problem.times, row) for row in rows])

    def attempts(guesses: Iterable[Array]) -> Iterator[Optimum]:
        for w in guesses:
            largest = np.abs(w).max(axis=1)
            _confirmed(task, nodes, w, np.where(largest > 0, largest, 1e-3))
            sizes = typical_sizes(task, nodes, w)
            narrowed = task._replace(box=within_clips(task, nodes, w, sizes))
            try:
                yield minimum(problem, solved(narrowed, nodes, w, sizes))
            except SynthesisError as error:
                errors.append(error)

    def others() -> Iterator[Array]:
        for guess in plain_guesses(problem, inputs):
            yield (w := on_nodes(guess))
        yield from detours(w, typical_sizes(task, nodes, w), nodes)

    given = [] if states is None else [on_nodes(states)]
    if given and doubtful is not None and doubtful.any():
        given.append(grown(task, nodes, given[0], doubtful))
    elif doubtful is not None and doubtful.all():
        rest = on_nodes(np.outer(problem.start, np.ones(len(problem.times))))
        given.append(grown(task, nodes, rest, doubtful))
    found = list(attempts(given))
    if not (found or sure):
        found = list(islice(attempts(others()), 1))
    if not found:
        raise errors[0]
    return min(found, key=lambda optimum: optimum.cost)


def minimum(problem: Manoeuvre, optimum: Optimum) -> Optimum:
    """Pick one of the many optima of inputs that cost nothing, and refuse a saddle."""
    variations = Variations(optimum)
    if not problem.plant.discrete and (damping := variations.damping())[1].any():
        free, n = optimum, len(optimum.task.start)
        for _ in range(_CALMINGS):
            # By chattering, an input gains from the mesh's own error. That takes more to stop.
            guess, rough = optimum.w.copy(), _chattering(optimum) & (damping[1] > 0)
            if optimum is not free and not rough.any():
                break
            guess[n:][rough] = damping[0, rough, None]
            damping = damping * [np.ones(len(rough)), np.where(rough, _CALMING, 1)]
            damped = optimum.task._replace(damping=damping)
            optimum = solve_by_stages(damped, optimum.nodes, guess, free.scale, None)
        if optimum.cost - free.cost > _WORTH_CHATTERING * variations.unit:
            warn(
                f"an input that chatters costs {free.cost:.6g}, and the calm one that is returned "
                f"{optimum.cost:.6g}; put a cost on every input"
            )
        variations = Variations(optimum)
    variations.require_minimum()
    return optimum


def _chattering(optimum: Optimum) -> Array:
    """Return which inputs leap and come back within each of several intervals."""
    n = len(optimum.task.start)
    steps = np.diff(optimum.w[n:, :-1]) / optimum.scale[n:, None]
    return np.count_nonzero(steps[:, 1:] * steps[:, :-1] < -(_LEAP**2), axis=1) > _FEWEST / 4


def _confirmed(task: Task, nodes: Nodes, w: Array, scale: Array) -> bool:
    """Compare the traces and their slopes with the user's functions, along a trajectory."""
    both = [w, np.repeat(task.theta[:, None], nodes.count, axis=1), task.given(nodes.inner_times)]
    steps = task.steps(scale, by_theta=True)
    along = task.stage.confirm_slopes(task.params, steps, *both)
    return task.final.confirm_slopes(task.params, steps, *(p[:, -3:] for p in both)) and along


def resolved(task: Task, near: Variations, guess: Array) -> Optimum:
    """Solve a problem like one whose optimum is known, on the same nodes."""
    nodes, scale = near.optimum.nodes, near.optimum.scale
    _confirmed(task, nodes, guess, scale)
    box = within_clips(task, nodes, guess, scale)
    narrowed = task._replace(box=box, damping=near.optimum.task.damping)
    return solved(narrowed, nodes, guess, scale, near.unit)


def solved(
    task: Task, nodes: Nodes, guess: Array, scale: Array, cost: float | None = None
) -> Optimum:
    """Solve; again if a trace or a size proves wrong, and with rounded corners if it stalls."""
    moves = scale[:, None] * scattered(len(guess), nodes.count)
    smooth = rounded(task, task.arguments(guess + moves, nodes.inner_times))
    try:
        optimum = solve(task, nodes, guess, scale, cost, *[CORNER_ITERATIONS] if smooth else [])
    except SynthesisError as error:
        if isinstance(error, Infeasible) or not smooth:
            raise
        optimum = solve_by_stages(smooth, nodes, guess, scale, cost)
    if not _confirmed(task, nodes, optimum.w, optimum.scale):
        return solved(task, nodes, guess, scale, cost)
    unit, ratios = Variations(optimum).unit, optimum.scale / scale
    misjudged = max(ratios.max(), 1 / ratios.min(), optimum.cost_size / unit) > _MISJUDGED
    if cost is None and misjudged:
        return solve_by_stages(optimum.task, nodes, optimum.w, optimum.scale, unit)
    return optimum


def _require_feasible_start(problem: Manoeuvre, task: Task, u: Array) -> None:
    tried = u[:, None] + scattered(len(u), 3) * np.arange(3)
    w = np.vstack([np.repeat(task.start[:, None], 3, axis=1), tried])
    values = task.stage.plain(task.params, task.arguments(w, np.full(3, problem.times[0])))[
        len(task.start) + 1 :
    ]
    beyond = np.maximum(task.path[0] - values[:, 0], values[:, 0] - task.path[1])
    for j in np.flatnonzero((np.ptp(values, axis=1) == 0) & (beyond > 1e-9 * np.abs(values[:, 0]))):
        raise Infeasible(
            f"the problem is infeasible: at the initial state, {task.names[j]} is "
            f"{values[j, 0]:.6g}, outside ({task.path[0, j]:g}, {task.path[1, j]:g})"
        )


class _TriedLaw(NamedTuple):
    feedback: TrajectoryFeedback
    rollout: TrajectoryRun
    error: float  # the share by which the simulated cost is not the reported


def _tried(problem: Manoeuvre, variations: Variations, params: Params) -> _TriedLaw:
    if WIDTH in variations.optimum.task.params:
        variations.optimum = _with_true_cost(problem, variations.optimum, params)
    feedback = TrajectoryFeedback(problem, variations, law_along(variations), params)
    rollout = feedback.rollout(feedback.optimum.task.start, params)
    error = abs(rollout.cost - variations.optimum.cost) / variations.unit
    return _TriedLaw(feedback, rollout, error if np.isfinite(error) else np.inf)


def planned(problem: Manoeuvre, optimum: Optimum) -> TrajectoryFeedback:
    """Refine the mesh until the simulated law has the reported cost, and keeps the constraints."""
    task = optimum.task._replace(budget=Budget())
    variations = Variations(optimum._replace(task=task))
    variations.require_minimum()
    params = {name: value for name, value in task.params.items() if name != WIDTH}
    trials: list[_TriedLaw] = []
    # Rounded corners cost about this much themselves.
    wanted = _NEAR_ENOUGH / 2 if WIDTH in task.params else _AS_REPORTED
    for tolerance in _TOLERANCES:
        variations, failure = refined(variations, tolerance)
        if not trials or variations is not trials[-1].feedback.variations:
            trials.append(_tried(problem, variations, params))
        # What a finer mesh does not shrink is no error of the mesh's.
        stuck = len(trials) > 1 and _NEAR_ENOUGH > trials[-1].error > trials[-2].error / 2
        kept = not broken(problem, trials[-1].rollout, KEPT / 2)
        if task.discrete or failure or (kept and (trials[-1].error <= wanted or stuck)):
            break
    feedback, rollout, error = min(
        reversed(trials),
        key=lambda trial: (bool(broken(problem, trial.rollout, KEPT)), trial.error),
    )
    variations, names = feedback.variations, broken(problem, rollout, KEPT)
    if not np.isfinite(error):
        raise SynthesisError(
            "the law of the optimal trajectory diverges in simulation; the plant may not be smooth"
        )
    if is_blunt(variations.optimum.task):
        failure = failure or "the corners of abs, min or max could not be sharpened"
    if failure or names or error > _NEAR_ENOUGH:
        cause = "the optimum may jump or chatter, so put a cost on every input"
        if failure:
            change = abs(variations.optimum.cost - optimum.cost) / variations.unit
            cause = (
                f"refining stopped, since {failure}. This is the best answer before that, "
                f"with a cost that is accurate to about {100 * max(error, change):.2g}%"
            )
        warn(
            f"when simulated, the law costs {rollout.cost:.6g} against the reported "
            f"{variations.optimum.cost:.6g}"
            + (f", and passes {listed(names)}" if names else "")
            + f"; {cause}"
        )
    if (spans := unresolved(variations)).max() > 3 * LONGEST:
        where = feedback.breaks[spans.argmax()]
        warn(
            f"the feedback gain has not converged near t={where:.6g}, "
            "since the loop is too fast for so long a horizon; shorten the horizon, leave out the "
            "plant's fastest modes, or raise the cost of the inputs"
        )
    return feedback


def _with_true_cost(problem: Manoeuvre, optimum: Optimum, params: Params) -> Optimum:
    """Take the cost of rounding the corners out again."""
    real = optimum_in_real_time(problem, optimum)
    nodes, arguments = real.nodes, real.task.arguments(real.w, real.nodes.inner_times)
    running = problem.stage.quickly(params, *arguments)[len(problem.start), :-1]
    final = problem.final.plain(params, [part[:, -1:] for part in arguments])[0, 0]
    return optimum._replace(cost=float(running @ nodes.weights[:-1] + final))


def broken(problem: Manoeuvre, rollout: TrajectoryRun, allowed: float) -> list[str]:
    excess = np.append(rollout.path, rollout.ends)
    return [
        name for name, value in zip(problem.names, excess, strict=False) if not value <= allowed
    ]
