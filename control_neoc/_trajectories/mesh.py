"""The mesh for a direct solution, planned from the runs of some law.

Holding a signal w over intervals h loses about the integral of h^2 w'(t)'W w'(t) / 12 of a run's
cost. For a number of intervals, that is least when 1 / h follows the cube root of the integrand.
"""

import math
from typing import NamedTuple

import numpy as np

from .._errors import SynthesisError
from .._numerics.runs import Runs
from .._problem.laws.feedback import Feedback
from .._problem.motion import Motion
from .._types import Array
from .transcription import Mesh, Transcription

_PLANNING_RUNS = 48
_FEWEST_INTERVALS = 24
_MOST_STEPS = 3000  # of a discrete plant
_FEW_STATES = 24  # up to here, derivatives are taken in all directions


class Accuracy(NamedTuple):
    loss: float  # the share of a run's cost that holding its input may lose
    intervals: int  # but no more than these
    tail: float  # the share that may be left for LQR's cost to go
    directions: int  # for a plant of many states
    refined: bool = False  # whether a second mesh extrapolates the cost


def sampled_runs(
    law: Feedback, motion: Motion, runs: Runs, chosen: Array, times: Array
) -> tuple[Array, Array]:
    """Return the states of some runs at `times`, and the law's scaled inputs over each interval."""
    problem, period = motion.problem, motion.timebase.period
    states = runs.at(times, chosen)[:, :-1]
    acting = runs.at((times[:-1] + times[1:] - period) / 2, chosen)[:, :-1]
    u = law(motion.states(np.hstack(list(acting)))) - motion.actual.u[:, None]
    v = u[problem.controlled] / problem.input_scale[:, None]
    return states, v.reshape(len(v), len(acting), -1).transpose(1, 0, 2)


def _informative(runs: Runs) -> Array:
    chosen = np.flatnonzero((runs.times[-1] > 0) & (runs.cost > 0) & np.isfinite(runs.cost))
    if not chosen.size:
        raise SynthesisError("no run settles, so there is no first guess for a direct solution")
    return chosen


def duration(runs: Runs, share: float, tail: float) -> float:
    """Return by when this `share` of the runs that settle have only `tail` of their cost left."""
    chosen = _informative(runs)
    spending = runs.states[:, -1, chosen] < (1 - tail) * runs.states[-1, -1, chosen]
    return float(
        np.quantile(runs.times[spending.sum(axis=0).clip(0, len(spending) - 1), chosen], share)
    )


def plan(law: Feedback, motion: Motion, runs: Runs, accuracy: Accuracy, stretch: float = 1) -> Mesh:
    """Return a mesh for runs like those that settled, lasting `stretch` times as long."""
    chosen = _informative(runs)
    chosen = chosen[:: math.ceil(len(chosen) / _PLANNING_RUNS)]
    period, end = motion.timebase.period, duration(runs, 0.95, accuracy.tail)
    grid = _snapped(end * np.linspace(0, 1, 150) ** 3, period)
    left = 1 - runs.at(grid, chosen)[:, -1] / runs.cost[chosen]
    if motion.timebase.stepping_plant or (period and len(runs.starts) > len(motion.bias)):
        times = period * np.arange(min(math.ceil(stretch * grid[-1] / period) + 3, _MOST_STEPS))
    else:
        times = _snapped(
            _equidistributed(law, motion, runs, chosen, grid, accuracy, stretch), period
        )
    states, inputs = sampled_runs(law, motion, runs, chosen, times)
    substeps = np.ones(len(inputs), int)
    if not motion.timebase.stepping_plant:
        shares_left = np.interp(times[:-1], grid, left.mean(axis=1))
        for i, h in enumerate(np.diff(times)):
            tolerance = 3 * accuracy.loss / math.sqrt(max(shares_left[i], 1e-3))
            substeps[i] = motion.substeps_needed(
                states[i], motion.actual.inputs_at(inputs[i]), h, tolerance
            )
    return Mesh(times, substeps)


