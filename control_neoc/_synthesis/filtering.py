"""The choices behind `output_feedback`: the filter's covariances, and the margins for noise."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._errors import SynthesisError, warn
from .._model.reading.arguments import nearest, real_array
from .._problem.sensors import root_of
from .._simulation.linearised import converged
from .._simulation.margins import Margins
from .._simulation.subject import Bench
from .._types import Array, Tick
from .drift import unit_drift
from .estimation import Estimation
from .subjects import subject_of

_SPEEDS = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000)  # units of drift in a sample
_USUAL = 6  # of those, among which one keeps pace with a law
_PACE = 0.5  # with its filter, the loop should settle at this share of the law's own rate
_THIN = 20, 3  # degrees and decibels, below which the user is told
_SATURATED = 1.15  # a quicker filter that passes less than this times the noise is the last
_PEAK = 2.0  # of the sensitivity, beyond which no quicker filter is taken
_JITTER = 0.005  # the share of its size by which a quicker filter's noise may move an input


class _Tried(NamedTuple):
    speed: float
    estimation: Estimation
    margins: Margins
    pace: float  # the rate at which the loop settles, over the law's own
    jitter: float

    @property
    def merit(self) -> tuple[float, float]:
        adequacy = min(self.margins.phase / _THIN[0], self.margins.decibels / _THIN[1], 1)
        return adequacy, round(min(self.pace / _PACE, 1), 2)


def bench_of(estimation: Estimation) -> Bench:
    family = estimation.family
    return Bench(subject_of(family, family.origin.law(), estimation.controller()), None, None)


def designed_filter(
    estimation: Estimation, QN: Any, RN: Any, P0: Any, speed: float | None, tick: Tick
) -> tuple[Estimation, float | None]:
    """Return the design with its filter, and the speed of the drift where `QN` does not give it."""
    sensors = estimation.sensors
    family = estimation.family
    point = estimation.family.problem.nominal
    if RN is None:
        raise TypeError("output_feedback needs RN, the covariance of the sensors' noise")
    noise, size = root_of(RN, "RN", sensors.outputs), len(sensors.start)
    known = size - len(estimation.disturbances)  # the rows that the user can have given
    fastest = np.abs(family.local.unknowns.K @ point.local.B).max() if family.local else 1
    unit = unit_drift(sensors, noise, 0.3 / (max(fastest, np.abs(point.plant_poles).max()) or 1))

    def root(given: Any, name: str, default: Array) -> Array:
        if given is None:
            return default
        rows = size if np.shape(given) == (size, size) else known
        return scipy.linalg.block_diag(
            root_of(given, name, sensors.names[:rows]), default[rows:, rows:]
        )

    # Only a drift that the user gave may widen the ranges of the estimates; ours is not chosen yet.
    estimation.adopt(root(P0, "P0", sensors.first_root()), root(QN, "QN", 0 * unit), noise, tick)
    own_choice = QN is None or (known < size and np.shape(QN) != (size, size))

    if speed and not own_choice:
        raise ValueError("filter_speed has no effect, since QN gives all of the drift")
    bench = bench_of(estimation)
    sizes = np.fmin(bench.subject.input_scale, np.ptp(bench.subject.input_limits, axis=0) / 2)

    def tried(speed: float) -> _Tried:
        tick(0.9, "choosing the filter's speed")
        kalman = replace(estimation.kalman, process_root=root(QN, "QN", speed * unit))
        candidate = estimation.tuned(started(estimation, kalman) if P0 is None else kalman)
        linear = bench.linear(controller=candidate.controller())
        pace = linear.decay / max(bench.subject.decay or 0, 1e-300)
        jitter = float((linear.input_spread(noise) / sizes).max())
        return _Tried(speed, candidate, linear.margins(with_disk=False), pace, jitter)

    if speed or not own_choice:
        best = tried(speed or 1)
    else:
        best = _chosen(tried, quick=bool(estimation.disturbances))
    chosen, margins = best.estimation, best.margins
    if not margins.phase:
        fault = "with its filter, the loop is unstable on its own model"
        if QN is None and not speed:
            raise SynthesisError(
                f"{fault}, at every speed of the filter; name other disturbances=, or give QN"
            )
        chosen.unstable = True
        warn(f"{fault}; try other covariances, or leave QN and filter_speed to be chosen")
    elif margins.phase < _THIN[0] or margins.decibels < _THIN[1]:
        warn(
            f"with its filter, the loop has thin margins ({margins.phase:.3g} degrees, "
            f"{margins.decibels:.2g} dB), so a small error in the model may destabilise it; see "
            "margins(), and try other covariances or a larger R"
        )
    return chosen, best.speed if own_choice else None


def _chosen(tried: Callable[[float], _Tried], quick: bool) -> _Tried:
    """Return the slowest filter that keeps pace with the law.

    Against loads it must be `quick`: then it is sped up as far as the noise and the margins allow.
    """
    found = []
    for speed in _SPEEDS[:_USUAL]:
        found.append(tried(speed))
        if found[-1].merit == (1, 1):
            break
    best = max(found, key=lambda each: each.merit)
    peak = max(_PEAK, best.margins.peak)
    while quick and best.speed < _SPEEDS[-1] and best.jitter < _JITTER:
        quicker = tried(_SPEEDS[_SPEEDS.index(best.speed) + 1])
        if (
            quicker.merit[0] < best.merit[0]
            or quicker.margins.peak > peak
            or quicker.jitter > _JITTER
        ):
            break
        best, gained = quicker, quicker.jitter / max(best.jitter, 1e-300)
        if gained < _SATURATED:  # it believes its sensors wholly by now
            break
    return best


def started(estimation: Estimation, kalman: Any) -> Any:
    """With set points, the first measurement places the estimate, so its doubt is the lasting one.

    That in an estimated parameter stays, since one measurement says little of it.
    """
    problem = estimation.family.problem
    if not problem.targets:
        return kalman
    P = _lasting(estimation, kalman)
    rows = slice(kalman.nplant, kalman.nplant + len(estimation.parameters))
    P[rows, rows] += np.diag(np.linalg.norm(estimation.sensors.first_root()[rows], axis=1) ** 2)
    return replace(kalman, start_root=root_of((P + P.T) / 2, "P0", estimation.sensors.names))


def _lasting(estimation: Estimation, kalman: Any) -> Array:
    """Return the covariance on which a filter settles at the trim."""
    point = estimation.family.problem.nominal
    at_trim = kalman.start[:, None], point.u[:, None]
    found = converged(kalman, estimation.sensors.model(), *at_trim, point.timebase.discrete)
    return found @ found.T if point.timebase.discrete else found


def read_margins(estimation: Estimation, margin: Any) -> Array:
    """Return how far inside each limit to stay: by name, or in deviations of the noise."""
    problem, kalman = estimation.family.problem, estimation.kalman
    names, point = problem.constraints.names, problem.nominal
    if isinstance(margin, Mapping):
        for name in margin.keys() - set(names):
            raise ValueError(f"margin names the unknown limit {name!r}{nearest(name, names)}")
        margins = real_array([margin.get(name, 0) for name in names], "margin")
    elif (count := real_array(margin, "margin")).ndim:
        raise TypeError(
            f"margin must be a number of standard deviations or a dict, not {margin!r:.60}"
        )
    elif not (count and names):
        margins = count * np.ones(len(names) + 1)
    else:
        n = len(point.x)
        slopes = problem.constraints.quantities.jacobian(
            point.params, 1e-6 * problem.scale, point.x[:, None], point.u[:, None]
        )[1][0]
        margins = count * np.sqrt(np.diag(slopes @ _lasting(estimation, kalman)[:n, :n] @ slopes.T))
    if (margins < 0).any():
        raise ValueError("margin must not be negative")
    for j in np.flatnonzero(margins[: len(names)] >= np.abs(point.room.quantities).min(axis=0)):
        raise ValueError(f"a margin of {margins[j]:.4g} leaves {names[j]} no room beside its trim")
    return margins[: len(names)]
