"""The nominal law: rounds of solving extremals from fresh starts, and learning from them.

Each round measures the last one's law on starts that it has not seen. It adds runs and weight
where that law is worst.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._errors import Infeasible
from ..._problem.laws.feedback import Feedback, LinearFeedback
from ..._runtime.links.horizon import Horizon
from ..._trajectories.direct import Extremals, Neighbourhood, solve_from
from ..._trajectories.ilqr import Effort
from ..._trajectories.mesh import Accuracy
from ..._trajectories.routes import RivalGuesses, RouteSearch, has_routes
from ..._trajectories.transcription import VAST, Penalty
from ..._types import Array, Tick
from ..refinement import Start
from ..tuning.solution import Iteration, Unknowns, column, combined
from .coordinates import coordinates, fading
from .feedback import LawStructure
from .mirrors import with_images
from .regrets import KEPT, KnownRuns, hard_starts
from .samples import RECOVERABLE, Samples, TrainingData
from .slopes import ParameterChange, spans
from .training import Learner

EFFORT = Effort(1e-4, 15, 0.03)
ACCURACY = Accuracy(loss=1e-3, intervals=50, tail=1e-3, directions=24)
PENALTY = Penalty(stiffness=1.2e6, onset=0.999)
_RUNS = (64, 200, 300, 450, 600, 800, 900)  # in each round, up to the budget
_STEPS = (600, 1200, 2000, 3000, 5000, 7000, 10000)  # of learning; the last round takes more
_LAST = 2.2  # the last round takes this many times as many steps
_MANY_STATES = 20  # from here on, a run takes longer and says more, so there are fewer
_HARD = 0.4  # the share of a round's starts that lie on and beside the worst runs
# The gap, in tolerances, at which a round is the last. The third gains most, since it doubles the
# runs; and only a very easy law learns du/dp from the second round alone.
_NEAR_ENOUGH = (0, 0.5, 3, 2, 2, 2, 2)
_SHIFT = 0.7  # for a law with jumps, half the runs are solved this share of a usual change away
_MESH_LOSS = 1e-3  # a simulated gap below this may be the error of either cost
_EXACT = 1e-12  # a gap that is rounding


class Learned(NamedTuple):
    structure: Any  # a `LawStructure` or a `GatedStructure`
    unknowns: Unknowns
    slopes: list[Unknowns]  # by each parameter, as the network learned them
    extremals: Extremals | None  # the last ones, from which the neighbouring ones are found
    history: tuple[Iteration, ...]
    stop: str
    runs: int
    gaps: Array | None = None  # of this very law, if it was run against exact runs


class Rounds:
    def __init__(
        self, start: Start, first: Feedback, clipped: bool, horizon: Horizon | None
    ) -> None:
        assert start.local
        self._start, self._local, self._problem = start, start.local, start.problem
        self._law, self._clipped, self._horizon = first, clipped, horizon
        self._routes = has_routes(start.problem, start.test_points)
        self._fade, self._spans = fading(start, self._routes), spans(start)
        self._changes = [
            ParameterChange(start.local, *pair)
            for pair in zip(start.stencils, self._spans, strict=True)
        ]
        self._learner: Learner | None = None
        self._records: list[KnownRuns] = []
        self._regrets: list[Array] = []  # of the latest law, for each record
        self._history: list[Iteration] = []
        self._duration, self._runs, self._rng = 0.0, 0, np.random.default_rng(0)

    @property
    def spent(self) -> bool:
        return len(self._history) >= len(_RUNS)

    def run(self, tol: float, failing: Array, tick: Tick) -> Learned:
        """Go on until the law is within `tol`, minding the starts from which it is `failing`."""
        vast = len(self._problem.states) > VAST  # a round then costs too much to be particular
        while True:
            number = len(self._history)
            report = partial(tick, 0.75 * (1 - 0.7**number), f"round {number + 1}")
            report()
            extremals, gap = self._solve(_RUNS[number], failing)
            steps, stop = _STEPS[number], ""
            if not number and gap < _EXACT and isinstance(self._law, LinearFeedback):
                steps, stop = 0, "LQR is optimal on every extremal"
            elif number and gap <= _NEAR_ENOUGH[-1 if vast else number] * tol:
                stop = f"tolerance met: before round {number + 1}, the gap was {gap:.3%}"
            elif number + 1 == len(_RUNS):
                stop = (
                    f"budget of {len(_RUNS)} rounds spent: before the last, the gap was {gap:.3%}"
                )
            steps = round(_LAST * steps) if stop else steps
            structure, (unknowns, *slopes) = self._learn(steps, gap, report)
            if stop:
                return Learned(
                    structure, unknowns, slopes, extremals, tuple(self._history), stop, self._runs
                )

    def _learn(
        self, steps: int, gap: float, tick: Callable[[], None]
    ) -> tuple[LawStructure, list[Unknowns]]:
        problem, history, local = self._problem, self._history, self._local.unknowns
        usual = np.hstack(self._regrets).clip(0).mean() + _MESH_LOSS
        pairs = zip(self._records, self._regrets, strict=True)
        images = [Samples.joined([record.emphasised(regrets, usual) for record, regrets in pairs])]
        if len(problem.states) <= VAST:
            beside = (stencil.samples[2] for stencil in self._start.stencils)
            images = with_images(images[0], [problem.nominal, *beside])
        samples = Samples.joined(images)
        if self._learner is None:
            gains = [
                local.K,
                *(s * n.slope.K for s, n in zip(self._spans, self._changes, strict=True)),
            ]
            inputs = coordinates(samples, self._start, gains)
            self._learner = Learner(inputs, len(problem.controls), len(self._spans))
        loss = self._learner.learn(*self._beyond_lqr(samples), self._faded, steps, tick)
        loss /= self._runs * len(images)
        history.append(Iteration(None, loss if steps else gap, gap))
        basis, heads = self._learner.network(problem.units, self._fade)
        heads = heads / np.append(1, self._spans)[:, None, None]
        found = [
            part._replace(law=head[:-1] * problem.input_scale[:, None], value=head[-1])
            for part, head in zip([local, *(n.slope for n in self._changes)], heads, strict=True)
        ]
        self._fit = structure, unknowns = (
            LawStructure(basis, self._clipped, self._horizon),
            found[0],
        )
        self._slopes = found[1:]
        self._law = structure.law(problem.nominal, unknowns)
        return structure, found

    def _faded(self, z: Array) -> Array:
        """Return the rows of z as the linear terms see them."""
        return z / (1 + z**2 @ (self._fade * self._problem.units**2))[:, None]

    def _linear(self, z: Array, K: Array) -> Array:
        """Return the scaled input that a gain adds to the law."""
        return -(self._faded(z) * self._problem.units) @ K.T / self._problem.input_scale

    def _beyond_lqr(self, samples: Samples) -> tuple[Samples, Array]:
        """Return the samples less LQR's share of du/dx, and what the network must add to LQR."""
        local = self._local.unknowns
        here, nearby = (self._linear(z, local.K) for z in (samples.z, samples.z + samples.nearby))
        errors = samples.errors(LinearFeedback(self._problem.nominal, partial(column, [local])))
        wanted = np.column_stack([samples.demand - here, -errors[:, -1]])
        return samples._replace(nearby_change=samples.nearby_change - (nearby - here)), wanted

    def _solve(self, count: int, failing: Array) -> tuple[Extremals, float]:
        """Add a round's data. Return its extremals, and the law's gap on the typical ones."""
        start, problem, law, seed = self._start, self._problem, self._law, 101 + len(self._history)
        displaced = bool(self._routes and self._learner and self._spans.size)
        count = round(
            count * np.clip(_MANY_STATES / len(problem.own), 0.4, 1) / (2 if displaced else 1)
        )
        starts, typical = start.points(count, seed, count // 6), count
        if self._learner:
            typical -= int(_HARD * count)
            starts[:, typical:] = hard_starts(start, law, seed, count - typical, failing)
        S, nominal = self._local.riccati.S, problem.nominal
        if self._routes:
            rivals = RivalGuesses(pushed=1, fresh=0)
            if not self._learner:
                rivals = RivalGuesses(pushed=0, fresh=3)
            search = RouteSearch(law, nominal, starts, S, PENALTY, seed)
            extremals = search.best(rivals, EFFORT, self._duration)
        else:
            extremals = solve_from(law, nominal, starts, S, ACCURACY, PENALTY, EFFORT)
        good = np.flatnonzero(extremals.arrived & (extremals.overshoot < RECOVERABLE))
        if np.count_nonzero(extremals.overshoot[good] < KEPT) < max(0.03 * count, 2):
            raise Infeasible(
                "no start of the domain is feasible: from almost none was an input found that "
                "brings the state home within the limits. Shrink the domain, or widen the limits"
            )
        extremals = extremals.take(good)
        self._duration, self._runs = 1.4 * extremals.duration, self._runs + len(good)
        data = TrainingData(Neighbourhood(extremals), self._local.input_curvature)
        newest = len(self._records)
        self._records.append(KnownRuns.of(data, self._taught(data), 0 * self._spans))
        if displaced:
            offset = _SHIFT * np.resize([1, (-1) ** seed], len(self._spans))
            for sign, part in zip((1, -1), (starts[:, ::2], starts[:, 1::2]), strict=True):
                self._records.append(self._displaced(sign * offset, part, seed))
        if self._learner:
            self._regrets = [each.regrets(self._law_at(each.offset)[0]) for each in self._records]
        else:
            self._regrets = [np.zeros(len(each.cost)) for each in self._records]
        usual = (count // 6 <= good) & (good < typical)
        return extremals, self._gap(data, self._regrets[newest], usual)

    def _law_at(self, offset: Array) -> tuple[Feedback, Unknowns]:
        """Return NEOC's law `offset` spans away."""
        (structure, unknowns), moves = self._fit, offset * self._spans
        if not moves.any():
            return self._law, unknowns
        for slope, move in zip(self._slopes, moves, strict=True):
            unknowns = combined(unknowns, slope, move)
        point = self._local.differencing.moved(self._problem.nominal, moves)
        return structure.law(point, unknowns), unknowns

    def _displaced(self, offset: Array, starts: Array, seed: int) -> KnownRuns:
        """Return u `offset` spans away, since du/dp cannot show how the jumps of a law move."""
        law, unknowns = self._law_at(offset)
        search = RouteSearch(law, law.point, starts, unknowns.S, PENALTY, seed)
        found = search.best(RivalGuesses(pushed=1, fresh=0), EFFORT, self._duration)
        found = found.take(np.flatnonzero(found.arrived & (found.overshoot < RECOVERABLE)))
        data = TrainingData(Neighbourhood(found), self._local.input_curvature)
        samples = data.samples
        moved = self._linear(samples.z, unknowns.K - self._local.unknowns.K)
        samples = samples._replace(
            z=samples.z.astype(np.float32),
            demand=samples.demand - moved,
            to_go=np.nan * samples.to_go,
            slopes=np.zeros((len(moved), len(offset), len(moved.T) + 1)),
            slope_weight=0 * samples.slope_weight,
            offset=samples.offset + offset,
        )
        return KnownRuns.of(data, samples, offset)

    def _taught(self, data: TrainingData) -> Samples:
        """Return u and du/dx at the data's points, and du/dp once there is a law."""
        samples = data.with_state_slopes(self._rng)
        slopes = np.zeros((len(samples.z), len(self._spans), samples.demand.shape[1] + 1))
        for j, change in enumerate(self._changes if self._learner else ()):
            slopes[:, j] = self._spans[j] * change.demands(data, *self._fit)
        known = np.isfinite(slopes.sum(axis=(1, 2))) & bool(self._learner)
        return samples._replace(
            z=samples.z.astype(np.float32),
            slopes=np.where(known[:, None, None], slopes, 0),
            slope_weight=samples.slope_weight * known[:, None],
        )

    def _gap(self, data: TrainingData, regrets: Array, typical: Array) -> float:
        """Judge the law by its errors, which is precise, and by its runs, which shows blunders."""
        extremals = data.extremals
        expected = data.shortfall(self._law, typical)
        simulated = regrets[typical].sum() / max((typical & (extremals.overshoot < 0)).sum(), 1)
        return max(expected, float(simulated) - _MESH_LOSS * extremals.stages.lateness.mean())
