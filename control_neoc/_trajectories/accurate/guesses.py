"""First guesses at an optimal trajectory, and the sizes of its signals."""

from collections.abc import Iterator

import numpy as np
from scipy.integrate import solve_ivp

from ..._errors import SynthesisError
from ..._model.input_shapes import clip_levels
from ..._problem.finite.manoeuvre import Manoeuvre
from ..._types import Array
from .program import solve
from .task import Nodes, Task

_DETOURS, _DETOUR = 4, 0.3  # bent guesses, and their bend as a share of each signal's size
_HORIZONS = (0.125, 0.25, 0.5, 0.75)  # shares of the whole, over which a guess is grown
_WIDEST_BOX = 100  # times the size that an input's cost suggests, up to which a bound is its size
_LEAST_SHARE = 1e-8  # of the size that other signals suggest: a smaller guess is only rounding
_FAR = 100  # times the start and its first rates: an open loop that goes further has run away
_INSIDE_CLIP = 1e-7  # of an input's size, so that the solver never sees the flat side


def plain_guesses(problem: Manoeuvre, inputs: Array) -> Iterator[Array]:
    """Yield states at the time points: a run under the inputs, rest, a line to a fixed end."""
    yield from _open_loop(problem, inputs)
    start, shares = problem.start[:, None], np.linspace(0, 1, len(problem.times))
    yield start + 0 * shares
    if (goal := problem.start.clip(*problem.end_limits)[:, None]).tolist() != start.tolist():
        yield start + (goal - start) * shares


def detours(w: Array, sizes: Array, nodes: Nodes) -> Iterator[Array]:
    """Yield the guess bent aside. On a line of symmetry, no slope says which way to go."""
    rng, shares = np.random.default_rng(0), np.interp(nodes.times, nodes.breaks[[0, -1]], [0, 1])
    waves = np.sin(np.pi * np.outer([1, 2], shares))
    for _ in range(_DETOURS):
        yield w + _DETOUR * sizes[:, None] * (rng.normal(size=(len(w), 2)) * [1, 0.5]) @ waves


def grown(task: Task, nodes: Nodes, guess: Array, unknown: Array) -> Array:
    """Fill in the `unknown` states of a guess by solving over ever more of the horizon."""
    w, rows = guess.copy(), np.flatnonzero(unknown)
    w[rows] = task.start[rows, None]
    open_ended = task._replace(
        ends=np.where(np.isfinite(task.ends), [[-np.inf], [np.inf]], task.ends)
    )
    for count in np.unique(np.ceil(np.array(_HORIZONS) * len(nodes.lengths)).astype(int)):
        early = Nodes(nodes.breaks[: count + 1], nodes.discrete)
        part = w[:, : early.count]
        try:
            part[:] = solve(open_ended, early, part, typical_sizes(task, early, part)).w
        except SynthesisError:
            break
        w[rows, early.count :] = part[rows, -1:]
    return w


def typical_sizes(task: Task, nodes: Nodes, w: Array) -> Array:
    """Return a size for each state and input, whatever its unit, and even if its guess is zero."""
    n, arguments = len(task.start), task.arguments(w, nodes.inner_times)
    sizes = np.abs(w).max(axis=1)
    sizes[:n] = np.maximum(sizes[:n], np.abs(task.start))
    steps, of_cost = task.steps(np.where(sizes > 0, sizes, 1)), np.eye(task.stage.size)[:, [n]]
    values, slopes = task.stage.jacobian(task.params, steps, *arguments)
    bends = task.stage.hessian(task.params, steps, of_cost * nodes.weights, *arguments).sum(axis=0)
    with np.errstate(all="ignore"):
        # As in Bryson's rule, a signal is as large as costs what the whole guess does.
        by_cost = np.sqrt(abs(values[n] @ nodes.weights) / np.diag(bends))
        by_cost = np.where(np.isfinite(by_cost), by_cost, 0)
        bounds = np.where(np.isfinite(task.box), np.abs(task.box), 0).max(axis=0)
        bounds = np.where(by_cost[n:] > 0, np.minimum(bounds, _WIDEST_BOX * by_cost[n:]), bounds)
        sizes[n:] = np.maximum(sizes[n:], bounds)
        sizes = np.where(sizes > _LEAST_SHARE * by_cost, sizes, by_cost)
        demanded = _demanded(task, nodes, w, steps)
        sizes = np.where(sizes > _LEAST_SHARE * demanded, sizes, demanded)
        # The rest are as large as the others drive them, or as they must be to drive the others.
        effects = np.fmax.reduce(np.abs(slopes[:, :n]), axis=0) * nodes.weights.sum()
        effects = np.where(np.isfinite(effects), effects, 0) * (1 - np.eye(n, len(w)))
        for _ in range(len(w)):
            driven = effects @ sizes
            sizes[:n] = np.where(sizes[:n] > _LEAST_SHARE * driven, sizes[:n], driven)
            needed = np.where(effects * sizes[:n, None] > 0, sizes[:n, None] / effects, np.inf)
            sizes = np.where(
                (sizes == 0) & np.isfinite(needed.min(axis=0)), needed.min(axis=0), sizes
            )
    return np.where(sizes > 0, sizes, 1)


