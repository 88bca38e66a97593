"""A controller's filter, alone, along a log."""

import numpy as np

from .._model.reading.logs import Log
from .._numerics.integration import integrate_through
from .._runtime.links.filter import Filter, FilterModel, by_run
from .._types import Array
from .subject import Subject


def replayed(subject: Subject, log: Log) -> tuple[Array, Array]:
    """Return the estimates and their standard deviations, with a column for each sample."""
    controller, estimator = subject.controller, subject.controller.estimator
    assert estimator
    signals = np.array([subject.params[name] for name in controller.signals], float)[:, None]
    kalman, model = estimator.kalman, estimator.model(signals)
    if not (period := controller.layout.timebase.period):
        return _continuous(kalman, model, log)
    estimate, spread, rows = kalman.start[:, None], by_run(kalman.start_root), []
    u, y = log.u.T[..., None], log.y.T[..., None]
    if estimator.settled and np.isfinite(y[0]).all():
        estimate = estimator.settled(y[0], signals, u[0])[0]
    for k, steps in enumerate([*log.steps(period), 0]):
        estimate, spread = kalman.corrected(model, estimate, spread, y[k], u[max(k - 1, 0)])
        rows.append((estimate[:, 0], np.linalg.norm(spread[..., 0], axis=1)))
        for _ in range(steps):
            estimate, spread = kalman.predicted(model, estimate, spread, u[k])
    return tuple(np.transpose(rows, (1, 2, 0)))


def _continuous(kalman: Filter, model: FilterModel, log: Log) -> tuple[Array, Array]:
    """The measurements are joined by straight lines."""
    size, slopes = len(kalman.start), np.diff(log.y) / np.diff(log.t)

    def rate(t: Array, both: Array, _: Array, k: Array) -> Array:
        y, P = log.y[:, k] + (t - log.t[k]) * slopes[:, k], both[size:].reshape(size, size, -1)
        change, drift = kalman.rates(model, both[:size], P, y, log.u[:, k])
        return np.concatenate([change, drift.reshape(size * size, -1)])

    sizes = np.linalg.norm(kalman.start_root, axis=1) + 1e-12
    start = np.append(kalman.start, kalman.start_root @ kalman.start_root.T)[:, None]
    scale = np.append(sizes, 1e-4 * np.outer(sizes, sizes))
    both = integrate_through(rate, start, log.t, scale, 1e-6)[..., 0]
    return kalman.inside(both[:size]), np.sqrt(np.abs(both[size :: size + 1]))
