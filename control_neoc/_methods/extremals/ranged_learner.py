"""One law for whole ranges of some parameters, or for none, fitted to optimal runs.

Each round adds runs and units, until the law is within the tolerance on runs that it has not seen.
"""

from functools import partial

import numpy as np

from ..._errors import Infeasible
from ..._numerics.approximation.gated_network import GatedNetwork, TrainingSet, fitted, widened
from ..._numerics.approximation.grid import Grid
from ..._numerics.sampling import quadratic_form
from ..._problem.constraints import SLACK
from ..._problem.planning import hindrance
from ..._runtime.links.horizon import Horizon
from ..._simulation.model_loop import ModelLoop
from ..._trajectories.plans import MOST_SINGLE, Site
from ..._trajectories.routes import has_routes
from ..._types import Array, Tick
from ..refinement import Start
from ..tuning.solution import Iteration, Unknowns
from .feedback import GatedFeedback, GatedStructure
from .guarding import chosen_horizon
from .rounds import Learned
from .sites import Points, RunSolver, Solved, first_horizon, points_of, sites_across

# In each round: new runs, units in a layer, and steps of learning.
_ROUNDS = (400, 24, 3000), (800, 36, 8000), (2000, 48, 30000)
_POINTS = 20  # of each run
_SITES = 24  # operating points to learn from, for each parameter
_AUDITED = 5  # further operating points, at which the law is only tested
_AUDIT_RUNS = 16  # runs at each of those
_DISTURBANCE = 0.2  # of the spread of all points, by which a run's point is moved for a restart
_PLAIN = 0.02  # the chance of a restart where LQR is right, beside 1 where it is out by a factor e
# The gate is half open at no less than this share of a typical start's cost to go. Nearer the trim,
# errors that hardly cost anything would give the loop a second place to rest.
_LEAST_GATE = 0.05
_FIRM = 0.05  # the law is asked to go this share of an input's reach past an active limit
_MOST_STATES, _MOST_INPUTS = 8, 2  # beyond, two small layers follow the optimum less closely
_AMPLY = 0.7  # the search stops at this share of the tolerance, since the test has few runs
_BLUNDER = 0.2  # the most that one run adds to the gap, as a share of its cost


def suits_exact_runs(start: Start) -> bool:
    """Return whether this learner is the better one even without ranges.

    That is so for small problems in which an input drives a limited quantity directly. The optimum
    then reaches the limit within a sample, which the other's mesh and penalty blur.
    """
    problem = start.problem
    if (
        not (problem.guard_design and problem.guard_design.direct.any())
        or len(problem.states) > _MOST_STATES
        or len(problem.controls) > _MOST_INPUTS
        or has_routes(problem, start.test_points)
    ):
        return False
    if hindrance(problem):
        return False
    return first_horizon(start) <= MOST_SINGLE


def mean_gap(gaps: Array) -> float:
    return float(np.fmin(gaps, _BLUNDER).mean()) if gaps.size else np.inf


