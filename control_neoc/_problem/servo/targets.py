"""The trim that holds the set points against the disturbances, or comes nearest within the limits.

A step of Newton's solves the steady-state equations. Where that would pass a limit, it is moved by
the least change of the set points. The step has no branch, so its trace serves the C too.
"""

from functools import partial

import numpy as np
import scipy.linalg

from ..._errors import TrimError, listed, warn
from ..._model.model import Model
from ..._model.symbols import adopt
from ..._numerics.arrays import increment, unbounded
from ..._runtime.links.projection import back_substituted, least_distance
from ..._runtime.links.targeting import SHORT, Target, iterated
from ..._types import Array, Params
from ..constraints import Constraints
from .disturbances import equilibrating
from .setpoints import SetPoints

_INSIDE = 2e-3  # a trim stays inside a limit by this share of the limit's room
_SPARE = 300  # to keep a limit, a spare input moves this many times as readily as a set point
_YIELDING = 3000  # and a set point without priority, this many times
_GAP = 1e-4  # of its room: what a trim is allowed between the ends of a limit that meet
# Passing a limit by this share of its room weighs as much as missing a whole range.
_SOFTNESS = 1e-3
# The law is fitted for disturbances that move the trim this share of the way to a limit.
_COVERED = 0.6
_UNLIKE, _MOST_HALVINGS = 0.5, 30  # but for none that change the plant's slopes by this share
_NUDGE, _ROUNDING = 1e-6, 1e-12


