"""What extremals teach about the optimal law, point by point.

A law that errs by e along its run costs about the sum of e'H e / 2 more than the optimum, where
H is the curvature of the cost to go by the input. So each point is weighted by H over its
run's cost, and a fit's loss is the share of cost that it is expected to add.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._problem.guard_design import dynamics, held_at
from ..._problem.laws.feedback import Feedback
from ..._problem.regulator import OperatingPoint
from ..._trajectories.direct import Neighbourhood, PressedRuns
from ..._trajectories.ilqr import sweep
from ..._trajectories.transcription import Transcription
from ..._types import Array

RECOVERABLE = 0.1  # runs that must pass a limit by less than this show how to get back
_LESSER = 0.003  # the weight of such a run, beside 1 for a run that keeps its limits
_SLIGHT = 0.003  # of a limit's room: the overshoot at which a run's weight has fallen to a half
_SPENT = 3e-6  # a run is learned until this share of its cost is left; LQR is right from there on
_CONVERGED = 3e-4  # a run that could still save this share of its cost gives no reliable slopes
_MARGIN = 0.5  # the law is asked to go up to this share of an input's reach past an active bound
_MOST_PRESSURE = 10  # a point's weight grows with its bound's multiplier, up to this many margins
_STIFFEST = 100  # the cap on a point's curvature, over the usual; else a few points rule the fit
_FELT = 2  # the same cap when a gap is estimated, since a law's own runs avoid stiffer points
_TOUCHING = 3e-3  # within this share of its room from a limit, the guard decides the input
_LEANING = 0.05  # the law is asked to push against the guard by this share of an input's reach
_NEARBY = 0.04  # du/dx is sampled over a move of this share of a state's size
_LINEAR = 0.05  # the move is shortened if it changes an input by more than this share of its reach


class Samples(NamedTuple):
    """Scaled states and inputs, with a row for each point."""

    z: Array
    demand: Array  # the optimal input, and a little more where a limit holds it back
    side: Array  # -1 or 1 where an input is at its bound, so that going further is no error
    normal: Array  # likewise, the direction in which the guard holds it back; or zero
    weight: Array
    ahead: Array  # the share of its run's cost that is still to come
    to_go: Array  # and that cost
    slopes: Array  # (points, parameters, m + 1): what the weights must add to the law and value
    slope_weight: Array
    offset: Array  # (points, parameters): in spans, from the nominal parameters to the point's
    nearby: Array  # a small move of z
    nearby_change: Array  # what du/dx makes of that move
    nearby_weight: Array

    @classmethod
    def joined(cls, parts: Sequence["Samples"]) -> "Samples":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def errors(self, law: Feedback) -> Array:
        """Return those of a law's scaled demand, and of the logarithm of its value."""
        problem = law.point.problem
        dx = (self.z * problem.units).T
        value = np.log((law.value(dx) + 1e-3 * self.to_go) / (1.001 * self.to_go))
        return np.column_stack([law.deviation(dx).T / problem.input_scale - self.demand, value])

    def binding(self, errors: Array) -> Array:
        """Return the part of some errors in the demand that no limit takes away."""
        errors = errors * (self.side * errors <= 0)
        return errors - self.normal * (self.normal * errors).sum(axis=1, keepdims=True).clip(0)


