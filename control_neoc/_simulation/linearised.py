"""A closed loop where it rests, with its filter converged, as linear systems."""

from dataclasses import dataclass
from functools import cached_property

import control as ct
import numpy as np
import scipy.linalg

from .._errors import SynthesisError, listed, warn
from .._numerics.arrays import increment
from .._numerics.linear_quadratic import LinearQuadratic
from .._numerics.modes import measured_poles
from .._numerics.riccati import solve_riccati
from .._runtime.controller import Call, Controller
from .._runtime.links.filter import Filter, FilterModel, by_run, triangular
from .._types import Array
from .margins import UNSTABLE, Margins, margins_of
from .plant import SimulatedPlant
from .simulation import ClosedLoop

_NUDGE = 1e-5  # of a size
_SECANT = 0.02  # the same, across the steps of a quantiser
_TOLERANCES = 1e-11, 1e-11  # of a sample, whose error must be small beside a nudge's effect
_AT_REST = 1e-7  # the size of a step of Newton's, after which the loop is taken to rest
_RECURSIONS = 3000  # of a filter whose Riccati equation has no stabilising solution


def converged(
    kalman: Filter, model: FilterModel, estimate: Array, u: Array, discrete: bool
) -> Array:
    """Return the covariance on which a filter settles at one point or, in steps, its root."""
    size, H = len(estimate), model.outputs(estimate, u)[1][..., 0]
    if discrete:
        A = kalman.advanced(model, estimate, by_run(np.eye(size)), u)[1][..., 0]
    else:
        A = np.pad(model.update(estimate, u)[1][..., 0], ((0, size - kalman.nplant), (0, 0)))
    process, sensed = by_run(kalman.process_root)[..., 0], np.linalg.solve(kalman.noise_root, H)
    first = np.linalg.norm(by_run(kalman.start_root)[..., 0], axis=1)
    # Without this floor on the noise, a mode that has none would leave the equation unsolvable.
    least, own = 1e-9 * np.where(first > 0, first, 1), np.linalg.norm(process, axis=1)
    floor = np.diag(np.where(own > 0, np.minimum(least, 1e-4 * own), least) ** 2)
    # A disturbance that is only in reserve has no doubt at all.
    free = (np.arange(size) < kalman.nplant) | (first > 0) | process.any(axis=1)
    block, P = np.ix_(free, free), np.zeros((size, size))
    drive = (process @ process.T + floor)[block]
    W = scipy.linalg.block_diag(drive, np.eye(len(H)))
    if found := solve_riccati(
        LinearQuadratic(np.hstack([A[block].T, sensed.T[free]]), W, discrete)
    ):
        P[block] = found.S
        sizes = np.sqrt(np.abs(np.diag(P))) + 1e-150
        if (sizes[kalman.nplant :] <= 1.001 * kalman.widest[:, 0]).all():
            values, vectors = np.linalg.eigh(P / np.outer(sizes, sizes))
            root = triangular(by_run(sizes[:, None] * vectors * np.sqrt(values.clip(0))))[..., 0]
            return root if discrete else P
    # Something is unobservable at rest, so the filter's own cap on its variance matters.
    root, y = by_run(kalman.start_root)[..., :1], model.outputs(estimate, u)[0]
    if not discrete:
        leak = 1e-6 * (np.abs(np.linalg.eigvals(A)).max() or 1) * np.eye(size)
        P[block] = scipy.linalg.solve_continuous_are(
            (A - leak)[block].T, sensed.T[free], drive, np.eye(len(H))
        )
        return P
    for _ in range(_RECURSIONS):
        root = kalman.predicted(
            model, estimate, kalman.corrected(model, estimate, root, y, u)[1], u
        )[1]
    return root[..., 0]


