"""From a first guess to an optimal trajectory whose law, when simulated, does what is reported."""

import numpy as np
from scipy.integrate import solve_ivp

from .._errors import Infeasible, SynthesisError, listed, warn
from .._problem.manoeuvre import Manoeuvre
from .._trajectories.accurate.program import solve
from .._trajectories.accurate.refining import course_of, examined, excesses, refined
from .._trajectories.accurate.task import Nodes, Optimum, Task
from .._trajectories.accurate.variations import Variations
from .._types import Array, Params
from .flight import Flight, Pilot

KEPT = 1e-3  # of a quantity's range, by which a run may pass its bounds
_TOLERANCES = (3e-4, 3e-5, 3e-6)  # of the mesh, in turn
_AS_REPORTED, _NEAR_ENOUGH = 5e-5, 1e-3  # of the cost: what is sought, and what earns no warning
_FEWEST, _MOST = 24, 600  # intervals of the first mesh
# What marks a change as too large for one step, each as a share of a range:
_PASSED, _NEWLY_CLIPPED, _DRIFTED = 0.02, 0.05, 0.3
_RELEASED = 0.2  # of a constraint's force, which would have to pull


def task_of(problem: Manoeuvre, params: Params, start: Array) -> Task:
    theta = np.array([params[name] for name in problem.parameters.varied], float)
    bounds = problem.box, problem.path, problem.ends
    return Task(
        problem.point,
        problem.final,
        params,
        theta,
        problem.given,
        start,
        *bounds,
        problem.plant.discrete,
        problem.names,
    )


def first_optimum(problem: Manoeuvre, states: Array | None, inputs: Array) -> Optimum:
    """Solve from a guess at the time points. Without `states`, try a run under the inputs."""
    task, breaks = task_of(problem, problem.parameters.nominal, problem.start), problem.breaks
    if not task.discrete:
        places = np.linspace(0, len(breaks) - 1, np.clip(len(breaks) - 1, _FEWEST, _MOST) + 1)
        breaks = np.interp(places, range(len(breaks)), breaks)
    nodes, inputs = Nodes(breaks, task.discrete), inputs.clip(*problem.box[:, :, None])
    _require_feasible_start(problem, task, inputs[:, 0])
    resting = np.repeat(task.start[:, None], len(problem.times), axis=1)
    guesses, errors = (
        [states] if states is not None else [*_open_loop(problem, inputs), resting],
        [],
    )
    for guess in guesses:
        w = np.array([np.interp(nodes.times, problem.times, row) for row in (*guess, *inputs)])
        limits = np.append(
            task.start, np.where(np.isfinite(task.box), np.abs(task.box), 0).max(axis=0)
        )
        scale = np.maximum(np.abs(w).max(axis=1), np.abs(limits))
        try:
            return solved(task, nodes, w, np.where(scale > 0, scale.clip(1e-3 * scale.max()), 1))
        except SynthesisError as error:
            errors.append(error)
    raise errors[0]


def solved(
    task: Task, nodes: Nodes, guess: Array, scale: Array, cost: float | None = None
) -> Optimum:
    """Solve, and again without a trace if that is wrong at the guess or at the solution."""

    def confirmed(w: Array) -> bool:
        both = [w, np.repeat(task.theta[:, None], nodes.count, axis=1), task.given(nodes.times)]
        return task.point.confirm(task.params, *both) & task.final.confirm(
            task.params, *(part[:, -3:] for part in both)
        )

    confirmed(guess)
    while not confirmed((optimum := solve(task, nodes, guess, scale, cost)).w):
        continue
    return optimum


def _open_loop(problem: Manoeuvre, inputs: Array) -> list[Array]:
    """Return the run under a guess at the inputs, unless it runs away."""
    params, times, start = problem.parameters.nominal, problem.times, problem.start
    far = 100 * (1 + np.abs(start).max())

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
                far += 100 * np.ptp(times) * np.abs(update(times[0], start)).max()
                states = solve_ivp(
                    lambda t, x: update(t, x) * (np.abs(x).max() < far),
                    times[[0, -1]],
                    start,
                    "LSODA",
                    times,
                    rtol=1e-4,
                ).y
    except Exception:  # the plant may refuse where an open loop takes it
        return []
    return [states] if np.shape(states)[1:] == times.shape and (np.abs(states) < far).all() else []


