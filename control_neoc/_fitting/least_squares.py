"""The parameters and starts that predict some logs best, by the prediction-error method.

A quick filter's predictions have few false minima, so the search starts with those, and then
slows the filter. It ends with none, which fits the simulation, unless the plant is unstable,
or has integrators that a simulation lets drift away from the log.
"""

from typing import Any, NamedTuple

import numpy as np

from .._errors import SynthesisError, assignments
from .._numerics.steppers import ACCURATE
from .._types import Array
from .arguments import FitProblem
from .marquardt import minimised
from .predictor import Prediction, Record

_SPEEDS = 1.0, 0.2, 0.03, 1e-3  # of the filters, in units of drift
_UNSTABLE = 5  # the logarithm of a growth over one record, with which a simulation is no use
_LASTING = -1  # the same, for a mode that forgets too little of what disturbs it
_CLEARLY = 0.1  # of the logarithm of the errors: what a filter must then gain on a simulation
_ACCURACY = 0.2  # of a standard error: what halving the steps may change
_SETTLED = 0.01  # or, if the plant jumps, of each parameter
_FLOOR = 1e-6  # of an output's spread: the least noise that is believed
_SECANT = 3e-3  # of a size, over which slopes are differences of whole paths
_EXAMINED = 200  # points of the paths, at which the poles are found and the traces confirmed
_SCANNED, _MOST_SCANNED = 9, 60  # dead times across a range; and of whole steps
_MOST_ROWS = 2_000_000


class Estimate(NamedTuple):
    values: Array  # the parameters, then any dead times that are free
    starts: Array  # by rows
    noise: Array  # the root mean square of each output's errors
    speed: float = 0.0  # of the filter; zero for a simulation
    converged: bool = False


