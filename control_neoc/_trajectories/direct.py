"""Direct solutions from the runs of a law as first guesses, and their neighbouring extremals."""

import itertools
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._numerics.riccati import solve_riccati
from .._numerics.runs import Runs
from .._problem.laws.feedback import Feedback, LinearFeedback
from .._problem.regulator import OperatingPoint
from .._simulation.model_loop import ModelLoop
from .._types import Array
from .ilqr import Effort, optimise, sweep, through, track
from .mesh import Accuracy, plan, responsive_directions, sampled_runs
from .transcription import Paths, Penalty, Transcription

# The shares of a start that are tried in turn, if the law fails from it.
_SHRINKS = (0.8, 0.6, 0.4, 0.2, 0.05)
_GROWTH = 1.25  # the factor by which such a start grows back, from one solution to the next
_SOFTEST = 50.0  # penalty on a guess that ignores the state limits
_STIFFENING = 25.0  # the factor by which the penalty grows, from one solution to the next
_NEAR_LIMIT = 0.05  # a path within this share of its room from a limit meets a softer penalty first
_EASING = Effort(3e-4, 20, 0.05)  # close enough to find where a path touches a limit
_ARRIVED = 0.05  # the largest share of a run's cost that may lie beyond the mesh
ROUGH = Effort(3e-3, 20, 0.05)  # for solutions that only serve as guesses
# A limit counts as active within this share of its room, as a search may stop short.
_CHATTER = 1e-4


@dataclass(frozen=True)
class Extremals:
    """Paths that are locally optimal for `stages`."""

    stages: Transcription
    paths: Paths

    @property
    def starts(self) -> Array:
        return self.paths.states[0]

    @property
    def arrived(self) -> Array:
        """Which paths end near the trim, and so solve the problem."""
        cost, end = self.paths.cost, np.abs(self.stages.fold(self.paths.states[-1])).max(axis=0)
        return np.isfinite(cost) & (self.paths.costs[-1] <= _ARRIVED * cost) & (end < 0.5)

    @property
    def overshoot(self) -> Array:
        """By what share of its room each path passes a limit, its start included."""
        stages, plain = self.stages, ~self.stages.problem.constraints.on_inputs
        first = stages.motion.watched(self.starts, stages.point.inputs_at(self.paths.inputs[0]))
        usage = stages.point.usage(first)[plain].max(axis=0, initial=0)
        return np.maximum(self.paths.overshoot, usage - 1)

    @property
    def cost_within_limits(self) -> Array:
        """The cost with the penalties paid twice, which is about that of keeping the limits."""
        cost = self.paths.cost + self.stages.penalties(self.paths).sum(axis=0)
        return np.where(self.arrived, cost, np.inf)

    @property
    def duration(self) -> float:
        """By when nearly all paths have spent nearly all of their cost."""
        left = np.cumsum(self.paths.costs[::-1], axis=0)[::-1] > 1e-3 * self.paths.cost
        ends = left[:, self.arrived].sum(axis=0).clip(0, len(left) - 1)
        return float(np.quantile(self.stages.mesh.times[ends], 0.97))

    def take(self, runs: Array) -> "Extremals":
        return Extremals(self.stages, self.paths.take(runs))

    def moved(self, stages: Transcription, effort: Effort) -> "Extremals":
        """Return the neighbouring extremals: those of a problem near this one.

        Paths near or beyond a state limit meet it by ever stiffer penalties. From just inside a
        stiff one, a step finds only one more point of contact, and a long contact never converges.
        """
        paths = track(stages, self.starts, self.paths)
        near = np.flatnonzero(np.fmax(self.paths.overshoot, paths.overshoot) > -_NEAR_LIMIT)
        if near.size > 0.02 * len(paths.cost) and stages.penalty.stiffness > _STIFFENING * _SOFTEST:
            easing = _EASING._replace(stragglers=max(_EASING.stragglers, effort.stragglers))
            eased = self.take(near).moved(stages.stiffened(1 / _STIFFENING), easing).paths
            paths.put(near, track(stages, eased.states[0], eased))
        optimise(stages, paths, effort)
        return Extremals(stages, paths)


def lqr_guess(actual: OperatingPoint) -> LinearFeedback | None:
    """Return LQR at `actual`, with a secant for the slope of any input that starts out dead."""
    problem, local = actual.problem, actual.plain
    if actual.dead_bands.any():
        local = replace(local, Z=local.Z.copy())
        response = actual.response(np.zeros((len(actual.x), 1)))
        for j in np.flatnonzero(actual.dead_bands):
            move = np.eye(len(problem.controls))[j] * max(
                actual.dead_bands[j], problem.input_scale[j] / 2
            )
            local.B[: len(actual.x), j] = (response(move) - response(-move))[:, 0] / (2 * move[j])
    riccati = solve_riccati(
        actual.in_steps(problem.memory.extended(local, problem.moving_cost(actual.params)))
    )
    if not riccati:
        return None
    return LinearFeedback(actual, partial(_only, {"K": riccati.K, "S": riccati.S}))


def _only(values: dict[str, Array], name: str) -> list[Array]:
    return [values[name]]


