"""The report of a schedule's closed-loop check."""

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from ..._types import Array
from .plots import Canvas
from .tables import as_text
from .verification import Verification


@dataclass(frozen=True, eq=False, repr=False)
class ScheduleVerification:
    """How a schedule fares at its nodes and between them. Prints as a table.

    Attributes
    ----------
    parameters : list of str
        The scheduled names.
    values : (len(parameters), k) ndarray
        Where the checks are made.
    verification : list of Verification
        The check at each of those.
    """

    parameters: list[str]
    values: Array
    verification: list[Verification]

    @property
    def stable(self) -> bool:
        """Whether every check is."""
        return all(check.stable for check in self.verification)

    def _costs(self) -> Array:
        good = [check.settled & ~check.infeasible for check in self.verification]
        costs = [check.cost[runs] for check, runs in zip(self.verification, good, strict=True)]
        return np.array([each.mean() if each.size else np.nan for each in costs])

    def __repr__(self) -> str:
        rows = [[", ".join(self.parameters), "mean cost", "stable"]]
        for point, cost, check in zip(self.values.T, self._costs(), self.verification, strict=True):
            values = ", ".join(f"{value:.4g}" for value in point)
            rows.append([values, f"{cost:.6g}", "yes" if check.stable else "no"])
        return as_text(
            "Stable at every check" if self.stable else "Not stable at every check", rows
        )

    def plot(self, ax: Any = None) -> ct.ControlPlot:
        """Draw the mean cost against each parameter, and mark where the check fails.

        Parameters
        ----------
        ax : array of matplotlib.axes.Axes, optional
            Where to draw, one for each parameter; a new figure by default.
        """
        count, costs = len(self.parameters), self._costs()
        canvas = Canvas(ax, (1, count), (2.4 + 4 * count, 4))
        stable = np.array([check.stable for check in self.verification])
        for j, (name, values) in enumerate(zip(self.parameters, self.values, strict=True)):
            for label, chosen, look in (
                ("stable", stable, {"marker": "o"}),
                ("not stable", ~stable, {"marker": "x", "color": "C3"}),
            ):
                if chosen.any():
                    # A check from which no run settles has no cost, and is drawn at the top.
                    heights = np.where(np.isnan(costs), np.nanmax([*costs, 0]), costs)
                    style, titles = (
                        look | {"linestyle": "none"},
                        {"xlabel": name, "ylabel": "mean cost"},
                    )
                    canvas.curves((0, j), values[chosen], {label: heights[chosen]}, style, **titles)
        return canvas.finish("The schedule in closed loop")
