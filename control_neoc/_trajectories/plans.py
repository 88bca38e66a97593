"""Optimal runs by the online solver, with an input at nearly every sample.

They are in scaled deviations z and scaled inputs v, each about the trim of its own site.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._numerics.riccati import Riccati
from .._problem.laws.online import Planning
from .._problem.motion import Motion
from .._problem.regulator import OperatingPoint
from .._runtime.online.plan import EXACT, Plans
from .._types import Array

_SINGLE = 40  # the first samples of a long horizon, which have an input each
_GROWTH = 1.12  # each later input is held this many times as long as the one before
MOST_SINGLE = 120  # a horizon of up to this many samples has an input at each


class Site(NamedTuple):
    """An operating point, with the LQR solution whose cost to go ends each run."""

    point: OperatingPoint
    riccati: Riccati


class OptimalRuns(NamedTuple):
    """The last axis is the run."""

    sites: Array  # the index of each run's
    states: Array  # (N + 1, n, k)
    inputs: Array  # (N, m, k)
    costs: Array  # (N + 1, k): of each step, then the cost to go; NaN if the solver failed
    overshoot: Array  # (k,): by what share of its room each passes a limit; negative inside


def holds(point: OperatingPoint, samples: int, single: int = _SINGLE) -> Array:
    """Return for how many samples each input of a horizon is held."""
    if samples <= MOST_SINGLE * single / _SINGLE:
        return np.ones(samples, int)
    # Without feedback inside a hold, no mode may grow or turn much in one.
    poles, timebase = point.plant_poles.astype(complex), point.timebase
    rates = (
        np.log(poles[np.abs(poles) > 0.5]) if timebase.stepping_plant else poles * timebase.period
    )
    longest = 1 / np.max([rates.real, 2 * rates.imag], initial=1e-9)
    lengths = [1] * single
    while sum(lengths) < samples:
        lengths.append(max(math.floor(min(_GROWTH ** (len(lengths) - single + 1), longest)), 1))
    return np.array(lengths)


def predicted(planning: Planning, point: OperatingPoint, x: Array, plans: Plans) -> list[Array]:
    """Return the sample of each node, the plant's states there, and the inputs that then act.

    The nodes begin at the states `x`, with one for each sample of a delay.
    """
    problem, planner, model = point.problem, planning.planner, planning.planner.model
    points = planner.points(plans)[:, model.places] * model.scale[:, None] + model.origin[:, None]
    points[0, model.n :], points[-1, model.n :] = plans.inputs, points[-2, model.n :]
    motion, waiting = Motion(point, point, point.centre), []
    z, resting = (
        (x - point.centre[:, None]) / problem.units[:, None],
        point.inputs_at(0 * plans.inputs),
    )
    for _ in range(model.memory.delay):
        states = motion.states(z)
        waiting.append(np.vstack([states[: model.n], model.memory.applied(states, plans.inputs)]))
        z = motion.interval(z, resting, point.timebase.period, 2 * planner.stages.substeps[0])[
            : len(z)
        ]
    points = np.concatenate([np.reshape(waiting, (-1, *points.shape[1:])), points])
    samples = np.append(np.arange(model.memory.delay), model.memory.delay + planner.stages.starts)
    return [samples, points[:, : model.n], points[:, model.n :]]


def optimal_runs(
    planning: Planning, points: Sequence[OperatingPoint], owners: Array, starts: Array
) -> OptimalRuns:
    """Solve from the columns of `starts`, each at the point that `owners` gives."""
    used, model, problem = np.unique(owners), planning.planner.model, points[0].problem
    columns = np.zeros((model.ngiven + model.nz * model.nx, len(points)))
    x = np.zeros_like(starts)
    for j in used:
        root, _ = planning.weights(points[j]) or (np.nan, 0)
        weights = np.append(root + np.zeros((model.nx, model.nx)), np.zeros((model.m, model.nx)))
        columns[:, j] = np.append(planning.given(points[j]), weights)
        x[:, owners == j] = points[j].states_at(starts[:, owners == j])
    plans = planning.trying(EXACT).planner(x, *np.split(columns[:, owners], [model.ngiven]))
    count, delay = len(planning.planner.stages.lengths), model.memory.delay
    states, inputs = np.zeros((count + 1, *starts.shape)), np.zeros((count, model.m, len(owners)))
    overshoot = np.full(len(owners), -1.0)
    for j in used:
        point, own = points[j], owners == j
        _, plant, acting = predicted(
            planning, point, x[:, own], Plans(*(p[..., own] for p in plans))
        )
        # What is given at one sample acts after the delay, and is remembered until then.
        before = model.memory.of(x[:, own]).reshape(-1, *acting.shape[1:])[::-1]
        given = np.concatenate([before, acting[delay:]])
        past = (given[len(before) - age - 1 :][: count + 1] for age in range(len(before)))
        whole = np.concatenate([plant[: count + 1], *past], axis=1)
        states[..., own] = (whole - point.centre[:, None]) / problem.units[:, None]
        du = acting[delay:-1] - point.u[problem.controlled, None]
        inputs[..., own] = du / problem.input_scale[:, None]
        u = point.held[:, None] + problem.picks @ np.hstack(list(acting))
        values = problem.constraints.quantities(point.params, np.hstack(list(plant)), u)
        usage = point.usage(values).reshape(len(values), len(plant), own.sum())
        overshoot[own] = usage.max(axis=(0, 1), initial=0) - 1
    costs = plans.costs[1:] * model.unit
    costs[0] += plans.costs[0] * model.unit
    return OptimalRuns(owners, states, inputs, np.where(plans.converged, costs, np.nan), overshoot)
