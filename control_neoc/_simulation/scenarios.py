"""Random runs of a controller on a plant, and what becomes of each.

A regulator starts from across its domain. With set points, a run starts at rest and takes some
steps between random ones, and the plant's parameters are drawn again at each.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from .._errors import SynthesisError
from .._numerics.runs import HOME
from .._numerics.threads import blocks
from .._problem.constraints import SLACK
from .._runtime.controller import Controller
from .._runtime.links.filter import wrapped
from .._types import Array, Tick, no_tick
from .reach import SteadyStates
from .simulation import ClosedLoop, Rollouts, WrongTrace
from .subject import Bench
from .trial import GOOD, UNSTABLE, Outcomes, Trial, classified

_STEPS = 3  # between set points, in one run
_STRETCH = 7  # time constants of the law: the runs are looked at after each such stretch
_SHORTEST, _LONGEST = 50, 20_000  # samples in a stretch
_MOST_STRETCHES = 16  # in a step
_LOOKS = 20  # samples in a stretch of a continuous loop without noise, which has its own steps
_DETAIL = 10  # times as many, if it is to be drawn
_NEAR = 0.02  # a settled regulator is within this share of the domain, beyond the noise
# A settled output is within this share of its set point's range, beyond the noise.
_ON_TARGET = 0.005
_AS_NEAR = 0.05  # of its range: how much further off than need be an unreachable one may be held
_LINEARISED, _MOST_LINEARISED = 5, 30  # runs: in any case, and if some of them are unstable
_NOISE = 4  # standard deviations that the loop's own noise is allowed
_STREAM = 7919  # keeps the draws apart from those of any design, whatever the seed
_MOST_NUMBERS = 4e7  # of a stretch, in memory at once
_GROUPS = 8  # of failed runs with like parameters, which share a direct solution's plant


class Scenarios:
    def __init__(self, bench: Bench, count: int, seed: int, starts: Array | None = None) -> None:
        self.bench, self.count, self._seed, subject = bench, count, seed, bench.subject
        rng, steps = generator(seed), _STEPS if subject.setpoints else 1

        def uniform(ranges: list[Array]) -> Array:
            low, high = np.reshape(ranges, (-1, 2)).T[:, :, None]
            return low + (high - low) * rng.uniform(size=(steps, len(ranges), count))

        self.values = uniform([bench.ranges[name] for name in bench.drawn])
        ranges = subject.setpoints | bench.ranges
        self.signals = uniform([ranges.get(k, np.full(2, v)) for k, v in bench.signals.items()])
        for j, name in enumerate(bench.signals):
            if name in bench.drawn:  # the controller is told the true value
                self.signals[:, j] = self.values[:, bench.drawn.index(name)]
        self._feasible = np.ones(count, bool)
        usual = subject.x, subject.u, 0 * subject.x
        self._trims = [np.repeat(part[:, None], count, axis=1) for part in usual]
        if not subject.held:
            self._find_trims()
        if starts is None:
            starts = 0 * self._trims[0] if subject.setpoints else subject.starts(rng, count)
        self.starts = self._trims[0] + starts
        self._stretches = np.zeros((steps, count), int)  # that each run took; a replay does too

    def _find_trims(self) -> None:
        """A run is infeasible if its plant's trim is beyond the limits."""
        bench = self.bench
        for runs in blocks(self.count, 1 if bench.drawn else self.count):
            trim = bench.subject.trim_at(bench.model_params(self.values[0, :, runs.start]))
            if trim is None:
                self._feasible[runs] = not bench.on_model
                continue
            for whole, part in zip(self._trims, trim, strict=True):
                whole[:, runs] = part[:, None]

    def _draws(self, step: Any, runs: Array) -> dict[str, Array]:
        """Return the parameters and set points that were drawn for some runs in this step."""
        bench, rows = self.bench, [*self.values[step, :, runs].T, *self.signals[step, :, runs].T]
        named = zip([*bench.drawn, *bench.signals], rows, strict=True)
        return {k: row for k, row in named if k in bench.ranges or k in bench.subject.setpoints}

    @cached_property
    def _pace(self) -> tuple[int, float]:
        """The samples in a stretch, and the time between them."""
        subject = self.bench.subject
        span = _STRETCH / max(subject.decay or self.bench.linear().decay, 1e-9)
        if period := subject.controller.layout.timebase.period:
            longest = _LONGEST if subject.decay else _LONGEST // 10
            return min(max(math.ceil(span), _SHORTEST), longest), period
        samples = _SHORTEST if subject.controller.estimator else _LOOKS
        return samples, span / samples

    def survey(self, tick: Tick) -> tuple[Outcomes, dict[str, Array]]:
        """Return the outcomes of all runs, and what was drawn for the worst step of each."""
        every, rows = np.arange(self.count), self.bench.plant.size + len(self.bench.subject.u)
        batches = list(blocks(self.count, math.ceil(_MOST_NUMBERS / (self._pace[0] * rows))))
        parts, worst_steps = list[Outcomes](), np.zeros(self.count, int)

        def report(share: float, activity: str) -> None:
            tick((len(parts) + share) / len(batches), activity)

        for batch in batches:
            trial = self.trial(runs=every[batch], tick=report)
            parts.append(self.outcomes(trial))
            worst_steps[batch] = trial.worst_step
        found = Outcomes.joined(parts)
        if (good := np.flatnonzero(found.kind == GOOD)).size:
            found.kind[good[self._diverging(good)]] = UNSTABLE
        return found, self._draws(worst_steps, every)

    @cached_property
    def _units(self) -> Array:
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
            return 2 * HOME * self._units
        linear = bench.linear()
        P, states = linear.spread(estimator.kalman.noise_root), bench.wiring.states
        C = linear.C[linear.ninputs :] / linear.sizes
        variances = np.append(np.diag(C @ P @ C.T), np.diag(P)[states])
        judged = list(subject.held.values()) or slice(len(C), None)
        share = _ON_TARGET if subject.held else _NEAR
        return share * self._units + _NOISE * np.sqrt(np.abs(variances[judged]))

    def trial(
        self,
        controller: Controller | None = None,
        runs: Array | None = None,
        record: bool = False,
        tick: Tick = no_tick,
    ) -> Trial:
        """Make the `runs`, of which any may be named twice, with the same noise each time."""
        runs = np.arange(self.count) if runs is None else runs
        while True:
            try:
                return self._trial(controller or self.bench.subject.controller, runs, record, tick)
            except WrongTrace:
                continue

    def _trial(self, controller: Controller, runs: Array, record: bool, tick: Tick) -> Trial:
        bench, subject, (samples, spacing) = self.bench, self.bench.subject, self._pace
        if record and not (controller.layout.timebase.discrete or controller.estimator):
            samples, spacing = _DETAIL * samples, spacing / _DETAIL
        loop, t, steps = ClosedLoop(bench.plant, controller, spacing), 0.0, len(self.values)
        state = loop.initial(self.starts[:, runs], subject.u[:, None], self.values[0][:, runs])
        trims = [part[:, runs] for part in self._trims]
        trial = Trial(bench, runs, trims, self._units, self._allowed)
        replaying = record and self._stretches[:, runs].all()
        for step in range(steps):
            values, signals = self.values[step][:, runs], self.signals[step][:, runs]
            given = bench.previewed(signals), values
            trial.begin_step(step, self._draws(step, runs))
            stretches = self._stretches[step, runs].max() if replaying else _MOST_STRETCHES
            for stretch in range(stretches):
                tick((step + 1 - 0.5**stretch) / steps, "simulating")
                noise = self._noise(loop, samples, step, stretch, runs)
                rollouts, state = loop.run(t, state, *given, noise, trial.between_samples)
                t += samples * spacing
                reference, errors = self._errors(trial, rollouts, signals)
                quantities = trial.at_samples(rollouts, errors)
                if record:
                    trial.history.append((rollouts, reference, quantities))
                worth_waiting = trial.judge(errors)
                if not (worth_waiting or replaying or (record and not stretch)):
                    break
            self._stretches[step, runs] = stretch + 1
            beyond = trial.resting_off & bool(subject.held)
            if (off := np.flatnonzero(beyond)).size:
                drawn, wanted = self._draws(step, runs[off]), reference[:, -1, off]
                steady = SteadyStates(bench, values[:, off], drawn, wanted, self._units)
                least = steady.least_errors(
                    rollouts.states[:, -1, off], rollouts.inputs[:, -1, off]
                )
                beyond[off] = self._excusable(trial.errors[:, off] / self._units[:, None], least)
            trial.end_step(beyond)
        return trial

    def _excusable(self, errors: Array, least: Array) -> Array:
        """Return where the plant cannot hold its set points, and a run comes about as near."""
        first = ~np.broadcast_to(self.bench.subject.yielding, len(errors))
        own, best = (np.linalg.norm(part[first], axis=0) for part in (errors, least))
        allowed = np.linalg.norm((self._allowed / self._units)[first])
        beyond = np.isfinite(best) & (np.abs(least).max(axis=0) > _ON_TARGET / 10)
        return beyond & (own <= best + np.minimum(best, _AS_NEAR) + allowed)

    def _diverging(self, runs: Array) -> Array:
        """Return which of some runs rest where the loop has an unstable pole, however slow.

        A few are linearised: first those far apart, and then those between a stable and an
        unstable one. The rest are taken to be as the nearest of those.
        """
        steps, count = len(self.values), self.values.shape[1]
        draws = np.hstack(list(np.hstack([self.values, self.signals])[..., runs]))
        places = draws / (np.ptp(draws, axis=1, keepdims=True) + 1e-300)
        distances = np.full((2, draws.shape[1]), np.inf)  # to a stable one, and to an unstable
        for number in range(_MOST_LINEARISED):
            priority = distances.min(axis=0)
            if number >= _LINEARISED:  # it is zero if all are of one kind
                priority = priority**2 / distances.max(axis=0)
            if not priority.any():
                break
            values, signals = np.split(draws[:, (k := priority.argmax())], [count])
            try:
                loop = self.bench.linear(values[:, None], None, signals)
                side = int(loop.unstable)
            except SynthesisError:  # as with dry friction: it has no poles, nor any margins
                side = 0
            apart = np.linalg.norm(places - places[:, [k]], axis=0)
            distances[side] = np.minimum(distances[side], apart)
        return (distances[1] < distances[0]).reshape(steps, -1).any(axis=0)

    def outcomes(self, trial: Trial) -> Outcomes:
        """Count apart the failed runs from whose starts no input keeps the limits.

        Only the model has a direct solution, so on another plant none is excused.
        """
        subject, runs = self.bench.subject, trial.runs
        failed = trial.unstable | (trial.overshoot > SLACK)
        if (
            subject.infeasible
            and subject.limited.names
            and self.bench.on_model
            and not subject.setpoints
        ):
            values, dx = self.values[0], self.starts - self._trims[0]
            for group in _alike(values, np.unique(runs[failed & self._feasible[runs]]), _GROUPS):
                distances = np.abs(values[:, group].T - np.median(values[:, group], axis=1))
                middle = self.bench.model_params(values[:, group[distances.sum(axis=1).argmin()]])
                self._feasible[group] = ~subject.infeasible(middle, dx[:, group])
        infeasible = ~self._feasible[runs] | trial.excused
        kind = classified(infeasible, trial.unstable, trial.overshoot, trial.off)
        return Outcomes(self.starts[:, runs], kind, trial.overshoot, trial.offset)

    def _noise(self, loop: ClosedLoop, samples: int, step: int, stretch: int, runs: Array) -> Array:
        count, estimator = len(loop.controller.measured), loop.controller.estimator
        if not estimator:
            return np.broadcast_to(0.0, (count, samples, len(runs)))
        white = generator(self._seed, step, stretch).standard_normal((count, samples, self.count))
        noise = np.tensordot(estimator.kalman.noise_root, white[..., runs], 1)
        return noise if loop.discrete else noise / math.sqrt(loop.period)

    def _errors(self, trial: Trial, rollouts: Rollouts, signals: Array) -> tuple[Array, Array]:
        """Return what the judged signals should be, and by how much they differ."""
        subject, x = self.bench.subject, rollouts.states[self.bench.wiring.states]
        if subject.held:
            actual = np.concatenate([rollouts.outputs, x])[list(subject.held.values())]
            wanted = signals[: len(actual)] if subject.setpoints else self._resting_outputs[:, None]
            wanted = np.broadcast_to(wanted[:, None], actual.shape)
            errors = actual - wanted
            errors[self._turning] = wrapped(errors[self._turning])
            return wanted, errors
        return trial.deviations(rollouts.times[:, None], x, np.arange(x.shape[2])[None])

    @cached_property
    def _at_trim(self) -> tuple[Array, Array]:
        """The model's outputs, and their slopes by its states."""
        subject, estimator = self.bench.subject, self.bench.subject.controller.estimator
        assert estimator
        model = estimator.model(np.array(list(self.bench.signals.values()), float)[:, None])
        outputs, slopes = model.outputs(estimator.kalman.start[:, None], subject.u[:, None])
        return outputs[:, 0], slopes[:, : len(subject.x), 0]

    @cached_property
    def _resting_outputs(self) -> Array:
        return self._at_trim[0][list(self.bench.subject.held.values())]

    @cached_property
    def _turning(self) -> Array:
        """The held signals that are angles, which a whole turn leaves where they were."""
        subject = self.bench.subject
        slopes = np.vstack([self._at_trim[1], np.eye(len(subject.x))])[list(subject.held.values())]
        return np.isclose(np.abs(slopes[:, subject.controller.layout.angles]), 1).any(axis=1)


def _alike(values: Array, runs: Array, count: int) -> list[Array]:
    """Split some runs into up to `count` groups, by each parameter in turn."""
    if count == 1 or len(runs) < 2 or not len(values):
        return [runs] if len(runs) else []
    halves = np.array_split(runs[np.argsort(values[count.bit_length() % len(values), runs])], 2)
    return [group for half in halves for group in _alike(values, half, count // 2)]


def generator(seed: int, *streams: int) -> np.random.Generator:
    return np.random.default_rng([seed, _STREAM, *(1 + stream for stream in streams)])