class Targets:
    def __init__(
        self,
        setpoints: SetPoints,
        rates: Model,
        constraints: Constraints,
        params: Params,
        guess: tuple[Array, Array],
        weights: tuple[Array, Array],
        measured: dict[int, str],
    ) -> None:
        """`weights` are the diagonal of Q, and R. The `measured` inputs follow parameters."""
        R, self._measured = weights[1], measured
        self.setpoints, self._rates, self._constraints, self._R = setpoints, rates, constraints, R
        plant, self._guess, (x, _) = setpoints.plant, np.concatenate(guess), guess
        self._n, self._held, self._m = len(x), len(setpoints.rows), len(R)
        self._controls = setpoints.unknowns[-self._m :]
        self._widths = np.maximum(np.abs(setpoints.resting), 1)
        if setpoints.ranges:
            self._widths = np.ptp(list(setpoints.ranges.values()), axis=1)
        self.measure = Model(
            partial(plant.output, 0.0), len(setpoints.outputs), "the plant's output", rates.names
        )
        parts, q = [rates, self.measure, constraints.quantities], len(constraints.names)
        self._equations = Model(
            self._rows, self._n + 2 * self._held + q, "the trim", rates.names, True, parts
        )
        # The inputs' moves that change no held output, of unit length in R, fix the spare inputs.
        spare = scipy.linalg.null_space(
            setpoints.steady / np.abs(setpoints.steady).max(axis=1, keepdims=True)
        )[-self._m :]
        self._spare = np.linalg.solve(np.linalg.cholesky(spare.T @ R @ spare), spare.T @ R)
        padded = np.pad(self._spare, ((0, 0), (len(setpoints.unknowns) - self._m, 0)))
        square = np.vstack([setpoints.steady, padded])
        self._inverse = pruned(np.linalg.inv(square))
        moves = np.abs(self._inverse[:, -self._m :][:, : self._held]) @ self._widths
        self._sizes, self._start = np.zeros(len(self._guess)), setpoints.start
        costs = np.append(weights[0][setpoints.unknowns[: -self._m]], np.diag(R))
        self._sizes[setpoints.unknowns] = _typical(moves, costs)
        self._scale = np.abs(self._start) / 10 + self._sizes  # of its rounding, too
        self._scale[self._scale == 0] = 1
        self._sizes = np.where(self._sizes > 0, self._sizes, self._scale)
        self._steps, self.has_spare = _NUDGE * self._scale, self._m > self._held
        self._choose_rooms(params)
        size = 2 * self._n + len(guess[1]) + 2 + self._held + q
        self.step = Model(self._step, size, "the search for a trim", rates.names, True, parts)
        self._start = np.concatenate(self.equilibrium(params))
        self.ranges = setpoints.ranges | self._disturbance_ranges(params)
        self._require_reachable(params)

    def _choose_rooms(self, params: Params) -> None:
        """Size each input and quantity by the distance between its limits, or to its only one."""
        edges, w = self._edges(params), self._start[:, None]
        values = np.append(
            w[self._controls], self._equations(params, w)[self._n + 2 * self._held :]
        )
        self._bounded = np.isfinite(edges)
        with np.errstate(invalid="ignore"):
            rooms = np.fmin(
                np.ptp(edges, axis=0) / 2,
                np.abs(np.where(self._bounded, edges - values, 0)).max(axis=0),
            )
        self._rooms = np.where(rooms > 0, rooms, 1)

    def _edges(self, params: Params) -> Array:
        """Return the limits of the controlled inputs, and then of the quantities."""
        limits = self._constraints(params)
        inputs = unbounded(self._m) if limits.inputs is None else limits.inputs
        return np.hstack([inputs, limits.quantities])

    def limit_arguments(self, params: Params) -> Array:
        """Return the limits as `step` takes them. With spare inputs, their shift follows."""
        edges = np.where(self._bounded, self._edges(params), 0)
        shift = np.zeros(self._m if self.has_spare else 0)
        return np.concatenate([edges[:, : self._m], edges[:, self._m :], shift], axis=None)[:, None]

    def _rows(self, w: Array, params: Params) -> Array:
        """Return the update, the held signals' errors, those signals, and the quantities."""
        setpoints, (x, u) = self.setpoints, np.split(w, [self._n])
        update = increment(self._rates(params, x, u), x, setpoints.plant.discrete)
        held = np.concatenate([self.measure(params, x, u), x])[setpoints.rows]
        wanted = [params[name] for name in setpoints.ranges] or setpoints.resting
        errors = [row - value for row, value in zip(held, wanted, strict=True)]
        return adopt(np.vstack([update, *errors, held, self._constraints.quantities(params, x, u)]))

    def _step(self, w: Array, limits: Array, params: Params) -> Array:
        """Return the rows of a `Target`."""
        n, m, held, setpoints, zero = self._n, self._m, self._held, self.setpoints, 0 * w[:1]
        w = w.copy()
        for j, name in self._measured.items():
            w[n + j] = zero[0] + params[name]
        values, slopes = self._equations.jacobian(params, self._steps, w)
        slopes, size = slopes.transpose(1, 2, 0)[:, setpoints.unknowns], len(setpoints.unknowns)
        equations = np.append(np.flatnonzero(~setpoints.travelling), n + np.arange(held))
        spare = np.pad(self._spare, ((0, 0), (size - m, 0)))[:, :, None] + zero
        residual = np.concatenate([values[equations], zero.repeat(m - held, axis=0)])
        units = np.eye(size, m, m - size) * np.append(self._widths, np.ones(m - held))
        right = np.concatenate([-residual[:, None], units[:, :, None] + zero], axis=1)
        solution = preconditioned_solve(
            self._inverse, np.concatenate([slopes[equations], spare]), right
        )
        move, freedom = solution[:, 0], solution[:, 1:].copy()

        freedom[:, np.flatnonzero(setpoints.yielding)] *= _YIELDING
        for j in range(held, m):  # downhill in R, along each spare direction
            shift = limits[-m:]
            anchor = self._start[self._controls, None] + shift
            anchor = np.where(
                np.abs(shift).sum(axis=0) > 0, anchor, self._guess[self._controls, None]
            )
            weighted = _times(self._R, freedom[-m:, j])
            pull = (weighted * (w[self._controls] + move[-m:] - anchor)).sum(axis=0)
            move = move - freedom[:, j] * pull / (weighted * freedom[-m:, j]).sum(axis=0)
            usual = np.sqrt(np.diag(self._R) @ self._sizes[self._controls] ** 2)
            freedom[:, j] = freedom[:, j] * _SPARE * usual

        quantities, q = values[n + 2 * held :], len(self._rooms) - m
        now = np.concatenate([w[self._controls], quantities])
        leans = np.concatenate(
            [np.eye(m, size, size - m)[:, :, None] + zero, slopes[n + 2 * held :]]
        )
        edges = [np.concatenate([limits[s * m :][:m], limits[2 * m + s * q :][:q]]) for s in (0, 1)]
        rows, excess, shift = [], [], zero.repeat(m, axis=0)
        for side, j in np.argwhere(self._bounded).tolist():
            outwards = (2 * side - 1) / self._rooms[j]
            margin = _INSIDE
            if self._bounded[:, j].all():
                margin = np.minimum((edges[1][j] - edges[0][j]) / 2 / self._rooms[j] - _GAP, margin)
            excess.append(
                (now[j] + (leans[j] * move).sum(axis=0) - edges[side][j]) * outwards + margin
            )
            row = (leans[j][:, None] * freedom).sum(axis=0) * outwards
            rows.append(np.concatenate([row, zero - _SOFTNESS]))
            # A guard needs room on both sides of a trim, even of one that cannot be held.
            if j >= m:
                inside = edges[side][j] - _INSIDE / 2 / outwards
                quantities[j - m] = (np.minimum if side else np.maximum)(quantities[j - m], inside)
        if rows:
            shift = least_distance(adopt(np.array(rows)), adopt(np.array(excess)))[:m]
        move = move + (freedom * shift).sum(axis=1)
        following = w.copy()
        following[setpoints.unknowns] += move
        length = np.abs(move / self._scale[setpoints.unknowns, None]).max(axis=0)
        drift = values[:n] * np.reshape(setpoints.travelling, (-1, 1))
        shortfall = np.abs(shift[np.flatnonzero(~setpoints.yielding)]).max(axis=0)
        parts = following, length[None], shortfall[None], values[n + held :][:held]
        return adopt(np.concatenate([*parts, drift, quantities]))

    def solved(self, params: Params) -> Target:
        limits = self.limit_arguments(params)
        with np.errstate(all="ignore"):
            rows = iterated(lambda w: self.step.quickly(params, w, limits), self._start[:, None])
        return Target.of(rows[:, 0], self._n, len(self._guess) - self._n, self._held)

    def reached(self, params: Params) -> Params:
        """Return the parameters with the set points that are held, in place of those asked for."""
        return params | dict(zip(self.setpoints.ranges, self.solved(params).held, strict=False))

    def equilibrium(self, params: Params) -> tuple[Array, Array]:
        target = self.solved(params)
        if not target.size[0] < SHORT**2:
            wanted = [f"{name}={params[name]:.6g}" for name in self.setpoints.ranges]
            raise TrimError(
                f"no trim was found for {listed(wanted or self.setpoints.names)}; "
                "narrow the ranges in setpoints, or give a better guess as equilibrium"
            )
        return target.x, target.u

    def _require_reachable(self, params: Params) -> None:
        """Try each end of each range, with the other set points at their ends and between."""
        ranges = self.setpoints.ranges
        for k, (name, ends) in enumerate(ranges.items()):
            others = [
                {other: float(ranges[other] @ [1 - s, s]) for other in ranges} for s in (0.5, 0, 1)
            ]
            reached = []
            for end in ends.tolist():
                found = [self.solved(params | other | {name: end}) for other in others]
                held = [t.held[k] for t in found if t.size[0] < SHORT**2]
                if not held:
                    self.equilibrium(params | {name: end})
                reached.append(min(held, key=lambda value: abs(value - end)))
            if reached[1] <= ends[0] or reached[0] >= ends[1]:
                raise TrimError(
                    f"no trim within the limits holds {self.setpoints.names[k]} anywhere in "
                    f"({ends[0]:g}, {ends[1]:g}); widen the limits, or move the range"
                )
            if np.abs(reached - ends).max() > 0.02 * np.ptp(ends):
                warn(
                    f"within the limits, a trim holds {self.setpoints.names[k]} only in "
                    f"({reached[0]:.4g}, {reached[1]:.4g}), not in all of ({ends[0]:g}, "
                    f"{ends[1]:g}); beyond, the controller holds the nearest value that it can"
                )

    def _disturbance_ranges(self, params: Params) -> dict[str, Array]:
        """Return how large each may be before the trim has gone most of the way to a limit."""
        edges, found, n, m = self._edges(params), {}, self._n, self._m

        def signals(params: Params) -> Array:
            target = self.solved(params)
            return np.concatenate([target.u[self._controls - n], target.resting, target.x])

        centre = signals(params)
        rooms = np.hstack([edges, unbounded(n)]) - centre
        # Without a limit, an input may move by its size. So may a state that is known to have one.
        inputs, x = self._sizes[self._controls] + np.abs(centre[:m]), self._start[:n]
        states = np.where(x != 0, np.abs(x) / 2 + self._scale[:n], np.inf)
        sizes = np.concatenate([inputs, np.full(len(centre) - m - n, np.inf), states])
        rooms = np.where(np.isfinite(rooms), rooms, [[-1], [1]] * sizes)
        w = self._start[:, None]
        for disturbance in self.setpoints.disturbances:
            name, slopes = disturbance.name, self._equations.jacobian(params, self._steps, w)[1][0]
            if disturbance.kind == "input":
                row = self._scale[n + disturbance.row]
            else:
                row = np.abs(slopes[min(disturbance.row, n - 1)]) @ self._scale or 1
            nudge = 1e-5 * row
            effect = (signals(params | {name: nudge}) - centre) / nudge
            with np.errstate(all="ignore"):
                reach = np.sort(rooms / effect, axis=0)[
                    :, np.abs(effect * row) > 1e-7 * np.abs(rooms).min(axis=0)
                ]
            found[name] = np.array([-row, row])
            if reach.size:
                ends = reach[0].max(initial=-1e3 * row), reach[1].min(initial=1e3 * row)
                found[name] = _COVERED * np.array(ends)
            for _ in range(_MOST_HALVINGS):
                if all(self._alike(params | {name: end}, slopes) for end in found[name].tolist()):
                    break
                found[name] = found[name] / 2
        return found

    def _alike(self, params: Params, nominal: Array) -> bool:
        """Return whether there is a trim, with slopes that are much like the `nominal` ones."""
        target, setpoints = self.solved(params), self.setpoints
        w = np.append(target.x, target.u)[:, None]
        change = self._equations.jacobian(params, self._steps, w)[1][0] - nominal
        rows = np.append(np.flatnonzero(~setpoints.travelling), self._n + np.arange(self._held))
        relative = self._inverse[:, : len(rows)] @ change[rows][:, setpoints.unknowns]
        settled = target.size[0] < SHORT**2 and np.isfinite(relative).all()
        return bool(settled and np.abs(np.linalg.eigvals(relative)).max() < _UNLIKE)