class RangedLearner:
    def __init__(self, start: Start, names: tuple[str, ...], grid: Grid, clipped: bool) -> None:
        assert start.local
        self._start, self._names, self._grid, self._clipped = start, names, grid, clipped
        self._problem = problem = start.problem
        self._rng, self._layers = np.random.default_rng(0), list[Array]()
        nominal = Site(problem.nominal, start.local.riccati)
        self._sites = [nominal]
        if names:
            self._sites += sites_across(problem, names, grid, _AUDITED, 1)
        self._audited = len(self._sites)
        if names:
            self._sites += sites_across(problem, names, grid, _SITES * min(len(names), 4), 2)
        self._solver = RunSolver(
            start, self._sites, self._starts(np.arange(32) % len(self._sites), 99, 16)
        )
        if not self._solver.is_exact:  # each site then costs a search of its own
            del self._sites[self._audited + _SITES // 2 * min(len(names), 3) :]

    def run(self, tol: float, tick: Tick) -> Learned:
        owners = np.repeat(np.arange(self._audited), _AUDIT_RUNS)
        owners = np.append(np.zeros(3 * _AUDIT_RUNS, int), owners)
        starts = self._starts(owners, 100, 0)
        audit = self._solver(self._sites, owners, starts)
        parts, history, total = list[Points](), list[Iteration](), 0
        laws = []
        for number, (count, width, steps) in enumerate(_ROUNDS):
            report = partial(tick, 0.8 * number / len(_ROUNDS), f"round {number + 1}")
            for restart in (False, True):
                report()
                solved = self._solved(count // 2, parts if restart else [], 101 + number)
                total += int(solved.usable.sum())
                if total < 0.03 * count:
                    raise Infeasible(
                        "no start of the domain is feasible: from almost none was an input found "
                        "that brings the state home within the limits. Shrink the domain, or "
                        "widen the limits"
                    )
                parts.append(points_of(solved, self._sites, _POINTS, self._rng))
            points = Points(*map(np.concatenate, zip(*parts, strict=True)))
            structure, unknowns, loss = self._fitted(points, width, steps, report)
            structure = structure._replace(
                horizon=self._horizon(structure, unknowns, audit, starts)
            )
            gaps = self._gaps(structure, unknowns, audit, starts)
            gap = mean_gap(gaps)
            laws.append((gap, structure, unknowns, gaps))
            history.append(Iteration(None, loss / total, gap))
            if gap <= _AMPLY * tol:
                break
        gap, structure, unknowns, gaps = min(laws, key=lambda law: law[0])
        verdict = "tolerance met" if gap <= tol else f"tolerance not met in {len(history)} rounds"
        stop = f"{verdict}: the gap on fresh runs is {gap:.3%}"
        return Learned(structure, unknowns, [], None, tuple(history), stop, total, gaps)

    def _starts(self, owners: Array, seed: int, outer: int) -> Array:
        """Return points of the domain. Where that is one of steps, most are other sites' trims."""
        starts, problem = self._start.points(len(owners), seed, outer), self._problem
        if problem.covers_steps:
            centres = np.array([site.point.centre for site in self._sites]).T
            others = self._rng.integers(len(self._sites), size=len(owners))
            steps = centres[:, others] - centres[:, owners]
            chosen = steps.any(axis=0) & (np.arange(len(owners)) % 4 < 3)
            starts[:, chosen] = problem.wrap(steps[:, chosen]) / problem.units[:, None]
        return starts

    def _solved(self, count: int, known: list[Points], seed: int) -> Solved:
        """Solve from the domain or, given `known` points, from near the hardest of those."""
        taught = np.arange(self._audited if self._names else 0, len(self._sites))
        owners = self._rng.permutation(np.resize(self._rng.permutation(taught), count))
        starts = self._starts(owners, seed, count // 4)
        if known:
            points = Points(*map(np.concatenate, zip(*known, strict=True)))
            chance = np.abs(points.value).clip(0, 2) + _PLAIN
            first = self._rng.choice(len(chance), count, p=chance / chance.sum())
            # The difference of two points is a move in which the states really do vary together.
            one, other = self._rng.choice(points.z, (2, count))
            starts = points.z[first].T + self._rng.uniform(0, _DISTURBANCE, count) * (one - other).T
            owners = points.site[first]
        return self._solver(self._sites, owners, starts)

    def _fitted(
        self, points: Points, width: int, steps: int, tick: partial[None]
    ) -> tuple[GatedStructure, Unknowns, float]:
        problem, n, m = self._problem, points.z.shape[1], points.inputs.shape[1]
        assert self._start.local
        if not self._layers:
            self._choose_units(points)
        network = GatedNetwork((), self._metric, self._reach)
        structure = GatedStructure(network, self._clipped, None, self._names, self._grid)
        places = np.hstack([structure.place(site.point) for site in self._sites]).T[points.site]
        inputs = np.column_stack([points.z @ self._whitening.T, places, np.ones(len(places))])
        wanted = points.inputs + _FIRM * self._reach * (points.side + points.normal)
        wanted = (wanted - network.saturated(points.linear.T).T) / self._reach
        gate = network.gate(points.z.T)
        parts = inputs, gate[:, None], wanted, points.weight * self._reach**2
        targets = TrainingSet(*(part.T for part in (*parts, points.side, points.normal)))
        self._layers = widened(self._layers, n + len(self._names), width, m)
        self._layers, loss = fitted(self._layers, targets, steps, tick)
        first, second, last = (layer.astype(float) for layer in self._layers)
        first[:, :n] = first[:, :n] @ self._whitening
        network = GatedNetwork((first, second), self._metric, self._reach * problem.input_scale)
        features = (gate * network.hidden(points.z.T, places.T)).T
        value = np.linalg.lstsq(features, points.value, rcond=1e-4)[0]
        unknowns = self._start.local.unknowns._replace(
            law=last * network.reach[:, None], value=value
        )
        return structure._replace(basis=network), unknowns, loss

    def _choose_units(self, points: Points) -> None:
        """Size the inputs, the gate and the saturation by the first runs."""
        weight = points.weight.mean(axis=1) ** 0.5
        values, vectors = np.linalg.eigh(
            np.cov(points.z.T, aweights=weight, ddof=0).reshape(len(points.z.T), -1)
        )
        self._whitening = vectors / np.sqrt(values + 1e-6 * values[-1]) @ vectors.T
        largest = np.abs(points.inputs).max(axis=0)
        self._reach = np.maximum(largest, 1e-3 * largest.max())
        metric = self._start.metric
        usual = np.median(quadratic_form(metric, points.z.T))
        typical = quadratic_form(metric, self._start.test_points).mean()
        self._metric = metric / max(usual, _LEAST_GATE * typical)

    def _horizon(
        self, structure: GatedStructure, unknowns: Unknowns, audit: Solved, starts: Array
    ) -> Horizon | None:
        nominal, own = self._problem.nominal, (audit.runs.sites == 0) & audit.usable
        if not self._problem.constraints.names:
            return None

        def law(horizon: Horizon) -> GatedFeedback:
            return structure._replace(horizon=horizon).law(nominal, unknowns)

        return chosen_horizon(
            law, nominal, starts[:, own], audit.cost[own], audit.runs.overshoot[own]
        )

    def _gaps(
        self, structure: GatedStructure, unknowns: Unknowns, audit: Solved, starts: Array
    ) -> Array:
        """Return the share by which the law costs more, or passes a limit, on each fresh run."""
        gaps = [np.zeros(0)]
        for j, (point, _) in enumerate(self._sites[: self._audited]):
            own = (audit.runs.sites == j) & audit.usable & (audit.runs.overshoot < SLACK / 10)
            if not own.any():
                continue
            loop = ModelLoop(structure.law(point, unknowns), point.params)
            runs = loop.run(point, starts[:, own])
            beyond = (loop.overshoots(point, runs) - SLACK).max(axis=0, initial=0)
            gaps.append(runs.cost / audit.cost[own] - 1 + beyond)
        return np.concatenate(gaps)
