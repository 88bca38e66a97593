"""Optimal runs from across the ranges of some parameters, and the points that they teach."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import Infeasible, SynthesisError, assignments, muted
from ..._numerics.approximation.grid import Grid
from ..._numerics.sampling import cube_points, quadratic_form
from ..._problem.laws.online import Planning
from ..._problem.planning import hindrance
from ..._problem.regulator import RegulatorProblem
from ..._runtime.online.plan import EXACT
from ..._trajectories.direct import lqr_guess, solve_from
from ..._trajectories.plans import OptimalRuns, Site, holds, optimal_runs
from ..._types import Array
from ..lqr.lqr_solution import stabilising_solution
from ..refinement import Start
from .rounds import ACCURACY, EFFORT, PENALTY
from .samples import RECOVERABLE, guard_normals

_ARRIVED = 2e-3  # the share of a run's cost that may lie beyond its horizon
_SPENT = 1e-4  # with this share of its cost left, a run is in the noise of its solution
_TRIED = 32  # runs from which the horizon is chosen
_FEWEST = 24  # samples in a horizon
_MOST = 3000  # samples in a horizon


def sites_across(
    problem: RegulatorProblem, names: Sequence[str], grid: Grid, count: int, seed: int
) -> list[Site]:
    """Return operating points spread over a box and its faces, but for those without a trim."""
    found, cause = [], None
    places = 2 * cube_points(len(names), count, seed, count // 3) - 1
    for values in grid.unscaled(places).T.tolist():
        try:
            with muted():
                point = problem.at(
                    problem.parameters.nominal | dict(zip(names, values, strict=True))
                )
                found.append(Site(point, stabilising_solution(point)))
        except SynthesisError as error:
            cause = f"there is no design at {assignments(names, values)}: {error}"
    if 2 * len(found) < count:
        raise Infeasible(cause)
    return found


class Solved(NamedTuple):
    """Optimal runs, with the states at which a law would give their inputs."""

    runs: OptimalRuns
    spans: (
        Array  # (N, k): the samples, or time, that each step stands for; zero if it teaches nothing
    )

    @property
    def cost(self) -> Array:
        return self.runs.costs.sum(axis=0)

    @property
    def usable(self) -> Array:
        arrived = self.runs.costs[-1] <= 10 * _ARRIVED * self.cost
        return arrived & (self.cost > 0) & (self.runs.overshoot < RECOVERABLE)


def first_horizon(start: Start) -> float:
    """Return twice the samples that LQR needs, since limits slow a run down."""
    return max(math.log(_ARRIVED) / math.log(max(np.abs(start.poles).max(), 1e-3)), _FEWEST)


class RunSolver:
    """Solves by the online solver where that can take the problem, and else by iterative LQR."""

    def __init__(self, start: Start, sites: list[Site], starts: Array) -> None:
        self._planning, nominal = None, start.problem.nominal
        if hindrance(start.problem):
            return
        samples, points = first_horizon(start), [site.point for site in sites]
        starts = starts[:, :_TRIED]
        owners = np.arange(starts.shape[1]) % len(sites)
        base = Planning.of(nominal, float(quadratic_form(start.S, starts).mean()) or 1, EXACT)
        while True:
            self._planning = base.over(holds(nominal, math.ceil(min(samples, _MOST))), *points)
            runs = optimal_runs(self._planning, points, owners, starts)
            kept = runs.costs[:, np.isfinite(runs.costs[-1]) & (runs.overshoot < RECOVERABLE)]
            if samples >= _MOST or np.sum(kept[-1] > _ARRIVED * kept.sum(axis=0)) <= 1:
                break
            samples *= 1.8

    @property
    def is_exact(self) -> bool:
        return self._planning is not None

    def __call__(self, sites: list[Site], owners: Array, starts: Array) -> Solved:
        if not self._planning:
            return _iterated(sites, owners, starts)
        runs = optimal_runs(self._planning, [site.point for site in sites], owners, starts)
        single = np.logical_and.accumulate(self._planning.planner.stages.lengths == 1)
        return Solved(runs, np.outer(single, np.ones(len(owners))))


def _iterated(sites: list[Site], owners: Array, starts: Array) -> Solved:
    found = {}
    for j in np.unique(owners):
        (point, riccati), z = sites[j], starts[:, owners == j]
        if (guess := lqr_guess(point)) is None:
            continue
        try:
            found[j] = solve_from(guess, point, z, riccati.S, ACCURACY, PENALTY, EFFORT)
        except SynthesisError:
            continue
    length, (n, count) = max((len(e.paths.inputs) for e in found.values()), default=1), starts.shape
    states, spans = np.zeros((length + 1, n, count)), np.zeros((length, count))
    inputs = np.zeros((length, len(sites[0].point.problem.controls), count))
    costs, overshoot = np.zeros((length + 1, count)), np.full(count, np.inf)
    for j, extremals in found.items():
        stages, paths, own = extremals.stages, extremals.paths, owners == j
        steps = slice(len(paths.inputs))
        states[steps, :, own], inputs[steps, :, own] = stages.acting_states(paths), paths.inputs
        costs[steps, own] = paths.costs[:-1] - stages.penalties(paths)
        costs[-1, own], overshoot[own] = paths.costs[-1], extremals.overshoot
        spans[steps, own] = np.diff(stages.mesh.times)[:, None] / (
            stages.point.timebase.period or 1
        )
    return Solved(OptimalRuns(owners, states, inputs, costs, overshoot), spans)


class Points(NamedTuple):
    """Points of optimal runs, by rows, in scaled states and inputs."""

    site: Array
    z: Array
    inputs: Array
    linear: Array  # what LQR would give
    side: Array  # as in `Samples`
    normal: Array
    weight: Array  # the share of its run's cost that a squared error of one adds
    value: Array  # the logarithm of the cost to go, over LQR's


def points_of(solved: Solved, sites: list[Site], each: int, rng: np.random.Generator) -> Points:
    """Keep about `each` points of every run, more of them where most of its cost is to come."""
    runs, problem, parts = solved.runs, sites[0].point.problem, []
    cost, usable = solved.cost, solved.usable
    to_go = np.cumsum(runs.costs[::-1], axis=0)[:0:-1]
    floor = 0.05 * np.mean(cost[usable])
    density = np.where(
        usable & (to_go > _SPENT * (cost + floor)), solved.spans * (to_go / cost).clip(0) ** 0.25, 0
    )
    chance = (each * density / (density.sum(axis=0) + 1e-300)).clip(0, 1)
    chosen = rng.uniform(size=chance.shape) < chance
    for j, (point, riccati) in enumerate(sites):
        step, run = np.nonzero(chosen & (runs.sites == j))
        z, v = problem.fold(runs.states[step, :, run].T).T, runs.inputs[step, :, run]
        low, high = point.authority / problem.input_scale
        if point.steps is not None:
            last = problem.memory.of(z.T)[: v.shape[1]].T
            low, high = (
                (last + rate / problem.input_scale).clip(low, high) for rate in point.steps
            )
        near = 1e-3 * np.minimum(high - low, 1)
        side = np.where(v > high - near, 1.0, 0) - (v < low + near)
        normal = guard_normals(point, z, v) * (side == 0)
        normal /= np.linalg.norm(normal, axis=1, keepdims=True) + 1e-300
        curvature, dx = np.diag(riccati.input_hessian) * problem.input_scale**2, z * problem.units
        share = solved.spans[step, run] / chance[step, run] / (cost[run] + floor)
        value = np.log(to_go[step, run] / ((dx @ riccati.S * dx).sum(axis=1) + 1e-300) + 1e-9)
        linear = -dx @ riccati.K.T / problem.input_scale
        parts.append(
            (np.full(len(z), j), z, v, linear, side, normal, np.outer(share, curvature), value)
        )
    return Points(*map(np.concatenate, zip(*parts, strict=True)))
