"""The domain of a design that is given only its set points: the steps between those."""

import numpy as np
import scipy.linalg

from ..._numerics.arrays import increment, scattered
from ..._numerics.matrix_equations import unreached_directions
from ..._numerics.riccati import solve_riccati
from ..._numerics.sampling import cube_points
from ..._types import Array, Params
from ..domain import Domain
from ..regulator import OperatingPoint
from .targets import Targets

_STEPS = 40  # between set points, that stand for a domain
_TRANSIENT = 0.7  # the share of its limits that the motion of such a step uses


def other_trims(targets: Targets, nominal: Params) -> Array:
    """Return the trims of set points from across their ranges."""
    ranges = targets.setpoints.ranges
    low, high = np.transpose(list(ranges.values()))
    values = low + (high - low) * cube_points(len(ranges), _STEPS, 0, _STEPS // 4).T
    found = (
        targets.solved(nominal | dict(zip(ranges, row, strict=True))) for row in values.tolist()
    )
    return np.transpose([target.x for target in found if target.size[0] < 1e-8])


def with_transients(point: OperatingPoint, domain: Domain) -> Domain:
    """Add to a domain of steps the states on their way, and those that a disturbance may cause."""
    assert domain.samples is not None
    if not (riccati := solve_riccati(point.local)):
        return domain
    constraints, steps = point.problem.constraints, domain.scale[:, None] * domain.samples
    moves = _under_lqr(point, riccati.K, riccati.lyapunov.poles, steps)
    moves += _beyond_inputs(point, domain.scale, steps.shape[1])
    halfway, u = 0.5 * steps[:, ::-1], np.tile(point.u[:, None], steps.shape[1])
    for _ in range(_STEPS if constraints.on_states.any() else 0):  # a circle starts out flat
        values = constraints.quantities(point.params, point.x[:, None] + halfway + moves, u)
        usage = point.usage(values)[constraints.on_states]
        moves *= np.where(usage.max(axis=0) > _TRANSIENT, _TRANSIENT, 1)
    return Domain.from_states(np.hstack([steps, halfway + moves]), domain.scale)


def _under_lqr(point: OperatingPoint, K: Array, poles: Array, steps: Array) -> Array:
    """Return a state from the motion of each step, slowed to keep the limits."""
    problem, n, loop = point.problem, len(steps), point.local.A - point.local.B @ K
    if point.timebase.discrete:
        loop = np.linalg.matrix_power(loop, max(int(0.1 / (1 - np.abs(poles).max())), 1))
    else:
        loop = scipy.linalg.expm(loop / (10 * np.abs(poles.real).min()))
    starts = problem.padded(steps)
    run = np.array([np.linalg.matrix_power(loop, k) @ starts for k in range(_STEPS // 2)])
    du = -K @ run
    usage = (du / point.authority[:, None, :, None]).max(axis=(0, 1, 2))
    if problem.constraints.names:
        for dx, move in zip(run[:, :n], du, strict=True):
            x, u = point.x[:, None] + 1e-4 * dx, point.u[:, None] + 1e-4 * problem.picks @ move
            slopes = 1e4 * point.usage(problem.constraints.quantities(point.params, x, u))
            usage = np.maximum(usage, slopes.max(axis=0))
    order = np.arange(steps.shape[1])
    return run[order % (len(run) - 1) + 1, :n, order].T * _TRANSIENT / np.maximum(usage, 1)


def _beyond_inputs(point: OperatingPoint, scale: Array, count: int) -> Array:
    """Return moves in any directions that no input reaches, and so no step."""
    local = point.plain.scaled(scale, point.problem.input_scale)
    A = increment(local.A, np.eye(len(scale)), local.discrete)
    directions = unreached_directions(A, local.B)
    return _TRANSIENT * scale[:, None] * (directions @ directions.T @ scattered(len(scale), count))