def _typical(moves: Array, weights: Array) -> Array:
    """Size each unknown by how far the set points move it, or by what costs a share of as much."""
    moves = np.where(moves * np.sqrt(weights) > 0, moves, moves * (moves > 1e-9 * moves.max()))
    alike = np.sqrt(weights @ moves**2 / np.where(weights > 0, weights, np.inf))
    return np.maximum(moves, alike / 10)


def _times(matrix: Array, rows: Array) -> Array:
    """Multiply by a constant matrix, along the first axis."""
    return (matrix @ rows.reshape(len(rows), -1)).reshape(len(matrix), *rows.shape[1:])


def pruned(inverse: Array) -> Array:
    """Drop the entries that are only rounding, which would make a traced elimination dense."""
    by_row, by_column = equilibrating(inverse)
    sizes = np.abs(by_row * inverse * by_column)
    return np.where(sizes > _ROUNDING * sizes.max(axis=1, keepdims=True), inverse, 0)


def preconditioned_solve(inverse: Array, matrix: Array, right: Array) -> Array:
    """Solve equations that `inverse` nearly inverts, which therefore need no pivoting.

    The last axis is the run. With more equations than unknowns, this is a least-squares step.
    """
    rows = _times(inverse, adopt(np.concatenate([matrix, right], axis=1)))
    for i in range(len(rows)):
        rows[i] = rows[i] / rows[i, i]
        rows[i + 1 :] = rows[i + 1 :] - rows[i + 1 :, i, None] * rows[i]
    return back_substituted(rows)
