"""The schedule of an online design, which needs no new design."""

from typing import Any

import numpy as np

from ..._errors import listed, muted
from ..._problem.laws.feedback import Feedback
from ..._types import Params, Tick
from ..tuning.schedules import Schedules
from .online_family import POOR, OnlineFamily

_MOST_PARAMETERS = 200
_AUDITED = 4  # points of the ranges, at which the law is compared with a finer one


class OnlineSchedule(Schedules):
    """Its plans run on the model at the given parameters, and end with LQR's cost there."""

    def __init__(self, family: OnlineFamily, ranges: Any, tol: float, tick: Tick) -> None:
        super().__init__(family, ranges, _MOST_PARAMETERS, tol)
        with muted():
            points = [family.point_at(self.params(place)) for place in self.grid.checkpoints]
        self.family = family = family.across(points)
        audited, gaps = points[: -1 or None][:: max((len(points) - 1) // _AUDITED, 1)], [0.0]
        for k, point in enumerate(audited[:_AUDITED]):
            tick(k / _AUDITED, "comparing with finer plans")
            gaps.append(family.gap_at(self._law(point.params, [])))
        self.excess = max(gaps)
        if self.excess > tol / 5 and not family.given:
            self.family = family.refined(points)

    def _law(self, params: Params, nearest: list[float]) -> Feedback:
        still = np.zeros(len(self.problem.parameters.varied))
        return self.family.stepped(self.family.point_at(params), still)

    def beyond(self, params: Params) -> str:
        fault = self.outside(params)
        return fault and f"{fault}, so the controller plans where it has not been tested"

    def complaints(self) -> list[str]:
        if self.excess <= max(self.tol, POOR):
            return []
        return [
            f"at the edge of the ranges, a finer plan changes the cost by {self.excess:.2%}"
            "; design with a longer horizon or more stages, or narrow the ranges"
        ]

    def description(self) -> dict[str, str]:
        ranges = [f"{k} in [{low:.4g}, {high:.4g}]" for k, (low, high) in self._ranges.items()]
        return {
            "plans for": listed(ranges),
            "extra cost": f"about {self.excess:.3%} at most, against a finer plan",
        }
