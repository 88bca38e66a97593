"""Random runs of a controller on a plant, and what becomes of each.

A regulator starts from across its domain. With set points, a run starts at rest and takes some
steps between random ones, and the plant's parameters are drawn again at each.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._controller.controller import Controller
from .._numerics.simulation import HOME
from .._problem.constraints import SLACK
from .._runtime.filter import wrapped
from .._types import Array, Tick, no_tick
from .simulation import ClosedLoop, Rollouts, WrongTrace
from .subject import Bench

OUTCOMES = ("good", "unstable", "offset", "limit", "infeasible")
_STEPS = 3  # between set points, in one run
_STRETCH = 7  # time constants of the law: the runs are looked at after each such stretch
_SHORTEST, _LONGEST, _MOST_STRETCHES = (
    50,
    20_000,
    16,
)  # samples in a stretch, and stretches in a step
_LATE = 0.4  # of a stretch, over which a run is judged
_CLOSING = 0.95  # a run whose error has not shrunk by this in a stretch is not waited for
_NEAR, _ON_TARGET = 0.02, 0.005  # of the domain, or of a set point's range, beyond the noise
_NOISE = 4  # standard deviations that the loop's own noise is allowed
_STREAM = 7919  # keeps the draws apart from those of any design, whatever the seed


class Outcomes(NamedTuple):
    """Each has a last axis for the runs."""

    kind: Array  # an index of OUTCOMES
    settled: Array
    extremes: Array  # (2, q, k): of each limited quantity
    offset: Array  # the largest late error, as a share of its range or of the domain
    errors: Array  # each signal's mean late error in the last step
    cost: Array  # the design's or, with set points, the summed square of their scaled errors
    worst_step: Array  # in which it failed, or else the last
    rollouts: Rollouts | None
    references: Array | None  # (judged signals, samples, k)


class Scenarios:
    def __init__(self, bench: Bench, count: int, seed: int, starts: Array | None = None) -> None:
        self.bench, self.count, self._seed, subject = bench, count, seed, bench.subject
        rng, steps = generator(seed), _STEPS if subject.setpoints else 1

        def drawn(ranges: list[Array]) -> Array:
            low, high = np.reshape(ranges, (-1, 2)).T[:, :, None]
            return low + (high - low) * rng.uniform(size=(steps, len(ranges), count))

        self.values = drawn([bench.ranges[name] for name in bench.drawn])
        ranges = subject.setpoints | bench.ranges
        self.signals = drawn(
            [ranges.get(name, np.full(2, value)) for name, value in bench.signals.items()]
        )
        for name in bench.signals.keys() & set(
            bench.drawn
        ):  # the controller is told the true value
            self.signals[:, list(bench.signals).index(name)] = self.values[
                :, bench.drawn.index(name)
            ]
        self.possible = np.ones(count, bool)  # whether the plant has a trim within its limits
        self._trims = [
            np.repeat(part[:, None], count, axis=1)
            for part in (subject.x, subject.u, 0 * subject.x)
        ]
        if not subject.held:
            for k in range(count if bench.drawn else 1):
                runs = k if bench.drawn else slice(None)
                if (trim := bench.trim(self.values[0, :, k])) is None:
                    self.possible[runs] = False
                for whole, part in zip(self._trims, trim or (), strict=False):
                    whole.T[runs] = part
        if starts is None:
            starts = (
                np.zeros((len(subject.x), count))
                if subject.setpoints
                else subject.starts(rng, count)
            )
        self.starts = self._trims[0] + starts
        self._stretches: list[int] = []  # of each step, in the first trial; a replay takes as many

    @cached_property
    def _pace(self) -> tuple[int, float]:
        """The samples in a stretch, and the time between them."""
        subject, period = self.bench.subject, self.bench.subject.controller.layout.timebase.period
        span = _STRETCH / max(subject.decay or self.bench.linear().decay, 1e-9)
        if period:
            return int(
                np.clip(math.ceil(span), _SHORTEST, _LONGEST if subject.decay else _LONGEST // 10)
            ), period
        samples = _SHORTEST if subject.controller.estimator else 4 * _SHORTEST
        return samples, span / samples

    @cached_property
    def units(self) -> Array:
        """What an error in each judged signal is measured by."""
        subject = self.bench.subject
        if subject.setpoints:
            return np.ptp(list(subject.setpoints.values()), axis=1)
        if not subject.held:
            return subject.scale
        linear, rows = self.bench.linear(), list(subject.held.values())
        return np.abs(linear.C[linear.ninputs :][rows]).sum(axis=1)

    @cached_property
    def _allowed(self) -> Array:
        """How far each judged signal may stray once it has settled."""
        subject, bench = self.bench.subject, self.bench
        if not (estimator := subject.controller.estimator):
            return 2 * HOME * self.units
        linear = bench.linear()
        P, states = linear.spread(estimator.kalman.noise_root), bench.wiring.states
        C = linear.C[linear.ninputs :] / linear.sizes
        variances = np.append(np.diag(C @ P @ C.T), np.diag(P)[states])
        judged = list(subject.held.values()) or slice(len(C), None)
        share = _ON_TARGET if subject.held else _NEAR
        return share * self.units + _NOISE * np.sqrt(np.abs(variances[judged]))

    def trial(
        self,
        controller: Controller | None = None,
        runs: Array | None = None,
        record: bool = False,
        tick: Tick = no_tick,
    ) -> Outcomes:
        """Make the `runs`, of which any may be named twice, with the same noise each time."""
        while True:
            try:
                chosen = np.arange(self.count) if runs is None else runs
                return self._trial(
                    controller or self.bench.subject.controller, chosen, record, tick
                )
            except WrongTrace:
                continue

    def _trial(self, controller: Controller, runs: Array, record: bool, tick: Tick) -> Outcomes:
        bench, subject, (samples, spacing) = self.bench, self.bench.subject, self._pace
        loop, k, allowed = (
            ClosedLoop(bench.plant, controller, spacing),
            len(runs),
            self._allowed[:, None],
        )
        state, t = (
            loop.initial(self.starts[:, runs], subject.u[:, None], self.values[0][:, runs]),
            0.0,
        )
        extremes = np.full((2, len(subject.limited), k), np.nan)
        offset, cost, worst_step = np.zeros(k), np.zeros(k), np.full(k, len(self.values) - 1)
        unstable, off, out_of_reach = np.zeros((3, k), bool)
        replaying, history, references = record and bool(self._stretches), [], []
        for step, (values, signals) in enumerate(
            zip(self.values[..., runs], self.signals[..., runs], strict=True)
        ):
            before, fine = (
                np.full(k, np.inf),
                ~(unstable | off | (self.overshoot(extremes) > SLACK)),
            )
            for stretch in range(self._stretches[step] if replaying else _MOST_STRETCHES):
                tick((step + 1 - 0.5**stretch) / len(self.values), "simulating")
                noise = self._noise(controller, step, stretch)[..., runs]
                rollouts, state = loop.run(t, state, bench.previewed(signals), values, noise)
                t, x = t + samples * spacing, rollouts.states[bench.wiring.states]
                reference, errors = self._errors(rollouts, signals, runs)
                if subject.limited:
                    flat = subject.quantities(
                        x.reshape(len(x), -1), rollouts.inputs.reshape(len(subject.u), -1)
                    )
                    flat = flat.reshape(len(flat), samples, k)
                    extremes = np.array(
                        [
                            np.fmin(extremes[0], np.fmin.reduce(flat, 1)),
                            np.fmax(extremes[1], np.fmax.reduce(flat, 1)),
                        ]
                    )
                cost += self._cost(rollouts, errors, runs)
                if record:
                    history.append(rollouts)
                    references.append(reference)
                late = errors[:, -int(_LATE * samples) :]
                size = (np.sqrt((late**2).mean(axis=1)) / allowed).max(axis=0)
                waiting, before = (size > 1) & (size < _CLOSING * before), size
                if not replaying and not waiting.any() and (stretch or not record):
                    break
            if len(self._stretches) == step:
                self._stretches.append(stretch + 1)
            mean = late.mean(axis=1)
            wandering = ~(np.ptp(late, axis=1) <= 2 * allowed + 0.05 * np.abs(mean)).all(axis=0)
            beyond = self._out_of_reach(loop, t, state, signals, values) & (size > 1) & ~wandering
            unstable |= ~(size <= 1) & wandering
            off |= (size > 1) & ~wandering & ~beyond
            out_of_reach |= beyond
            offset = np.maximum(
                offset,
                np.where(wandering | beyond, 0, np.abs(mean / self.units[:, None]).max(axis=0)),
            )
            worst_step[fine & (unstable | off | (self.overshoot(extremes) > SLACK))] = step
        over = self.overshoot(extremes) > SLACK
        kind = np.select(
            [~self.possible[runs], unstable, over, off, out_of_reach], [4, 1, 3, 2, 4], 0
        )
        recorded = (
            (Rollouts.joined(history), np.concatenate(references, axis=1))
            if record
            else (None, None)
        )
        return Outcomes(
            kind,
            ~(unstable | off | out_of_reach),
            extremes,
            offset,
            mean,
            cost,
            worst_step,
            *recorded,
        )

    def _noise(self, controller: Controller, step: int, stretch: int) -> Array:
        samples, spacing = self._pace
        shape = len(controller.measured), samples, self.count
        if not controller.estimator:
            return np.zeros(shape)
        white = generator(self._seed, step, stretch).standard_normal(shape)
        noise = np.tensordot(controller.estimator.kalman.noise_root, white, 1)
        return noise if controller.layout.timebase.discrete else noise / math.sqrt(spacing)

    def _errors(self, rollouts: Rollouts, signals: Array, runs: Array) -> tuple[Array, Array]:
        """Return what the judged signals should be, and by how much they differ."""
        subject, x = self.bench.subject, rollouts.states[self.bench.wiring.states]
        if subject.held:
            actual = np.concatenate([rollouts.outputs, x])[list(subject.held.values())]
            wanted = signals[: len(actual)] if subject.setpoints else self._resting_outputs[:, None]
            wanted = np.broadcast_to(wanted[:, None], actual.shape)
            return wanted, actual - wanted
        centre, _, velocity = (part[:, None, runs] for part in self._trims)
        wanted = centre + velocity * rollouts.times[:, None]
        errors, angles = x - wanted, subject.controller.layout.angles
        errors[angles] = wrapped(errors[angles])
        return wanted, errors

    @cached_property
    def _resting_outputs(self) -> Array:
        subject, estimator = self.bench.subject, self.bench.subject.controller.estimator
        assert estimator
        signals = np.array(list(self.bench.signals.values()), float)[:, None]
        outputs = estimator.model(signals).outputs(
            estimator.kalman.start[:, None], subject.u[:, None]
        )[0]
        return outputs[list(subject.held.values()), 0]

    def _cost(self, rollouts: Rollouts, errors: Array, runs: Array) -> Array:
        subject, timebase = self.bench.subject, self.bench.subject.controller.layout.timebase
        if subject.held or not subject.running_cost:
            return ((errors / self.units[:, None, None]) ** 2).sum(axis=(0, 1))
        du = (rollouts.inputs - self._trims[1][:, None, runs])[subject.controller.layout.controlled]
        if timebase.stepping_plant:
            return (
                subject.running_cost(errors.reshape(len(errors), -1), du.reshape(len(du), -1))
                .reshape(du.shape[1:])
                .sum(axis=0)
            )
        # The midpoint rule. An input that is held is the same there.
        errors, du = (
            (part + np.concatenate([part[:, 1:], part[:, -1:]], axis=1)) / 2 if moves else part
            for part, moves in ((errors, True), (du, not timebase.discrete))
        )
        return self._pace[1] * subject.running_cost(
            errors.reshape(len(errors), -1), du.reshape(len(du), -1)
        ).reshape(du.shape[1:]).sum(axis=0)

    def _out_of_reach(
        self, loop: ClosedLoop, t: float, state: Array, signals: Array, values: Array
    ) -> Array:
        """Return where the controller itself says that it cannot hold its set point."""
        law = loop.act(t, state, self.bench.previewed(signals), values)[0].law
        return np.broadcast_to(getattr(law, "out_of_reach", False), state.shape[1])

    @cached_property
    def rooms(self) -> Array:
        """How far each limit is from the trim, (2, q)."""
        subject = self.bench.subject
        return subject.bounds - subject.quantities(subject.x[:, None], subject.u[:, None]).T

    def overshoot(self, extremes: Array) -> Array:
        """Return by what share of its distance from the trim each run passes its worst limit."""
        shares = (extremes - self.bench.subject.bounds[:, :, None]) / self.rooms[:, :, None]
        return np.fmax.reduce(shares, axis=(0, 1), initial=-1)

    def excused(self, outcomes: Outcomes, runs: Array | None = None) -> Outcomes:
        """Count apart the failed runs from whose starts no input keeps the limits on the model."""
        subject, runs = self.bench.subject, np.arange(self.count) if runs is None else runs
        suspects = np.unique(runs[np.isin(outcomes.kind, (1, 3))])
        if subject.hopeless and not subject.setpoints and suspects.size:
            self.possible[suspects] &= ~subject.hopeless(
                (self.starts - self._trims[0])[:, suspects]
            )
        return outcomes._replace(kind=np.where(self.possible[runs], outcomes.kind, 4))


def generator(seed: int, *streams: int) -> np.random.Generator:
    return np.random.default_rng([seed, _STREAM, *(1 + stream for stream in streams)])