def _demanded(task: Task, nodes: Nodes, w: Array, steps: Array) -> Array:
    """Return how far each signal would have to go, alone, to meet the end and its cost."""
    last = [part[:, -1:] for part in task.arguments(w, nodes.inner_times)]
    values, (slopes,) = task.final.jacobian(task.params, steps, *last)
    (bends,) = task.final.hessian(task.params, steps, np.eye(task.final.size, 1), *last)
    missed = np.maximum(task.ends[0] - values[1:, 0], values[1:, 0] - task.ends[1]).clip(0)
    moves = np.abs(np.vstack([slopes[0] / np.diag(bends), missed[:, None] / slopes[1:]]))
    least = moves.min(axis=0, initial=np.inf, where=moves > 0)
    return np.where(np.isfinite(least), least, 0)


def within_clips(task: Task, nodes: Nodes, w: Array, sizes: Array) -> Array:
    """Return the bounds on the inputs, narrowed to where the plant stops answering them.

    That is no loss unless the cost or a constraint gains from going further.
    """
    n, few = len(task.start), np.linspace(0, nodes.count - 2, 5).astype(int)
    x = w[:n, few] + 0.1 * sizes[:n, None] * np.cos(np.outer(np.arange(1, n + 1), few + 1))
    centre, box = np.median(w[n:], axis=1), task.box.copy()

    def rows(move: Array) -> Array:
        inputs = np.repeat((centre + move)[:, None], len(few), axis=1)
        arguments = task.arguments(np.vstack([x, inputs]), nodes.inner_times[few])
        return task.stage.quickly(task.params, *arguments)

    levels = clip_levels(lambda move: rows(move)[:n], sizes[n:], np.abs(rows(0 * centre)[:n]))
    for side, j in np.argwhere(np.isfinite(levels)):
        move = levels[side, j] * np.eye(len(centre))[j]
        if (rows(1.01 * move)[n] >= rows(move)[n]).all():
            level = centre[j] + levels[side, j] + (1 - 2 * side) * _INSIDE_CLIP * sizes[n + j]
            box[side, j] = np.clip(level, *task.box[:, j])
    return box


def _open_loop(problem: Manoeuvre, inputs: Array) -> list[Array]:
    """Return the run under a guess at the inputs, unless it runs away."""
    params, times, start = problem.parameters.nominal, problem.times, problem.start
    far = _FAR * (np.abs(start).max() or 1)

    def update(t: float, x: Array) -> Array:
        return problem.update(
            t, x, np.array([np.interp(t, times, row) for row in inputs]), params.copy()
        )

    try:
        with np.errstate(all="ignore"):
            if problem.plant.discrete:
                run = [start]
                for t in problem.breaks[:-1].tolist():
                    run.append(update(t, run[-1]))
                states = np.array(
                    [np.interp(times, problem.breaks, row) for row in np.transpose(run)]
                )
            else:
                far += _FAR * np.ptp(times) * np.abs(update(times[0], start)).max()

                def rate(t: float, x: Array) -> Array:
                    return update(t, x) if np.abs(x).max() < far else 0 * x

                accuracy = {"rtol": 1e-4, "atol": 1e-14 * far}
                states = solve_ivp(rate, times[[0, -1]], start, "LSODA", times, **accuracy).y
    except Exception:  # the plant may refuse where an open loop takes it
        return []
    return [states] if np.shape(states)[1:] == times.shape and (np.abs(states) < far).all() else []