class TrainingData:
    """The points of some extremals. `curvature` is H at the trim, per sample or unit of time."""

    def __init__(self, near: Neighbourhood, curvature: Array) -> None:
        self._near, self.extremals = near, near.extremals
        stages, paths, pressures = near.pressed_runs
        self.stages, h = stages, np.diff(stages.mesh.times)[:, None, None]
        with np.errstate(all="ignore"):
            low, high = stages.box(paths.states[:-1])
            self._side = (paths.inputs >= high - 1e-12) * 1.0 - (paths.inputs <= low + 1e-12)
            used = np.nanquantile(np.abs(paths.inputs).max(axis=0), 0.9, axis=1)
            self._reach = np.fmax(used, 0.1 * stages.reach)
            self._margin = _MARGIN * self._reach[:, None]
            self._pressure = np.nan_to_num(self._side * pressures / self._margin).clip(0)
            self._z, self._to_go = _points(near.pressed_runs)
            # A long interval has curvature of its own, so only the excess over that at rest counts.
            resting = sweep(stages, *(0 * part[..., :1] for part in paths[:2])).curvatures
            own = near.sweep.curvatures
            common = np.fmax(np.nanquantile(own, 0.3, axis=2, keepdims=True), resting)
            self._stiffness = own.clip(0.2 * resting, _STIFFEST * common) / resting
            beyond = np.maximum(self.extremals.overshoot, 0)
            trusted = self.extremals.arrived * (beyond < RECOVERABLE)
            trusted = trusted * (_LESSER + 1 / (1 + (beyond / _SLIGHT) ** 4))
            self.cost = cost = paths.cost - stages.penalties(paths).sum(axis=0)
            self._unfinished = np.abs(near.sweep.expected) / (_CONVERGED * cost)
            trusted = trusted / (1 + self._unfinished / 10)
            usual = curvature[:, None] * h / (stages.point.timebase.period or 1)
            self._weight = usual * trusted / (cost + 0.02 * np.median(cost))
            sound = np.isfinite(self._z.sum(axis=1) + (self._stiffness * self._weight).sum(axis=1))
            self._kept = sound & trusted.astype(bool) & (self._to_go > _SPENT * cost)
        self.runs = np.nonzero(self._kept)[1]  # of each point

    def _rows(self, by_step: Array) -> Array:
        """Turn (N, ..., k) into a row for each point."""
        return np.moveaxis(by_step, -1, 1)[self._kept]

    @cached_property
    def samples(self) -> Samples:
        pressure, side, z = map(self._rows, (self._pressure, self._side, self._z))
        inputs, to_go = map(self._rows, (self._near.pressed_runs.paths.inputs, self._to_go))
        normal = guard_normals(self.stages.point, z, inputs) * (side == 0)
        margin = self._margin[:, 0]
        normal /= np.linalg.norm(normal, axis=1, keepdims=True) + 1e-300
        demand = inputs + side * margin * pressure / (1 + pressure)
        # Where the guard decides the input, the penalty's curvature must not weight the fit.
        stiffness = np.where(normal.any(axis=1, keepdims=True), 1, self._rows(self._stiffness))
        weight = self._rows(self._weight) * stiffness
        unfinished = self._unfinished[self.runs, None]
        return Samples(
            z,
            demand + _LEANING * normal * np.abs(normal @ self._reach[:, None]),
            side,
            normal,
            # Leaving a bound costs in proportion to the pressure on it, not only its square.
            weight * (1 + np.minimum(pressure, _MOST_PRESSURE)),
            (to_go / self.cost[self.runs]).clip(0, 1),
            to_go,
            np.zeros((len(z), 0, len(margin) + 1)),
            weight / (1 + pressure) ** 2 / (1 + unfinished**2),
            np.zeros((len(z), len(self.stages.problem.parameters.varied))),
            *(np.zeros(part.shape, np.float32) for part in (z, demand, demand)),
        )

    def shortfall(self, law: Feedback, runs: Array) -> float:
        """Return the share of cost that a law's errors add, over the chosen runs."""
        problem, point, samples = self.stages.problem, self.stages.point, self.samples
        chosen = runs[self.runs]
        u = law(self.stages.motion.states(samples.z[chosen].T)) - point.u[:, None]
        parts = self._near.pressed_runs.paths.inputs, self._pressure, self._weight, self._stiffness
        inputs, pressure, weight, stiffness = (self._rows(part)[chosen] for part in parts)
        errors = np.abs(u[problem.controlled].T / problem.input_scale - inputs)
        curvature = weight * np.minimum(stiffness, _FELT)
        losses = curvature * errors * (errors + 2 * pressure * self._margin[:, 0])
        return float(np.nansum(losses) / max(runs.sum(), 1))

    def with_state_slopes(self, rng: np.random.Generator) -> Samples:
        """Return the samples with du/dx along a random move, where the law is smooth."""
        stages, samples = self.stages, self.samples
        if stages.problem.constraints.names:  # a limit ahead makes a corner that du/dx cannot show
            return samples
        sizes = np.abs([stages.along(z) for z in self._z])
        sizes = sizes + np.nanmedian(sizes, axis=2, keepdims=True)
        with np.errstate(all="ignore"):
            moves = _NEARBY * sizes * rng.normal(size=sizes.shape)
            moves, changes = map(self._rows, self._near.response(moves))
            shares = 1 / np.maximum(np.abs(changes / self._reach).max(axis=1) / _LINEAR, 1)
        smooth = np.isfinite(shares + moves.sum(axis=1))
        nearby, nearby_change = (
            np.where(smooth, shares * part.T, 0).T for part in (moves, changes)
        )
        return samples._replace(
            nearby=nearby.astype(np.float32),
            nearby_change=nearby_change,
            nearby_weight=samples.slope_weight * smooth[:, None] * (samples.side == 0),
        )

    def change(self, stages: Transcription, law: Feedback, moved_law: Feedback) -> Array:
        """Return what a law's weights must add, at each point, to follow a very small change.

        `stages` is the changed problem, and `moved_law` has its K and S but the old weights.
        """
        own, pressed_runs, samples = self._near.pressed_runs, self._near.moved(stages), self.samples
        with np.errstate(all="ignore"):
            # The demand follows the bound's multiplier, and so leaves the bound when that is zero.
            pressed = (
                np.abs(self._side) * (pressed_runs.pressures - own.pressures) / (1 + self._pressure)
            )
            change = self._rows(pressed_runs.paths.inputs - own.paths.inputs + pressed)
            z, to_go = map(self._rows, _points(pressed_runs))
            moved = samples._replace(z=z, demand=samples.demand + change, to_go=to_go)
            return samples.errors(law) - moved.errors(moved_law)