def _require_feasible_start(problem: Manoeuvre, task: Task, u: Array) -> None:
    tried = u[:, None] + np.cos(np.outer(np.arange(1, len(u) + 1), np.arange(3))) * np.arange(3)
    w = np.vstack([np.repeat(task.start[:, None], 3, axis=1), tried])
    values = task.point.plain(task.params, task.arguments(w, np.full(3, problem.times[0])))[
        len(task.start) + 1 :
    ]
    beyond = np.maximum(task.path[0] - values[:, 0], values[:, 0] - task.path[1])
    for j in np.flatnonzero(
        (np.ptp(values, axis=1) == 0) & (beyond > 1e-9 * (1 + np.abs(values[:, 0])))
    ):
        raise Infeasible(
            f"the problem is infeasible: at the initial state, {task.names[j]} is "
            f"{values[j, 0]:.6g}, outside ({task.path[0, j]:g}, {task.path[1, j]:g})"
        )


def planned(problem: Manoeuvre, optimum: Optimum) -> Pilot:
    """Refine the mesh until the simulated law has the reported cost, and keeps the constraints."""
    variations, task = Variations(optimum), optimum.task
    for tolerance in _TOLERANCES:
        variations = refined(variations, tolerance)
        variations.require_minimum()
        pilot = Pilot(problem, variations, course_of(variations), task.params)
        flight = pilot.fly(task.start, task.params)
        error = abs(flight.cost - variations.optimum.cost) / variations.unit
        if error <= _AS_REPORTED and not broken(problem, flight, KEPT / 2):
            break
    names = broken(problem, flight, KEPT)
    if not np.isfinite(error):
        raise SynthesisError(
            "the law of the optimal trajectory diverges in simulation; the plant may not be smooth"
        )
    if names or error > _NEAR_ENOUGH:
        warn(
            f"when simulated, the law costs {flight.cost:.6g} against the reported "
            f"{variations.optimum.cost:.6g}"
            + f", and passes {listed(names)}" * bool(names)
            + "; the optimum may jump or chatter, so put a cost on every input"
        )
    return pilot


def broken(problem: Manoeuvre, flight: Flight, allowed: float) -> list[str]:
    excess = np.append(flight.path, flight.ends)
    return [
        name for name, value in zip(problem.names, excess, strict=False) if not value <= allowed
    ]


def too_large(pilot: Pilot, change: Array) -> str:
    """Say what shows that a first-order step has gone too far, if anything does."""
    variations, names = pilot.variations, np.array(pilot.problem.names)
    optimum, n = variations.optimum, len(pilot.problem.start)
    _, defects, quantities = examined(optimum, pilot.course, optimum.task.theta + change[n:])
    inputs = optimum.w[n:] + np.einsum("ijk,j->ik", variations.sensitivities[n:], change)
    low, high = optimum.task.box[:, :, None]
    free = (np.minimum(optimum.w[n:] - low, high - optimum.w[n:]) > 1e-4 * optimum.scale[n:, None])[
        :, :-1
    ]
    beyond = (np.maximum(low - inputs, inputs - high) / optimum.scale[n:, None])[:, :-1]
    # A corner that only moves is followed by clipping; a limit that was never reached is not.
    clipped = beyond.max(axis=1) > np.where(free.all(axis=1), _NEWLY_CLIPPED, 6 * _NEWLY_CLIPPED)
    passed = excesses(variations, quantities).max(axis=(1, 2)) > _PASSED
    if found := [*names[: len(passed)][passed].tolist(), *names[-len(clipped) :][clipped].tolist()]:
        return f"{listed(found)} would become active"
    if (released := variations.released(change) > _RELEASED).any():
        return f"{listed(names[: len(released)][released].tolist())} would stop being active"
    drift = np.abs(np.cumsum(defects.mean(axis=2), axis=1)).max(axis=1) / optimum.scale[:n]
    if not drift.max() <= _DRIFTED:
        worst = pilot.problem.plant.states[np.nan_to_num(drift, nan=np.inf).argmax()]
        return f"the predicted {worst} is far from obeying the plant"
    return ""