class Identification:
    def __init__(self, problem: FitProblem) -> None:
        self._problem, self._predictor, self._logs = problem, problem.predictor, problem.logs
        self.measured = np.hstack([log.y for log in self._logs]).T
        self._cuts = np.cumsum([len(log.t) for log in self._logs])[:-1]
        self.spread = np.nanstd(self.measured, axis=0) + 1e-9 * np.nanmax(abs(self.measured), 0)
        self.spread[self.spread == 0] = 1
        self._gains: list[Array | None] = [None] * len(self._logs)
        self._spacing = float(np.median(np.concatenate([np.diff(log.t) for log in self._logs])))
        self._count, self._delays = len(problem.values), problem.delays.mean(axis=0)
        # A plant that steps has dead times of whole steps, which are found by trying each.
        ranged = np.ptp(problem.delays, axis=0) > 0
        self.free = np.flatnonzero(ranged & (not self._predictor.plant.discrete))
        self.bounds = np.hstack([problem.bounds, problem.delays[:, self.free]])
        self._longest, self._made = problem.period or np.inf, (b"", list[Record]())

    def delays(self, values: Array) -> Array:
        delays = self._delays.copy()
        delays[self.free] = values[self._count :]
        return delays

    def _records(self, values: Array) -> list[Record]:
        delays = self.delays(values)
        if (key := np.append(delays, self._longest).tobytes()) != self._made[0]:
            self._made = key, [Record.of(log, delays, self._longest) for log in self._logs]
        return self._made[1]

    def _cut(self, longest: float) -> None:
        """Divide the logs of a continuous plant into steps no longer than this."""
        if self._problem.period:
            return
        if sum(np.ptp(log.t) for log in self._logs) / longest > max(
            _MOST_ROWS, 8 * len(self.measured)
        ):
            raise SynthesisError(
                f"the plant needs steps of {longest:.3g} to be simulated, which are too many for "
                "this log; check the unit of its times, leave the fastest modes out of the model, "
                "or fit a shorter log"
            )
        self._longest = longest

    def _resolve(self, estimate: Estimate, paths: list[Prediction] | None = None) -> None:
        """Make the steps short enough for the plant's poles along some paths, or at the starts."""
        predictor, states, values = self._predictor, estimate.starts, estimate.values[: self._count]
        rows = np.array([np.append(values, r.known[0]) for r in self._records(estimate.values)])
        if paths:
            few = slice(None, None, sum(len(path.rows) for path in paths) // _EXAMINED + 1)
            states = np.vstack([path.states[few] for path in paths])
            rows = np.vstack([path.rows[few] for path in paths])
        sizes = np.maximum(np.abs(values), np.abs(self._problem.values) / 100)
        sizes = np.append(np.abs(states).max(axis=0), sizes)
        predictor.sizes = np.where(sizes > 0, sizes, 1)
        steps, given = 1e-6 * predictor.sizes[: states.shape[1]], predictor.arguments(rows.T)
        A = predictor.update.jacobian(predictor.params, steps, states.T, *given)[1]
        fastest = np.quantile(np.append(_radii(A), 1e-300), 0.9, method="higher")
        self._cut(min(ACCURATE / max(fastest, 1e-300), 2 * self._spacing))

    def paths(self, values: Array, starts: Array) -> list[Prediction]:
        each, own = (
            zip(self._records(values), starts, self._gains, strict=True),
            values[: self._count],
        )
        return [self._predictor.path(record, x, own, gains) for record, x, gains in each]

    def errors(self, paths: list[Prediction]) -> Array:
        """Return what was measured less what was predicted, by rows, with NaN in the gaps."""
        return self.measured - np.vstack([path.outputs for path in paths])

    def slopes(self, values: Array, starts: Array, paths: list[Prediction]) -> Array:
        """Return those of the predictions by the values, and then by their own record's start."""
        n, count, predictor = starts.shape[1], len(values), self._predictor
        own = np.concatenate([predictor.slopes(path) for path in paths])
        found = np.dstack([own[..., n:], np.zeros((*own.shape[:2], len(self.free))), own[..., :n]])
        found = found if self._problem.fits_starts else found[..., :count]
        spacing = np.full(len(self.free), self._spacing)
        steps = _SECANT * np.concatenate([predictor.sizes[n:], 10 * spacing, predictor.sizes[:n]])
        for j in range(found.shape[2]) if predictor.jumps else range(self._count, count):
            move = steps * (np.arange(len(steps)) == j)
            ahead, behind = (
                self.errors(self.paths(values + side * move[:count], starts + side * move[count:]))
                for side in (1, -1)
            )
            secant = (behind - ahead) / (2 * steps[j])
            found[..., j] = np.where(np.isfinite(secant), secant, found[..., j])
        return found

    def by_record(self, rows: Array) -> list[Array]:
        return np.split(rows, self._cuts)

    def _filter(self, estimate: Estimate, speed: float) -> Estimate | None:
        """Take up the filter of this speed. Return None if the predictions are lost."""
        values, starts, noise, *_ = estimate
        self._gains = [
            self._predictor.gains(record, start, values[: self._count], noise, speed)
            if speed
            else None
            for record, start in zip(self._records(values), starts, strict=True)
        ]
        noise = self._noise(self.errors(self.paths(values, starts)))
        return Estimate(values, starts, noise, speed) if np.isfinite(noise).all() else None

    def _noise(self, errors: Array) -> Array:
        seen = np.isfinite(self.measured)
        squares = np.where(seen, errors, 0) ** 2
        return np.maximum(np.sqrt(squares.sum(axis=0) / seen.sum(axis=0)), _FLOOR * self.spread)

    def _improved(self, estimate: Estimate, tolerance: float) -> Estimate:
        """Minimise the weighted errors, with the filter's gains and the weights held."""
        seen, weights = self.by_record(np.isfinite(self.measured)), 1 / estimate.noise
        latest: list[Any] = []

        def measured(rows: Array) -> list[Array]:
            return [part[kept] for part, kept in zip(self.by_record(rows), seen, strict=True)]

        def residuals(values: Array, starts: Array) -> list[Array]:
            latest[:] = values, starts, self.paths(values, starts)
            return measured(self.errors(latest[2]) * weights)

        def slopes() -> list[Array]:
            return measured(-self.slopes(*latest) * weights[:, None])

        guesses = np.pad(self._problem.values, (0, len(self.free)))
        found = minimised(residuals, slopes, estimate[:2], self.bounds, guesses, tolerance)
        noise = self._noise(self.errors(self.paths(found.values, found.starts)))
        converged = found.converged or (noise <= _FLOOR * self.spread).all()
        return Estimate(found.values, found.starts, noise, estimate.speed, bool(converged))

    def _growth(self, path: Prediction) -> float:
        """Return the logarithm of that of the plant's least stable mode, over a whole path."""
        few = slice(None, None, len(path.states) // _EXAMINED + 1)
        radii = _radii(self._predictor.local(path.states[few], path.rows[few])[0])
        logarithms = few.step * np.log(radii.clip(1e-300))
        growing = logarithms.clip(0).sum()
        return float(growing if growing > _UNSTABLE else logarithms.sum())

    def _first(self, values: Array, guesses: list[Array]) -> Estimate:
        """Return the guess at the starts from which the quickest filter predicts best."""
        found = []
        fault = SynthesisError(
            "the plant gives NaN or infinity along the log from the first guess; give params and "
            "an initial_state that are nearer to the truth"
        )
        for starts in guesses:
            try:
                self._resolve(guess := Estimate(values, starts, self.spread))
            except SynthesisError as error:
                fault = error
                continue
            if tried := self._filter(guess, _SPEEDS[0]) or self._filter(guess, 0):
                found.append(tried)
        if not found:
            raise fault
        return min(found, key=_badness)

    def _scanned(self, estimate: Estimate) -> Estimate:
        """Return the best of rough fits across the range of each dead time: it has false minima."""
        period = self._problem.period
        for j in np.flatnonzero(np.ptp(self._problem.delays, axis=0)):
            low, high = self._problem.delays[:, j]
            delays, found = np.linspace(low, high, 2 * _SCANNED + 1)[1::2], []
            if period:
                delays = period * np.arange(np.ceil(low / period - 1e-6), high / period + 1e-6)
                if not 0 < len(delays) <= _MOST_SCANNED:
                    raise ValueError(
                        f"a range in input_delay must hold 1 to {_MOST_SCANNED} whole steps of the "
                        f"plant, not {len(delays)}"
                    )
            for delay in delays:
                self._delays[j] = delay
                values = np.append(estimate.values[: self._count], self._delays[self.free])
                if started := self._filter(estimate._replace(values=values), _SPEEDS[2]):
                    rough = self._improved(started, 1e-2)
                    found.append((_badness(rough), self.delays(rough.values), rough))
            if found:
                _, self._delays, estimate = min(found, key=lambda each: each[0])
        return estimate

    def run(self) -> Estimate:
        values = np.append(self._problem.values, self._delays[self.free])
        self._resolve(first := self._first(values, self._problem.guesses))
        first = self._scanned(first)
        try:
            return self._slowed(first)
        except SynthesisError:
            # A filter can push the states to where the plant is undefined; a simulation cannot.
            self._resolve(first)
            return self._finished(first, 0)

    def _slowed(self, estimate: Estimate) -> Estimate:
        self._resolve(estimate)
        tried, growth = [], -np.inf
        for speed in _SPEEDS:
            if speed == _SPEEDS[1] and growth < _LASTING:
                continue
            if started := self._filter(estimate, speed):
                tried.append(estimate := self._improved(started, 1e-3))
                paths = self.paths(estimate.values, estimate.starts)
                growth = max(map(self._growth, paths))
                self._resolve(estimate, paths)
                if speed < _SPEEDS[0] and growth < _LASTING:
                    break
        if growth < _LASTING:
            return self._finished(estimate, 0)
        best = min(tried, key=_badness)
        if growth < _UNSTABLE and (started := self._filter(estimate, 0)):
            simulated = self._improved(started, 1e-3)
            if _badness(simulated) < _badness(best) + _CLEARLY:
                return self._finished(simulated, 0)
        return self._finished(best, best.speed)

    def _finished(self, estimate: Estimate, speed: float) -> Estimate:
        """Repeat the fit until the weights, the gains and the steps are those of its result."""
        jumps, count = self._predictor.jumps, self._count
        for number in range(12):
            if not (started := self._filter(estimate, speed)):
                break
            estimate = self._improved(started, 1e-3 if jumps else 1e-4 / len(self.measured))
            paths = self.paths(estimate.values, estimate.starts)
            ratios = estimate.noise / started.noise
            steady = np.ptp(np.log(ratios)) < 0.02 and (not speed or ratios.min() > 0.99)
            points = max(_EXAMINED // 4 // len(paths), 4)
            faithful = all(self._predictor.confirm(path, points) for path in paths)
            # Across a jump, a step's error only halves with it, and never gets below the noise.
            moves = np.abs(estimate.values - started.values)[:count]
            settled = (
                jumps and number and (moves <= _SETTLED * np.abs(started.values[:count])).all()
            )
            if (
                faithful
                and estimate.converged
                and (settled or ((steady or jumps) and self._is_accurate(estimate, paths)))
            ):
                return estimate
        reached = assignments(self._predictor.names, estimate.values[:count])
        raise SynthesisError(
            f"the fit did not converge; it ended at {reached}. Give first guesses that are "
            "nearer, or bounds, or estimate fewer parameters; and see that no sensor is stuck"
        )

    def _is_accurate(self, estimate: Estimate, paths: list[Prediction]) -> bool:
        """Return whether steps of half the length predict the same. If not, they are kept."""
        if self._predictor.plant.discrete:
            return True
        errors, longest = self.errors(paths), self._longest
        self._cut(max(record.known[:, 1].max() for record in self._records(estimate.values)) / 2)
        change = self._noise(self.errors(self.paths(estimate.values, estimate.starts)) - errors)
        allowed = _ACCURACY / np.sqrt(len(self.measured)) * estimate.noise
        if not (change <= np.maximum(allowed, _FLOOR * self.spread)).all():
            return False
        self._longest = longest
        return True


def _radii(matrices: Array) -> Array:
    finite = matrices[np.isfinite(matrices).all(axis=(1, 2))]
    return np.abs(np.linalg.eigvals(finite)).max(axis=1)


def _badness(estimate: Estimate) -> float:
    """Return the negative logarithm of the likelihood, but for constants."""
    return float(np.log(estimate.noise).sum())
