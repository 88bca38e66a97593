"""The horizon, the stages and the Newton steps of an online law, as given or by simulation.

Fine plans show how far ahead LQR's cost to go is the true one, which is the horizon. Stages are
added until the next finer law is no better in closed loop. Then the Newton steps are cut short as
far as that costs nothing.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._errors import Infeasible
from ..._model.reading.arguments import positive_number, whole_number
from ..._numerics.arrays import increment
from ..._numerics.runs import HOME
from ..._numerics.sampling import quadratic_form
from ..._problem.constraints import SLACK
from ..._problem.laws.feedback import Feedback
from ..._problem.laws.online import Planning, graded
from ..._problem.nonlinear_problem import NonlinearPoint
from ..._runtime.online.plan import RUNNING_PRECISION, NewtonEffort
from ..._simulation.model_loop import ModelLoop
from ..._trajectories.plans import OptimalRuns, holds, optimal_runs
from ..._types import Array, Tick
from ..refinement import Start

MOST_STAGES, _MOST_SAMPLES = 2000, 100_000
_STAGES = (8, 12, 17, 24, 34, 48, 68)  # that are tried, in turn
_SHORTER = 3  # times, at which a horizon is tried too
_LABORIOUS = 50  # steps of integration in a stage; then a shorter horizon need only be as good
_SPARE = 1.6  # times the horizon that the domain needs, for other parameters and set points
_TOLERANCES = (0.3, 0.1, 0.03, 0.01)  # of a Newton step, as a share of the domain
_MOST_STEPS = 20
_RUNS = 32
_WORK = 4e7  # products in one sweep at every sample of a check; large or slow loops get fewer runs
_FEWEST_RUNS = 8
_SHORTEST, _LONGEST = 24, 6000  # samples in a fine plan
_MISJUDGED = 2e-3  # of a run's cost: by which LQR may be wrong about what is left after the horizon
_LEFT = 0.1  # the share of its cost that a usual run may have left then
_AMPLY = 0.2  # the share of the tolerance that each choice may use
_USUAL = (
    0.85  # the share of runs that judge a choice; on the edge of feasibility, costs are erratic
)


class PlanOptions(NamedTuple):
    samples: int | None = None  # of the horizon
    stages: int | None = None

    @property
    def given(self) -> bool:
        return self != (None, None)


def read_plan_options(horizon: Any, stages: Any, period: float) -> PlanOptions:
    if stages is not None and whole_number(stages, "stages", 2) > MOST_STAGES:
        raise ValueError(f"stages={stages} is past the size limit of {MOST_STAGES}")
    if horizon is None:
        return PlanOptions(None, stages)
    horizon = positive_number(horizon, "horizon")
    samples = round(horizon / period) if period else 1
    if not 1 <= samples <= _MOST_SAMPLES:
        raise ValueError(
            f"horizon={horizon:g} is {horizon / period:.3g} samples of {period:g}, but must be "
            f"1 to {_MOST_SAMPLES}; it is in the plant's unit of time"
        )
    if period and stages and stages > samples:
        raise ValueError(
            f"stages={stages} is more than the {samples} samples of horizon={horizon:g}; a stage "
            "lasts at least one"
        )
    return PlanOptions(samples, stages)


class _Outcome(NamedTuple):
    cost: Array  # of each run; infinite if it does not settle, or passes a limit
    steps: float  # that Newton's method took in a sample, on average
    most_steps: int  # and in any sample of a usual run


class StageChoice:
    def __init__(
        self,
        start: Start,
        law_of: Callable[[Planning], Feedback],
        options: PlanOptions,
        tol: float,
        tick: Tick,
    ) -> None:
        assert start.local
        self._start, self._nominal, points = start, start.problem.nominal, start.test_points
        points = _as_steps(self._nominal, points) if start.problem.covers_steps else points
        unit = float(quadratic_form(start.S, points).mean()) or start.problem.typical_cost or 1
        careful = NewtonEffort(_MOST_STEPS, _TOLERANCES[-1], RUNNING_PRECISION)
        base = Planning.of(self._nominal, unit, careful)
        slowest = -np.log(np.abs(start.local.riccati.lyapunov.poles).max().clip(0.5, 1 - 1e-9))
        self._run_work = _STAGES[1] * base.planner.model.nz**3 * -np.log(HOME) / slowest
        self._starts = self.affordable(_some(points, _RUNS), 0.3)
        self._optimal: Array = np.zeros(0)  # each start's least cost, once the horizon is found
        tick(0.1, "finding the horizon")
        needed = self._horizon(base)
        if not base.planner.model.stepping:  # a long horizon takes many steps of integration
            self._run_work *= max(
                base.over(graded(_STAGES[1], needed)).planner.stages.substeps.sum() / _STAGES[1], 1
            )
        kept = _some(np.arange(len(self._optimal))[None], self._count(0.3))[0]
        self._starts, self._optimal = self._starts[:, kept], self._optimal[kept]

        def rung(number: int) -> Planning:
            """With a number beyond the first, it is finer than the user's choice too."""
            samples, stages = options.samples or needed, options.stages or _STAGES[0]
            stages = min(math.ceil(stages * _STAGES[number] / _STAGES[0]), MOST_STAGES)
            if not options.samples or (options.stages and number):
                samples = max(needed, samples, stages)
            return base.over(graded(stages, samples))

        self.planning = rung(0)
        outcome = self._flown(law_of(self.planning))
        # Inputs that are held for too long can mislead more than a short horizon does.
        while not options.samples and needed > _SHORTER * max(options.stages or 0, _STAGES[0]):
            longer, needed = needed, needed // _SHORTER
            other = self._flown(law_of(rung(0)))
            both = np.where(np.isfinite(outcome.cost + other.cost), 1, np.inf)
            own, other_own = (each._replace(cost=each.cost * both) for each in (outcome, other))
            gained = _excess(own, other_own) - _excess(other_own, own)
            laborious = self.planning.planner.stages.substeps.max() > _LABORIOUS
            if gained <= (-1 if laborious else 1) * _AMPLY * tol or both.min() > 1:
                needed = longer
                break
            self.planning, outcome = rung(0), other
        for number in range(1, len(_STAGES)):
            tick(0.2 + 0.5 * number / len(_STAGES), "choosing the stages")
            self.finer = rung(number)
            better = self._flown(law_of(self.finer))
            self.gap = _excess(outcome, better)
            alike = self.gap + _excess(better, outcome) <= _AMPLY * tol
            if options.stages or alike or number == len(_STAGES) - 1:
                break
            self.planning, outcome = self.finer, better
        # Both may have missed the same better route, or stopped short of the same limit.
        optimal = _excess(outcome, outcome._replace(cost=self._optimal))
        self.gap = max(self.gap, optimal if optimal > 10 * max(tol, SLACK) else 0)

        tick(0.7, "choosing the Newton steps")
        for tolerance in _TOLERANCES:
            effort, quicker = careful._replace(tolerance=tolerance), outcome
            if effort != careful:
                quicker = self._flown(law_of(self.planning.trying(effort)))
            as_safe = np.isinf(quicker.cost).sum() <= np.isinf(outcome.cost).sum()
            if as_safe and _excess(quicker, outcome) <= _AMPLY * tol / 2:
                break
        most = 1 if base.planner.model.linear else min(quicker.most_steps + 2, _MOST_STEPS)
        self.planning = self.planning.trying(effort._replace(steps=most))
        self.mean_steps = quicker.steps

    def affordable(self, points: Array, factor: float = 1) -> Array:
        """Return as many of some starts as a check can afford."""
        return _some(points, self._count(factor))

    def _count(self, factor: float) -> float:
        return max(factor * _WORK / self._run_work, _FEWEST_RUNS)

    def _horizon(self, base: Planning) -> int:
        """Return the samples that a plan needs, and leave out the starts that nothing can save."""
        point, samples = self._nominal, _SHORTEST
        while True:
            planning = base.over(holds(point, samples, _SHORTEST // 2))
            runs = optimal_runs(planning, [point], np.zeros(len(self._starts.T), int), self._starts)
            usable = np.isfinite(runs.costs[-1]) & (runs.overshoot < 5 * SLACK)
            needed = self._needed(runs, planning, usable) if usable.any() else samples
            if (
                needed < 0.7 * samples
                or samples >= _LONGEST
                or (samples > 200 and not usable.any())
            ):
                break
            samples *= 3
        if not usable.any() and np.isfinite(runs.costs[-1]).all():
            raise Infeasible(
                "no start of the domain is feasible: from almost none was an input found that "
                "brings the state home within the limits. Shrink the domain, or widen the limits"
            )
        usable |= not usable.any()
        self._starts = self._starts[:, usable]
        self._optimal = runs.costs.sum(axis=0)[usable]
        return max(math.ceil(needed * _SPARE), _STAGES[0])

    def _needed(self, runs: OptimalRuns, planning: Planning, usable: Array) -> int:
        to_go = np.cumsum(runs.costs[::-1, usable], axis=0)[::-1]
        model, starts = planning.planner.model, planning.planner.stages.starts
        z = runs.states[..., usable]
        by_lqr = np.einsum("tik,tik->tk", z, self._start.S @ z)
        if model.memory.delay:  # the plan's own costs are those of so many samples later
            to_go = np.vstack([to_go[:1].repeat(model.memory.delay, axis=0), to_go])[: len(z)]
            to_go[: model.memory.delay + 1] = np.inf

        def until(condition: Array) -> Array:
            return starts[(condition * np.arange(len(z))[:, None]).max(axis=0)] + 1

        total = runs.costs.sum(axis=0)[usable]
        wrong, left = np.abs(to_go - by_lqr) > _MISJUDGED * total, to_go > _LEFT * total
        return int(max(np.quantile(until(wrong), 0.9), np.median(until(left))))

    def _flown(self, law: Feedback, starts: Array | None = None) -> _Outcome:
        point, loop = law.point, ModelLoop(law, law.point.params)
        runs = loop.run(point, self._starts if starts is None else starts, rough=True)
        most = np.zeros(len(runs.cost))
        owners, steps = loop.newton_steps
        np.maximum.at(most, owners, steps)
        cost = np.where((loop.overshoots(point, runs) < SLACK / 2).all(axis=0), runs.cost, np.inf)
        return _Outcome(cost, float(steps.mean()), math.ceil(np.quantile(most, _USUAL)))

    def gap_of(self, law: Feedback, finer: Feedback) -> float:
        starts = _some(self._starts, _FEWEST_RUNS)
        return _excess(self._flown(law, starts), self._flown(finer, starts))


def _as_steps(point: NonlinearPoint, z: Array) -> Array:
    """Give some starts the remembered inputs that would hold them, as before a set point's step."""
    problem, n, plain = point.problem, len(point.x), point.plain
    motion = increment(plain.A, np.eye(n), plain.discrete) @ (problem.scale[:, None] * z[:n])
    rows = problem.trim.row_scale[:, None]
    v = np.linalg.lstsq(plain.B * problem.input_scale / rows, -motion / rows, 1e-9)[0]
    v = v.clip(*(point.authority / problem.input_scale)[..., None])
    return np.vstack([z[:n], *[v] * problem.memory.depth])


def _some(points: Array, count: float) -> Array:
    return points[:, np.unique(np.linspace(0, len(points.T) - 1, int(min(count, 1e5))).astype(int))]


def _excess(own: _Outcome, other: _Outcome) -> float:
    """Return the mean share by which some runs cost more, where they do.

    None counts for more than a usual one, nor a lost one for more than twice the cost.
    """
    known = np.isfinite(other.cost) & (other.cost > 0)
    if not known.any():
        return 0.0 if np.isfinite(own.cost).any() else 1.0
    shares = np.clip(own.cost[known] / other.cost[known] - 1, 0, 1)
    return float(np.minimum(shares, np.quantile(shares, _USUAL, method="higher")).mean())
