"""A controller's filter, alone, along a log."""

import numpy as np

from .._reading.logs import Log
from .._runtime.filter import by_run
from .._types import Array
from .simulation import integrated
from .subject import Subject


def replayed(subject: Subject, log: Log) -> tuple[Array, Array]:
    """Return the estimates and their standard deviations, with a column for each sample."""
    controller, estimator, period = (
        subject.controller,
        subject.controller.estimator,
        subject.controller.layout.timebase.period,
    )
    assert estimator
    signals = np.array([subject.params[name] for name in controller.signals], float)[:, None]
    kalman, model, rows = estimator.kalman, estimator.model(signals), []
    estimate, spread, size = kalman.start[:, None], by_run(kalman.start_root), len(kalman.start)
    u, y = log.u[:, :, None].swapaxes(0, 1), log.y[:, :, None].swapaxes(0, 1)
    if period:
        if estimator.settled and np.isfinite(y[0]).all():
            estimate = estimator.settled(y[0], signals, u[0])[0]
        for k, steps in enumerate([*log.steps(period), 0]):
            estimate, spread = kalman.corrected(model, estimate, spread, y[k], u[max(k - 1, 0)])
            rows.append((estimate[:, 0], np.linalg.norm(spread[..., 0], axis=1)))
            for _ in range(steps):
                estimate, spread = kalman.predicted(model, estimate, spread, u[k])
        return tuple(np.transpose(rows, (1, 2, 0)))
    doubts = np.linalg.norm(kalman.start_root, axis=1) + 1e-12
    both, scale = (
        np.append(estimate, kalman.start_root @ kalman.start_root.T)[:, None],
        np.append(doubts, 1e-4 * np.outer(doubts, doubts)),
    )
    for k, span in enumerate([*np.diff(log.t), 0]):
        rows.append((kalman.inside(both[:size])[:, 0], np.sqrt(np.abs(both[size :: size + 1, 0]))))

        def rate(elapsed: float, z: Array, k: int = k, span: float = span) -> Array:
            measured = y[k] + elapsed / span * (y[k + 1] - y[k])
            change, drift = kalman.rates(
                model, z[:size], z[size:].reshape(size, size, 1), measured, u[k]
            )
            return np.concatenate([change, drift.reshape(-1, 1)])

        both = integrated(rate, both, span, scale) if span else both
    return tuple(np.transpose(rows, (1, 2, 0)))
