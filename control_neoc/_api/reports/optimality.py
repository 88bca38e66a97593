"""The report of a law's cost against the optimum."""

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from ..._methods.checks.judge import judged_costs
from ..._methods.checks.verdicts import Verdict
from ..._problem.laws.feedback import Feedback
from ..._problem.regulator import OperatingPoint
from ..._types import Array, Tick
from .plots import Canvas


@dataclass(frozen=True, eq=False, repr=False)
class OptimalityGap:
    """A law's closed-loop cost beside direct optimal control, from k states.

    The direct solutions are local optima, found from several guesses.

    Attributes
    ----------
    initial_states : (n, k) ndarray
        Where the runs start.
    cost : (k,) ndarray
        The law's cost; infinite where it does not settle, or breaks a state limit.
    optimal_cost : (k,) ndarray
        The least cost found; infinite where no input was found that keeps the limits.
    judge : str
        What found those: IPOPT, unless this says why not.
    """

    initial_states: Array
    cost: Array
    optimal_cost: Array
    judge: str = ""

    @property
    def percent(self) -> Array:
        """The law's cost above the optimum: infinite where it fails, NaN if all inputs do."""
        with np.errstate(all="ignore"):
            ratio = np.where(self.cost == self.optimal_cost, 1, self.cost / self.optimal_cost)
        return np.where(np.isfinite(self.optimal_cost), 100 * (ratio - 1), np.nan)

    def __repr__(self) -> str:
        percent = self.percent
        good, count = percent[np.isfinite(percent)], len(percent)
        text = f"Optimality gap from {count} states"
        if good.size:
            text += f": mean {good.mean():.3f}%, worst {good.max():.3f}% above the optimum"
        if np.isinf(percent).any():
            text += f"; the law fails from {np.isinf(percent).sum()}, which those leave out"
        if np.isnan(percent).any():
            text += f"; {np.isnan(percent).sum()} cannot be saved by any input that was found"
        return text + (f". Judged by {self.judge}" if self.judge else "")

    def plot(self, ax: Any = None) -> ct.ControlPlot:
        """Draw each state's gap against its optimal cost.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        """
        canvas, percent = Canvas(ax, (1, 1), (6.4, 4.4)), self.percent
        good, failed = np.isfinite(percent), np.isinf(percent)
        style = {"marker": "o", "linestyle": "none"}
        labels = {"xlabel": "optimal cost", "ylabel": "cost above the optimum (%)"}
        canvas.curves((0, 0), self.optimal_cost[good], {"law": percent[good]}, style, **labels)
        if failed.any():
            top = np.full(failed.sum(), 1.15 * percent[good].max(initial=1))
            crosses = style | {"marker": "x", "color": "C3"}
            canvas.curves((0, 0), self.optimal_cost[failed], {"law fails": top}, crosses)
        return canvas.finish("Optimality gap")


def measure_gap(
    feedback: Feedback, actual: OperatingPoint, starts: Array, tick: Tick
) -> OptimalityGap:
    verdict = Verdict(feedback, actual, starts)
    cost = np.where(verdict.within_limits, verdict.cost, np.inf)
    optimal, judge = judged_costs(feedback, actual, starts, tick)
    # Where the direct method finds nothing, a run of the law that works is the best known.
    optimal = np.where(np.isinf(optimal), cost, optimal)
    return OptimalityGap(verdict.states[: len(actual.problem.own)], cost, optimal, judge)
