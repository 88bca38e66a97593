"""The family of regulators fitted to extremals."""

from collections.abc import Callable, Sequence

import numpy as np

from ..._errors import SynthesisError, listed, muted
from ..._numerics.approximation.grid import MOST_FOLLOWED, Grid
from ..._problem.laws.feedback import Feedback
from ..._problem.regulator import OperatingPoint
from ..._runtime.links.horizon import Horizon
from ..._trajectories.direct import lqr_guess
from ..._types import Array, Tick
from ..checks.verdicts import Verdict
from ..refinement import Refinement, Start
from ..tuning.solution import Solution
from .coordinates import MOST_COORDINATES
from .guarding import chosen_horizon
from .neighbours import ExtremalSolution, Neighbours
from .ranged_learner import RangedLearner, mean_gap, suits_exact_runs
from .rounds import Learned, Rounds

# The share of test states that may fail at the domain's edge without another round.
_FEW_FAILURES = 0.006
_EDGE = 0.99  # a test state is at the edge from this share of the way out
_DOUBTFUL_LOSS = 0.01  # a gap above which a small direct solution is run
_DOUBTFUL_VALUE = 0.15  # a relative error of the predicted cost above which one is run too
_POOR = 0.03  # a mean gap that earns a warning
_TESTED = 2.5  # NEOC is first tried this many usual changes to either side


class _GivenLaw(Feedback):
    """The user's initial law, with LQR's value."""

    is_linear = False

    def __init__(self, law: Callable[[Array], Array], lqr: Feedback) -> None:
        self.point, self._law, self._lqr = lqr.point, law, lqr

    def deviation(self, dx: Array) -> Array:
        z = dx.reshape(len(dx), -1) / self.point.problem.units[:, None]
        return self._law(z).reshape(-1, *dx.shape[1:])

    def value(self, dx: Array) -> Array:
        return self._lqr.value(dx)