@dataclass(frozen=True)
class LinearLoop:
    """The loop, broken at the controlled inputs, in deviations that are scaled by `sizes`.

    Its inputs are those that act, and then the noise. Its outputs are those that the controller
    would have act, and then the plant's.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float | bool
    ninputs: int
    state: Array  # of the whole loop, at rest
    sizes: Array  # of its rows in A, of which the plant's come first
    stepped: tuple[str, ...] = ()  # the signals that have no slope, so that these are secants

    @cached_property
    def transfer(self) -> ct.StateSpace:
        """With the sign of negative feedback, and without modes that take no part."""
        m = self.ninputs
        A, B, C = self.A, self.B[:, :m], -self.C[:m]
        used = np.ones(len(A), bool)
        for _ in A:
            links = np.abs(A - np.diag(np.diag(A))) * np.outer(used, used) > 1e-12
            used &= (links.any(axis=1) | B.any(axis=1)) & (links.any(axis=0) | C.any(axis=0))
        return ct.ss(A[used][:, used], B[used], C[:, used], -self.D[:m, :m], self.dt)

    @cached_property
    def closed(self) -> tuple[Array, Array]:
        """The matrices A and B of the closed loop, from the noise."""
        m = self.ninputs
        through = self.B[:, :m] @ np.linalg.inv(np.eye(m) - self.D[:m, :m])
        return self.A + through @ self.C[:m], self.B[:, m:] + through @ self.D[:m, m:]

    @cached_property
    def poles(self) -> Array:
        """Those of the closed loop that the inputs and the sensors take part in."""
        return np.atleast_1d(ct.feedback(self.transfer, np.eye(self.ninputs)).poles())

    @cached_property
    def unstable(self) -> bool:
        """Whether any mode grows, even one that no sensor sees."""
        _, growth, doubt = measured_poles(self.closed[0], bool(self.dt))
        return bool((growth > doubt).any())

    def margins(self, with_disk: bool = True) -> Margins:
        return UNSTABLE if self.unstable else margins_of(self.transfer, with_disk)

    def warn_of_steps(self) -> None:
        if self.stepped:
            warn(
                f"the plant has no slope in {listed(self.stepped)} where it rests, as with a "
                f"quantiser or a dead zone, so the loop is linearised over {_SECANT:.0%} of the "
                "domain; it may hunt within that"
            )

    @property
    def decay(self) -> float:
        """The slowest rate at which a mode dies away, in a sample or a unit of time."""
        closed = ct.feedback(self.transfer, np.eye(self.ninputs))
        if not closed.nstates:
            return 1.0
        poles, growth, doubt = measured_poles(closed.A, bool(self.dt))
        size = np.abs(increment(poles, 1, bool(self.dt))).max()
        return float((-growth[np.abs(growth) > 100 * doubt]).min(initial=size or 1))

    def spread(self, noise_root: Array) -> Array:
        """Return the covariance that noise gives the states, in their own units."""
        (A, B), discrete = self.closed, bool(self.dt)
        if self.decay <= 0:
            return np.zeros_like(A)
        drive = B @ noise_root @ noise_root.T @ B.T
        leak = 1e-3 * self.decay  # gives a mode that stands still a finite variance
        if discrete:
            P = scipy.linalg.solve_discrete_lyapunov((1 - leak) * A, drive, "bilinear")
        else:
            P = scipy.linalg.solve_continuous_lyapunov(A - leak * np.eye(len(A)), -drive)
        return P * np.outer(self.sizes, self.sizes)

    def input_spread(self, noise_root: Array) -> Array:
        """Return the standard deviation that noise gives each controlled input."""
        m, P = self.ninputs, self.spread(noise_root) / np.outer(self.sizes, self.sizes)
        direct = self.D[:m, m:] @ noise_root
        return np.sqrt(np.abs(np.diag(self.C[:m] @ P @ self.C[:m].T + direct @ direct.T)))


def linearised(
    plant: SimulatedPlant,
    controller: Controller,
    x: Array,
    u: Array,
    signals: Array,
    values: Array,
    scale: Array,
    stepped: tuple[str, ...] = (),
) -> LinearLoop:
    """Find where a loop rests, near the model's state `x` under the inputs `u`, and linearise it.

    `scale` sizes the controlled inputs. The other arguments are single columns.
    """
    loop, layout = ClosedLoop(plant, controller, tolerances=_TOLERANCES), controller.layout
    state, sizes = loop.initial(x, u, values), loop.sizes(scale)
    own = controller.parts(state[plant.size :])
    if estimator := controller.estimator:
        own.estimate[: len(x)] = x - estimator.kalman.start[: len(x), None]
    rows = _looped(controller, plant.size)
    m = len(layout.controlled)
    count = len(controller.measured)
    noise = np.diag(estimator.kalman.noise_root) if estimator else plant.scale[plant.wiring.states]
    steps = (_SECANT if stepped else _NUDGE) * np.concatenate([sizes[rows], scale, noise])
    moves = np.hstack([0 * steps[:, None], np.diag(steps), -np.diag(steps)])
    wide = np.zeros(moves.shape[1])

    def slopes(state: Array) -> tuple[Array, Array, Array]:
        """Return the state with its filter converged, its residual, and the loop's matrices."""
        if estimator:
            estimate = estimator.kalman.inside(
                estimator.kalman.start[:, None] + controller.parts(state[plant.size :]).estimate
            )
            model = estimator.model(controller.present(Call(0, {}), signals))
            P = converged(estimator.kalman, model, estimate, u, loop.discrete)
            state = np.concatenate(
                [state[: plant.size], controller.with_covariance(state[plant.size :], P)]
            )
        states = state + wide
        states[rows] += moves[: len(rows)]
        action, outputs = loop.act(0, states, signals + wide, values + wide, moves[-count:])
        acting = action.acting[:, :1] + wide  # the loop is broken here
        acting[layout.controlled] += moves[len(rows) : len(rows) + m]
        following = loop.update(0, states, action, values + wide, True, acting)
        results = np.concatenate(
            [following[rows] / sizes[rows, None], action.acting[layout.controlled], outputs]
        )
        ahead, behind = np.split(results[:, 1:], 2, axis=1)
        matrix = (ahead - behind) / (2 * steps) * np.append(sizes[rows], np.ones(m + count))
        residual = increment(following, state, loop.discrete)[rows, 0] / sizes[rows]
        return state, residual, matrix

    def as_loop(state: Array, matrix: Array) -> LinearLoop:
        (A, B), (C, D) = (
            np.split(part, [len(rows)], axis=1) for part in np.split(matrix, [len(rows)])
        )
        return LinearLoop(A, B, C, D, layout.timebase.dt or 0, m, state, sizes[rows], stepped)

    state, residual, matrix = slopes(state)
    if not np.isfinite(matrix).all():
        raise SynthesisError("the loop has no finite slope at its trim, so it cannot be linearised")
    for _ in range(30):
        A = increment(as_loop(state, matrix).closed[0], np.eye(len(rows)), loop.discrete)
        step = np.linalg.lstsq(A, -residual, rcond=1e-10)[0]
        if np.abs(step).max() < _AT_REST:
            break
        for share in (1, 0.3, 0.1):
            trial = state.copy()
            trial[rows, 0] += share * step * sizes[rows]
            found = slopes(trial)
            if not np.isfinite(found[2]).all():
                continue
            next_step = np.linalg.lstsq(A, -found[1], rcond=1e-10)[0]
            if np.linalg.norm(next_step) < np.linalg.norm(step):
                state, residual, matrix = found
                break
        else:
            break
    return as_loop(state, matrix)


