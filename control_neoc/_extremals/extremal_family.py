"""The family of regulators fitted to extremals."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._checks.direct import lqr_guess
from .._checks.verdicts import Verdict
from .._errors import SynthesisError
from .._lqr.refinement import Refinement, Start
from .._problem.condition import Condition
from .._tuning.feedback import Feedback
from .._tuning.solution import Solution, column
from .._types import Array, Tick
from .extremal_solution import ExtremalSolution
from .neighbours import Neighbours
from .network_feedback import NetworkFeedback
from .plans import MOST_COORDINATES
from .rounds import CAUTIOUS, CLOSE, Learned, Rounds

_FEW_FAILURES = 0.012  # of the test states; a corner or two is not worth another round
_MANY_FAILURES = 0.03  # beyond this, the law starts again further from its state limits
_DOUBTFUL_LOSS, _DOUBTFUL_VALUE = 0.01, 0.15  # from either, a small direct solution is run
_POOR = 0.03  # a mean gap that earns a warning
_MOST_MENDS = 3


class _GivenLaw(Feedback):
    """The user's initial law, with LQR's value."""

    is_linear = False

    def __init__(self, law: Callable[[Array], Array], lqr: Feedback) -> None:
        self.condition, self._law, self._lqr = lqr.condition, law, lqr

    def deviation(self, dx: Array) -> Array:
        z = dx.reshape(len(dx), -1) / self.condition.problem.units[:, None]
        return self._law(z).reshape(-1, *dx.shape[1:])

    def value(self, dx: Array) -> Array:
        return self._lqr.value(dx)


class ExtremalFamily(Refinement):
    name = "extremals"
    origin: ExtremalSolution
    learned: Learned
    most_designs = 30

    def __init__(
        self, start: Start, initial_law: Callable[[Array], Array] | None, tick: Tick
    ) -> None:
        self.start, self.local, self.problem = start, start.local, start.problem
        nominal = start.problem.nominal
        first = (
            start.local.law()
            if start.local and not nominal.dead_bands.any()
            else lqr_guess(nominal)
        )
        if start.local is None or first is None:
            raise SynthesisError(
                'method="extremals" starts from LQR, and there is none; use method="hjb"'
            )
        room = np.inf if nominal.room.inputs is None else np.abs(nominal.room.inputs)
        clipped = bool((np.abs(nominal.authority) < (1 - 1e-6) * room).any())
        self._search(_GivenLaw(initial_law, first) if initial_law else first, clipped, tick)
        origin = ExtremalSolution(Neighbours(start, self.learned, clipped), start.local)
        self.history, self.jumps = self.learned.history, origin.neighbours.jumps
        lqr = self.check(start.local.law())
        both = self.verdict.good & lqr.good
        excess = float(np.mean(self.verdict.cost[both] / lqr.cost[both]) - 1) if both.any() else 0.0
        self.against_lqr = excess, int(np.count_nonzero(~lqr.good & self.verdict.good))
        slopes = []
        for k, stencil in enumerate(start.stencils):
            tick(0.85 + 0.15 * k / len(start.stencils), "sensitivities")
            slopes.append(origin.variation(stencil))
        super().__init__(start.problem, origin, slopes)
        self.learned = self.learned._replace(extremals=self.learned.extremals.take(np.arange(0)))

    def _search(self, first: Feedback, clipped: bool, tick: Tick) -> None:
        """Learn a law and, while it fails from more than a few test states, try to mend it."""
        rounds = Rounds(self.start, first, clipped, CLOSE)
        self.learned = rounds.run(tick)
        tick(0.8, "checking")
        self.verdict = self._judged(self.learned, clipped)
        for attempt in range(_MOST_MENDS):
            if (failed := self.verdict.failed).mean() <= _FEW_FAILURES:
                return
            anew = not attempt and self.verdict.limited.size and failed.mean() > _MANY_FAILURES
            tried = Rounds(self.start, first, clipped, CAUTIOUS) if anew else rounds
            learned = (
                tried.run(tick) if anew else tried.mend(self.start.test_points[:, failed], tick)
            )
            verdict = self._judged(learned, clipped)
            verdict.infeasible = self.verdict.infeasible & ~verdict.good
            if verdict.failed.sum() < failed.sum():
                self.learned, self.verdict, rounds = learned, verdict, tried
            elif not anew:
                return

    def _judged(self, learned: Learned, clipped: bool) -> Verdict:
        terms = partial(column, [learned.unknowns])
        return self.check(NetworkFeedback(self.problem.nominal, terms, learned.basis, clipped))

    def complaints(self) -> list[str]:
        found = super().complaints()
        unexplained = np.abs(np.log(self.verdict.surprise)).mean() > _DOUBTFUL_VALUE
        if (
            not found
            and not self.jumps
            and (self.history[-1].change > _DOUBTFUL_LOSS or unexplained)
        ):
            typical = self.verdict.gaps[1]
            if (gap := typical[np.isfinite(typical)].sum() / len(typical)) > _POOR:
                found.append(
                    f"the law costs about {gap:.0%} more than the optimum, whose inputs are hard "
                    "to follow by a continuous law; see law.optimality_gap(), and try "
                    "input_limits or a smaller domain"
                )
        return found

    def choices(self) -> dict[str, str]:
        learned, n = self.learned, len(self.problem.states)
        onset = learned.extremals.stages.penalty.onset
        inputs = f"a few directions of the {n} states" if n > MOST_COORDINATES else "all states"
        return {
            "basis": f"LQR plus {learned.basis.size} learned functions of {inputs}",
            "stopped": learned.stop,
            "samples": f"{learned.runs} extremals in {len(self.history)} rounds",
            "margin": f"runs turn from a state limit at {onset:.0%} of the way"
            * (onset < CLOSE.onset),
            "routes": "the law jumps between them, so its slopes are means over nearby parameters"
            * self.jumps,
        }

    def solve(self, condition: Condition, tick: Tick) -> Solution:
        self.problem.warn_of_kinks(condition)
        tick(0.1, "neighbouring extremals")
        return self.origin.at(condition)
