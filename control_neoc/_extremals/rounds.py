"""The nominal law: rounds of solving extremals from fresh starts, and learning from them.

Each round's law is the first guess of the next, and shows where it needs more starts.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._checks.direct import Extremals, solve_from
from .._checks.mesh import Accuracy
from .._checks.routes import Rivals, RouteSearch, has_routes
from .._errors import Infeasible, SynthesisError
from .._lqr.lqr_solution import stabilising_solution
from .._lqr.refinement import Start
from .._numerics.network import Network
from .._problem.condition import Condition
from .._problem.limits import SLACK
from .._problem.transcription import Penalty
from .._tuning.feedback import Feedback, LinearFeedback
from .._tuning.solution import Iteration, Unknowns, column, combined
from .._types import Array, Tick
from .hard_starts import hanging_starts, hard_starts
from .network_feedback import NetworkFeedback
from .plans import MOST_COORDINATES, Plan, Round, plan_for
from .samples import RECOVERABLE, Samples, samples_of
from .training import Learner

_ACCURACY = Accuracy(loss=1e-3, intervals=50, tail=1e-3, directions=24)
CLOSE = Penalty(stiffness=5e4, onset=0.995)  # leaves the fit's errors a little room
# Optimal runs may follow the edge of what is feasible, where the optimal gain has no bound.
CAUTIOUS = Penalty(stiffness=1.5e3, onset=0.96)
_FADE = 6  # times the deviation at which LQR saturates: where a law that jumps forgets LQR
_SHARPNESS = 2  # the usual size of the network's inputs; at 1, it is slow to learn corners
_HELD = 0.98  # of the cost, by the directions that the network of a large plant sees
_COSTLIEST, _MOST_GAINS = (3, 10), 6  # of those; with more, it learns its runs by heart
_NEAR_TRIM = 0.07  # of a typical start: where the law of a large plant does so
_EXACT = 1e-12  # a loss that is rounding
_FAR_OFF = 1.0  # extremals from guesses with such a loss are too rough to keep for long


class Learned(NamedTuple):
    basis: Network  # of dx
    unknowns: Unknowns
    slopes: list[Unknowns]  # by each parameter, if the plan has a span; otherwise empty
    extremals: Extremals  # the last nominal ones, from which the neighbouring ones are found
    plan: Plan
    history: tuple[Iteration, ...]
    stop: str
    runs: int


class Rounds:
    """If the plan has a span, the law learns from extremals at nearby parameters too, with a set
    of weights for the slope by each."""

    def __init__(self, start: Start, first: Feedback, clipped: bool, penalty: Penalty) -> None:
        assert start.local
        self._start, self._first, self._clipped, self._local = start, first, clipped, start.local
        self._problem = problem = start.problem
        self._penalty = penalty
        nominal, self._routes = problem.nominal, has_routes(problem, start.test_points)
        self._plan = plan_for(start, self._routes)
        self._spans, self._local_slopes, self._fade = np.zeros(0), [], np.zeros(len(problem.states))
        if self._plan.span:
            self._spans = reaches(start, 5 * self._plan.span, self._plan.span)
            self._local_slopes = [start.local.variation(stencil) for stencil in start.stencils]
        if self._routes:
            room = np.minimum(np.abs(nominal.authority).min(axis=0), problem.input_scale)
            self._fade = ((start.local.riccati.K / room[:, None] / _FADE) ** 2).mean(axis=0)
        elif len(problem.states) > MOST_COORDINATES:
            self._fade = problem.units**-2.0 / (
                _NEAR_TRIM**2 * np.mean((start.test_points**2).sum(axis=0))
            )
        self._fitted: tuple[Network, Array] | None = None
        self._learner: Learner | None = None
        self._failing = np.zeros((len(problem.states), 0))
        self._lessons: list[Samples] = []
        self._history: list[Iteration] = []
        self._horizon, self._runs, self._seed = 0.0, 0, 100

    def run(self, tick: Tick) -> Learned:
        rounds = list(self._plan.rounds)
        work, stop = sum(part.runs for part in rounds), f"budget of {len(rounds)} rounds reached"
        while rounds:
            current, number = rounds.pop(0), len(self._history) + 1
            tick(0.75 * min(self._runs / work, 1), f"round {number}")
            extremals, shortfall = self._solve_round(current)
            if (
                number > 1
                and rounds
                and (current.spread or not self._spans.size)
                and shortfall < self._plan.enough
            ):
                current, rounds = rounds[-1], []
                stop = f"round {number}: the law was within {shortfall:.3%} of fresh extremals"
            if (
                number == 1
                and shortfall < _EXACT
                and isinstance(self._first, LinearFeedback)
                and not self._spans.size
            ):
                current, rounds, stop = Round(0, 0), [], "LQR is optimal on every extremal"
            self._learn(
                current,
                shortfall,
                partial(tick, 0.75 * min(self._runs / work, 1), f"round {number}"),
            )
        return self._learned(extremals, stop)

    def mend(self, failing: Array, tick: Tick) -> Learned:
        """Take a further round, around the starts from which the law fails."""
        last, number = self._plan.rounds[-1], len(self._history) + 1
        self._failing = failing
        extremals, shortfall = self._solve_round(last)
        self._learn(last, shortfall, partial(tick, 0.8, f"round {number}"))
        return self._learned(
            extremals,
            f"round {number}, added since the law failed from {failing.shape[1]} test states",
        )

    def _learn(self, current: Round, shortfall: float, tick: Callable[[], None]) -> None:
        if len(self._history) == 2 and self._history[0].change > _FAR_OFF:
            del self._lessons[0]
        samples = Samples.joined(self._lessons)
        if self._learner is None:
            self._learner = Learner(
                _coordinates(samples, self._start.metric, self._gains()), samples, self._plan
            )
        loss = self._learner.learn(samples, current.steps, tick) / self._runs
        self._fitted = self._learner.network(self._problem.units, self._fade)
        self._history.append(Iteration(None, loss if current.steps else shortfall, shortfall))

    def _learned(self, extremals: Extremals, stop: str) -> Learned:
        assert self._fitted
        unknowns = self._unknowns(0 * self._spans)
        moves = (combined(self._unknowns(axis), unknowns, -1) for axis in np.eye(len(self._spans)))
        slopes = [
            Unknowns(*(part / span for part in move))
            for move, span in zip(moves, self._spans, strict=True)
        ]
        return Learned(
            self._fitted[0],
            unknowns,
            slopes,
            extremals,
            self._plan,
            tuple(self._history),
            stop,
            self._runs,
        )

    def _gains(self) -> Array:
        """Return the rows of K, and of its changes with the parameters, in scaled units."""
        start, problem = self._start, self._problem
        pairs = zip(start.stencils, reaches(start, 1, 0.2), strict=True)
        gains = [
            self._local.riccati.K,
            *(span * self._local.variation(stencil).K for stencil, span in pairs),
        ]
        return np.vstack([gain * problem.units / problem.input_scale[:, None] for gain in gains])

    def _unknowns(self, shares: Array) -> Unknowns:
        """Return the first-order unknowns at these shares of the parameters' spans."""
        unknowns = self._local.unknowns
        for slope, offset in zip(self._local_slopes, shares * self._spans, strict=True):
            unknowns = combined(unknowns, slope, offset)
        if self._fitted is None:
            return unknowns
        outputs = np.tensordot(np.append(1, shares), self._fitted[1], 1)
        return unknowns._replace(
            law=outputs[:-1] * self._problem.input_scale[:, None], value=outputs[-1]
        )

    def _solve_round(self, current: Round) -> tuple[Extremals, float]:
        """Add a round's lessons. Return its nominal extremals, and the law's loss on them."""
        count = len(self._spans) if current.spread else 0
        # The corners of a simplex show every slope; it is turned inside out from round to round.
        corners = (
            np.vstack([np.eye(count) * 1.4 - 0.4, -np.ones(count)])
            if count
            else np.zeros((0, len(self._spans)))
        )
        corners = corners * current.spread * (-1) ** len(self._history)
        runs = current.runs // (len(corners) + 1 + bool(count))
        for shares in corners:
            try:
                self._solve(shares, runs)
            except (SynthesisError, ValueError):  # the problem may end before a span does
                self._solve(shares / 8, runs)
        extremals, shortfall = self._solve(0 * self._spans, runs * (1 + bool(count)))
        self._horizon = 1.4 * extremals.duration
        return extremals, shortfall

    def _solve(self, shares: Array, count: int) -> tuple[Extremals, float]:
        start, unknowns, law = self._start, self._unknowns(shares), self._first
        condition: Condition = self._problem.nominal
        S, self._seed = self._local.riccati.S, self._seed + 1
        if shares.any():
            condition = start.differencing.moved(condition, shares * self._spans, strict=True)
            S = stabilising_solution(condition).S
        starts, typical = start.points(count, self._seed, count // 6), count
        if self._fitted:
            law = NetworkFeedback(
                condition, partial(column, [unknowns]), self._fitted[0], self._clipped
            )
            typical -= int(self._plan.hard_share * count)
            starts[:, typical:] = hard_starts(
                start, law, self._seed, count - typical, self._failing
            )
        if self._routes:
            hanging = slice(typical - int(self._plan.hanging_share * count), typical)
            starts[:, hanging] = hanging_starts(start, starts[:, hanging], self._seed)
            rivals = Rivals(pushed=1, fresh=0) if self._fitted else Rivals(pushed=0, fresh=3)
            extremals = RouteSearch(law, condition, starts, S, self._penalty, self._seed).best(
                rivals, self._plan.effort, self._horizon
            )
        else:
            extremals = solve_from(
                law, condition, starts, S, _ACCURACY, self._penalty, self._plan.effort
            )
        good = np.flatnonzero(extremals.arrived & (extremals.overshoot < RECOVERABLE))
        if np.count_nonzero(extremals.overshoot[good] < SLACK) < max(0.03 * count, 2):
            raise Infeasible(
                "no start of the domain is feasible: from almost none was an input found that "
                "brings the state home within the limits. Shrink the domain, or widen the limits"
            )
        extremals = extremals.take(good)
        lesson = samples_of(
            extremals, unknowns, self._local.riccati, self._fade, self._plan, shares
        )
        self._lessons.append(lesson)
        self._runs += len(good)
        dx = lesson.z * self._problem.units
        remainder = law.deviation(dx.T).T + lesson.linear[:, None] * dx @ unknowns.K.T
        errors = remainder / self._problem.input_scale - lesson.remainder
        return extremals, float(
            np.sum(lesson.weight * errors**2 * (lesson.side * errors <= 0))
        ) / len(good)


def reaches(start: Start, change: float, most: float) -> Array:
    """Return the move of each parameter that alters the problem by the share `change`.

    Unless its nominal value is zero, no parameter moves by more than the share `most` of that.
    """
    moves = []
    parameters = start.problem.parameters
    for name, stencil in zip(parameters.varied, start.stencils, strict=True):
        value = max(abs(parameters.nominal[name]), parameters.sizes.get(name, 0))
        wanted = 2 * stencil.step * change / stencil.change if stencil.change else stencil.step
        moves.append(
            np.clip(
                wanted,
                stencil.step,
                max(most * value, stencil.step) if value else 1e4 * stencil.step,
            )
        )
    return np.array(moves)


def _coordinates(samples: Samples, metric: Array, gains: Array) -> Array:
    """Return the map to the network's inputs: all states, or the few directions that matter.

    Those hold the most cost, or are among the `gains`, which the network may have to undo.
    """
    share = samples.weight.mean(axis=1)
    share = np.minimum(share, np.quantile(share, 0.9))
    covariance = samples.z.T @ (samples.z * (share / share.sum())[:, None])
    if len(metric) <= MOST_COORDINATES:
        sizes = np.sqrt(np.diag(covariance))
        return np.diag(_SHARPNESS / (sizes + 1e-3 * sizes.max()))
    root = np.linalg.cholesky(metric).T
    covariance, gains = root @ covariance @ root.T, np.linalg.solve(root.T, gains.T)
    values, vectors = (part[..., ::-1] for part in np.linalg.eigh(covariance))
    costliest = vectors[
        :, : np.clip(np.searchsorted(np.cumsum(values), _HELD * values.sum()) + 1, *_COSTLIEST)
    ]
    rest, sizes, _ = np.linalg.svd(gains - costliest @ (costliest.T @ gains), full_matrices=False)
    kept = min(np.count_nonzero(sizes > 1e-6 * np.abs(gains).max()), _MOST_GAINS)
    span = np.hstack([costliest, rest[:, :kept]])
    values, vectors = np.linalg.eigh(span.T @ covariance @ span)
    # Scaling the lesser directions only halfway up keeps the network from leaning on them.
    return (
        (span @ vectors).T @ root / (values[-1] * values.clip(1e-6 * values[-1]))[:, None] ** 0.25
    )