def _snapped(times: Array, period: float) -> Array:
    return np.unique(np.round(times / period)) * period if period else times


def _equidistributed(
    law: Feedback,
    motion: Motion,
    runs: Runs,
    chosen: Array,
    grid: Array,
    accuracy: Accuracy,
    stretch: float,
) -> Array:
    problem, h = motion.problem, np.diff(grid)
    states, inputs = sampled_runs(law, motion, runs, chosen, grid)
    changes = np.concatenate(
        [np.diff(states, axis=0), np.diff(inputs, axis=0, prepend=inputs[:1])], 1
    )
    W = motion.actual.linearisation.scaled(problem.units, problem.input_scale).W
    roughness = np.einsum("tik,tik->tk", changes, W @ changes) / runs.cost[chosen]
    roughness = np.minimum(np.abs(roughness), np.quantile(np.abs(roughness), 0.9, axis=1)[:, None])
    density = (roughness.mean(axis=1) / h**2) ** (1 / 3)
    total = density @ h
    count = np.clip(
        math.sqrt(total**3 / (12 * accuracy.loss)), _FEWEST_INTERVALS, accuracy.intervals
    )
    density = np.maximum(density, 0.25 * total / grid[-1])
    if stretch > 1:  # the runs to be found may be busy for longer than those at hand
        density = np.maximum(density, np.interp(grid[1:], stretch * grid[1:], density))
        grid, density = np.append(grid, stretch * grid[-1]), np.append(density, density[-1])
    h = np.diff(grid)
    density *= min(count / total, accuracy.intervals / (density @ h))
    # Without feedback inside an interval, an unstable mode must not grow much in one.
    steps = np.append(0, np.cumsum(np.maximum(density, motion.stepper.poles.real.max()) * h))
    return np.interp(np.linspace(0, steps[-1], math.ceil(steps[-1]) + 1), steps, grid)


def halved(mesh: Mesh, period: float) -> tuple[Mesh, Array]:
    """Return a mesh with each interval cut in two, and the old interval that each one is in."""
    middles = (mesh.times[:-1] + mesh.times[1:]) / 2
    times = _snapped(np.union1d(mesh.times, middles), period)
    owners = np.searchsorted(mesh.times, (times[:-1] + times[1:]) / 2) - 1
    return mesh._replace(times=times, substeps=mesh.substeps[owners]), owners


def responsive_directions(
    stages: Transcription, states: Array, inputs: Array, most: int
) -> Array | None:
    """Return the directions in which changes of the input move these runs, if they are few.

    The gradient of the cost by the inputs involves no others, however rough the starts are.
    """
    n, count = states.shape[1], min(states.shape[2], _PLANNING_RUNS)
    if n <= max(_FEW_STATES, most):
        return None
    rng, moves, snapshots = np.random.default_rng(0), np.zeros((n, count)), []
    for i, (z, v) in enumerate(zip(states[:, :, :count], inputs[:, :, :count], strict=False)):
        pulses = rng.normal(size=v.shape) * (rng.uniform(size=count) < max(0.15, 1 / (1 + i)))
        with np.errstate(all="ignore"):
            ends = stages.advance(
                i, np.hstack([z, z + 1e-6 * moves]), np.hstack([v, v + 1e-6 * pulses])
            )[:n]
        # A run that is lost adds no direction.
        moves = np.nan_to_num(ends[:, count:] - ends[:, :count]) / 1e-6
        shapes = moves / (np.linalg.norm(moves, axis=0) + 1e-300)
        snapshots.append(shapes * np.sqrt(np.linalg.norm(z, axis=0) + 1e-3))
    directions, sizes, _ = np.linalg.svd(np.hstack(snapshots), full_matrices=False)
    return directions[:, : min(most, np.count_nonzero(sizes > 0.03 / most**1.5 * sizes[0]))]