def stepped_signals(
    plant: SimulatedPlant, controller: Controller, x: Array, u: Array, values: Array, scale: Array
) -> tuple[str, ...]:
    """Return the sensors and the inputs whose slopes are not what they do a little way off."""
    controlled, given = controller.layout.controlled, np.pad(values, ((1, 0), (0, 0)))
    moves = np.zeros((len(x) + len(u), len(x) + len(controlled)))
    moves[np.append(np.arange(len(x)), len(x) + controlled), range(moves.shape[1])] = np.append(
        plant.scale, scale
    )

    def slopes(nudge: float) -> Array:
        ends = [np.split(np.vstack([x, u]) + side * moves, [len(x)]) for side in (nudge, -nudge)]
        driven = np.subtract(*(plant.update(at, by, given) for at, by in ends))[:, len(x) :]
        found = np.abs(driven.T / plant.scale).sum(axis=1)
        if controller.estimator:
            seen = np.subtract(*(plant.outputs(at, by, given) for at, by in ends))[
                plant.wiring.outputs
            ]
            found = np.append(found, np.abs(seen).sum(axis=1))
        return found / nudge

    near, far = slopes(_NUDGE), slopes(_SECANT)
    names = [controller.layout.inputs[j] for j in controlled] + controller.measured
    return tuple(names[k] for k in np.flatnonzero((5 * near < far) | (near > 5 * far)))


def _looped(controller: Controller, nplant: int) -> Array:
    """Return which states take part in the loop at rest. A converged covariance does not."""
    looped = np.zeros(len(controller.state_labels), bool)
    own = controller.parts(looped)
    own.integrals[:] = own.past[:] = own.last[:] = own.estimate[:] = True
    return np.append(np.arange(nplant), nplant + np.flatnonzero(looped))
