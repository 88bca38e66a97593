"""The family of online laws. Its weights are those of the cost that ends the horizon."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._errors import SynthesisError, muted
from ..._numerics.stencil import Stencil
from ..._problem.laws.feedback import Feedback, Terms
from ..._problem.laws.online import OnlineFeedback, Planning
from ..._problem.regulator import OperatingPoint
from ..._types import Array, Params, Tick
from ..lqr.lqr_solution import LQRSolution, stabilising_solution
from ..refinement import FreshSolution, Refinement, Start
from ..tuning.family import Family
from ..tuning.solution import Solution, Unknowns
from .choice import PlanOptions, StageChoice

POOR = 0.01  # a mean gap to finer stages that earns a warning
_FEW_FAILURES = 0.02  # the share of test states that may fail before another method is tried


class OnlineSolution(FreshSolution):
    """The unknowns are LQR's, the root of the terminal cost, and the first input's correction."""

    def __init__(
        self, planning: Planning, local: LQRSolution, known: Unknowns | None = None
    ) -> None:
        self.planning, self.local = planning, local
        self.point, self.differencing = local.point, local.differencing  # type: ignore[assignment]
        root, correction = (known.value, known.law) if known else self._weights(local.point)
        self.unknowns = local.unknowns._replace(value=root, law=correction)

    def _weights(self, point: OperatingPoint) -> tuple[Array, Array]:
        if (found := self.planning.at(point).weights(point)) is None:
            raise SynthesisError(f"there is no LQR solution at {point.description} to end a plan")
        return found

    def at(self, point: OperatingPoint) -> "OnlineSolution":
        local = LQRSolution(point, stabilising_solution(point), self.differencing)
        return OnlineSolution(self.planning.at(point), local)

    def variation(
        self, stencil: Stencil[OperatingPoint], first: Unknowns | None = None
    ) -> Unknowns:
        term, own = self.local.variation(stencil, first), (self.unknowns.value, self.unknowns.law)
        if self.planning.exact or not stencil.change:
            return term._replace(value=0 * own[0], law=0 * own[1])
        parts = zip(zip(*map(self._weights, stencil.samples), strict=True), own, strict=True)
        root, correction = (
            stencil.second(values, centre) if first else stencil.first(values)
            for values, centre in parts
        )
        return term._replace(value=root, law=correction)

    def trial(self, point: OperatingPoint, unknowns: Unknowns) -> "OnlineSolution":
        return OnlineSolution(self.planning, self.local.trial(point, unknowns), unknowns)

    def feedback(self, point: OperatingPoint, offset: Array | None, terms: Terms) -> Feedback:
        return OnlineFeedback(point, self.planning, terms)


class OnlineFamily(Refinement):
    name = "online"
    origin: OnlineSolution
    history = ()

    def __init__(self, start: Start, options: PlanOptions, tol: float, tick: Tick) -> None:
        if start.local is None:
            raise SynthesisError('method="online" ends each plan with LQR, and there is none')
        self.start, self.local, self.problem, self.tol = start, start.local, start.problem, tol
        self._options, self.given = options, options.given
        self.choice = StageChoice(start, self._law_of, options, tol, tick)
        self.audited = self.choice.gap
        self._adopt(self.choice.planning)
        tick(0.8, "checking")
        self.verdict = self.check(self.origin.law())
        self.against_lqr = self.beside_lqr()

    def _law_of(self, planning: Planning) -> Feedback:
        assert self.start.local
        return OnlineSolution(planning, self.start.local).law()

    def _adopt(self, planning: Planning) -> None:
        assert self.start.local
        origin = OnlineSolution(planning, self.start.local)
        Family.__init__(
            self, self.problem, origin, list(map(origin.variation, self.start.stencils))
        )

    def _with(self, planning: Planning) -> "OnlineFamily":
        other = copy.copy(self)
        other._adopt(planning)
        return other

    def test_points(self) -> Array:
        return self.choice.affordable(self.start.test_points)

    def cover(self) -> Array:
        return self.choice.affordable(super().cover(), 10)

    def point_at(self, params: Params) -> OperatingPoint:
        return self.problem.at(params, yielding=True)

    def previewing(self, samples: int) -> "OnlineFamily":
        planning = self.origin.planning.previewing(samples)
        return self if planning is self.origin.planning else self._with(planning)

    def across(self, points: Sequence[OperatingPoint]) -> "OnlineFamily":
        """Return this design with exact weights anywhere, and steps that suit these points."""
        planning = self.origin.planning
        planning = planning.over(planning.planner.stages.lengths, *points)
        return self._with(replace(planning, exact=True))

    def refined(self, points: Sequence[OperatingPoint]) -> "OnlineFamily":
        """As `across`, with the next finer stages."""
        return self._with(self._finer).across(points)

    def works(self, feedback: Feedback) -> bool:
        """A plan runs on the changed model, so it needs only a cost to end with."""
        return self.origin.planning.at(feedback.point).weights(feedback.point) is not None

    @property
    def shortfall(self) -> str:
        """Say how the check falls short of the tolerance, if it does."""
        if (failed := self.verdict.failed).mean() > _FEW_FAILURES:
            return f"online fails from {failed.sum()} of {len(failed)} test states"
        if self.audited > self.tol:
            return f"online is {self.audited:.2%} above the optimum"
        return ""

    def complaints(self) -> list[str]:
        found = super().complaints()
        if not found and self.audited > max(POOR, self.tol):
            remedy = "give more stages or a longer horizon, or leave them to be chosen"
            if not self.given:
                remedy = 'see law.optimality_gap(), and try method="extremals" or a smaller domain'
            found.append(f"the law costs about {self.audited:.0%} more than the optimum; {remedy}")
        return found

    def choices(self) -> dict[str, str]:
        planner, period = self.origin.planning.planner, self.problem.nominal.timebase.period
        lengths, given = planner.stages.lengths, self._options
        how = ["given" if value else "chosen" for value in given]
        return {
            "horizon": f"looks ahead by {lengths.sum() * period:.4g}, or {lengths.sum()} samples "
            f"({how[0]})",
            "stages": f"{len(lengths)}, of up to {lengths.max()} samples ({how[1]})",
            "Newton steps": f"up to {planner.effort.steps} in a sample, and "
            f"{self.choice.mean_steps:.2f} on average (chosen)",
            "gap": f"{max(self.audited, 0):.3%}, to a finer plan",
        }

    def solve(self, point: OperatingPoint, tick: Tick) -> Solution:
        self.problem.warn_of_kinks(point)
        return self.origin.at(point)

    def gap_at(self, law: Feedback) -> float:
        """Return the share by which a law at other parameters costs more than a finer one there."""
        with muted():
            return self.choice.gap_of(law, OnlineFeedback(law.point, self._finer, self._no_terms))

    @property
    def _finer(self) -> Planning:
        return replace(self.choice.finer.trying(self.origin.planning.planner.effort), exact=True)

    def _no_terms(self, name: str) -> list[Array]:
        return [np.asarray(getattr(self.origin.unknowns, name))]
