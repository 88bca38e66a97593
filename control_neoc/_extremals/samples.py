"""What extremals teach about the optimal law, point by point.

A law that errs by e along its run costs about the sum of e'H e / 2 more than the optimum, where
H is the curvature of the cost to go by the input. So each point is weighted by H over its
run's cost, and a fit's loss is the share of cost that it is expected to add.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._checks.direct import Extremals
from .._numerics.ilqr import Paths
from .._numerics.riccati import Riccati
from .._problem.limits import SLACK
from .._tuning.solution import Unknowns
from .._types import Array
from .plans import Plan

RECOVERABLE = 0.1  # runs that must pass a limit by less than this show how to get back
_LESSER = 0.03  # and have this weight
_SPENT = 3e-6  # of a run's cost; what follows is LQR, which the law is there by construction

_TOUCHING, _APPROACHING = 0.002, 0.1  # of a limit's room, short of it: a step's end and its start
_PAST_WEIGHT = 0.3  # of a point past a limit, beside the one that it comes from
_GOLDEN = 0.618034  # its multiples, less whole numbers, spread evenly


class Samples(NamedTuple):
    """Scaled states and inputs, with a row for each point."""

    z: Array
    remainder: Array  # the optimal input less LQR's
    side: Array  # -1 or 1 where an input is at its limit, so that going further is no error
    weight: Array
    ahead: Array  # the share of its run's cost that is still to come
    log_ratio: Array  # of the cost to go, over LQR's
    linear: Array  # the share of the linear terms that acts there
    shares: Array  # of each parameter's span, where the slopes are learned too

    @classmethod
    def joined(cls, parts: Sequence["Samples"]) -> "Samples":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def samples_of(
    extremals: Extremals, local: Unknowns, riccati: Riccati, fade: Array, plan: Plan, shares: Array
) -> Samples:
    """Return the points of some extremals, for a law whose LQR part has the K and S of `local`."""
    stages, paths, problem = extremals.stages, extremals.paths, extremals.stages.condition.problem
    period, h = stages.condition.timebase.period, np.diff(stages.mesh.times)[:, None]
    low, high = stages.bounds[:, :, None]
    with np.errstate(all="ignore"):
        z = stages.fold(stages.acting_states(paths).transpose(1, 0, 2)).transpose(1, 2, 0)
        dx = z * problem.units
        linear = 1 / (1 + dx**2 @ fade)
        side = (paths.inputs >= high) * 1.0 - (paths.inputs <= low)
        limit = np.where(side > 0, high, np.where(side < 0, -low, 0))
        pressure = np.nan_to_num(side * paths.pressures / limit).clip(0, plan.most_pressure)
        demand = paths.inputs + side * limit * np.minimum(pressure, plan.margin)
        remainder = demand.mT + linear[..., None] * dx @ local.K.T / problem.input_scale
        # A long interval has curvature of its own, so only the excess over that at the trim counts.
        resting = Paths.through(
            stages, np.zeros_like(paths.states[..., :1]), np.zeros_like(paths.inputs[..., :1])
        )
        common = np.fmax(
            np.nanquantile(paths.curvatures, 0.3, axis=2, keepdims=True), resting.curvatures
        )
        excess = np.minimum(paths.curvatures, plan.stiffest * common) / resting.curvatures
        usual = (np.diag(riccati.input_hessian) * problem.input_scale**2)[:, None] * (
            h / (period or 1)
        )[:, None]
        beyond = np.maximum(extremals.overshoot, 0)
        trusted = (
            extremals.arrived * (beyond < RECOVERABLE) * (_LESSER + 1 / (1 + (beyond / SLACK) ** 4))
        )
        cost = paths.cost - stages.penalties(paths)
        weight = (
            usual
            * excess
            * (1 + plan.emphasis * pressure)
            * trusted
            / (cost + 0.02 * np.median(cost))
        )
        to_go = (
            np.cumsum(paths.costs[::-1], axis=0)[:0:-1] - (1 - period / h) / 2 * paths.costs[:-1]
        )
        to_go = np.minimum(to_go, cost)  # a penalty is no part of the value
        predicted = np.einsum("tki,tki->tk", dx @ local.S, dx)
        log_ratio = np.log(1.001 * to_go / (predicted + 1e-3 * to_go))
        by_step = (
            z,
            remainder,
            side.mT,
            weight.mT,
            to_go / cost,
            log_ratio,
            linear,
            np.broadcast_to(shares, (*to_go.shape, len(shares))),
        )
    kept = np.isfinite(z.sum(axis=2) + remainder.sum(axis=2) + log_ratio) & (weight > 0).all(axis=1)
    kept &= to_go > _SPENT * cost
    points = Samples(*(part[kept] for part in by_step))
    if not (plan.past and stages.limited.size and kept.any()):
        return points
    return Samples.joined([points, _past_limits(extremals, points, kept, local, plan)])


def _past_limits(
    extremals: Extremals, points: Samples, kept: Array, local: Unknowns, plan: Plan
) -> Samples:
    """Return the points at a state limit, moved past it under their extremal's own feedback.

    No extremal goes there, so nothing else would teach the law to turn a run back.
    """
    stages, paths, problem = extremals.stages, extremals.paths, extremals.stages.condition.problem
    usage = stages.usage(paths.states) - stages.penalty.onset
    touching = (usage[1:] > -_TOUCHING) & (usage[:-1] > -_APPROACHING)
    rows, limit = np.nonzero(touching.transpose(0, 2, 1)[kept])
    step, run = (index[rows] for index in np.nonzero(kept))
    state, count = stages.limited[limit], np.arange(len(rows))
    shares = (step + 7 * run) * _GOLDEN % 1  # tied to the point, so that nearby fits agree
    moves = np.zeros((len(rows), points.z.shape[1]))
    moves[count, state] = paths.states[step + 1, state, run] * plan.past * shares
    inputs = paths.inputs[step, :, run] + np.einsum(
        "kjr,kr->kj", paths.gains[step, :, :, run], moves
    )
    (low, high), near = stages.bounds, Samples(*(part[rows] for part in points))
    z, demand = near.z + moves, inputs.clip(*stages.bounds * (1 + plan.margin))
    return near._replace(
        z=z,
        remainder=demand
        + near.linear[:, None] * z * problem.units @ local.K.T / problem.input_scale,
        side=(inputs >= high) * 1.0 - (inputs <= low),
        weight=_PAST_WEIGHT * np.minimum(near.weight, np.quantile(points.weight, 0.8)),
    )