def guiding_runs(law: Feedback, actual: OperatingPoint, starts: Array) -> tuple[Runs, Array, Array]:
    """Run `law`, and where it fails, from nearer the trim.

    Return all runs, which of them guides each start, and the share of the start that it has.
    """
    loop, count = ModelLoop(law, actual.params, actual.centre), starts.shape[1]
    runs = loop.run(actual, starts, rough=True)
    guides, shares, failing = np.arange(count), np.ones(count), np.flatnonzero(~runs.settled)
    if failing.size:
        nearer = loop.run(actual, np.hstack([s * starts[:, failing] for s in _SHRINKS]), rough=True)
        first = nearer.settled.reshape(len(_SHRINKS), -1).argmax(axis=0)
        guides[failing] = count + first * len(failing) + np.arange(len(failing))
        shares[failing], runs = np.array(_SHRINKS)[first], runs.joined(nearer)
    return runs, guides, shares


def solve_from(
    law: Feedback,
    actual: OperatingPoint,
    starts: Array,
    S: Array,
    accuracy: Accuracy,
    penalty: Penalty,
    effort: Effort,
) -> Extremals:
    """Return the extremals from `starts`."""
    law = law.as_guide()
    runs, guides, shares = guiding_runs(law, actual, starts)
    motion = ModelLoop(law, actual.params, actual.centre).motion(actual, starts)
    mesh = plan(law, motion, runs, accuracy, 1.5 if (shares < 1).mean() > 0.05 else 1.1)
    states, inputs = sampled_runs(law, motion, runs, guides, mesh.times)
    stages = Transcription(actual, mesh, S, penalty)
    mesh = mesh._replace(
        directions=responsive_directions(stages, states, inputs, accuracy.directions)
    )
    stages = Transcription(actual, mesh, S, penalty)
    soft = stages.stiffened(_SOFTEST / penalty.stiffness)
    found = Extremals(soft, through(stages.stiffened(0), states, inputs))
    found = Extremals(soft, track(soft, starts * shares, found.paths))
    if (shares < 1).any():
        _grow(found, starts, shares, effort.stragglers * len(shares))
    return found.moved(stages, effort)


def _grow(found: Extremals, starts: Array, shares: Array, few: float) -> None:
    """Carry the paths from shrunken starts out to the true ones, in place, but for a `few`."""
    stages, shares, growth = found.stages, shares.copy(), np.full(len(shares), _GROWTH)
    for turn in itertools.count():
        short = np.flatnonzero((shares < 1) & (growth > 1.02))
        if not short.size or (turn > 3 and short.size <= few):
            break
        guess = found.paths.take(short)
        optimise(stages, guess, ROUGH._replace(iterations=3))
        wanted = np.minimum(shares[short] * growth[short], 1)
        grown = Extremals(stages, track(stages, starts[:, short] * wanted, guess))
        optimise(stages, grown.paths, ROUGH._replace(iterations=2))
        good = grown.paths.cost < 4 * (wanted / shares[short]) ** 2 * guess.cost
        found.paths.put(short, guess)
        found.paths.put(short[good], grown.paths.take(good))
        shares[short[good]] = wanted[good]
        growth[short] **= np.where(good, 1.3, 0.4)
    found.paths.states[0] = starts


class PressedRuns(NamedTuple):
    """Optimal runs, with what their inputs would do but for their bounds."""

    stages: Transcription
    paths: Paths
    pressures: Array  # (N, m, k), as in `Sweep`


class Neighbourhood:
    """One backward sweep, with the second derivatives and the active limits, gives du/dx."""

    def __init__(self, extremals: Extremals) -> None:
        stages, paths = extremals.stages, extremals.paths
        self.extremals, pressed = extremals, paths.usages > stages.penalty.onset - _CHATTER
        self._onsets = np.where(pressed, np.minimum(paths.usages, stages.penalty.onset), np.nan)
        self.sweep = sweep(stages, *paths[:2], onsets=self._onsets)
        self.pressed_runs = PressedRuns(
            stages, paths._replace(gains=self.sweep.gains), self.sweep.pressures
        )

    def moved(self, stages: Transcription) -> PressedRuns:
        """Return the runs of a problem a very small way off, to first order, which gives du/dp.

        That is the same sweep with another right-hand side. What this one leaves of the search's
        own error is taken out.
        """
        starts, own = self.extremals.starts, self.sweep
        held = track(stages, starts, self.pressed_runs.paths)
        found = sweep(stages, *held[:2], onsets=self._onsets, bends=own.bends)
        paths = track(stages, starts, held, found.steps - own.steps)
        moves = np.array([stages.along(move) for move in paths.states[:-1] - held.states[:-1]])
        pressures = found.pressures + np.einsum("tjrk,trk->tjk", own.pressure_gains, moves)
        return PressedRuns(stages, paths, pressures)

    def response(self, moves: Array) -> tuple[Array, Array]:
        """Return how the acting states and the inputs follow moves, (N, r, k)."""
        own, stages = self.sweep, self.pressed_runs.stages
        middles, inputs = (
            np.einsum("tjrk,trk->tjk", gains, moves) for gains in (own.middle_gains, own.gains)
        )
        acting = moves + stages.lateness * (middles - moves)
        return acting if stages.directions is None else stages.directions @ acting, inputs
