"""How a law fares on its own model from a set of states, and what is to be said about that."""

from functools import cached_property

import numpy as np

from ..._errors import assignments, listed
from ..._numerics.runs import HOME
from ..._numerics.threads import blocks
from ..._problem.constraints import SLACK
from ..._problem.laws.feedback import Feedback
from ..._problem.motion import Motion
from ..._problem.regulator import OperatingPoint
from ..._simulation.model_loop import ModelLoop
from ..._simulation.trial import Outcomes, classified
from ..._types import Array, Tick
from .gap import CRUDE, QUICK, infeasible_starts, optimal_costs

MISLEADING = 2.0  # a run that costs this many times its prediction is solved directly
_SUSPECTS = 4  # the most runs that are solved directly for that reason
_POOR = 1.25  # a run that costs this many times the optimum earns a warning
_GAP_RUNS = 12
_DOUBTFUL_MEAN, _DOUBTFUL_WORST = 0.01, 0.25  # relative errors of the prediction
_BATCH = 1000  # runs at a time


class Verdict:
    """`feedback` on the plant of `actual`, from the scaled deviations `starts`."""

    def __init__(
        self, feedback: Feedback, actual: OperatingPoint, starts: Array, rough: bool = False
    ) -> None:
        self.feedback, self.actual, self.starts = feedback, actual, starts
        problem = actual.problem
        for _ in range(2):  # once more if the runs show that the plant's trace is wrong
            self.loop = ModelLoop(feedback, actual.params, near=actual.centre)
            runs = self.loop.outcome(actual, starts, rough)
            if self.loop.confirm(actual, runs):
                break
        self.settled, self.cost = runs.settled, runs.cost
        self.states = actual.states_at(starts)
        self.predicted = feedback.value(feedback.point.deviation(self.states))
        self.visited = problem.fold(np.hstack([starts, runs.visited(runs.settled, 400)]))
        every = problem.fold(np.hstack([starts, *runs.states[:, :-1, runs.settled]]))
        self.span = np.array([every.min(axis=1), every.max(axis=1)])
        self.limited = bool(problem.constraints.names)
        self.extremes = self.loop.extremes(actual, runs)
        self.overshoots = actual.usage(self.extremes).max(axis=0) - 1  # as shares of each room
        self.overshoot = self.overshoots.max(axis=0, initial=-1)

    @property
    def within_limits(self) -> Array:
        return self.overshoot <= SLACK

    @property
    def good(self) -> Array:
        """The runs that do their job, at a cost that others can be compared with."""
        return self.settled & self.within_limits & np.isfinite(self.cost) & (self.cost > 0)

    @cached_property
    def infeasible(self) -> Array:
        """The starts from which the law breaks a state limit, and so does a direct solution."""
        result, suspects = np.zeros(len(self.cost), bool), ~(self.settled & self.within_limits)
        result[suspects] = infeasible_starts(self.feedback, self.actual, self.starts[:, suspects])
        return result

    @property
    def failed(self) -> Array:
        """The starts at which the law itself is at fault."""
        return ~(self.settled & self.within_limits | self.infeasible)

    @property
    def cost_ratio(self) -> Array:
        """Each good run's cost, relative to its prediction; 1 for the others."""
        good = self.good
        if not good.any():
            return np.ones(len(good))
        floor = 0.01 * np.abs(self.cost[good]).mean() + 1e-300
        return np.where(good, (self.cost + floor) / (np.maximum(self.predicted, 0) + floor), 1)

    @property
    def doubtful(self) -> bool:
        """Whether a direct solution might do much better."""
        errors = np.abs(self.cost_ratio - 1)
        return bool(
            self.failed.any() or errors.mean() > _DOUBTFUL_MEAN or errors.max() > _DOUBTFUL_WORST
        )

    @cached_property
    def gaps(self) -> tuple[Array, Array]:
        """A small optimality gap, as shares: at the most suspect starts, and at typical ones."""
        suspicion = np.where(self.failed, np.inf, np.abs(np.log(self.cost_ratio)))
        order = np.lexsort((np.abs(self.starts).max(axis=0), -suspicion))[: _GAP_RUNS // 2]
        runs = np.concatenate([order, np.arange(len(suspicion))[len(suspicion) // 4 :][:_GAP_RUNS]])
        optimal = optimal_costs(self.feedback, self.actual, self.starts[:, runs], QUICK)
        possible = np.isfinite(optimal) & (optimal > 0)
        gaps = np.where(possible, self.cost[runs] / np.where(possible, optimal, 1) - 1, 0)
        return gaps[: len(order)], gaps[len(order) :]

    def failures(self, what: str) -> list[str]:
        """Say from which parts of the domain the law fails."""
        worst = np.max(self.overshoot[self.failed & self.settled], initial=0)
        found = []
        if (lost := self.failed & ~self.settled).any():
            region = self._region(lost, "do not settle")
            found.append(f"{what} does not bring part of the domain home: {region}")
        if (over := self.failed & self.settled).any():
            fate = f"pass them by up to {worst:.2%} of their distance from the trim"
            found.append(f"{what} breaks {self._kind_of_limits}: {self._region(over, fate)}")
        return found

    @property
    def _kind_of_limits(self) -> str:
        constraints = self.actual.problem.constraints
        return (
            "constraints" if len(constraints.names) > len(constraints.limited) else "state_limits"
        )

    def _region(self, chosen: Array, fate: str) -> str:
        names = self.actual.problem.own
        x = self.states[: len(names), chosen]
        sizes = np.abs(self.starts[:, chosen]).max(axis=0)
        ranges = zip(names, x.min(axis=1), x.max(axis=1), strict=True)
        return (
            f"{chosen.sum()} of {len(chosen)} test states {fate}, with "
            + listed([f"{name} in [{low:.4g}, {high:.4g}]" for name, low, high in ranges], 12)
            + f". The nearest is {assignments(names, x[:, sizes.argmin()])}, {sizes.min():.0%} of "
            "the way to the edge. Shrink the domain, or see law.verify() for the states"
        )

    @cached_property
    def _optimal(self) -> Array:
        """The direct solutions for the runs that cost far more than predicted; else infinite."""
        optimal = np.full(len(self.cost), np.inf)
        suspects = np.argsort(-self.cost_ratio)[:_SUSPECTS]
        if (suspects := suspects[self.cost_ratio[suspects] > MISLEADING]).size:
            optimal[suspects] = optimal_costs(
                self.feedback, self.actual, self.starts[:, suspects], CRUDE
            )
        return optimal

    @property
    def poor(self) -> Array:
        """The runs that cost far more than predicted, and than a direct solution."""
        return self.cost > _POOR * self._optimal

    def mispredictions(self, what: str) -> list[str]:
        """Say where the law costs far more than it predicts, unless it is near-optimal there."""
        if self.actual.problem.opponent:
            return self._off_saddle(what)
        if not (poor := np.flatnonzero(self.poor)).size:
            return []
        worst = poor[np.argmax(self.cost[poor] / self._optimal[poor])]
        optimal, names = self._optimal[worst], self.actual.problem.own
        return [
            f"{what} costs {self.cost[worst]:.4g} where its value predicts "
            f"{self.predicted[worst]:.4g} and a direct solution takes {optimal:.4g}, from "
            f"{assignments(names, self.states[: len(names), worst])}. "
            "See law.optimality_gap(), and try a smaller domain or the other method"
        ]

    def _off_saddle(self, what: str) -> list[str]:
        """A game has no direct solution to compare with, but its runs must cost their value."""
        errors = np.abs(np.log(self.cost_ratio))
        if errors.max() < np.log(_POOR):
            return []
        worst, names = errors.argmax(), self.actual.problem.own
        return [
            f"against the worst disturbance, {what} costs {self.cost[worst]:.4g} where its value "
            f"predicts {self.predicted[worst]:.4g}, from "
            f"{assignments(names, self.states[: len(names), worst])}, so it is not the game's "
            "solution there; try a larger gamma or a smaller domain"
        ]


def hjb_residual(feedback: Feedback, actual: OperatingPoint, z: Array) -> float:
    """Return how far the value's change is from the running cost, relative to that cost."""
    motion = Motion(actual, feedback.point, actual.centre)

    def value(points: Array) -> Array:
        return feedback.value(feedback.point.deviation(motion.states(points)))

    with np.errstate(all="ignore"):
        inputs = feedback(motion.states(z))
        motion.calibrate(z, inputs)
        update, running = np.split(motion(z, inputs), [-1])
        if actual.timebase.discrete:
            change = value(update) - value(z)
        else:
            time = 1e-5 / (np.abs(update).max(axis=0) + 1e-300)
            change = (value(z + time * update) - value(z - time * update)) / (2 * time)
        return float(np.sqrt(np.nansum((change + running) ** 2) / (np.nansum(running**2) or 1)))


def on_one_plant(law: Feedback, actual: OperatingPoint, starts: Array, tick: Tick) -> Outcomes:
    count, problem = starts.shape[1], actual.problem
    settled, overshoot, offset = np.zeros(count, bool), np.zeros(count), np.full(count, np.nan)
    for block in blocks(count, _BATCH):
        tick(0.8 * block.start / count, "simulating")
        verdict = Verdict(law, actual, starts[:, block])
        settled[block], overshoot[block] = verdict.settled, verdict.overshoot
    rest = np.abs(verdict.loop.offset(actual) / problem.scale).max()
    offset[settled] = 0
    if rest >= HOME and verdict.loop.unstable_pole is None:
        offset[:] = rest
    tick(0.8, "seeking inputs for the runs that failed")
    infeasible, failed = np.zeros(count, bool), ~settled | (overshoot > SLACK)
    infeasible[failed] = infeasible_starts(law, actual, starts[:, failed])
    states = actual.states_at(starts)
    kind = classified(infeasible, np.isnan(offset), overshoot, ~settled)
    return Outcomes(states[: len(problem.own)], kind, overshoot, offset)
