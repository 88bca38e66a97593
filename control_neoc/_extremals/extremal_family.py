"""The family of regulators fitted to extremals."""

from collections.abc import Callable

import numpy as np

from .._checks.verdicts import Verdict
from .._errors import SynthesisError
from .._lqr.refinement import Refinement, Start
from .._problem.condition import Condition
from .._problem.outlook import Outlook
from .._runtime.foresight import Foresight
from .._trajectories.direct import lqr_guess
from .._tuning.feedback import Feedback
from .._tuning.solution import Solution
from .._types import Array, Tick
from .coordinates import MOST_COORDINATES
from .extremal_solution import ExtremalSolution
from .guarding import chosen_sight
from .neighbours import Neighbours
from .rounds import Learned, Rounds

_FEW_FAILURES = 0.006  # of the test states; a single corner is not worth another round
_EDGE = 0.99  # of the way out; from further in, any failure is
_DOUBTFUL_LOSS, _DOUBTFUL_VALUE = 0.01, 0.15  # from either, a small direct solution is run
_POOR = 0.03  # a mean gap that earns a warning
_SHORTEST = 1 / 300  # of the time that LQR takes to settle: a continuous guard's least look ahead
_TESTED = 2.5  # spans to either side, at which NEOC is tried first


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
        self, start: Start, initial_law: Callable[[Array], Array] | None, tol: float, tick: Tick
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
        self._search(_GivenLaw(initial_law, first) if initial_law else first, clipped, tol, tick)
        neighbours = Neighbours(start, self.learned)
        origin = ExtremalSolution(neighbours, start.local, self.learned.unknowns)
        self.history, self.jumps = self.learned.history, neighbours.jumps
        lqr = self.check(start.local.law())
        both = self.verdict.good & lqr.good
        excess = float(np.mean(self.verdict.cost[both] / lqr.cost[both]) - 1) if both.any() else 0.0
        self.against_lqr = excess, int(np.count_nonzero(~lqr.good & self.verdict.good))
        tick(0.85, "sensitivities")
        neighbours.slopes = [origin.variation(stencil) for stencil in start.stencils]
        origin.release()
        super().__init__(start.problem, origin, neighbours.slopes)
        self.learned = self.learned._replace(extremals=self.learned.extremals.take(np.arange(0)))
        parameters = start.problem.parameters
        for name, value, span in zip(
            parameters.varied, parameters.values, neighbours.spans, strict=True
        ):
            tick(0.9, f"testing NEOC in {name}")
            if name not in start.differencing.inert:
                self.held[name] = self.held_range(
                    name, value - _TESTED * span, value + _TESTED * span
                )

    def _search(self, first: Feedback, clipped: bool, tol: float, tick: Tick) -> None:
        """Learn a law and, while it fails from test states, go on from there."""
        problem, nominal, sight = self.problem, self.problem.nominal, None
        if problem.constraints.names or problem.memory.rated:
            poles, period = self.start.poles, nominal.timebase.period
            with np.errstate(divide="ignore"):
                slowest = -(np.log(np.abs(poles)) / period if period else poles.real).max()
            problem.outlook = Outlook(problem, _SHORTEST * 4 / slowest)
            sight = problem.outlook.foresight(problem.outlook.direct * 1)
        rounds = Rounds(self.start, first, clipped, sight)
        self.learned, self.verdict = self._judged(
            rounds.run(tol, self.start.test_points[:, :0], tick)
        )
        while not rounds.spent and (lost := self._lost(self.verdict)).any():
            learned, verdict = self._judged(rounds.run(np.inf, self.verdict.starts[:, lost], tick))
            verdict.infeasible = self.verdict.infeasible & ~verdict.good
            if _faults(verdict) >= _faults(self.verdict):
                return
            number, count = len(learned.history), lost.sum()
            stop = f"round {number}, added since the law failed from {count} test states"
            self.learned, self.verdict = learned._replace(stop=stop), verdict

    @staticmethod
    def _lost(verdict: Verdict) -> Array:
        """Return the test states that are worth another round."""
        failed, inner = verdict.failed, np.abs(verdict.starts).max(axis=0) < _EDGE
        return failed & (inner | (failed.mean() > _FEW_FAILURES)) | verdict.poor

    def _judged(self, learned: Learned) -> tuple[Learned, Verdict]:
        def law(sight: Foresight | None) -> Feedback:
            return learned.frame._replace(sight=sight).law(self.problem.nominal, learned.unknowns)

        sight = chosen_sight(law, learned.extremals) if self.problem.constraints.names else None
        return learned._replace(frame=learned.frame._replace(sight=sight)), self.check(law(sight))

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
        learned, n = self.learned, len(self.problem.own)
        inputs = f"a few directions of the {n} states" if n > MOST_COORDINATES else "all states"
        return {
            "basis": f"LQR plus {learned.frame.basis.size} learned functions of {inputs}",
            "stopped": learned.stop,
            "samples": f"{learned.runs} extremals in {len(self.history)} rounds",
            "routes": "the law jumps between them, and NEOC moves the jumps only roughly"
            * self.jumps,
        }

    def solve(self, condition: Condition, tick: Tick) -> Solution:
        self.problem.warn_of_kinks(condition)
        tick(0.1, "neighbouring extremals")
        return self.origin.at(condition)


def _faults(verdict: Verdict) -> tuple[int, int]:
    return verdict.failed.sum(), verdict.poor.sum()