def guard_normals(point: OperatingPoint, z: Array, inputs: Array) -> Array:
    """Return the slope, by the scaled inputs, of the limits at which the guard takes over."""
    problem, design = point.problem, point.problem.guard_design
    if not (problem.constraints.names and len(z)):
        return 0 * inputs
    # An export of a plant without a trace has no guard, so its law must not lean on one.
    direct = design.direct & (not problem.pointwise)
    direct &= problem.constraints.on_inputs | (point.steps is None)
    guard = design.guard(point, None, design.horizon(direct.astype(int)))
    if not len(guard.safety_filter.rows.ahead):
        return 0 * inputs
    x = (point.centre + problem.units * z).T
    u = (point.u[problem.controlled] + problem.input_scale * inputs).T
    model = dynamics(problem, point.params, held_at(point))
    excess, slopes = guard.safety_filter.linearised(
        model, guard.limits.as_columns(), x[: len(point.x)], problem.memory.of(x), u
    )
    slopes = slopes.transpose(2, 0, 1) * problem.input_scale * (excess.T > -_TOUCHING)[..., None]
    return (slopes / (np.linalg.norm(slopes, axis=2, keepdims=True) + 1e-300)).sum(axis=1)


def _points(pressed_runs: PressedRuns) -> tuple[Array, Array]:
    """Return the states at which the inputs act, (N, n, k), and the cost to go from each."""
    stages, paths, _ = pressed_runs
    z = stages.fold(stages.acting_states(paths).transpose(1, 0, 2)).transpose(1, 0, 2)
    costs = paths.costs.copy()
    costs[:-1] -= stages.penalties(paths)  # those are no part of the value
    return z, np.cumsum(costs[::-1], axis=0)[:0:-1] - stages.lateness[:, 0] / 2 * costs[:-1]