class ExtremalFamily(Refinement):
    name = "extremals"
    origin: ExtremalSolution
    learned: Learned
    most_designs = 30

    def __init__(
        self,
        start: Start,
        initial_law: Callable[[Array], Array] | None,
        tol: float,
        tick: Tick,
        ranges: dict[str, Array] | None = None,
        is_node: bool = False,
    ) -> None:
        self.tol = tol
        self._ranges = _first_few(
            (start.problem.targets.ranges if start.problem.targets else {}), ranges or {}
        )
        self.start, self.local, self.problem = start, start.local, start.problem
        nominal = start.problem.nominal
        dead = nominal.dead_bands.any()
        first = start.local.law() if start.local and not dead else lqr_guess(nominal)
        if start.local is None or first is None:
            raise SynthesisError(
                'method="extremals" starts from LQR, and there is none; use method="hjb"'
            )
        room = np.inf if nominal.room.inputs is None else np.abs(nominal.room.inputs)
        clipped = bool((np.abs(nominal.authority) < (1 - 1e-6) * room).any())
        # A portable law holds one gated network, not one for each node of a schedule.
        if self._ranges or (not (initial_law or is_node) and suits_exact_runs(start)):
            grid = Grid.spanning(np.reshape(list(self._ranges.values()), (-1, 2)).T)
            self.learned = RangedLearner(start, tuple(self._ranges), grid, clipped).run(tol, tick)
            self.verdict = self.check(self.learned.structure.law(nominal, self.learned.unknowns))
        else:
            guide = _GivenLaw(initial_law, first) if initial_law else first
            guard = start.problem.guard_design
            horizon = guard.horizon(guard.direct.astype(int)) if guard else None
            self._search(Rounds(start, guide, clipped, horizon), tol, tick)
        neighbours = Neighbours(start, self.learned)
        origin = ExtremalSolution(neighbours, start.local, self.learned.unknowns)
        self.history, self.jumps = self.learned.history, neighbours.jumps
        gaps = self.learned.gaps
        self.audited = self.history[-1].change if gaps is None else mean_gap(gaps)
        self.against_lqr = self.beside_lqr()
        tick(0.85, "sensitivities")
        neighbours.slopes = [origin.variation(stencil) for stencil in start.stencils]
        origin.release()
        super().__init__(start.problem, origin, neighbours.slopes)
        self.learned = self.learned._replace(extremals=None)
        parameters = start.problem.parameters
        for name, value, span in zip(
            parameters.varied, parameters.values, neighbours.spans, strict=True
        ):
            tick(0.9, f"testing NEOC in {name}")
            if name in self.ranges:
                self.held[name] = self.ranges[name][0], self.ranges[name][1]
            elif name not in start.differencing.inert:
                self.held[name] = self.held_range(
                    name, value - _TESTED * span, value + _TESTED * span
                )

    @property
    def ranges(self) -> dict[str, Array]:
        return super().ranges | self._ranges

    @property
    def takes_ranges(self) -> bool:
        """A small network cannot jump between routes, or see very many states."""
        if self.problem.targets:  # the law is such a network already, and nodes cannot blend it
            return True
        return not self.jumps and len(self.problem.own) <= MOST_COORDINATES

    def ranged(
        self, ranges: dict[str, Array], others: Sequence[str], tol: float | None, tick: Tick
    ) -> "ExtremalFamily":
        nominal, ranges = self.problem.parameters.nominal, self._ranges | ranges
        inside = {name: float(np.clip(nominal[name], *ends)) for name, ends in ranges.items()}
        sizes = dict.fromkeys(others, 0.0) | {
            name: float(np.ptp(ends)) for name, ends in ranges.items()
        }
        with muted():
            start = Start(self.problem.about(nominal | inside, sizes), False)
            family = ExtremalFamily(start, None, tol or self.tol, tick, ranges)
        family.reason, family.redesign = self.reason, self.redesign
        return family

    def _search(self, rounds: Rounds, tol: float, tick: Tick) -> None:
        """Learn a law and, while it fails from test states, go on from there."""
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
        def law(horizon: Horizon | None) -> Feedback:
            return learned.structure._replace(horizon=horizon).law(
                self.problem.nominal, learned.unknowns
            )

        horizon = None
        if self.problem.constraints.names and (runs := learned.extremals):
            known = runs.starts, runs.paths.cost, runs.overshoot
            horizon = chosen_horizon(law, self.problem.nominal, *known)
        return learned._replace(structure=learned.structure._replace(horizon=horizon)), self.check(
            law(horizon)
        )

    def complaints(self) -> list[str]:
        found, gaps = super().complaints(), self.learned.gaps
        if not found and gaps is not None and (lost := np.count_nonzero(~np.isfinite(gaps))):
            found.append(
                f"the law does not settle from {lost} of {len(gaps)} fresh starts, though the "
                'optimum does; narrow the domain or any ranges, or use method="online"'
            )
        if not found and not self.jumps and (gap := self._suspected_gap()) > _POOR:
            found.append(
                f"the law costs about {gap:.0%} more than the optimum, whose inputs are hard "
                "to follow by a continuous law; see law.optimality_gap(), and try "
                "input_limits or a smaller domain"
            )
        return found

    def _suspected_gap(self) -> float:
        """Return the search's own figure, or that of a small direct solution if it is in doubt."""
        unexplained = np.abs(np.log(self.verdict.cost_ratio)).mean() > _DOUBTFUL_VALUE
        doubtful = self.audited > _DOUBTFUL_LOSS or unexplained
        if self.learned.gaps is not None or not doubtful:
            return self.audited
        typical = self.verdict.gaps[1]
        return float(typical[np.isfinite(typical)].sum() / len(typical))

    def choices(self) -> dict[str, str]:
        learned, n = self.learned, len(self.problem.own)
        inputs = f"a few directions of the {n} states" if n > MOST_COORDINATES else "all states"
        inputs += f" and of {listed(list(self._ranges))}" if self._ranges else ""
        return {
            "basis": f"LQR plus {learned.structure.size} learned functions of {inputs}",
            "stopped": learned.stop,
            "samples": f"{learned.runs} extremals in {len(self.history)} rounds",
            "routes": "the law jumps between them, and NEOC moves the jumps only roughly"
            if self.jumps
            else "",
        }

    def solve(self, point: OperatingPoint, tick: Tick) -> Solution:
        self.problem.warn_of_kinks(point)
        tick(0.1, "neighbouring extremals")
        return self.origin.at(point)


def _first_few(own: dict[str, Array], given: dict[str, Array]) -> dict[str, Array]:
    """Return the network's ranges. Further disturbances only move the trim and the guard."""
    spare = [name for name in own if name not in given][: max(MOST_FOLLOWED - len(given), 0)]
    return {name: own[name] for name in spare} | given


def _faults(verdict: Verdict) -> tuple[int, int]:
    return verdict.failed.sum(), verdict.poor.sum()
