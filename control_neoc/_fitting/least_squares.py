"""The parameters and starts that predict some logs best, by the prediction-error method.

A quick filter's predictions have few false minima, so the search starts with those, and then
slows the filter. It ends with none, which fits the simulation, unless the plant is unstable.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from .._errors import SynthesisError, assignments
from .._numerics.arrays import unbounded
from .._reading.logs import Log
from .._types import Array
from .predictor import Prediction, Predictor, Record

_SPEEDS = 1.0, 0.03, 1e-3  # of the filters, in units of drift
_UNSTABLE = 5  # the logarithm of a growth over one record, with which a simulation is no use
_REACH = 0.5  # of h |pole| in a step of Runge and Kutta's method
_ACCURACY = 0.03  # of a sensor's noise: what halving the steps may change
_FLOOR = 1e-6  # of an output's spread: the least noise that is believed
_EXAMINED = 200  # points of a path, at which the poles are found
_MOST_ROWS, _MOST_EVALUATIONS = 2_000_000, 100


class Estimate(NamedTuple):
    values: Array
    starts: Array  # by rows
    noise: Array  # the root mean square of each output's errors
    speed: float = 0.0  # of the filter; zero for a simulation
    converged: bool = False


class Identification:
    def __init__(self, predictor: Predictor, logs: list[Log], bounds: Array) -> None:
        self._predictor, self._logs, self._bounds = predictor, logs, bounds
        self.measured = np.hstack([log.y for log in logs]).T
        self.spread = np.nanstd(self.measured, axis=0) + 1e-9 * np.nanmax(
            abs(self.measured), axis=0
        )
        self.spread[self.spread == 0] = 1
        self._gains: list[Array | None] = [None] * len(logs)
        self._cut(np.inf)

    def _cut(self, longest: float) -> None:
        """Divide the logs into steps no longer than this."""
        plant, self._longest = self._predictor.plant, longest
        if plant.discrete:
            steps = [np.array(log.steps(_period(plant.dt, log))) for log in self._logs]
        else:
            steps = [np.ceil(np.diff(log.t) / longest - 1e-6).clip(1) for log in self._logs]
        if sum(map(np.sum, steps)) > max(_MOST_ROWS, 8 * len(self.measured)):
            raise SynthesisError(
                f"the plant needs steps of {longest:.3g} to be simulated, which are too many for "
                "this log; leave its fastest modes out of the model, or fit a shorter log"
            )
        self._records = list(map(Record.of, self._logs, steps))

    def _resolve(self, estimate: Estimate, paths: list[Prediction] | None = None) -> None:
        """Make the steps short enough for the plant's poles along some paths, or at the starts."""
        predictor, states = self._predictor, estimate.starts
        rows = np.array([np.append(estimate.values, each.known[0]) for each in self._records])
        if paths:
            few = slice(None, None, sum(len(path.rows) for path in paths) // _EXAMINED + 1)
            states = np.vstack([path.states[few] for path in paths])
            rows = np.vstack([path.rows[few] for path in paths])
        sizes = np.append(np.abs(states).max(axis=0), np.abs(estimate.values))
        predictor.sizes = np.where(sizes > 1e-9, sizes, 1)
        steps, given = 1e-6 * predictor.sizes[: states.shape[1]], predictor.arguments(rows.T)
        A = predictor.update.jacobian(predictor.params, steps, states.T, *given)[1]
        fastest = np.quantile(np.append(_radii(A), 1e-300), 0.9, method="higher")
        usual = np.median(np.concatenate([np.diff(log.t) for log in self._logs]))
        self._cut(min(_REACH / max(fastest, 1e-300), 2 * usual))

    def paths(self, values: Array, starts: Array) -> list[Prediction]:
        each = zip(self._records, starts, self._gains, strict=True)
        return [self._predictor.path(record, x, values, gains) for record, x, gains in each]

    def errors(self, paths: list[Prediction]) -> Array:
        """Return what was measured less what was predicted, by rows, with NaN in the gaps."""
        each = zip(paths, self._records, strict=True)
        return self.measured - np.vstack([path.outputs[record.samples] for path, record in each])

    def slopes(self, paths: list[Prediction]) -> Array:
        """Return those of the predictions by the parameters, and then by each record's start."""
        count, n, first = len(self._predictor.names), paths[0].states.shape[1], 0
        whole = np.zeros((*self.measured.shape, count + n * len(paths)))
        for k, (path, record) in enumerate(zip(paths, self._records, strict=True)):
            own = whole[first:][: len(record.samples)]
            found = self._predictor.slopes(path, record.samples)
            own[..., :count], own[..., count + k * n :][..., :n] = found[..., n:], found[..., :n]
            first += len(own)
        return whole

    def _filter(self, estimate: Estimate, speed: float) -> Estimate | None:
        """Take up the filter of this speed. Return None if the predictions are lost."""
        values, starts, noise, *_ = estimate
        self._gains = [
            self._predictor.gains(record, start, values, noise, speed) if speed else None
            for record, start in zip(self._records, starts, strict=True)
        ]
        noise = self._noise(self.errors(self.paths(values, starts)))
        return Estimate(values, starts, noise, speed) if np.isfinite(noise).all() else None

    def _noise(self, errors: Array) -> Array:
        seen = np.isfinite(self.measured)
        squares = np.where(seen, errors, 0) ** 2
        return np.maximum(np.sqrt(squares.sum(axis=0) / seen.sum(axis=0)), _FLOOR * self.spread)

    def _improved(self, estimate: Estimate, tolerance: float) -> Estimate:
        """Minimise the weighted errors, with the filter's gains and the weights held."""
        seen, count = np.isfinite(self.measured), len(estimate.values)
        latest: list[Prediction] = []

        def residuals(unknowns: Array) -> Array:
            latest[:] = self.paths(unknowns[:count], unknowns[count:].reshape(len(self._logs), -1))
            return (self.errors(latest) / estimate.noise)[seen]

        def jacobian(_: Array) -> Array:  # SciPy asks for it where it has just evaluated
            found = -(self.slopes(latest) / estimate.noise[:, None])[seen]
            if not np.isfinite(found).all():
                raise FloatingPointError
            return found

        free = unbounded(estimate.starts.size)
        try:
            found = least_squares(
                residuals,
                np.append(estimate.values, estimate.starts),
                jacobian,
                np.hstack([self._bounds, free]),
                x_scale="jac",
                ftol=tolerance,
                xtol=1e-12,
                gtol=None,
                max_nfev=_MOST_EVALUATIONS,
            )
        except FloatingPointError:
            return estimate
        errors = np.zeros(seen.shape)
        errors[seen] = found.fun
        values, starts = found.x[:count], found.x[count:].reshape(estimate.starts.shape)
        noise = self._noise(errors * estimate.noise)
        converged = found.success or (noise <= _FLOOR * self.spread).all()
        return Estimate(values, starts, noise, estimate.speed, bool(converged))

    def _is_unstable(self, path: Prediction) -> bool:
        few = slice(None, None, len(path.states) // _EXAMINED + 1)
        radii = _radii(self._predictor.local(path.states[few], path.rows[few])[0])
        return bool(few.step * np.log(np.maximum(radii, 1)).sum() > _UNSTABLE)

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

    def run(self, values: Array, guesses: list[Array]) -> Estimate:
        first = self._first(values, guesses)
        try:
            return self._slowed(first)
        except SynthesisError:
            # A filter can push the states to where the plant is undefined; a simulation cannot.
            self._resolve(first)
            return self._finished(first, 0)

    def _slowed(self, estimate: Estimate) -> Estimate:
        self._resolve(estimate)
        tried, unstable = [], False
        for speed in _SPEEDS:
            if started := self._filter(estimate, speed):
                tried.append(estimate := self._improved(started, 1e-3))
                paths = self.paths(estimate.values, estimate.starts)
                unstable = any(map(self._is_unstable, paths))
                self._resolve(estimate, paths)
                if speed < _SPEEDS[0] and not unstable:
                    break
        if unstable:
            estimate = min(tried, key=_badness)
        return self._finished(estimate, estimate.speed if unstable else 0)

    def _finished(self, estimate: Estimate, speed: float) -> Estimate:
        """Repeat the fit until the weights, the gains and the steps are those of its result."""
        for _ in range(12):
            if not (started := self._filter(estimate, speed)):
                break
            estimate = self._improved(started, 1e-4 / len(self.measured))
            paths = self.paths(estimate.values, estimate.starts)
            ratios = estimate.noise / started.noise
            steady = np.ptp(np.log(ratios)) < 0.02 and (not speed or ratios.min() > 0.99)
            faithful = all(self._predictor.confirm(path) for path in paths)
            if faithful and steady and self._is_accurate(estimate, paths) and estimate.converged:
                return estimate
        reached = assignments(self._predictor.names, estimate.values)
        raise SynthesisError(
            f"the fit did not converge; it ended at {reached}. Give first guesses that are "
            "nearer, or bounds, or estimate fewer parameters"
        )

    def _is_accurate(self, estimate: Estimate, paths: list[Prediction]) -> bool:
        """Return whether steps of half the length predict the same. If not, they are kept."""
        if self._predictor.plant.discrete:
            return True
        errors, kept = self.errors(paths), (self._longest, self._records, self._gains)
        self._cut(min(self._longest, max(record.known[:, 1].max() for record in kept[1])) / 2)
        self._gains = list(map(_moved, kept[2], kept[1], self._records))
        change = self._noise(self.errors(self.paths(estimate.values, estimate.starts)) - errors)
        if not (change <= np.maximum(_ACCURACY * estimate.noise, _FLOOR * self.spread)).all():
            return False
        self._longest, self._records, self._gains = kept
        return True


def _moved(gains: Array | None, old: Record, new: Record) -> Array | None:
    if gains is None:
        return None
    moved = np.zeros((len(new.y), gains.shape[1]))
    moved[new.samples] = gains[old.samples]
    return moved


def _period(dt: float | bool, log: Log) -> float:
    return float(np.diff(log.t).min()) if dt is True else dt


def _radii(matrices: Array) -> Array:
    finite = matrices[np.isfinite(matrices).all(axis=(1, 2))]
    return np.abs(np.linalg.eigvals(finite)).max(axis=1)


def _badness(estimate: Estimate) -> float:
    """Return the negative logarithm of the likelihood, but for constants."""
    return float(np.log(estimate.noise).sum())
